// SPDX-License-Identifier: GPL-2.0

//! Changing the colour of pages that are in use.
//!
//! Only single pages of the page cache move, within their node, and mapped ones only to be set
//! free. The migration is asynchronous,
//! so a page that is busy or has nowhere to go stays.

use super::files::{stats, tunables};
use super::table::Table;
use crate::policy::srm::huge::{probe, MAX_EXCHANGE, PROBES_PER_PAGE};
use crate::policy::srm::{is_confined, FilePage, Purpose, WINDOW};
use crate::sys::folio::{Folio, Held};
use crate::sys::hooks::colors::{trace_work, Work};
use crate::sys::migrate::{settle_local, Batch, Effort, Targets};
use crate::sys::zone::{Frame, Zone};
use crate::sys::{context::MaySleep, file::File};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use kernel::types::ARef;

/// The folios of a file that are looked at between two migrations.
const RESPREAD_BATCH: usize = 31;
/// The most that one read waits for.
const MAX_WINDOWS: usize = 64;

/// The single page in a frame of `zone`, if nothing suggests that it will be used soon.
fn cold_page(zone: Zone, pfn: usize) -> Option<ARef<Folio>> {
    Frame::peek(pfn).filter(|frame| {
        frame.zone() == zone && frame.is_in_movable_block() && !frame.is_in_large_folio()
    })?;
    Folio::at(pfn).filter(|folio| !(folio.is_active() || folio.is_workingset() || folio.is_dirty()))
}

/// Migration would drop the replicas.
fn is_mapped(folio: &Folio) -> bool {
    folio.is_mapped() || folio.has_mapped_replica()
}

impl Table {
    fn isolate(&self, batch: &mut Batch<'_>, folio: &Folio) -> bool {
        folio.is_page_cache()
            && !folio.is_large()
            && !(folio.is_under_writeback() || folio.is_unevictable())
            && self.id.applies_to(folio)
            && batch.add(folio)
    }

    fn migrate(&self, batch: &mut Batch<'_>, purpose: Purpose, effort: Effort) -> usize {
        batch.migrate(false, |cx, folio| {
            self.announce_copy(purpose);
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
    pub(super) fn exchange(&self, cx: &MaySleep, zone: Zone, color: usize, pages: usize) {
        let (pages, colors) = (pages.min(MAX_EXCHANGE), self.geometry().colors());
        let probes = (pages * PROBES_PER_PAGE) as u32;
        let first = self.next_probe.fetch_add(probes, Relaxed);
        let (start, span) = zone.span();
        let moved = Batch::with(cx, |batch| {
            (0..probes)
                .filter_map(|step| probe(start, span, colors, color, first.wrapping_add(step)))
                .filter_map(|pfn| cold_page(zone, pfn))
                .filter(|folio| !is_mapped(folio) && self.isolate(batch, folio))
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
            if !self.needs_confining(cx, file, window.clone()) {
                continue;
            }
            settle_local(cx);
            moved += Batch::with(cx, |batch| {
                let folios = window.filter_map(|index| file.folio(index));
                // Dirty pages are about to be written, and mapped ones have other users.
                for folio in folios.filter(|folio| !(is_mapped(folio) || folio.is_dirty())) {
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

    /// Whether some pages of a file are not in runs. Splits the large folios among them.
    fn needs_confining(&self, cx: &MaySleep, file: &File, window: Range<usize>) -> bool {
        let (mut pages, mut changes, mut previous) = (0, 0usize, None);
        for folio in window.filter_map(|index| file.folio(index)) {
            if folio.is_large() {
                let may_split = tunables::large_folios.get() == 0 && self.id.applies_to(&*folio);
                if !may_split || Held::adopt(folio).split(cx, 0).is_err() {
                    return false;
                }
                continue;
            }
            let color = Some(self.geometry().color(folio.pfn()));
            (pages, changes) = (pages + 1, changes + usize::from(color != previous));
            previous = color;
        }
        // A few pages are in a run only with those of other files.
        pages > 0 && (pages < WINDOW / 4 || !is_confined(pages, changes.saturating_sub(1)))
    }

    /// Moves each of a file's first `size` pages that has the same colour as the page before it.
    /// Returns false if some had to stay, as they do while they are being written.
    #[cold]
    #[inline(never)]
    pub(super) fn respread(&self, cx: &MaySleep, file: &File, size: usize) -> bool {
        let (mut index, mut previous) = (0, None);
        let (mut wanted, mut moved) = (0, 0);
        settle_local(cx);
        Batch::with(cx, |batch| {
            while index < size {
                let mut seen = 0;
                while index < size && seen < RESPREAD_BATCH {
                    seen += 1;
                    let Some(folio) = file.folio(index) else {
                        index += 1;
                        continue;
                    };
                    let color = Some(self.geometry().color(folio.pfn()));
                    if color == previous && !folio.is_large() && !folio.is_unevictable() {
                        self.isolate(batch, &folio);
                        wanted += 1;
                    }
                    previous = color;
                    // A folio is aligned to its size.
                    index = (index | (folio.pages() - 1)) + 1;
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
