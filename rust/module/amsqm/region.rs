// SPDX-License-Identifier: GPL-2.0

//! What can be learnt of one region of a process, and done to it.
//!
//! A region is named by its address space, and its address / 2 MiB. Each function takes the
//! `mmap_lock` for itself and finds the mappings afresh, so a stale name does no harm. They fail
//! with `EBUSY` if that lock is taken, and with `ESRCH` after exit.

use super::files::stats;
use crate::policy::amsqm::{Params, Probe, Sample, Spacing, REGION_ORDER};
use crate::sys::context::{MaySleep, Unlocked};
use crate::sys::hooks::sizes::{self, Split};
use crate::sys::mm::{Entry, Locked, Mm};
use crate::sys::{folio::Held, lru::Reclaim};
use core::ops::ControlFlow::{self, Break, Continue};
use core::ops::Range;
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};
use kernel::prelude::*;

const SHIFT: usize = PAGE_SHIFT + REGION_ORDER as usize;

fn address(region: u64) -> usize {
    (region as usize) << SHIFT
}

fn addresses(region: u64) -> Range<usize> {
    address(region)..address(region + 1)
}

/// The region that a walk came to.
struct Found {
    region: u64,
    /// One mapping covers it.
    whole: bool,
    swapped: usize,
}

/// Visits the anonymous folios of the first region in `range` that has a page table, in the
/// mappings that the policy manages. `visit` is also told whether the mapping is mlocked.
fn walk(
    mm: &Locked<'_>,
    mut range: Range<usize>,
    mut visit: impl FnMut(&Entry, bool) -> ControlFlow<()>,
) -> Option<Found> {
    let (mut found, mut flow) = (None, Continue(()));
    for mapping in mm.mappings(range.start) {
        if mapping.has_anon() && sizes::manages(&mapping) {
            let mlocked = mapping.is_mlocked();
            let table = mapping.walk(range.clone(), |entry| {
                if entry.folio().is_anon() {
                    flow = visit(entry, mlocked);
                }
                flow
            });
            if let Some(table) = table {
                let region = (table.range.start >> SHIFT) as u64;
                let first = Found {
                    region,
                    whole: table.range == addresses(region),
                    swapped: 0,
                };
                found.get_or_insert(first).swapped += table.swapped;
                range.end = address(region + 1);
            }
        }
        if flow.is_break() || mapping.end() >= range.end {
            break;
        }
    }
    found
}

/// Describes the first region with a page table from `from` on, or fails with `ENOENT`. With `age`,
/// the accessed bits are handed to reclaim and cleared; see [`Mm::flush`].
pub(super) fn survey(cx: &MaySleep, mm: &Mm, from: u64, age: bool) -> Result<Sample> {
    // Here rather than with the lock held, which would hold up the process.
    cx.pause();
    let mut sample = Sample::default();
    let range = address(from)..usize::MAX;
    let found = walk(&mm.try_lock(cx)?, range, |entry, mlocked| {
        let (folio, pages) = (entry.folio(), entry.pages() as u16);
        // Given up with MADV_FREE, and not written since.
        if !folio.is_swap_backed() && !entry.is_dirty() && !folio.is_dirty() {
            return Continue(());
        }
        let young = match age {
            true => entry.harvest(),
            false => entry.is_young(),
        };
        sample.present += pages;
        sample.young += pages * u16::from(young);
        sample.shared += pages * u16::from(folio.is_shared());
        if folio.is_large() {
            sample.order = sample.order.max(folio.order());
            sample.stranded += pages * u16::from(folio.is_stranded());
        }
        sample.huge = entry.is_huge();
        sample.locked |= mlocked;
        Continue(())
    });
    let found = found.ok_or(ENOENT)?;
    Ok(Sample {
        region: found.region,
        whole: found.whole,
        swapped: found.swapped as u16,
        ..sample
    })
}

/// The first folio in `range` that is above `order` and is `wanted`. The range then starts after
/// the entry at which it was found.
fn pick(
    mm: &Locked<'_>,
    range: &mut Range<usize>,
    order: u8,
    mut wanted: impl FnMut(&Entry, bool) -> bool,
) -> Option<Held> {
    let mut picked = None;
    walk(mm, range.clone(), |entry, mlocked| {
        let folio = entry.folio();
        if !folio.is_large() || folio.order() <= order || !wanted(entry, mlocked) {
            return Continue(());
        }
        range.start = entry.address() + PAGE_SIZE;
        picked = Some(Held::new(folio));
        Break(())
    });
    picked
}

/// Counts the pages of zeros in a huge page, among those at `spacing`. Fails with `ENOENT` if
/// there is no such page.
pub(super) fn zero_pages(cx: &MaySleep, mm: &Mm, region: u64, spacing: Spacing) -> Result<u16> {
    let mut range = addresses(region);
    let folio = pick(&mm.try_lock(cx)?, &mut range, REGION_ORDER - 1, |_, _| true);
    let zeros = folio.and_then(|folio| folio.count_zeros(spacing.offsets()));
    Ok(zeros.ok_or(ENOENT)? as u16)
}

