// SPDX-License-Identifier: GPL-2.0

//! Tests of `ncc` on mapped files, in a guest with two nodes and a disk.
//!
//! Every file is first cached on node 0. Page `n` of it starts with the word `n + 1`.

mod frames;
mod placement;
mod race;
mod requests;
mod semantics;
mod sys;
mod threads;
mod writers;

use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, Mapping, Policy, PAGE};
use std::path::{Path, PathBuf};
use std::{fs::File, io::Write, process::ExitCode};

const PAGES: usize = 256;

fn ncc() -> Policy {
    Policy::new("ncc")
}

/// Starts the policy afresh. Unless `moving`, originals stay put and only faults act.
fn restart(moving: bool) -> Result<()> {
    ncc().disable()?;
    ncc().set("mapped", 1)?;
    ncc().set("promote", u8::from(moving))?;
    ncc().set("scan_pages", if moving { 65536 } else { 0 })?;
    ncc().enable()
}

/// Writes a new, clean file from node 0, and leaves the caller on node 1.
fn create(name: &str, bytes: &[u8]) -> Result<PathBuf> {
    let path = kit::disk()?.join(name);
    kit::pin_to_node(0)?;
    let mut file = File::create(&path)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    kit::pin_to_node(1)?;
    Ok(path)
}

fn numbered(pages: usize) -> Vec<u8> {
    let page = |number: u64| number.to_ne_bytes().repeat(PAGE / 8);
    (1..=pages as u64).map(page).collect::<Vec<_>>().concat()
}

fn intact(map: &Mapping) -> bool {
    (0..map.pages()).all(|page| map.word(page) == page as u64 + 1)
}

/// Maps and reads a file three times, and returns the last mapping, which must be local.
fn third_pass(path: &Path, flags: i32) -> Result<Mapping> {
    for _ in 0..2 {
        Mapping::read_only(path, flags)?.read_pages();
    }
    let map = Mapping::read_only(path, flags)?;
    map.read_pages();
    let local = map.percent_on(1)?;
    ensure!(local >= 97, "only {local}% local on the third pass");
    Ok(map)
}

/// A file, and a mapping that is known to consist of its replicas.
fn replicated(flags: i32) -> Result<(PathBuf, Mapping)> {
    restart(false)?;
    let path = create("mapped", &numbered(PAGES))?;
    let map = third_pass(&path, flags)?;
    ensure!(ncc().stat("replicas")? >= PAGES as u64 * 97 / 100 && intact(&map));
    Ok((path, map))
}

fn main() -> ExitCode {
    if std::env::args().nth(1).as_deref() == Some(placement::REPORT_TEXT) {
        return placement::report_text();
    }
    kit::run(
        &[
            placement::TESTS,
            threads::TESTS,
            semantics::TESTS,
            writers::TESTS,
            requests::TESTS,
            race::TESTS,
            frames::TESTS,
        ]
        .concat(),
    )
}
