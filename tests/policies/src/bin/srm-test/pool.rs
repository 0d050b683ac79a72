// SPDX-License-Identifier: GPL-2.0

//! The pools as citizens of the memory manager. For a guest of two nodes with a movable zone.

use crate::control::ensure_traced;
use crate::fixture::{ensure_confined, Srm, TestFile, COLORS};
use anyhow::{bail, ensure, Result};
use pagewise_kit::{
    self as kit,
    data::{frames_of, scan},
    Cgroup, Mapping, PAGE, PAGES_PER_MIB as MIB,
};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, path::PathBuf, thread};

const MEMORY: &str = "/sys/devices/system/memory";

/// Leaves most of a run in the pool. It stays there for a second at least.
fn stock(srm: &Srm) -> Result<(TestFile, u64)> {
    let file = TestFile::sparse(64 * MIB)?;
    std::io::Read::read_exact(&mut fs::File::open(&*file)?, &mut [0; PAGE])?;
    Ok((file, srm.stat("held")?))
}

/// Retries a check that a pool falling idle on a slow machine can spoil.
fn with_stock(check: impl Fn(&Srm) -> Result<bool>) -> Result<()> {
    for _ in 0..5 {
        let srm = Srm::on()?;
        let (_file, held) = stock(&srm)?;
        if held >= 128 && check(&srm)? {
            return Ok(());
        }
    }
    bail!("not in any of five tries")
}

pub fn counts_as_available() -> Result<()> {
    let counted = || {
        kit::write("/proc/sys/vm/stat_refresh", 1)?;
        kit::vmstat("nr_kernel_misc_reclaimable")
    };
    let before = counted()?;
    with_stock(|_| Ok(counted()? >= before + 128))?;
    ensure!(counted()? == before, "pages are still counted when off");
    Ok(())
}

pub fn empties_when_idle() -> Result<()> {
    with_stock(|srm| {
        kit::wait_until("an empty pool", 60, || Ok(srm.stat("held")? == 0))?;
        Ok(true)
    })
}

pub fn drains_for_compaction() -> Result<()> {
    let compact = || kit::write("/proc/sys/vm/compact_memory", 1);
    let drain = || with_stock(|srm| Ok(srm.counts("drained", compact)? >= 128));
    ensure_traced("pagewise_srm_drain", drain)
}

/// The memory blocks of a node.
fn blocks(node: usize) -> Result<Vec<usize>> {
    let entries = fs::read_dir(format!("/sys/devices/system/node/node{node}"))?;
    let names = entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    let numbers = names.filter_map(|name| name.strip_prefix("memory")?.parse().ok());
    Ok(numbers.collect())
}

fn block_pages() -> Result<usize> {
    let bytes = kit::read(format!("{MEMORY}/block_size_bytes"))?;
    Ok(usize::from_str_radix(&bytes, 16)? / PAGE)
}

fn ensure_confined_to_node(node: usize) -> Result<()> {
    let file = TestFile::sparse(6 * MIB)?;
    scan(&file)?;
    let mut frames = frames_of(&file)?;
    ensure_confined(&frames, COLORS, 32)?;
    let anonymous = Mapping::written(MIB, libc::MADV_NOHUGEPAGE)?;
    frames.0.extend(anonymous.frames()?.0);
    let (blocks, block_pages) = (blocks(node)?, block_pages()?);
    let elsewhere = |frame: &&usize| !blocks.contains(&(*frame / block_pages));
    let strays = frames.0.iter().filter(elsewhere).count();
    ensure!(strays == 0, "{strays} pages are not on node {node}");
    Ok(())
}

fn set_mempolicy(mode: i32, nodes: u64) -> Result<()> {
    // SAFETY: The call reads one word of node mask.
    let status = unsafe { libc::syscall(libc::SYS_set_mempolicy, mode, &nodes, 64) };
    ensure!(status == 0, "{}", std::io::Error::last_os_error());
    Ok(())
}

pub fn follows_mempolicy() -> Result<()> {
    let _srm = Srm::on()?;
    let result = (0..2).try_for_each(|node| {
        set_mempolicy(libc::MPOL_BIND, 1 << node)?;
        ensure_confined_to_node(node)
    });
    set_mempolicy(libc::MPOL_DEFAULT, 0)?;
    result
}

pub fn follows_cpuset() -> Result<()> {
    let _srm = Srm::on()?;
    (0..2).try_for_each(|node| {
        let group = Cgroup::new("srm-cpuset")?;
        group.set("cpuset.mems", node)?;
        group.enter()?;
        ensure_confined_to_node(node)
    })
}

pub fn under_cgroup_limit() -> Result<()> {
    let group = Cgroup::new("srm-limit")?;
    group.set("memory.max", 16 << 20)?;
    let (filler, file) = (TestFile::sparse(24 * MIB)?, TestFile::sparse(6 * MIB)?);
    let _srm = Srm::on()?;
    group.enter()?;
    scan(&filler)?;
    scan(&file)?;
    ensure_confined(&frames_of(&file)?, COLORS, 32)?;
    let charged = group.stat("memory.stat", "file")?;
    ensure!((6 << 20..=16 << 20).contains(&charged), "charged {charged}");
    ensure!(group.stat("memory.events", "max")? > 0, "limit not reached");
    ensure!(group.stat("memory.events", "oom")? == 0, "out of memory");
    Ok(())
}

