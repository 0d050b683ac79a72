// SPDX-License-Identifier: GPL-2.0

//! SRM-buffer: file pages that are read together get the same cache colour.
//!
//! After Ding, Wang and Zhang, EuroSys 2011. A scan then passes through one small region of the
//! last-level cache at a time, and other programs keep the rest. Everything that is not scanned
//! takes colours in turn.
//!
//! [`Srm`] takes no lock: all CPUs call it at once, from inside the page allocator.

mod fit;
mod geometry;
mod grant;
mod sequence;
mod shared;
mod supply;
#[cfg(test)]
mod tests;

pub use geometry::{Cache, Geometry, MAX_COLORS};
pub use grant::{Grant, Receipt, MAX_GRANT};
pub use shared::Storage;

use fit::Fit;
use grant::Account;
use sequence::Sequence;
use shared::{slot, Racy, SLOTS};
use supply::{Demand, Kind, Palette, Restock, Supply};

/// How often [`Srm::tick`] expects to be called.
pub const TICK_MS: u32 = 500;

/// How many missing colours a page taken in turn skips between searches, before any page will do.
const MAX_SKIP: usize = 4;
/// Missing colours that a thread meets after a failed search before it searches again.
const RESTOCK_PAUSE: usize = 16;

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
}

impl Tuning {
    /// The settings that the module starts with.
    pub const DEFAULT: Self = Self {
        threshold: 256,
        zone_permille: 28,
        sort_percent: 25,
        exchange_caches: 2,
        spare_small: true,
    };
}

/// A pool and its zone, in pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct ZoneState {
    /// The zone's size.
    pub managed: usize,
    /// Free and available to the pool.
    pub spare: usize,
    /// Free in blocks smaller than a huge page.
    pub fragments: usize,
    /// In the zone's pools together.
    pub held: usize,
    /// Unmapped page cache on the node.
    pub cache: usize,
    /// File refaults on the node so far.
    pub refaults: usize,
    /// Covered by the last sort.
    pub sorted: usize,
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
pub trait Host {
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
    /// File data that is known to be reused: code, or a file that [`Srm::reread`] named.
    Reused,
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
    /// The number of the zone's pool.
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

/// Where a thread is in its rounds of the colours.
#[derive(Default)]
#[repr(align(64))]
struct Turn {
    anon: Racy,
    /// Apart from `anon`, or alternating faults and reads would each get half the colours.
    file: Racy,
    pause: Racy,
}

/// How a page gets its colour.
enum Plan {
    /// From the sequence in this slot.
    Confine(usize, Demand),
    /// In turn, although the sequence in this slot may yet turn out to be a scan.
    Watch(usize),
    InTurn,
}

/// The policy.
pub struct Srm<S: Storage> {
    geometry: Geometry,
    /// Ticks so far. It starts so that a slot that was never used is stale.
    now: Racy,
    sequences: S::Table<Sequence>,
    turns: S::Table<Turn>,
    leases: S::Table<Racy>,
    palettes: S::Table<Palette>,
    fit: Fit<S>,
}

impl<S: Storage> Srm<S> {
    /// A policy for this many pools, or `None` if there is no memory for it.
    pub fn new(geometry: Geometry, pools: usize) -> Option<Self> {
        let now = Racy::default();
        now.set(2);
        Some(Self {
            geometry,
            now,
            sequences: S::table(SLOTS)?,
            turns: S::table(SLOTS)?,
            leases: S::table(geometry.colors())?,
            palettes: S::table(pools)?,
            fit: Fit::new(geometry)?,
        })
    }

