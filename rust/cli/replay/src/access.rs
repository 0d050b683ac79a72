// SPDX-License-Identifier: GPL-2.0

//! What a trace asks of a cache.

/// What an access does. Only a trace of memory has anything but reads.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Read,
    Write,
    /// Of an instruction.
    Fetch,
}

/// One use of one block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Access {
    pub(crate) block: u64,
    pub(crate) kind: Kind,
}
