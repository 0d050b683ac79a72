// SPDX-License-Identifier: GPL-2.0

//! What faults and reclaim know of jobs, claims and domains: a slot of atomics for each.
//!
//! The tag of an address space or a domain is the number of its slot, or 0. A job's slot starts
//! the list of its claims. Only the worker takes, links and frees slots.
//!
//! A slot can be freed and taken again while a hook is looking at it. Slots hold only numbers, so
//! the worst that follows is one wrong answer, or one event that is counted for another job.

use crate::policy::token::room::{MAX_CLAIMS, PACE_LIFETIME_MS, PROTECT_LIFETIME_MS};
use crate::policy::token::{Order, Pace};
use crate::sys::context::{Rcu, Unlocked};
use crate::sys::{domain::Domain, machine, mm::Mm, sparse::Sparse};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use kernel::prelude::*;

/// Set in the tag of an address space that has a request with the worker.
pub(super) const PENDING: u32 = 1 << 31;

/// The number of an address space's job, or 0.
#[inline]
pub(super) fn job_of(mm: &Mm) -> u32 {
    mm.tag().load(Acquire) & !PENDING
}

/// The number of a domain, or 0.
#[inline]
pub(super) fn number_of(domain: &Domain) -> u32 {
    domain.tag().load(Acquire)
}

/// A time on the coarse clock, before which something holds.
#[derive(Default)]
pub(super) struct Deadline(AtomicU64);

impl Deadline {
    /// Writes at most once a tick, since every reclaiming CPU may call it.
    #[inline]
    pub(super) fn set(&self, ms: u32) {
        let then = machine::coarse_ms().saturating_add(ms.into());
        if self.0.load(Relaxed) != then {
            self.0.store(then, Relaxed);
        }
    }

    #[inline]
    pub(super) fn is_ahead(&self) -> bool {
        machine::coarse_ms() < self.0.load(Relaxed)
    }

    fn clear(&self) {
        self.0.store(0, Relaxed);
    }
}

/// Something that reclaim tells the worker. If it is lost in a race, it is soon told again.
#[derive(Default)]
pub(super) struct Flag(AtomicBool);

impl Flag {
    #[inline]
    pub(super) fn raise(&self) {
        if !self.0.load(Relaxed) {
            self.0.store(true, Relaxed);
        }
    }

    pub(super) fn take(&self) -> bool {
        self.0.load(Relaxed) && self.0.swap(false, Relaxed)
    }
}

/// Each slot has a cache line to itself, so that unrelated jobs share none.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct JobSlot {
    /// Its first claim. The slot is free without one, once no fault is left in it.
    first: AtomicU32,
    /// The faults in progress. Each takes back what it added, whoever has the slot by then.
    faults: AtomicU32,
    pub(super) refaults: AtomicU64,
    pub(super) stall: AtomicU64,
    /// When the refaults that its threads have made are paid for.
    pub(super) paid_at: AtomicU64,
}

impl JobSlot {
    #[inline]
    pub(super) fn begin_fault(&self) {
        self.faults.fetch_add(1, Relaxed);
    }

    #[inline]
    pub(super) fn end_fault(&self) {
        self.faults.fetch_sub(1, Relaxed);
    }

    #[inline]
    pub(super) fn is_faulting(&self) -> bool {
        self.faults.load(Relaxed) != 0
    }
}

#[derive(Default)]
#[repr(align(64))]
pub(super) struct ClaimSlot {
    /// Whose it is. The slot is free if this is 0.
    job: AtomicU32,
    domain: AtomicU32,
    /// The job's next claim.
    next: AtomicU32,
    /// The job's refaults that the domain is to blame for.
    pub(super) refaults: AtomicU64,
    /// The last order, whose parts lapse unless the worker repeats them.
    protect: AtomicBool,
    protect_until: Deadline,
    by_cpu: AtomicBool,
    stretch: AtomicU32,
    pace_until: Deadline,
}

