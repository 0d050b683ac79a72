// SPDX-License-Identifier: GPL-2.0

//! Pages that are cached already change their colours when their use calls for it.

use crate::fixture::{ensure_confined, ensure_fits, forget_colors, Srm, TestFile, COLORS, WAYS};
use anyhow::{ensure, Result};
use pagewise_kit::data::{frames_of, read_randomly, scan};
use pagewise_kit::{self as kit, Frames, Mapping, PAGE, PAGES_PER_MIB as MIB};
use std::{fs::File, os::fd::AsRawFd};

const RUN: usize = 32;
const HOT: usize = 2 * MIB;

pub fn large_file() -> Result<()> {
    forget_colors()?;
    let file = TestFile::written(6 * MIB)?;
    let srm = Srm::on()?;
    let scans = |times| srm.counts("recolored", || (0..times).try_for_each(|_| file.verify()));
    ensure!(scans(2)? == 0, "two scans moved it");
    scans(1)?;
    ensure_confined(&frames_of(&file)?, COLORS, RUN)?;
    let again = scans(2)?;
    ensure!(again < MIB as u64 / 2, "{again} pages moved again");
    Ok(())
}

/// Walks through files that were cached beforehand, and returns the pages moved, and their frames.
fn walked(files: usize) -> Result<(u64, Frames)> {
    forget_colors()?;
    let files: Result<Vec<_>> = (0..files).map(|_| TestFile::sparse(12)).collect();
    let files = files?;
    let walk = || files.iter().try_for_each(|file| scan(file));
    walk()?;
    let moved = Srm::on()?.counts("recolored", || (0..5).try_for_each(|_| walk()))?;
    let mut frames = Frames::default();
    for file in &files {
        frames.0.extend(frames_of(file)?.0);
    }
    Ok((moved, frames))
}

pub fn tree() -> Result<()> {
    ensure!(walked(60)?.0 == 0, "files that fit in the cache moved");
    let (moved, frames) = walked(200)?;
    ensure!(moved <= 200 * 12, "{moved} pages moved");
    ensure_confined(&frames, COLORS, RUN)
}

/// A file that was confined as it was written, and is then used in some way.
fn set_free_by(usage: impl FnOnce(&TestFile) -> Result<()>) -> Result<()> {
    forget_colors()?;
    let srm = Srm::on()?;
    let file = TestFile::written(HOT)?;
    let moved = srm.counts("respread", || usage(&file))?;
    ensure!(moved as usize >= HOT / 2, "{moved} pages moved");
    ensure_fits(&frames_of(&file)?, COLORS)?;
    file.verify()
}

pub fn library() -> Result<()> {
    let rights = libc::PROT_READ | libc::PROT_EXEC;
    set_free_by(|file| Mapping::file(&File::open(&**file)?, rights, libc::MAP_PRIVATE).map(drop))
}

pub fn sendfile() -> Result<()> {
    set_free_by(|file| {
        let (from, to) = (File::open(&**file)?, File::create("/dev/null")?);
        for _ in 0..4 {
            // SAFETY: The offset is writable.
            let sent =
                unsafe { libc::sendfile(to.as_raw_fd(), from.as_raw_fd(), &mut 0, HOT * PAGE) };
            ensure!(sent == (HOT * PAGE) as isize, "sendfile gave {sent}");
        }
        Ok(())
    })
}

pub fn random_reads() -> Result<()> {
    set_free_by(|file| read_randomly(file, 8 * HOT, 1))
}

pub fn lasting_mapping() -> Result<()> {
    set_free_by(|file| {
        let map = Mapping::read_only(&**file, libc::MAP_SHARED)?;
        kit::wait_until("the mapping to fit in the cache", 60, || {
            map.read_pages();
            Ok(map.frames()?.fit(COLORS, WAYS) >= 0.95)
        })?;
        // The worker counts once it is done, and holds the address space until then.
        map.unmap(0..1)
    })
}
