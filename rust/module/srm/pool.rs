// SPDX-License-Identifier: GPL-2.0

//! One zone's free pages of one order, by colour. All is counted in those.
//!
//! Pages are on their way in or out only inside an RCU read-side section, so that the isolation of
//! memory can wait until each is either in a bin or with the allocator.

use crate::policy::srm::{Geometry, Search};
use crate::sys::free::{FreeList, FreePage, MAX_GIVE, MAX_TAKE};
use crate::sys::{context::Rcu, heap::try_each, hooks::colors::trace_refill, machine, zone::Zone};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use kernel::{new_spinlock, prelude::*, sync::SpinLock};

/// The pages that a CPU takes before it touches a pool's shared count.
const TAKEN_BATCH: usize = 32;

/// The pages of one colour.
#[pin_data]
#[repr(align(64))]
struct Bin<const ORDER: u8> {
    #[pin]
    pages: SpinLock<FreeList<ORDER>>,
    /// Their number, for readers without the lock.
    count: AtomicUsize,
}

impl<const ORDER: u8> Bin<ORDER> {
    fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            pages <- new_spinlock!(FreeList::new(), "pagewise_srm_bin"),
            count: AtomicUsize::new(0),
        })
    }

    #[inline]
    fn change<R>(&self, change: impl FnOnce(&mut FreeList<ORDER>) -> R) -> R {
        let mut pages = self.pages.lock();
        let result = change(&mut pages);
        self.count.store(pages.len(), Relaxed);
        result
    }
}

/// The pages that one CPU has taken from a pool. Both numbers wrap.
#[derive(Default)]
#[repr(align(64))]
struct Tally {
    /// Written only by that CPU.
    taken: AtomicUsize,
    /// The part of it that [`Level::held`] reflects.
    counted: AtomicUsize,
}

/// What all CPUs write, on a cache line of its own.
#[derive(Default)]
#[repr(align(64))]
struct Level {
    /// Pages in the bins, on their way there, or taken so lately that only their CPU knows.
    held: AtomicUsize,
    /// What kswapd is asked to free beyond its watermark.
    shortfall: AtomicUsize,
}

pub(super) struct Pool<const ORDER: u8> {
    zone: Zone,
    geometry: Geometry,
    bins: KVVec<Pin<KBox<Bin<ORDER>>>>,
    tallies: KVVec<Tally>,
    level: Level,
}

impl<const ORDER: u8> Pool<ORDER> {
    pub(super) fn new(zone: Zone, geometry: Geometry) -> Result<Self> {
        let geometry = geometry.in_units(ORDER);
        let bin = |_| KBox::pin_init(Bin::new(), GFP_KERNEL);
        Ok(Self {
            zone,
            geometry,
            bins: try_each(geometry.colors(), bin)?,
            tallies: try_each(machine::cpus(), |_| Ok(Tally::default()))?,
            level: Level::default(),
        })
    }

    #[inline]
    pub(super) fn count(&self, color: usize) -> usize {
        self.bins
            .get(color)
            .map_or(0, |bin| bin.count.load(Relaxed))
    }

    /// The pages in its bins.
    pub(super) fn pages(&self) -> usize {
        self.bins.iter().map(|bin| bin.count.load(Relaxed)).sum()
    }

    /// A quick figure for [`Self::pages`], which can be a few pages a CPU too high.
    pub(super) fn held(&self) -> usize {
        self.level.held.load(Relaxed)
    }

    /// Takes a page for an allocation. The caller has borrowed the grants of `cpu`.
    #[inline(always)]
    pub(super) fn take(&self, color: usize, cpu: usize) -> Option<FreePage<ORDER>> {
        let tally = self.tallies.get(cpu)?;
        let page = self.bins.get(color)?.change(FreeList::pop)?;
        let taken = tally.taken.load(Relaxed).wrapping_add(1);
        tally.taken.store(taken, Relaxed);
        if taken % TAKEN_BATCH == 0 {
            self.settle(tally);
        }
        Some(page)
    }

    /// Any CPU may do this for any other. In a race, the loser's error is undone next time.
    #[inline]
    fn settle(&self, tally: &Tally) {
        let taken = tally.taken.load(Relaxed);
        if taken != tally.counted.load(Relaxed) {
            self.release(taken.wrapping_sub(tally.counted.swap(taken, Relaxed)));
        }
    }

