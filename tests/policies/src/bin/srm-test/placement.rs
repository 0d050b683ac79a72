// SPDX-License-Identifier: GPL-2.0

//! Which pages get which colours while memory is plentiful.

use crate::control::ensure_traced;
use crate::fixture::{ensure_confined, ensure_fits, forget_colors, Srm, TestFile, COLORS};
use anyhow::{ensure, Result};
use pagewise_kit::{
    self as kit,
    data::{frames_of, read_randomly, scan},
    Frames, Mapping, PAGE, PAGES_PER_MIB as MIB,
};
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;

/// Without colouring, a run has one page.
const SHORTEST_RUN: usize = 64;
/// Larger than the cache of `COLORS` colours.
const LARGE: usize = 6 * MIB;

fn scanned(pages: usize) -> Result<Frames> {
    let file = TestFile::sparse(pages)?;
    scan(&file)?;
    frames_of(&file)
}

/// Without this, the other tests could be passing by the allocator's own doing.
pub fn off() -> Result<()> {
    forget_colors()?;
    let frames = scanned(LARGE)?;
    let colors = frames.colors_per(MIB, COLORS);
    ensure!(colors > 16.0, "{colors} colours a MiB with the policy off");
    Ok(())
}

pub fn reads() -> Result<()> {
    let file = TestFile::written(LARGE)?;
    file.evict()?;
    let srm = Srm::on()?;
    let confined = srm.counts("confined", || file.verify())?;
    ensure!(confined as usize >= LARGE * 9 / 10, "counted {confined}");
    ensure_confined(&frames_of(&file)?, COLORS, SHORTEST_RUN)
}

pub fn writes() -> Result<()> {
    forget_colors()?;
    let _srm = Srm::on()?;
    let file = TestFile::written(LARGE)?;
    ensure_confined(&frames_of(&file)?, COLORS, SHORTEST_RUN)?;
    file.verify()
}

pub fn faults() -> Result<()> {
    forget_colors()?;
    let _srm = Srm::on()?;
    let file = TestFile::sparse(LARGE)?;
    ensure_confined(&frames_of(&file)?, COLORS, SHORTEST_RUN)
}

pub fn threshold() -> Result<()> {
    for threshold in [32, 256] {
        forget_colors()?;
        let _srm = Srm::with(&[("threshold", threshold)])?;
        let mut runs = scanned(2 * LARGE)?.runs(COLORS);
        runs.sort_unstable();
        let longest = runs.last().copied();
        ensure!(
            longest == Some(threshold),
            "at {threshold}, runs of {runs:?}"
        );
        let full = runs.iter().filter(|&&run| run == threshold).count();
        ensure!(
            full * threshold >= LARGE,
            "at {threshold}, runs of {runs:?}"
        );
    }
    Ok(())
}

pub fn many_colors() -> Result<()> {
    let _srm = Srm::with(&[("colors", 256)])?;
    ensure_confined(&scanned(18 * MIB)?, 256, 32)
}

pub fn small_files() -> Result<()> {
    let files: Result<Vec<_>> = (0..100).map(|_| TestFile::sparse(12)).collect();
    let files = files?;
    let _srm = Srm::on()?;
    files.iter().try_for_each(|file| scan(file))?;
    let mut frames = Frames::default();
    for file in &files {
        frames.0.extend(frames_of(file)?.0);
    }
    ensure_confined(&frames, COLORS, SHORTEST_RUN)
}

pub fn concurrent() -> Result<()> {
    let files = [TestFile::sparse(LARGE)?, TestFile::sparse(LARGE)?];
    let _srm = Srm::on()?;
    let mut readers = [File::open(&*files[0])?, File::open(&*files[1])?];
    for _ in 0..LARGE / 8 {
        for reader in &mut readers {
            reader.read_exact(&mut [0; 8 * PAGE])?;
        }
    }
    let (a, b) = (frames_of(&files[0])?, frames_of(&files[1])?);
    ensure_confined(&a, COLORS, SHORTEST_RUN)?;
    ensure_confined(&b, COLORS, SHORTEST_RUN)?;
    let pairs = a.colors(COLORS).into_iter().zip(b.colors(COLORS));
    let shared = pairs.filter(|(a, b)| a == b).count();
    ensure!(shared < LARGE / 20, "{shared} pages share a colour");
    Ok(())
}

pub fn anonymous() -> Result<()> {
    let srm = Srm::on()?;
    // This leaves free lists on which the colours come in runs.
    let file = TestFile::sparse(LARGE + MIB)?;
    scan(&file)?;
    let before = srm.stat("rotated")?;
    let frames = Mapping::written(3 * MIB, libc::MADV_NOHUGEPAGE)?.frames()?;
    ensure!(
        srm.stat("rotated")? - before >= 2 * MIB as u64,
        "not counted"
    );
    let colors = frames.colors(COLORS);
    let steps = colors.windows(2);
    let in_turn = steps
        .filter(|pair| pair[1] == (pair[0] + 1) % COLORS)
        .count();
    ensure!(in_turn * 10 >= colors.len() * 9, "colours {colors:?}");
    ensure_fits(&frames, COLORS)
}

