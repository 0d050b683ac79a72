// SPDX-License-Identifier: GPL-2.0

//! Serving reads and faults from replicas. C header: `include/linux/pagewise/ncc.h`

use super::adapters;
use crate::policy::ncc::Pass;
use crate::sys::context::{Rcu, Unlocked};
use crate::sys::mm::{Mapping, Vma};
use crate::sys::policy::{PolicyId, Registration};
use crate::sys::replica::{Glimpse, Original, Replica, Shared, Tally};
use crate::sys::{file::File, folio::Folio, raw};
use core::{marker::PhantomData, ops::Range, ptr::addr_of_mut};
use kernel::bindings::{address_space, folio};
use kernel::{prelude::*, sync::Arc};

const _: () = assert!(
    Pass::INTACT == raw::PAGEWISE_NCC_INTACT as u64
        && Pass::NEXT_SHIFT == raw::PAGEWISE_NCC_NEXT_SHIFT
);

/// Why a replica goes.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub(crate) enum Cause {
    /// The original's data may change.
    Written = raw::PAGEWISE_NCC_WRITTEN,
    /// The original is freed, moved or split.
    Orphaned = raw::PAGEWISE_NCC_ORPHANED,
    Evicted = raw::PAGEWISE_NCC_EVICTED,
}

/// Why a page gets no replica.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Skip {
    Filesystem = raw::PAGEWISE_NCC_SKIP_FILESYSTEM,
    Changing = raw::PAGEWISE_NCC_SKIP_CHANGING,
    Placement = raw::PAGEWISE_NCC_SKIP_PLACEMENT,
    Busy = raw::PAGEWISE_NCC_SKIP_BUSY,
    Memory = raw::PAGEWISE_NCC_SKIP_MEMORY,
    Cgroup = raw::PAGEWISE_NCC_SKIP_CGROUP,
}

/// What fault-around is to map.
#[repr(u32)]
pub(crate) enum ToMap {
    Originals = raw::PAGEWISE_NCC_ORIGINALS,
    /// Whatever [`Replicas::map`] says.
    Ask = raw::PAGEWISE_NCC_ASK,
    /// The same, and the file is marked.
    Earned = raw::PAGEWISE_NCC_EARNED,
}

/// Where a folio is. One that is leaving the page cache cannot be held, so this is all of it.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub(crate) pfn: usize,
    pub(crate) pages: usize,
    pub(crate) node: usize,
}

impl Extent {
    #[inline]
    pub(crate) fn of(folio: &Folio) -> Self {
        Self {
            pfn: folio.pfn(),
            pages: folio.pages(),
            node: folio.node(),
        }
    }

    pub(crate) fn frames(&self) -> Range<usize> {
        self.pfn..self.pfn + self.pages
    }
}

/// A `read()` or `splice()` from one folio; see `enum pagewise_ncc_read`. It is passed by value,
/// so that it stays in registers until a path that is out of line needs it.
#[derive(Clone, Copy)]
pub(crate) struct Read<'a> {
    pub(crate) folio: &'a Folio,
    pub(crate) file: &'a File,
    /// The first page that is read.
    pub(crate) pfn: usize,
    /// The reader's.
    pub(crate) node: usize,
    how: usize,
}

/// The bytes that a `read()` takes from one batch of folios.
#[derive(Clone, Copy)]
pub(crate) struct Stretch<'a> {
    pub(crate) file: &'a File,
    /// The reader's.
    pub(crate) node: usize,
    pub(crate) start: u64,
    pub(crate) end: u64,
    /// How many of the pages are on other nodes.
    pub(crate) remote: usize,
    /// Whether the reader's last read ended at `start`.
    pub(crate) in_order: bool,
}

/// A fault that maps cached folios; see `struct pagewise_ncc_fault`.
#[repr(transparent)]
pub(crate) struct Fault(raw::pagewise_ncc_fault);

macro_rules! fields {
    ($($name:ident -> $type:ty = $field:ident;)*) => {$(
        #[inline]
        pub(crate) fn $name(&self) -> $type {
            self.0.$field as $type
        }
    )*};
}

macro_rules! flags {
    ($($name:ident = $flag:ident;)*) => {$(
        #[inline]
        pub(crate) fn $name(&self) -> bool {
            self.how & raw::$flag as usize != 0
        }
    )*};
}