impl ClaimSlot {
    pub(super) fn publish(&self, order: Order) {
        self.protect_until.set(PROTECT_LIFETIME_MS);
        self.protect.store(order.protect, Relaxed);
        let Some(pace @ (Pace::Cpu(stretch) | Pace::Elapsed(stretch))) = order.pace else {
            return self.pace_until.clear();
        };
        self.by_cpu.store(matches!(pace, Pace::Cpu(_)), Relaxed);
        self.stretch.store(stretch, Relaxed);
        self.pace_until.set(PACE_LIFETIME_MS);
    }

    #[inline]
    pub(super) fn protects(&self) -> bool {
        self.protect.load(Relaxed) && self.protect_until.is_ahead()
    }

    #[inline]
    pub(super) fn pace(&self) -> Option<Pace> {
        let stretch = self.stretch.load(Relaxed);
        (self.pace_until.is_ahead()).then(|| match self.by_cpu.load(Relaxed) {
            true => Pace::Cpu(stretch),
            false => Pace::Elapsed(stretch),
        })
    }
}

#[derive(Default)]
#[repr(align(64))]
pub(super) struct DomainSlot {
    /// The worker's name for it, which is never used again. The slot is free if this is 0.
    pub(super) serial: AtomicU64,
    pub(super) has_holders: AtomicBool,
    pub(super) can_swap: AtomicBool,
    pub(super) reclaimed: Flag,
    pub(super) overridden: Flag,
    /// It has reclaimed so recently that it explains the refaults in it.
    pub(super) blamed: Deadline,
    /// Reclaim ignores its tokens.
    pub(super) standing_down: Deadline,
}

/// Slots that are numbered from 1.
pub(super) struct Slots<T>(Sparse<T>);

impl<T: Default> Slots<T> {
    fn new(cx: &Unlocked) -> Result<Self> {
        let slots = Sparse::new(cx, MAX_CLAIMS, None)?;
        // The first are needed just when a free page is hardest to find.
        Rcu::read(|rcu| _ = slots.make(rcu, 0));
        Ok(Self(slots))
    }

    #[inline]
    pub(super) fn get<'a>(&'a self, rcu: &'a Rcu, number: u32) -> Option<&'a T> {
        self.0.get(rcu, number.checked_sub(1)? as usize)
    }

    /// For a caller that is not in a hook. `visit` must not sleep.
    pub(super) fn with<R>(&self, number: u32, visit: impl FnOnce(&T) -> R) -> Option<R> {
        Rcu::read(|rcu| self.get(rcu, number).map(visit))
    }

    /// The lowest, so that few pages of slots are ever needed.
    fn free<'a>(&'a self, rcu: &'a Rcu, is_free: impl Fn(&T) -> bool) -> Option<(u32, &'a T)> {
        let slots = (0..MAX_CLAIMS).map_while(|index| self.0.make(rcu, index));
        (1..).zip(slots).find(|(_, slot)| is_free(slot))
    }
}

pub(super) struct Table {
    /// Tells it from the tables before it, in which faults that are still in progress began.
    pub(super) epoch: u64,
    pub(super) jobs: Slots<JobSlot>,
    pub(super) claims: Slots<ClaimSlot>,
    pub(super) domains: Slots<DomainSlot>,
}

impl Table {
    pub(super) fn new(cx: &Unlocked) -> Result<Self> {
        Ok(Self {
            epoch: machine::now_ns(),
            jobs: Slots::new(cx)?,
            claims: Slots::new(cx)?,
            domains: Slots::new(cx)?,
        })
    }

