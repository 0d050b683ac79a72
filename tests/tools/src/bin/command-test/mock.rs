// SPDX-License-Identifier: GPL-2.0

//! Against machines that are folders of plain files.

use crate::{fails, json, pagewise, stdout};
use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, Test};
use std::{fs, os::unix::fs::PermissionsExt, process::Command};
use tempfile::TempDir;

pub const TESTS: &[Test] = &[
    ("mock_doctor_reads_a_stock_kernel", doctor),
    ("mock_wrong_names_get_suggestions", suggestions),
    ("mock_status_gives_reasons", reasons),
    ("mock_process_names_stay_text", process_names),
    ("mock_metrics_file", metrics_file),
    ("mock_watchdog_faults_show", faults),
    ("mock_generator_writes_drop_ins", generator),
];

struct Machine(TempDir);

impl Machine {
    fn new(files: &[(&str, &str)]) -> Result<Self> {
        let root = TempDir::new()?;
        for (path, text) in files {
            let path = root.path().join(path.replace('@', &kit::SYSFS[1..]));
            fs::create_dir_all(path.parent().unwrap_or(&path))?;
            fs::write(path, text)?;
        }
        Ok(Self(root))
    }

    fn pagewise(&self, words: &str) -> Command {
        let mut command = pagewise(words);
        command
            .env("PAGEWISE_ROOT", self.0.path())
            .current_dir(&self.0);
        command
    }
}

fn doctor() -> Result<()> {
    let server = Machine::new(&[
        (
            "proc/meminfo",
            "MemTotal:  4000 kB\nActive(file):  2000 kB\nAnonHugePages:  1000 kB\n",
        ),
        (
            "proc/vmstat",
            "workingset_refault_anon 0\nworkingset_refault_file 5000\n",
        ),
        (
            "proc/pressure/memory",
            "some avg10=0.00 avg60=9.00 avg300=12.50 total=1\n",
        ),
        ("proc/mounts", "/dev/sda / xfs rw 0 0\n"),
        ("sys/devices/system/node/has_memory", "0,2-3\n"),
        ("sys/block/sda/queue/rotational", "1\n"),
        ("sys/block/sda/size", "100\n"),
        (
            "sys/kernel/mm/transparent_hugepage/enabled",
            "[always] madvise never\n",
        ),
    ])?;
    for (machine, expected) in [
        (server, ["likely", "likely", "likely", "likely"]),
        (Machine::new(&[])?, ["no", "no", "no", "possible"]),
    ] {
        let report = json(&mut machine.pagewise("doctor"))?;
        let found =
            ["amsqm", "dulo", "ncc", "token"].map(|name| &report["policies"][name]["helps"]);
        ensure!(
            found
                == expected
                    .each_ref()
                    .map(|word| serde_json::json!(word))
                    .each_ref(),
            "{report}"
        );
        ensure!(stdout(&mut machine.pagewise("doctor"))?.contains("lacks the Pagewise patches"));
        fails(&mut machine.pagewise("status"), 3, "not loaded")?;
    }
    Ok(())
}

fn suggestions() -> Result<()> {
    let machine = Machine::new(&[
        ("@/ncc/enabled", "0"),
        ("@/ncc/threshold", "2"),
        ("@/ncc/stats/hits", "7"),
    ])?;
    fails(&mut machine.pagewise("enable nc"), 2, "did you mean ncc?")?;
    fails(&mut machine.pagewise("enable .."), 2, "choose from ncc")?;
    fails(
        &mut machine.pagewise("set ncc.treshold=1"),
        2,
        "did you mean threshold?",
    )?;
    fails(
        &mut machine.pagewise("get ncc.stats.hit"),
        2,
        "did you mean hits?",
    )?;
    ensure!(stdout(&mut machine.pagewise("get ncc.hits"))? == "7\n");
    ensure!(stdout(&mut machine.pagewise("get"))? == "ncc.enabled = 0\nncc.threshold = 2\n");
    Ok(())
}

