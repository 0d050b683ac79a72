// SPDX-License-Identifier: GPL-2.0

//! Finds out by the clock whether page colours divide this machine's last-level cache.
//!
//! Within a huge page, the low bits of a page's number are those of its frame. For one such bit,
//! some *kept* data lies on pages where the bit is clear. It is read back after a scan of pages
//! where the bit is set, and after one of pages where it is clear. If the bit chooses the cache set,
//! only the second scan evicts it.

use crate::machine::{field, read, Machine};
use memmap2::{Advice, MmapMut};
use nix::{
    sched::{sched_getcpu, sched_setaffinity, CpuSet},
    unistd::Pid,
};
use serde::Serialize;
use std::{hint::black_box, path::Path, thread, time::Instant};

const LINE: usize = 64;
const PAGE: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;
const ROUNDS: usize = 7;
/// The most lines that are timed. They are spread over all of the kept data.
const TIMED_LINES: usize = 8192;
/// A scan of the same colours must slow the kept data by this factor, or nothing can be told.
const CONTRAST: f64 = 1.5;

#[derive(Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Finding {
    /// This many colours do not evict each other. 1 if none does.
    Isolated(u64),
    Unknown(String),
}

/// How long the kept data takes to read: undisturbed, and after a scan of other and of its colours.
#[derive(Clone, Copy, Debug)]
struct Times {
    alone: f64,
    apart: f64,
    together: f64,
}

impl Times {
    /// Whether keeping the scan apart saves most of what it costs.
    fn isolated(self) -> Option<bool> {
        let telling = self.together >= self.alone * CONTRAST;
        telling.then(|| self.apart - self.alone < (self.together - self.alone) / 2.0)
    }
}

/// Colours are the low bits of a frame's number, so they end at the first bit that does not isolate.
fn judge(bits: u32, mut time: impl FnMut(u32) -> Times) -> Finding {
    for bit in 0..bits {
        match time(bit).isolated() {
            Some(true) => {}
            None if bit == 0 => {
                let why = "a scan made no clear difference, as under emulation or heavy load";
                return Finding::Unknown(why.into());
            }
            _ => return Finding::Isolated(1 << bit),
        }
    }
    Finding::Isolated(1 << bits)
}

/// Huge pages, of which each half of the colours can hold the kept data and a scan.
struct Arena {
    memory: MmapMut,
    /// Where the first huge page starts.
    start: usize,
    kept_pages: usize,
    scan_pages: usize,
}

fn huge_bytes() -> usize {
    field(&read("/proc/self/smaps_rollup"), "AnonHugePages").map_or(0, |kib: usize| kib << 10)
}

/// What this process can take from the machine, and from each cgroup that it is in.
fn available_bytes() -> u64 {
    let machine = field(&read("/proc/meminfo"), "MemAvailable").map_or(0, |kib: u64| kib << 10);
    let cgroups = read("/proc/self/cgroup");
    let own = cgroups.lines().find_map(|line| line.strip_prefix("0::/"));
    let limit = |cgroup: &Path| {
        let file = Path::new("/sys/fs/cgroup").join(cgroup).join("memory.max");
        read(file).parse().ok()
    };
    let limits = Path::new(own.unwrap_or("")).ancestors().filter_map(limit);
    limits.fold(machine, u64::min)
}

impl Arena {
    /// The kept data fills a quarter of its half of the cache, and a scan fills a half twice over.
    fn new(cache_bytes: usize) -> Result<Self, String> {
        let (kept_pages, scan_pages) = ((cache_bytes / PAGE / 8).max(1), cache_bytes / PAGE);
        let bytes = (2 * (kept_pages + scan_pages) * PAGE).next_multiple_of(HUGE_PAGE);
        let too_much = || format!("there are not {} MiB to spare for it", bytes >> 20);
        if bytes as u64 > available_bytes() / 4 {
            return Err(too_much());
        }
        let before = huge_bytes();
        let mut memory = MmapMut::map_anon(bytes + HUGE_PAGE).map_err(|_| too_much())?;
        let start = memory.as_ptr().align_offset(HUGE_PAGE);
        if memory.advise(Advice::HugePage).is_ok() {
            memory[start..][..bytes].fill(1);
        }
        if huge_bytes() < before + bytes {
            return Err("it got too few transparent huge pages".into());
        }
        Ok(Self {
            memory,
            start,
            kept_pages,
            scan_pages,
        })
    }

