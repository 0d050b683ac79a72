// SPDX-License-Identifier: GPL-2.0

//! What the tests share: a clean start, a small cgroup and the basic workload.

use anyhow::{ensure, Result};
use pagewise_kit::{
    self as kit,
    data::{scattered, Data},
    Cgroup, Policy, PAGE,
};
use std::ops::Range;
use std::path::Path;

/// The cgroup's limit, in pages.
pub const LIMIT: u64 = 1536;
/// The data's scattered pages come from here, and the rest is scanned.
pub const TABLE: Range<u64> = 0..1024;
pub const SCANNED: Range<u64> = 1024..3584;
pub const SCATTERED: u64 = 200;

pub fn set_rotational(device: impl AsRef<Path>, on: bool) -> Result<()> {
    let name = device.as_ref().file_name().unwrap_or_default();
    let path = Path::new("/sys/block").join(name).join("queue/rotational");
    kit::write(path, u8::from(on))
}

pub fn disk_device() -> Result<String> {
    Ok(std::env::var("PAGEWISE_DISK_DEV")?)
}

/// The file of [`TABLE`] and [`SCANNED`], which the first test to need it writes.
pub fn data() -> Result<Data> {
    let path = kit::disk()?.join("data");
    if !path.exists() {
        Data::create(&path, SCANNED.end)?;
    }
    Data::open(path)
}

/// The pages that are read from disks during `work`.
pub fn pages_read(work: impl FnOnce() -> Result<()>) -> Result<u64> {
    let before = kit::vmstat("pgpgin")?;
    work()?;
    Ok((kit::vmstat("pgpgin")? - before) / (PAGE as u64 / 1024))
}

pub fn read_scattered(data: &Data) -> Result<u64> {
    pages_read(|| data.pick(scattered(TABLE, SCATTERED as usize, 1)))
}

/// Reads the scattered pages, scans twice, and returns how many of them must be read again.
pub fn scattered_misses(data: &Data) -> Result<u64> {
    read_scattered(data)?;
    data.scan(SCANNED)?;
    data.scan(SCANNED)?;
    read_scattered(data)
}

pub fn ensure_kept(misses: u64) -> Result<()> {
    ensure!(
        misses <= SCATTERED / 10,
        "{misses} of {SCATTERED} scattered pages were evicted"
    );
    Ok(())
}

pub fn ensure_lost(misses: u64) -> Result<()> {
    ensure!(
        misses >= SCATTERED / 2,
        "only {misses} of {SCATTERED} scattered pages were evicted"
    );
    Ok(())
}

/// This process in a cgroup of [`LIMIT`] pages that may not swap, with cold caches.
pub struct Rig {
    pub policy: Policy,
    pub cgroup: Cgroup,
}

impl Rig {
    pub fn new(mglru: bool, enabled: bool) -> Result<Self> {
        set_rotational(disk_device()?, true)?;
        kit::set_mglru(mglru)?;
        nix::unistd::sync();
        // Not the slab caches, and not mapped programs: only the data need be cold.
        kit::write("/proc/sys/vm/drop_caches", 1)?;
        let rig = Self {
            policy: Policy::new("dulo"),
            cgroup: Cgroup::new("dulo")?,
        };
        rig.cgroup.set("memory.max", LIMIT * PAGE as u64)?;
        rig.cgroup.set("memory.swap.max", 0)?;
        rig.cgroup.enter()?;
        rig.policy.set("enabled", u8::from(enabled))?;
        Ok(rig)
    }

    /// How much a counter grows during `work`.
    pub fn growth(&self, counter: &str, work: impl FnOnce() -> Result<()>) -> Result<u64> {
        let before = self.policy.stat(counter)?;
        work()?;
        Ok(self.policy.stat(counter)? - before)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if let Err(error) = self.policy.disable().and(self.policy.set("all_devices", 0)) {
            println!("# {error:#}");
        }
    }
}
