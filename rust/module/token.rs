// SPDX-License-Identifier: GPL-2.0

//! The `token` policy: keeps each domain's state between the kernel's samples, and shows it.
//!
//! The one lock is taken by the kernel's worker and by readers of sysfs, never by a fault or by
//! reclaim. Nothing waits for memory while holding it.

use crate::control::{show_number, File, Policy, Tunable};
use crate::policy::token::{Domain, Job, Params, Reason, Role, MS};
use crate::sys::counter::Counter;
use crate::sys::sysfs::Output;
use crate::sys::token::{
    Arbiter, DomainSample, Event, JobSample, OrderSlot, Place, Process, Registration,
};
use core::fmt::Write;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use kernel::alloc::{flags::__GFP_NOWARN, Flags};
use kernel::rbtree::RBTree;
use kernel::sync::{Arc, Mutex};
use kernel::{c_str, new_mutex, page::PAGE_SIZE, prelude::*};

tunables!(tunables {
    thrash_percent: super::DEFAULT.thrash_percent as usize, 0..=99;
    max_holders: super::DEFAULT.max_holders as usize, 1..=512;
    hold_ms: super::DEFAULT.hold_ms as usize, 100..=86_400_000;
    hold_factor: super::DEFAULT.hold_factor as usize, 0..=1000;
    self_reclaim_ms: super::DEFAULT.self_reclaim_ms as usize, 50..=3_600_000;
    unsuitable_ms: super::DEFAULT.unsuitable_ms as usize, 0..=3_600_000;
    idle_ms: super::DEFAULT.idle_ms as usize, 20..=3_600_000;
    cold_ms: super::DEFAULT.cold_ms as usize, 20..=3_600_000;
    guest_percent: super::DEFAULT.guest_percent as usize, 0..=50;
    waiter_percent: super::DEFAULT.waiter_percent as usize, 1..=100;
    max_delay_ms: 50, 1..=crate::sys::token::MAX_DELAY_MS;
});

counters!(stats {
    taken_thrashing,
    taken_fits,
    taken_priority,
    taken_small,
    lost_exit,
    lost_idle,
    lost_expired,
    lost_self_reclaim,
    lost_crowded,
    lost_displaced,
    lost_calm,
    lost_cgroup,
    no_memory,
});

const DEFAULT: Params = Params::DEFAULT;
/// The hand-overs that are remembered, and the jobs that are listed. Each list fits a page.
const HISTORY: usize = 32;
const LISTED: usize = 40;

fn params() -> Params {
    Params {
        thrash_percent: tunables::thrash_percent.get() as u64,
        max_holders: tunables::max_holders.get() as u64,
        hold_ms: tunables::hold_ms.get() as u64,
        hold_factor: tunables::hold_factor.get() as u64,
        self_reclaim_ms: tunables::self_reclaim_ms.get() as u64,
        unsuitable_ms: tunables::unsuitable_ms.get() as u64,
        idle_ms: tunables::idle_ms.get() as u64,
        cold_ms: tunables::cold_ms.get() as u64,
        guest_percent: tunables::guest_percent.get() as u64,
        waiter_percent: tunables::waiter_percent.get() as u64,
    }
}

fn counter(reason: Reason) -> &'static Counter {
    match reason {
        Reason::Thrashing => &stats::taken_thrashing,
        Reason::Fits => &stats::taken_fits,
        Reason::Priority => &stats::taken_priority,
        Reason::Small => &stats::taken_small,
        Reason::Exit => &stats::lost_exit,
        Reason::Idle => &stats::lost_idle,
        Reason::Expired => &stats::lost_expired,
        Reason::SelfReclaim => &stats::lost_self_reclaim,
        Reason::Crowded => &stats::lost_crowded,
        Reason::Displaced => &stats::lost_displaced,
        Reason::Calm => &stats::lost_calm,
        Reason::Cgroup => &stats::lost_cgroup,
    }
}

fn no_wait() -> Flags {
    GFP_NOWAIT | __GFP_NOWARN
}

/// The number of jobs of some kind. Anyone may read it, so that must not take the lock.
struct Census {
    is: fn(&Job) -> bool,
    count: AtomicUsize,
}

impl Census {
    const fn of(is: fn(&Job) -> bool) -> Self {
        let count = AtomicUsize::new(0);
        Self { is, count }
    }
}

static JOBS: Census = Census::of(|_| true);
static HOLDERS: Census = Census::of(|job| job.role() == Role::Holder);
static GUESTS: Census = Census::of(|job| job.role() == Role::Guest);
static WAITERS: Census = Census::of(|job| standing(job) == Some("waiting"));
static CENSUS: [&Census; 4] = [&JOBS, &HOLDERS, &GUESTS, &WAITERS];

