// SPDX-License-Identifier: GPL-2.0

//! Which reads make replicas, and which are served from them.

use crate::rig::{on_xfs, same, Ncc, Sample, AWAY, HOME};
use anyhow::{ensure, Result};
use nix::{
    fcntl::{splice, SpliceFFlags},
    sys::{sendfile::sendfile, uio::preadv},
};
use pagewise_kit::{self as kit, Mapping, Test, PAGE};
use std::{
    env,
    fs::File,
    io::{IoSliceMut, Read},
    os::unix::{fs::FileExt, net::UnixStream},
};

pub const TESTS: &[Test] = &[
    ("serve_read", || served(read, 13)),
    ("serve_readv", || served(readv, 13)),
    ("serve_splice", || {
        served(|file| drain(spliced(file)?), SPLICED)
    }),
    ("serve_sendfile", || served(sent, SPLICED)),
    ("serve_no_end_that_may_grow", growing_end),
    ("serve_large_folios", large_folios),
    ("serve_after_threshold", after_threshold),
    ("serve_local_reads_in_place", local_reads_in_place),
    ("serve_no_block_device", no_block_device),
    ("serve_pipe_across_unload", pipe_across_unload),
    ("serve_few_replicas_to_pipes", pipes_keep_little),
];

/// The part that each call reads: it starts and ends inside a page, and fits a pipe.
const OFFSET: usize = 3 * PAGE + 100;
const BYTES: usize = 12 * PAGE;
/// Of its 13 pages, the first is never spliced from a replica: it may be the rest of a piece.
const SPLICED: u64 = 12;

fn read(file: &File) -> Result<Vec<u8>> {
    let mut data = vec![0; BYTES];
    file.read_exact_at(&mut data, OFFSET as u64)?;
    Ok(data)
}

fn readv(file: &File) -> Result<Vec<u8>> {
    let mut data = vec![0; BYTES];
    let mut parts: Vec<_> = data.chunks_mut(3001).map(IoSliceMut::new).collect();
    ensure!(preadv(file, &mut parts, OFFSET as i64)? == BYTES);
    Ok(data)
}

/// A pipe that holds the part.
fn spliced(file: &File) -> Result<File> {
    let (out, into) = nix::unistd::pipe()?;
    let (offset, flags) = (&mut (OFFSET as i64), SpliceFFlags::empty());
    ensure!(splice(file, Some(offset), &into, None, BYTES, flags)? == BYTES);
    Ok(out.into())
}

fn sent(file: &File) -> Result<Vec<u8>> {
    let (out, into) = UnixStream::pair()?;
    ensure!(sendfile(into, file, Some(&mut (OFFSET as i64)), BYTES)? == BYTES);
    drain(out)
}

fn drain(mut source: impl Read) -> Result<Vec<u8>> {
    let mut data = Vec::new();
    source.read_to_end(&mut data)?;
    Ok(data)
}

/// The call makes replicas by itself, and is then served from them.
fn served(call: fn(&File) -> Result<Vec<u8>>, pages: u64) -> Result<()> {
    let ncc = Ncc::on(&[])?;
    let sample = Sample::new(32 * PAGE)?;
    kit::pin_to_node(AWAY)?;
    let once = || {
        same(
            &call(&sample.file)?,
            &sample.data[OFFSET..][..BYTES],
            OFFSET,
        )
    };
    once()?;
    once()?;
    let (served, replicas) = (ncc.growth("replica_reads", once)?, ncc.replicas()?);
    ensure!(
        (served, replicas) == (pages, pages),
        "{served} served, {replicas} made"
    );
    Ok(())
}

/// A request that the file's end cuts short may go on in the same page, if the file grows.
fn growing_end() -> Result<()> {
    const SIZE: usize = 2 * PAGE + 100;
    let (ncc, sample) = (Ncc::on(&[])?, Sample::new(SIZE)?);
    ncc.replicate(&sample)?;
    for (wanted, expected) in [(SIZE, 3), (SIZE + 1, 2)] {
        let served = ncc.growth("replica_reads", || {
            let (out, into) = UnixStream::pair()?;
            sendfile(into, &sample.file, Some(&mut 0), wanted)?;
            same(&drain(out)?, &sample.data, 0)
        })?;
        ensure!(served == expected, "{served} pages of {wanted} bytes");
    }
    Ok(())
}

