// SPDX-License-Identifier: GPL-2.0

//! The page-size hooks, and what can be done to one region of a process.
//!
//! Pages are named by address / `PAGE_SIZE`, and regions by address / the PMD size.

use super::{hooks, reclaim::Reclaim};
use crate::policy::amsqm::{Sample, Spacing, REGION_ORDER};
use core::mem::ManuallyDrop;
use core::ptr::NonNull;
use kernel::error::to_result;
use kernel::page::PAGE_SHIFT;
use kernel::{bindings, ffi, prelude::*, sync::Arc};

const REGION_SHIFT: usize = PAGE_SHIFT + REGION_ORDER as usize;

fn address(region: u64) -> usize {
    (region as usize) << REGION_SHIFT
}

/// A count, or the error that a negative one stands for.
fn counted(status: ffi::c_int) -> Result<u16> {
    to_result(status).map(|()| u16::try_from(status).unwrap_or(u16::MAX))
}

/// Which folios a split takes, and how.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Split {
    All = 0,
    /// Only those that are partly unmapped.
    Stranded = hooks::PAGEWISE_AMSQM_SPLIT_STRANDED,
    /// All, and no part counts as used just because the whole was.
    AsUnused = hooks::PAGEWISE_AMSQM_SPLIT_OLD,
}

/// What a collapse may cost.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Effort {
    /// A huge page that is free, as befits a faulting task.
    Quick = 0,
    /// Likewise, and only while memory is plentiful.
    Spare = hooks::PAGEWISE_AMSQM_COLLAPSE_PLENTY,
    /// Compaction and reclaim too.
    Patient = hooks::PAGEWISE_AMSQM_COLLAPSE_PATIENT,
}

/// Milliseconds, coarse and wrapping.
pub(crate) fn now() -> u32 {
    // SAFETY: The function has no preconditions.
    unsafe { hooks::pagewise_amsqm_clock() }
}

/// The caller's CPU, which may change at once. It is below [`cpus`].
pub(crate) fn cpu() -> usize {
    // SAFETY: The function has no preconditions.
    unsafe { hooks::pagewise_amsqm_cpu() as usize }
}

pub(crate) fn cpus() -> usize {
    // SAFETY: The function has no preconditions.
    unsafe { hooks::pagewise_amsqm_nr_cpus() as usize }
}

/// The user who answers for the current task.
pub(crate) fn current_user() -> u32 {
    // SAFETY: The function has no preconditions.
    unsafe { hooks::pagewise_amsqm_current_user() }
}

/// The cgroup that reclaim is working for, during one call of [`Decisions::relieve`].
pub(crate) struct Scope(*mut bindings::mem_cgroup);

/// An address space, which may have exited. Its address is not reused while this exists.
///
/// The methods that return a `Result` may sleep. They fail with `EBUSY` rather than wait for the
/// `mmap_lock`, and with `ESRCH` after exit.
///
/// # Invariants
///
/// The pointer is to an `mm_struct` on whose `mm_count` this holds a reference.
#[derive(PartialEq, Eq)]
pub(crate) struct Mm(NonNull<bindings::mm_struct>);

// SAFETY: The reference can be dropped on any thread.
unsafe impl Send for Mm {}
// SAFETY: Every method does its own locking.
unsafe impl Sync for Mm {}

impl Mm {
    /// The next process with at least `min_pages` of anonymous memory, among a batch of pids,
    /// and its user. The cursor returns to 0 after the last.
    pub(crate) fn next(cursor: &mut i32, min_pages: usize) -> Option<(Self, u32)> {
        let mut user = 0;
        // SAFETY: Both pointers are writable. The result is null, or brings its reference with it.
        let mm = unsafe { hooks::pagewise_amsqm_next_mm(cursor, min_pages, &mut user) };
        Some((Self(NonNull::new(mm)?), user))
    }

    /// # Safety
    ///
    /// `mm` must be valid, and so not null, for as long as the result is used.
    unsafe fn borrow(mm: *mut bindings::mm_struct) -> ManuallyDrop<Self> {
        // SAFETY: By this function's contract. The caller's reference stands in for our own.
        ManuallyDrop::new(Self(unsafe { NonNull::new_unchecked(mm) }))
    }

