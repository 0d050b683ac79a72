// SPDX-License-Identifier: GPL-2.0

//! Sequences: pages that are likely to be read together, and so share a colour.

use super::shared::Racy;
use super::supply::{Demand, Kind, Supply};
use super::{Event, Host, GROUP_ORDER};

/// A forward jump of up to this many pages passes over cached ones; it is not a seek.
const MAX_GAP: usize = 64;
/// Each page in order earns a point, and a seek costs more than a readahead window earns.
const SEEK_PENALTY: usize = 48;
const SEQUENTIAL: usize = 64;
const MAX_SCORE: usize = 256;
/// A run shorter than this confines nothing, and is not worth the search for it.
const SHORT_RUN: usize = 8;
/// Pages that a sequence leaves to the allocator after such a run.
const REST: usize = 32;

/// One large file as a process loads it, or all the small files of one process.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Sequence {
    key: Racy,
    /// The tick in which it last got a page.
    tick: Racy,
    /// The present run's colour plus one, or 0 before the first.
    color: Racy,
    /// Pages until the threshold.
    left: Racy,
    rest: Racy,
    /// Where a sequential reader would go on, and how sequential this one has been.
    next_index: Racy,
    score: Racy,
    /// For replicas: how many originals in a row have stayed within a group's colours.
    streak: Racy,
}

impl Sequence {
    /// Takes the slot over for `key`. If another live sequence has it, the two share their runs.
    #[inline]
    pub(super) fn claim(&self, key: usize, now: usize) {
        if self.key.get() == key {
            return;
        }
        self.key.set(key);
        if now.wrapping_sub(self.tick.get()) > 1 {
            self.color.set(0);
            self.left.set(0);
            self.score.set(0);
        }
    }

    /// Notes that page `index` is loaded, and says whether the file is being scanned.
    #[inline]
    pub(super) fn is_scan(&self, index: usize, appends: bool) -> bool {
        let score = match index.wrapping_sub(self.next_index.get()) {
            _ if index == 0 || appends => 2 * SEQUENTIAL,
            0..=MAX_GAP => (self.score.get() + 1).min(MAX_SCORE),
            _ => self.score.get().saturating_sub(SEEK_PENALTY),
        };
        self.next_index.set(index.wrapping_add(1));
        self.score.set(score);
        score >= SEQUENTIAL
    }

    /// Notes that `pages` more were loaded in order, under a grant.
    #[inline]
    pub(super) fn read_on(&self, pages: usize) {
        (self.next_index).set(self.next_index.get().wrapping_add(pages));
        (self.score).set(self.score.get().saturating_add(pages).min(MAX_SCORE));
    }

    /// Takes up to `pages` more of the present run, and returns how many.
    #[inline]
    pub(super) fn advance(&self, pages: usize) -> usize {
        let left = self.left.get();
        self.left.set(left.saturating_sub(pages));
        left.min(pages)
    }

    /// Gives back pages that were taken of a run of `color`, unless that has ended.
    #[inline]
    pub(super) fn refund(&self, color: usize, pages: usize) {
        if self.color.get().checked_sub(1) == Some(color) {
            self.left.set(self.left.get().saturating_add(pages));
        }
    }

    /// Notes that a page of `color` is copied, and says whether such pages have come in a run.
    pub(super) fn copies_run(&self, color: usize) -> bool {
        let previous = self.next_index.get();
        let streak = match previous >> GROUP_ORDER == color >> GROUP_ORDER {
            true => self.streak.get().saturating_add(1),
            false => 0,
        };
        self.streak.set(streak);
        // Frames that merely lie side by side leave a group's colours after one round.
        let continues = previous == color || streak >= 1 << GROUP_ORDER;
        self.next_index.set(color);
        // The first page of a run follows one that continued the last.
        let continued = self.score.get() != 0;
        self.score.set(continues.into());
        continues || continued
    }

    /// The colour of the sequence's next page, or `None` if no colour is to be had.
    #[inline]
    pub(super) fn next_color<H: Host>(
        &self,
        supply: &Supply<'_, H>,
        demand: Demand,
    ) -> Option<usize> {
        let color = self.color.get().checked_sub(1);
        let mut left = self.left.get();
        if let Some(color) = color.filter(|_| left > 0) {
            if supply.host.count(color) == 0 {
                left = supply.extend(color, demand, left);
            }
            if left > 0 {
                self.left.set(left - 1);
                if self.tick.get() != supply.now {
                    self.tick.set(supply.now);
                    supply.lease(color);
                }
                return Some(color);
            }
        }
        self.change_color(supply, demand, color)
    }

    #[cold]
    fn change_color<H: Host>(
        &self,
        supply: &Supply<'_, H>,
        mut demand: Demand,
        previous: Option<usize>,
    ) -> Option<usize> {
        if self.rest.spend() {
            return None;
        }
        match previous {
            Some(color) => supply.release(color),
            // Most processes read a few small files and exit.
            None if demand.kind != Kind::LargeFile => demand.pages = demand.pages.min(REST),
            None => {}
        }
        self.left.set(0);
        self.tick.set(supply.now);
        let run = supply.begin(demand, previous);
        if run.map_or(0, |run| run.pages) < SHORT_RUN.min(demand.pages) {
            self.rest.set(REST);
        }
        let color = run?.color;
        supply.lease(color);
        supply.host.note(Event::Run, 1);
        self.color.set(color + 1);
        self.left.set(supply.run_length().saturating_sub(1));
        Some(color)
    }
}