/// A domain and its jobs. The first `len` of `ids` and of `jobs` go together; the rest are spare.
struct Table {
    place: Place,
    domain: Domain,
    ids: KVec<(u64, Process)>,
    jobs: KVec<Job>,
    len: usize,
    /// What this table has added to each of [`CENSUS`].
    counted: [usize; 4],
}

impl Table {
    fn new(place: Place) -> Self {
        Self {
            place,
            domain: Domain::default(),
            ids: KVec::new(),
            jobs: KVec::new(),
            len: 0,
            counted: [0; 4],
        }
    }

    /// Lines the jobs up with `samples`, and shows each its own. Jobs that there is no memory for
    /// are left off the end, where the newest are.
    fn observe(&mut self, samples: &[JobSample], now: u64, params: &Params) {
        self.len = 0;
        for raw in samples {
            let sample = raw.sample();
            let mut unmatched = self.ids.iter().skip(self.len);
            let from = match unmatched.position(|(id, _)| *id == raw.id()) {
                Some(offset) => self.len + offset,
                None => match self.add(raw, Job::new(&sample, now), samples) {
                    Ok(index) => index,
                    Err(_) => return stats::no_memory.inc(),
                },
            };
            self.ids.swap(self.len, from);
            self.jobs.swap(self.len, from);
            // An exiting process loses its name before its address space.
            if !sample.exited {
                self.ids[self.len].1 = raw.process();
            }
            self.jobs[self.len].observe(&sample, now, params);
            self.len += 1;
        }
    }

    /// Stores a new job in the place of one that has gone, or else at the end.
    fn add(&mut self, raw: &JobSample, job: Job, samples: &[JobSample]) -> Result<usize> {
        let id = (raw.id(), raw.process());
        let gone = |(id, _): &(u64, Process)| samples.iter().all(|raw| raw.id() != *id);
        if let Some(offset) = self.ids.iter().skip(self.len).position(gone) {
            let index = self.len + offset;
            (self.ids[index], self.jobs[index]) = (id, job);
            return Ok(index);
        }
        self.ids.reserve(1, no_wait())?;
        self.jobs.push(job, no_wait())?;
        self.ids.push(id, no_wait())?;
        Ok(self.jobs.len() - 1)
    }

    fn live(&self) -> impl Iterator<Item = (&Process, &Job)> {
        let processes = self.ids.iter().map(|(_, process)| process);
        let all = processes.zip(self.jobs.iter()).take(self.len);
        all.filter(|(_, job)| job.order().keep)
    }

    fn update_census(&mut self) {
        let counts = CENSUS.map(|kind| self.live().filter(|(_, job)| (kind.is)(job)).count());
        let before = core::mem::replace(&mut self.counted, counts);
        for ((kind, now), before) in CENSUS.iter().zip(counts).zip(before) {
            kind.count.fetch_add(now.wrapping_sub(before), Relaxed);
        }
    }
}

#[derive(Clone, Copy)]
struct HandOver {
    now: u64,
    place: Place,
    process: Process,
    reason: Reason,
}

struct State {
    tables: RBTree<u64, Table>,
    /// The oldest first.
    history: [Option<HandOver>; HISTORY],
}

impl State {
    fn jobs(&self) -> impl Iterator<Item = (Place, &Process, &Job)> {
        self.tables.values().flat_map(|table| {
            let place = table.place;
            table.live().map(move |(who, job)| (place, who, job))
        })
    }
}

impl Arbiter for Mutex<State> {
    fn decide(&self, domain: &DomainSample, samples: &[JobSample], orders: &mut [OrderSlot]) {
        let (id, place, memory, params) = (domain.id(), domain.place(), domain.memory(), params());
        let mut state = self.lock();
        let State { tables, history } = &mut *state;
        if tables.get(&id).is_none()
            && (tables.try_create_and_insert(id, Table::new(place), no_wait())).is_err()
        {
            stats::no_memory.inc();
        }
        let Some(table) = tables.get_mut(&id) else {
            return;
        };

        table.observe(samples, memory.now, &params);
        let ids = &table.ids;
        let mut report = |index: usize, reason| {
            counter(reason).inc();
            let Some(&(_, process)) = ids.get(index) else {
                return;
            };
            domain.trace(&process, reason);
            history.copy_within(1.., 0);
            history[HISTORY - 1] = Some(HandOver {
                now: memory.now,
                place,
                process,
                reason,
            });
        };
        let jobs = &mut table.jobs[..table.len];
        table.domain.decide(&memory, jobs, &params, &mut report);

        let max_delay_ms = tunables::max_delay_ms.get() as u32;
        for (slot, job) in orders.iter_mut().zip(jobs.iter()) {
            slot.fill(job.order(), max_delay_ms);
        }
        table.update_census();
        if table.live().next().is_none() {
            tables.remove(&id);
        }
    }
}