    fn raw(&self) -> *mut bindings::mm_struct {
        self.0.as_ptr()
    }

    /// A number that no other live `Mm` has.
    pub(crate) fn id(&self) -> usize {
        self.raw() as usize
    }

    pub(crate) fn is_alive(&self) -> bool {
        // SAFETY: The pointer is valid, by the type's invariant.
        unsafe { hooks::pagewise_amsqm_mm_alive(self.raw()) }
    }

    /// Whether its cgroup lets the policy act.
    pub(crate) fn is_admitted(&self) -> bool {
        // SAFETY: The pointer is valid, by the type's invariant.
        unsafe { hooks::pagewise_amsqm_mm_admitted(self.raw()) }
    }

    pub(crate) fn is_within(&self, scope: &Scope) -> bool {
        // SAFETY: As above; and reclaim holds the cgroup for as long as a `Scope` is lent.
        unsafe { hooks::pagewise_amsqm_mm_within(self.raw(), scope.0) }
    }

    /// Whether the batch is for the very cgroup that it is in.
    pub(crate) fn is_on(&self, batch: &Reclaim<'_>) -> bool {
        // SAFETY: As above; and reclaim holds the `lruvec` of a batch.
        unsafe { hooks::pagewise_amsqm_mm_on(self.raw(), batch.lru() as *mut _) }
    }

    /// Roughly its anonymous pages, resident or swapped.
    pub(crate) fn pages(&self) -> usize {
        // SAFETY: The pointer is valid, by the type's invariant.
        unsafe { hooks::pagewise_amsqm_mm_pages(self.raw()) }
    }

    /// Roughly its pages in swap.
    pub(crate) fn swapped(&self) -> usize {
        // SAFETY: The pointer is valid, by the type's invariant.
        unsafe { hooks::pagewise_amsqm_mm_swapped(self.raw()) }
    }

    /// Asks for [`Decisions::resume`], if the current task belongs to this address space.
    pub(crate) fn defer(&self) -> bool {
        // SAFETY: The pointer is only compared.
        unsafe { hooks::pagewise_amsqm_defer(self.raw()) }
    }

    /// Describes the first populated region from `region` on, or fails with `ENOENT`. With `age`,
    /// the accessed bits are handed to reclaim and cleared; see [`Self::flush`].
    pub(crate) fn survey(&self, region: u64, age: bool) -> Result<Sample> {
        // SAFETY: The structure holds only integers and booleans.
        let mut raw: hooks::pagewise_amsqm_sample = unsafe { core::mem::zeroed() };
        // SAFETY: The pointer is valid, by the type's invariant, and `raw` is writable.
        to_result(unsafe {
            hooks::pagewise_amsqm_survey(self.raw(), address(region), age, &mut raw)
        })?;
        Ok(Sample {
            region: (raw.start >> REGION_SHIFT) as u64,
            present: raw.present as u16,
            young: raw.young as u16,
            shared: raw.shared as u16,
            stranded: raw.stranded as u16,
            swapped: raw.swapped as u16,
            order: raw.order as u8,
            huge: raw.huge,
            whole: raw.whole,
            locked: raw.locked,
        })
    }

    /// Flushes its TLB entries, so that cleared accessed bits get set again.
    pub(crate) fn flush(&self) {
        // SAFETY: The pointer is valid, by the type's invariant.
        unsafe { hooks::pagewise_amsqm_flush(self.raw()) }
    }

    /// Counts the pages of zeros in a huge page, among those at `spacing`.
    pub(crate) fn zero_pages(&self, region: u64, spacing: Spacing) -> Result<u16> {
        let (step, growth) = (spacing.step.into(), spacing.growth.into());
        // SAFETY: The pointer is valid, by the type's invariant; the rest is checked.
        counted(unsafe {
            hooks::pagewise_amsqm_zero_pages(self.raw(), address(region), step, growth)
        })
    }

