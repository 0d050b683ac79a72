// SPDX-License-Identifier: GPL-2.0
//! The QEMU plugin that feeds the memory model.
//!
//! Between phases only the probe's own instructions are instrumented, so the
//! guest runs at full speed. When a phase begins or ends, QEMU is asked to drop
//! all translated code, and translates it again with or without the callbacks.

mod api;
mod internals;
mod version;

use std::cell::UnsafeCell;
use std::ffi::{c_char, c_int, c_uint, c_void, CStr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::{process, ptr};

use anyhow::{anyhow, ensure, Result};
use pagewise_model::protocol::Instruction;
use pagewise_model::{Access, Cpu, Guest, Machine, Options, Watch};

use api::*;
use internals::{Memory, StaleCallbacks};

struct PerCpu(UnsafeCell<Cpu>);

// SAFETY: only `with_cpu` reaches inside, and only from the vCPU's own thread.
unsafe impl Sync for PerCpu {}

struct Plugin {
    id: Id,
    machine: Mutex<Machine>,
    cpus: Box<[PerCpu]>,
    /// Of QEMU's interface.
    version: c_int,
    memory: Option<Memory>,
    stale_callbacks: Option<StaleCallbacks>,
}

static PLUGIN: OnceLock<Plugin> = OnceLock::new();
static WATCH_EVERYTHING: AtomicBool = AtomicBool::new(false);

#[inline]
fn plugin() -> &'static Plugin {
    PLUGIN.get().expect("callbacks are registered after set-up")
}

/// # Safety
///
/// Only for a callback that QEMU has made for `vcpu`. Those never overlap.
#[inline]
unsafe fn with_cpu<T>(vcpu: c_uint, action: impl FnOnce(&mut Cpu) -> T) -> T {
    // SAFETY: by the contract, no other reference exists.
    action(unsafe { &mut *plugin().cpus[vcpu as usize].0.get() })
}

/// The access that a memory callback was made for. It must not outlive the call.
struct Current(MemInfo, u64);

impl Current {
    #[inline]
    fn is_write(&self) -> bool {
        // SAFETY: this only decodes its argument.
        unsafe { qemu_plugin_mem_is_store(self.0) }
    }
}

impl Guest for Current {
    fn reported_address(&self) -> Option<u64> {
        // SAFETY: we are in the access's callback, where the handle is valid.
        unsafe {
            let handle = qemu_plugin_get_hwaddr(self.0, self.1);
            let is_ram = !handle.is_null() && !qemu_plugin_hwaddr_is_io(handle);
            is_ram.then(|| qemu_plugin_hwaddr_phys_addr(handle))
        }
    }

    fn read(&self, address: u64) -> u64 {
        let memory = plugin().memory.as_ref();
        memory.map_or(0, |memory| memory.read(address))
    }
}

unsafe extern "C" fn on_block(vcpu: c_uint, instructions: *mut c_void) {
    // SAFETY: this is a callback for `vcpu`.
    unsafe { with_cpu(vcpu, |cpu| cpu.execute(instructions as u64)) }
}

unsafe extern "C" fn on_flush<const ALL: bool>(vcpu: c_uint, _: *mut c_void) {
    // SAFETY: this is a callback for `vcpu`.
    unsafe { with_cpu(vcpu, |cpu| cpu.flush(ALL)) }
}

unsafe extern "C" fn on_access<const KERNEL: bool>(
    vcpu: c_uint,
    info: MemInfo,
    address: u64,
    _: *mut c_void,
) {
    let current = Current(info, address);
    let access = Access {
        address,
        write: current.is_write(),
        kernel: KERNEL,
    };
    // SAFETY: this is a callback for `vcpu`.
    unsafe { with_cpu(vcpu, |cpu| cpu.access(access, &current)) }
}

unsafe extern "C" fn on_dma(vcpu: c_uint, info: MemInfo, address: u64, _: *mut c_void) {
    let current = Current(info, address);
    if current.is_write() {
        // SAFETY: this is a callback for `vcpu`.
        unsafe { with_cpu(vcpu, |cpu| cpu.device_write(address, &current)) }
    }
}

unsafe extern "C" fn on_locate(vcpu: c_uint, info: MemInfo, address: u64, _: *mut c_void) {
    // SAFETY: this is a callback for `vcpu`.
    unsafe { with_cpu(vcpu, |cpu| cpu.locate(&Current(info, address))) }
}

fn retranslate(watch: Watch) {
    // Without a way to drop instrumented code safely, it stays.
    let must_stay = plugin().version == 1 && plugin().stale_callbacks.is_none();
    let everything = watch == Watch::Everything || must_stay;
    if WATCH_EVERYTHING.swap(everything, Relaxed) != everything {
        // SAFETY: the id is ours. QEMU resets once this block has finished.
        unsafe { qemu_plugin_reset(plugin().id, register) }
    }
}

