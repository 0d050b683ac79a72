// SPDX-License-Identifier: GPL-2.0

//! Threads and processes.

use super::context::{MaySleep, Rcu};
use super::{domain::Domain, getters, machine, mm::Mm, raw};
use core::ops::ControlFlow;
use core::{fmt, ptr, ptr::NonNull};
use kernel::{bindings, ffi::c_void, types::Opaque};

/// # Invariants
///
/// It is the current thread, or a reference or RCU keeps it.
#[repr(transparent)]
pub(crate) struct Task(Opaque<bindings::task_struct>);

impl Task {
    /// The thread that is running. The reference cannot leave it, as the type is not `Sync`.
    #[inline]
    pub(crate) fn current<'a>() -> &'a Self {
        // SAFETY: A thread outlives whatever runs on it, and the type is transparent.
        unsafe { &*super::percpu::task().cast() }
    }

    pub(super) fn raw(&self) -> *mut bindings::task_struct {
        self.0.get()
    }

    /// Tells it from the other threads that there are now.
    #[inline]
    pub(crate) fn address(&self) -> usize {
        self.raw() as usize
    }

    /// Its own number and that of its process.
    pub(crate) fn ids(&self) -> (usize, usize) {
        // SAFETY: The task is valid. Only an `exec` changes the fields, and any value will do.
        unsafe { ((*self.raw()).pid as usize, (*self.raw()).tgid as usize) }
    }

    /// Its CPU time as of the last tick or switch.
    pub(crate) fn rough_cpu_ns(&self) -> u64 {
        // SAFETY: The task is valid. The scheduler writes the field, so it is read as volatile.
        unsafe { ptr::addr_of!((*self.raw()).se.sum_exec_runtime).read_volatile() }
    }

    pub(crate) fn start_ns(&self) -> u64 {
        // SAFETY: The task is valid.
        unsafe { (*self.raw()).start_time }
    }

    pub(crate) fn age_ns(&self) -> u64 {
        machine::now_ns().saturating_sub(self.start_ns())
    }

    getters! {
        /// Where it last ran.
        node -> usize = pw_task_node;
        nice -> i32 = pw_task_nice;
        state -> u32 = pw_task_state;
        /// The CPU time of all its process's threads.
        process_cpu_ns -> u64 = pw_process_cpu_ns;
    }

    /// Who answers for it: its real user, or whoever made its user namespace.
    pub(crate) fn user(&self) -> u32 {
        // SAFETY: Under RCU its credentials stay, and they hold their namespaces, whose owners and
        // parents never change.
        Rcu::read(|_| unsafe {
            let cred = raw::pw_task_cred(self.raw());
            let (mut user, mut namespace) = ((*cred).uid.val, (*cred).user_ns);
            while !(*namespace).parent.is_null() {
                if (*namespace).owner.val != 0 {
                    user = (*namespace).owner.val;
                }
                namespace = (*namespace).parent;
            }
            user
        })
    }

    /// Whether its cpuset and its memory policy allow a node. Another's needs process context.
    pub(crate) fn may_use(&self, node: usize) -> bool {
        if node >= machine::nodes() {
            return false;
        }
        let (task, other) = (self.raw(), self.address() != Self::current().address());
        // SAFETY: The task is valid, and the node in range. Only the task itself can free its
        // memory policy, and it takes this lock to do so.
        unsafe {
            if other {
                raw::pw_task_lock(task);
            }
            let allowed = raw::pw_mempolicy_allows(task, node as i32)
                && raw::pw_cpuset_allows(task, node as i32);
            if other {
                raw::pw_task_unlock(task);
            }
            allowed
        }
    }

    /// Visits each thread of its process. `visit` must not sleep.
    pub(crate) fn threads(&self, mut visit: &mut dyn FnMut(&Self)) {
        /// # Safety
        ///
        /// `data` must point to the `visit` above, and RCU must keep `thread`.
        unsafe extern "C" fn call(data: *mut c_void, thread: *mut bindings::task_struct) {
            // SAFETY: By this function's contract; the type is transparent.
            unsafe { (*data.cast::<&mut dyn FnMut(&Task)>())(&*thread.cast()) }
        }
        // SAFETY: The task is valid, and the data is what `call` expects.
        unsafe { raw::pw_for_each_thread(self.raw(), Some(call), ptr::from_mut(&mut visit).cast()) }
    }

