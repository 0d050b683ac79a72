// SPDX-License-Identifier: GPL-2.0

//! Replicas of file pages that the module owns, and the cells in which readers find them.
//!
//! C header: `include/linux/pagewise/ncc.h`

use super::context::{MaySleep, Rcu};
use super::{folio::Folio, raw};
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::{Deref, RangeInclusive};
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use kernel::types::ARef;
use kernel::{bindings, error::to_result, ffi::c_void, prelude::*};

/// The pages that a node could give to an ordinary allocation without coming near reclaim.
pub(crate) fn spare_pages(node: usize) -> usize {
    // SAFETY: The function checks the node.
    unsafe { raw::pagewise_ncc_spare(node as i32) }
}

/// The priorities of reclaim that scan the least, and the most that [`displace`] may.
pub(crate) const PRIORITIES: RangeInclusive<u32> =
    raw::PAGEWISE_LAST_RESORT + 1..=bindings::DEF_PRIORITY;

/// Has reclaim look at one in 2^`priority` of a node's cached pages, to free `pages` of them.
/// Returns how many it has freed.
pub(crate) fn displace(_: &MaySleep, node: usize, pages: usize, priority: u32) -> usize {
    // SAFETY: The caller may sleep. The function checks the numbers, and refuses inside reclaim.
    unsafe { raw::pagewise_ncc_displace(node as i32, pages, priority as i32) }
}

/// Counts the replicas that are released for a caller who is short of memory.
#[repr(transparent)]
pub(crate) struct Tally(raw::pagewise_ncc_tally);

/// A copy of a page of a file. Dropping it releases it: the kernel frees it once it has been
/// unmapped and its readers are done.
///
/// # Invariants
///
/// It owns the policy's reference to a live replica.
pub(crate) struct Replica(NonNull<bindings::folio>);

impl Replica {
    /// # Safety
    ///
    /// The kernel must have handed `replica` over.
    pub(super) unsafe fn adopt(replica: *mut bindings::folio) -> Self {
        // SAFETY: By this function's contract.
        Self(unsafe { NonNull::new_unchecked(replica) })
    }

    /// Copies page `pfn` of a folio to a node, and gives the copy to `publish`, which runs with
    /// interrupts off and says whether it has kept it. Fails with `ENOMEM`, or else `EBUSY`.
    pub(crate) fn make<F>(
        _: &Rcu,
        original: Original<'_>,
        (node, pfn): (usize, usize),
        publish: F,
    ) -> Result
    where
        F: FnOnce(Self) -> bool,
    {
        /// # Safety
        ///
        /// `data` must point to an `Option<F>` for this call alone, and `replica` be handed over.
        unsafe extern "C" fn call<F: FnOnce(Replica) -> bool>(
            data: *mut c_void,
            replica: *mut bindings::folio,
        ) -> bool {
            // SAFETY: By this function's contract.
            let (publish, replica) =
                unsafe { (&mut *data.cast::<Option<F>>(), Replica::adopt(replica)) };
            publish.take().is_some_and(|publish| publish(replica))
        }

        let (folio, data) = (original.raw(), &mut Some(publish));
        let data = ptr::from_mut(data).cast();
        // SAFETY: The folio is held, and locked if it says so. This is under RCU, the data is what
        // `call` expects, and the kernel checks the rest.
        to_result(unsafe {
            raw::pagewise_ncc_replicate(
                folio,
                pfn,
                node as i32,
                original.locked,
                Some(call::<F>),
                data,
            )
        })
    }

    fn folio(&self) -> &Folio {
        // SAFETY: This value holds a reference.
        unsafe { Folio::borrow(self.0.as_ptr()) }
    }

    pub(crate) fn node(&self) -> usize {
        self.folio().node()
    }

    pub(crate) fn share(&self) -> Shared {
        Shared(self.folio().into())
    }