fn reasons() -> Result<()> {
    let machine = Machine::new(&[
        ("@/dulo/enabled", "1"),
        ("@/sixth/enabled", "1"),
        ("@/srm/enabled", "0"),
    ])?;
    let report = json(&mut machine.pagewise("status"))?;
    for (policy, reason) in [
        ("dulo", "no rotational disk"),
        ("sixth", "idle"),
        ("srm", "not enabled"),
    ] {
        ensure!(
            report["policies"][policy]["reason"]
                .to_string()
                .contains(reason),
            "{report}"
        );
    }
    Ok(())
}

fn process_names() -> Result<()> {
    let machine = Machine::new(&[
        ("@/sixth/enabled", "1"),
        ("@/sixth/stats/who", "7 a\x1b[2J\"\r}"),
    ])?;
    for words in [
        "get sixth.stats",
        "top -n 1 -d 0.1",
        "top -n 1 -d 0.1 --json",
        "metrics",
    ] {
        let text = stdout(&mut machine.pagewise(words))?;
        ensure!(
            text.contains("[2J") && !text.contains(['\x1b', '\r']),
            "{words}: {text:?}"
        );
    }
    Ok(())
}

fn metrics_file() -> Result<()> {
    let machine = Machine::new(&[("out.prom", "old")])?;
    stdout(&mut machine.pagewise("metrics -o out.prom"))?;
    ensure!(kit::read(machine.0.path().join("out.prom"))?.ends_with("\npagewise_loaded 0"));
    ensure!(
        fs::read_dir(&machine.0)?.count() == 1,
        "a temporary file was left"
    );
    fails(
        &mut machine.pagewise("metrics -o no/out.prom"),
        1,
        "no/out.prom",
    )
}

fn faults() -> Result<()> {
    let machine = Machine::new(&[
        ("@/dulo/enabled", "0"),
        ("@/dulo/fault", "stalled reclaim\n"),
        ("@/ncc/enabled", "0"),
        ("@/ncc/fault", "none\n"),
    ])?;
    for policy in ["dulo", "ncc"] {
        let file = machine.0.path().join(&kit::SYSFS[1..]).join(policy);
        fs::set_permissions(file.join("fault"), fs::Permissions::from_mode(0o444))?;
    }
    let said = "switched off by the watchdog: it stalled reclaim";
    for (words, expected) in [
        ("status", said),
        ("top -n 1 -d 0.1", &format!("dulo    FAULT   {said}")),
        (
            "metrics",
            "faulted{policy=\"dulo\"} 1\npagewise_faulted{policy=\"ncc\"} 0\n",
        ),
        (
            "metrics",
            "fault_info{policy=\"dulo\",reason=\"stalled reclaim\"} 1\n",
        ),
    ] {
        let text = stdout(&mut machine.pagewise(words))?;
        ensure!(text.contains(expected), "{words}: {text}");
    }
    let report = &json(&mut machine.pagewise("status"))?["policies"];
    ensure!(report["dulo"]["fault"] == "stalled reclaim" && report["ncc"]["fault"].is_null());
    Ok(())
}

fn generator() -> Result<()> {
    let settings =
        "version = 1\n[cgroups]\n'/' = []\n'a.slice' = []\n'a.slice/db@1.service' = 'ncc'";
    let machine = Machine::new(&[("100%.toml", settings)])?;
    stdout(&mut machine.pagewise("systemd-generator out 100%.toml"))?;
    let out = machine.0.path().join("out");
    let service = kit::read(out.join("db@1.service.d/pagewise.conf"))?;
    ensure!(
        service.contains("ExecStartPre=\"-+/") && service.ends_with("/100%%.toml\""),
        "{service}"
    );
    ensure!(kit::read(out.join("pagewise.service.d/a.slice.conf"))?.contains("After=a.slice"));
    ensure!(fs::read_dir(out)?.count() == 2);
    Ok(())
}
