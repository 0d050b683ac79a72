// SPDX-License-Identifier: GPL-2.0

//! What passes between the policy and the page allocator that hosts it.

use super::grant::{Grant, Receipt};

/// The settings, which can change at any time.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// Pages after which a sequence changes colour: the paper's T<sub>l</sub>.
    pub threshold: usize,
    /// The most that a pool holds, in thousandths of its zone.
    pub zone_permille: usize,
    /// How much of the page cache, at its cold end, may be put in order of colour.
    pub sort_percent: usize,
    /// Pages migrated in a tick to free missing colours, in multiples of the cache's size.
    pub exchange_caches: usize,
    /// Whether file data that fits in the cache is spread over it.
    pub spare_small: bool,
    /// Whether files keep their large folios, which are not coloured.
    pub large_folios: bool,
    /// Whether the huge pages that runs have broken up are made whole when they are wanted.
    pub rebuild_huge: bool,
}

impl Tuning {
    /// The settings that the module starts with.
    pub const DEFAULT: Self = Self {
        threshold: 256,
        zone_permille: 28,
        sort_percent: 25,
        exchange_caches: 2,
        spare_small: true,
        large_folios: false,
        rebuild_huge: true,
    };
}

/// A pool and its zone, in the pool's units.
#[derive(Clone, Copy, Debug, Default)]
pub struct ZoneState {
    /// The zone's size.
    pub managed: usize,
    /// Free and available to the pool.
    pub spare: usize,
    /// Free in blocks smaller than a huge page.
    pub fragments: usize,
    /// In the pool.
    pub held: usize,
    /// In the zone's other pool.
    pub beside: usize,
    /// Unmapped page cache on the node.
    pub cache: usize,
    /// File refaults on the node so far.
    pub refaults: usize,
    /// Covered by the last sort.
    pub sorted: usize,
}

impl ZoneState {
    /// From pages to units of `order`.
    #[inline]
    pub fn in_units(self, order: u8) -> Self {
        Self {
            managed: self.managed >> order,
            spare: self.spare >> order,
            fragments: self.fragments >> order,
            held: self.held >> order,
            beside: self.beside >> order,
            cache: self.cache >> order,
            refaults: self.refaults,
            sorted: self.sorted >> order,
        }
    }
}

/// Something to count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A sequence took a new colour.
    Run,
    /// A page got its sequence's colour.
    Confined,
    /// A file page took the next colour in turn.
    Spread,
    /// Any other page did.
    Rotated,
    /// A page was left to the allocator.
    Uncolored,
}

/// A search of a zone's free blocks.
#[derive(Clone, Copy, Debug)]
pub struct Search {
    /// The colour that is wanted.
    pub color: usize,
    /// A power of two that divides `color`: this many colours are taken where they lie together.
    pub width: usize,
    /// The most pages of each.
    pub pages: usize,
    /// Useless blocks of each size to pass.
    pub patience: usize,
    /// Pages of free huge blocks that may be broken up.
    pub may_break: usize,
}

/// One zone's pool of free pages by colour, and the policy's surroundings.
///
/// A zone has a pool of single pages and one of groups. To the second, a "page" is a group and a
/// "colour" is a group's, so that one algorithm serves both.
pub trait Host {
    /// The order of the pool's units: 0 or [`GROUP_ORDER`](super::GROUP_ORDER).
    const ORDER: u8;

    /// The present settings.
    fn tuning(&self) -> Tuning;
    /// Counts an event some number of times.
    fn note(&self, event: Event, times: usize);
    /// The state of the pool and its zone.
    fn state(&self) -> ZoneState;
    /// Makes [`ZoneState::held`] exact. Until then, it can be a few pages a CPU too high.
    fn recount(&self);
    /// The pages of a colour in the pool.
    fn count(&self, color: usize) -> usize;
    /// Moves free pages into the pool, and returns how many have the colour that was asked for.
    fn gather(&self, search: Search) -> usize;
    /// Moves up to `pages` free pages of any colour into the pool, and returns how many. If
    /// `local_only`, they are those that this CPU has just freed.
    fn sweep(&self, pages: usize, local_only: bool) -> usize;
    /// Frees up to `pages` of a colour from the pool, and returns how many.
    fn trim(&self, color: usize, pages: usize) -> usize;
    /// Has background reclaim free this many more pages, when it runs.
    fn ask(&self, pages: usize);
    /// Has this many of the coldest cached pages put in order of colour.
    fn sort(&self, pages: usize);
}

/// A page of a file.
#[derive(Clone, Copy, Debug)]
pub struct FilePage {
    /// Identifies the file.
    pub file: usize,
    /// The page's place in it.
    pub index: usize,
    /// The file's size in pages, before any write.
    pub size: usize,
}

/// What a page is wanted for.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    /// Anonymous memory, or anything else that is not a file's.
    Anon,
    /// A read, readahead or a fault.
    Read(FilePage),
    /// A buffered write.
    Write(FilePage),
    /// File data that is known to be reused: code, or a file that [`Srm::reread`](super::Srm::reread) named.
    Reused,
    /// A cached page that keeps being scanned, and is moved into a sequence.
    Scanned(FilePage),
    /// A page that an exchange displaces.
    Displaced,
    /// A copy of a file page on another node.
    Replica {
        /// The original's frame number.
        frame: usize,
    },
}

/// One allocation.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// What the page is for.
    pub purpose: Purpose,
    /// The number of the zone.
    pub pool: usize,
    /// Identifies the allocating thread.
    pub thread: usize,
    /// Identifies its process.
    pub process: usize,
    /// Whether [`Choice::Exchange`] is possible.
    pub may_exchange: bool,
    /// The grant that this request ends, which may have been another thread's.
    pub last: Receipt,
}

/// The answer to a [`Request`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Choice {
    /// Take a page of this colour from the pool.
    Color(Grant),
    /// Free frames of a colour by migration, and ask again.
    Exchange {
        /// The missing colour.
        color: usize,
        /// How many frames.
        pages: usize,
    },
    /// Take any page.
    Any,
}
