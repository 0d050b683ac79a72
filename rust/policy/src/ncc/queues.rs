// SPDX-License-Identifier: GPL-2.0

//! One node's replicas in the paper's multi-queue (MQ) order.
//!
//! Queue `i` holds the replicas whose frequency is from `2^i` to `2^(i+1) - 1`, least recently
//! used first, and eviction starts at queue 0. Reads take no lock, so they cannot move a replica
//! themselves. They leave a count, which is credited whenever the replica is looked at, and always
//! before it is evicted or decayed.

use super::History;

/// The number of queues.
pub const NR_QUEUES: usize = 8;
/// Replicas that may get a second chance in one search for a victim, to bound its time.
const MAX_REPRIEVES: usize = 16;

/// A replica's place in the [`Slots`].
pub type Handle = u32;
const NONE: Handle = Handle::MAX;

/// What the policy knows of a replica.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Replica {
    /// The caller's name for it, of which 40 bits are kept: enough for any frame of x86-64.
    pub key: usize,
    /// When it was made, on the caller's clock. This is rounded down to a multiple of 256.
    pub born_ms: u32,
    /// The page's history when it was made.
    pub history: History,
}

/// Room for one replica, packed into 20 bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Slot {
    key: [u8; 5],
    born_ms: [u8; 3],
    history: [u8; 3],
    older: Handle,
    /// Also links the free slots.
    newer: Handle,
    /// 0 in a free slot.
    frequency: u8,
}

impl Slot {
    fn replica(&self) -> Replica {
        let widen = |[low, middle, high]: [u8; 3]| u32::from_le_bytes([low, middle, high, 0]);
        let [k0, k1, k2, k3, k4] = self.key;
        Replica {
            key: u64::from_le_bytes([k0, k1, k2, k3, k4, 0, 0, 0]) as usize,
            born_ms: widen(self.born_ms) << 8,
            history: History::from_bits(widen(self.history)),
        }
    }

    fn set_replica(&mut self, replica: Replica) {
        let [history @ .., _] = replica.history.to_bits().to_le_bytes();
        let [key @ .., _, _, _] = (replica.key as u64).to_le_bytes();
        let [_, born_ms @ ..] = replica.born_ms.to_le_bytes();
        (self.key, self.born_ms, self.history) = (key, born_ms, history);
    }
}

/// Storage that can grow, but whose slots stay as they were left.
pub trait Slots {
    /// The slot, or `None` past the end.
    fn slot(&mut self, handle: Handle) -> Option<&mut Slot>;
}

#[derive(Clone, Copy)]
struct Ends {
    oldest: Handle,
    newest: Handle,
}

/// The queues of one node.
pub struct Queues<S> {
    slots: S,
    queues: [Ends; NR_QUEUES],
    free: Handle,
    /// Slots from here on have never been used.
    fresh: Handle,
    len: usize,
    /// The queue that decays next.
    decaying: usize,
}

fn queue_of(frequency: u8) -> usize {
    frequency.checked_ilog2().unwrap_or(0) as usize
}

impl<S: Slots> Queues<S> {
    /// Empty queues over unused slots.
    pub fn new(slots: S) -> Self {
        let empty = Ends {
            oldest: NONE,
            newest: NONE,
        };
        Self {
            slots,
            queues: [empty; NR_QUEUES],
            free: NONE,
            fresh: 0,
            len: 0,
            decaying: 0,
        }
    }

    /// The storage, for growing it.
    pub fn slots(&mut self) -> &mut S {
        &mut self.slots
    }

    /// The storage, for shrinking it; `None` while there are replicas.
    pub fn vacate(&mut self) -> Option<&mut S> {
        if self.len > 0 {
            return None;
        }
        (self.free, self.fresh) = (NONE, 0);
        Some(&mut self.slots)
    }

    /// The number of replicas.
    pub fn count(&self) -> usize {
        self.len
    }

    /// Every replica's handle is below this.
    pub fn handle_limit(&self) -> Handle {
        self.fresh
    }

    /// The replica and its frequency, unless the slot is free.
    pub fn get(&mut self, handle: Handle) -> Option<(Replica, u8)> {
        let slot = self.slots.slot(handle)?;
        (slot.frequency > 0).then(|| (slot.replica(), slot.frequency))
    }

