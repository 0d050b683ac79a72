// SPDX-License-Identifier: GPL-2.0

//! Serving allocations from a grant, without asking the policy about each.
//!
//! Asking costs more than the allocation itself. So each CPU remembers one grant for each kind of
//! stream. A grant ends when the task, the pool or the file changes, the index jumps, or the pool
//! has no page of its colour. If a task loses its CPU at a bad time, a page gets the wrong colour.

use super::{FilePage, Geometry, Grant, Purpose, Receipt};

const NO_POOL: usize = usize::MAX;

/// Allocations that are alike.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Lane {
    #[default]
    Anon,
    Reads,
    Writes,
    Other,
}

/// What a task has said of its next allocation. Tasks and files are only compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Notice {
    pub lane: Lane,
    pub task: usize,
    pub file: usize,
    pub index: usize,
}

#[derive(Clone, Copy, Debug)]
struct Stream {
    notice: Notice,
    purpose: Purpose,
    /// The grant's, or [`NO_POOL`] once that has ended.
    pool: usize,
    /// Its colour is that of the last page.
    grant: Grant,
    left: usize,
}

/// One CPU's streams of units of one order.
#[derive(Debug)]
pub struct Streams<const ORDER: u8> {
    /// By [`Lane`].
    lanes: [Stream; Lane::Other as usize + 1],
    /// What the next allocation is for.
    next: Lane,
}

impl<const ORDER: u8> Default for Streams<ORDER> {
    fn default() -> Self {
        let idle = Stream {
            notice: Notice::default(),
            purpose: Purpose::Anon,
            pool: NO_POOL,
            grant: Grant {
                color: 0,
                more: 0,
                in_turn: false,
                ticket: 0,
            },
            left: 0,
        };
        Self {
            lanes: [idle; Lane::Other as usize + 1],
            next: Lane::Anon,
        }
    }
}

impl<const ORDER: u8> Streams<ORDER> {
    #[inline]
    #[allow(clippy::indexing_slicing, reason = "there is a stream for every lane")]
    fn stream(&mut self, lane: Lane) -> &mut Stream {
        &mut self.lanes[lane as usize]
    }

    /// Takes a notice if it continues a grant. Otherwise call [`Self::begin`].
    #[inline]
    pub fn continues(&mut self, notice: Notice) -> bool {
        let stream = self.stream(notice.lane);
        let last = &mut stream.notice;
        let follows = last.file == notice.file
            && (notice.lane == Lane::Other || last.index.wrapping_add(1 << ORDER) == notice.index);
        let continues = stream.left > 0 && last.task == notice.task && follows;
        if continues {
            last.index = notice.index;
            self.next = notice.lane;
        }
        continues
    }

    /// Takes a notice, and ends its stream's grant.
    pub fn begin(&mut self, notice: Notice, purpose: Purpose) {
        let stream = self.stream(notice.lane);
        (stream.notice, stream.purpose, stream.pool) = (notice, purpose, NO_POOL);
        self.next = notice.lane;
    }

    /// Serves an allocation from a grant, if one covers it and `take` finds a page of the colour.
    #[inline]
    pub fn serve<P>(
        &mut self,
        (task, pool): (usize, usize),
        geometry: Geometry,
        take: impl FnOnce(usize) -> Option<P>,
    ) -> Option<P> {
        let stream = self.stream(self.next);
        if stream.left == 0 || stream.pool != pool || stream.notice.task != task {
            return None;
        }
        let grant = &mut stream.grant;
        grant.color = geometry.color(grant.color + usize::from(grant.in_turn));
        let page = take(grant.color)?;
        stream.left -= 1;
        self.next = Lane::Anon;
        Some(page)
    }

    /// Ends the grant that could not serve a task's allocation, and says what that is for.
    pub fn describe(&mut self, task: usize) -> (Notice, Purpose, Receipt) {
        let next = core::mem::take(&mut self.next);
        let announced = self.stream(next).notice.task == task;
        let lane = if announced { next } else { Lane::Anon };
        let stream = self.stream(lane);
        let receipt = Receipt {
            ticket: stream.grant.ticket,
            used: stream.grant.more.saturating_sub(stream.left),
            unused: stream.left,
        };
        (stream.notice.task, stream.grant.more, stream.left) = (task, 0, 0);
        let index = stream.notice.index;
        let purpose = match stream.purpose {
            Purpose::Read(page) => Purpose::Read(FilePage { index, ..page }),
            Purpose::Write(page) => Purpose::Write(FilePage { index, ..page }),
            other => other,
        };
        (stream.notice, purpose, receipt)
    }

