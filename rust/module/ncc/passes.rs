// SPDX-License-Identifier: GPL-2.0

//! Keeping each file's first [`Pass`]. A race between two readers can only cost a count.

use super::{files::stats, table::Table};
use crate::policy::ncc::{Pass, Reader};
use crate::sys::file::File;
use crate::sys::hooks::replicas::{supports, Stretch};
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

#[inline]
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
    stop(file).covers(
        Reader { node, epoch },
        (index as u64).saturating_mul(PAGE_SIZE as u64),
    )
}

impl Table {
    /// Counts a read, and returns true, if it needs no look at each page.
    #[inline]
    pub(super) fn take_in_pass(&self, read: Stretch<'_>) -> bool {
        let Stretch {
            file,
            node,
            start,
            end,
            remote,
            ..
        } = read;
        let old = Pass(file.first_pass().load(Relaxed));
        if old != Pass::NONE || remote > 0 {
            let pass = match old {
                Pass::NONE if start == 0 || read.in_order => begin(file, node),
                _ => Some(old).filter(|old| old.continues(node, start)),
            };
            let new =
                (pass.and_then(|pass| pass.after(end))).filter(|_| self.first_read().is_some());
            file.first_pass()
                .store(new.unwrap_or(old.stopped()).0, Relaxed);
            if new.is_none() {
                return false;
            }
            stats::remote_reads.add(remote);
        }
        let page = PAGE_SIZE as u64;
        let pages = (end.div_ceil(page)).wrapping_sub(start / page) as usize;
        stats::local_reads.add(pages.wrapping_sub(remote));
        true
    }
}
