// SPDX-License-Identifier: GPL-2.0

//! Address spaces, their mappings, and walks over their page tables.

use super::context::{MaySleep, Unlocked};
use super::{domain::Domain, folio::Folio, getters, raw};
use core::ops::{ControlFlow, Deref, Range};
use core::ptr::{self, NonNull};
use kernel::types::{AlwaysRefCounted, Opaque};
use kernel::{bindings, ffi::c_void, prelude::*};

/// The order of what one page table maps.
pub(crate) const TABLE_ORDER: u8 = raw::PW_PMD_ORDER as u8;

/// An address space, which may have exited. A reference keeps none of its pages.
///
/// # Invariants
///
/// Its `mm_count` is not zero.
#[repr(transparent)]
pub(crate) struct Mm(Opaque<bindings::mm_struct>);

// SAFETY: Every method does its own locking, and any thread can drop a reference.
unsafe impl Send for Mm {}
// SAFETY: As above.
unsafe impl Sync for Mm {}

// SAFETY: `mm_count` keeps the structure.
unsafe impl AlwaysRefCounted for Mm {
    fn inc_ref(&self) {
        // SAFETY: The count is not zero, by the type's invariant.
        unsafe { raw::pw_mmgrab(self.raw()) }
    }

    unsafe fn dec_ref(mm: NonNull<Self>) {
        // SAFETY: The caller gives up a reference.
        unsafe { raw::pw_mmdrop(mm.as_ptr().cast()) }
    }
}

/// The kinds of page that an address space counts.
#[repr(u32)]
pub(crate) enum Kind {
    File = bindings::MM_FILEPAGES,
    Anon = bindings::MM_ANONPAGES,
    Swapped = bindings::MM_SWAPENTS,
    Shared = bindings::MM_SHMEMPAGES,
}

impl Mm {
    /// # Safety
    ///
    /// `mm` must meet the type's invariant for `'a`.
    pub(super) unsafe fn borrow<'a>(mm: *mut bindings::mm_struct) -> &'a Self {
        // SAFETY: By this function's contract; the type is transparent.
        unsafe { &*mm.cast() }
    }

    pub(super) fn raw(&self) -> *mut bindings::mm_struct {
        self.0.get()
    }

    /// Tells it from the other address spaces that are held.
    #[inline]
    pub(crate) fn id(&self) -> usize {
        self.raw() as usize
    }

    getters! {
        /// Whether it has neither exited nor been emptied by the OOM killer.
        is_alive -> bool = pw_mm_alive;
    }

    /// Roughly how many pages of a kind it has.
    #[inline]
    pub(crate) fn pages(&self, kind: Kind) -> usize {
        // SAFETY: The address space is valid, and so is the kind.
        unsafe { raw::pw_mm_counter(self.raw(), kind as i32) }
    }

    /// Whether it can have pages in a domain.
    pub(crate) fn is_within(&self, domain: &Domain) -> bool {
        // SAFETY: Both are held.
        domain.memcg().is_null() || unsafe { raw::pw_mm_within(self.raw(), domain.memcg()) }
    }

    /// Takes its lock for reading. Fails with `EBUSY` rather than wait, which is unsafe in reclaim
    /// and in a fault that holds a mapping's lock. Fails with `ESRCH` after exit.
    pub(crate) fn try_lock<'a>(&'a self, cx: &'a MaySleep) -> Result<Locked<'a>> {
        // SAFETY: The address space is valid.
        if !unsafe { raw::pw_mm_trylock(self.raw()) } {
            return Err(EBUSY);
        }
        // INVARIANT: The lock was taken above.
        let locked = Locked { mm: self, cx };
        self.is_alive().then_some(locked).ok_or(ESRCH)
    }

    /// Waits a few milliseconds at most, and returns whether to try again after `EBUSY`.
    pub(crate) fn settle(&self, _: &Unlocked) -> bool {
        // SAFETY: The address space is valid, and the caller may wait for its lock.
        let locked = unsafe { raw::pagewise_mm_lock_soon(self.raw(), false) };
        if locked {
            // SAFETY: The lock was taken above.
            unsafe { raw::pw_mm_unlock(self.raw()) };
        }
        locked
    }

    /// Flushes its TLB entries, so that harvested accessed bits get set again.
    pub(crate) fn flush(&self, _: &MaySleep) {
        // SAFETY: The address space is valid, and interrupts are on.
        unsafe { raw::pagewise_mm_flush(self.raw()) }
    }
}

/// An address space whose mappings stay as they are.
///
/// # Invariants
///
/// This thread holds its lock for reading.
pub(crate) struct Locked<'a> {
    mm: &'a Mm,
    cx: &'a MaySleep,
}

impl Locked<'_> {
    /// The mappings that end after `address`, in order.
    pub(crate) fn mappings(&self, mut address: usize) -> impl Iterator<Item = Mapping<'_>> {
        core::iter::from_fn(move || {
            // SAFETY: The lock is held, and keeps the result for as long as `self` is borrowed.
            let vma = unsafe {
                bindings::find_vma(self.mm.raw(), address)
                    .cast::<Vma>()
                    .as_ref()
            }?;
            address = vma.end();
            Some(Mapping { vma, cx: self.cx })
        })
    }

    /// Whether another task is waiting for the lock.
    pub(crate) fn is_wanted(&self) -> bool {
        // SAFETY: The address space is valid.
        unsafe { raw::pw_mm_contended(self.mm.raw()) }
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        // SAFETY: The lock is held, by the type's invariant.
        unsafe { raw::pw_mm_unlock(self.mm.raw()) }
    }
}