    /// Like dropping it, but reclaim learns of it.
    pub(crate) fn release(self, tally: &mut Tally) {
        // SAFETY: This gives up the reference of the type's invariant.
        unsafe { raw::pagewise_ncc_release(ManuallyDrop::new(self).0.as_ptr(), &mut tally.0) }
    }

    /// A word of the policy's own.
    pub(crate) fn word(&self) -> &AtomicUsize {
        word(self.folio())
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference of the type's invariant.
        unsafe { raw::pagewise_ncc_release(self.0.as_ptr(), ptr::null_mut()) }
    }
}

/// The `index` of a folio that is or was a replica.
#[inline]
fn word(replica: &Folio) -> &AtomicUsize {
    // SAFETY: The kernel leaves the field to the policy until the page is freed.
    unsafe { AtomicUsize::from_ptr(replica.raw().byte_add(raw::PW_FOLIO_INDEX as usize).cast()) }
}

/// A folio to copy from.
#[derive(Clone, Copy)]
pub(crate) struct Original<'a> {
    folio: &'a Folio,
    /// Whether this thread holds its lock.
    locked: bool,
}

impl<'a> Original<'a> {
    pub(crate) fn new(folio: &'a Folio) -> Self {
        Self {
            folio,
            locked: false,
        }
    }

    /// # Safety
    ///
    /// This thread must hold the folio's lock for `'a`.
    pub(super) unsafe fn locked(folio: &'a Folio) -> Self {
        Self {
            folio,
            locked: true,
        }
    }
}

impl Deref for Original<'_> {
    type Target = Folio;

    fn deref(&self) -> &Folio {
        self.folio
    }
}

/// A reader's reference to a replica, which may have been released meanwhile.
pub(crate) struct Shared(ARef<Folio>);

impl Shared {
    /// As [`Replica::word`].
    #[inline]
    pub(crate) fn word(&self) -> &AtomicUsize {
        word(&self.0)
    }

    pub(crate) fn is_mapped(&self) -> bool {
        self.0.is_mapped()
    }

    /// Whether it is or has been mapped.
    pub(crate) fn was_mapped(&self) -> bool {
        // SAFETY: The page is held.
        unsafe { raw::pagewise_ncc_was_mapped(self.0.raw()) }
    }

    /// Whether a pipe may have it. The kernel bounds how many do.
    pub(crate) fn lend(&self) -> bool {
        // SAFETY: The page is held, and was made a replica.
        unsafe { raw::pagewise_ncc_lend(self.0.raw()) }
    }

    /// Hands the reference to the kernel.
    #[inline]
    pub(super) fn into_raw(this: Option<Self>) -> *mut bindings::folio {
        this.map_or(ptr::null_mut(), |this| {
            ARef::into_raw(this.0).as_ptr().cast()
        })
    }
}

/// A folio that is not held, such as a replica that was in a [`Cell`] a moment ago. All that it
/// tells is a hint.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Glimpse<'a>(
    pub(super) *mut bindings::folio,
    pub(super) PhantomData<&'a Rcu>,
);

impl<'a> Glimpse<'a> {
    /// Whatever holds a frame, if there is memory there. Unlike [`Folio::at`], this writes nothing.
    pub(crate) fn at(_: &'a Rcu, pfn: usize) -> Option<Self> {
        // SAFETY: The function takes any number.
        let folio = unsafe { raw::pw_online_folio(pfn) };
        (!folio.is_null()).then_some(Self(folio, PhantomData))
    }

    pub(crate) fn pfn(self) -> usize {
        // SAFETY: A page's structure outlasts the read-side section in which the page was seen.
        unsafe { raw::pw_page_pfn(self.0.cast()) }
    }

    pub(crate) fn node(self) -> usize {
        // SAFETY: As above.
        unsafe { raw::pw_folio_nid(self.0) as usize }
    }

