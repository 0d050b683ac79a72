// SPDX-License-Identifier: GPL-2.0

//! Every way in which a file can change under its replicas.
//!
//! A case first has all of a file's pages served from replicas, then changes it
//! from each node in turn, and reads it back. It runs once more with the
//! kernel's invalidation taken out, and must then fail.

use crate::rig::{
    expect_wrong_data, on_xfs, run, Ncc, Sample, AWAY, EAGER, HOME, KEEP_ORPHANED, KEEP_WRITTEN,
    PATIENCE,
};
use crate::sys;
use anyhow::{ensure, Context, Result};
use nix::{
    errno::Errno,
    fcntl::{self, splice, FallocateFlags as Mode, SpliceFFlags},
    mount::umount,
};
use pagewise_kit::{self as kit, Mapping, Policy, Test, PAGE, READ_WRITE};
use std::{
    fs::{self, File},
    io::Write,
    mem,
    os::{
        fd::AsRawFd,
        unix::fs::{FileExt, MetadataExt},
    },
    path::Path,
    process::Command,
};

pub const TESTS: &[Test] = &[
    ("change_write", || in_place(|it| it.write(INSIDE, 2 * PAGE))),
    ("change_append", || in_place(|it| it.write(BYTES, 50))),
    ("change_shared_mapping", || in_place(store)),
    ("change_mprotect", || in_place(store_after_mprotect)),
    ("change_direct_read_into_mapping", || in_place(pinned_store)),
    ("change_truncate_tail", || in_place(truncate_tail)),
    ("change_punch_part", || {
        in_place(|it| zero(it, PUNCH, INSIDE, 500))
    }),
    ("change_zero_part", || {
        in_place(|it| zero(it, ZERO, INSIDE, 500))
    }),
    ("change_splice", || in_place(splice_into)),
    ("change_copy_range_part", || {
        in_place(|it| copy_range(it, INSIDE, 500))
    }),
    ("change_inline_data", inline_data),
    ("change_under_live_mapping", under_live_mapping),
    ("change_truncate_all", || replaced(truncate_all)),
    ("change_punch_pages", || {
        replaced(|it| zero(it, PUNCH, 0, BYTES + 100))
    }),
    ("change_zero_pages", || {
        replaced(|it| zero(it, ZERO, 0, WHOLE))
    }),
    ("change_collapse_range", || replaced(collapse_range)),
    ("change_insert_range", || replaced(insert_range)),
    ("change_direct_write", || replaced(direct_write)),
    ("change_copy_range_pages", || {
        replaced(|it| copy_range(it, 0, WHOLE))
    }),
    ("change_reflink", || replaced(reflink)),
    ("change_eviction", || replaced(|it| it.evict())),
    ("change_migration", || replaced(migrate)),
    ("change_split", || replaced(split)),
    ("change_preallocate", || harmless(preallocate)),
    ("change_unshare_range", || harmless(unshare_range)),
    ("change_inode_and_page_reuse", reuse),
    ("change_while_off", || {
        unwatched(Policy::disable, Policy::enable)
    }),
    ("change_while_unloaded", || {
        unwatched(|_| kit::unload_module(), reload)
    }),
];

/// The file ends inside its last page, `INSIDE` is inside another, and `WHOLE`
/// is a number of whole pages.
const BYTES: usize = 32 * PAGE - 100;
const INSIDE: usize = 21 * PAGE + 1000;
const WHOLE: usize = 16 * PAGE;

const PUNCH: Mode = Mode::FALLOC_FL_PUNCH_HOLE.union(Mode::FALLOC_FL_KEEP_SIZE);
const ZERO: Mode = Mode::FALLOC_FL_ZERO_RANGE;

type Change = fn(&mut Sample) -> Result<()>;

/// Reads while the change is fresh, and again once its pages are clean. Home
/// goes first, so that pages read back from the disk are remote again.
fn read_back(sample: &Sample) -> Result<()> {
    sample.check(HOME)?;
    sample.check(AWAY)?;
    sample.file.sync_data()?;
    sample.check_times(AWAY, 2)
}

