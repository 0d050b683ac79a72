// SPDX-License-Identifier: GPL-2.0

//! A policy as the kernel knows it: its number, its cgroups, its clients, and the watchdog.

use super::{domain::Domain, folio::Folio, mm::Mm, raw, task::Task};
use core::{marker::PhantomData, ptr};
use kernel::error::to_result;
use kernel::sync::{Arc, ArcBorrow};
use kernel::types::{ForeignOwnable, Opaque};
use kernel::{bindings, ffi::c_void, prelude::*};

/// # Invariants
///
/// The kernel has given out the number.
#[derive(Clone, Copy)]
pub(crate) struct PolicyId(u32);

/// Why a policy was rejected. It completes "the policy ...".
pub(crate) struct Reason([u8; raw::PAGEWISE_REASON_LEN as usize]);

impl Reason {
    pub(crate) fn as_str(&self) -> &str {
        let text = self.0.split(|&byte| byte == 0).next().unwrap_or_default();
        core::str::from_utf8(text).unwrap_or_default()
    }
}

impl PolicyId {
    /// Makes the name known to the kernel, if it is new. May sleep.
    pub(crate) fn named(name: &CStr) -> Result<Self> {
        // SAFETY: The name is terminated, and is copied.
        let id = unsafe { raw::pagewise_policy(name.as_char_ptr()) };
        to_result(id).map(|()| Self(id as u32))
    }

    /// `None` unless it has been rejected, and not pardoned since.
    pub(crate) fn rejection(self) -> Option<Reason> {
        let mut why = [0; raw::PAGEWISE_REASON_LEN as usize];
        // SAFETY: The buffer has the size that the function fills.
        unsafe { raw::pagewise_rejection(self.0, why.as_mut_ptr()) }.then_some(Reason(why))
    }

    /// Has it switched off, for something that no correct algorithm does.
    pub(crate) fn reject(self, why: &CStr) {
        // SAFETY: The reason is terminated, and is copied.
        unsafe { raw::pagewise_reject(self.0, why.as_char_ptr()) }
    }

    pub(crate) fn pardon(self) {
        // SAFETY: The function has no preconditions.
        unsafe { raw::pagewise_pardon(self.0) }
    }

    /// Whether `memory.pagewise` lets it act for something. The answer may change at once.
    #[inline]
    pub(crate) fn applies_to(self, what: &impl InCgroup) -> bool {
        what.admits(self)
    }

    pub(super) fn number(self) -> u32 {
        self.0
    }
}

/// Something that is charged to a cgroup.
pub(crate) trait InCgroup {
    fn admits(&self, policy: PolicyId) -> bool;
}

macro_rules! in_cgroup {
    ($($type:ty: $function:ident($raw:ident);)*) => {$(
        impl InCgroup for $type {
            #[inline]
            fn admits(&self, policy: PolicyId) -> bool {
                // SAFETY: The object is held, by its type's invariant.
                unsafe { raw::$function(policy.0, self.$raw()) }
            }
        }
    )*};
}

in_cgroup! {
    Task: pw_applies_to_task(raw);
    Mm: pw_applies_to_mm(raw);
    Folio: pw_applies_to_folio(raw);
    Domain: pw_applies_to_memcg(memcg);
}

/// Keeps a hook calling a `T`. Dropping it sleeps until no call is running, and none will start.
///
/// # Invariants
///
/// `client` is registered at `hook`, and its data came from [`Arc::into_foreign`].
pub(crate) struct Registration<T: 'static> {
    hook: *mut raw::pagewise_hook,
    client: Pin<KBox<Opaque<raw::pagewise_client>>>,
    _data: PhantomData<Arc<T>>,
}

// SAFETY: Any thread can unregister, and drop the `Arc`.
unsafe impl<T: Send + Sync> Send for Registration<T> {}

