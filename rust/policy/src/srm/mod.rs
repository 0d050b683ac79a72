// SPDX-License-Identifier: GPL-2.0

//! SRM-buffer: file pages that are read together get the same cache colour.
//!
//! After Ding, Wang and Zhang, EuroSys 2011. A scan then passes through one small region of the
//! last-level cache at a time, and other programs keep the rest. Everything that is not scanned
//! takes colours in turn.
//!
//! [`Srm`] takes no lock: all CPUs call it at once, from inside the page allocator.

mod fit;
mod folios;
mod geometry;
mod grant;
mod host;
pub mod huge;
pub mod limits;
mod scans;
mod sequence;
mod shared;
mod stream;
mod supply;
mod tag;
#[cfg(test)]
mod tests;

pub use folios::{wants_group, Fallback};
pub use geometry::{Cache, Geometry, FALLBACK_COLORS, GROUP_ORDER, MAX_COLORS};
pub use grant::{Grant, Receipt, MAX_GRANT};
pub use host::{Choice, Event, FilePage, Host, Purpose, Request, Search, Tuning, ZoneState};
pub use scans::{is_confined, WINDOW};
pub use shared::Storage;
pub use stream::{Lane, Notice, Streams};
pub use tag::{Stage, Tag};

use fit::Fit;
use grant::Account;
use scans::Scans;
use sequence::Sequence;
use shared::{slot, Racy, SLOTS};
use supply::{Demand, Kind, Palette, Restock, Supply};

/// How often [`Srm::tick`] expects to be called.
pub const TICK_MS: u32 = 500;

/// How many missing colours a page taken in turn skips between searches, before any page will do.
const MAX_SKIP: usize = 4;
/// Missing colours that a thread meets after a failed search before it searches again.
const RESTOCK_PAUSE: usize = 16;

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

/// What is kept apart for single pages and for groups.
struct Tier<S: Storage> {
    /// By colour.
    leases: S::Table<Racy>,
    /// By zone.
    palettes: S::Table<Palette>,
}

impl<S: Storage> Tier<S> {
    fn new(geometry: Geometry, zones: usize) -> Option<Self> {
        Some(Self {
            leases: S::table(geometry.colors())?,
            palettes: S::table(zones)?,
        })
    }
}

/// A thread or a process has one sequence and one round for single pages, and others for groups.
#[inline]
fn key_for<H: Host>(owner: usize) -> usize {
    owner ^ (usize::from(H::ORDER) * 0x2545_f491)
}

/// The policy.
pub struct Srm<S: Storage> {
    geometry: Geometry,
    /// Ticks so far. It starts so that a slot that was never used is stale.
    now: Racy,
    sequences: S::Table<Sequence>,
    turns: S::Table<Turn>,
    singles: Tier<S>,
    groups: Tier<S>,
    fit: Fit<S>,
    scans: Scans<S>,
}

impl<S: Storage> Srm<S> {
    /// A policy for this many zones, or `None` if there is no memory for it.
    pub fn new(geometry: Geometry, pools: usize) -> Option<Self> {
        Self::in_epoch(geometry, pools, 1)
    }

    /// The same, for one that does not take the [`Tag`]s of another `epoch` for its own.
    pub fn in_epoch(geometry: Geometry, pools: usize, epoch: u8) -> Option<Self> {
        let now = Racy::default();
        now.set(2);
        Some(Self {
            geometry,
            now,
            sequences: S::table(SLOTS)?,
            turns: S::table(SLOTS)?,
            singles: Tier::new(geometry, pools)?,
            groups: Tier::new(geometry.in_units(GROUP_ORDER), pools)?,
            fit: Fit::new(geometry)?,
            scans: Scans::new(geometry, epoch)?,
        })
    }

    /// The cache that it colours.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    #[inline]
    fn tier<H: Host>(&self) -> &Tier<S> {
        match H::ORDER {
            0 => &self.singles,
            _ => &self.groups,
        }
    }