    /// The offsets of the lines of the pages whose number has `bit` equal to `value`.
    fn lines(&self, bit: u32, value: usize) -> impl Iterator<Item = usize> + use<> {
        let start = self.start;
        let pages = (0..).filter(move |page: &usize| (page >> bit) & 1 == value);
        pages.flat_map(move |page| (start + page * PAGE..).step_by(LINE).take(PAGE / LINE))
    }

    fn touch(&self, lines: &[usize]) {
        black_box(lines.iter().fold(0, |sum, &at| sum ^ self.memory[at]));
    }

    /// Each read waits for the last, so that no miss hides behind another.
    fn time(&self, lines: &[usize]) -> f64 {
        let start = Instant::now();
        let next = |last: u8, &at: &usize| self.memory[at + usize::from(last)];
        black_box(lines.iter().fold(0, next));
        start.elapsed().as_secs_f64()
    }

    fn times(&self, bit: u32) -> Times {
        let [kept, scan] = [self.kept_pages, self.scan_pages].map(|pages| pages * (PAGE / LINE));
        let scans = [1, 0].map(|value| self.lines(bit, value).skip(kept).take(scan).collect());
        let [apart, together]: [Vec<_>; 2] = scans;
        let mut kept: Vec<_> = self.lines(bit, 0).take(kept).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut kept);
        // The first that were read are the least likely to be in an inner cache.
        let timed = &kept[..kept.len().min(TIMED_LINES)];
        let after = |scan: &[usize]| {
            (0..2).for_each(|_| self.touch(&kept));
            // Some caches never let data that is read only once displace data that is reused.
            for part in scan.chunks(kept.len()) {
                (0..2).for_each(|_| self.touch(part));
            }
            self.time(timed)
        };
        let rounds = [(); ROUNDS].map(|()| [&[][..], &apart, &together].map(after));
        let median = |case: usize| {
            let mut times = rounds.map(|round| round[case]);
            times.sort_by(f64::total_cmp);
            times[ROUNDS / 2]
        };
        Times {
            alone: median(0),
            apart: median(1),
            together: median(2),
        }
    }
}

/// Takes about a second, and a little over twice the cache's size in memory.
pub(crate) fn probe(machine: &Machine) -> Finding {
    let Some(bits) = machine.cache_colors.checked_ilog2() else {
        return Finding::Unknown("the cache's geometry is unknown".into());
    };
    let measure = || {
        // Another CPU may have another cache. If this fails, the medians still hide most moves.
        let mut here = CpuSet::new();
        let found = sched_getcpu().and_then(|cpu| here.set(cpu));
        _ = found.and_then(|()| sched_setaffinity(Pid::from_raw(0), &here));
        let arena = Arena::new(machine.cache_bytes as usize)?;
        let bits = bits.min((HUGE_PAGE / PAGE).ilog2());
        Ok(judge(bits, |bit| arena.times(bit)))
    };
    let found = thread::scope(|scope| scope.spawn(measure).join());
    (found.unwrap_or(Err("it failed".into()))).unwrap_or_else(Finding::Unknown)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A cache that takes a set from so many bits of a frame's number.
    fn cache(indexed: u32) -> impl Fn(u32) -> Times {
        move |bit| Times {
            alone: 12.0,
            apart: if bit < indexed { 20.0 } else { 85.0 },
            together: 90.0,
        }
    }

    #[test]
    fn colours_end_at_the_first_bit_that_does_not_isolate() {
        assert_eq!(judge(9, cache(0)), Finding::Isolated(1));
        assert_eq!(judge(9, cache(5)), Finding::Isolated(32));
        assert_eq!(judge(6, cache(9)), Finding::Isolated(64));
    }

    #[test]
    fn a_clock_that_shows_no_cache_proves_nothing() {
        let flat = |_| Times {
            alone: 50.0,
            apart: 50.0,
            together: 60.0,
        };
        assert!(matches!(judge(9, flat), Finding::Unknown(_)));
    }

    #[test]
    fn the_halves_differ_in_the_one_bit_and_fit_in_the_arena() {
        let arena = Arena {
            memory: MmapMut::map_anon(PAGE).unwrap(),
            start: 0,
            kept_pages: 0,
            scan_pages: 0,
        };
        let half = HUGE_PAGE / LINE / 2;
        for (bit, value) in (0..9).flat_map(|bit| [(bit, 0), (bit, 1)]) {
            let lines: Vec<_> = arena.lines(bit, value).take(half).collect();
            assert!(lines.windows(2).all(|pair| pair[0] < pair[1]));
            assert!((lines.iter()).all(|at| ((at / PAGE) >> bit) & 1 == value && *at < HUGE_PAGE));
        }
    }
}
