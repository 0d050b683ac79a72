// SPDX-License-Identifier: GPL-2.0

//! Protecting some processes from reclaim, and delaying others.
//!
//! C header: `include/linux/pagewise/token.h`

use super::adapters;
use crate::policy::token::{Order, Pace, Reason};
use crate::sys::domain::{Domain, Place};
use crate::sys::policy::{PolicyId, Registration};
use crate::sys::{context::Rcu, mm::Mm, raw};
use core::ptr::addr_of_mut;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use kernel::{bindings::mm_struct, prelude::*, sync::Arc};

/// The longest delay that the kernel imposes.
pub(crate) const MAX_DELAY_MS: usize = raw::PAGEWISE_TOKEN_MAX_DELAY_MS as usize;

/// What the policy remembers of a fault. It may be handed that of an earlier registration.
pub(crate) type Memo = [u64; 6];

/// How reclaim is to scan a node for a domain; see `struct pagewise_token_pass`.
#[derive(Default)]
pub(crate) struct Pass {
    pub(crate) write_batch: u32,
    pub(crate) sparing: bool,
    pub(crate) can_swap: bool,
}

/// What the kernel has done for the policy.
pub(crate) enum Event {
    Spared { pages: usize },
    WaitedForWrites,
    Delayed { us: usize },
}

/// The operations of `struct pagewise_token_ops`, which describes them.
#[vtable]
pub(crate) trait Protection: Send + Sync + 'static {
    fn refault(&self, rcu: &Rcu, mm: &Mm, domain: &Domain, node: usize, pages: usize);
    fn fault_begin(&self, rcu: &Rcu, mm: &Mm, may_delay: bool) -> Option<Memo>;
    fn fault_end(&self, rcu: &Rcu, mm: &Mm, memo: Memo, major: bool) -> u64;
    fn pass(&self, rcu: &Rcu, domain: &Domain, pages: usize, exempt: bool) -> Pass;
    fn protects(&self, rcu: &Rcu, mm: &Mm, domain: &Domain) -> bool;
    fn overridden(&self, rcu: &Rcu, domain: &Domain, round_ns: u64, desperate: bool);
    fn count(&self, event: Event);
}

pub(crate) fn register<T: Protection>(id: PolicyId, policy: Arc<T>) -> Result<Registration<T>> {
    let ops = const {
        &raw::pagewise_token_ops {
            refault: Some(refault::<T>),
            fault_begin: Some(fault_begin::<T>),
            fault_end: Some(fault_end::<T>),
            pass: Some(pass::<T>),
            protects: Some(protects::<T>),
            overridden: Some(overridden::<T>),
            count: Some(count::<T>),
        }
    };
    // SAFETY: The operations are the hook's, and are for `T`.
    unsafe { Registration::new(addr_of_mut!(raw::pagewise_token_hook), ops, (id, 0), policy) }
}

type RawDomain = *mut raw::pagewise_domain;

adapters! {
    Protection;

    fn refault(this, mm: *mut mm_struct, domain: RawDomain, nid: i32, pages: usize) {
        // SAFETY: The operation runs under RCU. The task holds its address space, and the locked
        // folio its domain.
        unsafe { this.refault(&Rcu::assume(), Mm::borrow(mm), Domain::borrow(domain), nid as usize, pages) }
    }

    fn fault_begin(this, mm: *mut mm_struct, fault: *mut raw::pagewise_token_fault, may_delay: bool) -> bool {
        // SAFETY: The operation runs under RCU, in that address space.
        let memo = unsafe { this.fault_begin(&Rcu::assume(), Mm::borrow(mm), may_delay) };
        // SAFETY: The room is this call's to fill.
        memo.map(|words| unsafe { fault.write(raw::pagewise_token_fault { words }) }).is_some()
    }

    fn fault_end(this, mm: *mut mm_struct, fault: *const raw::pagewise_token_fault, major: bool) -> u64 {
        // SAFETY: The operation runs under RCU, in that address space, and the room was filled.
        unsafe { this.fault_end(&Rcu::assume(), Mm::borrow(mm), (*fault).words, major) }
    }

    fn pass(this, domain: RawDomain, pages: usize, exempt: bool) -> raw::pagewise_token_pass {
        // SAFETY: The operation runs under RCU, and reclaim holds the domain.
        let pass = unsafe { this.pass(&Rcu::assume(), Domain::borrow(domain), pages, exempt) };
        let Pass { write_batch, sparing, can_swap } = pass;
        raw::pagewise_token_pass { write_batch, sparing, can_swap }
    }

    fn protects(this, mm: *mut mm_struct, domain: RawDomain) -> bool {
        // SAFETY: The operation runs under RCU. The reverse map's lock keeps the address space,
        // and reclaim holds the domain.
        unsafe { this.protects(&Rcu::assume(), Mm::borrow(mm), Domain::borrow(domain)) }
    }

    fn overridden(this, domain: RawDomain, round_ns: u64, desperate: bool) {
        // SAFETY: The operation runs under RCU, and reclaim holds the domain.
        unsafe { this.overridden(&Rcu::assume(), Domain::borrow(domain), round_ns, desperate) }
    }

    fn count(this, event: raw::pagewise_token_event, amount: usize) {
        this.count(match event {
            raw::PAGEWISE_TOKEN_SPARED => Event::Spared { pages: amount },
            raw::PAGEWISE_TOKEN_WRITE_WAITS => Event::WaitedForWrites,
            _ => Event::Delayed { us: amount },
        });
    }
}

