// SPDX-License-Identifier: GPL-2.0

//! The tutorial's policy: evict a cgroup's most recently read file pages first.
//!
//! `Documentation/writing-a-policy.rst` explains it. There is no lock: the kernel checks every
//! frame that is named, so a race can only cost a victim.

use crate::control::{Policy, Tunable};
use crate::sys::context::{MaySleep, Rcu, Unlocked};
use crate::sys::hooks::disk::{self, Disk, Io};
use crate::sys::hooks::victims::{self, Victims};
use crate::sys::policy::{PolicyId, Registration};
use crate::sys::{counter::Counter, domain::Pressure, heap::Array, lru::Reclaim};
use core::iter::successors;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use kernel::{c_str, prelude::*, sync::Arc};

tunables!(tunables {
    /// How long it steps aside after a node has been short of memory.
    aside_ms: 1000, 1..=60_000;
});

counters!(stats {
    evicted,
    aside_cgroup,
    aside_shortage
});

/// LRUs are hashed to this many rings.
const RINGS: usize = 64;
/// The folios that a ring remembers. It must reach back past readahead.
const DEPTH: usize = 2048;

/// Rings of the frames that were last read from disk. An empty slot holds 0.
struct Reads {
    slots: Array<AtomicUsize>,
    counts: Array<AtomicUsize>,
}

impl Reads {
    /// The slots of an LRU's ring, and how many reads it has had.
    fn ring(&self, lru: usize) -> Option<(&[AtomicUsize], &AtomicUsize)> {
        let ring = (lru.wrapping_mul(0x61c8_8646_80b5_83eb) >> 32) % RINGS;
        Some((self.slots.chunks(DEPTH).nth(ring)?, self.counts.get(ring)?))
    }

    fn note(&self, io: &Io) -> Option<()> {
        let (slots, count) = self.ring(io.lru())?;
        let slot = slots.get(count.fetch_add(1, Relaxed) % DEPTH)?;
        slot.store(io.pfn(), Relaxed);
        Some(())
    }
}

#[vtable]
impl Disk for Reads {
    fn submitted(&self, _: &Rcu, ios: &[Io]) {
        for io in ios.iter().filter(|io| io.is_file() && !io.is_write()) {
            self.note(io);
        }
    }
}

#[vtable]
impl Victims for Reads {
    const RANK: i32 = 2;

    fn propose(&self, _: &MaySleep, batch: &mut Reclaim<'_>) {
        let Some((slots, count)) = self.ring(batch.lru()).filter(|_| batch.is_file()) else {
            return;
        };
        if batch.is_excluded() {
            return stats::aside_cgroup.inc();
        }
        // Ask the node: the cgroup of a loop that does not fit is always short.
        let node = successors(batch.domain(), |domain| domain.wider(batch.node())).last();
        let ms = tunables::aside_ms.get() as u32;
        if node.is_some_and(|node| node.pressure(ms) == Pressure::Shortage) {
            return stats::aside_shortage.inc();
        }
        let next = count.load(Relaxed) % DEPTH;
        for slot in (1..=DEPTH).filter_map(|age| slots.get((next + DEPTH - age) % DEPTH)) {
            let pfn = Some(slot.load(Relaxed)).filter(|&pfn| pfn != 0);
            let Some(folio) = pfn.and_then(|pfn| batch.inspect(pfn)) else {
                continue;
            };
            // What is not yet referenced was read ahead, and is needed next.
            if folio.is_referenced() && !folio.is_mapped() && !folio.is_dirty() {
                slot.store(0, Relaxed);
                stats::evicted.add(batch.take(folio.pfn(), Some(folio.tag()), true));
            }
            if batch.taken() >= batch.wanted() {
                break;
            }
        }
    }
}

/// The policy while it is on. Dropping it unregisters the hooks, and then frees the rings.
pub(crate) struct Mru {
    _victims: Registration<Reads>,
    _disk: Registration<Reads>,
}

impl Policy for Mru {
    const NAME: &'static CStr = c_str!("mru");
    const COUNTERS: &'static [&'static Counter] = stats::ALL;

    fn tunables() -> &'static [&'static Tunable] {
        tunables::ALL
    }

    fn start(_: &Unlocked, id: PolicyId) -> Result<Self> {
        let slots = Array::new(RINGS * DEPTH, AtomicUsize::default)?;
        let counts = Array::new(RINGS, AtomicUsize::default)?;
        let reads = Arc::new(Reads { slots, counts }, GFP_KERNEL)?;
        Ok(Self {
            _disk: disk::register(id, reads.clone())?,
            _victims: victims::register(id, reads)?,
        })
    }
}