/// A read-only mapping on the reader's node shows the frames of the replicas.
pub fn replicas() -> Result<()> {
    let (_srm, ncc) = (Srm::on()?, kit::Policy::new("ncc"));
    // A promotion would unmap the replicas before their frames are read.
    let _stay = ncc.hold("promote", 0)?;
    let replicate = || {
        kit::pin_to_node(1)?;
        let file = TestFile::written(5 * MIB)?;
        kit::pin_to_node(0)?;
        ncc.enable()?;
        let copied = || file.verify().and_then(|()| ncc.stat("replicas"));
        kit::wait_until("replicas", 120, || Ok(copied()? >= 4 * MIB as u64))?;
        let mut frames = frames_of(&file)?;
        let (blocks, block_pages) = (blocks(0)?, block_pages()?);
        (frames.0).retain(|frame| blocks.contains(&(frame / block_pages)));
        ensure!(frames.0.len() >= 3 * MIB, "{} are mapped", frames.0.len());
        ensure_confined(&frames, COLORS, 24)
    };
    let result = replicate();
    ncc.disable()?;
    kit::unpin()?;
    result
}

/// Runs `work` while another thread keeps loading, faulting and freeing coloured pages.
fn under_load(node: usize, work: impl FnOnce() -> Result<()>) -> Result<()> {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let load = scope.spawn(|| -> Result<()> {
            set_mempolicy(libc::MPOL_PREFERRED, 1 << node)?;
            let file = TestFile::written(MIB + 16)?;
            while !done.load(Relaxed) {
                file.evict()?;
                (0..3).try_for_each(|_| file.verify())?;
                Mapping::written(MIB, libc::MADV_NOHUGEPAGE)?;
            }
            Ok(())
        });
        let result = work();
        done.store(true, Relaxed);
        result.and(load.join().expect("the load does not panic"))
    })
}

pub fn hot_unplug() -> Result<()> {
    let block = |number| PathBuf::from(format!("{MEMORY}/memory{number}"));
    let movable =
        |path: &PathBuf| kit::read(path.join("valid_zones")).is_ok_and(|z| z == "Movable");
    // The last block has holes, which rule out offlining it.
    let Some(block) = blocks(1)?.into_iter().map(block).filter(movable).min() else {
        bail!("node 1 has no movable block");
    };
    let state = block.join("state");
    let srm = Srm::on()?;
    set_mempolicy(libc::MPOL_PREFERRED, 2)?;
    let file = TestFile::written(2 * MIB);
    set_mempolicy(libc::MPOL_DEFAULT, 0)?;
    under_load(1, || {
        kit::wait_until("a stocked pool", 60, || Ok(srm.stat("held")? > 0))?;
        kit::write(&state, "offline")?;
        kit::write(&state, "online_movable")
    })?;
    file?.verify()
}

pub fn switching_under_load() -> Result<()> {
    let srm = Srm::on()?;
    under_load(0, || {
        for round in 0..6 {
            srm.set("threshold", 16 << round)?;
            let before = srm.stat("rotated")?;
            kit::wait_until("colouring", 60, || Ok(srm.stat("rotated")? > before))?;
            srm.disable()?;
            srm.set("colors", [2, 1024, 64][round % 3])?;
            srm.enable()?;
        }
        kit::unload_module()?;
        kit::load_module()
    })?;
    kit::write("/proc/sys/vm/stat_refresh", 1)?;
    let left = kit::vmstat("nr_kernel_misc_reclaimable")?;
    ensure!(left == 0, "{left} pages are still counted");
    Ok(())
}

pub fn huge_pages() -> Result<()> {
    const POOL: &str = "/proc/sys/vm/nr_hugepages";
    let obtainable = || -> Result<usize> {
        let file = TestFile::sparse(12 * MIB)?;
        scan(&file)?;
        kit::write(POOL, 100)?;
        let got = kit::read(POOL)?.parse()?;
        kit::write(POOL, 0)?;
        Ok(got)
    };
    let stock = obtainable()?;
    let _srm = Srm::with(&[("colors", 128)])?;
    let colored = obtainable()?;
    ensure!(
        colored + 2 >= stock,
        "{colored} huge pages; {stock} when off"
    );
    Ok(())
}

/// The free pages of the machine that are in whole huge pages.
fn free_as_huge() -> Result<usize> {
    let pages = |line: &str| -> usize {
        let counts = line.split_whitespace().skip(4).enumerate().skip(9);
        let counts = counts.filter_map(|(order, n)| Some(n.parse::<usize>().ok()? << order));
        counts.sum()
    };
    Ok(kit::read("/proc/buddyinfo")?.lines().map(pages).sum())
}

/// Faults that may not compact still get the huge pages that a scan broke up.
pub fn huge_pages_rebuilt() -> Result<()> {
    const THP: &str = "/sys/kernel/mm/transparent_hugepage";
    kit::write(format!("{THP}/enabled"), "madvise")?;
    kit::write(format!("{THP}/defrag"), "never")?;
    kit::write("/proc/sys/vm/compact_memory", 1)?;
    let file = TestFile::sparse(18 * MIB)?;
    let srm = Srm::with(&[("colors", 256)])?;
    let before = free_as_huge()?;
    scan(&file)?;
    let left = free_as_huge()?;
    ensure!(left + 64 * MIB < before, "{left} of {before} are whole");

    ensure_traced("pagewise_srm_pack", || {
        let taken = left - 8 * MIB;
        let _memory = Mapping::written(taken, libc::MADV_HUGEPAGE)?;
        let whole = || Ok(free_as_huge()? + taken >= left + 6 * MIB);
        kit::wait_until("huge pages to be rebuilt", 60, whole)
    })?;
    ensure!(srm.stat("packed")? > 0, "nothing was counted");
    Ok(())
}