/// The word for a job's standing, if it has one worth showing.
fn standing(job: &Job) -> Option<&'static str> {
    match job.role() {
        Role::Holder if job.order().protect => Some("holder"),
        Role::Holder => Some("yielding"),
        Role::Guest => Some("guest"),
        Role::Contender if job.is_unsuitable() => Some("unsuitable"),
        Role::Contender => job.is_thrashing().then_some("waiting"),
    }
}

/// The policy while it is on.
pub(crate) struct Token(Registration<Mutex<State>>);

impl Token {
    fn show_holders(token: Option<&Self>, out: &mut Output<'_>) -> Result {
        let Some(token) = token else { return Ok(()) };
        let state = token.0.arbiter().lock();
        // If the page runs out, it is the jobs without a token that are left off.
        let with = state.jobs().filter(|job| job.2.role() != Role::Contender);
        let without = state.jobs().filter(|job| job.2.role() == Role::Contender);
        let mut rows = Iterator::chain(with, without)
            .filter_map(|(place, who, job)| Some((place, who, standing(job)?, job)));
        for (place, who, standing, job) in rows.by_ref().take(LISTED) {
            let kib = job.size().saturating_mul(PAGE_SIZE as u64 / 1024);
            let ms = match job.role() {
                Role::Contender => job.waited() / MS,
                _ => job.held() / MS,
            };
            writeln!(out, "{place} {who} {standing} {kib} {ms}")?;
        }
        match rows.count() {
            0 => Ok(()),
            more => Ok(writeln!(out, "... {more}")?),
        }
    }

    fn show_handovers(token: Option<&Self>, out: &mut Output<'_>) -> Result {
        let Some(token) = token else { return Ok(()) };
        for event in token.0.arbiter().lock().history.iter().flatten() {
            let (ms, place, who) = (event.now / MS, event.place, event.process);
            let (taken, reason) = (event.reason.is_grant(), event.reason.name());
            let verb = if taken { "taken" } else { "lost" };
            writeln!(out, "{ms} {place} {who} {verb} {reason}")?;
        }
        Ok(())
    }
}

/// A file under `stats/` for something that the kernel counts.
macro_rules! event {
    ($name:literal, $event:ident) => {
        File::read_only(c_str!($name), |_, out| {
            show_number(out, Event::$event.count())
        })
    };
}

/// A file under `stats/` for the number of jobs of some kind.
macro_rules! census {
    ($name:literal, $kind:ident) => {
        File::read_only(c_str!($name), |token, out| {
            show_number(out, token.map_or(0, |_| $kind.count.load(Relaxed)))
        })
    };
}

impl Policy for Token {
    const NAME: &'static CStr = c_str!("token");
    const COUNTERS: &'static [&'static Counter] = stats::ALL;
    const FILES: &'static [File<Self>] = &[
        File {
            mode: 0o400,
            ..File::read_only(c_str!("holders"), Self::show_holders)
        },
        File {
            mode: 0o400,
            ..File::read_only(c_str!("handovers"), Self::show_handovers)
        },
    ];
    const GAUGES: &'static [File<Self>] = &[
        event!("pages_spared", Spared),
        event!("pages_cold", Cold),
        event!("overrides", Overrides),
        event!("write_waits", WriteWaits),
        event!("exempt", Exempt),
        event!("delays", Delays),
        event!("delay_us", DelayUs),
        event!("untracked", Untracked),
        event!("skipped_cgroup", SkippedCgroup),
        census!("jobs", JOBS),
        census!("holders", HOLDERS),
        census!("guests", GUESTS),
        census!("waiters", WAITERS),
    ];

    fn tunables() -> &'static [&'static Tunable] {
        tunables::ALL
    }

    fn start() -> Result<Self> {
        CENSUS.iter().for_each(|kind| kind.count.store(0, Relaxed));
        let state = State {
            tables: RBTree::new(),
            history: [None; HISTORY],
        };
        let state = Arc::pin_init(new_mutex!(state, "pagewise_token"), GFP_KERNEL)?;
        Registration::new(state).map(Self)
    }
}
