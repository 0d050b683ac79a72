// SPDX-License-Identifier: GPL-2.0

//! Keeping one zone's pool supplied with the colours that are wanted.
//!
//! While memory is plentiful, a colour is carved out of free blocks when it is needed, and the pool
//! stays almost empty. Once it is full, the pool collects what reclaim frees, and a sequence takes
//! the colour of which there is most.

use super::shared::Racy;
use super::{Geometry, Host, Search, Tuning, ZoneState};

/// Ticks for which a colour stays with a sequence that has stopped loading pages.
const LEASE_TICKS: usize = 2;
/// Ticks without a refill after which a pool is emptied.
const IDLE_TICKS: usize = 2;
/// The least that is worth carving for a sequence.
const MIN_STEP: usize = 32;
/// A colour of which the pool has this much is worth beginning a run with.
const FAIR_RUN: usize = 64;
/// The most colours that are carved at once, for runs and for pages taken in turn.
const RUN_WIDTH: usize = 8;
const TURN_WIDTH: usize = 16;
/// Pages in a huge page, near enough on any machine.
const HUGE_PAGE: usize = 512;
/// Useless free blocks of each size that a quick search passes. What the last run left is in front.
const GLANCE: usize = 16;
/// Runs that make do with quick searches after a long one has failed.
const IMPATIENT_RUNS: usize = 16;
/// A run of each of 64 colours. A small zone may break up half of its free memory for that much.
const SMALL_CYCLE: usize = 64 * 256;
/// Refaults between two runs that show the page cache to be too small, and for how many runs.
const MANY_REFAULTS: usize = 32;
const WARY_RUNS: usize = 64;

/// What a sequence is about to load.
#[derive(Clone, Copy)]
pub(super) struct Demand {
    /// At most this many more pages.
    pub(super) pages: usize,
    pub(super) kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    LargeFile,
    SmallReads,
    SmallWrites,
    /// These use only memory that is lying free.
    Replicas,
}

/// A colour, and the pages of it in the pool.
#[derive(Clone, Copy)]
pub(super) struct Stock {
    pub(super) color: usize,
    pub(super) pages: usize,
}

/// What came of a search for one missing colour.
pub(super) enum Restock {
    Done,
    /// The kernel should free this many frames of it by migration.
    Exchange(usize),
    Failed,
}

/// The policy's memory of one zone.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Palette {
    /// The colour to carve next. In rising order, each finds the pieces that the last left.
    cursor: Racy,
    /// The colour that takes in the pages that an exchange displaces.
    donor: Racy,
    /// Pages that exchanges have asked for in this tick.
    exchanged: Racy,
    /// Ticks until the pool counts as idle.
    active: Racy,
    /// The node's refaults when last seen, plus one; 0 if they have not been.
    refaults: Racy,
    /// Runs for which the page cache still counts as a working set.
    wary: Racy,
    /// Runs until a long search is tried again, after one that failed.
    impatient: Racy,
    /// The length at which a run found no more of its colour, since the last was carved; or 0.
    ceiling: Racy,
    /// A moving average of the runs that reclaim has supplied.
    mean_run: Racy,
    /// Pages supplied since the last sort, plus one; 0 if there has been none.
    since_sort: Racy,
    /// At least as many pages as runs have broken up, less the huge pages rebuilt since.
    broken: Racy,
}

impl Palette {
    pub(super) fn donor(&self) -> usize {
        self.donor.get()
    }

    pub(super) fn is_active(&self) -> bool {
        self.active.get() > 0
    }

    /// Whether to make a huge page whole, for one that is being allocated. That costs some pages
    /// their colour, and the allocating CPU its time, so it waits until the whole ones run low. The
    /// margin is for other CPUs, which go on allocating meanwhile.
    pub(super) fn repay(&self, zone: &ZoneState) -> bool {
        let whole = zone.spare.saturating_sub(zone.fragments);
        let margin = zone.fragments / 4 + 8 * HUGE_PAGE;
        let scarce = zone.fragments >= 4 * HUGE_PAGE && whole < margin;
        let owed = self.broken.get().checked_sub(HUGE_PAGE).filter(|_| scarce);
        owed.inspect(|&left| self.broken.set(left)).is_some()
    }