    /// The cache that it colours.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// Chooses the colour of one page, and sees to it that `host`'s pool has one.
    #[inline]
    pub fn place(&self, host: &impl Host, request: &Request) -> Choice {
        let Some(palette) = self.palettes.get(request.pool) else {
            return Choice::Any;
        };
        let supply = Supply {
            host,
            palette,
            leases: &self.leases,
            geometry: self.geometry,
            now: self.now.get(),
        };
        self.settle(host, request.last);
        let plan = match request.purpose {
            Purpose::Read(page) => self.plan_file(&supply, request, page, false),
            Purpose::Write(page) => self.plan_file(&supply, request, page, true),
            Purpose::Anon | Purpose::Reused => Plan::InTurn,
            Purpose::Replica { frame } => match self.plan_replica(&supply, request, frame) {
                Some(plan) => plan,
                None => return Choice::Any,
            },
            Purpose::Displaced => {
                return Choice::Color(Grant {
                    color: palette.donor(),
                    more: 0,
                    in_turn: false,
                    ticket: 0,
                })
            }
        };
        let choice = match plan {
            Plan::Confine(sequence, demand) => self.confine(&supply, sequence, demand),
            Plan::Watch(sequence) => self.in_turn(&supply, request, Some(sequence)),
            Plan::InTurn => self.in_turn(&supply, request, None),
        };
        match choice {
            Choice::Color(grant) => host.note(Account::of(grant.ticket).event(), 1),
            Choice::Any => host.note(Event::Uncolored, 1),
            Choice::Exchange { .. } => {}
        }
        choice
    }

    /// Counts the pages of a grant that were used, and takes back the rest.
    #[inline]
    fn settle(&self, host: &impl Host, receipt: Receipt) {
        if receipt.used == 0 && receipt.unused == 0 {
            return;
        }
        let account = Account::of(receipt.ticket);
        host.note(account.event(), receipt.used);
        let give_back = |taken: &Racy| taken.set(taken.get().wrapping_sub(receipt.unused));
        match account {
            Account::Run { sequence, color } => {
                if let Some(sequence) = self.sequences.get(sequence) {
                    sequence.read_on(receipt.used);
                    sequence.refund(color, receipt.unused);
                }
            }
            Account::FileTurn { turn, sequence } => {
                if let Some(sequence) = sequence.and_then(|slot| self.sequences.get(slot)) {
                    sequence.read_on(receipt.used);
                }
                if let Some(turn) = self.turns.get(turn) {
                    give_back(&turn.file);
                }
            }
            Account::AnonTurn { turn } => {
                if let Some(turn) = self.turns.get(turn) {
                    give_back(&turn.anon);
                }
            }
        }
    }

    #[inline]
    fn plan_file<H: Host>(
        &self,
        supply: &Supply<'_, H>,
        request: &Request,
        page: FilePage,
        writes: bool,
    ) -> Plan {
        let tuning = supply.host.tuning();
        if tuning.spare_small && !writes && self.fit.loads_alone(page.file, page.size) {
            return Plan::InTurn;
        }

        // The same-file heuristic for large files, and the same-application one for the rest.
        let end = page.index.saturating_add(1);
        let one_file = page.size.max(end) > tuning.threshold;
        let key = request.process ^ if one_file { page.file } else { 0 };
        let Some(sequence) = self.sequences.get(slot(key)) else {
            return Plan::InTurn;
        };
        sequence.claim(key, supply.now);
        if one_file && !sequence.is_scan(page.index, writes && end >= page.size) {
            return Plan::Watch(slot(key));
        }

        self.fit.note_confined(page.file);
        let pages = match one_file && !writes {
            true => page.size.saturating_sub(page.index).max(1),
            false => tuning.threshold,
        };
        let kind = match (one_file, writes) {
            (true, _) => Kind::LargeFile,
            (false, false) => Kind::SmallReads,
            (false, true) => Kind::SmallWrites,
        };
        Plan::Confine(slot(key), Demand { pages, kind })
    }

    /// Replicas are confined if their originals are, and otherwise left to the allocator.
    fn plan_replica<H: Host>(
        &self,
        supply: &Supply<'_, H>,
        request: &Request,
        frame: usize,
    ) -> Option<Plan> {
        let key = !request.thread;
        let sequence = self.sequences.get(slot(key))?;
        sequence.claim(key, supply.now);
        let demand = Demand {
            pages: supply.host.tuning().threshold,
            kind: Kind::Replicas,
        };
        let in_run = sequence.copies_run(self.geometry.color(frame));
        in_run.then_some(Plan::Confine(slot(key), demand))
    }

