// SPDX-License-Identifier: GPL-2.0

//! Changing the colour of pages that are in use.
//!
//! Only the page cache's single pages and groups move, within their node, and mapped ones only to
//! be set free. The migration is asynchronous, so a page that is busy or has nowhere to go stays.

use super::files::{stats, tunables};
use super::table::Table;
use crate::policy::srm::huge::{probe, MAX_EXCHANGE, PROBES_PER_PAGE};
use crate::policy::srm::{is_confined, FilePage, Purpose, GROUP_ORDER, WINDOW};
use crate::sys::folio::{Folio, Held};
use crate::sys::hooks::colors::{trace_work, Work};
use crate::sys::migrate::{settle_local, Batch, Effort, Targets};
use crate::sys::zone::{Frame, Zone};
use crate::sys::{context::MaySleep, file::File, machine::block_order};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use kernel::types::ARef;

/// The pages of a file that are looked at between two migrations: a whole number of groups.
const RESPREAD_BATCH: usize = 32;
/// The most that one read waits for.
const MAX_WINDOWS: usize = 64;

pub(super) fn is_group(folio: &Folio) -> bool {
    folio.order() == GROUP_ORDER && folio.is_page_cache()
}

/// The folio of frame `pfn`, after splitting page cache of a higher order to `order`.
pub(super) fn cut_out(
    cx: &MaySleep,
    folio: ARef<Folio>,
    pfn: usize,
    order: u8,
) -> Option<ARef<Folio>> {
    if folio.order() <= order || !folio.is_page_cache() || tunables::large_folios.get() != 0 {
        return Some(folio);
    }
    Held::adopt(folio).split(cx, order).ok()?;
    Folio::at(pfn)
}

/// The folio in a frame of `zone`, if nothing suggests that it will be used soon.
fn cold_page(zone: Zone, pfn: usize) -> Option<ARef<Folio>> {
    Frame::peek(pfn).filter(|frame| frame.zone() == zone && frame.is_in_movable_block())?;
    Folio::at(pfn).filter(|folio| !(folio.is_active() || folio.is_workingset() || folio.is_dirty()))
}

/// The cached folios of some pages of a file, each once.
fn folios(file: &File, mut pages: Range<usize>) -> impl Iterator<Item = ARef<Folio>> + '_ {
    core::iter::from_fn(move || {
        let (index, folio) = pages.find_map(|index| Some((index, file.folio(index)?)))?;
        // A folio is aligned to its size.
        pages.start = (index | (folio.pages() - 1)) + 1;
        Some(folio)
    })
}

/// Migration would drop the replicas.
fn is_mapped(folio: &Folio) -> bool {
    folio.is_mapped() || folio.has_mapped_replica()
}

impl Table {
    /// Whether a folio is of a size that is coloured.
    fn has_color(&self, folio: &Folio) -> bool {
        !folio.is_large()
            || is_group(folio) && tunables::large_folios.get() == 0 && self.has_groups()
    }

    /// Folios that take up the same part of the cache have the same.
    fn shade(&self, folio: &Folio) -> (u8, usize) {
        (folio.order(), self.geometry().color(folio.pfn()))
    }

    fn isolate(&self, batch: &mut Batch<'_>, folio: &Folio) -> bool {
        folio.is_page_cache()
            && self.has_color(folio)
            && !(folio.is_under_writeback() || folio.is_unevictable())
            && self.id.applies_to(folio)
            && batch.add(folio)
    }

    fn migrate(&self, batch: &mut Batch<'_>, purpose: Purpose, effort: Effort) -> usize {
        batch.migrate(false, |cx, folio| {
            if !folio.is_large() {
                self.announce_copy::<0>(purpose);
            } else if folio.zone().has_batch(GROUP_ORDER) {
                self.announce_copy::<GROUP_ORDER>(purpose);
            } else {
                self.fall_back();
                return None;
            }
            Targets::near(cx, folio.zone(), folio.order(), effort)
        })
    }