    /// Starts a new tick, and says whether the pool has just become idle.
    pub(super) fn tick(&self) -> bool {
        self.exchanged.keep(0);
        let idle = self.active.expire();
        if idle {
            self.refaults.set(0);
            self.wary.set(0);
            self.ceiling.set(0);
            self.mean_run.set(0);
            self.since_sort.set(0);
        }
        idle
    }
}

/// One zone, for the length of one decision.
pub(super) struct Supply<'a, H> {
    pub(super) host: &'a H,
    pub(super) palette: &'a Palette,
    /// For each colour, the tick until which a sequence is using it.
    pub(super) leases: &'a [Racy],
    pub(super) geometry: Geometry,
    pub(super) now: usize,
}

/// A zone's state, and what follows from it.
struct Outlook {
    zone: ZoneState,
    tuning: Tuning,
    /// The most that the pool may hold.
    limit: usize,
    /// A run of every colour.
    cycle: usize,
    /// Of the units in which all this is counted.
    order: u8,
}

impl Outlook {
    fn plentiful(&self) -> bool {
        self.zone.spare > self.limit
    }

    fn room(&self) -> usize {
        self.limit.saturating_sub(self.zone.held)
    }

    /// What the pool can hold without taking memory that is in real use.
    fn affordable(&self, pages: usize) -> usize {
        match self.plentiful() {
            true => pages,
            false => pages.min(self.zone.cache / 8),
        }
    }

    /// Free huge pages are broken up for one cycle of runs, if that leaves most of them whole.
    fn allowance(&self) -> usize {
        let allowed = (self.cycle / 2).saturating_mul(3).max(2048 >> self.order);
        allowed.min(self.share())
    }

    /// The most of the free memory that runs may leave in fragments.
    fn share(&self) -> usize {
        (self.zone.spare / 3).max((self.zone.spare / 2).min(SMALL_CYCLE >> self.order))
    }

    /// What pages taken in turn may break beyond the allowance: as much again, if that exceeds
    /// the share by no more than a quarter. Not all fragments are from the present cycle of runs.
    fn margin(&self) -> usize {
        let (allowance, share) = (self.allowance(), self.share());
        allowance.min((share + share / 4).saturating_sub(allowance))
    }

    fn may_break(&self, extra: usize) -> usize {
        (self.allowance().saturating_add(extra)).saturating_sub(self.zone.fragments)
    }

    /// How much of a run to carve at once, leaving room for other sequences.
    fn step(&self, pages: usize) -> usize {
        pages.min((self.room() / 4).max(MIN_STEP))
    }
}

