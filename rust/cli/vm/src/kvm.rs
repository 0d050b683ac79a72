// SPDX-License-Identifier: GPL-2.0

//! Whether KVM works. `/dev/kvm` can open and still fail to run a guest.

use crate::{host::Scratch, qemu, Flavour, Layout};
use anyhow::{Context, Result};
use std::{
    env, fs,
    path::PathBuf,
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
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let record = |works: bool| format!("version 1 works {works} boot {boot}");
        let file = cache_folder().map(|folder| folder.join("kvm"));
        let known = file.as_ref().and_then(|file| fs::read_to_string(file).ok());
        if let Some(works) = [true, false]
            .into_iter()
            .find(|&w| known == Some(record(w)))
        {
            return works;
        }
        let Ok(works) = probe() else { return false };
        if let Some(file) = file {
            // Without the cache, the next run only probes again.
            let _ = fs::write(file, record(works));
        }
        works
    })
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

/// Boots a kernel with no root, which panics for want of one if all is well.
fn probe() -> Result<bool> {
    let layout = Layout::find()?;
    let kernel = [Flavour::Release, Flavour::Stock, Flavour::Debug]
        .into_iter()
        .find_map(|flavour| layout.built(flavour, "bzImage").ok())
        .context("no kernel to probe with")?;
    let log = Scratch::new()?;
    let mut command = qemu::bare(&layout)?;
    command
        .args([
            "-accel", "kvm", "-cpu", "host", "-smp", "2", "-m", "256M", "-serial", "stdio",
        ])
        .args(["-append", "console=ttyS0 quiet panic=-1", "-kernel"])
        .arg(kernel)
        .stdin(Stdio::null())
        .stdout(log.0.try_clone()?)
        .stderr(log.0.try_clone()?);
    let mut process = qemu::Process::spawn(&mut command)?;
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