    /// Splits a region's large folios, or fails with `ENOENT` if it has none. Returns the pages
    /// freed.
    pub(crate) fn split(&self, region: u64, order: u8, how: Split) -> Result<u16> {
        // SAFETY: The pointer is valid, by the type's invariant; the rest is checked.
        counted(unsafe {
            hooks::pagewise_amsqm_split(self.raw(), address(region), order.into(), how as u32)
        })
    }

    /// Lists the frames of a region's unreferenced folios that are on the batch's LRU.
    pub(crate) fn idle_frames<'a>(
        &self,
        region: u64,
        batch: &Reclaim<'_>,
        frames: &'a mut [usize],
    ) -> Result<&'a [usize]> {
        let (lruvec, max) = (batch.lru() as *mut _, frames.len() as u32);
        let array = frames.as_mut_ptr();
        // SAFETY: The pointer is valid, by the type's invariant; reclaim holds the `lruvec` of a
        // batch; and at most `max` frames are written.
        let count = counted(unsafe {
            hooks::pagewise_amsqm_idle_pfns(self.raw(), address(region), lruvec, array, max)
        })?;
        Ok(frames.get(..count.into()).unwrap_or_default())
    }

    /// Waits a few milliseconds at most, and returns whether to try again after `EBUSY`.
    pub(crate) fn settle(&self, _: &Unlocked) -> bool {
        // SAFETY: The pointer is valid, by the type's invariant, and `Unlocked` shows that the
        // `mmap_lock` may be waited for.
        unsafe { hooks::pagewise_amsqm_settle(self.raw()) }
    }

    /// Copies a region into a huge page.
    pub(crate) fn collapse(&self, _: &Unlocked, region: u64, effort: Effort) -> Result {
        let flags = effort as u32;
        // SAFETY: The pointer is valid, by the type's invariant, and `Unlocked` shows that the
        // `mmap_lock` may be waited for.
        to_result(unsafe { hooks::pagewise_amsqm_collapse(self.raw(), address(region), flags) })
    }
}

impl Clone for Mm {
    fn clone(&self) -> Self {
        // SAFETY: The pointer is valid, by the type's invariant.
        unsafe { hooks::pagewise_amsqm_mm_get(self.raw()) };
        Self(self.0)
    }
}

impl Drop for Mm {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference of the type's invariant.
        unsafe { hooks::pagewise_amsqm_mm_put(self.raw()) }
    }
}

/// Stands for a context that is outside faults and reclaim, and holds no lock of any `mm`.
pub(crate) struct Unlocked(());

/// Periodic work, to which a [`Ticker`](super::ticker::Ticker) lends an [`Unlocked`].
pub(crate) trait Patrol: Send + Sync + 'static {
    /// Does the work and returns the milliseconds until the next run.
    fn patrol(&self, context: &Unlocked) -> u32;
}

/// The [`Tick`](super::ticker::Tick) of a [`Patrol`].
pub(crate) struct Patrolling<T>(pub(crate) T);

impl<T: Patrol> super::ticker::Tick for Patrolling<T> {
    fn tick(&self) -> u32 {
        self.0.patrol(&Unlocked(()))
    }
}

/// The callbacks of `struct pagewise_amsqm_ops`, which documents their contexts.
pub(crate) trait Decisions: Send + Sync + 'static {
    fn huge_fault(&self, mm: &Mm, page: u64, prefault: bool) -> bool;
    fn anon_fault(&self, mm: &Mm, page: u64, max_order: u8, whole: bool) -> u8;
    fn swap_fault(&self, mm: &Mm, page: u64, major: bool) -> u8;
    fn resume(&self, mm: &Mm, context: &Unlocked);
    fn relieve(&self, scope: &Scope, priority: i32, wanted: usize) -> usize;
    fn swap_split(&self, order: u8) -> bool;
}

