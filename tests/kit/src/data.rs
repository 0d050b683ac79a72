// SPDX-License-Identifier: GPL-2.0

//! Files with known contents, and ways to read them.

use crate::{Frames, Mapping, PAGE};
use anyhow::{ensure, Result};
use nix::fcntl::{posix_fadvise, PosixFadviseAdvice as Advice};
use std::fs::File;
use std::io::{Read, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

const CHUNK_PAGES: usize = 16;

/// A file or device whose pages each start with their own number, or with 0 if never written.
pub struct Data(pub File);

impl Data {
    pub fn create(path: impl AsRef<Path>, pages: u64) -> Result<Self> {
        let mut file = File::create(&path)?;
        let mut chunk = vec![0xa5; CHUNK_PAGES * PAGE];
        for first in (0..pages).step_by(CHUNK_PAGES) {
            for (number, page) in (first..).zip(chunk.chunks_mut(PAGE)) {
                page[..8].copy_from_slice(&number.to_le_bytes());
            }
            file.write_all(&chunk[..CHUNK_PAGES.min((pages - first) as usize) * PAGE])?;
        }
        Self::open(path)
    }

    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        crate::open(path).map(Self)
    }

    pub fn pages(&self) -> Result<u64> {
        Ok(self.0.metadata()?.len() / PAGE as u64)
    }

    pub fn advise(&self, advice: Advice) -> Result<()> {
        Ok(posix_fadvise(self.0.as_raw_fd(), 0, 0, advice)?)
    }

    fn read(&self, first: u64, buffer: &mut [u8]) -> Result<()> {
        self.0.read_exact_at(buffer, first * PAGE as u64)?;
        for (number, page) in (first..).zip(buffer.chunks(PAGE)) {
            let found = u64::from_le_bytes(page[..8].try_into()?);
            ensure!(
                found == number || page[..9] == [0; 9],
                "page {number} holds {found}"
            );
        }
        Ok(())
    }

    /// Reads pages in order, and checks them.
    pub fn scan(&self, pages: Range<u64>) -> Result<()> {
        let mut chunk = vec![0; CHUNK_PAGES * PAGE];
        for first in pages.clone().step_by(CHUNK_PAGES) {
            let count = CHUNK_PAGES.min((pages.end - first) as usize);
            self.read(first, &mut chunk[..count * PAGE])?;
        }
        Ok(())
    }

    /// Reads single pages, and checks them.
    pub fn pick(&self, pages: impl IntoIterator<Item = u64>) -> Result<()> {
        let mut page = [0; PAGE];
        pages
            .into_iter()
            .try_for_each(|number| self.read(number, &mut page))
    }
}

/// `count` different pages, in random order.
pub fn scattered(pages: Range<u64>, count: usize, seed: u64) -> Vec<u64> {
    let mut all: Vec<_> = pages.collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut all);
    all.truncate(count);
    all
}

/// Reads a file from start to end, as `cat` would.
pub fn scan(path: &Path) -> Result<()> {
    let mut file = crate::open(path)?;
    let mut buffer = [0; 8 * PAGE];
    while file.read(&mut buffer)? > 0 {}
    Ok(())
}

/// Reads `count` single pages of a file, at random.
pub fn read_randomly(path: &Path, count: usize, seed: u64) -> Result<()> {
    let file = crate::open(path)?;
    let pages = file.metadata()?.len() / PAGE as u64;
    ensure!(pages > 0, "{} is smaller than a page", path.display());
    let mut random = fastrand::Rng::with_seed(seed);
    let mut buffer = [0; PAGE];
    for _ in 0..count {
        file.read_exact_at(&mut buffer, random.u64(..pages) * PAGE as u64)?;
    }
    Ok(())
}

/// The frames of a file. Whatever is not cached is faulted in, in order.
pub fn frames_of(path: &Path) -> Result<Frames> {
    let mapping = Mapping::read_only(path, libc::MAP_SHARED)?;
    mapping.read_pages();
    mapping.frames()
}
