// SPDX-License-Identifier: GPL-2.0

//! Choosing what reclaim takes. C header: `include/linux/pagewise/lru.h`

use super::adapters;
use crate::sys::policy::{PolicyId, Registration};
use crate::sys::{context::MaySleep, lru::Reclaim, raw};
use core::{marker::PhantomData, ptr::addr_of_mut};
use kernel::{prelude::*, sync::Arc};

/// A policy that chooses victims.
#[vtable]
pub(crate) trait Victims: Send + Sync + 'static {
    /// Policies are asked in rising order of this, until one takes something.
    const RANK: i32 = 0;

    /// Calls [`Reclaim::take`] for each victim; if for none, others choose.
    fn propose(&self, cx: &MaySleep, batch: &mut Reclaim<'_>);
}

pub(crate) fn register<T: Victims>(id: PolicyId, policy: Arc<T>) -> Result<Registration<T>> {
    let ops = const {
        &raw::pagewise_lru_ops {
            propose: Some(propose::<T>),
        }
    };
    // SAFETY: The operations are the hook's, and are for `T`.
    unsafe {
        Registration::new(
            addr_of_mut!(raw::pagewise_lru_hook),
            ops,
            (id, T::RANK),
            policy,
        )
    }
}

adapters! {
    Victims;

    fn propose(this, raw: *mut raw::pagewise_reclaim) {
        // INVARIANT: The batch is this call's.
        let mut batch = Reclaim { raw, _call: PhantomData };
        // SAFETY: The operation may sleep.
        this.propose(&unsafe { MaySleep::assume() }, &mut batch);
    }
}
