// SPDX-License-Identifier: GPL-2.0

//! The worker: grants requests, shows the algorithm each domain, and carries out its orders.
//!
//! It runs only while there are claims or requests.

use super::board::{Board, Who};
use super::files::{counter, params, stats};
use super::table::{job_of, number_of, Deadline, Table};
use super::{claim::Claim, requests::Request, Shared};
use crate::policy::token::room::{rest_ms, FLUSH_MS, MAX_DOMAIN_CLAIMS};
use crate::policy::token::{self, Job, Memory};
use crate::sys::context::{MaySleep, Rcu};
use crate::sys::{domain::Domain, heap, hooks::protection::trace_handover, machine, task};
use core::sync::atomic::Ordering::Relaxed;
use kernel::alloc::flags::GFP_NOWAIT;
use kernel::rbtree::{RBTree, RBTreeNodeReservation};
use kernel::{prelude::*, sync::Arc, types::ARef};

/// A domain and its claims. `claims` and `jobs` go together, the oldest first.
struct Contest {
    domain: ARef<Domain>,
    number: u32,
    /// The cgroup's statistics are recent enough.
    flushed: Deadline,
    arbiter: token::Domain,
    claims: KVec<Claim>,
    jobs: KVec<Job>,
}

impl Contest {
    /// Fails with `ENOSPC` for want of a slot.
    fn admit(&mut self, table: &Table, request: Request) -> Result {
        let mm = request.pending.mm();
        if Rcu::read(|rcu| table.claim(rcu, job_of(mm), self.number).is_some()) {
            return Ok(());
        }
        if self.claims.len() >= MAX_DOMAIN_CLAIMS {
            return Err(ENOSPC);
        }
        // Nothing may fail once the claim has its slot.
        self.claims.reserve(1, GFP_NOWAIT)?;
        self.jobs.reserve(1, GFP_NOWAIT)?;
        let claim = Claim::new(table, mm, request.pid, self.number, self.domain.place());
        self.claims.push(claim.ok_or(ENOSPC)?, GFP_NOWAIT)?;
        Ok(self.jobs.push(Job::default(), GFP_NOWAIT)?)
    }

    /// The domain's memory, and whether it can swap.
    fn sample(&self, cx: &MaySleep, table: &Table) -> (Memory, bool) {
        let now = machine::now_ns();
        let news = table.domains.with(self.number, |slot| {
            (slot.reclaimed.take(), slot.overridden.take())
        });
        let (reclaimed, overridden) = news.unwrap_or_default();
        let flush = !self.flushed.is_ahead();
        let contents = self.domain.contents(cx, flush);
        if flush {
            self.flushed.set(FLUSH_MS);
        }
        let can_swap = contents.can_swap;
        (table.domains).with(self.number, |slot| slot.can_swap.store(can_swap, Relaxed));
        let memory = Memory {
            now,
            reclaimed,
            overridden,
            ..(self.domain.room()).memory(&contents, machine::pages() as u64)
        };
        (memory, can_swap)
    }

    fn consult(&mut self, cx: &MaySleep, shared: &Shared, board: &mut Board) {
        let (table, params) = (&shared.table, params());
        let (memory, can_swap) = self.sample(cx, table);
        for (claim, job) in self.claims.iter_mut().zip(self.jobs.iter_mut()) {
            let sample = claim.sample(shared, can_swap);
            if core::mem::take(&mut claim.is_new) {
                *job = Job::new(&sample, memory.now);
            }
            job.observe(&sample, memory.now, &params);
            cx.pause();
        }

        let claims = &self.claims;
        let mut report = |index: usize, reason| {
            counter(reason).inc();
            if let Some(&Claim { who, .. }) = claims.get(index) {
                trace_handover(who.place, who.pid, reason);
                board.note(memory.now, who, reason);
            }
        };
        (self.arbiter).decide(&memory, &mut self.jobs, &params, &mut report);

        let mut has_holders = false;
        for (claim, job) in self.claims.iter_mut().zip(self.jobs.iter()) {
            let order = job.order();
            if order.keep {
                claim.obey(table, order);
                has_holders |= order.protect;
                claim.walk(cx, &self.domain, can_swap);
            } else {
                claim.end(table);
            }
            cx.pause();
        }
        table.domains.with(self.number, |slot| {
            slot.has_holders.store(has_holders, Relaxed)
        });
        heap::retain(&mut self.claims, |claim| !claim.has_ended());
        heap::retain(&mut self.jobs, |job| job.order().keep);
    }
}

