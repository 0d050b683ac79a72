// SPDX-License-Identifier: GPL-2.0

//! Token-ordered reclaim: the kernel's samples, and the orders that it takes.

use super::hooks;
use crate::policy::token::{Memory, Order, Pace, Reason, Sample, Walk};
use core::fmt;
use kernel::{error::to_result, ffi, prelude::*, sync::Arc};

/// The longest delay that the kernel imposes, whatever is ordered.
pub(crate) const MAX_DELAY_MS: usize = hooks::PAGEWISE_TOKEN_MAX_DELAY_MS as usize;

/// Which cgroup or node a domain is.
#[derive(Clone, Copy)]
pub(crate) enum Place {
    /// The inode number of its directory.
    Cgroup(u64),
    Node(u32),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cgroup(inode) => write!(f, "cgroup:{inode}"),
            Self::Node(node) => write!(f, "node:{node}"),
        }
    }
}

/// Which process a job is.
#[derive(Clone, Copy)]
pub(crate) struct Process {
    pid: i32,
    comm: [u8; hooks::PAGEWISE_TOKEN_COMM_LEN as usize],
}

/// Two words. A process chooses its own name, so all but visible ASCII is shown as `_`.
impl fmt::Display for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ", self.pid)?;
        let len = self.comm.iter().take_while(|&&byte| byte != 0).count();
        self.comm.iter().take(len.max(1)).try_for_each(|&byte| {
            let visible = if byte.is_ascii_graphic() { byte } else { b'_' };
            fmt::Write::write_char(f, char::from(visible))
        })
    }
}

/// A sample of a domain.
#[repr(transparent)]
pub(crate) struct DomainSample(hooks::pagewise_token_domain);

impl DomainSample {
    /// Never reused.
    pub(crate) fn id(&self) -> u64 {
        self.0.id
    }

    pub(crate) fn place(&self) -> Place {
        u32::try_from(self.0.node).map_or(Place::Cgroup(self.0.cgroup), Place::Node)
    }

    pub(crate) fn memory(&self) -> Memory {
        Memory {
            now: self.0.now_ns,
            total: self.0.total,
            capacity: self.0.capacity,
            reclaimed: self.0.reclaimed,
            overridden: self.0.overridden,
        }
    }

    /// Fires the tracepoint for a hand-over in this domain.
    pub(crate) fn trace(&self, process: &Process, reason: Reason) {
        let (taken, name) = (reason.is_grant(), reason.name());
        let (text, len) = (name.as_ptr().cast(), name.len());
        // SAFETY: The sample and `len` bytes of `text` are valid for the call, which copies them.
        unsafe { hooks::pagewise_token_trace_handover(&self.0, process.pid, taken, text, len) }
    }
}

/// A sample of a job.
#[repr(transparent)]
pub(crate) struct JobSample(hooks::pagewise_token_job);

impl JobSample {
    /// Never reused.
    pub(crate) fn id(&self) -> u64 {
        self.0.id
    }

    pub(crate) fn process(&self) -> Process {
        Process {
            pid: self.0.pid,
            comm: self.0.comm,
        }
    }

    pub(crate) fn sample(&self) -> Sample {
        let raw = &self.0;
        Sample {
            priority: raw.nice.saturating_neg(),
            anon: raw.anon,
            swapped: raw.swapped,
            file: raw.file,
            refaults: raw.refaults,
            stall: raw.stall_ns,
            cpu: raw.cpu_ns,
            walks: raw.walks,
            warm: raw.warm,
            running: raw.running,
            blocked: raw.blocked,
            holds: raw.holds,
            exited: raw.exited,
            excluded: raw.excluded,
        }
    }
}

/// Where a job's order goes. A job whose slot is left alone is forgotten.
#[repr(transparent)]
pub(crate) struct OrderSlot(hooks::pagewise_token_order);

