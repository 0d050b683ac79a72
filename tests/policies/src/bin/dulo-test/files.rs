// SPDX-License-Identifier: GPL-2.0

//! Which file pages stay.

use crate::rig::*;
use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, data::Data, PAGE};

pub fn keeps_scattered(mglru: bool) -> Result<()> {
    let data = data()?;
    let rig = Rig::new(mglru, false)?;
    ensure_lost(scattered_misses(&data)?)?;
    drop(rig);
    let _rig = Rig::new(mglru, true)?;
    ensure_kept(scattered_misses(&data)?)
}

/// Leaves the machine about 16 MiB of page cache, and scans twice as much.
pub fn global_pressure(mglru: bool) -> Result<()> {
    const CACHE_KB: u64 = 16 << 10;
    let data = data()?;
    let path = kit::disk()?.join("large");
    let large = Data::open(&path).or_else(|_| Data::create(&path, 2 * CACHE_KB / 4))?;
    let rig = Rig::new(mglru, true)?;
    rig.cgroup.set("memory.max", "max")?;
    let mut hog = Vec::new();
    while kit::meminfo("MemFree")? > CACHE_KB + 4096 {
        hog.push(vec![1u8; 256 * PAGE]);
    }
    read_scattered(&data)?;
    let evicted = rig.growth("evicted_sequential", || large.scan(0..large.pages()?))?;
    ensure!(
        evicted > CACHE_KB / 16,
        "only {evicted} pages were evicted by cost"
    );
    let misses = read_scattered(&data)?;
    drop(std::hint::black_box(hog));
    ensure_kept(misses)
}

/// Files of one page each are cheap if they adjoin, and so give way to scattered pages.
pub fn small_files() -> Result<()> {
    const FILES: u64 = 600;
    let data = data()?;
    let folder = kit::disk()?.join("small");
    std::fs::create_dir(&folder)?;
    let path = |number: u64| folder.join(number.to_string());
    (0..FILES).try_for_each(|number| Data::create(path(number), 1).map(drop))?;
    let rig = Rig::new(false, true)?;
    let read_all = || (0..FILES).try_for_each(|number| Data::open(path(number))?.scan(0..1));
    let sequences = rig.growth("sequences", || {
        read_all()?;
        data.scan(SCANNED.start..SCANNED.start + 256)
    })?;
    ensure!(
        (1..FILES / 8).contains(&sequences),
        "{FILES} files made {sequences} sequences"
    );
    Ok(())
}

pub fn second_chance() -> Result<()> {
    let data = data()?;
    let hot = SCANNED.start..SCANNED.start + 256;
    for mglru in [false, true] {
        let rig = Rig::new(mglru, true)?;
        read_scattered(&data)?;
        data.scan(hot.clone())?;
        data.scan(hot.clone())?;
        let chances = rig.growth("second_chances", || data.scan(hot.end + 128..SCANNED.end))?;
        ensure!(chances > 0, "nothing had a second chance");
        let misses = pages_read(|| data.scan(hot.start..hot.end - 32))?;
        ensure!(
            misses < 64,
            "{misses} hot pages were evicted (MGLRU: {mglru})"
        );
    }
    Ok(())
}

/// Pages cached before the policy was on must not stay for ever behind those that it keeps.
pub fn unknown_pages_leave() -> Result<()> {
    let data = data()?;
    let old = SCANNED.start..SCANNED.start + 512;
    for mglru in [false, true] {
        let rig = Rig::new(mglru, false)?;
        data.scan(old.clone())?;
        rig.policy.enable()?;
        read_scattered(&data)?;
        let evicted = rig.growth("evicted_unknown", || data.scan(old.end + 128..SCANNED.end))?;
        ensure!(
            evicted >= 256,
            "only {evicted} old pages were evicted (MGLRU: {mglru})"
        );
        ensure_kept(read_scattered(&data)?)?;
    }
    Ok(())
}

pub fn stands_aside() -> Result<()> {
    let data = data()?;
    let rig = Rig::new(false, true)?;
    let every_other = (0..SCANNED.end).rev().step_by(2);
    let batches = rig.growth("aside_all_costly", || data.pick(every_other))?;
    ensure!(batches > 0, "random reads alone were not left to the LRU");
    Ok(())
}