    /// Brings [`Self::held`] up to date with what this CPU has taken.
    pub(super) fn recount_here(&self) {
        (self.tallies.get(machine::cpu())).inspect(|tally| self.settle(tally));
    }

    /// The same for every CPU.
    pub(super) fn recount(&self) {
        self.tallies.iter().for_each(|tally| self.settle(tally));
    }

    fn release(&self, pages: usize) {
        if pages > 0 {
            self.level.held.fetch_sub(pages, Relaxed);
        }
    }

    /// Reserves room for up to `pages`, so that it holds the `most`, and returns for how many.
    fn reserve(&self, pages: usize, most: usize) -> usize {
        let held = self.level.held.fetch_add(pages, Relaxed);
        let room = pages.min(most.saturating_sub(held));
        self.release(pages - room);
        room
    }

    /// Puts pages in their bins, and returns how many have the `wanted` colour.
    fn deal(&self, mut pages: FreeList<ORDER>, wanted: Option<usize>) -> usize {
        let (geometry, mut found) = (self.geometry, 0);
        while pages.len() > 0 {
            let mut first = None;
            let run = pages.take_while(|page| {
                let color = geometry.color(page.pfn() >> ORDER);
                *first.get_or_insert(color) == color
            });
            if wanted.is_none() || wanted == first {
                found += run.len();
            }
            if let Some(bin) = first.and_then(|color| self.bins.get(color)) {
                bin.change(|list| list.append(run));
            }
        }
        found
    }

    /// Adds up to `pages` from `source`, which is told how many there is room for. Returns how
    /// many have the colour, if one is wanted.
    fn refill<F>(&self, color: Option<usize>, pages: usize, most: usize, source: F) -> usize
    where
        F: FnOnce(&Rcu, usize) -> FreeList<ORDER>,
    {
        Rcu::read(|rcu| {
            let room = self.reserve(pages, most);
            let pages = source(rcu, room);
            let first = color.map(|color| color << ORDER);
            trace_refill(self.zone, first, room << ORDER, pages.len() << ORDER);
            self.release(room.saturating_sub(pages.len()));
            self.deal(pages, color)
        })
    }

    pub(super) fn gather(&self, search: Search, most: usize) -> usize {
        let pages = search.pages.min(MAX_TAKE).saturating_mul(search.width);
        self.refill(Some(search.color), pages, most, |rcu, room| {
            let pages = room.checked_div(search.width).unwrap_or(0);
            (self.zone).gather(rcu, self.geometry.colors(), Search { pages, ..search })
        })
    }

    pub(super) fn sweep(&self, pages: usize, local_only: bool, most: usize) -> usize {
        self.refill(None, pages.min(MAX_TAKE), most, |rcu, room| {
            self.zone.sweep(rcu, room, local_only)
        })
    }

    /// Gives up to `pages` of a colour back to the allocator, and returns how many.
    pub(super) fn trim(&self, color: usize, pages: usize) -> usize {
        // Fixed here, so that refills on other CPUs cannot keep this going.
        let wanted = pages.min(self.count(color));
        let Some(bin) = self.bins.get(color).filter(|_| wanted > 0) else {
            return 0;
        };
        let mut done = 0;
        Rcu::read(|_| {
            while done < wanted {
                let mut quota = 0..(wanted - done).min(MAX_GIVE);
                let batch = bin.change(|list| list.take_while(|_| quota.next().is_some()));
                if batch.len() == 0 {
                    break;
                }
                done += batch.len();
            }
        });
        self.release(done);
        done
    }

    /// Has kswapd free this many more pages whenever it runs. It is not woken for them: other
    /// zones and nodes are used first, as ever.
    pub(super) fn ask(&self, pages: usize) {
        if self.level.shortfall.load(Relaxed) != pages {
            self.level.shortfall.store(pages, Relaxed);
        }
    }

    pub(super) fn asked(&self) -> usize {
        self.level.shortfall.load(Relaxed)
    }

    /// Gives all of it back, and returns how much that was.
    pub(super) fn empty(&self) -> usize {
        self.ask(0);
        // Every direct reclaim comes here, so an empty pool must cost nothing.
        if self.held() == 0 {
            return 0;
        }
        self.recount();
        let colors = (0..self.geometry.colors()).take_while(|_| self.held() > 0);
        colors.map(|color| self.trim(color, usize::MAX)).sum()
    }
}
