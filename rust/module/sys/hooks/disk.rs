// SPDX-License-Identifier: GPL-2.0

//! Reports of where cached folios lie on disk. C header: `include/linux/pagewise/dulo.h`

use super::adapters;
use crate::sys::policy::{PolicyId, Registration};
use crate::sys::{context::Rcu, lru::Reclaim, raw};
use core::ptr::addr_of_mut;
use kernel::{prelude::*, sync::Arc};

/// A cached folio on its way from or to a disk.
#[repr(transparent)]
pub(crate) struct Io(raw::pagewise_dulo_io);

impl Io {
    /// As [`Reclaim::lru`].
    pub(crate) fn lru(&self) -> usize {
        self.0.lruvec as usize
    }

    pub(crate) fn is_file(&self) -> bool {
        self.0.file
    }

    pub(crate) fn is_write(&self) -> bool {
        self.0.write
    }

    pub(crate) fn pfn(&self) -> usize {
        self.0.pfn
    }

    pub(crate) fn tag(&self) -> u16 {
        self.0.tag
    }

    pub(crate) fn order(&self) -> u8 {
        self.0.order
    }

    /// Never reused for another disk.
    pub(crate) fn disk(&self) -> u64 {
        self.0.disk
    }

    /// From the start of the whole disk, in pages.
    pub(crate) fn block(&self) -> u64 {
        self.0.block
    }
}

/// Every method runs in process context with interrupts on, possibly inside reclaim.
#[vtable]
pub(crate) trait Disk: Send + Sync + 'static {
    /// Some folios of one request.
    fn submitted(&self, rcu: &Rcu, ios: &[Io]);

    /// Whether to report the folios of a request to such a disk.
    fn watches(&self, _: &Rcu, _rotational: bool) -> bool {
        true
    }

    /// A folio has moved to another frame.
    fn migrated(&self, _: &Rcu, _from: usize, _to: usize) {}
}

pub(crate) fn register<T: Disk>(id: PolicyId, policy: Arc<T>) -> Result<Registration<T>> {
    let ops = const {
        &raw::pagewise_dulo_ops {
            submitted: Some(submitted::<T>),
            watches: if T::HAS_WATCHES {
                Some(watches::<T>)
            } else {
                None
            },
            migrated: if T::HAS_MIGRATED {
                Some(migrated::<T>)
            } else {
                None
            },
        }
    };
    // SAFETY: The operations are the hook's, and are for `T`.
    unsafe { Registration::new(addr_of_mut!(raw::pagewise_dulo_hook), ops, (id, 0), policy) }
}

adapters! {
    Disk;

    fn submitted(this, ios: *const raw::pagewise_dulo_io, count: u32) {
        // SAFETY: The operation runs under RCU, with that many reports. `Io` is transparent.
        unsafe { this.submitted(&Rcu::assume(), core::slice::from_raw_parts(ios.cast(), count as usize)) }
    }

    fn watches(this, rotational: bool) -> bool {
        // SAFETY: The operation runs under RCU.
        this.watches(&unsafe { Rcu::assume() }, rotational)
    }

    fn migrated(this, from: usize, to: usize) {
        // SAFETY: The operation runs under RCU.
        this.migrated(&unsafe { Rcu::assume() }, from, to);
    }
}

/// What the policy did with a folio; see `enum pagewise_dulo_fate`.
#[repr(u32)]
pub(crate) enum Fate {
    Evicted = raw::PAGEWISE_DULO_EVICTED,
    EvictedUnknown = raw::PAGEWISE_DULO_EVICTED_UNKNOWN,
    SecondChance = raw::PAGEWISE_DULO_SECOND_CHANCE,
    Spared = raw::PAGEWISE_DULO_SPARED,
    Stale = raw::PAGEWISE_DULO_STALE,
}

/// Why it left a batch to stock reclaim.
#[repr(u32)]
pub(crate) enum Aside {
    Cgroup = raw::PAGEWISE_DULO_CGROUP,
    Restricted = raw::PAGEWISE_DULO_RESTRICTED,
    Unknown = raw::PAGEWISE_DULO_UNKNOWN,
    AllCostly = raw::PAGEWISE_DULO_ALL_COSTLY,
    AllCheap = raw::PAGEWISE_DULO_ALL_CHEAP,
    Fallback = raw::PAGEWISE_DULO_FALLBACK,
}

/// Fires `pagewise_dulo_judge`. `sequence` is the size of the folio's sequence, or 0.
pub(crate) fn trace_judge(pfn: usize, order: u8, sequence: usize, fate: Fate) {
    // SAFETY: The function only records the numbers.
    unsafe { raw::pw_trace_judge(pfn, order, sequence, fate as u32) }
}

/// Fires `pagewise_dulo_aside`.
pub(crate) fn trace_aside(batch: &Reclaim<'_>, why: Aside) {
    // SAFETY: The name is the address of the `lruvec`, which outlives the batch.
    unsafe {
        raw::pw_trace_aside(
            batch.node() as i32,
            batch.lru() as *mut _,
            batch.is_file(),
            why as u32,
        )
    }
}
