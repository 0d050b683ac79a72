// SPDX-License-Identifier: GPL-2.0
//! Functions outside the plugin interface, for two things that it cannot do.
//!
//! A QEMU built with modules, as distributions' are, exports them all.

use std::ffi::{c_int, c_void, CStr};
use std::{mem, ptr};

/// # Safety
///
/// `F` must be the type of a pointer to the function.
unsafe fn lookup<F>(name: &CStr) -> Option<F> {
    // SAFETY: the name is a C string, and by the contract the result is an `F`.
    unsafe {
        let function = libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr());
        (!function.is_null()).then(|| mem::transmute_copy(&function))
    }
}

/// The guest's RAM.
pub struct Memory(unsafe extern "C" fn(address: u64, *mut c_void, size: u64, write: bool));

impl Memory {
    pub fn find() -> Option<Self> {
        // SAFETY: the field has the type that QEMU declares.
        unsafe { lookup(c"cpu_physical_memory_rw").map(Self) }
    }

    pub fn read(&self, address: u64) -> u64 {
        let mut word = 0u64;
        // SAFETY: `word` has room for the eight bytes.
        unsafe { (self.0)(address, ptr::from_mut(&mut word).cast(), 8, false) };
        word
    }
}

/// QEMU 7.2 can leave a vCPU pointing at the callbacks of the last branch it
/// ran. Dropping translated code frees them, and the next interrupt crashes.
/// QEMU 10 has neither the fault nor these functions.
pub struct StaleCallbacks {
    get_cpu: unsafe extern "C" fn(index: c_int) -> *mut c_void,
    disable_mem_helpers: unsafe extern "C" fn(cpu: *mut c_void),
}

impl StaleCallbacks {
    pub fn find() -> Option<Self> {
        // SAFETY: the fields have the types that QEMU declares.
        unsafe {
            Some(Self {
                get_cpu: lookup(c"qemu_get_cpu")?,
                disable_mem_helpers: lookup(c"qemu_plugin_disable_mem_helpers")?,
            })
        }
    }

    /// # Safety
    ///
    /// No vCPU may be running.
    pub unsafe fn forget(&self, vcpu: usize) {
        // SAFETY: an absent vCPU gives null, and by the contract a present one is still.
        unsafe {
            let cpu = (self.get_cpu)(vcpu as c_int);
            if !cpu.is_null() {
                (self.disable_mem_helpers)(cpu);
            }
        }
    }
}