/// Makes the change from `node`, and returns how many replicas that dropped.
fn attempt(ncc: &Ncc, mut sample: Sample, node: usize, change: Change) -> Result<u64> {
    let dropped = || anyhow::Ok(ncc.stat("invalidated")? + ncc.stat("orphaned")?);
    ncc.replicate(&sample)?;
    kit::pin_to_node(node)?;
    let before = dropped()?;
    change(&mut sample)?;
    let after = dropped()?;
    read_back(&sample).with_context(|| format!("after a change from node {node}"))?;
    Ok(after - before)
}

/// Tries the change from both nodes, then returns the outcome of a sabotaged try.
fn case(new: impl Fn() -> Result<Sample>, change: Change, mask: u32) -> Result<Result<u64>> {
    let mut ncc = Ncc::on(EAGER)?;
    for node in [HOME, AWAY] {
        ensure!(attempt(&ncc, new()?, node, change)? > 0, "no replica went");
    }
    ncc.sabotage(mask)?;
    Ok(attempt(&ncc, new()?, HOME, change))
}

/// A change to pages that stay in the cache, whose replicas would be stale.
fn in_place(change: Change) -> Result<()> {
    let sabotaged = case(|| Sample::new(BYTES), change, KEEP_WRITTEN | KEEP_ORPHANED)?;
    expect_wrong_data(sabotaged.map(drop))
}

/// A change that takes pages out of the cache. Replicas left behind are read
/// only if their frames are used again, so it is enough to see that they stay.
fn replaced(change: Change) -> Result<()> {
    match case(|| Sample::new(BYTES), change, KEEP_WRITTEN | KEEP_ORPHANED)? {
        Ok(0) => Ok(()),
        other => expect_wrong_data(other.map(drop)),
    }
}

/// A change that leaves the cached data as it is.
fn harmless(change: Change) -> Result<()> {
    let ncc = Ncc::on(EAGER)?;
    for node in [HOME, AWAY] {
        attempt(&ncc, Sample::new(BYTES)?, node, change)?;
    }
    Ok(())
}

fn store_through(map: &mut Mapping, sample: &mut Sample) {
    map.bytes()[INSIDE..][..500].copy_from_slice(&sample.expect(INSIDE, 500));
}

fn shared(sample: &Sample, protection: i32) -> Result<Mapping> {
    let flags = libc::MAP_SHARED | libc::MAP_POPULATE;
    Mapping::file(&sample.file, protection, flags)
}

fn store(sample: &mut Sample) -> Result<()> {
    store_through(&mut shared(sample, READ_WRITE)?, sample);
    Ok(())
}

fn store_after_mprotect(sample: &mut Sample) -> Result<()> {
    let mut map = shared(sample, libc::PROT_READ)?;
    sample.check(AWAY)?;
    map.protect(0..map.pages(), READ_WRITE)?;
    store_through(&mut map, sample);
    Ok(())
}

/// The disk writes to a pinned page of the file, past the page tables.
fn pinned_store(sample: &mut Sample) -> Result<()> {
    let source = source(PAGE)?;
    let mut map = shared(sample, READ_WRITE)?;
    let page = &mut map.bytes()[WHOLE..][..PAGE];
    source.direct()?.read_exact_at(page, 0)?;
    sample.data[WHOLE..][..PAGE].copy_from_slice(&source.data);
    Ok(())
}

fn resize(sample: &mut Sample, bytes: usize) -> Result<()> {
    sample.data.resize(bytes, 0);
    Ok(sample.file.set_len(bytes as u64)?)
}

fn truncate_tail(sample: &mut Sample) -> Result<()> {
    resize(sample, BYTES - 1000)?;
    resize(sample, BYTES)
}

fn truncate_all(sample: &mut Sample) -> Result<()> {
    resize(sample, 0)?;
    sample.write(0, BYTES)
}

