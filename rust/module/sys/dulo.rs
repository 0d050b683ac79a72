// SPDX-License-Identifier: GPL-2.0

//! Reports of where cached folios lie on disk.
//!
//! C header: `include/linux/pagewise/dulo.h`.

use super::{hooks, reclaim::Reclaim};
use kernel::{error::to_result, ffi, prelude::*, sync::Arc};

/// A cached folio on its way from or to a disk.
#[repr(transparent)]
pub(crate) struct Io(hooks::pagewise_dulo_io);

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

/// Every method runs in process context, possibly inside reclaim, and must not sleep.
pub(crate) trait Observer: Send + Sync + 'static {
    /// Whether to report the folios of a request to such a disk.
    fn watches(&self, rotational: bool) -> bool;
    /// Some folios of one request.
    fn submitted(&self, ios: &[Io]);
    fn migrated(&self, from: usize, to: usize);
    /// How many pages [`Self::release_pages`] could free.
    fn spare_pages(&self) -> usize;
    /// Frees about that many pages, and returns how many.
    fn release_pages(&self, pages: usize) -> usize;
}

/// Keeps an [`Observer`] informed. Dropping it waits for the calls in progress.
///
/// # Invariants
///
/// `_ops` is registered, and its data is the `T` that `_observer` keeps alive.
pub(crate) struct Registration<T: Observer> {
    _ops: KBox<hooks::pagewise_dulo_ops>,
    _observer: Arc<T>,
}

// SAFETY: Any thread can unregister, and the raw pointer leads to a `T`, which is `Send` and `Sync`.
unsafe impl<T: Observer> Send for Registration<T> {}

type Data = *mut ffi::c_void;

impl<T: Observer> Registration<T> {
    pub(crate) fn new(observer: Arc<T>) -> Result<Self> {
        let ops = hooks::pagewise_dulo_ops {
            watches: Some(Self::watches),
            submitted: Some(Self::submitted),
            migrated: Some(Self::migrated),
            spare_pages: Some(Self::spare_pages),
            release_pages: Some(Self::release_pages),
            data: core::ptr::from_ref::<T>(&observer).cast_mut().cast(),
        };
        let ops = KBox::new(ops, GFP_KERNEL)?;
        // SAFETY: `ops` and its data stay where they are until `drop` has unregistered them.
        to_result(unsafe { hooks::pagewise_dulo_register(&*ops) })?;
        Ok(Self {
            _ops: ops,
            _observer: observer,
        })
    }

    /// # Safety
    ///
    /// `data` must point to a live `T`.
    unsafe extern "C" fn watches(data: Data, rotational: bool) -> bool {
        // SAFETY: By this function's contract.
        unsafe { &*data.cast::<T>() }.watches(rotational)
    }

    /// # Safety
    ///
    /// `data` must point to a live `T`, and `ios` to `count` whole reports.
    unsafe extern "C" fn submitted(data: Data, ios: *const hooks::pagewise_dulo_io, count: u32) {
        // SAFETY: By this function's contract, and since `Io` is transparent.
        let ios = unsafe { core::slice::from_raw_parts(ios.cast(), count as usize) };
        // SAFETY: By this function's contract.
        unsafe { &*data.cast::<T>() }.submitted(ios);
    }

    /// # Safety
    ///
    /// `data` must point to a live `T`.
    unsafe extern "C" fn migrated(data: Data, from: usize, to: usize) {
        // SAFETY: By this function's contract.
        unsafe { &*data.cast::<T>() }.migrated(from, to);
    }

    /// # Safety
    ///
    /// `data` must point to a live `T`.
    unsafe extern "C" fn spare_pages(data: Data) -> usize {
        // SAFETY: By this function's contract.
        unsafe { &*data.cast::<T>() }.spare_pages()
    }

    /// # Safety
    ///
    /// `data` must point to a live `T`.
    unsafe extern "C" fn release_pages(data: Data, pages: usize) -> usize {
        // SAFETY: By this function's contract.
        unsafe { &*data.cast::<T>() }.release_pages(pages)
    }
}

impl<T: Observer> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: The hooks are this registration's, by the type's invariant.
        unsafe { hooks::pagewise_dulo_unregister() }
    }
}

/// What the policy did with a folio; see `enum pagewise_dulo_fate`.
#[repr(u32)]
pub(crate) enum Fate {
    Evicted = hooks::PAGEWISE_DULO_EVICTED,
    EvictedUnknown = hooks::PAGEWISE_DULO_EVICTED_UNKNOWN,
    SecondChance = hooks::PAGEWISE_DULO_SECOND_CHANCE,
    Spared = hooks::PAGEWISE_DULO_SPARED,
    Stale = hooks::PAGEWISE_DULO_STALE,
}

/// Why it left a batch to stock reclaim.
#[repr(u32)]
pub(crate) enum Aside {
    Cgroup = hooks::PAGEWISE_DULO_CGROUP,
    Restricted = hooks::PAGEWISE_DULO_RESTRICTED,
    Unknown = hooks::PAGEWISE_DULO_UNKNOWN,
    AllCostly = hooks::PAGEWISE_DULO_ALL_COSTLY,
    AllCheap = hooks::PAGEWISE_DULO_ALL_CHEAP,
    Fallback = hooks::PAGEWISE_DULO_FALLBACK,
}

/// Whether the batch's cgroup lets the policy act.
pub(crate) fn applies(batch: &Reclaim<'_>) -> bool {
    // SAFETY: The name is the address of the `lruvec`, which outlives the batch.
    unsafe { hooks::pagewise_dulo_applies(batch.lru() as *mut _) }
}

/// Fires `pagewise_dulo_judge`. `sequence` is the size of the folio's sequence, or 0.
pub(crate) fn trace_judge(pfn: usize, order: u8, sequence: usize, fate: Fate) {
    // SAFETY: The function only records the numbers.
    unsafe { hooks::pagewise_dulo_trace_judge(pfn, order, sequence, fate as u32) }
}

/// Fires `pagewise_dulo_aside`.
pub(crate) fn trace_aside(batch: &Reclaim<'_>, why: Aside) {
    // SAFETY: The name is the address of the `lruvec`, which outlives the batch.
    unsafe { hooks::pagewise_dulo_trace_aside(batch.lru() as *mut _, batch.is_file(), why as u32) }
}

/// One more than the highest page frame.
pub(crate) fn end_pfn() -> usize {
    // SAFETY: The function has no preconditions.
    unsafe { hooks::pagewise_dulo_end_pfn() }
}

/// The node of a page frame, if it is memory that the page allocator may hand out.
pub(crate) fn node_of(pfn: usize) -> Option<usize> {
    // SAFETY: The function accepts any number.
    unsafe { hooks::pagewise_dulo_pfn_node(pfn) }
        .try_into()
        .ok()
}