/// A range of an address space with one backing and one protection.
///
/// # Invariants
///
/// It, or its address space, is locked.
#[repr(transparent)]
pub(crate) struct Vma(Opaque<bindings::vm_area_struct>);

impl Vma {
    pub(super) fn raw(&self) -> *mut bindings::vm_area_struct {
        self.0.get()
    }

    getters! {
        end -> usize = pw_vma_end;
        /// Whether it has ever had an anonymous page.
        has_anon -> bool = pw_vma_has_anon;
    }

    #[inline]
    fn has(&self, flags: u32) -> bool {
        // SAFETY: The mapping is valid, by the type's invariant.
        (unsafe { raw::pw_vma_flags(self.raw()) }) & flags as usize != 0
    }

    pub(crate) fn is_executable(&self) -> bool {
        self.has(bindings::VM_EXEC)
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.has(bindings::VM_MAYSHARE)
    }

    pub(crate) fn is_mlocked(&self) -> bool {
        self.has(bindings::VM_LOCKED)
    }

    #[cfg(any(CONFIG_PAGEWISE_NCC, CONFIG_PAGEWISE_SRM))]
    pub(crate) fn file(&self) -> Option<&super::file::File> {
        // SAFETY: The mapping is valid, and holds its file, whose inode holds the result.
        unsafe {
            let file = raw::pw_vma_file(self.raw());
            (!file.is_null()).then(|| super::file::File::borrow(file))
        }
    }

    pub(crate) fn mm(&self) -> &Mm {
        // SAFETY: A mapping's address space outlives it.
        unsafe { Mm::borrow(raw::pw_vma_mm(self.raw())) }
    }
}

/// A [`Vma`] of a [`Locked`] address space.
pub(crate) struct Mapping<'a> {
    vma: &'a Vma,
    cx: &'a MaySleep,
}

/// The part of a mapping that one page table, or one huge entry, covers.
pub(crate) struct Table {
    pub(crate) range: Range<usize>,
    /// The swap entries that were passed.
    pub(crate) swapped: usize,
}

impl Mapping<'_> {
    /// Visits the entries of the first page table that it has in a range. `visit` must not sleep.
    pub(crate) fn walk<F>(&self, range: Range<usize>, mut visit: F) -> Option<Table>
    where
        F: FnMut(&Entry) -> ControlFlow<()>,
    {
        /// # Safety
        ///
        /// `data` must point to an `F` for this call alone, and the entry must be locked.
        unsafe extern "C" fn call<F: FnMut(&Entry) -> ControlFlow<()>>(
            data: *mut c_void,
            entry: *const raw::pagewise_entry,
        ) -> bool {
            // SAFETY: By this function's contract; `Entry` is transparent.
            let (visit, entry) = unsafe { (&mut *data.cast::<F>(), &*entry.cast()) };
            visit(entry).is_break()
        }

        let mut walk = raw::pagewise_walk {
            visit: Some(call::<F>),
            data: ptr::from_mut(&mut visit).cast(),
            start: range.start,
            end: range.end,
            swapped: 0,
        };
        // SAFETY: The address space is locked, the caller may sleep, and the data is what `call`
        // expects.
        unsafe { raw::pagewise_walk(self.raw(), &mut walk) }.then_some(Table {
            range: walk.start..walk.end,
            swapped: walk.swapped as usize,
        })
    }

    pub(crate) fn context(&self) -> &MaySleep {
        self.cx
    }
}

impl Deref for Mapping<'_> {
    type Target = Vma;

    fn deref(&self) -> &Vma {
        self.vma
    }
}

/// A page-table entry that maps a folio.
///
/// # Invariants
///
/// Its lock is held, which also keeps the folio.
#[repr(transparent)]
pub(crate) struct Entry(raw::pagewise_entry);

impl Entry {
    #[inline]
    pub(crate) fn folio(&self) -> &Folio {
        // SAFETY: The entry holds a reference, by the type's invariant.
        unsafe { Folio::borrow(self.0.folio) }
    }

    pub(crate) fn address(&self) -> usize {
        self.0.addr
    }

    /// The first frame that it maps.
    pub(crate) fn pfn(&self) -> usize {
        self.0.pfn
    }

    /// Whether it stands for a whole page table.
    #[inline]
    pub(crate) fn is_huge(&self) -> bool {
        self.0.pte.is_null()
    }

    #[inline]
    pub(crate) fn pages(&self) -> usize {
        if self.is_huge() {
            1 << TABLE_ORDER
        } else {
            1
        }
    }

    pub(crate) fn is_young(&self) -> bool {
        self.0.young
    }

    pub(crate) fn is_dirty(&self) -> bool {
        self.0.dirty
    }

    /// Clears the accessed bit, hands it on to reclaim, and returns it. See [`Mm::flush`].
    #[inline]
    pub(crate) fn harvest(&self) -> bool {
        // SAFETY: The entry is locked, by the type's invariant.
        unsafe { raw::pagewise_harvest(&self.0) }
    }
}
