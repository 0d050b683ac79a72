// SPDX-License-Identifier: GPL-2.0

//! What befalls the frames under a mapping: compaction moves them, and memory fails in them.

use crate::sys::in_child;
use crate::{create, intact, ncc, numbered, replicated, restart, third_pass, PAGES};
use anyhow::{ensure, Result};
use libc::MAP_SHARED;
use nix::fcntl::{splice, SpliceFFlags};
use pagewise_kit::{self as kit, Mapping, Test, PAGE};
use std::{fs, fs::File, os::unix::fs::FileExt, path::Path};

pub const TESTS: &[Test] = &[
    ("compaction moves mapped replicas", || compaction(true)),
    ("compaction moves unmapped replicas", || compaction(false)),
    ("a failing replica is moved", || {
        failure("soft_offline_page", 0)
    }),
    ("a failed replica is dropped, and no other", || {
        failure("hard_offline_page", 1)
    }),
    ("a poisoned page's replica is not mapped", || poison(true)),
    ("a poisoned page is not copied", || poison(false)),
];

fn frames(map: &Mapping) -> Result<Vec<usize>> {
    map.read_pages();
    Ok(map.frames()?.0)
}

/// Touches no other page.
fn frame(map: &Mapping, page: usize) -> Result<usize> {
    map.word(page);
    map.frame(page)
}

/// Two files' replicas are made in turn, and the larger file goes. Compaction fills the highest gaps
/// with the lowest pages, so there must be far more gaps than the node has other pages.
fn compaction(stay_mapped: bool) -> Result<()> {
    const MANY: usize = 2 * PAGES;
    const GAP: usize = 11;
    kit::drop_caches()?;
    restart(false)?;
    let _short = kit::short_cpu_lists()?;
    let (path, filler) = (create("mapped", &numbered(MANY))?, create("filler", &[])?);
    File::create(&filler)?.set_len((MANY * GAP * PAGE) as u64)?;
    let files = [(File::open(&path)?, 1), (File::open(&filler)?, GAP)];
    let mut buffer = vec![0; GAP * PAGE];
    for node in [0, 1, 1] {
        kit::pin_to_node(node)?;
        for turn in 0..MANY {
            for (file, pages) in &files {
                file.read_exact_at(&mut buffer[..pages * PAGE], (turn * pages * PAGE) as u64)?;
            }
        }
    }
    drop(files);
    fs::remove_file(filler)?;
    let map = third_pass(&path, MAP_SHARED)?;
    let (before, copied) = (frames(&map)?, ncc().stat("copied")?);
    let kept = stay_mapped.then_some(map);

    kit::write("/sys/devices/system/node/node1/compact", 1)?;
    let map = kept.map_or_else(|| Mapping::read_only(&path, MAP_SHARED), Ok)?;
    let after = frames(&map)?;
    let moved = before.iter().zip(after).filter(|(a, b)| *a != b).count();
    println!("# {moved} of {MANY} moved");
    ensure!(moved >= MANY / 4, "too few moved");
    ensure!(ncc().stat("copied")? == copied, "some were made again");
    ensure!(map.percent_on(1)? >= 97 && intact(&map));
    Ok(())
}

/// Reports a fault in a frame. The kernel may say that it could not handle it.
fn retire(how: &str, frame: usize) -> Result<()> {
    let control = Path::new("/sys/devices/system/memory").join(how);
    if !control.exists() {
        return Err(kit::skip("this kernel does not handle memory failure"));
    }
    let before = kit::meminfo("HardwareCorrupted")?;
    let said = kit::write(control, format!("{:#x}", frame * PAGE));
    ensure!(kit::meminfo("HardwareCorrupted")? > before, "{said:?}");
    Ok(())
}

fn failure(how: &str, expected_loss: u64) -> Result<()> {
    let (_, map) = replicated(MAP_SHARED)?;
    let (failed, before) = (frame(&map, 200)?, ncc().stat("evicted")?);
    retire(how, failed)?;
    let lost = ncc().stat("evicted")? - before;
    ensure!(lost == expected_loss, "{lost} replicas were dropped");
    ensure!(frame(&map, 200)? != failed && intact(&map));
    Ok(())
}

/// Keeps a reference to the file's page, as long as the returned pipe is open.
fn hold_in_pipe(file: &File, page: usize) -> Result<[File; 2]> {
    let (out, into) = nix::unistd::pipe()?;
    let (offset, flags) = (&mut ((page * PAGE) as i64), SpliceFFlags::empty());
    splice(file, Some(offset), &into, None, PAGE, flags)?;
    Ok([out.into(), into.into()])
}

/// A poisoned page stays in the page cache if it is in a large folio that someone holds.
fn poison(replicate_first: bool) -> Result<()> {
    const BAD: usize = 200;
    restart(false)?;
    let path = create("poisoned", &numbered(PAGES))?;
    let file = File::open(&path)?;
    let poisoned = || {
        kit::pin_to_node(0)?;
        let original = frame(&Mapping::read_only(&path, MAP_SHARED)?, BAD)?;
        let _pipe = hold_in_pipe(&file, BAD)?;
        kit::pin_to_node(1)?;
        if replicate_first {
            third_pass(&path, MAP_SHARED)?;
        }
        retire("hard_offline_page", original)?;

        let map = Mapping::read_only(&path, MAP_SHARED)?;
        let dies = || anyhow::Ok(in_child(|| map.word(BAD) > 0)? & 0x7f == libc::SIGBUS);
        kit::pin_to_node(0)?;
        if !dies()? {
            return Err(kit::skip("the page left the cache, as a single page does"));
        }
        kit::pin_to_node(1)?;
        let copied = ncc().stat("copied")?;
        for _ in 0..4 {
            file.read_exact_at(&mut [0; 8], (BAD * PAGE) as u64)?;
        }
        ensure!(ncc().stat("copied")? == copied, "the page was copied");
        ensure!(dies()?, "the page was mapped");
        Ok(())
    };
    let result = poisoned();
    fs::remove_file(&path)?;
    result
}
