// SPDX-License-Identifier: GPL-2.0

//! One cache, with readahead and a disk behind it.

use crate::access::Access;
use crate::cache::Cache;
use crate::disk::Disk;
use crate::policy::Policy;
use crate::trace::Request;
use crate::{Args, Outcome};

/// Readahead follows this many interleaved streams.
const STREAMS: usize = 16;

/// Neighbouring blocks.
#[derive(Clone, Copy, Default)]
struct Run {
    start: u64,
    pages: u64,
}

impl Run {
    /// Adds a block. If it does not follow on, returns the run so far and starts another.
    fn extend(&mut self, block: u64) -> Option<Self> {
        if self.pages > 0 && self.start.wrapping_add(self.pages) == block {
            self.pages += 1;
            return None;
        }
        let ended = self.end();
        (self.start, self.pages) = (block, 1);
        ended
    }

    fn end(&mut self) -> Option<Self> {
        Some(std::mem::take(self)).filter(|run| run.pages > 0)
    }
}

pub(crate) struct Simulation {
    policy: Policy,
    cache: Box<dyn Cache>,
    disk: Disk,
    readahead: u64,
    /// The block that each recent stream would ask for next.
    streams: [Option<u64>; STREAMS],
    /// The disk request being put together.
    pending: Run,
    /// The blocks read from the disk since it last had to skip.
    sequence: Run,
    outcome: Outcome,
}

impl Simulation {
    pub(crate) fn new(policy: Policy, pages: usize, cache: Box<dyn Cache>, args: &Args) -> Self {
        Self {
            policy,
            cache,
            disk: Disk::new(args.disk, args.disk_pages),
            // A larger window would evict itself.
            readahead: u64::from(args.readahead).min(pages as u64 / 2),
            streams: [None; STREAMS],
            pending: Run::default(),
            sequence: Run::default(),
            outcome: Outcome {
                policy: policy.name(),
                cache_pages: pages,
                ..Outcome::default()
            },
        }
    }

    /// The most memory that it can have taken after so many more requests, for so many pages.
    pub(crate) fn bytes_after(&self, requests: u64, pages: u64) -> u64 {
        let read = self.outcome.pages_read + pages + requests * self.readahead;
        self.policy.bytes(self.outcome.cache_pages as u64, read)
    }

    pub(crate) fn request(&mut self, request: &Request) {
        let mut missed = false;
        for access in request.accesses() {
            missed = self.access(access);
        }
        if self.readahead > 1 && self.continues_stream(request) && missed {
            let window = self.readahead.saturating_sub(self.pending.pages);
            for block in (0..window).map(|offset| request.end().wrapping_add(offset)) {
                if !self.cache.prefetch(block) {
                    break;
                }
                self.read(block);
            }
        }
        if let Some(run) = self.pending.end() {
            self.disk.read(run.start, run.pages);
        }
    }

    /// Returns whether it missed.
    fn access(&mut self, access: Access) -> bool {
        self.outcome.requests += 1;
        let missed = !self.cache.access(access);
        if missed {
            self.outcome.misses += 1;
            self.read(access.block);
        }
        missed
    }

    fn continues_stream(&mut self, request: &Request) -> bool {
        let found = self
            .streams
            .iter()
            .position(|&next| next == Some(request.block));
        self.streams[..=found.unwrap_or(STREAMS - 1)].rotate_right(1);
        self.streams[0] = Some(request.end());
        found.is_some()
    }

    fn read(&mut self, block: u64) {
        self.outcome.pages_read += 1;
        if let Some(run) = self.pending.extend(block) {
            self.disk.read(run.start, run.pages);
        }
        let ended = self.sequence.extend(block);
        self.count(ended);
    }

    fn count(&mut self, sequence: Option<Run>) {
        if let Some(Run { pages, .. }) = sequence {
            self.outcome.sequences += 1;
            self.outcome.pages_by_sequence_size[pages.ilog2().min(7) as usize] += pages;
        }
    }

    pub(crate) fn finish(mut self) -> Outcome {
        let ended = self.sequence.end();
        self.count(ended);
        let outcome = self.outcome;
        Outcome {
            miss_ratio: outcome.misses as f64 / outcome.requests.max(1) as f64,
            mean_sequence: outcome.pages_read as f64 / outcome.sequences.max(1) as f64,
            disk_requests: self.disk.requests,
            disk_ms: self.disk.busy_ns as f64 / 1e6,
            extras: self.cache.extras().into_iter().collect(),
            ..outcome
        }
    }
}
