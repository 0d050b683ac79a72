// SPDX-License-Identifier: GPL-2.0

//! Reclaim by proposal: a policy names victims, and the kernel checks and reclaims them.
//!
//! C header: `include/linux/pagewise/reclaim.h`. The kernel accepts any frame number, which is
//! what makes this interface safe.

use super::hooks;
use core::marker::PhantomData;
use kernel::{error::to_result, ffi, prelude::*, sync::Arc};

/// A policy's place in the order in which proposers are asked.
#[repr(u32)]
#[allow(dead_code)]
pub(crate) enum ProposerId {
    Amsqm = hooks::PAGEWISE_PROPOSER_AMSQM,
    Dulo = hooks::PAGEWISE_PROPOSER_DULO,
}

/// A policy that chooses victims.
pub(crate) trait Proposer: Send + Sync + 'static {
    const ID: ProposerId;

    /// Calls [`Reclaim::take`] for each victim; if for none, others choose.
    ///
    /// Runs inside reclaim. It may reschedule, but must not allocate or wait for what does.
    fn propose(&self, batch: &mut Reclaim<'_>);
}

/// A snapshot of a folio.
#[repr(transparent)]
pub(crate) struct FolioInfo(hooks::pagewise_folio_info);

macro_rules! state_bits {
    ($($method:ident: $bit:ident,)*) => {
        $(pub(crate) fn $method(&self) -> bool {
            u32::from(self.0.state) & hooks::$bit != 0
        })*
    };
}

impl FolioInfo {
    pub(crate) const EMPTY: Self = Self(hooks::pagewise_folio_info {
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
    raw: *mut hooks::pagewise_reclaim,
    _call: PhantomData<&'a mut ()>,
}

impl Reclaim<'_> {
    fn get(&self) -> &hooks::pagewise_reclaim {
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
        self.taken() >= hooks::PAGEWISE_RECLAIM_MAX_PAGES as usize
    }

    /// Describes the folio that starts at `pfn`, if it is on this LRU.
    pub(crate) fn inspect(&mut self, pfn: usize) -> Option<FolioInfo> {
        let mut info = FolioInfo::EMPTY;
        // SAFETY: The batch is live by the type's invariant, and `info` is writable.
        unsafe { hooks::pagewise_reclaim_inspect(self.raw, pfn, &mut info.0) }.then_some(info)
    }

    /// Like [`Self::inspect`], but also reads the accessed bits, and clears every sign of use.
    pub(crate) fn age(&mut self, pfn: usize) -> Option<FolioInfo> {
        let mut info = FolioInfo::EMPTY;
        // SAFETY: The batch is live by the type's invariant, and `info` is writable.
        unsafe { hooks::pagewise_reclaim_age(self.raw, pfn, &mut info.0) }.then_some(info)
    }

    /// Describes the folios that stock reclaim would take next, and moves them out of its way.
    pub(crate) fn survey<'b>(&mut self, infos: &'b mut [FolioInfo]) -> &'b [FolioInfo] {
        let (array, max) = (infos.as_mut_ptr().cast(), infos.len() as u32);
        // SAFETY: The batch is live by the type's invariant. `FolioInfo` is transparent, and at
        // most `max` of them are written.
        let count = unsafe { hooks::pagewise_reclaim_survey(self.raw, array, max) };
        infos.get(..count as usize).unwrap_or_default()
    }

    /// Proposes the folio that starts at `pfn`, if it still has `tag`. Returns the pages isolated,
    /// which are 0 if the kernel refuses.
    pub(crate) fn take(&mut self, pfn: usize, tag: Option<u16>, even_if_active: bool) -> usize {
        let mut flags = tag.map_or(hooks::PAGEWISE_TAKE_ANY_TAG, |_| 0);
        if even_if_active {
            flags |= hooks::PAGEWISE_TAKE_ACTIVE;
        }
        // SAFETY: The batch is live by the type's invariant.
        unsafe { hooks::pagewise_reclaim_take(self.raw, pfn, tag.unwrap_or(0), flags) }
    }
}

/// Keeps a [`Proposer`] in reclaim. Dropping it waits for the calls in progress.
///
/// # Invariants
///
/// `_raw` is registered as `T::ID`, and its data is the `T` that `_proposer` keeps alive.
pub(crate) struct Registration<T: Proposer> {
    _raw: KBox<hooks::pagewise_proposer>,
    _proposer: Arc<T>,
}

// SAFETY: Any thread can unregister, and the raw pointer leads to a `T`, which is `Send` and `Sync`.
unsafe impl<T: Proposer> Send for Registration<T> {}

impl<T: Proposer> Registration<T> {
    pub(crate) fn new(proposer: Arc<T>) -> Result<Self> {
        let raw = hooks::pagewise_proposer {
            propose: Some(Self::propose),
            data: core::ptr::from_ref::<T>(&proposer).cast_mut().cast(),
        };
        let raw = KBox::new(raw, GFP_KERNEL)?;
        // SAFETY: `raw` and its data stay where they are until `drop` has unregistered them.
        to_result(unsafe { hooks::pagewise_proposer_register(T::ID as u32, &*raw) })?;
        Ok(Self {
            _raw: raw,
            _proposer: proposer,
        })
    }

    /// # Safety
    ///
    /// `data` must point to a live `T`, and `raw` be the calling thread's batch.
    unsafe extern "C" fn propose(data: *mut ffi::c_void, raw: *mut hooks::pagewise_reclaim) {
        // INVARIANT: By this function's contract.
        let mut batch = Reclaim {
            raw,
            _call: PhantomData,
        };
        // SAFETY: By this function's contract.
        unsafe { &*data.cast::<T>() }.propose(&mut batch);
    }
}

impl<T: Proposer> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: The place is this registration's, by the type's invariant.
        unsafe { hooks::pagewise_proposer_unregister(T::ID as u32) }
    }
}