impl<T> Registration<T> {
    /// # Safety
    ///
    /// `hook` must be one of the kernel's, and `ops` its kind of operations. Those must expect the
    /// data that [`client`] takes, for this `T`.
    pub(super) unsafe fn new<Ops>(
        hook: *mut raw::pagewise_hook,
        ops: &'static Ops,
        (policy, rank): (PolicyId, i32),
        data: Arc<T>,
    ) -> Result<Self> {
        // SAFETY: The structure holds only numbers and pointers.
        let zeroed = || unsafe { core::mem::zeroed::<raw::pagewise_client>() };
        let client = KBox::pin(Opaque::new(zeroed()), GFP_KERNEL)?;
        let data = data.into_foreign();
        // SAFETY: The client is pinned, nobody else has it yet, and `drop` unregisters it before
        // it goes. The rest is this function's contract.
        let registered = to_result(unsafe {
            client.get().write(raw::pagewise_client {
                ops: ptr::from_ref(ops).cast(),
                data: data.cast_mut(),
                policy: policy.0,
                rank,
                ..zeroed()
            });
            raw::pagewise_register(hook, client.get())
        });
        // SAFETY: The kernel has not taken the data.
        registered.inspect_err(|_| drop(unsafe { Arc::<T>::from_foreign(data) }))?;
        Ok(Self {
            hook,
            client,
            _data: PhantomData,
        })
    }
}

impl<T> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: By the type's invariant. Nothing borrows the data once the first call returns.
        unsafe {
            raw::pagewise_unregister(self.hook, self.client.get());
            drop(Arc::<T>::from_foreign((*self.client.get()).data));
        }
    }
}

/// The `T` that an operation is called for.
///
/// # Safety
///
/// `data` must be the operation's first argument, from a [`Registration<T>`], and the result must
/// not outlive the call.
#[inline]
pub(super) unsafe fn client<'a, T: 'static>(data: *mut c_void) -> ArcBorrow<'a, T> {
    // SAFETY: By this function's contract. An `Arc` is never null.
    unsafe {
        core::hint::assert_unchecked(!data.is_null());
        Arc::<T>::borrow(data)
    }
}

/// The owner of a policy's registrations.
pub(crate) trait Stop: Send + Sync + 'static {
    /// Switches the policy off if it is rejected. Runs in a worker and may sleep.
    fn stop_if_rejected(&self);
}

/// `block` is first, so the pointer that the kernel passes back is one to the whole.
#[repr(C)]
struct Notifier<T> {
    block: Opaque<bindings::notifier_block>,
    owner: Arc<T>,
}

/// Has a [`Stop`] called after each rejection. Dropping it waits for a call in progress.
///
/// # Invariants
///
/// The block is on the watchdog's chain.
pub(crate) struct Listener<T: Stop>(Pin<KBox<Notifier<T>>>);

// SAFETY: A listener can be removed from any thread, and `T` is `Send` and `Sync`.
unsafe impl<T: Stop> Send for Listener<T> {}
// SAFETY: A shared reference offers no operation.
unsafe impl<T: Stop> Sync for Listener<T> {}

impl<T: Stop> Listener<T> {
    pub(crate) fn new(owner: Arc<T>) -> Result<Self> {
        let block = Opaque::new(bindings::notifier_block {
            notifier_call: Some(Self::call),
            ..Default::default()
        });
        let notifier = KBox::pin(Notifier { block, owner }, GFP_KERNEL)?;
        // SAFETY: The block is pinned, and `drop` takes it off the chain before it goes.
        to_result(unsafe {
            let chain = ptr::addr_of_mut!(raw::pagewise_watchdog);
            bindings::blocking_notifier_chain_register(chain, notifier.block.get())
        })?;
        Ok(Self(notifier))
    }

    /// # Safety
    ///
    /// `block` must be in a live `Notifier<T>`.
    unsafe extern "C" fn call(
        block: *mut bindings::notifier_block,
        _: usize,
        _: *mut c_void,
    ) -> i32 {
        // SAFETY: By this function's contract.
        unsafe { &*block.cast::<Notifier<T>>() }
            .owner
            .stop_if_rejected();
        bindings::NOTIFY_OK as i32
    }
}

impl<T: Stop> Drop for Listener<T> {
    fn drop(&mut self) {
        // SAFETY: The block is on the chain, by the type's invariant.
        unsafe {
            let chain = ptr::addr_of_mut!(raw::pagewise_watchdog);
            bindings::blocking_notifier_chain_unregister(chain, self.0.block.get());
        }
    }
}