    /// Adds a replica with frequency 1. `None` if the slots are full.
    pub fn insert(&mut self, replica: Replica) -> Option<Handle> {
        let reuse = self.free != NONE;
        let handle = if reuse { self.free } else { self.fresh };
        let slot = self.slots.slot(handle)?;
        slot.set_replica(replica);
        if reuse {
            self.free = slot.newer;
        } else {
            self.fresh += 1;
        }
        self.len += 1;
        self.link(handle, 1);
        Some(handle)
    }

    /// Takes a replica out, and returns it with its frequency.
    pub fn remove(&mut self, handle: Handle) -> Option<(Replica, u8)> {
        let removed = self.get(handle)?;
        self.unlink(handle);
        let slot = self.slots.slot(handle)?;
        slot.frequency = 0;
        slot.newer = core::mem::replace(&mut self.free, handle);
        self.len -= 1;
        Some(removed)
    }

    /// Adds reads to a replica's frequency, and makes it the newest of its queue.
    pub fn credit(&mut self, handle: Handle, hits: u32) {
        if let Some((_, frequency)) = self.get(handle).filter(|_| hits > 0) {
            self.unlink(handle);
            self.link(handle, frequency.saturating_add(hits.min(255) as u8));
        }
    }

    /// The replica to evict: the oldest of the lowest queue. It stays until it is removed.
    ///
    /// `hits` returns a replica's reads since it was last asked about.
    pub fn victim(&mut self, mut hits: impl FnMut(usize) -> u32) -> Option<(Replica, u8)> {
        for _ in 0..MAX_REPRIEVES {
            let handle = self.lowest();
            let candidate = self.get(handle)?;
            match hits(candidate.0.key) {
                0 => return Some(candidate),
                hits => self.credit(handle, hits),
            }
        }
        // The next oldest is probably in use too, so settle for the queue's newest.
        let (_, frequency) = self.get(self.lowest())?;
        self.get(self.queues.get(queue_of(frequency))?.newest)
    }

    /// Lowers by one the frequency of up to `count` replicas, the oldest of each queue in turn,
    /// so that replicas that once were popular sink to queue 0.
    pub fn decay(&mut self, count: usize, mut hits: impl FnMut(usize) -> u32) {
        for _ in 0..count.min(self.len) {
            let Some(handle) = self.next_to_decay() else {
                return;
            };
            if let Some((replica, frequency)) = self.get(handle) {
                self.unlink(handle);
                self.link(handle, frequency - 1);
                self.credit(handle, hits(replica.key));
            }
        }
    }

    /// Queue 0 is left out: its frequencies are already at their floor of 1.
    fn next_to_decay(&mut self) -> Option<Handle> {
        (1..NR_QUEUES).find_map(|_| {
            self.decaying = self.decaying % (NR_QUEUES - 1) + 1;
            Some(self.queues.get(self.decaying)?.oldest).filter(|&handle| handle != NONE)
        })
    }

    fn lowest(&self) -> Handle {
        let mut oldest = self.queues.iter().map(|ends| ends.oldest);
        oldest.find(|&handle| handle != NONE).unwrap_or(NONE)
    }

    fn link(&mut self, handle: Handle, frequency: u8) {
        let Some(ends) = self.queues.get_mut(queue_of(frequency)) else {
            return;
        };
        let older = core::mem::replace(&mut ends.newest, handle);
        match self.slots.slot(older) {
            Some(slot) => slot.newer = handle,
            None => ends.oldest = handle,
        }
        if let Some(slot) = self.slots.slot(handle) {
            (slot.older, slot.newer, slot.frequency) = (older, NONE, frequency);
        }
    }

