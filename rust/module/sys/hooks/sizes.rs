// SPDX-License-Identifier: GPL-2.0

//! Choosing the folio sizes of anonymous memory. C header: `include/linux/pagewise/amsqm.h`
//!
//! Pages are named by address / `PAGE_SIZE`.

use super::adapters;
use crate::sys::context::{MaySleep, Rcu, Unlocked};
use crate::sys::mm::{Mm, Vma};
use crate::sys::policy::{PolicyId, Registration};
use crate::sys::{domain::Domain, raw};
use core::ptr::addr_of_mut;
use kernel::{bindings::mm_struct, error::to_result, page::PAGE_SHIFT, prelude::*, sync::Arc};

/// The operations of `struct pagewise_amsqm_ops`, which describes them.
#[vtable]
pub(crate) trait Sizes: Send + Sync + 'static {
    fn huge_fault(&self, cx: &MaySleep, mm: &Mm, page: u64, prefault: bool) -> bool;
    fn anon_fault(&self, cx: &MaySleep, mm: &Mm, page: u64, max_order: u8, whole: bool) -> u8;
    fn swap_fault(&self, cx: &MaySleep, mm: &Mm, page: u64, major: bool) -> u8;
    fn resume(&self, cx: &Unlocked, mm: &Mm);
    fn relieve(&self, cx: &MaySleep, domain: &Domain, priority: i32, wanted: usize) -> usize;
    /// `room` is the pages of swap that the folio's cgroup can still use.
    fn swap_split(&self, rcu: &Rcu, order: u8, room: usize) -> bool;
}

pub(crate) fn register<T: Sizes>(id: PolicyId, policy: Arc<T>) -> Result<Registration<T>> {
    let ops = const {
        &raw::pagewise_amsqm_ops {
            huge_fault: Some(huge_fault::<T>),
            anon_fault: Some(anon_fault::<T>),
            swap_fault: Some(swap_fault::<T>),
            resume: Some(resume::<T>),
            relieve: Some(relieve::<T>),
            swap_split: Some(swap_split::<T>),
        }
    };
    // SAFETY: The operations are the hook's, and are for `T`.
    unsafe { Registration::new(addr_of_mut!(raw::pagewise_amsqm_hook), ops, (id, 0), policy) }
}

fn page(address: usize) -> u64 {
    (address >> PAGE_SHIFT) as u64
}

adapters! {
    Sizes;

    fn huge_fault(this, mm: *mut mm_struct, address: usize, prefault: bool) -> bool {
        // SAFETY: The operation may sleep, and the fault holds the address space.
        let (cx, mm) = unsafe { (MaySleep::assume(), Mm::borrow(mm)) };
        this.huge_fault(&cx, mm, page(address), prefault)
    }

    fn anon_fault(this, mm: *mut mm_struct, address: usize, max_order: u32, whole: bool) -> u32 {
        // SAFETY: The operation may sleep, and the fault holds the address space.
        let (cx, mm) = unsafe { (MaySleep::assume(), Mm::borrow(mm)) };
        this.anon_fault(&cx, mm, page(address), max_order as u8, whole).into()
    }

    fn swap_fault(this, mm: *mut mm_struct, address: usize, major: bool) -> u32 {
        // SAFETY: The operation may sleep, and the fault holds the address space.
        let (cx, mm) = unsafe { (MaySleep::assume(), Mm::borrow(mm)) };
        this.swap_fault(&cx, mm, page(address), major).into()
    }

    fn resume(this, mm: *mut mm_struct) {
        // SAFETY: The task is returning to user space, in that address space.
        unsafe { this.resume(&Unlocked::assume(), Mm::borrow(mm)) }
    }

    fn relieve(this, domain: *mut raw::pagewise_domain, priority: i32, wanted: usize) -> usize {
        // SAFETY: The operation may sleep, and reclaim holds the domain.
        unsafe { this.relieve(&MaySleep::assume(), Domain::borrow(domain), priority, wanted) }
    }

    fn swap_split(this, order: u32, room: isize) -> bool {
        // SAFETY: The operation runs under RCU.
        this.swap_split(&unsafe { Rcu::assume() }, order as u8, room.max(0) as usize)
    }
}

/// Whether the hook's client chooses the sizes in a mapping.
pub(crate) fn manages(vma: &Vma) -> bool {
    // SAFETY: The mapping is locked, by its type's invariant.
    unsafe { raw::pagewise_amsqm_manages(vma.raw()) }
}

/// Whether a policy chooses the cache colours of the current task's pages.
#[inline]
pub(crate) fn is_colored() -> bool {
    // SAFETY: The function has no preconditions.
    unsafe { raw::pw_current_colored() }
}

/// Asks for [`Sizes::resume`], if the current task belongs to the address space.
pub(crate) fn defer(mm: &Mm) -> bool {
    // SAFETY: The pointer is only compared.
    unsafe { raw::pagewise_amsqm_defer(mm.raw()) }
}

/// Copies the region at `address` into a huge page, if that leaves `spare_permille` of the machine
/// and of each limit free. A `patient` collapse compacts and reclaims for it.
pub(crate) fn collapse(
    _: &Unlocked,
    mm: &Mm,
    address: usize,
    patient: bool,
    spare_permille: u32,
) -> Result {
    // SAFETY: The address space is held, and the caller may wait for its lock.
    to_result(unsafe { raw::pagewise_amsqm_collapse(mm.raw(), address, patient, spare_permille) })
}

/// Which folios a split takes, and how.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub(crate) enum Split {
    All = 0,
    /// Only those that are partly unmapped.
    Stranded = raw::PAGEWISE_AMSQM_SPLIT_STRANDED,
    /// All, and no part counts as used just because the whole was.
    AsUnused = raw::PAGEWISE_AMSQM_SPLIT_OLD,
}

/// Fires `pagewise_amsqm_split`.
pub(crate) fn trace_split(mm: &Mm, address: usize, order: u8, how: Split, freed: Result<usize>) {
    let status = freed.map_or_else(Error::to_errno, |pages| pages as i32);
    // SAFETY: The address space is held.
    unsafe { raw::pw_trace_split(mm.raw(), address, order.into(), how as u32, status) }
}

/// Fires `pagewise_amsqm_victim`.
pub(crate) fn trace_victim(mm: &Mm, address: usize, pages: usize) {
    // SAFETY: The address space is held.
    unsafe { raw::pw_trace_victim(mm.raw(), address, pages as u32) }
}