    /// Remembers a new grant, unless another task has taken the stream meanwhile.
    pub fn keep(&mut self, lane: Lane, (task, pool): (usize, usize), grant: Grant) {
        let stream = self.stream(lane);
        if stream.notice.task == task {
            (stream.pool, stream.grant, stream.left) = (pool, grant, grant.more);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{collection::vec, prelude::*};

    type Streams = super::Streams<0>;

    /// A task and a pool.
    const OWNER: (usize, usize) = (1, 0);

    fn grant(more: usize, in_turn: bool, ticket: u32) -> Grant {
        Grant {
            color: 6,
            more,
            in_turn,
            ticket,
        }
    }

    fn read(index: usize) -> Notice {
        Notice {
            lane: Lane::Reads,
            task: OWNER.0,
            file: 7,
            index,
        }
    }

    fn announce(streams: &mut Streams, notice: Notice) {
        let page = FilePage {
            file: notice.file,
            index: notice.index,
            size: 100,
        };
        if !streams.continues(notice) {
            streams.begin(
                notice,
                match notice.lane {
                    Lane::Anon => Purpose::Anon,
                    Lane::Reads => Purpose::Read(page),
                    Lane::Writes => Purpose::Write(page),
                    Lane::Other => Purpose::Reused,
                },
            );
        }
    }

    fn serve(streams: &mut Streams, owner: (usize, usize)) -> Option<usize> {
        streams.serve(owner, Geometry::new(8, 0).unwrap(), Some)
    }

    /// Streams in which page 0 of a file has been read, with a grant for three more.
    fn reading() -> Streams {
        let mut streams = Streams::default();
        announce(&mut streams, read(0));
        let (Notice { lane, .. }, ..) = streams.describe(OWNER.0);
        streams.keep(lane, OWNER, grant(3, false, 9));
        streams
    }

    #[test]
    fn a_run_keeps_its_colour_while_faults_between_take_turns() {
        let mut streams = reading();
        let (Notice { lane, .. }, ..) = streams.describe(OWNER.0);
        streams.keep(lane, OWNER, grant(3, true, 0));
        let colors = [1, 2, 3].map(|index| {
            announce(&mut streams, read(index));
            [(); 2].map(|()| serve(&mut streams, OWNER).unwrap())
        });
        assert_eq!(colors, [[6, 7], [6, 0], [6, 1]]);
        assert!(!streams.continues(read(4)));
        assert_eq!(serve(&mut streams, OWNER), None);
    }

    #[test]
    fn a_grant_of_groups_goes_on_in_steps_of_a_group() {
        let mut streams = super::Streams::<2>::default();
        streams.begin(read(0), Purpose::Reused);
        streams.keep(Lane::Reads, OWNER, grant(3, false, 9));
        assert!(!streams.continues(read(1)) && streams.continues(read(4)));
    }

    #[test]
    fn a_jump_another_file_or_another_task_ends_a_grant() {
        for notice in [
            read(2),
            Notice { file: 8, ..read(1) },
            Notice { task: 2, ..read(1) },
        ] {
            let mut streams = reading();
            announce(&mut streams, notice);
            assert_eq!(serve(&mut streams, (notice.task, OWNER.1)), None);
            let (Notice { lane, .. }, _, receipt) = streams.describe(notice.task);
            assert_eq!((lane, receipt.ticket, receipt.unused), (Lane::Reads, 9, 3));
        }
    }

    #[test]
    fn a_page_that_the_grant_cannot_serve_is_described_by_its_own_index() {
        let mut streams = reading();
        announce(&mut streams, read(1));
        assert_eq!(serve(&mut streams, OWNER), Some(6));
        announce(&mut streams, read(2));
        assert_eq!(serve(&mut streams, (OWNER.0, 5)), None);
        let (_, purpose, receipt) = streams.describe(OWNER.0);
        assert!(matches!(purpose, Purpose::Read(FilePage { index: 2, .. })));
        assert_eq!((receipt.used, receipt.unused), (1, 2));
    }

    #[test]
    fn a_task_gets_neither_the_notice_nor_the_grant_of_another() {
        let mut streams = reading();
        announce(&mut streams, read(1));
        assert_eq!(serve(&mut streams, (2, OWNER.1)), None);
        assert!(matches!(
            streams.describe(2),
            (
                Notice {
                    lane: Lane::Anon,
                    ..
                },
                Purpose::Anon,
                _
            )
        ));
        streams.keep(Lane::Anon, OWNER, grant(3, true, 0));
        assert_eq!(serve(&mut streams, (2, OWNER.1)), None);
        assert_eq!(serve(&mut streams, OWNER), None);
    }

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn grants_and_receipts_add_up(steps in vec((0..4usize, 0..16u8, 0..8usize), 0..200)) {
            let lanes = [Lane::Anon, Lane::Reads, Lane::Writes, Lane::Other];
            let (mut streams, mut indices) = (Streams::default(), [0; 4]);
            // For each ticket, the pages served and left, and what its receipts have said.
            let (mut books, mut receipts) = (Vec::new(), Vec::new());
            let mut tickets = [0; 4];
            for (lane, mishap, more) in steps {
                let owner = (1 + usize::from(mishap == 0), usize::from(mishap == 1));
                indices[lane] += 1 + usize::from(mishap == 2);
                if lanes[lane] != Lane::Anon {
                    let notice = Notice { lane: lanes[lane], task: owner.0, ..read(indices[lane]) };
                    announce(&mut streams, notice);
                }
                let take = |color| (mishap != 3).then_some(color);
                if streams.serve(owner, Geometry::new(8, 0).unwrap(), take).is_some() {
                    let (served, left): &mut (usize, usize) = &mut books[tickets[lane]];
                    (*served, *left) = (*served + 1, *left - 1);
                    continue;
                }
                let (described, _, receipt) = streams.describe(owner.0);
                prop_assert_eq!(described.lane, lanes[lane]);
                receipts.push(receipt);
                if mishap != 4 {
                    tickets[lane] = books.len();
                    streams.keep(described.lane, owner, grant(more, false, books.len() as u32));
                    books.push((0, more));
                }
            }
            for lane in lanes {
                streams.begin(Notice { lane, ..read(0) }, Purpose::Anon);
                receipts.push(streams.describe(OWNER.0).2);
            }
            for (ticket, book) in (0..).zip(books) {
                let own = receipts.iter().filter(|receipt| receipt.ticket == ticket);
                let sum = own.fold((0, 0), |sum, r| (sum.0 + r.used, sum.1 + r.unused));
                prop_assert_eq!(sum, book);
            }
        }
    }
}