    /// Chooses the colour of one page, and sees to it that `host`'s pool has one.
    #[inline]
    pub fn place<H: Host>(&self, host: &H, request: &Request) -> Choice {
        let tier = self.tier::<H>();
        let Some(palette) = tier.palettes.get(request.pool) else {
            return Choice::Any;
        };
        let supply = Supply {
            host,
            palette,
            leases: &tier.leases,
            geometry: self.geometry.in_units(H::ORDER),
            now: self.now.get(),
        };
        self.settle(host, request.last);
        let plan = match request.purpose {
            Purpose::Read(page) => self.plan_file(&supply, request, page, false),
            Purpose::Write(page) => self.plan_file(&supply, request, page, true),
            Purpose::Scanned(page) => self.plan_scanned(&supply, request, page),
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
        let key = key_for::<H>(request.process) ^ if one_file { page.file } else { 0 };
        let Some(sequence) = self.sequences.get(slot(key)) else {
            return Plan::InTurn;
        };
        sequence.claim(key, supply.now);
        if one_file && !sequence.is_scan(page.index >> H::ORDER, writes && end >= page.size) {
            return Plan::Watch(slot(key));
        }

        self.fit.note_confined(page.file);
        let pages = match one_file && !writes {
            true => (page.size.saturating_sub(page.index) >> H::ORDER).max(1),
            false => supply.run_length(),
        };
        let kind = match (one_file, writes) {
            (true, _) => Kind::LargeFile,
            (false, false) => Kind::SmallReads,
            (false, true) => Kind::SmallWrites,
        };
        Plan::Confine(slot(key), Demand { pages, kind })
    }

    /// A page that moves into the sequence that it would have had, were it being loaded.
    fn plan_scanned<H: Host>(
        &self,
        supply: &Supply<'_, H>,
        request: &Request,
        page: FilePage,
    ) -> Plan {
        let threshold = supply.host.tuning().threshold;
        let process = key_for::<H>(request.process);
        let (key, kind) = match page.size > threshold {
            true => (process ^ page.file, Kind::LargeFile),
            false => (process, Kind::SmallReads),
        };
        let Some(sequence) = self.sequences.get(slot(key)) else {
            return Plan::InTurn;
        };
        sequence.claim(key, supply.now);
        Plan::Confine(
            slot(key),
            Demand {
                pages: supply.run_length(),
                kind,
            },
        )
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
            pages: supply.run_length(),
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
                _ => sequence.advance(MAX_GRANT >> H::ORDER),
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
        let start = slot(key_for::<H>(request.thread));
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
        let ahead = |skip| (supply.geometry).color(position.wrapping_add(start + skip));
        let grant = |skip| {
            taken.set(position.wrapping_add(skip + 1 + (MAX_GRANT >> H::ORDER)));
            Choice::Color(Grant {
                color: ahead(skip),
                more: MAX_GRANT >> H::ORDER,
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
                    reach = reach.max(supply.geometry.colors() / 2);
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
        let palettes = [&self.singles, &self.groups].map(|tier| tier.palettes.get(pool));
        (palettes.into_iter().flatten()).any(|palette| palette.repay(zone))
    }

    /// Notes a read from the start of a file of `size` pages. True if the file's pages should be
    /// moved so that they take colours in turn.
    pub fn reread(&self, file: usize, size: usize) -> bool {
        self.fit.turns_hot(file, size)
    }

    /// The same for a new mapping. Its rereads will go unseen, so it counts as two.
    pub fn mapped(&self, file: usize, size: usize) -> bool {
        self.reread(file, size) | self.reread(file, size)
    }

    /// The same for a read of `pages` at random, which are one reread once they add up to `size`.
    pub fn read_at_random(&self, file: usize, size: usize, pages: usize) -> bool {
        self.fit.adds_up(file, size, pages) && self.reread(file, size)
    }

    /// Whether a file of `size` pages could stay in the cache.
    #[inline]
    pub fn fits(&self, size: usize) -> bool {
        size <= self.geometry.capacity()
    }

    /// Notes that a process reads `pages` of a file in order, from `page` on, and updates the
    /// file's tag. True if they should be moved into a sequence, unless they are in one.
    #[inline]
    pub fn scan(&self, process: usize, page: FilePage, pages: usize, tag: &mut Tag) -> bool {
        let scanned = match self.fits(page.size) {
            true => {
                if page.index == 0 {
                    *tag = self.scans.small_read(*tag, process, page.size);
                }
                tag.stage == Stage::Moving
            }
            false => self.scans.large_read(page, pages),
        };
        if scanned {
            self.fit.note_confined(page.file);
        }
        scanned
    }

    /// The tag of a file whose new pages the policy is placing.
    #[inline]
    pub fn placed(&self, tag: Tag) -> Tag {
        self.scans.placed(tag)
    }

    /// Notes that every page of a file that [`Srm::reread`] named has been moved, if it needed to.
    pub fn spread(&self, file: usize) {
        self.fit.note_spread(file);
    }

    /// Lets time pass, and empties the pools that have fallen idle. `pool` finds one by number.
    pub fn tick<H: Host>(&self, pool: impl Fn(usize) -> Option<H>) {
        self.now.set(self.now.get().saturating_add(1));
        self.fit.tick();
        self.age(pool);
    }

    /// The part of [`Srm::tick`] that is for one kind of pool. Call it for the other kind too.
    pub fn age<H: Host>(&self, pool: impl Fn(usize) -> Option<H>) {
        for (id, palette) in self.tier::<H>().palettes.iter().enumerate() {
            let Some(host) = palette.is_active().then(|| pool(id)).flatten() else {
                continue;
            };
            if palette.tick() {
                host.ask(0);
                for color in 0..self.geometry.in_units(H::ORDER).colors() {
                    host.trim(color, usize::MAX);
                }
            }
            host.recount();
        }
    }
}
