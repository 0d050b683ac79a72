// SPDX-License-Identifier: GPL-2.0

//! Serving an allocation of one page or one group: from a grant, or by asking the algorithm.

use super::files::stats;
use super::reuse::retag;
use super::store::{Store, Tier, View};
use super::table::Table;
use crate::policy::srm::{Choice, FilePage, Lane, Notice, Purpose, Request, Stage, MAX_GRANT};
use crate::sys::context::{MaySleep, Rcu};
use crate::sys::hooks::colors::{trace_place, Allocates, Wanted};
use crate::sys::{file::File, free::FreePage, task::Task, zone::Zone};
use kernel::c_str;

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
    fn begin_file<const ORDER: u8>(&self, lane: Lane, file: &File, index: usize)
    where
        Store: Tier<ORDER>,
    {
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
        self.begin::<ORDER>(notice, purpose);
    }

    /// Notes that the current task's next allocation is for a copy of some page.
    pub(super) fn announce_copy<const ORDER: u8>(&self, purpose: Purpose)
    where
        Store: Tier<ORDER>,
    {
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
        if !(matches!(purpose, Purpose::Reused | Purpose::Scanned(_))
            && self.continues::<ORDER>(notice))
        {
            self.begin::<ORDER>(notice, purpose);
        }
    }

    #[inline(never)]
    fn announce_replica(&self, frame: usize) {
        self.announce_copy::<0>(Purpose::Replica { frame });
    }

    #[inline]
    fn continues<const ORDER: u8>(&self, notice: Notice) -> bool
    where
        Store: Tier<ORDER>,
    {
        let continues = self
            .local
            .with(|local| Some(Store::streams(local).continues(notice)));
        continues == Some(true)
    }

    fn begin<const ORDER: u8>(&self, notice: Notice, purpose: Purpose)
    where
        Store: Tier<ORDER>,
    {
        self.local.with(|local| {
            Store::streams(local).begin(notice, purpose);
            Some(())
        });
    }
}

impl<const ORDER: u8> Allocates<ORDER> for Table
where
    Store: Tier<ORDER>,
{
    #[inline]
    fn announce(&self, _: &Rcu, wanted: Wanted<'_>) {
        let (lane, file, index) = match wanted {
            Wanted::Read(file, index) => (Lane::Reads, file, index),
            Wanted::Write(file, index) => (Lane::Writes, file, index),
            Wanted::Replica(frame) => return self.announce_replica(frame),
        };
        if !self.continues::<ORDER>(notice(lane, file, index)) {
            self.begin_file::<ORDER>(lane, file, index);
        }
    }

    /// Serves a page that a grant covers.
    #[inline]
    fn alloc(&self, _: &Rcu, zone: Zone) -> Option<FreePage<ORDER>> {
        let task = Task::current().address();
        self.local.with(|local| {
            let (id, cpu) = (local.id_of(zone), local.cpu);
            let take = |color| self.store(id)?.pool().take(color, cpu);
            Store::streams(local).serve((task, id), self.geometry().in_units(ORDER), take)
        })
    }

    /// Asks the algorithm for a colour, and for a grant for the pages that follow.
    fn alloc_slow(&self, cx: Option<&MaySleep>, zone: Zone) -> Option<FreePage<ORDER>> {
        let (task, id) = (Task::current(), zone.id());
        if !self.id.applies_to(task) {
            stats::skipped_cgroup.add(usize::from(ORDER == 0));
            return None;
        }
        let (cpu, (Notice { lane, index, .. }, purpose, last)) = (self.local)
            .with(|local| Some((local.cpu, Store::streams(local).describe(task.address()))))?;
        // Only the page cache gets groups. Anonymous folios of that size span their colours as it is.
        if ORDER > 0 && lane == Lane::Anon {
            return None;
        }
        let store = self.store(id)?;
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
            let choice = self.algorithm.place(&View::<ORDER>(store), &request);
            trace_place(
                zone,
                ORDER,
                purpose,
                (lane == Lane::Reads).then_some(index),
                choice,
            );
            match choice {
                Choice::Color(grant) => break grant,
                Choice::Exchange { color, pages } if !exchanged => {
                    self.exchange::<ORDER>(cx?, zone, color, pages);
                    (request.may_exchange, request.last) = (false, Default::default());
                    exchanged = true;
                }
                Choice::Exchange { .. } | Choice::Any => {
                    if ORDER > 0 {
                        self.fall_back();
                    }
                    return None;
                }
            }
        };
        if grant.color >= self.geometry().in_units(ORDER).colors() {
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
                Store::streams(local).keep(lane, (task.address(), id), grant);
            }
            store.pool().take(grant.color, local.cpu)
        })
    }
}