fn supported(result: nix::Result<()>) -> Result<()> {
    match result {
        Err(Errno::EOPNOTSUPP) if !on_xfs()? => Err(kit::skip("ext4 cannot do this")),
        other => Ok(other?),
    }
}

fn fallocate(sample: &Sample, mode: Mode, offset: usize, bytes: usize) -> Result<()> {
    let file = sample.file.as_raw_fd();
    supported(fcntl::fallocate(file, mode, offset as i64, bytes as i64))
}

fn zero(sample: &mut Sample, mode: Mode, offset: usize, bytes: usize) -> Result<()> {
    sample.data[offset..BYTES.min(offset + bytes)].fill(0);
    fallocate(sample, mode, offset, bytes)
}

fn collapse_range(sample: &mut Sample) -> Result<()> {
    sample.data.drain(..4 * PAGE);
    fallocate(sample, Mode::FALLOC_FL_COLLAPSE_RANGE, 0, 4 * PAGE)
}

fn insert_range(sample: &mut Sample) -> Result<()> {
    sample.data.splice(..0, [0; 4 * PAGE]);
    fallocate(sample, Mode::FALLOC_FL_INSERT_RANGE, 0, 4 * PAGE)
}

fn preallocate(sample: &mut Sample) -> Result<()> {
    fallocate(sample, Mode::FALLOC_FL_KEEP_SIZE, INSIDE, BYTES)?;
    sample.data.resize(INSIDE + WHOLE, 0);
    fallocate(sample, Mode::empty(), INSIDE, WHOLE)
}

fn unshare_range(sample: &mut Sample) -> Result<()> {
    let mut twin = source(0)?;
    supported(sys::reflink(&sample.file, &twin.file))?;
    fallocate(sample, Mode::FALLOC_FL_UNSHARE_RANGE, 0, WHOLE)?;
    twin.write(0, BYTES)
}

fn splice_into(sample: &mut Sample) -> Result<()> {
    let (out, into) = nix::unistd::pipe()?;
    File::from(into).write_all(&sample.expect(INSIDE, PAGE))?;
    let (offset, flags) = (&mut (INSIDE as i64), SpliceFFlags::empty());
    ensure!(splice(out, None, &sample.file, Some(offset), PAGE, flags)? == PAGE);
    Ok(())
}

