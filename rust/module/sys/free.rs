// SPDX-License-Identifier: GPL-2.0

//! Free pages that the module owns, and how it gets them from a zone.
//!
//! C header: `include/linux/pagewise/srm.h`

use super::context::{MaySleep, Rcu};
use super::policy::{InCgroup, PolicyId};
use super::{domain::Domain, machine, raw, zone::Zone};
use crate::policy::srm::{Search, ZoneState, GROUP_ORDER};
use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull};
use kernel::{bindings, ffi::c_void, types::Opaque};

/// The most pages of a colour that one call takes.
pub(crate) const MAX_TAKE: usize = raw::PAGEWISE_SRM_MAX_TAKE as usize;
/// The most pages that go back under one hold of a zone's lock.
pub(crate) const MAX_GIVE: usize = raw::PAGEWISE_SRM_MAX_GIVE as usize;

const _: () = assert!(GROUP_ORDER as u32 == raw::PAGEWISE_SRM_GROUP);

/// `ORDER` for the kernel, which knows only these two.
const fn unit<const ORDER: u8>() -> u32 {
    const { assert!(ORDER == 0 || ORDER == GROUP_ORDER) };
    ORDER as u32
}

type Link = *mut bindings::list_head;

/// A page of `ORDER` that is free but off the allocator's lists. Dropping it gives it back.
///
/// # Invariants
///
/// The pointer is to the `lru` of such a page, which nobody else has.
pub(crate) struct FreePage<const ORDER: u8>(NonNull<bindings::list_head>);

impl<const ORDER: u8> FreePage<ORDER> {
    #[inline]
    fn page(&self) -> *mut bindings::page {
        self.0
            .as_ptr()
            .wrapping_byte_sub(raw::PW_PAGE_LRU as usize)
            .cast()
    }

    #[inline]
    pub(crate) fn pfn(&self) -> usize {
        // SAFETY: The page is valid, by the type's invariant.
        unsafe { raw::pw_page_pfn(self.page()) }
    }

    /// Hands it to the allocator.
    #[inline]
    pub(super) fn into_raw(self) -> *mut bindings::page {
        ManuallyDrop::new(self).page()
    }
}

impl<const ORDER: u8> Drop for FreePage<ORDER> {
    #[cold]
    fn drop(&mut self) {
        let link = self.0.as_ptr();
        drop(FreeList::<ORDER> {
            first: link,
            last: link,
            len: 1,
        });
    }
}

/// A queue of [`FreePage`]s. Dropping it gives them back.
///
/// # Invariants
///
/// It owns `len` such pages, chained through `next` from `first` to `last`.
pub(crate) struct FreeList<const ORDER: u8> {
    first: Link,
    last: Link,
    len: usize,
}

// SAFETY: The pages belong to no thread.
unsafe impl<const ORDER: u8> Send for FreeList<ORDER> {}