impl Read<'_> {
    flags! {
        is_local = PAGEWISE_NCC_LOCAL;
        continues = PAGEWISE_NCC_CONTINUES;
        is_changing = PAGEWISE_NCC_CHANGING;
        is_excluded = PAGEWISE_NCC_EXCLUDED;
        is_for_pipe = PAGEWISE_NCC_FOR_PIPE;
    }

    /// Whether it starts in a remote page, with no flag set.
    #[inline]
    pub(crate) fn is_plain(&self) -> bool {
        self.how % raw::PAGEWISE_NCC_MORE as usize == 0
    }

    /// The first page's place in the file.
    pub(crate) fn index(&self) -> usize {
        // SAFETY: The reader holds the folio. If it has left the file, the number is merely stale.
        let first = unsafe {
            self.folio
                .raw()
                .byte_add(raw::PW_FOLIO_INDEX as usize)
                .cast::<usize>()
                .read_volatile()
        };
        first.wrapping_add(self.pfn - self.folio_pfn())
    }

    /// Whether it is of one local page, by a reader that is not left out.
    #[inline]
    pub(crate) fn is_plain_local(&self) -> bool {
        self.how & !(raw::PAGEWISE_NCC_CONTINUES as usize) == raw::PAGEWISE_NCC_LOCAL as usize
    }

    /// The folio's first frame, without a call. A folio is aligned to its size.
    #[inline]
    pub(crate) fn folio_pfn(&self) -> usize {
        self.pfn & !(self.folio.pages() - 1)
    }

    #[inline]
    pub(crate) fn pages(&self) -> usize {
        1 + self.how / raw::PAGEWISE_NCC_MORE as usize
    }
}

/// Where a read's first pages come from.
pub(crate) enum Source {
    /// The first.
    Replica(Shared),
    /// This many.
    Original(usize),
}

impl Source {
    #[inline]
    fn into_raw(self) -> *mut folio {
        match self {
            Self::Replica(replica) => Shared::into_raw(Some(replica)),
            Self::Original(0 | 1) => core::ptr::null_mut(),
            // xa_mk_value()
            Self::Original(pages) => (((pages - 1) << 1) | 1) as *mut folio,
        }
    }
}

impl Fault {
    fields! {
        node -> usize = nid;
        is_marked -> bool = marked;
        has_table -> bool = has_table;
    }

    pub(crate) fn vma(&self) -> &Vma {
        // SAFETY: The fault has locked the mapping, and `Vma` is transparent.
        unsafe { &*self.0.vma.cast() }
    }

    pub(crate) fn original(&self) -> Original<'_> {
        // SAFETY: The fault holds the folio and its lock.
        unsafe { Original::locked(Folio::borrow(self.0.folio)) }
    }

    /// The faulting page's place in the original, unless it is in another folio.
    pub(crate) fn offset(&self) -> Option<usize> {
        self.0.offset.try_into().ok()
    }
}

