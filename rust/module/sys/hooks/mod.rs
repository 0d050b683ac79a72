// SPDX-License-Identifier: GPL-2.0

//! The kernel's hooks, each as a trait.
//!
//! Each file has a `register` function, and the adapters that give a trait's methods what
//! `include/linux/pagewise` promises their operations, as types. Every adapter has the same safety
//! contract: only the kernel calls it, as that operation of a registration for its `T`.

#[cfg(CONFIG_PAGEWISE_SRM)]
pub(crate) mod colors;
#[cfg(CONFIG_PAGEWISE_DULO)]
pub(crate) mod disk;
#[cfg(CONFIG_PAGEWISE_TOKEN)]
pub(crate) mod protection;
#[cfg(CONFIG_PAGEWISE_NCC)]
pub(crate) mod replicas;
#[cfg(CONFIG_PAGEWISE_AMSQM)]
pub(crate) mod sizes;
pub(crate) mod victims;

/// Declares the adapters of a hook. `$this` is the client, in each body.
macro_rules! adapters {
    ($trait:ident; $($rest:tt)*) => { adapters!(@each [T: $trait] $($rest)*); };
    ($trait:ident<$order:ident>; $($rest:tt)*) => {
        adapters!(@each [T: $trait<$order>, const $order: u8] $($rest)*);
    };
    (@each $generics:tt) => {};
    (@each [$($generics:tt)*] fn $name:ident($this:ident $(, $arg:ident: $type:ty)*) $(-> $ret:ty)? $body:block $($rest:tt)*) => {
        /// # Safety
        ///
        /// Only the kernel calls this, as the operation of that name in a registration for `T`.
        unsafe extern "C" fn $name<$($generics)*>(data: *mut kernel::ffi::c_void $(, $arg: $type)*) $(-> $ret)? {
            // SAFETY: By this function's contract.
            let $this = unsafe { $crate::sys::policy::client::<T>(data) };
            $body
        }
        adapters!(@each [$($generics)*] $($rest)*);
    };
}
use adapters;
