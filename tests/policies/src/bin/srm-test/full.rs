// SPDX-License-Identifier: GPL-2.0

//! Colouring once the page cache has filled memory. For a small guest.

use crate::control::ensure_traced;
use crate::fixture::{Srm, TestFile, COLORS, WAYS};
use anyhow::{ensure, Result};
use pagewise_kit::{
    self as kit,
    data::{frames_of, scan},
    Mapping, PAGES_PER_MIB as MIB,
};

fn total_pages() -> Result<usize> {
    Ok(kit::meminfo("MemTotal")? as usize / 4)
}

/// Reads a little more than there is free memory.
fn fill() -> Result<TestFile> {
    let file = TestFile::sparse(kit::meminfo("MemFree")? as usize / 4 + 4 * MIB)?;
    scan(&file)?;
    Ok(file)
}

/// Checks that a file that is loaded now is confined. How well depends on how promptly kswapd
/// runs, so a starved guest gets more tries.
fn ensure_scan_confined(srm: &Srm) -> Result<()> {
    let mut seen = Vec::new();
    while seen.len() < 5 {
        let file = TestFile::sparse(12 * MIB)?;
        let stolen = kit::vmstat("pgsteal_file")?;
        scan(&file)?;
        let held = srm.stat("held")? as usize;
        ensure!(held * 100 <= total_pages()? * 3, "the pools hold {held}");
        let colors = frames_of(&file)?.colors_per(MIB, COLORS);
        if colors <= 16.0 && kit::vmstat("pgsteal_file")? > stolen {
            return Ok(());
        }
        seen.push((file, colors));
    }
    let colors: Vec<_> = seen.iter().map(|(_, colors)| colors).collect();
    anyhow::bail!("colours a MiB: {colors:?}")
}

fn filled_while_off(mglru: bool) -> Result<()> {
    kit::set_mglru(mglru)?;
    let _filler = fill()?;
    let srm = Srm::on()?;
    let scan = || ensure_traced("pagewise_srm_sort", || ensure_scan_confined(&srm));
    let sorted = srm.counts("sorted", scan)?;
    ensure!(sorted > 0, "no cold pages were sorted");
    Ok(())
}

pub fn filled_while_off_classic() -> Result<()> {
    filled_while_off(false)
}

pub fn filled_while_off_mglru() -> Result<()> {
    filled_while_off(true)
}

pub fn filled_while_on() -> Result<()> {
    kit::set_mglru(false)?;
    let srm = Srm::on()?;
    let data = TestFile::written(2 * MIB)?;
    let _filler = fill()?;
    ensure_scan_confined(&srm)?;

    // Reclaim now frees long runs of one colour, and a process must still get all of them.
    let _more = fill()?;
    let array = Mapping::written(3 * MIB, libc::MADV_NOHUGEPAGE)?;
    let fit = array.frames()?.fit(COLORS, WAYS);
    ensure!(fit >= 0.85, "the cache can hold only {fit:.2} of an array");
    data.verify()
}

/// A process can have all that is available, while the pools are as large as they may be.
pub fn pressure() -> Result<()> {
    let available = kit::meminfo("MemAvailable")? as usize / 4;
    let kills = kit::vmstat("oom_kill")?;
    let srm = Srm::with(&[("zone_permille", 100)])?;
    let _filler = fill()?;
    ensure!(srm.stat("confined")? > 0, "nothing was coloured");
    Mapping::written(available * 92 / 100, libc::MADV_NOHUGEPAGE)?;
    ensure!(kit::vmstat("oom_kill")? == kills, "a process was killed");
    Ok(())
}
