// SPDX-License-Identifier: GPL-2.0

//! Forming sequences from a full bank (section 3.3 of the paper).

use super::entry::{Entry, Location};
use super::sort::sort;
use super::table::{Table, NEVER};
use super::{Dulo, Storage};

/// A sequence of this many pages has paid for its seek.
pub const MAX_SEQUENCE: usize = 128;

/// A block in the bank.
#[derive(Clone, Copy, Default)]
pub(super) struct Deposit {
    /// Sorts neighbours together, and demoted blocks apart from new ones.
    place: u64,
    slot: u32,
    /// Its pages, up to [`MAX_SEQUENCE`]; later, the size of its sequence.
    size: u8,
    pages: u16,
    /// Its position in the bank; later, the earliest one in its sequence.
    arrival: u16,
    /// When it was last in a bank before this one.
    prior: u16,
}

impl Deposit {
    /// In `place`, above the disk and the block.
    const NOWHERE: u64 = 1 << 40;
    const DEMOTED: u64 = 1 << 41;

    fn place_of(entry: &Entry) -> u64 {
        let on_disk = |at: Location| u64::from(at.disk) << 32 | u64::from(at.block);
        let kind = u64::from(entry.has(Entry::DEMOTED)) * Self::DEMOTED;
        kind | entry.location().map_or(Self::NOWHERE, on_disk)
    }

    fn location(&self) -> Option<Location> {
        let (disk, block) = ((self.place >> 32) as u8, self.place as u32);
        (self.place & Self::NOWHERE == 0).then_some(Location { disk, block })
    }

    fn is_demoted(&self) -> bool {
        self.place & Self::DEMOTED != 0
    }

    /// Whether `next` is of the same kind and starts where this ends (rule 1).
    fn adjoins(&self, next: &Self) -> bool {
        next.location().is_some() && self.place + u64::from(self.pages) == next.place
    }
}

/// Whether two blocks have come and gone together: neither was seen before (rule 2), or both were,
/// at most one tick of their queue apart (rule 3). That is `step` ticks of the shared clock.
fn same_history(a: u16, b: u16, step: u16) -> bool {
    match (a, b) {
        (NEVER, NEVER) => true,
        (NEVER, _) | (_, NEVER) => false,
        _ => a.wrapping_sub(b).min(b.wrapping_sub(a)) <= step,
    }
}

/// The length of the run that the previous bank left just before `first`.
fn run_before<S: Storage>(table: &Table<S>, first: &Deposit, step: u16) -> usize {
    let Some(start) = first.location() else {
        return 0;
    };
    let continues = |back: &u32| {
        let Some(block) = start.block.checked_sub(*back) else {
            return false;
        };
        let [last, prior] = table.stamps(Location { block, ..start });
        let recent = last != NEVER && (1..=step).contains(&table.age(last));
        recent && same_history(prior, first.prior, step)
    };
    (1..MAX_SEQUENCE as u32).take_while(continues).count()
}

impl<S: Storage> Dulo<S> {
    /// Ticks the clock, and moves the oldest `pages` staged pages of a queue to its evicting section.
    pub(super) fn sequence(&mut self, index: usize, pages: usize) {
        let Some(queue) = self.queues.get_mut(index).filter(|q| q.staged() > 0) else {
            return;
        };
        let (table, config) = (&mut self.table, &self.config);
        table.tick();
        self.stats.banks = self.stats.banks.wrapping_add(1);
        // With other queues ticking too, the gaps between this one's ticks vary.
        let step = table.age(queue.last_tick).clamp(1, 32) * 2 - 1;
        queue.last_tick = table.now();

        let (mut count, mut banked) = (0, 0);
        while banked < pages {
            let Some((slot, deposit)) = queue.oldest_staged().zip(self.bank.get_mut(count)) else {
                break;
            };
            let entry = self.entries.get(slot as usize).copied().unwrap_or_default();
            queue.remove(&mut self.entries, slot);
            *deposit = Deposit {
                place: Deposit::place_of(&entry),
                slot,
                size: entry.pages().min(MAX_SEQUENCE) as u8,
                pages: entry.pages() as u16,
                arrival: count as u16,
                prior: NEVER,
            };
            count += 1;
            banked += entry.pages();
        }
        let bank = self.bank.get_mut(..count).unwrap_or_default();

        sort(bank, &mut self.scratch, |deposit| deposit.place);
        // A block that is fetched again within this many ticks would have been kept by LRU.
        let lifetime = queue.memory().checked_div(pages).unwrap_or(0);
        for deposit in bank.iter_mut() {
            let Some(location) = deposit.location() else {
                continue;
            };
            deposit.prior = table.record(location, deposit.pages.into());
            let missed = deposit.prior != NEVER && usize::from(table.age(deposit.prior)) < lifetime;
            if let Some(entry) = self.entries.get_mut(deposit.slot as usize) {
                entry.set(
                    Entry::REUSED,
                    entry.has(Entry::REUSED) || missed && !deposit.is_demoted(),
                );
            }
        }

        let together = |a: &Deposit, b: &Deposit| {
            let in_order = !config.ordered || a.arrival < b.arrival;
            a.adjoins(b) && same_history(a.prior, b.prior, step) && in_order
        };
        let mut rest = &mut *bank;
        while let Some((run, after)) = split_run(rest, together) {
            let before = run.first().filter(|_| config.join_runs);
            let before = before.map_or(0, |first| run_before(table, first, step));
            cut(run, before, config.join_runs, &mut self.stats.sequences);
            rest = after;
        }

        // Sequences enter in the order of their oldest blocks, which keeps lone ones in CLOCK order.
        sort(bank, &mut self.scratch, |deposit| deposit.arrival.into());
        for deposit in bank.iter() {
            queue.insert(
                &mut self.entries,
                deposit.slot,
                deposit.size,
                config.reuse_weight,
            );
        }
    }
}

/// The first run of blocks that belong `together`, and what follows it; `None` if there are none.
///
/// The library's `chunk_by_mut` has a path that panics.
fn split_run(
    bank: &mut [Deposit],
    together: impl Fn(&Deposit, &Deposit) -> bool,
) -> Option<(&mut [Deposit], &mut [Deposit])> {
    let pairs = bank.iter().zip(bank.get(1..)?);
    let joined = pairs.take_while(|(a, b)| together(a, b)).count();
    bank.split_at_mut_checked(joined + 1)
}

/// Cuts a run of neighbours into sequences of at most [`MAX_SEQUENCE`] pages (rule 4), and gives
/// each block the size and the arrival of its sequence. With `join`, the size includes the pages
/// `before` it.
fn cut(mut run: &mut [Deposit], mut before: usize, join: bool, histogram: &mut [u64; 8]) {
    while !run.is_empty() {
        let (mut count, mut size) = (0, 0);
        for deposit in run.iter() {
            if size + usize::from(deposit.size) > MAX_SEQUENCE {
                break;
            }
            count += 1;
            size += usize::from(deposit.size);
        }
        let Some((sequence, rest)) = run.split_at_mut_checked(count.max(1)) else {
            return;
        };
        if let Some(bucket) = histogram.get_mut(size.checked_ilog2().unwrap_or(0) as usize) {
            *bucket = bucket.wrapping_add(1);
        }
        let counted = if join { before + size } else { size };
        let arrival = sequence.iter().map(|d| d.arrival).min().unwrap_or(0);
        for deposit in sequence {
            deposit.size = counted.min(MAX_SEQUENCE) as u8;
            deposit.arrival = arrival;
        }
        before += size;
        run = rest;
    }
}
