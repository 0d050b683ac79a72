// SPDX-License-Identifier: GPL-2.0

//! The calls from the page allocator and the page cache.

use super::files::{stats, tunables};
use super::reuse::retag;
use super::table::{Table, View};
use crate::policy::srm::{Choice, FilePage, Lane, Notice, Purpose, Request, Stage, MAX_GRANT};
use crate::sys::context::{MaySleep, Rcu};
use crate::sys::hooks::colors::{trace_place, Colors, Wanted};
use crate::sys::{file::File, free::FreePage, task::Task, zone::Zone};
use core::ops::Range;
use kernel::{c_str, prelude::*};

#[inline]
fn notice(lane: Lane, file: &File, index: usize) -> Notice {
    Notice {
        lane,
        task: Task::current().address(),
        file: file.address(),
        index,
    }
}

impl Table {
    /// Notes that the current task's next allocation is for a page that no grant covers.
    #[inline(never)]
    fn begin_file(&self, lane: Lane, file: &File, index: usize) {
        let notice = notice(lane, file, index);
        let page = FilePage {
            file: file.id(),
            index,
            size: file.pages(),
        };
        let purpose = match lane {
            Lane::Writes => Purpose::Write(page),
            _ if file.is_code(index) => Purpose::Reused,
            _ => Purpose::Read(page),
        };
        retag(file, |tag| {
            // The data pages of a running program do not send it back to be set free again.
            if !(matches!(purpose, Purpose::Reused) || tag.stage == Stage::Free && file.is_mapped())
            {
                *tag = self.algorithm.placed(*tag);
            }
        });
        self.begin(notice, purpose);
    }

    /// Notes that the current task's next allocation is for a copy of some page.
    pub(super) fn announce_copy(&self, purpose: Purpose) {
        let notice = Notice {
            lane: Lane::Other,
            task: Task::current().address(),
            file: match purpose {
                Purpose::Scanned(page) => page.file,
                _ => 0,
            },
            index: 0,
        };
        // Only pages that take colours in turn, or one colour, can share one answer.
        if !(matches!(purpose, Purpose::Reused | Purpose::Scanned(_)) && self.continues(notice)) {
            self.begin(notice, purpose);
        }
    }

    #[inline(never)]
    fn announce_replica(&self, frame: usize) {
        self.announce_copy(Purpose::Replica { frame });
    }

    #[inline]
    fn continues(&self, notice: Notice) -> bool {
        let continues = self
            .local
            .with(|local| Some(local.streams.continues(notice)));
        continues == Some(true)
    }

    fn begin(&self, notice: Notice, purpose: Purpose) {
        self.local.with(|local| {
            local.streams.begin(notice, purpose);
            Some(())
        });
    }
}

#[vtable]
impl Colors for Table {
    #[inline]
    fn announce(&self, _: &Rcu, wanted: Wanted<'_>) {
        let (lane, file, index) = match wanted {
            Wanted::Read(file, index) => (Lane::Reads, file, index),
            Wanted::Write(file, index) => (Lane::Writes, file, index),
            Wanted::Replica(frame) => return self.announce_replica(frame),
        };
        if !self.continues(notice(lane, file, index)) {
            self.begin_file(lane, file, index);
        }
    }

    /// Serves a page that a grant covers.
    #[inline]
    fn alloc(&self, _: &Rcu, zone: Zone) -> Option<FreePage> {
        let task = Task::current().address();
        self.local.with(|local| {
            let (id, cpu) = (local.id_of(zone), local.cpu);
            let take = |color| self.pool(id)?.take(color, cpu);
            local.streams.serve((task, id), self.geometry(), take)
        })
    }

    /// Asks the algorithm for a colour, and for a grant for the pages that follow.
    fn alloc_slow(&self, cx: Option<&MaySleep>, zone: Zone) -> Option<FreePage> {
        let (task, id) = (Task::current(), zone.id());
        if !self.id.applies_to(task) {
            stats::skipped_cgroup.inc();
            return None;
        }
        let (cpu, (Notice { lane, index, .. }, purpose, last)) =
            (self.local).with(|local| Some((local.cpu, local.streams.describe(task.address()))))?;
        let pool = self.pool(id)?;
        let (thread, process) = task.ids();
        let mut request = Request {
            purpose,
            pool: id,
            thread,
            process,
            may_exchange: cx.is_some(),
            last,
        };
        let mut exchanged = false;
        let grant = loop {
            let choice = self.algorithm.place(&View { pool }, &request);
            trace_place(
                zone,
                purpose,
                (lane == Lane::Reads).then_some(index),
                choice,
            );
            match choice {
                Choice::Color(grant) => break grant,
                Choice::Exchange { color, pages } if !exchanged => {
                    self.exchange(cx?, zone, color, pages);
                    (request.may_exchange, request.last) = (false, Default::default());
                    exchanged = true;
                }
                Choice::Exchange { .. } | Choice::Any => return None,
            }
        };
        if grant.color >= self.geometry().colors() {
            self.id.reject(c_str!("chose a colour that does not exist"));
            return None;
        }
        if grant.more > MAX_GRANT {
            self.id.reject(c_str!("granted more pages than the limit"));
            return None;
        }

        self.local.with(|local| {
            // The stream is another if the task has changed CPU, or has slept in an exchange.
            if grant.more > 0 && local.cpu == cpu && !exchanged {
                local.streams.keep(lane, (task.address(), id), grant);
            }
            pool.take(grant.color, local.cpu)
        })
    }

    fn small_folios(&self, _: &Rcu, possible: bool) -> bool {
        let limit = possible && tunables::large_folios.get() == 0;
        match limit {
            true => stats::folios_limited.inc(),
            false => stats::folios_left_large.inc(),
        }
        limit
    }

    fn read(&self, cx: Option<&MaySleep>, file: &File, bytes: Range<usize>, in_order: bool) {
        if let Some(cx) = cx {
            self.note_read(cx, file, bytes, in_order);
        }
    }

    fn map(&self, cx: Option<&MaySleep>, file: &File, address: usize, code: bool) {
        if let Some(cx) = cx {
            self.note_mapping(cx, file, address, code);
        }
    }

    fn huge(&self, _: &Rcu, zone: Zone) {
        let id = zone.id();
        let Some(pool) = self.pool(id).filter(|pool| pool.rebuilder.accepts()) else {
            return;
        };
        // Interrupts may be off, so this makes do with the zone's state, which needs no lock.
        if tunables::rebuild_huge.get() != 0 && self.algorithm.rebuild(id, &zone.state()) {
            pool.rebuilder.ask();
        }
    }

    fn drain(&self, _: &Rcu, zone: Zone) -> usize {
        (self.pool(zone.id())).map_or(0, |pool| self.empty(pool))
    }

    fn shortfall(&self, _: &Rcu, zone: Zone) -> usize {
        self.pool(zone.id()).map_or(0, |pool| pool.shortfall())
    }
}