/// Keeps the hooks calling a `T`. Dropping it waits for the calls in progress.
///
/// # Invariants
///
/// The hooks are registered with `Self::OPS` and the `T` that the `Arc` keeps alive.
pub(crate) struct Registration<T: Decisions>(#[allow(dead_code)] Arc<T>);

type Data = *mut ffi::c_void;
type RawMm = *mut bindings::mm_struct;

impl<T: Decisions> Registration<T> {
    const OPS: &'static hooks::pagewise_amsqm_ops = &hooks::pagewise_amsqm_ops {
        huge_fault: Some(Self::huge_fault),
        anon_fault: Some(Self::anon_fault),
        swap_fault: Some(Self::swap_fault),
        resume: Some(Self::resume),
        relieve: Some(Self::relieve),
        swap_split: Some(Self::swap_split),
    };

    pub(crate) fn new(decisions: Arc<T>) -> Result<Self> {
        // SAFETY: The function has no preconditions.
        if unsafe { hooks::pagewise_amsqm_region_order() } != REGION_ORDER.into() {
            return Err(ENODEV);
        }
        let data = core::ptr::from_ref::<T>(&decisions).cast_mut().cast();
        // SAFETY: `data` is what the callbacks expect, and `drop` unregisters before it goes.
        to_result(unsafe { hooks::pagewise_amsqm_register(Self::OPS, data) })?;
        Ok(Self(decisions))
    }

    /// # Safety
    ///
    /// For this and each callback below: `data` must be what was registered, and `mm` or `memcg`
    /// must stay valid during the call.
    unsafe fn call<R>(data: Data, mm: RawMm, method: impl FnOnce(&T, &Mm) -> R) -> R {
        // SAFETY: By this function's contract.
        let (decisions, mm) = unsafe { (&*data.cast::<T>(), Mm::borrow(mm)) };
        method(decisions, &mm)
    }

    /// # Safety
    ///
    /// See [`Self::call`].
    unsafe extern "C" fn huge_fault(data: Data, mm: RawMm, addr: usize, prefault: bool) -> bool {
        let page = (addr >> PAGE_SHIFT) as u64;
        // SAFETY: By this function's contract.
        unsafe { Self::call(data, mm, |this, mm| this.huge_fault(mm, page, prefault)) }
    }

    /// # Safety
    ///
    /// See [`Self::call`].
    unsafe extern "C" fn anon_fault(
        data: Data,
        mm: RawMm,
        addr: usize,
        max_order: u32,
        whole: bool,
    ) -> u32 {
        let page = (addr >> PAGE_SHIFT) as u64;
        let method = |this: &T, mm: &Mm| this.anon_fault(mm, page, max_order as u8, whole);
        // SAFETY: By this function's contract.
        unsafe { Self::call(data, mm, method) }.into()
    }

    /// # Safety
    ///
    /// See [`Self::call`].
    unsafe extern "C" fn swap_fault(data: Data, mm: RawMm, addr: usize, major: bool) -> u32 {
        let page = (addr >> PAGE_SHIFT) as u64;
        // SAFETY: By this function's contract.
        unsafe { Self::call(data, mm, |this, mm| this.swap_fault(mm, page, major)) }.into()
    }

    /// # Safety
    ///
    /// See [`Self::call`]. No lock of any `mm` may be held.
    unsafe extern "C" fn resume(data: Data, mm: RawMm) {
        // SAFETY: By this function's contract.
        unsafe { Self::call(data, mm, |this, mm| this.resume(mm, &Unlocked(()))) }
    }

    /// # Safety
    ///
    /// See [`Self::call`].
    unsafe extern "C" fn relieve(
        data: Data,
        memcg: *mut bindings::mem_cgroup,
        priority: i32,
        wanted: usize,
    ) -> usize {
        // SAFETY: By this function's contract.
        unsafe { &*data.cast::<T>() }.relieve(&Scope(memcg), priority, wanted)
    }

    /// # Safety
    ///
    /// See [`Self::call`].
    unsafe extern "C" fn swap_split(data: Data, order: u32) -> bool {
        // SAFETY: By this function's contract.
        unsafe { &*data.cast::<T>() }.swap_split(order as u8)
    }
}

impl<T: Decisions> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: The hooks are registered, by the type's invariant.
        unsafe { hooks::pagewise_amsqm_unregister() }
    }
}
