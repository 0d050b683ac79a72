// SPDX-License-Identifier: GPL-2.0
//! The version of the interface that the plugin claims.
//!
//! QEMU 8 refuses any above 1, and QEMU 9 any below 2. It reads the claim from a
//! variable before it calls the plugin, so the variable is set as the library loads.

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

#[no_mangle]
#[allow(non_upper_case_globals)]
pub static qemu_plugin_version: AtomicI32 = AtomicI32::new(1);

#[used]
#[link_section = ".init_array"]
static ON_LOAD: extern "C" fn() = claim;

extern "C" fn claim() {
    let new_in_2 = c"qemu_plugin_num_vcpus";
    // SAFETY: the name is a C string, and the result is only compared.
    if !unsafe { libc::dlsym(libc::RTLD_DEFAULT, new_in_2.as_ptr()) }.is_null() {
        qemu_plugin_version.store(2, Relaxed);
    }
}
