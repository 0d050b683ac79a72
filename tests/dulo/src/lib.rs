// SPDX-License-Identifier: GPL-2.0

//! Access patterns that the dulo policy's tests and workloads share.

use anyhow::{ensure, Context, Result};
use nix::fcntl::{posix_fadvise, PosixFadviseAdvice as Advice};
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

pub const PAGE: usize = 4096;
pub const PAGES_PER_MIB: u64 = 256;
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
        let path = path.as_ref();
        let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self(file))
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

/// The sparse matrix of NIST's SciMark 2: compressed rows, each with eight entries spread evenly
/// to the left of the diagonal. With its two vectors it takes 116 bytes a row.
pub struct Sparse {
    x: Vec<f64>,
    y: Vec<f64>,
    values: Vec<f64>,
    columns: Vec<u32>,
    starts: Vec<u32>,
}

impl Sparse {
    const PER_ROW: u32 = 8;

    pub fn new(rows: u32, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut random = |count| (0..count).map(|_| rng.f64()).collect();
        let column =
            |entry: u32| entry % Self::PER_ROW * (entry / Self::PER_ROW / Self::PER_ROW).max(1);
        Self {
            x: random(rows),
            y: vec![0.0; rows as usize],
            values: random(rows * Self::PER_ROW),
            columns: (0..rows * Self::PER_ROW).map(column).collect(),
            starts: (0..=rows).map(|row| row * Self::PER_ROW).collect(),
        }
    }

    /// Multiplies the matrix by its vector, and returns the sum of the result.
    pub fn multiply(&mut self) -> f64 {
        let mut total = 0.0;
        for (y, row) in self.y.iter_mut().zip(self.starts.windows(2)) {
            let entries = row[0] as usize..row[1] as usize;
            let entries = self.values[entries.clone()]
                .iter()
                .zip(&self.columns[entries]);
            *y = entries
                .map(|(value, &column)| value * self.x[column as usize])
                .sum();
            total += *y;
        }
        total
    }
}