    pub(crate) fn is_mapped(self) -> bool {
        // SAFETY: As above.
        unsafe { raw::pw_unheld_mapped(self.0) }
    }

    pub(crate) fn word(self) -> usize {
        // SAFETY: As above. The page may be anything by now, so the read is volatile.
        unsafe {
            self.0
                .byte_add(raw::PW_FOLIO_INDEX as usize)
                .cast::<usize>()
                .read_volatile()
        }
    }
}

/// What a [`Cell`] holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Content<'a> {
    Note(Option<u32>),
    Replica(Glimpse<'a>),
}

/// One word that holds nothing, a note, or a [`Replica`], and that any CPU can read or change.
///
/// # Invariants
///
/// It is 0, a note above a set bit, or the address of a replica that it owns.
#[derive(Default)]
pub(crate) struct Cell(AtomicUsize);

#[inline]
fn pack(note: Option<u32>) -> usize {
    note.map_or(0, |note| (note as usize) << 1 | 1)
}

#[inline]
fn as_replica(word: usize) -> Option<*mut bindings::folio> {
    (word != 0 && word & 1 == 0).then_some(word as *mut _)
}

impl Cell {
    #[inline]
    pub(crate) fn peek<'a>(&self, _: &'a Rcu) -> Content<'a> {
        let word = self.0.load(Relaxed);
        match as_replica(word) {
            Some(replica) => Content::Replica(Glimpse(replica, PhantomData)),
            None => Content::Note((word != 0).then_some((word >> 1) as u32)),
        }
    }

    /// Changes the note if it is still `old`. A replica stays.
    #[inline]
    pub(crate) fn note(&self, old: Option<u32>, new: Option<u32>) {
        if old != new {
            _ = self
                .0
                .compare_exchange(pack(old), pack(new), Relaxed, Relaxed);
        }
    }

    /// A reference to its replica. As in the page cache, that is taken first and checked after.
    #[inline]
    pub(crate) fn get(&self, _: &Rcu) -> Option<Shared> {
        let word = self.0.load(Acquire);
        let replica = as_replica(word)?;
        // SAFETY: The page's structure outlasts the read-side section, and the call takes a
        // reference only if it has one.
        let folio = unsafe { raw::pw_folio_try_get(replica).then(|| Folio::adopt(replica)) }??;
        (self.0.load(Acquire) == word && !folio.is_poisoned()).then(|| Shared(folio))
    }

    /// Puts a replica in the place of a note, or hands it back if there is one already.
    pub(crate) fn put(&self, replica: Replica) -> Result<(), Replica> {
        let new = replica.0.as_ptr() as usize;
        match self.0.fetch_update(AcqRel, Relaxed, |old| {
            as_replica(old).is_none().then_some(new)
        }) {
            Ok(_) => {
                core::mem::forget(replica);
                Ok(())
            }
            Err(_) => Err(replica),
        }
    }

    /// Takes its replica out, and leaves a note in its place.
    pub(crate) fn take(&self, note: Option<u32>) -> Option<Replica> {
        let old = self
            .0
            .fetch_update(AcqRel, Relaxed, |old| as_replica(old).map(|_| pack(note)));
        // SAFETY: The cell owned the replica, and no longer does.
        old.ok().map(|old| unsafe { Replica::adopt(old as *mut _) })
    }

    /// Puts `new` in the place of `old`. Returns the one that is not in the cell afterwards.
    pub(crate) fn replace(&self, old: Glimpse<'_>, new: Replica) -> Replica {
        match self
            .0
            .compare_exchange(old.0 as usize, new.0.as_ptr() as usize, AcqRel, Relaxed)
        {
            Ok(_) => {
                core::mem::forget(new);
                // SAFETY: The cell owned the replica, and no longer does.
                unsafe { Replica::adopt(old.0) }
            }
            Err(_) => new,
        }
    }
}

impl Drop for Cell {
    fn drop(&mut self) {
        drop(self.take(None));
    }
}