pub fn fitting_file() -> Result<()> {
    forget_colors()?;
    {
        let _srm = Srm::with(&[("spare_small", 0)])?;
        ensure_confined(&scanned(3 * MIB)?, COLORS, SHORTEST_RUN)?;
    }
    let file = TestFile::sparse(3 * MIB)?;
    let _srm = Srm::on()?;
    scan(&file)?;
    ensure_fits(&frames_of(&file)?, COLORS)
}

pub fn reread_file() -> Result<()> {
    forget_colors()?;
    let srm = Srm::on()?;
    let file = TestFile::written(3 * MIB)?;
    ensure_confined(&frames_of(&file)?, COLORS, SHORTEST_RUN)?;
    let moved = srm.counts("respread", || (0..4).try_for_each(|_| file.verify()))?;
    ensure!(moved as usize >= 2 * MIB, "{moved} pages moved");
    ensure_fits(&frames_of(&file)?, COLORS)
}

pub fn random_reads() -> Result<()> {
    let file = TestFile::sparse(256 * MIB)?;
    let srm = Srm::on()?;
    let before = srm.stat("spread")?;
    let confined = srm.counts("confined", || read_randomly(&file, 500, 1))?;
    let spread = srm.stat("spread")? - before;
    ensure!(
        confined < 50 && spread > 400,
        "{confined} confined, {spread} spread"
    );
    Ok(())
}

/// For XFS.
pub fn large_folios() -> Result<()> {
    forget_colors()?;
    {
        let srm = Srm::on()?;
        let scan = || ensure_traced("pagewise_srm_small_folios", || scanned(LARGE).map(drop));
        let limited = srm.counts("folios_limited", scan)?;
        ensure!(limited > 0, "no large folio was refused");
    }
    let srm = Srm::with(&[("large_folios", 1)])?;
    let before = srm.stat("folios_left_large")?;
    let colors = scanned(LARGE)?.colors_per(MIB, COLORS);
    ensure!(colors > 16.0, "{colors} colours a MiB with large folios");
    ensure!(srm.stat("folios_left_large")? > before, "not counted");
    Ok(())
}

/// For XFS: reads and small appends get folios of four pages, unless that is switched off.
pub fn groups() -> Result<()> {
    for grouped in [1, 0] {
        forget_colors()?;
        let _srm = Srm::with(&[("group_folios", grouped)])?;
        let file = TestFile::sparse(0)?;
        let mut appender = File::options().append(true).open(&*file)?;
        (0..2 * LARGE * PAGE / 10240).try_for_each(|_| appender.write_all(&[7; 10240]))?;
        for frames in [frames_of(&file)?, scanned(LARGE)?] {
            let tenths = frames.groups().0 .0.len() * 4 * 10 / frames.0.len();
            ensure!(
                tenths.min(9) == 9 * grouped,
                "{tenths} tenths are in groups"
            );
            ensure_confined(&frames, COLORS, SHORTEST_RUN)?;
        }
        appender.sync_all()?;
        file.evict()?;
        ensure!(std::fs::read(&*file)? == vec![7; 2 * LARGE * PAGE / 10240 * 10240]);
    }
    Ok(())
}

/// For XFS, which writes a dirty folio and waits if a write leaves a hole in it.
pub fn holes() -> Result<()> {
    let file = TestFile::written(2 * MIB)?;
    let srm = Srm::on()?;
    let groups = srm.stat("groups")?;
    let writer = File::options().write(true).open(&*file)?;
    let before = kit::vmstat("nr_written")?;
    let mut pages = (2 * MIB..4 * MIB).filter(|page| page % 7 != 3);
    pages.try_for_each(|page| writer.write_all_at(&[7; PAGE], (page * PAGE) as u64))?;
    let written = kit::vmstat("nr_written")? - before;
    ensure!(written <= 16, "73 holes had {written} pages written");
    ensure!(srm.stat("groups")? > groups, "no append got a group");
    Ok(())
}

/// For a guest whose last cache has 4 MiB in 16 ways.
pub fn colors_file() -> Result<()> {
    let policy = kit::Policy::new("srm");
    ensure!(policy.get("colors")? == "64", "{}", policy.get("colors")?);
    ensure!(policy.get("hashed")? == "0" && policy.get("note")? == "none");
    for bad in [0, 1, 48, 2048] {
        let refusal = kit::errno(&policy.set("colors", bad));
        ensure!(refusal == Some(libc::EINVAL), "{bad} gave {refusal:?}");
    }
    let srm = Srm::on()?;
    ensure!(kit::errno(&srm.set("colors", 128)) == Some(libc::EBUSY));
    ensure!(srm.get("colors")? == "64");
    Ok(())
}
