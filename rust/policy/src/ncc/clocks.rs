// SPDX-License-Identifier: GPL-2.0

//! How much each thread has lately run, from readings of its CPU clock.

use super::Trail;

/// The slots in which a thread's record may be.
const WAYS: usize = 8;
const MIN_SLOTS: usize = 1024;
/// All the CPU time of a thread that is younger than this counts as recent.
const YOUNG_NS: u64 = 1_000_000_000;

/// What is remembered of one thread.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clock {
    thread: u32,
    /// The last cycle in which it was read, or 0 for a slot that was never used.
    cycle: u32,
    cpu_us: u32,
    weight: u32,
    /// Its process's, if it is the first thread.
    trail: Trail,
}

/// A look at a thread.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub thread: u32,
    pub cpu_ns: u64,
    pub age_ns: u64,
}

/// What a [`Reading`] shows.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Load {
    /// Whether it has run since the last one.
    pub ran: bool,
    /// Its CPU time in microseconds, of which a quarter is forgotten at each reading.
    pub weight: u32,
}

/// The slots to have for so many threads.
pub fn slots_for(threads: usize) -> usize {
    let slots = threads.saturating_mul(2).checked_next_power_of_two();
    slots.unwrap_or(MIN_SLOTS).max(MIN_SLOTS)
}

/// A table of threads. In one *cycle*, each is read once.
pub struct Clocks<'a> {
    pub slots: &'a mut [Clock],
    /// Counts from 1.
    pub cycle: u32,
}

impl Clocks<'_> {
    /// The thread's slot, or else one whose thread has gone.
    fn slot(&mut self, thread: u32) -> Option<&mut Clock> {
        // A product alone would crowd the numbers that some strides give.
        let mix = |word: u32| (word ^ (word >> 15)).wrapping_mul(0x9e37_79b9);
        let hash = (mix(mix(mix(thread))) >> 12) as usize;
        let first = hash.checked_rem(self.slots.len() / WAYS)? * WAYS;
        let (set, cycle) = (self.slots.get_mut(first..first + WAYS)?, self.cycle);
        let vacant = |slot: &Clock| slot.cycle == 0 || cycle.wrapping_sub(slot.cycle) > 1;
        let own = set.iter().position(|slot| slot.thread == thread);
        let way = own.or_else(|| set.iter().position(vacant))?;
        set.get_mut(way)
    }

    /// A thread for which there is no room may always have run, but weighs next to nothing.
    pub fn read(&mut self, reading: Reading) -> Load {
        let (cycle, cpu_us) = (self.cycle, (reading.cpu_ns / 1000) as u32);
        let Some(clock) = self.slot(reading.thread) else {
            return Load {
                ran: true,
                weight: 1,
            };
        };
        // A clock that has gone back is that of a new thread with the same number.
        let went_back = cpu_us.wrapping_sub(clock.cpu_us) > u32::MAX / 2;
        if clock.thread != reading.thread || clock.cycle == 0 || went_back {
            *clock = Clock {
                thread: reading.thread,
                cpu_us: if reading.age_ns < YOUNG_NS { 0 } else { cpu_us },
                ..Clock::default()
            };
        }
        let spent = cpu_us.wrapping_sub(clock.cpu_us);
        clock.weight = (clock.weight - clock.weight.div_ceil(4)).saturating_add(spent);
        (clock.cycle, clock.cpu_us) = (cycle, cpu_us);
        Load {
            ran: spent > 0,
            weight: clock.weight,
        }
    }

    /// The trail of a process whose first thread has been read.
    pub fn trail(&mut self, process: u32) -> Option<&mut Trail> {
        let clock = self.slot(process).filter(|clock| clock.thread == process)?;
        Some(&mut clock.trail)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn read(slots: &mut [Clock], cycle: u32, thread: u32, cpu_us: u64) -> (bool, u32) {
        let load = Clocks { slots, cycle }.read(Reading {
            thread,
            cpu_ns: cpu_us * 1000,
            age_ns: YOUNG_NS,
        });
        (load.ran, load.weight)
    }

    #[test]
    fn only_recent_running_counts() {
        let slots = &mut [Clock::default(); WAYS];
        assert_eq!(read(slots, 1, 7, 9_000_000), (false, 0));
        assert_eq!(read(slots, 2, 7, 9_000_400), (true, 400));
        assert_eq!(read(slots, 3, 7, 9_000_400), (false, 300));
        let last = (4..30).map(|cycle| read(slots, cycle, 7, 9_000_400)).last();
        assert_eq!(last, Some((false, 0)));
    }

    #[test]
    fn a_young_thread_counts_at_first_sight_even_with_a_used_number() {
        let slots = &mut [Clock::default(); WAYS];
        read(slots, 1, 7, 9_000_000);
        let load = Clocks { slots, cycle: 2 }.read(Reading {
            thread: 7,
            cpu_ns: 5000,
            age_ns: 6000,
        });
        assert_eq!((load.ran, load.weight), (true, 5));
    }

    #[test]
    fn a_full_table_hides_nobody_and_clears_once_its_threads_have_gone() {
        let slots = &mut [Clock::default(); WAYS];
        (1..=8).for_each(|thread| _ = read(slots, 1, thread, 50));
        assert_eq!(read(slots, 2, 9, 50), (true, 1));
        assert_eq!(read(slots, 3, 9, 50), (false, 0));
    }

    proptest! {
        #![proptest_config(crate::seeded(16))]

        #[test]
        fn nearly_all_threads_find_room(threads in 1..5000u32, first in 1..4_000_000u32, step in 1..64u32) {
            let mut slots = vec![Clock::default(); slots_for(threads as usize)];
            let ids = (0..threads).map(|index| first + index * step);
            let homeless = ids.filter(|&thread| read(&mut slots, 1, thread, 50).0).count();
            prop_assert!(homeless <= threads as usize / 10, "{}", homeless);
        }
    }
}