impl<H: Host> Supply<'_, H> {
    pub(super) fn lease(&self, color: usize) {
        if let Some(lease) = self.leases.get(color) {
            lease.set(self.now.saturating_add(LEASE_TICKS));
        }
    }

    pub(super) fn release(&self, color: usize) {
        if let Some(lease) = self.leases.get(color) {
            lease.set(0);
        }
    }

    /// The pages after which a sequence changes colour. Each slice has its own sets of a colour.
    #[inline]
    pub(super) fn run_length(&self) -> usize {
        (self.host.tuning().threshold).saturating_mul(self.geometry.slices())
    }

    fn is_leased(&self, color: usize) -> bool {
        (self.leases.get(color)).is_some_and(|lease| lease.get() > self.now)
    }

    fn outlook(&self) -> Outlook {
        self.palette.active.keep(IDLE_TICKS + 1);
        let (zone, mut tuning) = (self.host.state(), self.host.tuning());
        tuning.threshold = self.run_length();
        let cycle = self.geometry.colors().saturating_mul(tuning.threshold);
        let share = zone.managed.saturating_mul(tuning.zone_permille) / 1000;
        let limit = share.min(cycle.max(self.geometry.capacity()).max(1024 >> H::ORDER));
        Outlook {
            zone,
            tuning,
            // The zone's two pools share it, and each can claim half.
            limit: limit - zone.beside.min(limit / 2),
            cycle,
            order: H::ORDER,
        }
    }

    /// Every colour, starting with the one to carve next.
    fn colors(&self) -> impl Iterator<Item = usize> {
        let (geometry, cursor) = (self.geometry, self.palette.cursor.get());
        (0..geometry.colors()).map(move |step| geometry.color(cursor.wrapping_add(step)))
    }

    /// The first `eligible` colour with `enough` pages, or else the one with most, if any.
    fn fullest(&self, enough: usize, eligible: impl Fn(usize) -> bool) -> Option<Stock> {
        let mut best = Stock { color: 0, pages: 0 };
        for color in self.colors() {
            let pages = self.host.count(color);
            if pages > best.pages && eligible(color) {
                best = Stock { color, pages };
                if pages >= enough {
                    break;
                }
            }
        }
        (best.pages > 0).then_some(best)
    }

    /// Gives back what the pool holds beyond its limit, which falls as the other pool fills. Until
    /// then it could take in no colour that it lacks.
    fn shed(&self, mut outlook: Outlook) -> Outlook {
        for _ in 0..self.geometry.colors() {
            let excess = outlook.zone.held.saturating_sub(outlook.limit);
            let Some(surplus) = (excess > 0)
                .then(|| self.fullest(usize::MAX, |_| true))
                .flatten()
            else {
                break;
            };
            let trimmed = self
                .host
                .trim(surplus.color, excess.min(surplus.pages.div_ceil(2)));
            outlook.zone.held = outlook.zone.held.saturating_sub(trimmed);
        }
        outlook
    }

    /// Makes room in the pool for up to `pages` of a colour, and returns how much.
    fn make_room(&self, outlook: &Outlook, color: usize, pages: usize) -> usize {
        let mut held = outlook.zone.held;
        if outlook.room() < pages {
            if let Some(surplus) = self.fullest(usize::MAX, |other| other != color) {
                let trimmed = self.host.trim(surplus.color, pages.max(surplus.pages / 2));
                held = held.saturating_sub(trimmed);
            }
        }
        pages.min(outlook.limit.saturating_sub(held))
    }

    /// A search for up to `pages` of a colour, for which it makes room. It brings along the next
    /// colours, up to `widest` in all, if the pool is short of those too and has room to spare.
    fn search(&self, outlook: &Outlook, color: usize, pages: usize, widest: usize) -> Search {
        let pages = self.make_room(outlook, color, pages);
        let room = outlook.room().saturating_sub(pages) / 2;
        let mut width = 1;
        while width < widest.min(self.geometry.colors())
            && color & width == 0
            && pages.saturating_mul(2 * width - 1) <= room
            && self.host.count(color + width) <= pages.max(MIN_STEP)
        {
            width *= 2;
        }
        Search {
            color,
            width,
            pages,
            patience: GLANCE,
            may_break: 0,
        }
    }

    /// Carves the start of a run, and tries hard to bring the pool's stock up to `enough`.
    fn carve_run(&self, search: Search, enough: usize, patience: usize, may_break: usize) {
        let got = self.host.gather(search);
        if got >= search.pages {
            return;
        }
        // If little turned up, what other runs left behind may lie in the way.
        let short = || self.host.count(search.color) < enough;
        let patient = short() && !self.palette.impatient.spend();
        self.host.gather(Search {
            pages: search.pages - got,
            patience: if patient { patience } else { GLANCE },
            may_break,
            ..search
        });
        if patient && short() {
            self.palette.impatient.set(IMPATIENT_RUNS);
        }
    }

    /// Tries to get more of a colour, of which the pool has none, for the `left` pages of a run.
    /// Returns how many of them the run can still hope for.
    #[cold]
    pub(super) fn extend(&self, color: usize, demand: Demand, left: usize) -> usize {
        let outlook = self.outlook();
        if !outlook.plentiful() || demand.kind == Kind::Replicas {
            return 0;
        }
        let may_break = outlook.may_break(0);
        if self.palette.ceiling.get() > 0 && may_break < HUGE_PAGE >> H::ORDER {
            return 0;
        }
        let pages = outlook.step(left.min(demand.pages));
        let search = Search {
            may_break,
            ..self.search(&outlook, color, pages, RUN_WIDTH)
        };
        match self.host.gather(search) {
            0 => {
                let length = outlook.tuning.threshold.saturating_sub(left);
                self.palette.ceiling.set(length);
                0
            }
            got if got < search.pages => got,
            _ => left,
        }
    }

    /// Finds a run in a zone that has memory to spare.
    fn begin_in_plenty(
        &self,
        outlook: &Outlook,
        demand: Demand,
        unused: impl Fn(usize) -> bool,
    ) -> Option<Stock> {
        let threshold = outlook.tuning.threshold;
        // A file's size says nothing of how many replicas follow, so those get a share.
        let (pages, extra) = match (demand.kind, outlook.zone.spare / 4) {
            (Kind::Replicas, share) => (self.geometry.per_color(share), share),
            _ => (demand.pages, 0),
        };
        let pages = outlook.step(pages.min(threshold));
        let likely = pages.min(self.geometry.per_color(outlook.allowance()));
        let enough = likely.div_ceil(2).clamp(1, FAIR_RUN);
        let next = self.colors().find(|&color| unused(color));
        let color = next.or_else(|| self.colors().next())?;

        let stock = self.host.count(color);
        if stock < enough {
            if outlook.room() < outlook.limit / 4 {
                let leftover = self.fullest(threshold, unused);
                if leftover.is_some_and(|stock| stock.pages >= threshold / 2) {
                    return leftover;
                }
            }
            // Asking for little more than there is leaves room to bring more colours along.
            let pages = match self.palette.ceiling.get() {
                0 => pages,
                ceiling => pages.min((ceiling + ceiling / 4).max(FAIR_RUN)),
            };
            self.palette.ceiling.keep(0);
            let search = self.search(outlook, color, pages.saturating_sub(stock), RUN_WIDTH);
            let patience = threshold.saturating_mul(2);
            self.carve_run(search, enough, patience, outlook.may_break(extra));
        }
        self.palette.cursor.set(color + 1);
        let pages = self.host.count(color);
        (pages >= enough).then_some(Stock { color, pages })
    }

    /// Finds the colour for a new run: if possible, not `previous` and not another sequence's.
    pub(super) fn begin(&self, demand: Demand, previous: Option<usize>) -> Option<Stock> {
        let outlook = self.outlook();
        let threshold = outlook.tuning.threshold;
        let unused = |color| Some(color) != previous && !self.is_leased(color);
        let broken = (self.palette.broken.get() >> H::ORDER).saturating_add(outlook.cycle);
        (self.palette.broken).keep(broken.min(outlook.zone.managed) << H::ORDER);

        if outlook.plentiful() {
            if let Some(stock) = self.begin_in_plenty(&outlook, demand, unused) {
                return Some(stock);
            }
        } else if demand.kind == Kind::Replicas {
            return None;
        }

        let streaming = self.is_streaming(&outlook, demand);
        self.collect(&outlook, streaming);
        let stock = self
            .fullest(threshold, unused)
            .or_else(|| self.fullest(threshold, |color| Some(color) != previous))
            .or_else(|| self.fullest(threshold, |_| true));
        if streaming && !outlook.plentiful() {
            self.sort_if_mixed(&outlook, stock.map_or(0, |stock| stock.pages));
        }
        stock
    }

    /// Whether the data is a stream, whose hit ratio a slightly smaller page cache cannot change.
    /// Small files that are written, or that come back after eviction, are a working set.
    fn is_streaming(&self, outlook: &Outlook, demand: Demand) -> bool {
        let palette = self.palette;
        let (seen, now) = (palette.refaults.get(), outlook.zone.refaults);
        palette.refaults.set(now.wrapping_add(1));
        let refaulting = seen != 0 && now.wrapping_sub(seen - 1) >= MANY_REFAULTS;
        if (refaulting && demand.kind != Kind::LargeFile) || demand.kind == Kind::SmallWrites {
            palette.wary.set(WARY_RUNS);
        }
        let wary = palette.wary.spend();
        demand.kind == Kind::LargeFile || (demand.kind == Kind::SmallReads && !wary)
    }

    /// Fills the pool with whatever is free, and asks kswapd for the rest.
    fn collect(&self, outlook: &Outlook, streaming: bool) {
        let target = outlook.affordable(match streaming || outlook.plentiful() {
            true => outlook.limit,
            false => outlook.limit / 8,
        });
        let mut missing = target.saturating_sub(self.host.state().held);
        // A large pool fills over several runs, so that no allocation takes long.
        for _ in 0..8 {
            if missing == 0 {
                break;
            }
            match self.host.sweep(missing, false) {
                0 => break,
                got => missing = missing.saturating_sub(got),
            }
        }
        self.host.ask(missing);
    }

    /// Has the coldest pages grouped by colour, if reclaim supplies runs far shorter than it could.
    fn sort_if_mixed(&self, outlook: &Outlook, run: usize) {
        let (palette, geometry) = (self.palette, self.geometry);
        let run = run.min(outlook.tuning.threshold);
        let mean = (palette.mean_run.get().saturating_mul(3)).saturating_add(run) / 4;
        palette.mean_run.set(mean);

        let share = (outlook.zone.cache).saturating_mul(outlook.tuning.sort_percent) / 100;
        let depth = share.min(outlook.cycle);
        let since = palette.since_sort.get();
        let used_up = since == 0 || since > outlook.zone.sorted.max(geometry.capacity());
        if used_up && mean < geometry.per_color(depth) / 2 {
            self.host.sort(depth);
            palette.since_sort.set(1);
        } else {
            (palette.since_sort).set(since.saturating_add(run.max(MIN_STEP)));
        }
    }

    /// Tries to get a colour that pages taken in turn need, and of which the pool has none.
    #[cold]
    pub(super) fn restock(&self, color: usize, may_exchange: bool) -> Restock {
        let outlook = self.shed(self.outlook());
        let rounds = self.geometry.colors().max(64).saturating_mul(2);
        let frugal = self.palette.wary.get() > 0 && !outlook.plentiful();
        let target = outlook.affordable(match frugal {
            true => outlook.limit / 12,
            false => outlook.limit / 3,
        });
        let batch = self.geometry.per_color(target).clamp(2, 16);
        // An exchange leaves the frames that it freed on this CPU's list.
        let swept = match target.saturating_sub(outlook.zone.held) {
            missing if missing >= batch => self.host.sweep(missing.min(rounds), false),
            _ if outlook.plentiful() => self.host.sweep(rounds.min(outlook.room() / 4), true),
            _ => self.host.sweep(batch.min(outlook.room()), true),
        };
        if self.host.count(color) > 0 {
            return Restock::Done;
        }

        let outlook = if swept > 0 { self.outlook() } else { outlook };
        if outlook.plentiful() {
            let search = Search {
                patience: 1,
                // Runs may have used up both the colour and their allowance of huge pages, and
                // their pages add to the fragments when they are freed. Pages taken in turn use
                // all of what they break, so the margin is not lost.
                may_break: outlook.may_break(self.geometry.capacity() + outlook.margin()),
                ..self.search(&outlook, color, batch.max(6), TURN_WIDTH)
            };
            if self.host.gather(search) > 0 {
                return Restock::Done;
            }
        }
        match may_exchange && self.plan_exchange(&outlook, batch, target) {
            true => Restock::Exchange(batch),
            false => Restock::Failed,
        }
    }

    /// Whether to pay for a colour by migration: only if the others come in runs, so that skipping
    /// it would mean skipping most.
    fn plan_exchange(&self, outlook: &Outlook, batch: usize, target: usize) -> bool {
        let budget = (self.geometry.capacity()).saturating_mul(outlook.tuning.exchange_caches);
        let exchanged = self.palette.exchanged.get().saturating_add(batch);
        if exchanged > budget || outlook.zone.cache < outlook.zone.managed / 8 {
            return false;
        }
        let mean = self.geometry.per_color(outlook.zone.held);
        let Some(donor) = self.fullest(usize::MAX, |_| true) else {
            return false;
        };
        if donor.pages < mean.saturating_mul(3).max(16) {
            return false;
        }
        self.palette.exchanged.set(exchanged);
        self.palette.donor.set(donor.color);
        let with_donors = target.saturating_add(target / 2);
        self.host.ask(with_donors.saturating_sub(outlook.zone.held));
        true
    }
}
