// SPDX-License-Identifier: GPL-2.0

//! Threads and processes.

use super::{context::MaySleep, domain::Domain, getters, machine, mm::Mm, raw};
use core::ops::ControlFlow;
use core::{fmt, mem::MaybeUninit, ptr, ptr::NonNull};
use kernel::{bindings, ffi::c_void, types::Opaque};

/// # Invariants
///
/// It is the current thread, or somebody holds a reference to it.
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

    pub(crate) fn age_ns(&self) -> u64 {
        // SAFETY: The task is valid.
        machine::now_ns().saturating_sub(unsafe { (*self.raw()).start_time })
    }

    getters! {
        /// Who answers for it: its real user, or whoever made its user namespace.
        user -> u32 = pagewise_user;
    }

    /// Whether its cpuset and its memory policy allow a node. Another's needs process context.
    pub(crate) fn may_use(&self, node: usize) -> bool {
        // SAFETY: The task is valid, and the function checks the node.
        unsafe { raw::pagewise_may_use(self.raw(), node as i32) }
    }

    /// Reports the node on which each thread of its process last ran. `report` must not sleep.
    pub(crate) fn thread_nodes(&self, mut report: &mut dyn FnMut(usize)) {
        /// # Safety
        ///
        /// `data` must point to the `report` above.
        unsafe extern "C" fn call(data: *mut c_void, node: i32) {
            // SAFETY: By this function's contract.
            (unsafe { &mut *data.cast::<&mut dyn FnMut(usize)>() })(node as usize);
        }
        // SAFETY: The task is valid, and the data is what `call` expects.
        unsafe {
            raw::pw_for_each_thread(self.raw(), Some(call), ptr::from_mut(&mut report).cast())
        }
    }
}

/// The current thread's CPU time.
pub(crate) fn cpu_ns() -> u64 {
    // SAFETY: The function has no preconditions.
    unsafe { raw::pagewise_cpu_time() }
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
        let mut raw = MaybeUninit::uninit();
        // SAFETY: The pid is valid, and the call fills every field.
        let raw = unsafe {
            raw::pagewise_activity(self.raw(), raw.as_mut_ptr()).then(|| raw.assume_init())
        }?;
        Some(Activity {
            cpu_ns: raw.cpu_ns,
            nice: raw.nice,
            running: raw.running,
            blocked: raw.blocked,
            name: Name(raw.comm),
        })
    }
}

impl Drop for Pid {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference of the type's invariant.
        unsafe { bindings::put_pid(self.raw()) }
    }
}

/// What a process's threads are doing; see `struct pagewise_activity`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Activity {
    pub(crate) cpu_ns: u64,
    pub(crate) nice: i32,
    pub(crate) running: bool,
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
