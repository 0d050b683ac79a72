// SPDX-License-Identifier: GPL-2.0

//! A file's first pass leaves no note for each page, and must count as if it had.

use crate::rig::{Ncc, Sample, AWAY, HOME};
use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, Test, PAGE};
use std::os::unix::fs::FileExt;

pub const TESTS: &[Test] = &[
    ("pass_counts_and_keeps_no_table", counts),
    ("pass_covers_only_what_it_read", covers_what_it_read),
    ("pass_is_void_after_a_change", void_after_change),
    ("pass_hides_no_replica", hides_no_replica),
];

const PAGES: usize = 64;

fn read(sample: &Sample, first: usize, pages: usize) -> Result<()> {
    kit::pin_to_node(AWAY)?;
    let mut buffer = vec![0; pages * PAGE];
    Ok((sample.file).read_exact_at(&mut buffer, (first * PAGE) as u64)?)
}

/// A pass at home comes first, as when one job has loaded the file for another.
fn counts() -> Result<()> {
    let ncc = Ncc::on(&[])?;
    let sample = Sample::new(PAGES * PAGE)?;
    sample.check(HOME)?;
    let before = ncc.stats()?;
    sample.check(AWAY)?;
    let after = ncc.stats()?;
    let grown =
        ["remote_reads", "copied", "bookkeeping_bytes"].map(|name| after[name] - before[name]);
    ensure!(grown == [PAGES as u64, 0, 0], "they grew by {grown:?}");
    let copied = ncc.growth("copied", || sample.check(AWAY))?;
    ensure!(copied == PAGES as u64, "{copied} copies on the second pass");
    Ok(())
}

fn covers_what_it_read() -> Result<()> {
    let ncc = Ncc::on(&[])?;
    let sample = Sample::new(PAGES * PAGE)?;
    read(&sample, 0, 10)?;
    let copied = ncc.growth("copied", || read(&sample, 4, PAGES - 4))?;
    ensure!(
        copied == 6,
        "{copied} copies of 6 pages that were read twice"
    );
    Ok(())
}

fn void_after_change() -> Result<()> {
    let ncc = Ncc::on(&[])?;
    let rewrite: fn(&mut Sample) -> Result<()> = |sample| {
        sample.write(0, PAGES * PAGE)?;
        Ok(sample.file.sync_all()?)
    };
    let reload: fn(&mut Sample) -> Result<()> = |sample| {
        sample.evict()?;
        sample.check(HOME)
    };
    for change in [rewrite, reload] {
        let mut sample = Sample::new(PAGES * PAGE)?;
        sample.check(AWAY)?;
        change(&mut sample)?;
        let copies = || ncc.growth("copied", || sample.check(AWAY));
        let copied = [copies()?, copies()?];
        ensure!(
            copied == [0, PAGES as u64],
            "the next two passes copied {copied:?}"
        );
    }
    Ok(())
}

/// The first read in order comes after others have made replicas.
fn hides_no_replica() -> Result<()> {
    let ncc = Ncc::on(&[])?;
    let sample = Sample::new(PAGES * PAGE)?;
    (0..2).try_for_each(|_| read(&sample, 8, 8))?;
    let served = ncc.growth("replica_reads", || sample.check(AWAY))?;
    ensure!(served == 8, "{served} of 8 replicas were read");
    Ok(())
}
