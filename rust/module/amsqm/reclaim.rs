// SPDX-License-Identifier: GPL-2.0

//! The hooks in reclaim: free the zeros in huge pages first, then name cold regions as victims.

use super::faults::{probe, split};
use super::registry::{Hint, Registry, Wait};
use super::{params, stats, State};
use crate::sys::amsqm::{now, Mm, Scope, Split};
use crate::sys::reclaim::{Proposer, ProposerId, Reclaim};
use crate::sys::ticker::yield_now;
use core::sync::atomic::Ordering::Relaxed;
use kernel::prelude::*;

/// Reclaim counts as running for this many milliseconds after it was last seen.
const ECHO: u32 = 1000;
/// At this scan priority and below, an OOM kill may be near.
const DESPERATE: i32 = 3;
/// The searches for a huge page with zeros that one round of reclaim pays for.
const PROBES: usize = 64;
/// The regions that one batch of reclaim may try in vain.
const VICTIMS: usize = 4;
/// The most folios to propose in one batch.
const BATCH: usize = 64;

/// A time at which reclaim, had it run, would not count as running now.
pub(super) fn long_ago() -> u32 {
    now().wrapping_sub(ECHO)
}

impl State {
    pub(super) fn is_reclaiming(&self, now: u32) -> bool {
        // Another CPU may have stored a later time than `now`.
        let elapsed = now.wrapping_sub(self.reclaimed_at.load(Relaxed)) as i32;
        elapsed.unsigned_abs() < ECHO
    }

    /// Splits huge pages that hold pages of zeros until `wanted` pages are free.
    pub(super) fn free_zeros(&self, scope: &Scope, priority: i32, wanted: usize) -> usize {
        // Every swap fault reads this, so it is written only once a tick.
        let now = now();
        if self.reclaimed_at.load(Relaxed) != now {
            self.reclaimed_at.store(now, Relaxed);
        }
        let desperate = priority <= DESPERATE;
        let search = match desperate {
            true => (Hint::Any, Wait::Yes),
            false => (Hint::Suspects, Wait::No),
        };
        let (mut freed, mut probes) = (0, PROBES);
        for mm in self.registry.scan(0, search, |mm| mm.is_within(scope)) {
            if desperate {
                probes = PROBES;
                self.registry
                    .with(&mm, |process| process.space.suspect_all());
            }
            while freed < wanted && probes > 0 {
                probes -= 1;
                yield_now();
                match self.trim_suspect(&mm, desperate) {
                    Some(pages) => freed += pages,
                    None => break,
                }
            }
            if freed >= wanted || (probes == 0 && !desperate) {
                break;
            }
        }
        freed
    }

    /// The pages freed from a process's next suspect, or `None` if it has no more to offer now.
    fn trim_suspect(&self, mm: &Mm, desperate: bool) -> Option<usize> {
        let (suspect, more) = self.registry.with(mm, |process| {
            let space = &mut process.space;
            (space.next_suspect(desperate), space.has_suspects())
        })?;
        let Some(region) = suspect else {
            return more.then_some(0);
        };
        let freed = match probe(mm, region) {
            Ok(probe) if probe.is_wasteful(desperate) => split(mm, region, 0, Split::All),
            Ok(_) => return Some(0),
            Err(error) => Err(error),
        };
        self.registry.with(mm, |process| match freed {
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

    /// Proposes the folios of a process's coldest region. `None` if it has no such region now.
    fn evict_from(&self, mm: &Mm, batch: &mut Reclaim<'_>) -> Option<()> {
        let (registry, params) = (&self.registry, params());
        let region = registry.with(mm, |process| process.space.victim(&params))??;
        let mut frames = [0; BATCH];
        let frames = frames.get_mut(..batch.wanted().min(BATCH))?;
        let frames = mm.idle_frames(region, batch, frames).ok()?;
        let taken = frames.iter().map(|&frame| batch.take(frame, None, true));
        let pages: usize = taken.sum();
        stats::evicted_pages.add(pages);
        let pages = u16::try_from(pages).unwrap_or(u16::MAX);
        registry.with(mm, |process| process.space.evicted(region, pages))
    }
}

impl Proposer for State {
    const ID: ProposerId = ProposerId::Amsqm;

    fn propose(&self, batch: &mut Reclaim<'_>) {
        if batch.is_file() || batch.is_restricted() {
            return;
        }
        if self.turns.yields(batch.lru(), batch.wanted()) {
            return;
        }
        let first = self.next_donor.load(Relaxed);
        let mut attempts = 0..VICTIMS;
        for mm in self.registry.scan(first, (Hint::Cold, Wait::No), |_| true) {
            while mm.is_on(batch) && attempts.next().is_some() {
                if self.evict_from(&mm, batch).is_none() {
                    break;
                }
                if batch.taken() > 0 {
                    self.next_donor.store(Registry::place(&mm) + 1, Relaxed);
                    self.turns.took(batch.lru(), batch.taken());
                    return;
                }
            }
            if attempts.is_empty() {
                return;
            }
        }
    }
}
