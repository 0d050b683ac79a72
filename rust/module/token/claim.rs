// SPDX-License-Identifier: GPL-2.0

//! A job in one domain, as the worker has it: taking its samples, and carrying out its orders.

use super::table::{job_of, Table};
use super::{board::Who, walk::Walker, Shared};
use crate::policy::token::{Order, Sample, Walk};
use crate::sys::context::{MaySleep, Rcu};
use crate::sys::domain::{Domain, Place};
use crate::sys::hooks::protection::{trace_order, trace_walk};
use crate::sys::mm::{Kind, Mm};
use crate::sys::task::{Name, Pid};
use core::sync::atomic::Ordering::Relaxed;
use kernel::types::ARef;

pub(super) struct Claim {
    /// Its slot, or 0 once it has ended.
    number: u32,
    mm: ARef<Mm>,
    pid: Pid,
    pub(super) who: Who,
    /// It has yet to be shown to the algorithm.
    pub(super) is_new: bool,
    order: Order,
    walker: Option<Walker>,
    /// The walks that have finished, and the result of the last.
    walks: u64,
    warm: u64,
}

impl Claim {
    /// `None` if there is no slot for it.
    pub(super) fn new(table: &Table, mm: &Mm, pid: Pid, domain: u32, place: Place) -> Option<Self> {
        Some(Self {
            number: Rcu::read(|rcu| table.add_claim(rcu, mm, domain))?,
            mm: mm.into(),
            who: Who {
                place,
                pid: pid.number(),
                name: Name::default(),
            },
            pid,
            is_new: true,
            order: Order::default(),
            walker: None,
            walks: 0,
            warm: 0,
        })
    }

    /// Anonymous and shared memory count only if the domain `can_swap`.
    pub(super) fn sample(&mut self, shared: &Shared, can_swap: bool) -> Sample {
        let (table, mm) = (&shared.table, &*self.mm);
        let job = table.jobs.with(job_of(mm), |job| {
            (job.stall.load(Relaxed), job.is_faulting())
        });
        let (stall, faulting) = job.unwrap_or_default();
        let refaults = (table.claims).with(self.number, |claim| claim.refaults.load(Relaxed));
        let swappable = |kind| if can_swap { mm.pages(kind) as u64 } else { 0 };
        let mut sample = Sample {
            anon: swappable(Kind::Anon),
            swapped: swappable(Kind::Swapped),
            file: swappable(Kind::Shared).saturating_add(mm.pages(Kind::File) as u64),
            refaults: refaults.unwrap_or(0),
            stall,
            walks: self.walks,
            warm: self.warm,
            holds: mm.is_spared(),
            exited: !mm.is_alive(),
            excluded: !shared.id.applies_to(mm),
            ..Sample::default()
        };
        let Some(activity) = self.pid.activity() else {
            // Whoever else uses the address space can claim it afresh.
            sample.exited = true;
            return sample;
        };
        sample.priority = activity.nice.saturating_neg();
        sample.cpu = activity.cpu_ns;
        sample.running = activity.running && !faulting;
        sample.blocked = activity.blocked || faulting;
        // After exec the name is another program's.
        if !sample.exited {
            self.who.name = activity.name;
        }
        sample
    }

    pub(super) fn obey(&mut self, table: &Table, order: Order) {
        if (order.protect, order.pace) != (self.order.protect, self.order.pace) {
            trace_order(self.who.place, self.who.pid, order);
        }
        self.publish(table, order);
        if self.walker.is_none() {
            self.walker = order.walk.map(Walker::new);
        }
    }

    fn publish(&mut self, table: &Table, order: Order) {
        table.claims.with(self.number, |claim| claim.publish(order));
        // Only on a change: this restarts the watchdog's count.
        if order.protect != self.order.protect {
            let holds = Rcu::read(|rcu| table.holds(rcu, job_of(&self.mm)));
            self.mm.spare(holds);
        }
        self.order = order;
    }

    /// Takes its walk, if it has one, a turn further.
    pub(super) fn walk(&mut self, cx: &MaySleep, domain: &Domain, can_swap: bool) {
        let Some(walker) = &mut self.walker else {
            return;
        };
        if let Some(warm) = walker.turn(cx, &self.mm, domain, can_swap) {
            let aged = walker.kind() == Walk::Age;
            trace_walk(self.who.place, self.who.pid, aged, warm);
            self.warm = warm as u64;
            self.walks += 1;
            self.walker = None;
        }
    }

    /// Takes back its token and its slot. It must not be dropped without this.
    pub(super) fn end(&mut self, table: &Table) {
        self.publish(table, Order::default());
        Rcu::read(|rcu| table.remove_claim(rcu, &self.mm, self.number));
        self.number = 0;
    }

    pub(super) fn has_ended(&self) -> bool {
        self.number == 0
    }
}
