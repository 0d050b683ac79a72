// SPDX-License-Identifier: GPL-2.0

//! Zones, and glances at their page frames.

use super::{context::MaySleep, getters, machine, raw};
use core::{mem::MaybeUninit, ptr::NonNull};
use kernel::bindings;

const ZONES: usize = raw::PW_ZONES as usize;

/// # Invariants
///
/// The pointer is to a zone of a node that has been online. Those are never freed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Zone(NonNull<bindings::zone>);

// SAFETY: The kernel does the locking for all that is done with a zone.
unsafe impl Send for Zone {}
// SAFETY: As above.
unsafe impl Sync for Zone {}

impl Zone {
    /// # Safety
    ///
    /// `zone` must be one of the kernel's.
    pub(super) unsafe fn from_raw(zone: *mut bindings::zone) -> Self {
        // SAFETY: By this function's contract.
        Self(unsafe { NonNull::new_unchecked(zone) })
    }

    pub(super) fn raw(&self) -> *mut bindings::zone {
        self.0.as_ptr()
    }

    /// The bound on [`Self::id`].
    pub(crate) fn ids() -> usize {
        machine::nodes() * ZONES
    }

    /// The zone with that id, if it has memory.
    pub(crate) fn with_id(id: usize) -> Option<Self> {
        let nid = machine::online(id / ZONES)?;
        // SAFETY: The node is online, and the index in range.
        let zone = unsafe { Self::from_raw(raw::pw_zone(nid, (id % ZONES) as i32)) };
        zone.is_populated().then_some(zone)
    }

    pub(crate) fn of_node(node: usize) -> impl Iterator<Item = Self> {
        let first = node.saturating_mul(ZONES);
        (first..first.saturating_add(ZONES)).filter_map(Self::with_id)
    }

    getters! {
        id -> usize = pw_zone_id;
        /// The pages that the allocator manages.
        pages -> usize = pw_zone_pages;
        free -> usize = pw_zone_free;
        /// Reclaim may run when no more than this is free.
        reserve -> usize = pw_zone_reserve;
        is_populated -> bool = pw_zone_populated;
    }

    /// Whether some pages of `order` can be had without direct reclaim or compaction.
    pub(crate) fn has_batch(&self, order: u8) -> bool {
        // SAFETY: The zone is valid, and the order in range.
        order <= MAX_ORDER && unsafe { raw::pw_zone_has_batch(self.raw(), order.into()) }
    }

    pub(crate) fn node(&self) -> usize {
        self.id() / ZONES
    }

    pub(super) fn index(&self) -> i32 {
        (self.id() % ZONES) as i32
    }

    /// Its first frame, and how many it spans.
    pub(crate) fn span(&self) -> (usize, usize) {
        // SAFETY: The zone is valid. Hotplug may change the fields, so they are read as volatile.
        unsafe {
            (
                core::ptr::addr_of!((*self.raw()).zone_start_pfn).read_volatile(),
                core::ptr::addr_of!((*self.raw()).spanned_pages).read_volatile(),
            )
        }
    }

    /// The pages that are free in blocks of less than `order`.
    pub(crate) fn free_below(&self, order: u8) -> usize {
        let pages = |order: u8| {
            // SAFETY: The zone is valid, and the order in range. Others write the field, so it is
            // read as volatile.
            let blocks = unsafe {
                let areas = core::ptr::addr_of!((*self.raw()).free_area);
                let area = areas.cast::<bindings::free_area>().add(order.into());
                core::ptr::addr_of!((*area).nr_free).read_volatile()
            };
            blocks << order
        };
        (0..order.min(MAX_ORDER + 1)).map(pages).sum()
    }

    /// Hands the pages that this CPU has freed to the zone's free lists, where they can merge.
    pub(crate) fn drain_local(&self, _: &MaySleep) {
        // SAFETY: The zone is valid, and this is process context.
        unsafe { raw::pw_drain_zone(self.raw()) }
    }
}

/// What a page frame looked like a moment ago.
pub(crate) struct Frame(raw::pagewise_frame);

impl Frame {
    /// `None` if there is no memory online there.
    pub(crate) fn peek(pfn: usize) -> Option<Self> {
        let mut frame = MaybeUninit::uninit();
        // SAFETY: The function takes any number, and fills in `frame` if it returns true.
        unsafe {
            raw::pagewise_frame_peek(pfn, frame.as_mut_ptr()).then(|| Self(frame.assume_init()))
        }
    }

    pub(crate) fn zone(&self) -> Zone {
        // SAFETY: The kernel has named it.
        unsafe { Zone::from_raw(self.0.zone) }
    }

    /// The order of the free block that starts here.
    pub(crate) fn free_order(&self) -> Option<u8> {
        self.0.free_order.try_into().ok()
    }

    /// Whether the allocator never hands it out.
    pub(crate) fn is_reserved(&self) -> bool {
        self.0.reserved
    }

    pub(crate) fn is_used(&self) -> bool {
        self.0.used
    }

    pub(crate) fn is_in_large_folio(&self) -> bool {
        self.0.compound
    }

    pub(crate) fn is_movable(&self) -> bool {
        self.0.movable
    }

    pub(crate) fn is_in_movable_block(&self) -> bool {
        self.0.movable_block
    }
}

/// The order of the largest free block.
pub(crate) const MAX_ORDER: u8 = raw::PW_MAX_ORDER as u8;
