// SPDX-License-Identifier: GPL-2.0

//! Cache colouring: the pools of free pages, and the hooks that choose from them.
//!
//! C header: `include/linux/pagewise/srm.h`

use super::hooks;
use crate::policy::srm::{
    Cache, Choice, FilePage, Purpose, Receipt, Request, Search, ZoneState, MAX_GRANT,
};
use core::marker::PhantomData;
use core::ptr::NonNull;
use kernel::{error::to_result, ffi, prelude::*, sync::Arc};

const _: () = assert!(MAX_GRANT <= hooks::PAGEWISE_SRM_MAX_GRANT as usize);

/// Pages that the kernel has handled on the policy's behalf.
pub(crate) enum Work {
    Exchanged,
    Respread,
    Sorted,
    Drained,
    Packed,
    SkippedCgroup,
}

/// A colouring policy. Its methods run on all CPUs at once, and must not sleep or allocate.
pub(crate) trait Colorer: Send + Sync + 'static {
    /// Chooses the colour of a page that is to come from `pool`'s zone.
    fn place(&self, pool: Pool<'_>, request: &Request) -> Choice;
    /// Whether a file should get single pages. That is not `possible` if its blocks are larger.
    fn small_folios(&self, possible: bool) -> bool;
    /// Whether to spread a file of `size` pages, which is being read from its start.
    fn reread(&self, file: usize, size: usize) -> bool;
    /// Notes that such a file has no pages left to move.
    fn spread(&self, file: usize);
    /// Whether to make a huge page whole, as one is being allocated from the zone of pool `id`.
    fn rebuild(&self, pool: Pool<'_>, id: usize) -> bool;
    /// Notes what the kernel did.
    fn count(&self, work: Work, pages: usize);
}

/// The last-level cache. May sleep.
pub(crate) fn last_cache() -> Cache {
    // SAFETY: No preconditions.
    let cache = unsafe { hooks::pagewise_srm_last_cache() };
    Cache {
        level: cache.level as usize,
        ways: cache.ways as usize,
        sets: cache.sets as usize,
        line_size: cache.line_size as usize,
    }
}

/// The bound on pool numbers.
pub(crate) fn pool_count() -> usize {
    // SAFETY: No preconditions.
    unsafe { hooks::pagewise_srm_nr_pools() as usize }
}

/// A colour as the kernel takes it. It checks the range.
fn raw_color(color: usize) -> u32 {
    color.try_into().unwrap_or(u32::MAX)
}

/// One zone's pool. The kernel checks and bounds every argument; see `policy::srm::Host`.
///
/// # Invariants
///
/// The pool stays registered for `'a`, and the value stays in the task that made it.
pub(crate) struct Pool<'a>(NonNull<hooks::pagewise_srm_pool>, PhantomData<&'a ()>);

impl Pool<'_> {
    pub(crate) fn state(&self) -> ZoneState {
        let mut state = core::mem::MaybeUninit::uninit();
        // SAFETY: The pool is registered, by the type's invariant. The call fills every field.
        let state = unsafe {
            hooks::pagewise_srm_read_state(self.0.as_ptr(), state.as_mut_ptr());
            state.assume_init()
        };
        ZoneState {
            managed: state.managed,
            spare: state.spare,
            fragments: state.fragments,
            held: state.held,
            cache: state.cache,
            refaults: state.refaults,
            sorted: state.sorted,
        }
    }

    #[inline]
    pub(crate) fn count(&self, color: usize) -> usize {
        // SAFETY: The pool is registered, by the type's invariant.
        unsafe { hooks::pagewise_srm_count(self.0.as_ptr(), raw_color(color)) }
    }

    pub(crate) fn recount(&self) {
        // SAFETY: The pool is registered, by the type's invariant.
        unsafe { hooks::pagewise_srm_recount(self.0.as_ptr()) }
    }

    pub(crate) fn gather(&self, search: Search) -> usize {
        // SAFETY: The pool is registered and this is task context, by the type's invariant.
        unsafe {
            hooks::pagewise_srm_gather(
                self.0.as_ptr(),
                raw_color(search.color),
                raw_color(search.width),
                search.pages,
                search.patience,
                search.may_break,
            )
        }
    }

    pub(crate) fn sweep(&self, pages: usize, local_only: bool) -> usize {
        // SAFETY: The pool is registered and this is task context, by the type's invariant.
        unsafe { hooks::pagewise_srm_sweep(self.0.as_ptr(), pages, local_only) }
    }

    pub(crate) fn trim(&self, color: usize, pages: usize) -> usize {
        // SAFETY: The pool is registered and this is task context, by the type's invariant.
        unsafe { hooks::pagewise_srm_trim(self.0.as_ptr(), raw_color(color), pages) }
    }

    pub(crate) fn ask(&self, pages: usize) {
        // SAFETY: The pool is registered, by the type's invariant.
        unsafe { hooks::pagewise_srm_ask(self.0.as_ptr(), pages) }
    }

    pub(crate) fn sort(&self, pages: usize, split: bool) {
        // SAFETY: The pool is registered, by the type's invariant.
        unsafe { hooks::pagewise_srm_sort(self.0.as_ptr(), pages, split) }
    }
}

/// A registered [`Colorer`]. Dropping it waits for its callbacks and frees the pools.
///
/// # Invariants
///
/// The kernel's policy is this one, and its data is the `T` that `colorer` keeps alive.
pub(crate) struct Registration<T: Colorer> {
    colorer: Arc<T>,
}

