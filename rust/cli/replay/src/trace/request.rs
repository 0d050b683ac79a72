// SPDX-License-Identifier: GPL-2.0

//! What every format yields.

use crate::access::{Access, Kind};
use anyhow::{ensure, Context, Result};

pub(super) const PAGE_BYTES: u64 = 4096;
pub(super) const MAX_REQUEST_BYTES: u64 = 1 << 30;

/// A use of neighbouring blocks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub(crate) block: u64,
    pub(crate) pages: u32,
    pub(super) kind: Kind,
}

impl Request {
    pub(super) fn one(block: u64) -> Self {
        let kind = Kind::Read;
        Self {
            block,
            pages: 1,
            kind,
        }
    }

    /// The pages that `bytes` touch from an address in units of `unit` bytes.
    pub(super) fn span(address: u64, unit: u64, bytes: u64) -> Result<Self> {
        ensure!(
            bytes <= MAX_REQUEST_BYTES,
            "a request of {bytes} bytes is larger than 1 GiB"
        );
        let start = u128::from(address) * u128::from(unit);
        let block =
            u64::try_from(start / u128::from(PAGE_BYTES)).context("the address is too large")?;
        let pages = (start as u64 % PAGE_BYTES + bytes.max(1)).div_ceil(PAGE_BYTES) as u32;
        Ok(Self {
            pages,
            ..Self::one(block)
        })
    }

    /// The accesses that the requests make.
    pub(crate) fn pages(requests: &[Self]) -> u64 {
        requests.iter().map(|r| u64::from(r.pages)).sum()
    }

    pub(crate) fn end(&self) -> u64 {
        self.block.wrapping_add(self.pages.into())
    }

    pub(crate) fn accesses(&self) -> impl DoubleEndedIterator<Item = Access> + '_ {
        (0..self.pages).map(|offset| Access {
            block: self.block.wrapping_add(offset.into()),
            kind: self.kind,
        })
    }
}

pub(super) trait Source {
    fn next(&mut self) -> Result<Option<Request>>;

    /// What the trace has shown to be missing from it, once it has been read.
    fn flaws(&self) -> Vec<String> {
        Vec::new()
    }
}
