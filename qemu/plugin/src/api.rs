// SPDX-License-Identifier: GPL-2.0
//! The part of QEMU's plugin interface that the model uses, in versions 1 to 4.

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::{mem, slice};

/// The first version whose `qemu_plugin_insn_data` copies the bytes: QEMU 9.1's.
const COPIES_INSTRUCTIONS: c_int = 3;
/// The bytes in the longest x86 instruction.
pub const MAX_INSN: usize = 15;
/// The callback neither reads nor writes the guest's registers.
pub const NO_REGISTERS: c_int = 0;
pub const LOADS_AND_STORES: c_int = 3;

pub type Id = u64;
/// Describes a memory access.
pub type MemInfo = u32;
pub type ExecCallback = unsafe extern "C" fn(vcpu: c_uint, data: *mut c_void);
pub type MemCallback = unsafe extern "C" fn(vcpu: c_uint, MemInfo, address: u64, *mut c_void);

/// A block of guest code that is being translated.
#[repr(C)]
pub struct Block([u8; 0]);
#[repr(C)]
pub struct Insn([u8; 0]);
#[repr(C)]
pub struct HwAddr([u8; 0]);

#[repr(C)]
pub struct Info {
    pub target_name: *const c_char,
    pub oldest_version: c_int,
    pub version: c_int,
    pub system_emulation: bool,
    pub vcpus: c_int,
    pub max_vcpus: c_int,
}

extern "C" {
    pub fn qemu_plugin_reset(id: Id, done: extern "C" fn(Id));
    pub fn qemu_plugin_register_flush_cb(id: Id, cb: unsafe extern "C" fn(Id));
    pub fn qemu_plugin_register_vcpu_tb_trans_cb(id: Id, cb: unsafe extern "C" fn(Id, *mut Block));
    pub fn qemu_plugin_register_vcpu_tb_exec_cb(
        block: *mut Block,
        cb: ExecCallback,
        flags: c_int,
        data: *mut c_void,
    );
    pub fn qemu_plugin_register_vcpu_insn_exec_cb(
        insn: *mut Insn,
        cb: ExecCallback,
        flags: c_int,
        data: *mut c_void,
    );
    pub fn qemu_plugin_register_vcpu_mem_cb(
        insn: *mut Insn,
        cb: MemCallback,
        flags: c_int,
        directions: c_int,
        data: *mut c_void,
    );

    pub fn qemu_plugin_tb_vaddr(block: *const Block) -> u64;
    pub fn qemu_plugin_tb_n_insns(block: *const Block) -> usize;
    pub fn qemu_plugin_tb_get_insn(block: *const Block, index: usize) -> *mut Insn;
    /// Its type depends on the version.
    fn qemu_plugin_insn_data();
    fn qemu_plugin_insn_size(insn: *const Insn) -> usize;

    pub fn qemu_plugin_mem_is_store(info: MemInfo) -> bool;
    pub fn qemu_plugin_get_hwaddr(info: MemInfo, address: u64) -> *const HwAddr;
    pub fn qemu_plugin_hwaddr_is_io(hwaddr: *const HwAddr) -> bool;
    pub fn qemu_plugin_hwaddr_phys_addr(hwaddr: *const HwAddr) -> u64;
}

/// An instruction's bytes, which may lie in `buffer`.
///
/// # Safety
///
/// `version` must be QEMU's own, and `insn` must stay valid while the bytes are used.
pub unsafe fn insn_bytes(version: c_int, insn: *const Insn, buffer: &mut [u8; MAX_INSN]) -> &[u8] {
    type Untyped = unsafe extern "C" fn();
    type Lend = unsafe extern "C" fn(*const Insn) -> *const u8;
    type Fill = unsafe extern "C" fn(*const Insn, *mut u8, usize) -> usize;
    // SAFETY: each branch calls the function by the type that it has in that version.
    unsafe {
        if version >= COPIES_INSTRUCTIONS {
            let fill = mem::transmute::<Untyped, Fill>(qemu_plugin_insn_data);
            let size = fill(insn, buffer.as_mut_ptr(), MAX_INSN);
            &buffer[..size]
        } else {
            let lend = mem::transmute::<Untyped, Lend>(qemu_plugin_insn_data);
            slice::from_raw_parts(lend(insn), qemu_plugin_insn_size(insn))
        }
    }
}
