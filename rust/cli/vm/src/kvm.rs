// SPDX-License-Identifier: GPL-2.0

//! Whether KVM works. `/dev/kvm` can open and still fail to run a guest.

use crate::{
    host::Scratch,
    process::{bare, Process},
    Flavour, Layout,
};
use anyhow::{ensure, Context, Result};
use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Stdio,
    sync::OnceLock,
    thread,
    time::{Duration, Instant},
};

const PROBE_LIMIT: Duration = Duration::from_secs(10);

/// Whether a kernel boots under KVM. The answer is kept until the host reboots.
pub fn kvm_works() -> bool {
    static ANSWER: OnceLock<bool> = OnceLock::new();
    *ANSWER.get_or_init(|| {
        if fs::File::options()
            .read(true)
            .write(true)
            .open("/dev/kvm")
            .is_err()
        {
            return false;
        }
        let file = cache_folder().map(|folder| folder.join("kvm"));
        Layout::find().is_ok_and(|layout| remembered(file.as_deref(), &layout))
    })
}

/// The answer in `file`, or else the probe's.
fn remembered(file: Option<&Path>, layout: &Layout) -> bool {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    // A "false" of version 1 may have come from a QEMU that did not start.
    let record = |works: bool| format!("version 2 works {works} boot {boot}");
    let known = file.and_then(|file| fs::read_to_string(file).ok());
    if let Some(works) = [true, false]
        .into_iter()
        .find(|&w| known == Some(record(w)))
    {
        return works;
    }
    let Ok(works) = probe(layout) else {
        return false;
    };
    if let Some(file) = file {
        // Without the cache, the next run only probes again.
        let _ = fs::write(file, record(works));
    }
    works
}

fn cache_folder() -> Option<PathBuf> {
    let var = |name| {
        env::var_os(name)
            .filter(|value| !value.is_empty())
            .map(PathBuf::from)
    };
    let folder = var("PAGEWISE_CACHE")
        .or_else(|| Some(var("XDG_CACHE_HOME")?.join("pagewise")))
        .or_else(|| Some(var("HOME")?.join(".cache/pagewise")))?;
    fs::create_dir_all(&folder).ok()?;
    Some(folder)
}

/// KVM is to blame only if the same machine boots under emulation.
fn probe(layout: &Layout) -> Result<bool> {
    let kernel = [Flavour::Release, Flavour::Stock, Flavour::Debug]
        .into_iter()
        .find_map(|flavour| layout.built(flavour, "bzImage").ok())
        .context("no kernel to probe with")?;
    let works = boots(layout, &kernel, "kvm")?;
    ensure!(
        works || boots(layout, &kernel, "tcg")?,
        "QEMU does not work"
    );
    Ok(works)
}

/// Boots a kernel with no root, which panics for want of one if all is well.
fn boots(layout: &Layout, kernel: &Path, accel: &str) -> Result<bool> {
    let log = Scratch::new()?;
    let mut command = bare(layout)?;
    command
        .args([
            "-accel", accel, "-cpu", "max", "-smp", "2", "-m", "256M", "-serial", "stdio",
        ])
        .args(["-append", "console=ttyS0 quiet panic=-1", "-kernel"])
        .arg(kernel)
        .stdin(Stdio::null())
        .stdout(log.0.try_clone()?)
        .stderr(log.0.try_clone()?);
    let mut process = Process::spawn(&mut command)?;
    let start = Instant::now();
    loop {
        let over = process.ended()?.is_some() || start.elapsed() > PROBE_LIMIT;
        let text = String::from_utf8_lossy(&fs::read(log.path())?).into_owned();
        if over || text.contains("KVM internal error") {
            return Ok(text.contains("Unable to mount root") || text.contains("No working init"));
        }
        thread::sleep(Duration::from_millis(50));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::process::Command;

    #[test]
    fn only_a_qemu_that_works_gives_an_answer_to_keep() {
        for (qemu, kept) in [
            ("echo error while loading shared libraries; exit 127", None),
            ("echo could not load PC BIOS; exit 1", None),
            ("echo No working init", Some(true)),
            ("case $* in *tcg*) echo No working init; esac", Some(false)),
        ] {
            let folder = tempfile::tempdir().unwrap();
            // A file that this process had written could still be open in another test's child.
            let script = r#"mkdir release; : >release/bzImage
                printf '#!/bin/sh\n%s' "$0" >qemu-system-x86_64; chmod +x qemu-system-x86_64"#;
            let mut shell = Command::new("sh");
            shell.args(["-ec", script, qemu]).current_dir(&folder);
            assert!(shell.status().unwrap().success());
            let layout = Layout {
                root: folder.path().into(),
                bin: folder.path().into(),
            };
            let file = folder.path().join("kvm");
            assert_eq!(remembered(Some(&file), &layout), kept == Some(true));
            assert_eq!(file.exists(), kept.is_some(), "{qemu}");
        }
    }
}