/// The operations of `struct pagewise_ncc_ops`, which describes them.
///
/// The kernel checks which page a replica is of, and never maps one of a file that can be written.
/// But a read gets old data if [`Self::invalidate`] leaves a replica where [`Self::read`] finds it.
#[vtable]
pub(crate) trait Replicas: Send + Sync + 'static {
    fn read(&self, rcu: &Rcu, read: Read<'_>) -> Source;
    /// Tried before [`Self::read`], and inlined where that is not.
    fn read_at_once(&self, rcu: &Rcu, read: Read<'_>) -> Option<Source>;
    fn pass(&self, rcu: &Rcu, read: Stretch<'_>) -> bool;
    fn will_map(&self, rcu: &Rcu, fault: &Fault) -> ToMap;
    fn map(&self, rcu: &Rcu, fault: &Fault, pfn: usize) -> Option<Shared>;
    /// For the folio that starts at `pfn`.
    fn tracks(&self, pfn: usize) -> bool;
    /// Called only if [`Self::tracks`].
    fn invalidate(&self, rcu: &Rcu, folio: Extent, cause: Cause);
    fn replace(&self, rcu: &Rcu, pfn: usize, old: Glimpse<'_>, new: Replica);
    fn evict(&self, rcu: &Rcu, node: usize, pfn: usize);
    fn keeps(&self, rcu: &Rcu, node: usize) -> bool;
    fn shrink(&self, rcu: &Rcu, node: usize, wanted: usize, tally: &mut Tally);
    fn purge(&self, cx: &Unlocked);
    fn heir(&self, rcu: &Rcu, folio: &Folio) -> Option<usize>;
    fn mapped(&self, rcu: &Rcu, folio: &Folio, drop: bool) -> bool;
    fn count_mapped(&self, pages: usize);
    fn count_rescued(&self, pages: usize);
}

pub(crate) fn register<T: Replicas>(id: PolicyId, policy: Arc<T>) -> Result<Registration<T>> {
    let ops = const {
        &raw::pagewise_ncc_ops {
            read: Some(read::<T>),
            pass: Some(pass::<T>),
            will_map: Some(will_map::<T>),
            map: Some(map::<T>),
            tracks: Some(tracks::<T>),
            invalidate: Some(invalidate::<T>),
            replace: Some(replace::<T>),
            evict: Some(evict::<T>),
            keeps: Some(keeps::<T>),
            shrink: Some(shrink::<T>),
            purge: Some(purge::<T>),
            heir: Some(heir::<T>),
            mapped: Some(mapped::<T>),
            count: Some(count::<T>),
        }
    };
    // SAFETY: The operations are the hook's, and are for `T`.
    unsafe { Registration::new(addr_of_mut!(raw::pagewise_ncc_hook), ops, (id, 0), policy) }
}

/// Takes the arguments as they came, under RCU, so that the call is a jump and `read` saves none.
#[inline(never)]
fn read_slowly<T: Replicas>(
    this: &T,
    folio: &Folio,
    file: &File,
    pfn: usize,
    node: usize,
    how: usize,
) -> *mut folio {
    // SAFETY: The only caller is the operation `read`, which runs under RCU.
    let rcu = unsafe { Rcu::assume() };
    this.read(
        &rcu,
        Read {
            folio,
            file,
            pfn,
            node,
            how,
        },
    )
    .into_raw()
}

adapters! {
    Replicas;

    fn read(this, folio: *mut folio, file: *mut address_space, pfn: usize, nid: i32, how: usize) -> *mut folio {
        // SAFETY: The operation runs under RCU, and the reader holds the folio and the file.
        let (rcu, folio, file) = unsafe { (Rcu::assume(), Folio::borrow(folio), File::borrow(file)) };
        let node = nid as u32 as usize;
        match this.read_at_once(&rcu, Read { folio, file, pfn, node, how }) {
            Some(source) => source.into_raw(),
            None => read_slowly(&*this, folio, file, pfn, node, how),
        }
    }

    fn pass(this, file: *mut address_space, nid: i32, pos: i64, end: i64, remote: u32, in_order: bool) -> bool {
        // SAFETY: The operation runs under RCU, and the reader holds the file.
        let (rcu, file) = unsafe { (Rcu::assume(), File::borrow(file)) };
        let (node, start, end) = (nid as u32 as usize, pos as u64, end as u64);
        this.pass(&rcu, Stretch { file, node, start, end, remote: remote as usize, in_order })
    }

    fn will_map(this, fault: *const raw::pagewise_ncc_fault) -> raw::pagewise_ncc_mapping {
        // SAFETY: The operation runs under RCU, and `Fault` is transparent.
        (unsafe { this.will_map(&Rcu::assume(), &*fault.cast()) }) as u32
    }

    fn map(this, fault: *const raw::pagewise_ncc_fault, pfn: usize) -> *mut folio {
        // SAFETY: The operation runs under RCU, and `Fault` is transparent.
        Shared::into_raw(unsafe { this.map(&Rcu::assume(), &*fault.cast(), pfn) })
    }

    fn tracks(this, folio: *mut folio) -> bool {
        // SAFETY: The folio is locked.
        this.tracks(unsafe { raw::pw_page_pfn(folio.cast()) })
    }

    fn invalidate(this, folio: *mut folio, cause: raw::pagewise_ncc_cause) {
        // SAFETY: The file's lock keeps the folio whole, even if its count is frozen.
        let pfn = unsafe { raw::pw_page_pfn(folio.cast()) };
        if this.tracks(pfn) {
            // SAFETY: As above, and the operation runs under RCU.
            let (rcu, order, nid) = unsafe { (Rcu::assume(), raw::pw_folio_order(folio), raw::pw_folio_nid(folio)) };
            let cause = if cause == Cause::Written as u32 { Cause::Written } else { Cause::Orphaned };
            this.invalidate(&rcu, Extent { pfn, pages: 1 << order, node: nid as usize }, cause);
        }
    }

    fn replace(this, pfn: usize, old: *mut folio, new: *mut folio) {
        // SAFETY: The operation runs under RCU, and is handed the new replica.
        unsafe { this.replace(&Rcu::assume(), pfn, Glimpse(old, PhantomData), Replica::adopt(new)) }
    }

    fn evict(this, nid: i32, pfn: usize) {
        // SAFETY: The operation runs under RCU.
        this.evict(&unsafe { Rcu::assume() }, nid as usize, pfn);
    }

    fn keeps(this, nid: i32) -> bool {
        // SAFETY: The operation runs under RCU.
        this.keeps(&unsafe { Rcu::assume() }, nid as usize)
    }

    fn shrink(this, nid: i32, wanted: usize, tally: *mut raw::pagewise_ncc_tally) {
        // SAFETY: The operation runs under RCU. The tally is this call's, and `Tally` is transparent.
        unsafe { this.shrink(&Rcu::assume(), nid as usize, wanted, &mut *tally.cast()) }
    }

    fn purge(this) {
        // SAFETY: The operation runs in whoever drops the registration.
        this.purge(&unsafe { Unlocked::assume() });
    }

    fn heir(this, folio: *mut folio) -> i32 {
        // SAFETY: The operation runs under RCU, and reclaim holds the folio.
        unsafe { this.heir(&Rcu::assume(), Folio::borrow(folio)) }.map_or(-1, |node| node as i32)
    }

    fn mapped(this, folio: *mut folio, drop: bool) -> bool {
        // SAFETY: The operation runs under RCU, and the caller holds the folio.
        unsafe { this.mapped(&Rcu::assume(), Folio::borrow(folio), drop) }
    }

    fn count(this, event: raw::pagewise_ncc_event, pages: usize) {
        match event {
            raw::PAGEWISE_NCC_MAPPED => this.count_mapped(pages),
            _ => this.count_rescued(pages),
        }
    }
}

/// Whether a file's pages can have replicas.
pub(crate) fn supports(file: &File) -> bool {
    // SAFETY: The file is held.
    unsafe { raw::pagewise_ncc_supports(file.raw()) }
}

/// Whether replicas can be mapped there.
pub(crate) fn suits(vma: &Vma) -> bool {
    // SAFETY: The mapping is locked, by its type's invariant.
    unsafe { raw::pagewise_ncc_suits(vma.raw()) }
}

/// Unmaps some pages, so that the next faults on them ask the policy.
pub(crate) fn refault(mapping: &Mapping<'_>, range: Range<usize>) {
    // SAFETY: The address space is locked, the caller may sleep, and the kernel checks the range.
    unsafe { raw::pagewise_ncc_refault(mapping.raw(), range.start, range.end) }
}

/// Fires `pagewise_ncc_admit`.
pub(crate) fn trace_admit(node: usize, spare: usize, admitted: bool) {
    // SAFETY: The function only records the numbers.
    unsafe { raw::pw_trace_admit(node as i32, spare, admitted) }
}

/// Fires `pagewise_ncc_skip`.
pub(crate) fn trace_skip(node: usize, why: Skip, pages: usize) {
    // SAFETY: The function only records the numbers.
    unsafe { raw::pw_trace_skip(node as i32, why as u32, pages) }
}

/// Fires `pagewise_ncc_drop`.
pub(crate) fn trace_drop(node: usize, pfn: usize, cause: Cause) {
    // SAFETY: The function only records the numbers.
    unsafe { raw::pw_trace_drop(node as i32, pfn, cause as u32) }
}

/// Fires `pagewise_ncc_move`, for originals that have moved to their replicas.
pub(crate) fn trace_promoted(node: usize, pages: usize) {
    // SAFETY: The function only records the numbers.
    unsafe { raw::pw_trace_promoted(node as i32, pages) }
}