fn large_folios() -> Result<()> {
    if !on_xfs()? {
        return Err(kit::skip("only XFS has them"));
    }
    let sample = Ncc::on(&[])?.replicated(512)?;
    let large = Mapping::view(&sample.file)?.large_pages()?;
    ensure!(large >= 256, "only {large} pages were in large folios");
    Ok(())
}

fn after_threshold() -> Result<()> {
    let mut ncc = Ncc::on(&[])?;
    ensure!(ncc.get("threshold")? == "2", "the default has changed");
    for threshold in [2, 1, 5] {
        ncc.tune("threshold", threshold)?;
        let sample = Sample::new(16 * PAGE)?;
        for reads in 1..=threshold {
            let copied = ncc.growth("copied", || sample.check(AWAY))?;
            let expected = if reads == threshold { 16 } else { 0 };
            ensure!(
                copied == expected,
                "{copied} copies on read {reads} of {threshold}"
            );
        }
        ensure!(ncc.get("stats/replicas_per_node")? == "0 16");
    }
    Ok(())
}

fn local_reads_in_place() -> Result<()> {
    let ncc = Ncc::on(&[])?;
    let sample = Sample::new(16 * PAGE)?;
    ensure!(ncc.growth("local_reads", || sample.check_times(HOME, 4))? >= 64);
    ensure!(ncc.replicas()? == 0);
    Ok(())
}

/// A filesystem changes its device's cached pages without any hook.
fn no_block_device() -> Result<()> {
    let ncc = Ncc::on(&[])?;
    let device = File::open(env::var("PAGEWISE_DISK_DEV")?)?;
    let skipped = ncc.growth("skipped_filesystem", || {
        [HOME, AWAY, AWAY, AWAY].into_iter().try_for_each(|node| {
            kit::pin_to_node(node)?;
            Ok(device.read_exact_at(&mut [0; 4 * PAGE], 100 << 20)?)
        })
    })?;
    ensure!(skipped >= 12 && ncc.replicas()? == 0, "{skipped} skipped");
    Ok(())
}

fn pipe_across_unload() -> Result<()> {
    let ncc = Ncc::on(&[])?;
    let sample = ncc.replicated(32)?;
    let before = ncc.stat("replica_reads")?;
    let pipe = spliced(&sample.file)?;
    ensure!(ncc.stat("replica_reads")? - before == SPLICED);

    kit::unload_module()?;
    // Had the replicas been freed, this would take their pages and clear them.
    let found = Mapping::populated((4 << 20) / PAGE).and_then(|_reused| drain(pipe));
    kit::load_module()?;
    same(&found?, &sample.data[OFFSET..][..BYTES], OFFSET)
}

/// Reclaim cannot free a replica that a pipe holds, and no cgroup pays for it.
fn pipes_keep_little() -> Result<()> {
    const PAGES: usize = 16;
    let ncc = Ncc::on(&[])?;
    let meminfo = format!("/sys/devices/system/node/node{AWAY}/meminfo");
    let cap = kit::field(meminfo, "MemTotal")? / 4 / 128;
    let sample = ncc.replicated(4 * cap as usize)?;
    let mut pipes = Vec::new();
    let mut fill_pipes = || {
        for page in (0..sample.pages() as usize).step_by(PAGES) {
            let (out, into) = nix::unistd::pipe()?;
            let (offset, flags) = (&mut ((page * PAGE) as i64), SpliceFFlags::empty());
            splice(&sample.file, Some(offset), into, None, PAGES * PAGE, flags)?;
            pipes.push(out);
        }
        Ok(())
    };
    let held = ncc.growth("replica_reads", &mut fill_pipes)?;
    ensure!((cap * 9 / 10..=cap).contains(&held), "{held} of {cap}");

    // Those still count once they have been dropped, and the policy with them.
    ncc.disable()?;
    ncc.enable()?;
    ncc.replicate(&sample)?;
    let more = ncc.growth("replica_reads", fill_pipes)?;
    ensure!(held + more <= cap, "{held} and {more} of {cap}");
    drop(pipes);
    let lent = ncc.growth("replica_reads", || spliced(&sample.file).map(drop))?;
    ensure!(lent == SPLICED, "{lent} once the pipes had gone");
    Ok(())
}
