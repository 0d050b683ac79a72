// SPDX-License-Identifier: GPL-2.0

//! A batch of reclaim from one LRU, for which a policy names the victims.
//!
//! C header: `include/linux/pagewise/lru.h`. The kernel accepts any frame number, which is what
//! makes this interface safe.

use super::{domain::Domain, folio::Folio, mm::Mm, raw};
use core::marker::PhantomData;

/// A snapshot of a folio.
#[repr(transparent)]
pub(crate) struct FolioInfo(raw::pagewise_folio_info);

macro_rules! state_bits {
    ($($method:ident: $bit:ident,)*) => {
        $(pub(crate) fn $method(&self) -> bool {
            u32::from(self.0.state) & raw::$bit != 0
        })*
    };
}

impl FolioInfo {
    pub(crate) const EMPTY: Self = Self(raw::pagewise_folio_info {
        pfn: 0,
        tag: 0,
        state: 0,
        order: 0,
    });

    pub(crate) fn pfn(&self) -> usize {
        self.0.pfn
    }

    /// A hash of its place in a file or in swap.
    pub(crate) fn tag(&self) -> u16 {
        self.0.tag
    }

    pub(crate) fn order(&self) -> u8 {
        self.0.order
    }

    state_bits! {
        is_active: PAGEWISE_FOLIO_ACTIVE,
        is_referenced: PAGEWISE_FOLIO_REFERENCED,
        is_workingset: PAGEWISE_FOLIO_WORKINGSET,
        is_mapped: PAGEWISE_FOLIO_MAPPED,
        is_dirty: PAGEWISE_FOLIO_DIRTY,
        is_swapcache: PAGEWISE_FOLIO_SWAPCACHE,
        is_young: PAGEWISE_FOLIO_YOUNG,
        is_executed: PAGEWISE_FOLIO_EXEC,
    }
}

/// One batch of reclaim from one LRU. Hold no spinlock while calling its `&mut` methods.
///
/// # Invariants
///
/// `raw` is the batch of the `propose` call that is running on this thread.
pub(crate) struct Reclaim<'a> {
    pub(super) raw: *mut raw::pagewise_reclaim,
    pub(super) _call: PhantomData<&'a mut ()>,
}

impl Reclaim<'_> {
    fn get(&self) -> &raw::pagewise_reclaim {
        // SAFETY: The batch is live by the type's invariant, and changes only through `&mut self`.
        unsafe { &*self.raw }
    }

    /// A name for the cgroup and node. It is even, and may be reused once the cgroup has gone.
    pub(crate) fn lru(&self) -> usize {
        self.get().lruvec as usize
    }

    /// The node of the LRU.
    pub(crate) fn node(&self) -> usize {
        self.get().nid as usize
    }

    /// The cgroup or node that is short. `None` if the user has asked for this reclaim.
    #[cfg_attr(not(PAGEWISE_EXAMPLE), allow(dead_code))]
    pub(crate) fn domain(&self) -> Option<&Domain> {
        // SAFETY: The scan outlives its batch, and reclaim holds its domain.
        unsafe { (*self.get().scan).domain.cast::<Domain>().as_ref() }
    }

    /// Whether `memory.pagewise` keeps the policy from taking any folio.
    pub(crate) fn is_excluded(&self) -> bool {
        self.get().excluded
    }

    /// Whether the LRU is that of the very cgroup that an address space is in.
    pub(crate) fn is_of(&self, mm: &Mm) -> bool {
        // SAFETY: Reclaim holds the LRU of a batch, and the address space is held.
        unsafe { raw::pw_mm_in(mm.raw(), raw::pw_lruvec_memcg(self.get().lruvec)) }
    }

    /// Whether a folio is charged to the LRU's cgroup, and is on its node.
    pub(crate) fn has(&self, folio: &Folio) -> bool {
        // SAFETY: Reclaim holds the LRU of a batch, and the folio is held.
        unsafe { raw::pw_folio_on(folio.raw(), self.get().lruvec) }
    }

    /// Whether file folios are wanted, or swap-backed ones.
    pub(crate) fn is_file(&self) -> bool {
        self.get().file
    }

    /// Whether some zones, mapped folios or dirty ones are out of bounds.
    pub(crate) fn is_restricted(&self) -> bool {
        self.get().restricted
    }

    /// The pages of this type on the LRU.
    pub(crate) fn lru_pages(&self) -> usize {
        self.get().nr_lru
    }

    /// The pages that stock reclaim would isolate.
    pub(crate) fn wanted(&self) -> usize {
        self.get().nr_wanted
    }

    /// The pages isolated so far.
    pub(crate) fn taken(&self) -> usize {
        self.get().nr_taken
    }

    /// Whether the kernel refuses any further victim.
    pub(crate) fn is_full(&self) -> bool {
        self.taken() >= raw::PAGEWISE_RECLAIM_MAX_PAGES as usize
    }

    fn describe(&mut self, pfn: usize, age: bool) -> Option<FolioInfo> {
        let mut info = FolioInfo::EMPTY;
        // SAFETY: The batch is live by the type's invariant, and `info` is writable.
        unsafe { raw::pagewise_reclaim_inspect(self.raw, pfn, age, &mut info.0) }.then_some(info)
    }

    /// Describes the folio that starts at `pfn`, if it is on this LRU.
    pub(crate) fn inspect(&mut self, pfn: usize) -> Option<FolioInfo> {
        self.describe(pfn, false)
    }

    /// Like [`Self::inspect`], but also reads the accessed bits, and clears every sign of use.
    pub(crate) fn age(&mut self, pfn: usize) -> Option<FolioInfo> {
        self.describe(pfn, true)
    }

    /// Describes the folios that stock reclaim would take next, and moves them out of its way.
    pub(crate) fn survey<'b>(&mut self, infos: &'b mut [FolioInfo]) -> &'b [FolioInfo] {
        let (array, max) = (infos.as_mut_ptr().cast(), infos.len() as u32);
        // SAFETY: The batch is live by the type's invariant. `FolioInfo` is transparent, and at
        // most `max` of them are written.
        let count = unsafe { raw::pagewise_reclaim_survey(self.raw, array, max) };
        infos.get(..count as usize).unwrap_or_default()
    }

    /// Proposes the folio that starts at `pfn`, if it still has `tag`. Returns the pages isolated,
    /// which are 0 if the kernel refuses.
    pub(crate) fn take(&mut self, pfn: usize, tag: Option<u16>, even_if_active: bool) -> usize {
        let mut flags = tag.map_or(raw::PAGEWISE_TAKE_ANY_TAG, |_| 0);
        if even_if_active {
            flags |= raw::PAGEWISE_TAKE_ACTIVE;
        }
        // SAFETY: The batch is live by the type's invariant.
        unsafe { raw::pagewise_reclaim_take(self.raw, pfn, tag.unwrap_or(0), flags) }
    }
}
