// SPDX-License-Identifier: GPL-2.0

//! What a request costs. The hard disk and the SSD are those of the guests, in `qemu/disk`.

#[derive(clap::ValueEnum, Clone, Copy, Debug)]
pub(crate) enum Model {
    /// 10,000 rpm, with 1 MiB tracks and an average seek of 6.5 ms
    Hdd,
    /// 0.1 ms a request, and 500 MB/s
    Ssd,
    /// 9.5 ms a request, as in Table 1 of the DULO paper
    Fixed,
}

const TURN_NS: u64 = 6_000_000;
const TRACK_PAGES: u64 = 256;
const SETTLE_NS: u64 = 1_000_000;
/// Travel grows with the square root of the distance, which averages 8/15 of the stroke's.
const STROKE_NS: f64 = (6_500_000 - SETTLE_NS) as f64 * 15.0 / 8.0;

pub(crate) struct Disk {
    model: Model,
    pages: u64,
    /// Where the previous request ended.
    head: u64,
    pub(crate) busy_ns: u64,
    pub(crate) requests: u64,
}

fn pass_ns(pages: u64) -> u64 {
    pages * TURN_NS / TRACK_PAGES
}

impl Disk {
    pub(crate) fn new(model: Model, pages: u64) -> Self {
        Self {
            model,
            pages,
            head: 0,
            busy_ns: 0,
            requests: 0,
        }
    }

    pub(crate) fn read(&mut self, block: u64, pages: u64) {
        self.busy_ns += match self.model {
            Model::Hdd => self.position_ns(block) + pass_ns(pages),
            Model::Ssd => 100_000 + pages * 4096 * 2,
            Model::Fixed => 9_500_000,
        };
        self.head = block.wrapping_add(pages);
        self.requests += 1;
    }

    fn position_ns(&self, block: u64) -> u64 {
        // Just ahead, the drive reads on through the gap.
        if let Some(gap @ ..TRACK_PAGES) = block.checked_sub(self.head) {
            return pass_ns(gap);
        }
        let share = block.abs_diff(self.head).min(self.pages) as f64 / self.pages as f64;
        let seek = SETTLE_NS + (STROKE_NS * share.sqrt()) as u64;
        let angle = (self.busy_ns + seek) % TURN_NS;
        seek + (pass_ns(block % TRACK_PAGES) + TURN_NS - angle) % TURN_NS
    }
}
