// SPDX-License-Identifier: GPL-2.0

//! The policy, switched on for one test, and files whose contents are known.

use crate::sys;
use anyhow::{bail, ensure, Context, Result};
use nix::{
    fcntl::{posix_fadvise, PosixFadviseAdvice},
    sys::statfs::{statfs, XFS_SUPER_MAGIC},
};
use pagewise_kit::{self as kit, Mapping, Policy, Settings, PAGE};
use std::{
    fmt,
    fs::{self, File},
    ops::Deref,
    os::{
        fd::AsRawFd,
        unix::fs::{FileExt, OpenOptionsExt},
    },
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

/// The node on which files are created, and the one that gets replicas.
pub const HOME: usize = 0;
pub const AWAY: usize = 1;

/// Seconds to wait for anything, on however busy a host.
pub const PATIENCE: u64 = 120;

/// Bits of `fail_ncc_invalidate`: keep replicas of pages that are written, and
/// of pages that leave the page cache.
pub const KEEP_WRITTEN: u32 = 1;
pub const KEEP_ORPHANED: u32 = 2;
const FAIL_INVALIDATE: &str = "/sys/kernel/debug/pagewise/fail_ncc_invalidate";

pub type Tunables<'a> = &'a [(&'static str, u64)];
/// Replicate at every chance.
pub const EAGER: Tunables = &[("threshold", 1), ("write_backoff", 0)];

/// The policy, on until drop. Replicas stay replicas unless a test says otherwise.
pub struct Ncc {
    policy: Policy,
    settings: Settings,
}

impl Ncc {
    pub fn on(tunables: Tunables) -> Result<Self> {
        let mut ncc = Self {
            policy: Policy::new("ncc"),
            settings: Settings::default(),
        };
        let steady = [("promote", 0), ("idle_secs", 3600), ("defer", 0)];
        for &(name, value) in steady.iter().chain(tunables).chain(&[("enabled", 1)]) {
            ncc.tune(name, value)?;
        }
        Ok(ncc)
    }

    pub fn tune(&mut self, name: &str, value: u64) -> Result<()> {
        self.settings.set(self.policy.path().join(name), value)
    }

    /// Takes invalidation out, to show that a test notices.
    pub fn sabotage(&mut self, mask: u32) -> Result<()> {
        if !Path::new(FAIL_INVALIDATE).exists() {
            return Err(kit::skip("needs the debug kernel"));
        }
        self.settings.set(FAIL_INVALIDATE, mask)
    }

    /// How much a counter grows during `action`.
    pub fn growth(&self, counter: &str, action: impl FnOnce() -> Result<()>) -> Result<u64> {
        let before = self.stat(counter)?;
        action()?;
        Ok(self.stat(counter)? - before)
    }

    pub fn replicas(&self) -> Result<u64> {
        self.stat("replicas")
    }

    /// Reads from afar until one whole pass is served from replicas.
    pub fn replicate(&self, sample: &Sample) -> Result<()> {
        // Reclaim, in an earlier test too, holds replication off for a while.
        kit::wait_until("every page to be served from a replica", PATIENCE, || {
            sample.check(AWAY)?;
            Ok(self.growth("replica_reads", || sample.check(AWAY))? == sample.pages())
        })
        .with_context(|| format!("replicating; the counters are {:?}", self.stats()))
    }

    /// A new file on the home node, with all its pages being served afar.
    pub fn replicated(&self, pages: usize) -> Result<Sample> {
        let sample = Sample::new(pages * PAGE)?;
        self.replicate(&sample)?;
        Ok(sample)
    }
}

impl Deref for Ncc {
    type Target = Policy;

    fn deref(&self) -> &Policy {
        &self.policy
    }
}

impl Drop for Ncc {
    fn drop(&mut self) {
        let _ = sys::bind_memory(None);
    }
}

/// A read returned something other than the file's contents.
#[derive(Debug)]
pub struct WrongData {
    pub offset: usize,
}

impl fmt::Display for WrongData {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "wrong data was read at offset {}", self.offset)
    }
}

impl std::error::Error for WrongData {}

pub fn same(found: &[u8], expected: &[u8], base: usize) -> Result<()> {
    if found == expected {
        return Ok(());
    }
    let alike = found.iter().zip(expected).take_while(|(a, b)| a == b);
    let offset = base + alike.count();
    bail!(WrongData { offset })
}

/// Passes only if a sabotaged test came across wrong data.
pub fn expect_wrong_data(result: Result<()>) -> Result<()> {
    match result {
        Ok(()) => bail!("it passes without invalidation"),
        Err(error) if error.is::<WrongData>() => Ok(()),
        Err(error) => Err(error),
    }
}

fn serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

/// Bytes unlike any that were returned before.
pub fn noise(bytes: usize) -> Vec<u8> {
    let mut data = vec![0; bytes];
    fastrand::Rng::with_seed(serial()).fill(&mut data);
    data
}

/// A file, and what it should hold. Dropping it removes the file.
pub struct Sample {
    pub path: PathBuf,
    pub file: File,
    pub data: Vec<u8>,
}

impl Sample {
    /// A clean file on the disk, cached on the home node.
    pub fn new(bytes: usize) -> Result<Self> {
        Self::within(&kit::disk()?, bytes)
    }

    pub fn within(folder: &Path, bytes: usize) -> Result<Self> {
        const DIRTY_BYTES: usize = 1 << 20;
        // The kernel's own image leaves the home node the less room.
        kit::pin_to_node(if bytes > DIRTY_BYTES { AWAY } else { HOME })?;
        let data = noise(bytes);
        kit::pin_to_node(HOME)?;
        let path = folder.join(format!("sample{}", serial()));
        let file = File::create_new(&path)?;
        // Past a node's share of dirty pages, new ones would go to the other node.
        for (index, part) in data.chunks(DIRTY_BYTES).enumerate() {
            file.write_all_at(part, (index * DIRTY_BYTES) as u64)?;
            file.sync_data()?;
        }
        Ok(Self { path, file, data })
    }

    pub fn pages(&self) -> u64 {
        self.data.len().div_ceil(PAGE) as u64
    }

    pub fn direct(&self) -> Result<File> {
        let mut options = File::options();
        options.read(true).write(true).custom_flags(libc::O_DIRECT);
        Ok(options.open(&self.path)?)
    }

    /// Reads the whole file once from `node`, and stays there.
    pub fn check(&self, node: usize) -> Result<()> {
        const CHUNK: usize = 32 * PAGE;
        kit::pin_to_node(node)?;
        let mut buffer = vec![0; CHUNK.min(self.data.len())];
        for (index, expected) in self.data.chunks(CHUNK).enumerate() {
            let found = &mut buffer[..expected.len()];
            self.file.read_exact_at(found, (index * CHUNK) as u64)?;
            same(found, expected, index * CHUNK)?;
        }
        let size = self.file.metadata()?.len();
        ensure!(size == self.data.len() as u64, "the size is {size}");
        Ok(())
    }

    pub fn check_times(&self, node: usize, times: usize) -> Result<()> {
        (0..times).try_for_each(|_| self.check(node))
    }

    /// Records new contents for `offset..`, and returns them for writing.
    pub fn expect(&mut self, offset: usize, bytes: usize) -> Vec<u8> {
        let fresh = noise(bytes);
        self.data.resize(self.data.len().max(offset + bytes), 0);
        self.data[offset..][..bytes].copy_from_slice(&fresh);
        fresh
    }

    pub fn write(&mut self, offset: usize, bytes: usize) -> Result<()> {
        let fresh = self.expect(offset, bytes);
        Ok(self.file.write_all_at(&fresh, offset as u64)?)
    }

    /// Drops the file's clean pages from the page cache.
    pub fn evict(&self) -> Result<()> {
        let advice = PosixFadviseAdvice::POSIX_FADV_DONTNEED;
        Ok(posix_fadvise(self.file.as_raw_fd(), 0, 0, advice)?)
    }

    /// How many of the file's own pages are on `node`.
    pub fn pages_on(&self, node: usize) -> Result<u64> {
        let nodes = Mapping::view(&self.file)?.nodes()?;
        Ok(nodes
            .into_iter()
            .filter(|&found| found == node as i32)
            .count() as u64)
    }
}

impl Drop for Sample {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

pub fn on_xfs() -> Result<bool> {
    let kind = statfs(&kit::disk()?)?.filesystem_type();
    Ok(kind == XFS_SUPER_MAGIC)
}

/// Runs a program, which must succeed.
pub fn run(command: &mut Command) -> Result<()> {
    let output = command.output();
    let output = output.with_context(|| format!("starting {command:?}"))?;
    ensure!(
        output.status.success(),
        "{command:?}: {}\n{}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}
