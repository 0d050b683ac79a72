// SPDX-License-Identifier: GPL-2.0

//! What an operator can choose and see: the cgroup control and the tracepoints.

use crate::fixture::{ensure_confined, Srm, TestFile, COLORS};
use anyhow::{ensure, Result};
use pagewise_kit::{
    self as kit,
    data::{frames_of, scan},
    Cgroup, PAGES_PER_MIB as MIB,
};

pub fn follows_cgroup() -> Result<()> {
    let files = [TestFile::sparse(5 * MIB)?, TestFile::sparse(5 * MIB)?];
    let group = Cgroup::new("srm-choice")?;
    group.set("memory.pagewise", "none")?;
    group.enter()?;
    let srm = Srm::on()?;
    let skipped = srm.counts("skipped_cgroup", || scan(&files[0]))?;
    let colors = frames_of(&files[0])?.colors_per(MIB, COLORS);
    ensure!(colors > 16.0, "{colors} colours a MiB in spite of `none`");
    ensure!(skipped as usize >= 4 * MIB, "{skipped} pages were skipped");

    group.set("memory.pagewise", "srm")?;
    scan(&files[1])?;
    ensure_confined(&frames_of(&files[1])?, COLORS, 32)?;

    // A small file that was confined stays where it is, however often it is read.
    let small = TestFile::written(MIB)?;
    group.set("memory.pagewise", "none")?;
    let moved = srm.counts("respread", || (0..4).try_for_each(|_| small.verify()))?;
    ensure!(moved == 0, "{moved} pages moved");
    Ok(())
}

pub fn events() -> Result<()> {
    let (large, _srm) = (TestFile::sparse(5 * MIB)?, Srm::on()?);
    let events = kit::trace("pagewise_srm", || {
        let small = TestFile::written(MIB)?;
        (0..4).try_for_each(|_| small.verify())?;
        scan(&large)
    })?;
    let named = |name: &'static str| events.iter().filter(move |event| event.name == name);
    for name in ["pagewise_srm_refill", "pagewise_srm_respread"] {
        let pages = |event: &kit::Event| event.get("pages") != "0";
        ensure!(named(name).any(pages), "no {name} event");
    }
    for purpose in ["read", "write", "spread"] {
        let mut places = named("pagewise_srm_place");
        let chosen = places.any(|e| e.get("purpose") == purpose && e.get("color") != "-1");
        ensure!(chosen, "no colour was traced for a {purpose}");
    }
    Ok(())
}

/// Runs `work`, and checks that it fires an event.
pub fn ensure_traced(name: &str, work: impl FnOnce() -> Result<()>) -> Result<()> {
    ensure!(!kit::trace(name, work)?.is_empty(), "no {name} event");
    Ok(())
}