    fn name(&self) -> Name {
        // SAFETY: The task is valid. A racing rename can only garble the bytes.
        Name(unsafe {
            ptr::addr_of!((*self.raw()).comm)
                .cast::<[u8; 16]>()
                .read_volatile()
        })
    }

    fn activity(&self) -> Activity {
        let mut activity = Activity {
            cpu_ns: self.process_cpu_ns(),
            nice: self.nice(),
            name: self.name(),
            ..Activity::default()
        };
        self.threads(&mut |thread| {
            let state = thread.state();
            activity.running |= state == 0;
            activity.blocked |= state & raw::PW_TASK_IDLE == raw::PW_TASK_BLOCKED;
        });
        activity
    }
}

/// The current thread's CPU time, to the nanosecond.
pub(crate) fn cpu_ns() -> u64 {
    // SAFETY: The current thread is valid.
    unsafe { raw::pw_task_cpu_ns(Task::current().raw()) }
}

/// Which processes to list.
#[derive(Clone, Copy)]
pub(crate) enum Among<'a> {
    /// The machine's, in order, from this pid on.
    Pids(i32),
    /// Those that can have pages in a domain. For a cgroup, no other is looked at.
    Domain(&'a Domain),
}

/// Lists processes with their address spaces. Returns the pid to go on with, or 0 at the end.
pub(crate) fn processes<F>(_: &MaySleep, among: Among<'_>, mut visit: F) -> i32
where
    F: FnMut(&Task, &Mm) -> ControlFlow<()>,
{
    /// # Safety
    ///
    /// `data` must point to an `F` for this call alone, and the caller must hold the other two.
    unsafe extern "C" fn call<F: FnMut(&Task, &Mm) -> ControlFlow<()>>(
        data: *mut c_void,
        task: *mut bindings::task_struct,
        mm: *mut bindings::mm_struct,
    ) -> bool {
        // SAFETY: By this function's contract; the types are transparent.
        let (visit, task, mm) = unsafe { (&mut *data.cast::<F>(), &*task.cast(), Mm::borrow(mm)) };
        visit(task, mm).is_break()
    }

    let (memcg, from) = match among {
        Among::Pids(from) => (ptr::null_mut(), from),
        Among::Domain(domain) => (domain.memcg(), 0),
    };
    let data = ptr::from_mut(&mut visit).cast();
    // SAFETY: The cgroup is held and is not the root, `data` is what `call` expects, and the
    // caller may sleep.
    unsafe { raw::pagewise_list_processes(memcg, from, Some(call::<F>), data) }
}

/// A process, which may have ended.
///
/// # Invariants
///
/// Owns a reference to the `struct pid`.
pub(crate) struct Pid(NonNull<bindings::pid>);

// SAFETY: The reference can be used and dropped on any thread.
unsafe impl Send for Pid {}

impl Pid {
    pub(crate) fn current() -> Option<Self> {
        // SAFETY: The function returns a reference or null.
        NonNull::new(unsafe { raw::pw_current_pid() }).map(Self)
    }

    fn raw(&self) -> *mut bindings::pid {
        self.0.as_ptr()
    }

    getters! {
        /// In the initial namespace.
        number -> i32 = pw_pid_nr;
    }

    /// `None` once it has gone.
    pub(crate) fn activity(&self) -> Option<Activity> {
        Rcu::read(|_| {
            // SAFETY: The pid is valid, RCU keeps its task, and that type is transparent.
            let leader = unsafe {
                let task = bindings::pid_task(self.raw(), bindings::pid_type_PIDTYPE_TGID);
                task.cast::<Task>().as_ref()
            };
            leader.map(Task::activity)
        })
    }
}

impl Drop for Pid {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference of the type's invariant.
        unsafe { bindings::put_pid(self.raw()) }
    }
}

/// What a process's threads are doing. The name and the nice value are the first one's.
#[derive(Clone, Copy, Default)]
pub(crate) struct Activity {
    pub(crate) cpu_ns: u64,
    pub(crate) nice: i32,
    /// One is runnable.
    pub(crate) running: bool,
    /// One is in uninterruptible sleep.
    pub(crate) blocked: bool,
    pub(crate) name: Name,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Name([u8; 16]);

/// One word. A process chooses its own name, so all but visible ASCII is shown as `_`.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let len = self.0.iter().take_while(|&&byte| byte != 0).count();
        self.0.iter().take(len.max(1)).try_for_each(|&byte| {
            let visible = if byte.is_ascii_graphic() { byte } else { b'_' };
            fmt::Write::write_char(f, char::from(visible))
        })
    }
}