unsafe extern "C" fn on_code_dropped(_: Id) {
    if let Some(stale) = &plugin().stale_callbacks {
        // SAFETY: QEMU drops translated code with every vCPU stopped.
        (0..plugin().cpus.len()).for_each(|vcpu| unsafe { stale.forget(vcpu) });
    }
}

unsafe extern "C" fn on_port(vcpu: c_uint, _: MemInfo, address: u64, _: *mut c_void) {
    // SAFETY: this is a callback for `vcpu`.
    match unsafe { with_cpu(vcpu, |cpu| cpu.receive(address, &plugin().machine)) } {
        Ok(None) => {}
        Ok(Some(watch)) => retranslate(watch),
        Err(error) => {
            eprintln!("memory model: {error:#}");
            process::exit(1);
        }
    }
}

unsafe extern "C" fn on_translate(_: Id, block: *mut Block) {
    let everything = WATCH_EVERYTHING.load(Relaxed);
    let none = ptr::null_mut();
    // SAFETY: the block, its instructions and their bytes are valid throughout
    // this callback, and each function registered has the type that QEMU calls.
    unsafe {
        let kernel = qemu_plugin_tb_vaddr(block) >> 63 == 1;
        let count = qemu_plugin_tb_n_insns(block);
        if everything {
            qemu_plugin_register_vcpu_tb_exec_cb(block, on_block, NO_REGISTERS, count as _);
        }
        for insn in (0..count).map(|index| qemu_plugin_tb_get_insn(block, index)) {
            let decode =
                || Instruction::decode(insn_bytes(plugin().version, insn, &mut [0; MAX_INSN]));
            let before = |callback: ExecCallback| {
                qemu_plugin_register_vcpu_insn_exec_cb(insn, callback, NO_REGISTERS, none);
            };
            let accesses = |callback: MemCallback| {
                let both = LOADS_AND_STORES;
                qemu_plugin_register_vcpu_mem_cb(insn, callback, NO_REGISTERS, both, none);
            };
            match kernel.then(decode) {
                Some(Instruction::Port) => accesses(on_port),
                Some(Instruction::Locate) => accesses(on_locate),
                _ if !everything => {}
                Some(Instruction::Dma) => accesses(on_dma),
                Some(Instruction::FlushAll) => before(on_flush::<true>),
                Some(Instruction::FlushOne) => before(on_flush::<false>),
                Some(Instruction::Ordinary) => accesses(on_access::<true>),
                None => accesses(on_access::<false>),
            }
        }
    }
}

/// A reset drops these registrations along with the translated code.
extern "C" fn register(id: Id) {
    // SAFETY: the id is ours, and the callbacks have the types that QEMU calls.
    unsafe {
        qemu_plugin_register_flush_cb(id, on_code_dropped);
        qemu_plugin_register_vcpu_tb_trans_cb(id, on_translate);
    }
}

fn install(id: Id, info: &Info, target: &CStr, arguments: &[&CStr]) -> Result<()> {
    ensure!(
        info.system_emulation && target == c"x86_64",
        "it runs only in qemu-system-x86_64"
    );
    let arguments: Result<Vec<_>, _> = arguments.iter().map(|text| text.to_str()).collect();
    let options = Options::parse(arguments?)?;
    let memory = Memory::find();
    ensure!(
        memory.is_some() || !options.config.tlb,
        "tlb=on reads the guest's page tables, which needs a QEMU built with --enable-modules"
    );
    let cpus = (0..info.max_vcpus).map(|_| PerCpu(UnsafeCell::default()));
    let plugin = Plugin {
        id,
        machine: Mutex::new(Machine::new(options)?),
        cpus: cpus.collect(),
        version: info.version,
        memory,
        stale_callbacks: StaleCallbacks::find(),
    };
    PLUGIN
        .set(plugin)
        .map_err(|_| anyhow!("it is loaded twice"))?;
    register(id);
    Ok(())
}

/// QEMU's way in.
///
/// # Safety
///
/// `info` must be valid, and `argv` must point to `argc` C strings.
#[no_mangle]
pub unsafe extern "C" fn qemu_plugin_install(
    id: Id,
    info: *const Info,
    argc: c_int,
    argv: *const *const c_char,
) -> c_int {
    // SAFETY: by the contract.
    let (info, target, arguments) = unsafe {
        let arguments = (0..argc as usize).map(|index| CStr::from_ptr(*argv.add(index)));
        let target = CStr::from_ptr((*info).target_name);
        (&*info, target, arguments.collect::<Vec<_>>())
    };
    let installed = install(id, info, target, &arguments);
    installed.map_or_else(
        |error| {
            eprintln!("memory model: {error:#}");
            1
        },
        |()| 0,
    )
}
