// SPDX-License-Identifier: GPL-2.0

//! Keeping each file's first [`Pass`]. A race between two readers can only cost a count.

use super::{files::stats, table::Table};
use crate::policy::ncc::{Pass, Reader};
use crate::sys::file::File;
use crate::sys::hooks::replicas::supports;
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use kernel::page::PAGE_SIZE;

/// Twice the epoch, plus one once a pass has begun in it.
static CLOCK: AtomicU32 = AtomicU32::new(0);

/// Voids what every pass has read. A page whose replica was evicted has to earn it anew.
pub(super) fn expire() {
    let clock = CLOCK.load(Relaxed);
    if clock % 2 == 1 {
        CLOCK.store(clock.wrapping_add(1), Relaxed);
    }
}

#[inline(never)]
fn begin(file: &File, node: usize) -> Option<Pass> {
    let clock = CLOCK.load(Relaxed);
    if clock % 2 == 0 {
        CLOCK.store(clock + 1, Relaxed);
    }
    let epoch = clock / 2;
    supports(file).then(|| Pass::new(Reader { node, epoch }))
}

/// Stops a file's pass, and returns it.
pub(super) fn stop(file: &File) -> Pass {
    let pass = Pass(file.first_pass().load(Relaxed));
    if pass != pass.stopped() {
        file.first_pass().store(pass.stopped().0, Relaxed);
    }
    pass
}

/// Whether a remote page with no note of its own has never been read by `node`, for sure.
#[inline]
pub(super) fn is_over(file: &File, node: usize) -> bool {
    Pass(file.first_pass().load(Relaxed)).is_over_for(node)
}

/// Stops a file's pass, and says whether `node` has read page `index` in it.
pub(super) fn stop_at(file: &File, node: usize, index: usize) -> bool {
    let epoch = CLOCK.load(Relaxed) / 2;
    stop(file).covers(Reader { node, epoch }, (index as u64).saturating_mul(PAGE_SIZE as u64))
}

impl Table {
    /// Counts a read, and returns true, if it is part of the file's first pass.
    #[inline]
    pub(super) fn take_in_pass(&self, file: &File, node: usize, bytes: Range<u64>, remote: usize) -> bool {
        let old = Pass(file.first_pass().load(Relaxed));
        let pass = match old.begins(bytes.start) {
            true => begin(file, node),
            false => Some(old).filter(|old| old.continues(node, bytes.start)),
        };
        let new = pass.and_then(|pass| pass.after(bytes.end, remote > 0));
        let Some(new) = new.filter(|_| self.first_read().is_some()) else {
            return false;
        };
        file.first_pass().store(new.0, Relaxed);
        let page = PAGE_SIZE as u64;
        let pages = (bytes.end.div_ceil(page)).wrapping_sub(bytes.start / page) as usize;
        if remote > 0 {
            stats::remote_reads.add(remote);
        }
        if pages > remote {
            stats::local_reads.add(pages - remote);
        }
        true
    }
}