/// A file to copy from. Making it moves this thread, so another does that.
fn source(bytes: usize) -> Result<Sample> {
    let made = std::thread::spawn(move || Sample::new(bytes)).join();
    made.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn copy_range(sample: &mut Sample, offset: usize, bytes: usize) -> Result<()> {
    let source = source(bytes)?;
    let (from, to) = (&mut 0, &mut (offset as i64));
    ensure!(
        fcntl::copy_file_range(&source.file, Some(from), &sample.file, Some(to), bytes)? == bytes
    );
    sample.data[offset..][..bytes].copy_from_slice(&source.data);
    Ok(())
}

fn reflink(sample: &mut Sample) -> Result<()> {
    let mut source = source(BYTES)?;
    sample.data = mem::take(&mut source.data);
    supported(sys::reflink(&source.file, &sample.file))
}

fn direct_write(sample: &mut Sample) -> Result<()> {
    let mut aligned = Mapping::populated(WHOLE / PAGE)?;
    aligned.bytes().copy_from_slice(&sample.expect(0, WHOLE));
    Ok(sample.direct()?.write_all_at(aligned.bytes(), 0)?)
}

/// Away and back, with a write between, so that old frames may hold new data.
fn migrate(sample: &mut Sample) -> Result<()> {
    for node in [AWAY, HOME] {
        kit::wait_until("the pages to migrate", PATIENCE, || {
            Mapping::view(&sample.file)?.move_to(node)?;
            Ok(sample.pages_on(node)? == sample.pages())
        })?;
        sample.write(0, BYTES)?;
        sample.file.sync_data()?;
    }
    Ok(())
}

/// The write goes to what was a tail page.
fn split(sample: &mut Sample) -> Result<()> {
    if !on_xfs()? {
        return Err(kit::skip("ext4 has no large folios"));
    }
    ensure!(
        Mapping::view(&sample.file)?.large_pages()? > 0,
        "no large folio"
    );
    kit::wait_until("the folios to split", PATIENCE, || {
        let request = format!("{},0x0,0x20,0", sample.path.display());
        kit::write("/sys/kernel/debug/split_huge_pages", request)?;
        Ok(Mapping::view(&sample.file)?.large_pages()? == 0)
    })?;
    sample.write(INSIDE, 500)
}

/// ext4 changes a file that lives in its inode without leaving the page dirty.
fn inline_data() -> Result<()> {
    if on_xfs()? {
        return Err(kit::skip("only ext4 has it"));
    }
    let (image, folder) = ("/tmp/inline.img", Path::new("/tmp/inline"));
    fs::create_dir_all(folder)?;
    let features = "inline_data,^has_journal";
    run(Command::new("mkfs.ext4").args(["-qF", "-I256", "-O", features, image, "1M"]))?;
    run(Command::new("busybox")
        .args(["mount", "-oloop", image])
        .arg(folder))?;
    let sabotaged = case(
        || Sample::within(folder, 40),
        |it| it.write(10, 20),
        KEEP_WRITTEN,
    );
    umount(folder)?;
    fs::remove_file(image)?;
    expect_wrong_data(sabotaged?.map(drop))
}

/// The mapping stays, and its page is written again after each cleaning.
fn under_live_mapping() -> Result<()> {
    let attempt = |ncc: &Ncc| {
        let mut sample = Sample::new(BYTES)?;
        ncc.replicate(&sample)?;
        let mut map = shared(&sample, READ_WRITE)?;
        for node in [HOME, HOME, AWAY, AWAY] {
            kit::pin_to_node(node)?;
            store_through(&mut map, &mut sample);
            read_back(&sample)?;
        }
        drop(map);
        ncc.replicate(&sample)
    };
    let mut ncc = Ncc::on(EAGER)?;
    attempt(&ncc)?;
    ncc.sabotage(KEEP_WRITTEN)?;
    expect_wrong_data(attempt(&ncc))
}

/// New files take over a removed file's inode number and page frames.
fn reuse() -> Result<()> {
    let attempt = |ncc: &Ncc| {
        let (mut inodes, mut frames, mut reused) = (Vec::new(), Vec::new(), 0);
        kit::wait_until("inodes and frames to be used again", PATIENCE, || {
            let sample = ncc.replicated(128)?;
            kit::pin_to_node(HOME)?;
            let inode = sample.file.metadata()?.ino();
            let own = Mapping::view(&sample.file)?.frames()?.0;
            let takes_over = own.iter().any(|frame| frames.contains(frame));
            reused += usize::from(inodes.contains(&inode) && takes_over);
            inodes.push(inode);
            frames.extend(own);
            Ok(reused == 4)
        })
    };
    let mut ncc = Ncc::on(EAGER)?;
    attempt(&ncc)?;
    ensure!(ncc.replicas()? == 0, "replicas outlive their files");
    ncc.sabotage(KEEP_WRITTEN | KEEP_ORPHANED)?;
    expect_wrong_data(attempt(&ncc))
}

fn reload(ncc: &Policy) -> Result<()> {
    kit::load_module()?;
    ncc.set("promote", 0)?;
    ncc.enable()
}

/// The file is written while the policy is not looking.
fn unwatched(leave: fn(&Policy) -> Result<()>, back: fn(&Policy) -> Result<()>) -> Result<()> {
    let ncc = Ncc::on(&[])?;
    let mut sample = ncc.replicated(32)?;
    leave(&ncc)?;
    let written = sample.write(0, BYTES).and_then(|()| read_back(&sample));
    back(&ncc)?;
    written?;
    ensure!(ncc.replicas()? == 0, "replicas were kept");
    ncc.replicate(&sample)
}
