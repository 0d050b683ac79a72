// SPDX-License-Identifier: GPL-2.0

//! Requests to move or drop pages treat a replica as they would the page that it stands for.

use crate::sys::{check, in_child};
use crate::{intact, ncc, replicated, PAGES};
use anyhow::{ensure, Result};
use libc::{MAP_SHARED, MPOL_BIND};
use pagewise_kit::{self as kit, Mapping, Test, PAGE};
use std::os::fd::AsRawFd;
use std::{fs::File, path::Path};

const MPOL_MF_STRICT: usize = 1;
const MPOL_MF_MOVE: usize = 2;
const NODE_0: usize = 1;
const NODE_1: usize = 2;

pub const TESTS: &[Test] = &[
    ("move_pages moves a replica's page", || moves(move_pages)),
    ("mbind moves a replica's page", || moves(mbind)),
    ("migrate_pages moves a replica's page", || {
        moves(migrate_pages)
    }),
    ("fadvise spares a page whose replica is mapped", || {
        spares(dont_need)
    }),
    ("drop_caches spares a page whose replica is mapped", || {
        spares(|_| kit::drop_caches())
    }),
    ("pageout spares a page whose replica is mapped", || {
        spares(page_out)
    }),
];

pub fn move_pages(map: &Mapping) -> Result<()> {
    let pages = map.pages();
    let addresses: Vec<_> = (0..pages).map(|page| map.address(page)).collect();
    let (nodes, mut status) = (vec![0i32; pages], vec![-1i32; pages]);
    let (from, to, out) = (addresses.as_ptr(), nodes.as_ptr(), status.as_mut_ptr());
    // SAFETY: Each array has `pages` entries.
    check("move_pages", unsafe {
        libc::syscall(libc::SYS_move_pages, 0, pages, from, to, out, MPOL_MF_MOVE)
    })?;
    ensure!(status == nodes, "the statuses are {status:?}");
    Ok(())
}

fn mbind(map: &Mapping) -> Result<()> {
    let (start, bytes, flags) = (map.address(0), PAGES * PAGE, MPOL_MF_STRICT | MPOL_MF_MOVE);
    // SAFETY: The range is the mapping, and the mask has the 64 bits that the call is told of.
    check("mbind", unsafe {
        libc::syscall(libc::SYS_mbind, start, bytes, MPOL_BIND, &NODE_0, 64, flags)
    })
}

fn migrate_pages(_: &Mapping) -> Result<()> {
    // SAFETY: Each mask has the 64 bits that the call is told of.
    check("migrate_pages", unsafe {
        libc::syscall(libc::SYS_migrate_pages, 0, 64, &NODE_1, &NODE_0)
    })
}

fn moves(request: fn(&Mapping) -> Result<()>) -> Result<()> {
    let (_, map) = replicated(MAP_SHARED)?;
    request(&map)?;
    let moved = map.percent_on(0)?;
    ensure!(moved == 100 && intact(&map), "{moved}% moved");
    Ok(())
}

fn dont_need(path: &Path) -> Result<()> {
    let file = File::open(path)?;
    // SAFETY: The call only takes numbers.
    ensure!(unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) } == 0);
    Ok(())
}

/// From another process, which seems to be the only one that maps the originals.
fn page_out(path: &Path) -> Result<()> {
    let request = || {
        kit::pin_to_node(0)?;
        let map = Mapping::read_only(path, MAP_SHARED)?;
        map.read_pages();
        // SAFETY: The range is the mapping, and its pages fault back in.
        let result = unsafe { libc::madvise(map.address(0), PAGES * PAGE, libc::MADV_PAGEOUT) };
        check("madvise", result.into())
    };
    ensure!(in_child(|| request().is_ok())? == 0);
    Ok(())
}

fn spares(request: fn(&Path) -> Result<()>) -> Result<()> {
    let (path, map) = replicated(MAP_SHARED)?;
    request(&path)?;
    // mincore() looks at the page cache only where nothing is mapped.
    ncc().disable()?;
    let mut cached = [0u8; PAGES];
    // SAFETY: The range is the mapping, and `cached` has a byte for each of its pages.
    let result = unsafe { libc::mincore(map.address(0), PAGES * PAGE, cached.as_mut_ptr()) };
    check("mincore", result.into())?;
    ensure!(cached == [1; PAGES] && intact(&map), "pages were evicted");
    Ok(())
}
