// SPDX-License-Identifier: GPL-2.0

//! What happens in faults and in reclaim. They count, and follow the worker's last orders.

use super::files::{stats, tunables};
use super::table::{job_of, number_of, ClaimSlot, JobSlot};
use super::{requests::Pending, Shared};
use crate::policy::token::faults::{is_stall, Refault};
use crate::policy::token::{room, Pace};
use crate::sys::hooks::protection::{trace_override, Event, Memo, Pass, Protection};
use crate::sys::{context::Rcu, domain::Domain, machine, mm::Mm, task};
use core::sync::atomic::Ordering::Relaxed;
use kernel::prelude::*;

impl Shared {
    /// Failure is harmless: the next refault asks again.
    fn request_claim(&self, mm: &Mm, domain: &Domain) {
        match Pending::new(mm).map(|pending| self.requests.add(pending, domain)) {
            Some(Ok(())) => self.bell.ring(),
            Some(Err(_)) => stats::untracked.inc(),
            None => {}
        }
    }

    /// Puts a refault down to one of its domains, and says whether that one explains it. If so, a
    /// token for a wider domain would be of no use to the job.
    fn blame(&self, rcu: &Rcu, mm: &Mm, domain: &Domain, pages: usize) -> bool {
        let number = number_of(domain);
        let claim = self.table.claim(rcu, job_of(mm), number);
        if let Some(claim) = claim {
            claim.refaults.fetch_add(pages as u64, Relaxed);
        }
        if !domain.room().is_short() {
            return false;
        }
        if claim.is_none() {
            self.request_claim(mm, domain);
        }
        let slot = self.table.domains.get(rcu, number);
        slot.is_some_and(|slot| slot.blamed.is_ahead())
    }

    /// How a job's refaults are spaced out. One that is protected anywhere never waits.
    fn pace(&self, rcu: &Rcu, mm: &Mm, job: u32, may_delay: bool) -> Option<Pace> {
        if !may_delay || mm.is_spared() {
            return None;
        }
        self.table.claims_of(rcu, job).find_map(ClaimSlot::pace)
    }
}

/// The delay that is due after a refault. `start_cpu` is 0 unless it began under [`Pace::Cpu`].
fn delay(job: &JobSlot, pace: Pace, start: u64, end: u64, start_cpu: u64) -> u64 {
    let (cost, stretch) = match pace {
        Pace::Cpu(_) if start_cpu == 0 || machine::cpu_is_free() => return 0,
        Pace::Cpu(stretch) => (task::cpu_ns().saturating_sub(start_cpu), stretch),
        Pace::Elapsed(stretch) => (end.saturating_sub(start), stretch),
    };
    let (refault, longest) = (Refault { start, end, cost }, tunables::max_delay_ms.get());
    let mut paid_at = 0;
    _ = job.paid_at.fetch_update(Relaxed, Relaxed, |before| {
        paid_at = refault.paid_at(before, stretch, longest as u32);
        Some(paid_at)
    });
    refault.delay(paid_at)
}

#[vtable]
impl Protection for Shared {
    fn refault(&self, rcu: &Rcu, mm: &Mm, domain: &Domain, node: usize, pages: usize) {
        if !self.id.applies_to(mm) {
            return stats::skipped_cgroup.inc();
        }
        if let Some(job) = self.table.jobs.get(rcu, job_of(mm)) {
            // With no fault in progress, this is read() or swapoff().
            if !job.is_faulting() {
                return;
            }
            job.refaults.fetch_add(pages as u64, Relaxed);
        }
        let mut next = Some(domain);
        while let Some(domain) = next.filter(|domain| !self.blame(rcu, mm, domain, pages)) {
            next = domain.wider(node);
        }
    }

    fn fault_begin(&self, rcu: &Rcu, mm: &Mm, may_delay: bool) -> Option<Memo> {
        let number = job_of(mm);
        let job = self.table.jobs.get(rcu, number)?;
        job.begin_fault();
        let start_cpu = match self.pace(rcu, mm, number, may_delay) {
            Some(Pace::Cpu(_)) => task::cpu_ns(),
            _ => 0,
        };
        Some([
            self.table.epoch,
            number.into(),
            may_delay.into(),
            job.refaults.load(Relaxed),
            start_cpu,
            machine::now_ns(),
        ])
    }

    fn fault_end(&self, rcu: &Rcu, mm: &Mm, memo: Memo, major: bool) -> u64 {
        let [epoch, number, may_delay, refaults, start_cpu, start] = memo;
        let job = self.table.jobs.get(rcu, number as u32);
        let Some(job) = job.filter(|_| epoch == self.table.epoch) else {
            return 0;
        };
        let end = machine::now_ns();
        let elapsed = end.saturating_sub(start);
        let pace = self.pace(rcu, mm, number as u32, major && may_delay != 0);
        let delay = pace.map_or(0, |pace| delay(job, pace, start, end, start_cpu));
        if major || is_stall(elapsed, job.refaults.load(Relaxed) != refaults) {
            job.stall.fetch_add(elapsed.saturating_add(delay), Relaxed);
        }
        job.end_fault();
        delay
    }

    fn pass(&self, rcu: &Rcu, domain: &Domain, pages: usize, exempt: bool) -> Pass {
        let mut pass = Pass::default();
        if exempt {
            stats::exempt.inc();
            return pass;
        }
        // A cgroup that is left out can still be the domain of a descendant that is not.
        let slot = self.table.domains.get(rcu, number_of(domain));
        if slot.is_some() || self.id.applies_to(domain) {
            pass.write_batch = room::write_batch(pages);
        }
        if let Some(slot) = slot {
            slot.reclaimed.raise();
            slot.blamed.set(room::BLAME_MS);
            pass.sparing = slot.has_holders.load(Relaxed) && !slot.standing_down.is_ahead();
            pass.can_swap = slot.can_swap.load(Relaxed);
        }
        pass
    }

    fn protects(&self, rcu: &Rcu, mm: &Mm, domain: &Domain) -> bool {
        let claim = self.table.claim(rcu, job_of(mm), number_of(domain));
        claim.is_some_and(ClaimSlot::protects)
    }

    fn overridden(&self, rcu: &Rcu, domain: &Domain, round_ns: u64, desperate: bool) {
        // Desperate reclaim has been counted when it began to ignore the tokens.
        if !desperate {
            stats::overrides.inc();
        }
        if let Some(slot) = self.table.domains.get(rcu, number_of(domain)) {
            let ms = room::stand_down_ms(round_ns, desperate);
            trace_override(domain.place(), ms);
            slot.overridden.raise();
            slot.standing_down.set(ms);
        }
    }

    fn count(&self, event: Event) {
        match event {
            Event::Spared { pages } => stats::pages_spared.add(pages),
            Event::WaitedForWrites => stats::write_waits.inc(),
            Event::Delayed { us } => {
                stats::delays.inc();
                stats::delay_us.add(us);
            }
        }
    }
}