impl Mm {
    /// A number for the hook's client. The address space's faults are timed unless it is 0.
    #[inline]
    pub(crate) fn tag(&self) -> &AtomicU32 {
        // SAFETY: The field is valid while `self` is, and the kernel only reads it, atomically.
        unsafe { AtomicU32::from_ptr(addr_of_mut!((*raw::pw_mm_standing(self.raw())).tag)) }
    }

    /// Whether reclaim asks [`Protection::protects`] about it.
    #[inline]
    pub(crate) fn is_spared(&self) -> bool {
        // SAFETY: The field is valid while `self` is, and is written atomically.
        unsafe { AtomicBool::from_ptr(addr_of_mut!((*raw::pw_mm_standing(self.raw())).spared)) }
            .load(Relaxed)
    }

    /// Says whether some domain protects it. Call this whenever one starts or stops doing so.
    pub(crate) fn spare(&self, spared: bool) {
        // SAFETY: The address space is held.
        unsafe { raw::pagewise_token_spare(self.raw(), spared) }
    }
}

/// A domain as the tracepoints name it.
fn named(place: Place) -> (u64, i32) {
    match place {
        Place::Cgroup(inode) => (inode, -1),
        Place::Node(node) => (0, node as i32),
    }
}

/// Fires `pagewise_token_handover`.
pub(crate) fn trace_handover(place: Place, pid: i32, reason: Reason) {
    let ((cgroup, nid), name) = (named(place), reason.name());
    // SAFETY: The name has that many bytes, which are copied.
    unsafe {
        raw::pw_trace_handover(
            cgroup,
            nid,
            pid,
            reason.is_grant(),
            name.as_ptr(),
            name.len(),
        )
    }
}

/// Fires `pagewise_token_order`.
pub(crate) fn trace_order(place: Place, pid: i32, order: Order) {
    let (cgroup, nid) = named(place);
    let (pace, stretch) = match order.pace {
        None => (raw::PAGEWISE_TOKEN_PACE_NONE, 0),
        Some(Pace::Cpu(stretch)) => (raw::PAGEWISE_TOKEN_PACE_CPU, stretch),
        Some(Pace::Elapsed(stretch)) => (raw::PAGEWISE_TOKEN_PACE_ELAPSED, stretch),
    };
    // SAFETY: The function only records the numbers.
    unsafe { raw::pw_trace_order(cgroup, nid, pid, order.protect, pace, stretch) }
}

/// Fires `pagewise_token_walk`.
pub(crate) fn trace_walk(place: Place, pid: i32, aged: bool, warm: usize) {
    let (cgroup, nid) = named(place);
    // SAFETY: The function only records the numbers.
    unsafe { raw::pw_trace_walk(cgroup, nid, pid, aged, warm) }
}

/// Fires `pagewise_token_override`.
pub(crate) fn trace_override(place: Place, ms: u32) {
    let (cgroup, nid) = named(place);
    // SAFETY: The function only records the numbers.
    unsafe { raw::pw_trace_override(cgroup, nid, ms) }
}
