// SPDX-License-Identifier: GPL-2.0

//! Background work. It can be late under memory pressure, so reclaim must never wait for it.
//!
//! The kernel crate's work items cannot be delayed or cancelled yet, and a policy must know when
//! its last one has ended.

use super::{context::Unlocked, raw};
use core::cell::UnsafeCell;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicBool, Ordering::AcqRel};
use kernel::{bindings, prelude::*, sync::Arc, types::Opaque};

/// Where work runs.
#[derive(Clone, Copy)]
pub(crate) enum Queue {
    /// On a queue of its own, which stops while a hibernation image is made.
    Own,
    /// On one with a thread in reserve, for work that is needed when memory is short. It must not
    /// wait for other work.
    Rescued,
    Anywhere,
    OnNode(usize),
    /// On the CPU that rings, ahead of the task that does.
    Here,
}

/// Does the work, and returns the milliseconds until it is to run again unasked.
type Job = dyn FnMut(&Unlocked) -> Option<u32> + Send;

/// `work` is first, so the pointer that the kernel passes back is one to the whole.
///
/// # Invariants
///
/// `work` is initialised. It is disabled and idle except while a [`Worker`] owns `job`.
#[repr(C)]
struct Item {
    work: Opaque<bindings::delayed_work>,
    queue: NonNull<bindings::workqueue_struct>,
    kind: Queue,
    started: AtomicBool,
    job: UnsafeCell<Option<NonNull<Job>>>,
}

// SAFETY: The kernel locks the work, and never runs it twice at once. The job is `Send`.
unsafe impl Send for Item {}
// SAFETY: As above.
unsafe impl Sync for Item {}

impl Item {
    /// # Safety
    ///
    /// `work` must be in an `Item`, and be running.
    unsafe extern "C" fn run(work: *mut bindings::work_struct) {
        // SAFETY: By this function's contract. While the work runs, the job is there and is this
        // call's alone. A worker holds no lock.
        unsafe {
            let item = &*work.cast::<Self>();
            let again = (*item.job.get()).and_then(|mut job| job.as_mut()(&Unlocked::assume()));
            if let Some(ms) = again {
                raw::pw_mod_delayed_work(item.queue.as_ptr(), item.work.get(), ms);
            }
        }
    }
}

impl Drop for Item {
    fn drop(&mut self) {
        if matches!(self.kind, Queue::Own | Queue::Rescued) {
            // SAFETY: The queue is this item's, whose work is idle.
            unsafe { bindings::destroy_workqueue(self.queue.as_ptr()) }
        }
    }
}

/// Asks for a run of a [`Worker`]. It is silent until that starts, and once it has been dropped.
pub(crate) struct Bell(Arc<Item>);

impl Bell {
    /// May sleep, and so may dropping it.
    pub(crate) fn new(kind: Queue) -> Result<Self> {
        // SAFETY: The system's queues are set at boot, and the helper has no preconditions.
        let queue = unsafe {
            match kind {
                Queue::Own => raw::pw_ordered_queue(false),
                Queue::Rescued => raw::pw_ordered_queue(true),
                Queue::Anywhere | Queue::OnNode(_) => bindings::system_unbound_wq,
                Queue::Here => bindings::system_highpri_wq,
            }
        };
        let item = Item {
            work: Opaque::uninit(),
            queue: NonNull::new(queue).ok_or(ENOMEM)?,
            kind,
            started: AtomicBool::new(false),
            job: UnsafeCell::new(None),
        };
        let item = Arc::new(item, GFP_KERNEL)?;
        // SAFETY: An `Arc` never moves its contents, and nobody else has it yet.
        unsafe {
            raw::pw_init_work(item.work.get(), Some(Item::run));
            bindings::disable_delayed_work(item.work.get());
        }
        Ok(Self(item))
    }

    /// Has the job run soon, unless a run is due already.
    pub(crate) fn ring(&self) {
        let (queue, work) = (self.0.queue.as_ptr(), self.0.work.get().cast());
        // SAFETY: The work is initialised, and the kernel checks the node. While the work is
        // enabled, a `Worker` keeps it alive.
        unsafe {
            match self.0.kind {
                Queue::OnNode(node) => bindings::queue_work_node(node as i32, queue, work),
                _ => raw::pw_queue_work(queue, work),
            };
        }
    }

    /// Whether the caller is its job.
    pub(crate) fn is_running_here(&self) -> bool {
        // SAFETY: The function has no preconditions.
        let running = unsafe { bindings::current_work() };
        ptr::eq(running, self.0.work.get().cast())
    }

    /// Gives it a job, which returns when to run again unasked. That can be done only once.
    pub(crate) fn start<F>(&self, job: F) -> Result<Worker>
    where
        F: FnMut(&Unlocked) -> Option<u32> + Send + 'static,
    {
        let job = KBox::new(job, GFP_KERNEL)?;
        if self.0.started.swap(true, AcqRel) {
            return Err(EBUSY);
        }
        let job = KBox::<F>::into_raw(job) as *mut Job;
        // SAFETY: The work is disabled and idle, and only one caller gets here.
        unsafe {
            *self.0.job.get() = NonNull::new(job);
            bindings::enable_delayed_work(self.0.work.get());
        }
        Ok(Worker(self.0.clone()))
    }
}

/// A job at work. Dropping it waits for a run in progress.
pub(crate) struct Worker(Arc<Item>);

impl Worker {
    /// Runs a job at once, and then after the milliseconds that it returns.
    pub(crate) fn periodic(mut job: impl FnMut(&Unlocked) -> u32 + Send + 'static) -> Result<Self> {
        let bell = Bell::new(Queue::Own)?;
        let worker = bell.start(move |cx| Some(job(cx)))?;
        bell.ring();
        Ok(worker)
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        // SAFETY: After the first call the work is disabled and idle for good, so the job is free.
        unsafe {
            bindings::disable_delayed_work_sync(self.0.work.get());
            if let Some(job) = (*self.0.job.get()).take() {
                drop(KBox::from_raw(job.as_ptr()));
            }
        }
    }
}