/// All that the worker owns. Dropping it takes back every token, and clears every tag.
pub(super) struct State {
    shared: Arc<Shared>,
    /// By their serial numbers, and so the oldest first.
    contests: RBTree<u64, Contest>,
    last_serial: u64,
}

impl State {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            contests: RBTree::new(),
            last_serial: 0,
        }
    }

    /// Returns the milliseconds until the next, unless nothing is left to do.
    pub(super) fn round(&mut self, cx: &MaySleep) -> Option<u32> {
        let start = task::cpu_ns();
        for request in self.shared.requests.take() {
            match self.grant(request) {
                Ok(()) => {}
                Err(error) if error == ENOMEM => stats::no_memory.inc(),
                Err(_) => stats::untracked.inc(),
            }
            cx.pause();
        }

        // Held throughout, so that the lists are never behind a counter or an order.
        let mut board = self.shared.board.lock();
        for contest in self.contests.values_mut() {
            contest.consult(cx, &self.shared, &mut board);
        }
        board.list(|| self.jobs());
        self.shared.census.take(self.jobs().map(|(_, job)| job));
        drop(board);

        self.close_empty_contests();
        self.contests.values().next()?;
        Some(rest_ms(task::cpu_ns().saturating_sub(start)))
    }

    /// A failure can leave a contest with no claim, which ends with the round.
    fn grant(&mut self, request: Request) -> Result {
        let (domains, number) = (&self.shared.table.domains, number_of(&request.domain));
        let serial = match domains.with(number, |slot| slot.serial.load(Relaxed)) {
            Some(serial) => serial,
            None => self.open_contest(&request.domain)?,
        };
        let contest = self.contests.get_mut(&serial).ok_or(ENOENT)?;
        contest.admit(&self.shared.table, request)
    }

    fn open_contest(&mut self, domain: &Domain) -> Result<u64> {
        let node = RBTreeNodeReservation::new(GFP_NOWAIT)?;
        self.last_serial += 1;
        let (table, serial) = (&self.shared.table, self.last_serial);
        let contest = Contest {
            number: Rcu::read(|rcu| table.add_domain(rcu, domain, serial)).ok_or(ENOSPC)?,
            domain: domain.into(),
            flushed: Deadline::default(),
            arbiter: token::Domain::default(),
            claims: KVec::new(),
            jobs: KVec::new(),
        };
        self.contests.insert(node.into_node(serial, contest));
        Ok(serial)
    }

    fn close_empty_contests(&mut self) {
        let mut next = self.contests.cursor_front();
        while let Some(cursor) = next {
            let (_, contest) = cursor.current();
            next = if contest.claims.is_empty() {
                self.shared.table.remove_domain(&contest.domain);
                cursor.remove_current().0
            } else {
                cursor.move_next()
            };
        }
    }

    fn jobs(&self) -> impl Iterator<Item = (Who, &Job)> {
        self.contests.values().flat_map(|contest| {
            let names = contest.claims.iter().map(|claim| claim.who);
            names.zip(contest.jobs.iter())
        })
    }
}

impl Drop for State {
    fn drop(&mut self) {
        let table = &self.shared.table;
        for contest in self.contests.values_mut() {
            contest.claims.iter_mut().for_each(|claim| claim.end(table));
            table.remove_domain(&contest.domain);
        }
    }
}
