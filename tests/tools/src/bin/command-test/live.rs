// SPDX-License-Identifier: GPL-2.0

//! Against the real module, in a guest with one node.

use crate::{fails, json, pagewise, stdout};
use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, Cgroup, Policy, Test};
use std::{fs, os::unix::process::CommandExt, process::Command};

pub const TESTS: &[Test] = &[
    ("live_switches", switches),
    ("live_set_is_all_or_nothing", set),
    ("live_settings_survive_a_reload", settings_round_trip),
    ("live_bad_file_changes_nothing", bad_file),
    ("live_one_service_opts_in", one_service),
    ("live_needs_root_to_write", needs_root),
];

/// ncc, in a freshly loaded module. Off a guest, this fails before any write.
fn fresh() -> Result<Policy> {
    ensure!(
        std::env::var_os("PAGEWISE_MODULE").is_some(),
        "run this in a guest"
    );
    kit::unload_module()?;
    kit::load_module()?;
    Ok(Policy::new("ncc"))
}

fn switches() -> Result<()> {
    let ncc = fresh()?;
    stdout(&mut pagewise("enable --all"))?;
    ensure!(Policy::all()?
        .iter()
        .all(|policy| policy.get("enabled").is_ok_and(|on| on == "1")));
    let status = &json(&mut pagewise("status"))?["policies"]["ncc"];
    ensure!(
        status["enabled"] == true && status["acting"] == false,
        "{status}"
    );
    ensure!(status["reason"].to_string().contains("node"), "{status}");
    ensure!(stdout(&mut pagewise("metrics"))?.contains("pagewise_enabled{policy=\"ncc\"} 1\n"));
    stdout(&mut pagewise("disable ncc"))?;
    ensure!(ncc.get("enabled")? == "0");
    Ok(())
}

fn set() -> Result<()> {
    let ncc = fresh()?;
    stdout(&mut pagewise("set ncc.threshold=5"))?;
    ensure!(ncc.get("threshold")? == "5" && stdout(&mut pagewise("get ncc.threshold"))? == "5\n");
    fails(
        &mut pagewise("set ncc.threshold=7 ncc.enabled=2"),
        2,
        "not a valid ncc.enabled",
    )?;
    fails(
        &mut pagewise("set ncc.threshold -1"),
        2,
        "not a valid ncc.threshold",
    )?;
    ensure!(ncc.get("threshold")? == "5");
    Ok(())
}

fn settings_round_trip() -> Result<()> {
    let ncc = fresh()?;
    stdout(&mut pagewise("set ncc.threshold=9 ncc.enabled=1"))?;
    stdout(&mut pagewise("enable --all"))?;
    let saved = stdout(&mut pagewise("settings"))?;
    fs::write("/run/saved.toml", &saved)?;
    kit::unload_module()?;
    fails(
        &mut pagewise("apply /run/saved.toml"),
        3,
        "modprobe pagewise",
    )?;
    kit::load_module()?;
    // The second time, the policies are on already.
    for _ in 0..2 {
        stdout(&mut pagewise("apply /run/saved.toml"))?;
        ensure!(ncc.get("threshold")? == "9" && stdout(&mut pagewise("settings"))? == saved);
    }
    Ok(())
}

fn bad_file() -> Result<()> {
    fresh()?;
    let before = stdout(&mut pagewise("settings"))?;
    for last in ["max_percent = -3", "treshold = 3", "max_percent ="] {
        fs::write(
            "/run/bad.toml",
            format!("version = 1\n[ncc]\nenabled = true\nthreshold = 8\n{last}\n"),
        )?;
        fails(&mut pagewise("apply /run/bad.toml"), 2, "/run/bad.toml:5: ")?;
        ensure!(
            stdout(&mut pagewise("settings"))? == before,
            "{last} changed a setting"
        );
    }
    Ok(())
}

fn one_service() -> Result<()> {
    fresh()?;
    let _slice = Cgroup::new("a.slice")?;
    let service = Cgroup::new("a.slice/db\x1b.service")?;
    let effective = || service.get("memory.pagewise.effective");
    let status = || anyhow::Ok(json(&mut pagewise("status srm"))?["policies"]["srm"].take());
    stdout(&mut pagewise("cgroup / none"))?;
    stdout(&mut pagewise("enable srm"))?;
    ensure!(status()?["reason"]
        .to_string()
        .contains("no cgroup allows it"));
    stdout(&mut pagewise("cgroup db\x1b.service ncc,srm"))?;
    ensure!(effective()? == "ncc srm" && status()?["only_in"][0] == "/a.slice/db\x1b.service");
    for words in ["cgroup", "status", "settings"] {
        let text = stdout(&mut pagewise(words))?;
        ensure!(
            text.contains("/a.slice/db") && !text.contains('\x1b'),
            "{text:?}"
        );
    }
    fails(&mut pagewise("cgroup a.slice nc"), 2, "did you mean ncc?")?;
    fails(&mut pagewise("cgroup b.slice ncc"), 2, "no cgroup")?;

    let saved = stdout(&mut pagewise("settings"))? + "'/gone.service' = 'all'\n";
    stdout(&mut pagewise("cgroup /sys/fs/cgroup inherit"))?;
    service.set("memory.pagewise", "dulo")?;
    // The kernel refuses the last line, after the cgroups have been written.
    let cgroups = &saved[saved.find("[cgroups]").unwrap_or(0)..];
    fs::write(
        "/run/bad.toml",
        format!("version = 1\n{cgroups}[ncc]\nthreshold = 0"),
    )?;
    fails(&mut pagewise("apply /run/bad.toml"), 2, "/run/bad.toml:7: ")?;
    ensure!(effective()? == "dulo");
    fs::write("/run/saved.toml", &saved)?;
    fails(
        &mut pagewise("apply /run/saved.toml"),
        0,
        "no cgroup \"/gone.service\"",
    )?;
    ensure!(effective()? == "ncc srm");
    ensure!(json(&mut pagewise("cgroup a.slice"))?["cgroups"][0]["effective"][0].is_null());
    stdout(&mut pagewise("cgroup / all")).map(drop)
}

fn needs_root() -> Result<()> {
    fresh()?;
    // The checkout may be in a folder that only root can enter.
    fs::copy(
        std::env::current_exe()?.with_file_name("pagewise"),
        "/run/pagewise/copy",
    )?;
    let mut command = Command::new("/run/pagewise/copy");
    fails(command.uid(65534).args(["enable", "ncc"]), 4, "sudo")?;
    for words in [["cgroup", "/", "none"], ["record", "--", "true"]] {
        fails(
            Command::new("/run/pagewise/copy").uid(65534).args(words),
            4,
            "sudo",
        )?;
    }
    stdout(Command::new("/run/pagewise/copy").uid(65534).arg("status")).map(drop)
}