impl<T: Colorer> Registration<T> {
    pub(crate) fn new(colorer: Arc<T>, colors: usize) -> Result<Self> {
        let ops = hooks::pagewise_srm_ops {
            place: Some(Self::place),
            small_folios: Some(Self::small_folios),
            reread: Some(Self::reread),
            spread: Some(Self::spread),
            rebuild: Some(Self::rebuild),
            count: Some(Self::count),
            data: core::ptr::from_ref::<T>(&colorer).cast_mut().cast(),
        };
        // SAFETY: The kernel copies `ops`. `data` is what the callbacks expect, and `drop`
        // unregisters them before `colorer` goes.
        to_result(unsafe { hooks::pagewise_srm_register(&ops, raw_color(colors)) })?;
        Ok(Self { colorer })
    }

    pub(crate) fn colorer(&self) -> &T {
        &self.colorer
    }

    /// The pool with this number, if its zone has memory. For task context.
    pub(crate) fn pool(&self, id: usize) -> Option<Pool<'_>> {
        // SAFETY: The kernel checks `id`.
        let pool = unsafe { hooks::pagewise_srm_pool(id.try_into().ok()?) };
        // INVARIANT: Pools live until `self` is dropped.
        Some(Pool(NonNull::new(pool)?, PhantomData))
    }

    /// # Safety
    ///
    /// `data` must point to a live `T`, `pool` to a pool that stays registered during the call,
    /// and `request` to a request.
    unsafe extern "C" fn place(
        data: *mut ffi::c_void,
        pool: *mut hooks::pagewise_srm_pool,
        request: *const hooks::pagewise_srm_request,
    ) -> hooks::pagewise_srm_choice {
        // SAFETY: By this function's contract.
        let (colorer, pool, raw) =
            unsafe { (&*data.cast::<T>(), NonNull::new_unchecked(pool), &*request) };
        let page = FilePage {
            file: raw.file,
            index: raw.index,
            size: raw.size,
        };
        let request = Request {
            purpose: match raw.purpose {
                hooks::PAGEWISE_SRM_READ => Purpose::Read(page),
                hooks::PAGEWISE_SRM_WRITE => Purpose::Write(page),
                hooks::PAGEWISE_SRM_CODE | hooks::PAGEWISE_SRM_SPREAD => Purpose::Reused,
                hooks::PAGEWISE_SRM_DONOR => Purpose::Displaced,
                hooks::PAGEWISE_SRM_REPLICA => Purpose::Replica { frame: raw.index },
                _ => Purpose::Anon,
            },
            pool: raw.pool_id as usize,
            thread: raw.thread as usize,
            process: raw.process as usize,
            may_exchange: raw.may_exchange,
            last: Receipt {
                ticket: raw.last.ticket,
                used: raw.last.used as usize,
                unused: raw.last.unused as usize,
            },
        };
        let mut choice = hooks::pagewise_srm_choice {
            color: hooks::PAGEWISE_SRM_ANY_COLOR,
            exchange: 0,
            more: 0,
            in_turn: false,
            ticket: 0,
        };
        match colorer.place(Pool(pool, PhantomData), &request) {
            Choice::Color(grant) => {
                choice.color = raw_color(grant.color);
                choice.more = grant.more as u32;
                choice.in_turn = grant.in_turn;
                choice.ticket = grant.ticket;
            }
            Choice::Exchange { color, pages } => {
                choice.color = raw_color(color);
                choice.exchange = pages as u32;
            }
            Choice::Any => {}
        }
        choice
    }

    /// # Safety
    ///
    /// `data` must point to a live `T`, and `pool` to a pool that stays registered during the call.
    unsafe extern "C" fn rebuild(
        data: *mut ffi::c_void,
        pool: *mut hooks::pagewise_srm_pool,
        id: ffi::c_uint,
    ) -> bool {
        // SAFETY: By this function's contract.
        let (colorer, pool) = unsafe { (&*data.cast::<T>(), NonNull::new_unchecked(pool)) };
        colorer.rebuild(Pool(pool, PhantomData), id as usize)
    }

    /// # Safety
    ///
    /// `data` must point to a live `T`.
    unsafe extern "C" fn small_folios(data: *mut ffi::c_void, possible: bool) -> bool {
        // SAFETY: By this function's contract.
        unsafe { &*data.cast::<T>() }.small_folios(possible)
    }

    /// # Safety
    ///
    /// `data` must point to a live `T`.
    unsafe extern "C" fn reread(data: *mut ffi::c_void, file: usize, size: usize) -> bool {
        // SAFETY: By this function's contract.
        unsafe { &*data.cast::<T>() }.reread(file, size)
    }

    /// # Safety
    ///
    /// `data` must point to a live `T`.
    unsafe extern "C" fn spread(data: *mut ffi::c_void, file: usize) {
        // SAFETY: By this function's contract.
        unsafe { &*data.cast::<T>() }.spread(file);
    }

    /// # Safety
    ///
    /// `data` must point to a live `T`.
    unsafe extern "C" fn count(
        data: *mut ffi::c_void,
        event: hooks::pagewise_srm_event,
        pages: usize,
    ) {
        let work = match event {
            hooks::PAGEWISE_SRM_EXCHANGED => Work::Exchanged,
            hooks::PAGEWISE_SRM_RESPREAD => Work::Respread,
            hooks::PAGEWISE_SRM_SORTED => Work::Sorted,
            hooks::PAGEWISE_SRM_PACKED => Work::Packed,
            hooks::PAGEWISE_SRM_SKIP_CGROUP => Work::SkippedCgroup,
            _ => Work::Drained,
        };
        // SAFETY: By this function's contract.
        unsafe { &*data.cast::<T>() }.count(work, pages);
    }
}

impl<T: Colorer> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: The policy is this one, by the type's invariant, and no `Pool` borrows `self`.
        unsafe { hooks::pagewise_srm_unregister() }
    }
}
