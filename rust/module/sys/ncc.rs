// SPDX-License-Identifier: GPL-2.0

//! The replica hooks. A replica is named by its node and by the PFN of its original; the kernel
//! checks both, so no answer given here can cost data.

use super::counter::Counter;
use super::hooks::{self, pagewise_ncc_cause, pagewise_ncc_verdict};
use crate::policy::ncc::{Handle, History, Usage};
use kernel::{error::to_result, ffi::c_void, prelude::*, sync::Arc};

/// What to do about a use of a remote page.
#[repr(u32)]
pub(crate) enum Verdict {
    Wait = hooks::PAGEWISE_NCC_WAIT,
    CopyNow = hooks::PAGEWISE_NCC_COPY_NOW,
    CopyLater = hooks::PAGEWISE_NCC_COPY_LATER,
    /// Only for [`Use::Sample`] of a page that is alone.
    Move = hooks::PAGEWISE_NCC_MOVE,
}

/// How a remote page came to be seen in a mapping.
pub(crate) enum Use {
    Fault,
    TextFault,
    /// The scan found it accessed. It is `alone` if no other process or replica has it.
    Sample {
        alone: bool,
    },
}

/// Why a replica went.
pub(crate) enum Cause {
    /// The original's data may change.
    Written,
    /// The original was freed, moved or split.
    Orphaned,
    Evicted,
}

/// The counters that the kernel adds to, in the order of `enum pagewise_ncc_event`.
pub(crate) type Events = [&'static Counter; hooks::PAGEWISE_NCC_NR_EVENTS as usize];

/// A replication policy; see `struct pagewise_ncc_ops`.
///
/// No method may sleep, and of this module's functions they may call only [`usage`].
pub(crate) trait Hooks: Send + Sync + 'static {
    const EVENTS: Events;

    /// A node read a remote page of which it has no replica; `amid_writes` if its file is dirty.
    fn remote_read(history: &mut History, amid_writes: bool) -> Verdict;
    /// Whether replicas may be mapped.
    fn may_map() -> bool;
    /// A node used a remote page, of which it has no replica, through a mapping.
    fn remote_map(history: &mut History, usage: Use) -> Verdict;
    /// A page without a replica may change.
    fn written(history: History) -> History;
    /// Whether a node with `spare` free pages may take another replica. May allocate, without waiting.
    fn admit(&self, node: usize, spare: usize) -> bool;
    /// A replica is about to be published, unless this returns `None`.
    fn insert(&self, node: usize, pfn: usize, history: History) -> Option<Handle>;
    /// A replica is gone, with `hits` reads that [`usage`] has not reported.
    fn remove(&self, node: usize, handle: Handle, hits: u32, cause: Cause) -> History;
    /// The node must free `wanted` pages. Returns how many replicas to evict.
    fn pressure(&self, node: usize, wanted: usize) -> usize;
    /// The PFN whose replica should go next.
    fn victim(&self, node: usize) -> Option<usize>;
    /// Whether a folio that reclaim chose should move to a node with `copies` of its pages.
    fn rescue(pages: usize, copies: usize, idle_ms: u32) -> bool;
}

/// Keeps a policy registered. Dropping it frees every replica and waits for running hooks.
pub(crate) struct Registration<T: Hooks>(Arc<T>);

impl<T: Hooks> Registration<T> {
    pub(crate) fn new(policy: Arc<T>) -> Result<Self> {
        let ops = hooks::pagewise_ncc_ops {
            counters: T::EVENTS.map(Counter::as_raw),
            remote_read: Some(remote_read::<T>),
            may_map: Some(may_map::<T>),
            remote_map: Some(remote_map::<T>),
            written: Some(written::<T>),
            admit: Some(admit::<T>),
            insert: Some(insert::<T>),
            remove: Some(remove::<T>),
            pressure: Some(pressure::<T>),
            victim: Some(victim::<T>),
            rescue: Some(rescue::<T>),
        };
        let data = core::ptr::from_ref::<T>(&policy).cast_mut().cast();
        // SAFETY: `ops` is copied, its counters are static, and `data` is the `T` that the
        // callbacks expect. `drop` unregisters before the policy or the module can go.
        to_result(unsafe { hooks::pagewise_ncc_register(&ops, data) })?;
        Ok(Self(policy))
    }

    /// Lets the kernel give a page this history at its first read, instead of calling
    /// [`Hooks::remote_read`].
    pub(crate) fn set_first_history(&self, history: Option<History>) {
        // SAFETY: The function has no preconditions.
        unsafe { hooks::pagewise_ncc_set_first_history(history.map_or(0, History::to_bits)) }
    }

    pub(crate) fn policy(&self) -> &T {
        &self.0
    }
}

impl<T: Hooks> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: `new` registered, and only one policy can be registered at a time.
        unsafe { hooks::pagewise_ncc_unregister() }
    }
}

/// How a replica has been used, if it exists. Resets its count of hits. Any context.
pub(crate) fn usage(node: usize, pfn: usize) -> Option<Usage> {
    let mut raw = hooks::pagewise_ncc_usage {
        hits: 0,
        idle_ms: 0,
        others_idle_ms: 0,
        mapped: false,
    };
    // SAFETY: `raw` is writable, and the kernel checks the node and the PFN.
    let found = unsafe { hooks::pagewise_ncc_usage(node as u32, pfn, &mut raw) };
    found.then_some(Usage {
        hits: raw.hits,
        idle_ms: raw.idle_ms,
        others_idle_ms: raw.others_idle_ms,
        mapped: raw.mapped,
    })
}