impl OrderSlot {
    pub(crate) fn fill(&mut self, order: Order, max_delay_ms: u32) {
        let (pace, stretch_percent) = match order.pace {
            None => (hooks::PAGEWISE_TOKEN_PACE_NONE, 0),
            Some(Pace::Cpu(stretch)) => (hooks::PAGEWISE_TOKEN_PACE_CPU, stretch),
            Some(Pace::Elapsed(stretch)) => (hooks::PAGEWISE_TOKEN_PACE_ELAPSED, stretch),
        };
        self.0 = hooks::pagewise_token_order {
            keep: order.keep,
            protect: order.protect,
            walk: match order.walk {
                None => hooks::PAGEWISE_TOKEN_WALK_NONE,
                Some(Walk::Count) => hooks::PAGEWISE_TOKEN_WALK_COUNT,
                Some(Walk::Age) => hooks::PAGEWISE_TOKEN_WALK_AGE,
            },
            pace,
            stretch_percent,
            max_delay_ms,
        };
    }
}

/// Hands out tokens.
pub(crate) trait Arbiter: Send + Sync + 'static {
    /// Gives an order for each job. The domain ends with the last job that is kept.
    ///
    /// Runs in the kernel's worker, when memory is short. It may sleep, but should not wait for
    /// memory. No fault and no reclaim waits for it.
    fn decide(&self, domain: &DomainSample, jobs: &[JobSample], orders: &mut [OrderSlot]);
}

/// An [`Arbiter`] at work. Dropping it takes back every token.
///
/// # Invariants
///
/// The kernel's policy is `decide`, and its data is the `T` that `arbiter` keeps alive.
pub(crate) struct Registration<T: Arbiter> {
    arbiter: Arc<T>,
}

impl<T: Arbiter> Registration<T> {
    pub(crate) fn new(arbiter: Arc<T>) -> Result<Self> {
        let data = core::ptr::from_ref::<T>(&arbiter).cast_mut().cast();
        // SAFETY: `data` is what `decide` expects, and `drop` ends the calls before it goes.
        to_result(unsafe { hooks::pagewise_token_start(Some(Self::decide), data) })?;
        Ok(Self { arbiter })
    }

    pub(crate) fn arbiter(&self) -> &T {
        &self.arbiter
    }

    /// # Safety
    ///
    /// `data` must point to a live `T`, `domain` to a sample, and `jobs` and `orders` to `count`
    /// initialised elements each. Nothing else may use the last three during the call.
    unsafe extern "C" fn decide(
        data: *mut ffi::c_void,
        domain: *const hooks::pagewise_token_domain,
        jobs: *const hooks::pagewise_token_job,
        orders: *mut hooks::pagewise_token_order,
        count: u32,
    ) {
        // SAFETY: By this function's contract. The wrappers are transparent.
        let (arbiter, domain, jobs, orders) = unsafe {
            (
                &*data.cast::<T>(),
                &*domain.cast::<DomainSample>(),
                core::slice::from_raw_parts(jobs.cast::<JobSample>(), count as usize),
                core::slice::from_raw_parts_mut(orders.cast::<OrderSlot>(), count as usize),
            )
        };
        arbiter.decide(domain, jobs, orders);
    }
}

impl<T: Arbiter> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: The running policy is this one, by the type's invariant.
        unsafe { hooks::pagewise_token_stop() }
    }
}

/// What the kernel's mechanism counts.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Event {
    Spared = hooks::PAGEWISE_TOKEN_SPARED,
    Cold = hooks::PAGEWISE_TOKEN_COLD,
    Overrides = hooks::PAGEWISE_TOKEN_OVERRIDES,
    WriteWaits = hooks::PAGEWISE_TOKEN_WRITE_WAITS,
    Exempt = hooks::PAGEWISE_TOKEN_EXEMPT,
    Delays = hooks::PAGEWISE_TOKEN_DELAYS,
    DelayUs = hooks::PAGEWISE_TOKEN_DELAY_US,
    Untracked = hooks::PAGEWISE_TOKEN_UNTRACKED,
    SkippedCgroup = hooks::PAGEWISE_TOKEN_SKIPPED_CGROUP,
}

impl Event {
    /// The total since boot.
    pub(crate) fn count(self) -> usize {
        // SAFETY: The function checks its argument.
        unsafe { hooks::pagewise_token_events(self as u32) }
    }
}