    /// The colour of the sequence in slot `index`.
    #[inline]
    fn confine<H: Host>(&self, supply: &Supply<'_, H>, index: usize, demand: Demand) -> Choice {
        let Some(sequence) = self.sequences.get(index) else {
            return Choice::Any;
        };
        let Some(color) = sequence.next_color(supply, demand) else {
            return Choice::Any;
        };
        let account = Account::Run {
            sequence: index,
            color,
        };
        Choice::Color(Grant {
            color,
            // Each replica depends on its own original.
            more: match demand.kind {
                Kind::Replicas => 0,
                _ => sequence.advance(MAX_GRANT),
            },
            in_turn: false,
            ticket: account.ticket(),
        })
    }

    /// The next colour in the thread's round.
    #[inline]
    fn in_turn<H: Host>(
        &self,
        supply: &Supply<'_, H>,
        request: &Request,
        sequence: Option<usize>,
    ) -> Choice {
        // Threads start at different colours, or small ones would all crowd into the first few.
        let start = slot(request.thread);
        let Some(turn) = self.turns.get(start) else {
            return Choice::Any;
        };
        let (taken, account) = match request.purpose {
            Purpose::Anon => (&turn.anon, Account::AnonTurn { turn: start }),
            _ => (
                &turn.file,
                Account::FileTurn {
                    turn: start,
                    sequence,
                },
            ),
        };
        let position = taken.get();
        let ahead = |skip| (self.geometry).color(position.wrapping_add(start + skip));
        let grant = |skip| {
            taken.set(position.wrapping_add(skip + 1 + MAX_GRANT));
            Choice::Color(Grant {
                color: ahead(skip),
                more: MAX_GRANT,
                in_turn: true,
                ticket: account.ticket(),
            })
        };

        let color = ahead(0);
        if supply.host.count(color) > 0 {
            return grant(0);
        }
        let mut reach = MAX_SKIP;
        if !turn.pause.spend() {
            match supply.restock(color, request.may_exchange) {
                Restock::Done => {}
                Restock::Exchange(pages) => return Choice::Exchange { color, pages },
                Restock::Failed => {
                    turn.pause.set(RESTOCK_PAUSE);
                    // Runs use up neighbouring colours, so the next ones are probably gone too.
                    reach = reach.max(self.geometry.colors() / 2);
                }
            }
        }
        match (0..=reach).find(|&skip| supply.host.count(ahead(skip)) > 0) {
            Some(skip) => {
                if skip > MAX_SKIP {
                    turn.pause.set(RESTOCK_PAUSE.saturating_sub(skip));
                }
                grant(skip)
            }
            None => {
                taken.set(position.wrapping_add(1));
                Choice::Any
            }
        }
    }

    /// Notes that a huge page is being allocated from the zone of pool number `pool`. True if
    /// another should be made of those that runs have broken up.
    pub fn rebuild(&self, pool: usize, zone: &ZoneState) -> bool {
        (self.palettes.get(pool)).is_some_and(|palette| palette.repay(zone))
    }

    /// Notes a read from the start of a file of `size` pages. True if the file's pages should be
    /// moved so that they take colours in turn.
    pub fn reread(&self, file: usize, size: usize) -> bool {
        self.fit.turns_hot(file, size)
    }

    /// Notes that every page of a file that [`Srm::reread`] named has been moved, if it needed to.
    pub fn spread(&self, file: usize) {
        self.fit.note_spread(file);
    }

    /// Lets time pass, and empties the pools that have fallen idle. `pool` finds one by number.
    pub fn tick<H: Host>(&self, pool: impl Fn(usize) -> Option<H>) {
        self.now.set(self.now.get().saturating_add(1));
        self.fit.tick();
        for (id, palette) in self.palettes.iter().enumerate() {
            let Some(host) = palette.is_active().then(|| pool(id)).flatten() else {
                continue;
            };
            if palette.tick() {
                host.ask(0);
                for color in 0..self.geometry.colors() {
                    host.trim(color, usize::MAX);
                }
            }
            host.recount();
        }
    }
}
