// SPDX-License-Identifier: GPL-2.0

//! Mapped pages end up on the node that uses them.

use crate::sys::in_child;
use crate::{create, intact, ncc, numbered, replicated, restart, third_pass, PAGES};
use anyhow::{ensure, Context, Result};
use pagewise_kit::{self as kit, nodes_of, Mapping, Test, PAGE};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, ExitCode};
use std::{fs, thread, time::Duration};

pub const REPORT_TEXT: &str = "--report-text";

pub const TESTS: &[Test] = &[
    ("each node maps its own copy at once", each_node_has_a_copy),
    ("the switch keeps replicas out of mappings", switch),
    ("program text is local from the first run", text),
    ("a sole user's pages move and are held once", sole_user),
    ("a file that is mapped anew is held once", mapped_anew),
    (
        "a running process gets copies of shared pages",
        shared_converges,
    ),
    ("a vast empty mapping does not stall the scan", vast_mapping),
    ("a process outlives its first thread", first_thread_exits),
];

fn each_node_has_a_copy() -> Result<()> {
    let (path, remote) = replicated(libc::MAP_SHARED)?;
    kit::pin_to_node(0)?;
    let home = Mapping::read_only(&path, libc::MAP_SHARED)?;
    ensure!(intact(&home) && home.percent_on(0)? == 100 && remote.percent_on(1)? >= 97);
    Ok(())
}

fn switch() -> Result<()> {
    restart(false)?;
    ncc().set("mapped", 0)?;
    let path = create("mapped", &numbered(PAGES))?;
    ensure!(third_pass(&path, libc::MAP_SHARED).is_err() && ncc().stat("replicas")? == 0);
    Ok(())
}

fn cpu_time() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is writable.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Succeeds if the resident text of this program is on node 1.
pub fn report_text() -> ExitCode {
    let count = || -> Result<bool> {
        let maps = kit::read("/proc/self/maps")?;
        let line = maps
            .lines()
            .find(|line| line.contains("r-xp"))
            .context("no text")?;
        let mut bounds = line
            .split(['-', ' '])
            .map(|hex| usize::from_str_radix(hex, 16));
        let (start, end) = (
            bounds.next().context(line.to_owned())??,
            bounds.next().context(line.to_owned())??,
        );
        // Faults in a task's first moments map originals, so outlast those and fault again.
        while cpu_time() < Duration::from_millis(20) {}
        // SAFETY: Text is clean, and faults back in from its file.
        unsafe { libc::madvise(start as *mut _, end - start, libc::MADV_DONTNEED) };
        let nodes = nodes_of(start, (end - start) / PAGE)?;
        let on = |node| nodes.iter().filter(|&&found| found == node).count();
        Ok(on(1) > 0 && on(1) >= 19 * on(0))
    };
    ExitCode::from(u8::from(!count().unwrap_or(false)))
}

fn text() -> Result<()> {
    ncc().disable()?;
    let path = create("program", &fs::read("/proc/self/exe")?)?;
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755))?;
    let local = || Ok::<_, anyhow::Error>(Command::new(&path).arg(REPORT_TEXT).status()?.success());
    ensure!(!local()?, "the text was local with the policy off");
    restart(false)?;
    ensure!(local()?, "the text stayed remote");
    Ok(())
}

fn converge(map: &Mapping, node: i32) -> Result<()> {
    kit::wait_until("the mapping to become local", 60, || {
        map.read_pages();
        Ok(map.percent_on(node)? >= 97)
    })
}

fn sole_user() -> Result<()> {
    ncc().disable()?;
    // Large enough for XFS to map it with huge pages.
    let path = create("large", &numbered(1024))?;
    let map = Mapping::read_only(&path, libc::MAP_SHARED)?;
    ensure!(intact(&map) && map.percent_on(0)? == 100);
    restart(true)?;
    for node in [1, 0] {
        kit::pin_to_node(node)?;
        converge(&map, node as i32)?;
        kit::wait_until("the pages to be held once", 60, || {
            Ok(ncc().stat("replicas")? == 0)
        })?;
    }
    ensure!(intact(&map));
    Ok(())
}

fn vast_mapping() -> Result<()> {
    ncc().disable()?;
    let path = create("vast", &[])?;
    fs::File::options()
        .write(true)
        .open(&path)?
        .set_len(1 << 43)?;
    let map = Mapping::read_only(&create("mapped", &numbered(PAGES))?, libc::MAP_SHARED)?;
    // The later mapping has the lower address, so the scan meets it first.
    let vast = Mapping::read_only(&path, libc::MAP_SHARED)?;
    ensure!(vast.address(0) < map.address(0) && intact(&map));
    restart(true)?;
    converge(&map, 1)
}

fn mapped_anew() -> Result<()> {
    let (_, map) = replicated(libc::MAP_SHARED)?;
    ncc().set("promote", 1)?;
    ncc().set("scan_pages", 65536)?;
    kit::wait_until("the pages to be held once", 60, || {
        // The scan replaces any original that the third pass mapped.
        map.read_pages();
        Ok(ncc().stat("replicas")? == 0)
    })?;
    converge(&map, 1)?;
    ensure!(intact(&map) && ncc().stat("replicas")? == 0);
    Ok(())
}

fn shared_converges() -> Result<()> {
    ncc().disable()?;
    let path = create("mapped", &numbered(PAGES))?;
    kit::pin_to_node(0)?;
    let map = Mapping::read_only(&path, libc::MAP_SHARED)?;
    map.read_pages();
    let status = in_child(|| {
        map.read_pages();
        let moved = kit::pin_to_node(1).and_then(|()| restart(true));
        moved.and_then(|()| converge(&map, 1)).is_ok() && intact(&map)
    })?;
    ensure!(status == 0, "the child's pages stayed remote");
    ensure!(
        intact(&map) && map.percent_on(0)? >= 97,
        "the parent lost its pages"
    );
    Ok(())
}

fn first_thread_exits() -> Result<()> {
    ncc().disable()?;
    let map = Mapping::read_only(&create("mapped", &numbered(PAGES))?, libc::MAP_SHARED)?;
    let carry_on = || {
        let stat = format!("/proc/{}/stat", std::process::id());
        kit::wait_until("the first thread to exit", 60, || {
            Ok(kit::read(&stat)?.contains(") Z "))
        })?;
        ensure!(intact(&map) && map.percent_on(0)? == 100);
        restart(true)?;
        converge(&map, 1)
    };
    let status = in_child(|| {
        thread::scope(|scope| {
            // SAFETY: Nothing is left to do in this process.
            scope.spawn(|| unsafe { libc::_exit(carry_on().is_err().into()) });
            // SAFETY: This ends only the caller, whose stack stays in place for the other thread.
            unsafe { libc::syscall(libc::SYS_exit, 1) == 0 }
        })
    })?;
    ensure!(status == 0, "its pages stayed remote");
    Ok(())
}
