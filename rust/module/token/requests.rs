// SPDX-License-Identifier: GPL-2.0

//! Faults' requests for claims, on their way to the worker. An address space has at most one.

use super::table::PENDING;
use crate::sys::{domain::Domain, mm::Mm, task::Pid};
use core::sync::atomic::Ordering::Relaxed;
use kernel::alloc::flags::GFP_NOWAIT;
use kernel::{new_spinlock, prelude::*, sync::SpinLock, types::ARef};

/// An address space whose tag has [`PENDING`] set until this is dropped.
pub(super) struct Pending(ARef<Mm>);

impl Pending {
    /// `None` if it has a request already.
    pub(super) fn new(mm: &Mm) -> Option<Self> {
        let is_clear = |tag: u32| tag & PENDING == 0;
        let won = is_clear(mm.tag().load(Relaxed)) && is_clear(mm.tag().fetch_or(PENDING, Relaxed));
        won.then(|| Self(mm.into()))
    }

    pub(super) fn mm(&self) -> &Mm {
        &self.0
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.0.tag().fetch_and(!PENDING, Relaxed);
    }
}

pub(super) struct Request {
    pub(super) pending: Pending,
    pub(super) pid: Pid,
    pub(super) domain: ARef<Domain>,
}

struct Link {
    request: Request,
    next: Option<KBox<Link>>,
}

/// Yields the request that was pushed last.
#[derive(Default)]
struct Stack(Option<KBox<Link>>);

impl Stack {
    fn push(&mut self, mut link: KBox<Link>) {
        link.next = self.0.take();
        self.0 = Some(link);
    }

    fn pop(&mut self) -> Option<KBox<Link>> {
        let mut link = self.0.take()?;
        self.0 = link.next.take();
        Some(link)
    }
}

/// One at a time: links that drop each other would take a stack frame each.
impl Drop for Stack {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}

#[pin_data]
pub(super) struct Requests {
    #[pin]
    stack: SpinLock<Stack>,
}

impl Requests {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self { stack <- new_spinlock!(Stack::default(), "pagewise_token_requests") })
    }

    /// Asks on behalf of the current process. Does not sleep.
    pub(super) fn add(&self, pending: Pending, domain: &Domain) -> Result {
        let request = Request {
            pending,
            pid: Pid::current().ok_or(ESRCH)?,
            domain: domain.into(),
        };
        let next = None;
        let link = KBox::new(Link { request, next }, GFP_NOWAIT)?;
        self.stack.lock().push(link);
        Ok(())
    }

    /// Those that there are now, the oldest first.
    pub(super) fn take(&self) -> impl Iterator<Item = Request> {
        let mut newest = core::mem::take(&mut *self.stack.lock());
        let mut oldest = Stack::default();
        while let Some(link) = newest.pop() {
            oldest.push(link);
        }
        core::iter::from_fn(move || Some(KBox::into_inner(oldest.pop()?).request))
    }
}
