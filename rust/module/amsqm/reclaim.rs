// SPDX-License-Identifier: GPL-2.0

//! What reclaim is given: first the zeros in huge pages, and then cold regions as victims.

use super::files::{params, stats};
use super::table::{Hint, Table, Wait};
use super::{region, State};
use crate::policy::amsqm::Relief;
use crate::sys::task::{processes, Among};
use crate::sys::{context::MaySleep, domain::Domain, hooks::sizes::Split, lru::Reclaim, mm::Mm};
use core::ops::ControlFlow::{Break, Continue};
use core::sync::atomic::Ordering::Relaxed;
use kernel::prelude::*;

/// The regions that one batch of reclaim may try in vain.
const VICTIMS: usize = 4;
/// The most folios to propose in one batch.
const BATCH: usize = 64;

impl State {
    /// Splits huge pages that hold pages of zeros until `wanted` pages are free.
    pub(super) fn free_zeros(
        &self,
        cx: &MaySleep,
        domain: &Domain,
        priority: i32,
        wanted: usize,
    ) -> usize {
        let mut relief = Relief::new(priority, wanted);
        let desperate = relief.is_desperate();
        let mut trim = |mm: &Mm| {
            if desperate {
                self.table.with(mm, |process| process.space.suspect_all());
            }
            let probe = || {
                cx.pause();
                self.trim_suspect(cx, mm, desperate)
            };
            match relief.search(probe) {
                true => Continue(()),
                false => Break(()),
            }
        };
        if desperate && domain.node().is_none() {
            // No hint narrows this search, and a cgroup has few of the machine's processes.
            processes(cx, Among::Domain(domain), |_, mm| {
                // After a vfork() the memory is the parent's, which may be in another cgroup.
                match mm.is_within(domain) {
                    true => trim(mm),
                    false => Continue(()),
                }
            });
        } else {
            let search = match desperate {
                true => (Hint::Any, Wait::Yes),
                false => (Hint::Suspects, Wait::No),
            };
            let mut found = self.table.scan(0, search, |mm| mm.is_within(domain));
            _ = found.try_for_each(|mm| trim(&mm));
        }
        relief.freed()
    }

    /// The pages freed from a process's next suspect, or `None` if it has no more to offer now.
    fn trim_suspect(&self, cx: &MaySleep, mm: &Mm, desperate: bool) -> Option<usize> {
        let (suspect, more) = self.table.with(mm, |process| {
            let space = &mut process.space;
            (space.next_suspect(desperate), space.has_suspects())
        })?;
        let Some(region) = suspect else {
            return more.then_some(0);
        };
        let freed = match region::probe(cx, mm, region) {
            Ok(probe) if probe.is_wasteful(desperate) => {
                region::split(cx, mm, region, 0, Split::All)
            }
            Ok(_) => return Some(0),
            Err(error) => Err(error),
        };
        self.table.with(mm, |process| match freed {
            Ok(pages) => {
                process.space.trimmed(region);
                Some(pages)
            }
            Err(error) if error == EBUSY => {
                process.space.postpone(region);
                None
            }
            Err(_) => Some(0),
        })?
    }

    /// Fills a batch from one cold region, of the next process on its LRU that has one.
    pub(super) fn evict_cold(&self, cx: &MaySleep, batch: &mut Reclaim<'_>) {
        let first = self.next_donor.load(Relaxed);
        let mut attempts = 0..VICTIMS;
        for mm in self.table.scan(first, (Hint::Cold, Wait::No), |_| true) {
            while batch.is_of(&mm) && attempts.next().is_some() {
                if self.evict_from(cx, &mm, batch).is_none() {
                    break;
                }
                if batch.taken() > 0 {
                    self.next_donor.store(Table::place(&mm) + 1, Relaxed);
                    self.turns.took(batch.lru(), batch.taken());
                    return;
                }
            }
            if attempts.is_empty() {
                return;
            }
        }
    }

    /// Proposes the folios of a process's coldest region. `None` if it has no such region now.
    fn evict_from(&self, cx: &MaySleep, mm: &Mm, batch: &mut Reclaim<'_>) -> Option<()> {
        let (table, params) = (&self.table, params());
        let region = table.with(mm, |process| process.space.victim(&params))??;
        let mut frames = [0; BATCH];
        let frames = frames.get_mut(..batch.wanted().min(BATCH))?;
        let frames = region::idle_frames(cx, mm, region, batch, frames).ok()?;
        let taken = frames.iter().map(|&frame| batch.take(frame, None, true));
        let pages: usize = taken.sum();
        stats::evicted_pages.add(pages);
        let pages = u16::try_from(pages).unwrap_or(u16::MAX);
        table.with(mm, |process| process.space.evicted(region, pages))
    }
}
