// SPDX-License-Identifier: GPL-2.0

//! Serving allocations from free pages of chosen colours. C header: `include/linux/pagewise/srm.h`

use super::adapters;
use crate::policy::srm::{Choice, Purpose, GROUP_ORDER, WINDOW};
use crate::sys::context::{MaySleep, Rcu};
use crate::sys::policy::{PolicyId, Registration};
use crate::sys::{file::File, free::FreePage, raw, zone::Zone};
use core::ops::Range;
use core::ptr::{addr_of_mut, null_mut};
use kernel::bindings::{address_space, page, zone};
use kernel::{prelude::*, sync::Arc};

const _: () = assert!(WINDOW == raw::PAGEWISE_SRM_WINDOW as usize);

/// What the current task's next allocation is for.
pub(crate) enum Wanted<'a> {
    /// A page of a file, by its index.
    Read(&'a File, usize),
    Write(&'a File, usize),
    /// A copy of this frame.
    Replica(usize),
}

/// Those operations of [`Colors`] that exist for each size of page.
pub(crate) trait Allocates<const ORDER: u8>: Send + Sync + 'static {
    fn announce(&self, rcu: &Rcu, wanted: Wanted<'_>);
    fn alloc(&self, rcu: &Rcu, zone: Zone) -> Option<FreePage<ORDER>>;
    fn alloc_slow(&self, cx: Option<&MaySleep>, zone: Zone) -> Option<FreePage<ORDER>>;
}

/// The operations of `struct pagewise_srm_ops`, which describes them. Those that may be given a
/// [`MaySleep`] may also migrate pages then.
#[vtable]
pub(crate) trait Colors: Allocates<0> + Allocates<GROUP_ORDER> {
    /// `None` leaves it. `order` is the filesystem's choice.
    fn folio_order(&self, rcu: &Rcu, at: (&File, usize), order: u8, possible: bool) -> Option<u8>;
    fn read(&self, cx: Option<&MaySleep>, file: &File, bytes: Range<usize>, in_order: bool);
    fn map(&self, cx: Option<&MaySleep>, file: &File, address: usize, code: bool);
    fn huge(&self, rcu: &Rcu, zone: Zone);
    fn drain(&self, rcu: &Rcu, zone: Zone) -> usize;
    fn shortfall(&self, rcu: &Rcu, zone: Zone) -> usize;
}

pub(crate) fn register<T: Colors>(id: PolicyId, policy: Arc<T>) -> Result<Registration<T>> {
    let ops = const {
        &raw::pagewise_srm_ops {
            announce: [Some(announce::<T, 0>), Some(announce::<T, GROUP_ORDER>)],
            alloc: [Some(alloc::<T, 0>), Some(alloc::<T, GROUP_ORDER>)],
            alloc_slow: [Some(alloc_slow::<T, 0>), Some(alloc_slow::<T, GROUP_ORDER>)],
            folio_order: Some(folio_order::<T>),
            read: Some(read::<T>),
            map: Some(map::<T>),
            huge: Some(huge::<T>),
            drain: Some(drain::<T>),
            shortfall: Some(shortfall::<T>),
        }
    };
    // SAFETY: The operations are the hook's, and are for `T`.
    unsafe { Registration::new(addr_of_mut!(raw::pagewise_srm_hook), ops, (id, 0), policy) }
}

adapters! {
    Allocates<ORDER>;

    fn announce(this, usage: raw::pagewise_srm_use, file: *mut address_space, index: usize) {
        // SAFETY: The operation runs under RCU. For a read or a write, the caller holds the file.
        unsafe {
            let wanted = match usage {
                raw::PAGEWISE_SRM_READ => Wanted::Read(File::borrow(file), index),
                raw::PAGEWISE_SRM_WRITE => Wanted::Write(File::borrow(file), index),
                _ => Wanted::Replica(index),
            };
            this.announce(&Rcu::assume(), wanted);
        }
    }

    fn alloc(this, zone: *mut zone) -> *mut page {
        // SAFETY: The operation runs under RCU, and is given a zone.
        unsafe { this.alloc(&Rcu::assume(), Zone::from_raw(zone)) }.map_or(null_mut(), FreePage::into_raw)
    }

    fn alloc_slow(this, zone: *mut zone, may_migrate: bool) -> *mut page {
        // SAFETY: The operation may sleep if it may migrate, and is given a zone.
        let (cx, zone) = unsafe { (may_migrate.then(|| MaySleep::assume()), Zone::from_raw(zone)) };
        this.alloc_slow(cx.as_ref(), zone).map_or(null_mut(), FreePage::into_raw)
    }
}

adapters! {
    Colors;

    fn folio_order(this, file: *mut address_space, index: usize, order: u32, possible: bool) -> i32 {
        // SAFETY: The operation runs under RCU, and the caller holds the file.
        let (rcu, file) = unsafe { (Rcu::assume(), File::borrow(file)) };
        this.folio_order(&rcu, (file, index), order as u8, possible).map_or(-1, i32::from)
    }

    fn read(this, file: *mut address_space, pos: i64, len: usize, in_order: bool, may_migrate: bool) {
        // SAFETY: The operation may sleep if it may migrate, and the reader holds the file.
        let (cx, file) = unsafe { (may_migrate.then(|| MaySleep::assume()), File::borrow(file)) };
        this.read(cx.as_ref(), file, pos as usize..(pos as usize).saturating_add(len), in_order);
    }

    fn map(this, file: *mut address_space, address: usize, code: bool, may_migrate: bool) {
        // SAFETY: The operation may sleep if it may migrate, and the task holds the file.
        let (cx, file) = unsafe { (may_migrate.then(|| MaySleep::assume()), File::borrow(file)) };
        this.map(cx.as_ref(), file, address, code);
    }

    fn huge(this, zone: *mut zone) {
        // SAFETY: The operation runs under RCU, and is given a zone.
        unsafe { this.huge(&Rcu::assume(), Zone::from_raw(zone)) }
    }

    fn drain(this, zone: *mut zone) -> usize {
        // SAFETY: The operation runs under RCU, and is given a zone.
        unsafe { this.drain(&Rcu::assume(), Zone::from_raw(zone)) }
    }

    fn shortfall(this, zone: *mut zone) -> usize {
        // SAFETY: The operation runs under RCU, and is given a zone.
        unsafe { this.shortfall(&Rcu::assume(), Zone::from_raw(zone)) }
    }
}

/// Fires `pagewise_srm_place`. Reused pages are `code` with that index, or else are being spread.
pub(crate) fn trace_place(
    zone: Zone,
    order: u8,
    purpose: Purpose,
    code: Option<usize>,
    choice: Choice,
) {
    let (usage, index) = match purpose {
        Purpose::Anon => (raw::PAGEWISE_SRM_ANON, 0),
        Purpose::Read(page) | Purpose::Scanned(page) => (raw::PAGEWISE_SRM_READ, page.index),
        Purpose::Write(page) => (raw::PAGEWISE_SRM_WRITE, page.index),
        Purpose::Reused => match code {
            Some(index) => (raw::PAGEWISE_SRM_CODE, index),
            None => (raw::PAGEWISE_SRM_SPREAD, 0),
        },
        Purpose::Displaced => (raw::PAGEWISE_SRM_DONOR, 0),
        Purpose::Replica { frame } => (raw::PAGEWISE_SRM_REPLICA, frame),
    };
    let (color, more, in_turn) = match choice {
        Choice::Color(grant) => (
            (grant.color as i32) << order,
            ((grant.more as u32 + 1) << order) - 1,
            grant.in_turn,
        ),
        Choice::Exchange { color, .. } => ((color as i32) << order, 0, false),
        Choice::Any => (-1, 0, false),
    };
    // SAFETY: The zone is valid.
    unsafe { raw::pw_trace_place(zone.raw(), usage, index, color, more, in_turn) }
}

/// Fires `pagewise_srm_refill`.
pub(crate) fn trace_refill(zone: Zone, color: Option<usize>, wanted: usize, pages: usize) {
    // SAFETY: The zone is valid.
    unsafe {
        raw::pw_trace_refill(
            zone.raw(),
            color.map_or(-1, |color| color as i32),
            wanted,
            pages,
        )
    }
}

/// Kinds of work on pages, each with a tracepoint of its own.
pub(crate) enum Work<'a> {
    Drain(Zone),
    Exchange(Zone),
    Sort(Zone),
    Pack(Zone),
    Respread(&'a File),
}

pub(crate) fn trace_work(work: Work<'_>, pages: usize) {
    // SAFETY: The zone is valid, and the file is held.
    unsafe {
        match work {
            Work::Drain(zone) => raw::pw_trace_drain(zone.raw(), pages),
            Work::Exchange(zone) => raw::pw_trace_exchange(zone.raw(), pages),
            Work::Sort(zone) => raw::pw_trace_sort(zone.raw(), pages),
            Work::Pack(zone) => raw::pw_trace_pack(zone.raw(), pages),
            Work::Respread(file) => raw::pw_trace_respread(file.raw(), pages),
        }
    }
}
