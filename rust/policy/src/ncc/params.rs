// SPDX-License-Identifier: GPL-2.0

//! The tunables, and the verdicts that follow from them and from a page's history.

use super::{worth_rescuing, History, Remedy, Review};

/// The tunables. `Documentation/ncc.rst` describes each.
#[derive(Clone, Copy, Debug)]
pub struct Params {
    pub threshold: u8,
    pub max_percent: u8,
    pub min_free_percent: u8,
    pub reclaim_ratio: u8,
    pub displace: bool,
    pub defer: bool,
    pub write_backoff: bool,
    pub promote: bool,
    pub promote_secs: u32,
    pub idle_secs: u32,
    pub mapped: bool,
    pub scan_pages: u32,
    pub scan_ms: u32,
    pub observe: bool,
}

/// What to do about a use of a remote page.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Verdict {
    Wait,
    CopyNow,
    /// Leave the copy to a worker.
    CopyLater,
    /// Migrate the original. Only for a [`Use::Sample`] of a page that is alone.
    Move,
}

/// How a remote page came to be seen in a mapping.
#[derive(Clone, Copy, Debug)]
pub enum Use {
    Fault,
    /// A fault in an executable mapping.
    TextFault,
    /// The scan found it accessed. It is `alone` if no other process or replica has it.
    Sample {
        alone: bool,
    },
    /// The same, but perhaps by a thread on another node. See [`History::sampled_among`].
    SampleAmong {
        probes: bool,
    },
    /// The scan is about to unmap it, so that the next fault makes a replica.
    Earned,
}

impl Params {
    pub const DEFAULT: Self = Self {
        threshold: 2,
        max_percent: 50,
        min_free_percent: 2,
        reclaim_ratio: 2,
        displace: true,
        defer: false,
        write_backoff: true,
        promote: true,
        promote_secs: 5,
        idle_secs: 30,
        mapped: true,
        scan_pages: 65536,
        scan_ms: 200,
        observe: false,
    };

    /// A node read a remote page of which it has no replica; `amid_writes` if its file is dirty.
    #[inline]
    pub fn read(&self, history: &mut History, amid_writes: bool) -> Verdict {
        let threshold = match amid_writes && self.write_backoff {
            true => History::threshold_amid_writes(self.threshold),
            false => self.threshold,
        };
        if self.observe || !history.read(threshold) {
            Verdict::Wait
        } else if self.defer {
            Verdict::CopyLater
        } else {
            Verdict::CopyNow
        }
    }

    /// The history after a page's first read, unless that read earns a replica or leaves none.
    pub fn first_read(&self) -> Option<History> {
        let mut history = History::default();
        let waits = self.read(&mut history, false) == Verdict::Wait;
        (waits && history != History::default()).then_some(history)
    }

    pub fn may_map(&self) -> bool {
        self.mapped && !self.observe
    }

    /// A node used a remote page, of which it has no replica, through a mapping.
    pub fn map(&self, history: &mut History, usage: Use) -> Verdict {
        let earned = match usage {
            Use::Fault => history.read(self.threshold),
            Use::TextFault => history.text_fault(self.threshold),
            Use::Sample { alone } => match history.sampled(alone && self.promote) {
                Remedy::Move => return Verdict::Move,
                remedy => remedy == Remedy::Copy,
            },
            Use::SampleAmong { probes } => history.sampled_among(probes),
            Use::Earned => {
                history.earn();
                true
            }
        };
        match earned {
            true => Verdict::CopyNow,
            false => Verdict::Wait,
        }
    }

    /// The history of a page whose replica a write has ended, after `reads`.
    pub fn written(&self, history: History, reads: u32) -> History {
        match self.write_backoff {
            true => history.replica_written(reads),
            false => History::default(),
        }
    }

    pub fn review(&self) -> Review {
        Review {
            promote_ms: self.promote_secs.saturating_mul(1000),
            idle_ms: self.idle_secs.saturating_mul(1000),
        }
    }

    /// Whether a folio that reclaim chose should move to a node with `copies` of its `pages`.
    pub fn rescues(&self, pages: usize, copies: usize, idle_ms: u32) -> bool {
        self.promote && worth_rescuing(pages, copies, idle_ms, self.review().idle_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use Verdict::{CopyLater, CopyNow, Move, Wait};

    const DEFAULT: Params = Params::DEFAULT;

    /// The read that first gets another verdict than to wait, and that verdict.
    fn first_copy(
        params: Params,
        mut history: History,
        amid_writes: bool,
    ) -> Option<(u32, Verdict)> {
        let mut reads = (1..1000).map(|read| (read, params.read(&mut history, amid_writes)));
        reads.find(|&(_, verdict)| verdict != Wait)
    }

    fn mapped<const N: usize>(params: Params, usage: Use) -> [Verdict; N] {
        let mut history = History::default();
        [usage; N].map(|usage| params.map(&mut history, usage))
    }

    #[test]
    fn reads_are_copied_at_once_later_or_never() {
        let copy = |params| first_copy(params, History::default(), false);
        assert_eq!(copy(DEFAULT), Some((2, CopyNow)));
        assert_eq!(
            copy(Params {
                defer: true,
                ..DEFAULT
            }),
            Some((2, CopyLater))
        );
        let observer = Params {
            observe: true,
            ..DEFAULT
        };
        assert_eq!(copy(observer), None);
        assert!(DEFAULT.may_map() && !observer.may_map());
    }

    #[test]
    fn writes_delay_the_copy_only_with_backoff() {
        for (write_backoff, reads) in [(true, 8), (false, 2)] {
            let params = Params {
                write_backoff,
                ..DEFAULT
            };
            let fresh = History::default();
            let wasted = params.written(fresh, 1);
            assert_eq!(first_copy(params, fresh, true), Some((reads, CopyNow)));
            assert_eq!(first_copy(params, wasted, false), Some((reads, CopyNow)));
        }
    }

    #[test]
    fn text_is_copied_on_its_first_fault_and_data_on_its_second() {
        assert_eq!(mapped(DEFAULT, Use::TextFault), [CopyNow]);
        assert_eq!(mapped(DEFAULT, Use::Fault), [Wait, CopyNow]);
    }

    #[test]
    fn only_a_page_that_is_alone_moves_and_only_with_promotion() {
        let sampled = |promote, alone| mapped(Params { promote, ..DEFAULT }, Use::Sample { alone });
        assert_eq!(sampled(true, true), [Wait, Move, CopyNow]);
        assert_eq!(sampled(true, false), [Wait, CopyNow, CopyNow]);
        assert_eq!(sampled(false, true), [Wait, CopyNow, CopyNow]);
    }

    #[test]
    fn a_rescue_needs_promotion_and_a_recent_use() {
        assert!(DEFAULT.rescues(4, 2, 29_999));
        assert!(!DEFAULT.rescues(4, 2, 30_000));
        assert!(!Params {
            promote: false,
            ..DEFAULT
        }
        .rescues(4, 4, 0));
    }

    #[test]
    fn long_waits_saturate() {
        let review = Params {
            idle_secs: u32::MAX,
            ..DEFAULT
        }
        .review();
        assert_eq!((review.promote_ms, review.idle_ms), (5_000, u32::MAX));
    }

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn first_read_agrees_with_read(threshold in 0..6u8, defer: bool, observe: bool) {
            let params = Params { threshold, defer, observe, ..DEFAULT };
            let mut history = History::default();
            params.read(&mut history, false);
            let waits = threshold > 1 && !observe;
            prop_assert_eq!(params.first_read(), waits.then_some(history));
        }
    }
}
