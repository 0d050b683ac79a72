// SPDX-License-Identifier: GPL-2.0

//! Moving folios to other frames, in batches.

use super::context::{MaySleep, Unlocked};
use super::zone::{Zone, MAX_ORDER};
use super::{folio::Folio, machine, raw};
use core::{mem::ManuallyDrop, ptr, ptr::NonNull};
use kernel::{bindings, types::Opaque};

/// What an allocation tells the kernel's hooks that it may do. It never reclaims by itself.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Effort {
    Nothing = 0,
    WakeKswapd = raw::PW_GFP_KSWAPD,
    Sleep = raw::PW_GFP_RECLAIM,
}

/// Newly allocated folios of one order, side by side. Those that are not used are freed.
///
/// # Invariants
///
/// Owns the only reference to each of `count` folios of `order` from `next` on. There is more than
/// one only if they are single pages.
pub(crate) struct Targets {
    next: *mut bindings::page,
    count: usize,
    order: u8,
}

impl Targets {
    pub(crate) const NONE: Self = Self {
        next: ptr::null_mut(),
        count: 0,
        order: 0,
    };

    /// The node and the flags with which to allocate there, in no higher zone than `zid`.
    fn place((node, zid): (usize, i32), order: u8, effort: Effort) -> Option<(i32, u32)> {
        let nid = machine::online(node).filter(|_| order <= MAX_ORDER)?;
        // SAFETY: The function takes any number.
        let zone = unsafe { raw::pw_zone_gfp(zid) };
        Some((nid, raw::PW_GFP_TARGET | zone | effort as u32))
    }

    fn folio(_: &MaySleep, place: (usize, i32), order: u8, effort: Effort) -> Option<Self> {
        let (nid, gfp) = Self::place(place, order, effort)?;
        // SAFETY: The node is online, the order in range, and the caller may sleep.
        let next = unsafe { raw::pw_alloc_folio(nid, gfp, order.into()) };
        (!next.is_null()).then(|| Self {
            next: next.cast(),
            count: 1,
            order,
        })
    }

    /// One folio on a node, if the memory is lying free.
    pub(crate) fn on_node(cx: &MaySleep, node: usize, order: u8) -> Option<Self> {
        Self::folio(
            cx,
            (node, raw::PW_ZONE_MOVABLE as i32),
            order,
            Effort::Nothing,
        )
    }

    /// One folio on a zone's node, and in no higher zone.
    pub(crate) fn near(cx: &MaySleep, zone: Zone, order: u8, effort: Effort) -> Option<Self> {
        // The zone must have the pages free: a move is not worth direct reclaim.
        if !matches!(effort, Effort::Nothing) && !zone.has_batch(order) {
            return None;
        }
        Self::folio(cx, (zone.node(), zone.index()), order, effort)
    }

    /// The single pages of one free block, likewise.
    pub(crate) fn block(_: &MaySleep, zone: Zone, order: u8) -> Option<Self> {
        let (nid, gfp) = Self::place((zone.node(), zone.index()), order, Effort::Nothing)?;
        // SAFETY: The node is online, and the order in range.
        let next = NonNull::new(unsafe { raw::pw_alloc_pages(nid, gfp, order.into()) })?.as_ptr();
        // SAFETY: The block is new, of that order, and not compound.
        unsafe { bindings::split_page(next, order.into()) };
        Some(Self {
            next,
            count: 1 << order,
            order: 0,
        })
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    /// Takes one out.
    pub(crate) fn pop(&mut self) -> Option<Self> {
        self.count = self.count.checked_sub(1)?;
        let next = self.next;
        // The pages of one block have their structures side by side.
        self.next = next.wrapping_add(1);
        Some(Self {
            next,
            count: 1,
            order: self.order,
        })
    }
}

impl Drop for Targets {
    fn drop(&mut self) {
        for index in 0..self.count {
            // SAFETY: This gives up a reference of the type's invariant.
            unsafe { raw::pw_folio_put(self.next.wrapping_add(index).cast()) };
        }
    }
}

/// Folios that have been taken off their lists to be moved.
///
/// # Invariants
///
/// `list` is an initialised list of isolated folios.
pub(crate) struct Batch<'a> {
    list: &'a Opaque<bindings::list_head>,
    cx: &'a MaySleep,
}

impl<'a> Batch<'a> {
    /// Lends an empty batch to `work`, and puts back whatever that leaves in it.
    pub(crate) fn with<R>(cx: &MaySleep, work: impl FnOnce(&mut Batch<'_>) -> R) -> R {
        let list = Opaque::<bindings::list_head>::uninit();
        let head = list.get();
        // SAFETY: The list is writable, and stays in place until it is empty again.
        unsafe {
            head.write(bindings::list_head {
                next: head,
                prev: head,
            })
        };
        let result = work(&mut Batch { list: &list, cx });
        // SAFETY: The list holds isolated folios, and the caller may sleep.
        unsafe { raw::pagewise_migrate(head, None, 0, false) };
        result
    }

    /// Adds a folio, unless it is busy. One that is not on an LRU list may make this sleep.
    pub(crate) fn add(&mut self, folio: &Folio) -> bool {
        // SAFETY: Both are valid, by their types' invariants.
        unsafe { raw::pagewise_folio_isolate(folio.raw(), self.list.get()) }
    }

    /// Moves each folio to the place that `target` gives it, and returns how many pages moved.
    /// The caller's own references to them must have gone. The batch is empty afterwards.
    pub(crate) fn migrate<F>(&mut self, to_other_node: bool, mut target: F) -> usize
    where
        F: FnMut(&'a MaySleep, &Folio) -> Option<Targets>,
    {
        /// # Safety
        ///
        /// `data` must point to an `F` for this call alone, and migration must hold `src`.
        unsafe extern "C" fn place<F>(
            src: *mut bindings::folio,
            data: usize,
        ) -> *mut bindings::folio
        where
            F: FnMut(&Folio) -> Option<Targets>,
        {
            // SAFETY: By this function's contract.
            let (target, src) = unsafe { (&mut *(data as *mut F), Folio::borrow(src)) };
            let fits = |new: &Targets| new.order == src.order();
            let new = target(src).filter(fits).and_then(|mut new| new.pop());
            new.map_or(ptr::null_mut(), |new| ManuallyDrop::new(new).next.cast())
        }

        fn adapt<F: FnMut(&Folio) -> Option<Targets>>(f: &mut F) -> (raw::new_folio_t, usize) {
            (Some(place::<F>), ptr::from_mut(f) as usize)
        }

        let cx = self.cx;
        let mut target = |src: &Folio| target(cx, src);
        let (alloc, data) = adapt(&mut target);
        // SAFETY: The list holds isolated folios, `data` is what `alloc` expects, and the caller
        // may sleep. Migration takes over the reference to each new folio.
        unsafe { raw::pagewise_migrate(self.list.get(), alloc, data, to_other_node) as usize }
    }
}

/// Puts the folios that this CPU is holding back on their LRU lists, where they can be isolated.
pub(crate) fn settle_local(_: &MaySleep) {
    // SAFETY: This is process context.
    unsafe { raw::pw_drain_lru() }
}

/// The same for all CPUs.
pub(crate) fn settle_all(_: &Unlocked) {
    // SAFETY: The caller may wait for workers.
    unsafe { raw::pw_drain_all_lrus() }
}