/// Drops a replica, and says whether it existed. Calls [`Hooks::remove`].
pub(crate) fn evict(node: usize, pfn: usize) -> bool {
    // SAFETY: The kernel checks the node and the PFN.
    unsafe { hooks::pagewise_ncc_evict(node as u32, pfn) }
}

/// Tries to move an original to its replica's node. May sleep, and calls [`Hooks::remove`].
pub(crate) fn promote(node: usize, pfn: usize) -> bool {
    // SAFETY: The kernel checks the node and the PFN.
    unsafe { hooks::pagewise_ncc_promote(node as u32, pfn) }
}

/// Frees a node's histories of remote pages, unless it has replicas or more than `plenty` spare
/// pages. May sleep.
pub(crate) fn prune(node: usize, plenty: usize) {
    // SAFETY: The kernel checks the node.
    unsafe { hooks::pagewise_ncc_prune(node as u32, plenty) }
}

/// Looks at about `budget` more PTEs for remote pages in use. May sleep, and calls any hook.
pub(crate) fn scan(budget: usize) {
    // SAFETY: The function has no preconditions that bear on memory safety.
    unsafe { hooks::pagewise_ncc_scan(budget as isize) }
}

/// The size of the kernel's own tables.
pub(crate) fn table_bytes() -> usize {
    // SAFETY: The function has no preconditions.
    unsafe { hooks::pagewise_ncc_table_bytes() }
}

/// # Safety
///
/// `data` must be what [`Registration::new`] passed for this `T`, and the result must not outlive
/// the callback. Each callback below that takes `data` has the same contract.
unsafe fn policy<'a, T>(data: *mut c_void) -> &'a T {
    // SAFETY: The registration keeps the policy alive until every callback has returned.
    unsafe { &*data.cast() }
}

/// # Safety
///
/// `bits` must be valid, and this call's alone.
unsafe extern "C" fn remote_read<T: Hooks>(
    bits: *mut u32,
    amid_writes: bool,
) -> pagewise_ncc_verdict {
    // SAFETY: By this function's contract.
    update(unsafe { &mut *bits }, |history| {
        T::remote_read(history, amid_writes)
    })
}

extern "C" fn may_map<T: Hooks>() -> bool {
    T::may_map()
}

/// # Safety
///
/// `bits` must be valid, and this call's alone.
unsafe extern "C" fn remote_map<T: Hooks>(
    bits: *mut u32,
    usage: hooks::pagewise_ncc_use,
) -> pagewise_ncc_verdict {
    let usage = match usage {
        hooks::PAGEWISE_NCC_FAULT => Use::Fault,
        hooks::PAGEWISE_NCC_TEXT_FAULT => Use::TextFault,
        other => Use::Sample {
            alone: other == hooks::PAGEWISE_NCC_SOLE_SAMPLE,
        },
    };
    // SAFETY: By this function's contract.
    update(unsafe { &mut *bits }, |history| {
        T::remote_map(history, usage)
    })
}

#[inline]
fn update(bits: &mut u32, decide: impl FnOnce(&mut History) -> Verdict) -> pagewise_ncc_verdict {
    let mut history = History::from_bits(*bits);
    let verdict = decide(&mut history);
    *bits = history.to_bits();
    verdict as pagewise_ncc_verdict
}

extern "C" fn written<T: Hooks>(bits: u32) -> u32 {
    T::written(History::from_bits(bits)).to_bits()
}

/// # Safety
///
/// See [`policy`].
unsafe extern "C" fn admit<T: Hooks>(data: *mut c_void, node: u32, spare: usize) -> bool {
    // SAFETY: By this function's contract.
    unsafe { policy::<T>(data) }.admit(node as usize, spare)
}

/// # Safety
///
/// See [`policy`].
unsafe extern "C" fn insert<T: Hooks>(data: *mut c_void, node: u32, pfn: usize, bits: u32) -> i32 {
    // SAFETY: By this function's contract.
    let handle = unsafe { policy::<T>(data) }.insert(node as usize, pfn, History::from_bits(bits));
    handle.map_or(-1, |handle| handle as i32)
}

/// # Safety
///
/// See [`policy`].
unsafe extern "C" fn remove<T: Hooks>(
    data: *mut c_void,
    node: u32,
    handle: u32,
    hits: u32,
    cause: pagewise_ncc_cause,
) -> u32 {
    let cause = match cause {
        hooks::PAGEWISE_NCC_WRITTEN => Cause::Written,
        hooks::PAGEWISE_NCC_ORPHANED => Cause::Orphaned,
        _ => Cause::Evicted,
    };
    // SAFETY: By this function's contract.
    let policy = unsafe { policy::<T>(data) };
    policy.remove(node as usize, handle, hits, cause).to_bits()
}

/// # Safety
///
/// See [`policy`].
unsafe extern "C" fn pressure<T: Hooks>(data: *mut c_void, node: u32, wanted: usize) -> usize {
    // SAFETY: By this function's contract.
    unsafe { policy::<T>(data) }.pressure(node as usize, wanted)
}

/// # Safety
///
/// See [`policy`].
unsafe extern "C" fn victim<T: Hooks>(data: *mut c_void, node: u32) -> usize {
    // SAFETY: By this function's contract.
    let pfn = unsafe { policy::<T>(data) }.victim(node as usize);
    pfn.unwrap_or(usize::MAX)
}

extern "C" fn rescue<T: Hooks>(pages: usize, copies: usize, idle_ms: u32) -> bool {
    T::rescue(pages, copies, idle_ms)
}