impl<const ORDER: u8> FreeList<ORDER> {
    pub(crate) const fn new() -> Self {
        Self {
            first: ptr::null_mut(),
            last: ptr::null_mut(),
            len: 0,
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<FreePage<ORDER>> {
        self.len = self.len.checked_sub(1)?;
        // SAFETY: The list was not empty, so `first` is one of its pages.
        unsafe {
            let page = FreePage(NonNull::new_unchecked(self.first));
            self.first = (*self.first).next;
            Some(page)
        }
    }

    /// Moves all the pages of `other` to its end.
    #[inline]
    pub(crate) fn append(&mut self, other: Self) {
        let other = ManuallyDrop::new(other);
        match (self.len, other.len) {
            (_, 0) => return,
            (0, _) => self.first = other.first,
            // SAFETY: The list is not empty, so `last` is one of its pages.
            _ => unsafe { (*self.last).next = other.first },
        }
        self.last = other.last;
        self.len += other.len;
    }

    /// Splits off the pages at its front, for as long as they are `wanted`.
    #[inline]
    pub(crate) fn take_while(&mut self, mut wanted: impl FnMut(&FreePage<ORDER>) -> bool) -> Self {
        let (first, mut last, len) = (self.first, self.first, self.len);
        while self.len > 0 {
            // SAFETY: The list is not empty, so `first` is one of its pages. It is only lent.
            let page = ManuallyDrop::new(FreePage(unsafe { NonNull::new_unchecked(self.first) }));
            if !wanted(&page) {
                break;
            }
            last = self.first;
            // SAFETY: As above.
            self.first = unsafe { (*last).next };
            self.len -= 1;
        }
        let len = len - self.len;
        Self { first, last, len }
    }

    /// # Safety
    ///
    /// `fill` must add free pages of `ORDER` to the list that it is given, and return how many.
    unsafe fn collect(fill: impl FnOnce(Link) -> usize) -> Self {
        let list = Opaque::<bindings::list_head>::uninit();
        let head = list.get();
        // SAFETY: The head is writable, and stays in place while the pages point to it.
        unsafe {
            head.write(bindings::list_head {
                next: head,
                prev: head,
            })
        };
        let len = fill(head);
        // SAFETY: The head is initialised.
        let bindings::list_head { next, prev } = unsafe { head.read() };
        Self {
            first: next,
            last: prev,
            len,
        }
    }
}

impl<const ORDER: u8> Drop for FreeList<ORDER> {
    #[inline]
    fn drop(&mut self) {
        if self.len == 0 {
            return;
        }
        let list = Opaque::<bindings::list_head>::uninit();
        let (head, mut prev, mut link) = (list.get(), list.get(), self.first);
        // SAFETY: The pages are this list's. They are linked both ways to a head that stays in
        // place until the kernel has taken them all.
        unsafe {
            for _ in 0..self.len {
                (*link).prev = prev;
                (prev, link) = (link, (*link).next);
            }
            (*prev).next = head;
            head.write(bindings::list_head {
                next: self.first,
                prev,
            });
            raw::pagewise_srm_give_back(head, unit::<ORDER>());
        }
    }
}

/// Pages that are taken must be where a drain finds them before the read-side section ends.
impl Zone {
    /// Its state, but for what only the policy knows.
    pub(crate) fn state(&self) -> ZoneState {
        let node = Domain::of_zone(self);
        ZoneState {
            managed: self.pages(),
            // SAFETY: The zone is valid.
            spare: unsafe { raw::pagewise_srm_spare(self.raw()) },
            fragments: self.free_below(machine::block_order()),
            cache: node.unmapped_cache(),
            refaults: node.file_refaults(),
            ..ZoneState::default()
        }
    }

    /// Takes free pages of one of `colors`, and their neighbours. Each colour's come together.
    pub(crate) fn gather<const ORDER: u8>(
        &self,
        _: &Rcu,
        colors: usize,
        search: Search,
    ) -> FreeList<ORDER> {
        let search = raw::pagewise_srm_search {
            unit: unit::<ORDER>(),
            colors,
            color: search.color,
            width: search.width,
            nr: search.pages,
            patience: search.patience,
            may_break: search.may_break << ORDER,
        };
        // SAFETY: The zone is valid, this is under RCU, and the kernel checks the search.
        unsafe { FreeList::collect(|list| raw::pagewise_srm_gather(self.raw(), &search, list)) }
    }

    /// Takes free pages of any colour. If `local_only`, they are those that this CPU has freed.
    pub(crate) fn sweep<const ORDER: u8>(
        &self,
        _: &Rcu,
        pages: usize,
        local_only: bool,
    ) -> FreeList<ORDER> {
        // SAFETY: The zone is valid, this is under RCU, and the list is empty.
        unsafe {
            FreeList::collect(|list| {
                raw::pagewise_srm_sweep(self.raw(), unit::<ORDER>(), pages, local_only, list)
            })
        }
    }

    /// The first frame of the huge page that has the next free block of an order, in rotation.
    pub(crate) fn broken_block(&self, order: u8) -> Option<usize> {
        // SAFETY: The zone is valid, and the kernel checks the order.
        Some(unsafe { raw::pagewise_srm_broken_block(self.raw(), order.into()) })
            .filter(|&pfn| pfn != 0)
    }

    /// Visits each cgroup's LRU on its node.
    pub(crate) fn for_each_lru<F: FnMut(&Lru)>(&self, _: &MaySleep, visit: F) {
        /// # Safety
        ///
        /// `data` must point to the pair below, and the caller must hold the LRU's cgroup.
        unsafe extern "C" fn call<F: FnMut(&Lru)>(
            data: *mut c_void,
            raw: *mut bindings::lruvec,
            pages: usize,
        ) {
            // SAFETY: By this function's contract.
            let (zone, visit) = unsafe { &mut *data.cast::<(Zone, F)>() };
            visit(&Lru {
                raw,
                zone: *zone,
                pages,
            });
        }
        let data = &mut (*self, visit);
        // SAFETY: The node has been online, the data is what `call` expects, and the caller may sleep.
        unsafe {
            raw::pagewise_srm_survey_lrus(
                self.node() as i32,
                Some(call::<F>),
                ptr::from_mut(data).cast(),
            )
        }
    }
}

/// The page cache of one cgroup on a zone's node.
///
/// # Invariants
///
/// The cgroup is held.
pub(crate) struct Lru {
    raw: *mut bindings::lruvec,
    zone: Zone,
    pages: usize,
}

impl Lru {
    pub(crate) fn pages(&self) -> usize {
        self.pages
    }

    /// Puts its coldest `pages` in order of colour, and returns how many that covered. Folios
    /// above `order` are split to it.
    pub(crate) fn sort(&self, _: &MaySleep, pages: usize, colors: usize, order: u8) -> usize {
        // SAFETY: The LRU and the zone are valid, and the caller may sleep.
        unsafe { raw::pagewise_srm_sort(self.raw, self.zone.raw(), pages, colors, order.into()) }
    }
}

impl InCgroup for Lru {
    fn admits(&self, policy: PolicyId) -> bool {
        // SAFETY: The cgroup is held, by the type's invariant.
        unsafe { raw::pw_applies_to_memcg(policy.number(), raw::pw_lruvec_memcg(self.raw)) }
    }
}