    /// A job's claims, the oldest first. The list ends early at one that has just been freed.
    #[inline]
    pub(super) fn claims_of<'a>(
        &'a self,
        rcu: &'a Rcu,
        job: u32,
    ) -> impl Iterator<Item = &'a ClaimSlot> {
        let mut link = self.jobs.get(rcu, job).map(|slot| &slot.first);
        let claims = core::iter::from_fn(move || {
            let claim = self.claims.get(rcu, link?.load(Acquire))?;
            link = Some(&claim.next);
            (claim.job.load(Relaxed) == job).then_some(claim)
        });
        claims.take(MAX_CLAIMS)
    }

    #[inline]
    pub(super) fn claim<'a>(
        &'a self,
        rcu: &'a Rcu,
        job: u32,
        domain: u32,
    ) -> Option<&'a ClaimSlot> {
        let mut claims = self.claims_of(rcu, job);
        claims.find(|claim| claim.domain.load(Relaxed) == domain)
    }

    /// Whether the last order of any domain was to protect a job.
    pub(super) fn holds(&self, rcu: &Rcu, job: u32) -> bool {
        let mut claims = self.claims_of(rcu, job);
        claims.any(|claim| claim.protect.load(Relaxed))
    }

    /// The link in a job's list that has the number `to`, which is 0 for the last.
    fn link<'a>(&'a self, rcu: &'a Rcu, job: u32, to: u32) -> Option<&'a AtomicU32> {
        let first = core::iter::once(&self.jobs.get(rcu, job)?.first);
        let rest = self.claims_of(rcu, job).map(|claim| &claim.next);
        Iterator::chain(first, rest).find(|link| link.load(Relaxed) == to)
    }

    /// Gives an address space a claim in a domain, making it a job if it is none yet.
    pub(super) fn add_claim(&self, rcu: &Rcu, mm: &Mm, domain: u32) -> Option<u32> {
        let (number, claim) = (self.claims).free(rcu, |slot| slot.job.load(Relaxed) == 0)?;
        let job = match job_of(mm) {
            0 => self.clean_job(rcu)?,
            job => job,
        };
        let last = self.link(rcu, job, 0)?;
        claim.publish(Order::default());
        claim.refaults.store(0, Relaxed);
        claim.next.store(0, Relaxed);
        claim.domain.store(domain, Relaxed);
        claim.job.store(job, Relaxed);
        last.store(number, Release);
        mm.tag().fetch_or(job, Release);
        Some(number)
    }

    fn clean_job(&self, rcu: &Rcu) -> Option<u32> {
        let is_free = |slot: &JobSlot| slot.first.load(Relaxed) == 0 && !slot.is_faulting();
        let (number, job) = self.jobs.free(rcu, is_free)?;
        for total in [&job.refaults, &job.stall, &job.paid_at] {
            total.store(0, Relaxed);
        }
        Some(number)
    }

    /// A job ends with its last claim.
    pub(super) fn remove_claim(&self, rcu: &Rcu, mm: &Mm, number: u32) {
        let job = job_of(mm);
        let (link, claim) = (self.link(rcu, job, number), self.claims.get(rcu, number));
        if let Some((link, claim)) = link.zip(claim) {
            link.store(claim.next.load(Relaxed), Release);
            claim.job.store(0, Relaxed);
        }
        if self.claims_of(rcu, job).next().is_none() {
            mm.tag().fetch_and(PENDING, Relaxed);
        }
    }

    pub(super) fn add_domain(&self, rcu: &Rcu, domain: &Domain, serial: u64) -> Option<u32> {
        let (number, slot) = (self.domains).free(rcu, |slot| slot.serial.load(Relaxed) == 0)?;
        slot.serial.store(serial, Relaxed);
        slot.has_holders.store(false, Relaxed);
        slot.can_swap.store(false, Relaxed);
        slot.reclaimed.take();
        slot.overridden.take();
        slot.blamed.clear();
        slot.standing_down.clear();
        domain.tag().store(number, Release);
        Some(number)
    }

    /// It must have no claims.
    pub(super) fn remove_domain(&self, domain: &Domain) {
        let number = domain.tag().swap(0, Relaxed);
        (self.domains).with(number, |slot| slot.serial.store(0, Relaxed));
    }
}
