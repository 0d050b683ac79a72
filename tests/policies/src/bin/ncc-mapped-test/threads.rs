// SPDX-License-Identifier: GPL-2.0

//! Pages follow the threads that use them, and then stay.

use crate::{create, ncc, numbered, restart};
use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, Mapping, Test};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::Barrier;
use std::{ops::Range, thread, time::Duration};

/// Large enough for XFS to map each half with a huge page.
const PAGES: usize = 1024;
const HALVES: [Range<usize>; 2] = [0..PAGES / 2, PAGES / 2..PAGES];

pub const TESTS: &[Test] = &[
    ("threads on two nodes each get their own half", halves),
    ("sleeping threads have no say", sleepers),
    ("threads that share pages do not bounce them", sharers),
];

/// A mapping of a file on node 0, with the policy off.
fn mapped() -> Result<Mapping> {
    ncc().disable()?;
    let map = Mapping::read_only(&create("mapped", &numbered(PAGES))?, libc::MAP_SHARED)?;
    map.read_pages();
    Ok(map)
}

/// Runs `watch` while a thread on each node keeps reading that node's part.
fn beside(
    map: &Mapping,
    parts: [Range<usize>; 2],
    watch: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let stop = &AtomicBool::new(false);
    thread::scope(|scope| {
        for (node, part) in parts.into_iter().enumerate() {
            scope.spawn(move || {
                kit::pin_to_node(node).expect("the node exists");
                while !stop.load(Relaxed) && !part.is_empty() {
                    assert!(part.clone().all(|page| map.word(page) == page as u64 + 1));
                    thread::sleep(Duration::from_millis(5));
                }
            });
        }
        let watched = restart(true).and_then(|()| watch());
        stop.store(true, Relaxed);
        watched
    })
}

fn await_local(map: &Mapping, parts: &[Range<usize>; 2]) -> Result<()> {
    kit::wait_until("each part to be on its thread's node", 60, || {
        let nodes = map.nodes()?;
        Ok(parts.iter().zip(0..).all(|(part, node)| {
            let local = nodes[part.clone()].iter().filter(|&&found| found == node);
            local.count() * 100 >= part.len() * 95
        }))
    })
}

fn halves() -> Result<()> {
    let map = mapped()?;
    beside(&map, HALVES, || await_local(&map, &HALVES))?;
    let [first, second] = HALVES;
    let swapped = [second, first];
    beside(&map, swapped.clone(), || await_local(&map, &swapped))
}

fn sleepers() -> Result<()> {
    const SLEEPERS: usize = 8;
    let (map, end) = (mapped()?, Barrier::new(SLEEPERS + 1));
    thread::scope(|scope| {
        kit::pin_to_node(0)?;
        for _ in 0..SLEEPERS {
            scope.spawn(|| end.wait());
        }
        let parts = [0..0, 0..PAGES];
        let followed = kit::pin_to_node(1).and_then(|()| {
            beside(&map, parts.clone(), || {
                await_local(&map, &parts)?;
                kit::wait_until("the pages to be held once", 60, || {
                    Ok(ncc().stat("replicas")? == 0)
                })
            })
        });
        end.wait();
        followed
    })
}

/// Only the few probes cause faults, and no original moves.
fn sharers() -> Result<()> {
    let map = mapped()?;
    let before = (ncc().stat("promoted")?, ncc().stat("mapped_replicas")?);
    beside(&map, [0..PAGES, 0..PAGES], || {
        thread::sleep(Duration::from_secs(3));
        Ok(())
    })?;
    let moved = ncc().stat("promoted")? - before.0;
    let remapped = ncc().stat("mapped_replicas")? - before.1;
    ensure!(moved == 0, "{moved} pages moved");
    ensure!(
        remapped <= 2 * PAGES as u64,
        "{remapped} replicas were mapped"
    );
    Ok(())
}