    fn unlink(&mut self, handle: Handle) {
        let Some(&mut gone) = self.slots.slot(handle) else {
            return;
        };
        let Some(ends) = self.queues.get_mut(queue_of(gone.frequency)) else {
            return;
        };
        match self.slots.slot(gone.older) {
            Some(slot) => slot.newer = gone.newer,
            None => ends.oldest = gone.newer,
        }
        match self.slots.slot(gone.newer) {
            Some(slot) => slot.older = gone.older,
            None => ends.newest = gone.older,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    impl Slots for Vec<Slot> {
        fn slot(&mut self, handle: Handle) -> Option<&mut Slot> {
            self.get_mut(handle as usize)
        }
    }

    fn replica(key: usize) -> Replica {
        Replica {
            key,
            ..Default::default()
        }
    }

    /// Full queues in which each key equals its handle.
    fn filled(count: usize) -> Queues<Vec<Slot>> {
        let mut queues = Queues::new(vec![Slot::default(); count]);
        for key in 0..count {
            assert_eq!(queues.insert(replica(key)), Some(key as Handle));
        }
        queues
    }

    fn drain(queues: &mut Queues<Vec<Slot>>, mut pending: Vec<u32>) -> Vec<usize> {
        std::iter::from_fn(|| {
            let (victim, _) = queues.victim(|key| std::mem::take(&mut pending[key]))?;
            queues.remove(victim.key as Handle).map(|_| victim.key)
        })
        .collect()
    }

    #[test]
    fn eviction_goes_by_queue_and_then_by_age() {
        let order = drain(&mut filled(6), vec![200, 2, 0, 1, 7, 0]);
        assert_eq!(order, [2, 5, 1, 3, 4, 0]);
    }

    #[test]
    fn decay_sinks_an_unused_replica_below_a_used_one() {
        let mut queues = filled(2);
        queues.credit(0, 254);
        queues.credit(1, 3);
        for _ in 0..300 {
            queues.decay(2, |key| key as u32 * 2);
        }
        assert_eq!(queues.get(0).unwrap().1, 1);
        assert_eq!(drain(&mut queues, vec![0, 0]), [0, 1]);
    }

    #[test]
    fn a_victim_is_found_although_every_replica_keeps_being_read() {
        assert!(filled(1000).victim(|_| 1).is_some());
    }

    #[test]
    fn a_long_run_of_used_replicas_is_not_sampled_for_victims() {
        let hits = (0..200).map(|key| if key < 100 { 20 } else { 0 }).collect();
        assert!(drain(&mut filled(200), hits)[..100]
            .iter()
            .all(|&key| key >= 100));
    }

    #[test]
    fn full_slots_refuse_until_one_is_freed_or_they_grow() {
        let mut queues = filled(2);
        assert_eq!(queues.insert(replica(9)), None);
        assert!(queues.remove(0).is_some());
        assert_eq!(queues.remove(0), None);
        assert_eq!(queues.insert(replica(9)), Some(0));
        queues.slots().push(Slot::default());
        assert_eq!(queues.insert(replica(10)), Some(2));
    }

    #[test]
    fn only_empty_queues_give_up_their_slots() {
        let mut queues = filled(3);
        queues.remove(1);
        assert!(queues.vacate().is_none());
        drain(&mut queues, vec![0; 3]);
        queues.vacate().unwrap().truncate(1);
        assert_eq!(queues.insert(replica(7)), Some(0));
        assert_eq!(queues.insert(replica(8)), None);
    }

    #[test]
    fn a_slot_takes_20_bytes() {
        assert_eq!(size_of::<Slot>(), 20);
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_slot_keeps_all_of_a_replica(key in 0..1usize << 40, born_ms: u32, bits: u32) {
            let replica = Replica { key, born_ms, history: History::from_bits(bits) };
            let mut queues = Queues::new(vec![Slot::default()]);
            queues.insert(replica);
            let born_ms = born_ms / 256 * 256;
            prop_assert_eq!(queues.get(0), Some((Replica { born_ms, ..replica }, 1)));
        }

        #[test]
        fn matches_a_plain_list(steps in prop::collection::vec((0..4u8, 0..20u32, 0..80u32), 0..200)) {
            let mut queues = Queues::new(vec![Slot::default(); 16]);
            // Handle, key and frequency, least recently used first.
            let mut list: Vec<(Handle, usize, u8)> = Vec::new();
            for (key, (action, handle, hits)) in steps.into_iter().enumerate() {
                let place = list.iter().position(|entry| entry.0 == handle);
                match action {
                    0 => {
                        let removed = queues.remove(handle).map(|(replica, _)| replica.key);
                        prop_assert_eq!(removed, place.map(|place| list.remove(place).1));
                    }
                    1 => {
                        queues.credit(handle, hits);
                        if let Some(place) = place.filter(|_| hits > 0) {
                            let (_, key, frequency) = list.remove(place);
                            list.push((handle, key, frequency.saturating_add(hits as u8)));
                        }
                    }
                    _ => match queues.insert(replica(key)) {
                        Some(handle) => list.push((handle, key, 1)),
                        None => prop_assert_eq!(list.len(), 16),
                    },
                }
                let expected = list.iter().min_by_key(|entry| entry.2.ilog2());
                let victim = queues.victim(|_| 0).map(|(replica, count)| (replica.key, count));
                prop_assert_eq!(victim, expected.map(|entry| (entry.1, entry.2)));
                prop_assert_eq!(queues.count(), list.len());
            }
        }
    }
}