pub(super) fn probe(cx: &MaySleep, mm: &Mm, region: u64) -> Result<Probe> {
    let zeros = zero_pages(cx, mm, region, Spacing::PROBE)?;
    Ok(Probe { region, zeros })
}

/// Makes a folio look unused, since one use of it would pass for a use of each of its parts.
fn forget_use(entry: &Entry) {
    if entry.is_huge() {
        // The split flushes the TLB.
        entry.harvest();
    }
    entry.folio().take_young();
    entry.folio().clear_referenced();
}

fn split_folios(cx: &MaySleep, mm: &Mm, region: u64, order: u8, how: Split) -> Result<usize> {
    // Anonymous memory has no folios of order 1.
    if order == 1 || order >= REGION_ORDER {
        return Err(EINVAL);
    }
    let locked = mm.try_lock(cx)?;
    let (mut range, mut last, mut total) = (addresses(region), None, Err(ENOENT));
    let mut wanted = |entry: &Entry, mlocked: bool| {
        let folio = entry.folio();
        // One that could not be split is met again at each of its further entries.
        let pfn = Some(folio.pfn());
        if mlocked || pfn == last || (how == Split::Stranded && !folio.is_stranded()) {
            return false;
        }
        if how == Split::AsUnused {
            forget_use(entry);
        }
        last = pfn;
        true
    };
    while let Some(folio) = pick(&locked, &mut range, order, &mut wanted) {
        total = match folio.split(cx, order) {
            Ok(freed) => Ok(total.unwrap_or(0) + freed),
            Err(error) => total.map_err(|_| error),
        };
    }
    drop(locked);
    sizes::trace_split(mm, address(region), order, how, total);
    total
}

/// Splits a region's folios to `order`, counts that, and returns the pages freed. Fails with
/// `ENOENT` if it has none to split, and with `EAGAIN` if all are busy or pinned.
pub(super) fn split(cx: &MaySleep, mm: &Mm, region: u64, order: u8, how: Split) -> Result<usize> {
    let freed = split_folios(cx, mm, region, order, how);
    match (freed, how) {
        (Ok(_), Split::AsUnused) => stats::demotions.inc(),
        (Ok(_), _) => stats::trims.inc(),
        (Err(error), _) => stats::splits_failed.add((error != ENOENT).into()),
    }
    stats::freed_pages.add(freed.unwrap_or(0));
    freed
}

/// Lists the first frames of a region's unreferenced folios that are on the batch's LRU. The list
/// ends at as many base pages as `frames` has places.
pub(super) fn idle_frames<'a>(
    cx: &MaySleep,
    mm: &Mm,
    region: u64,
    batch: &Reclaim<'_>,
    frames: &'a mut [usize],
) -> Result<&'a [usize]> {
    if frames.is_empty() {
        return Ok(frames);
    }
    let (mut count, mut pages, mut last) = (0, 0, None);
    walk(&mm.try_lock(cx)?, addresses(region), |entry, _| {
        let folio = entry.folio();
        let idle = !entry.is_young() && folio.is_on_lru() && batch.has(folio);
        if !idle || folio.is_unevictable() || folio.is_shared() || folio.is_pinned() {
            return Continue(());
        }
        let pfn = folio.pfn();
        let is_new = last.replace(pfn) != Some(pfn);
        if let Some(frame) = frames.get_mut(count).filter(|_| is_new) {
            // The use that a survey handed on is older than the idle spell.
            folio.take_young();
            *frame = pfn;
            count += 1;
            pages += folio.pages();
        }
        match pages < frames.len() {
            true => Continue(()),
            false => Break(()),
        }
    });
    sizes::trace_victim(mm, address(region), pages);
    Ok(frames.get(..count).unwrap_or_default())
}

/// What a collapse may cost.
#[derive(Clone, Copy)]
pub(super) enum Effort {
    /// A huge page that is free, as befits a faulting task.
    Quick,
    /// Likewise, and only while memory is plentiful.
    Spare,
    /// Compaction and reclaim too.
    Patient,
}

/// Copies a region into a huge page, and counts how that went. Fails with `ENOSPC` if memory is
/// too short to try.
pub(super) fn collapse(cx: &Unlocked, mm: &Mm, region: u64, effort: Effort) -> Result {
    let (patient, spare) = match effort {
        Effort::Quick => (false, 0),
        Effort::Spare => (false, Params::SPARE_PERMILLE),
        Effort::Patient => (true, 0),
    };
    let result = sizes::collapse(cx, mm, address(region), patient, spare);
    match result {
        Ok(()) => stats::promotions.inc(),
        Err(error) if error == ENOSPC => stats::promotions_no_room.inc(),
        Err(_) => stats::promotions_failed.inc(),
    }
    result
}