    /// Frees up to `pages` frames of a colour by migrating the cold pages in them. The frames end
    /// up on this CPU's list of freed pages.
    ///
    /// Once files are coloured, reclaim frees long runs of one colour, and a process that lived on
    /// those alone would use a fraction of the cache.
    #[cold]
    #[inline(never)]
    pub(super) fn exchange<const ORDER: u8>(
        &self,
        cx: &MaySleep,
        zone: Zone,
        color: usize,
        pages: usize,
    ) {
        let (pages, colors) = (pages.min(MAX_EXCHANGE), self.geometry().colors());
        let probes = (pages * PROBES_PER_PAGE) as u32;
        let first = self.next_probe.fetch_add(probes, Relaxed);
        let (start, span) = zone.span();
        let moved = Batch::with(cx, |batch| {
            (0..probes)
                .filter_map(|step| {
                    probe(
                        start,
                        span,
                        colors,
                        color << ORDER,
                        first.wrapping_add(step),
                    )
                })
                .filter_map(|pfn| {
                    let ours =
                        |folio: &ARef<Folio>| !is_mapped(folio) && self.id.applies_to(&**folio);
                    let folio = cold_page(zone, pfn).filter(ours)?;
                    (folio.order() < block_order()).then(|| cut_out(cx, folio, pfn, ORDER))?
                })
                .filter(|folio| folio.order() == ORDER && self.isolate(batch, folio))
                .take(pages)
                .for_each(drop);
            // An allocation that cannot sleep cannot start another exchange.
            self.migrate(batch, Purpose::Displaced, Effort::WakeKswapd)
        });
        trace_work(Work::Exchange(zone), moved);
        stats::exchanged.add(moved);
    }

    /// Moves a file's pages from `page` up to `end` into the current process's sequence. Returns
    /// false if there were some to move, and none did.
    #[cold]
    #[inline(never)]
    pub(super) fn confine(&self, cx: &MaySleep, file: &File, page: FilePage, end: usize) -> bool {
        let (mut wanted, mut moved) = (0, 0);
        for index in (page.index..end).step_by(WINDOW).take(MAX_WINDOWS) {
            let window = index..end.min(index + WINDOW);
            if self.is_in_runs(file, window.clone()) || !self.cut_to_size(cx, file, window.clone())
            {
                continue;
            }
            settle_local(cx);
            moved += Batch::with(cx, |batch| {
                // Dirty pages are about to be written, and mapped ones have other users.
                for folio in
                    folios(file, window).filter(|folio| !(is_mapped(folio) || folio.is_dirty()))
                {
                    self.isolate(batch, &folio);
                    wanted += 1;
                }
                let purpose = Purpose::Scanned(FilePage { index, ..page });
                self.migrate(batch, purpose, Effort::Sleep)
            });
            cx.pause();
        }
        stats::recolored.add(moved);
        moved > 0 || wanted == 0
    }

    /// Whether those of some pages of a file that are cached are all in runs.
    fn is_in_runs(&self, file: &File, window: Range<usize>) -> bool {
        let (mut pages, mut changes) = (0, 0);
        let (mut last_single, mut last_group) = (None, None);
        for folio in folios(file, window) {
            let last = match folio.is_large() {
                false => &mut last_single,
                true if self.has_color(&folio) => &mut last_group,
                true => return false,
            };
            let shade = self.shade(&folio);
            changes += usize::from(last.replace(shade).is_some_and(|last| last != shade));
            pages += folio.pages();
        }
        // A few pages are in a run only with those of other files.
        pages == 0 || pages >= WINDOW / 4 && is_confined(pages, changes)
    }

    /// Splits a file's folios into groups, or into single pages. Returns false if one stays large.
    fn cut_to_size(&self, cx: &MaySleep, file: &File, window: Range<usize>) -> bool {
        let mut grouped = None;
        folios(file, window)
            .filter(|folio| folio.is_large())
            .all(|folio| {
                let grouped = *grouped.get_or_insert_with(|| self.tries_groups());
                let order = match grouped && folio.order() >= GROUP_ORDER {
                    true => GROUP_ORDER,
                    false => 0,
                };
                tunables::large_folios.get() == 0
                    && self.id.applies_to(&*folio)
                    && (folio.order() == order || Held::adopt(folio).split(cx, order).is_ok())
            })
    }

    /// Moves each of a file's first `size` pages that has the same colour as the page before it.
    /// Returns false if some had to stay, as they do while they are being written.
    #[cold]
    #[inline(never)]
    pub(super) fn respread(&self, cx: &MaySleep, file: &File, size: usize) -> bool {
        let (mut wanted, mut moved, mut previous) = (0, 0, None);
        settle_local(cx);
        Batch::with(cx, |batch| {
            for index in (0..size).step_by(RESPREAD_BATCH) {
                for folio in folios(file, index..size.min(index + RESPREAD_BATCH)) {
                    let shade = Some(self.shade(&folio));
                    if shade == previous && self.has_color(&folio) && !folio.is_unevictable() {
                        self.isolate(batch, &folio);
                        wanted += folio.pages();
                    }
                    previous = shade;
                }
                moved += self.migrate(batch, Purpose::Reused, Effort::Sleep);
                cx.pause();
            }
        });
        trace_work(Work::Respread(file), moved);
        stats::respread.add(moved);
        moved == wanted
    }
}
