// SPDX-License-Identifier: GPL-2.0

//! QEMU's command line.

use crate::{
    channels::{Files, Mode},
    disk::Drive,
    guest::Guest,
    kvm_works,
    process::bare,
    topology::Topology,
    Accel, Config, Flavour, Layout,
};
use anyhow::{ensure, Result};
use std::{
    ffi::OsString,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::Path,
    process::Command,
};

/// x86's limit on the kernel's command line.
const MAX_COMMAND_LINE: usize = 2047;
/// QEMU emulates "rep movsb" a byte at a time, so Linux and libc must not think it fast.
const EMULATED_CPU: &str = "max,-erms,-fsrm";

/// The whole command line for a guest.
pub(crate) fn command(guest: &Guest, topology: &Topology, files: &Files) -> Result<Command> {
    let config = guest.config;
    let mut command = bare(guest.layout)?;
    if guest.kernel.is(Flavour::Debug) {
        // The default machine computes its interrupt routes in an ACPI loop, which takes KASAN
        // 20 seconds a device under emulation. This one has them in a table.
        command.args(["-machine", "q35"]);
    }
    command
        .arg("-kernel")
        .arg(&guest.kernel.image)
        .arg("-initrd")
        .arg(files.initramfs.path());
    command.arg("-append").arg(kernel_arguments(config)?);
    let options = [
        processor(config, guest.layout)?,
        topology.options(),
        channels(guest.mode, files),
        drives(guest),
    ];
    for (name, value) in options.concat() {
        command.arg(name).arg(value);
    }
    if !config.exact {
        command
            .arg("-virtfs")
            .arg(share("host,readonly=on", Path::new("/")));
    }
    for (index, folder) in guest.writable.iter().enumerate() {
        let tag = format!("writable{index}");
        command.arg("-virtfs").arg(share(&tag, folder));
    }
    if let Some(debugger) = guest.debugger {
        command.args(debugger.arguments());
    }
    command.args(&config.qemu_args);
    Ok(command)
}

fn kernel_arguments(config: &Config) -> Result<String> {
    // A busy host can fail the timer check. Level 5 shows warnings.
    let mut line = String::from("console=ttyS0 loglevel=5 panic=-1 oops=panic no_timer_check");
    if config.exact {
        // Calibrating the APIC timer spins for seconds; the HPET serves one CPU as well.
        line += " tsc=reliable tsc_early_khz=1000000 noapictimer";
    }
    if config.needs_emulation() {
        // Half of the boot's instructions go on naming enums in trace formats.
        line += " initcall_blacklist=trace_eval_init";
    }
    if config.gdb {
        line += " nokaslr";
    }
    if let Some(pages) = config.huge_pages {
        line += &format!(" hugepages={pages}");
    }
    for argument in &config.append {
        line += &format!(" {argument}");
    }
    ensure!(
        line.len() <= MAX_COMMAND_LINE,
        "--append: the kernel takes {MAX_COMMAND_LINE} bytes"
    );
    Ok(line)
}

fn processor(config: &Config, layout: &Layout) -> Result<Vec<(&'static str, String)>> {
    let kvm = config.accel != Accel::Tcg && !config.needs_emulation() && kvm_works();
    ensure!(
        kvm || config.accel != Accel::Kvm,
        "KVM does not work here; leave out --accel kvm"
    );
    let (accel, cpu) = match (kvm, config.exact) {
        (true, _) => ("kvm", "host"),
        (_, true) => ("tcg,thread=single", EMULATED_CPU),
        _ => ("tcg,thread=multi", EMULATED_CPU),
    };
    let cpu = config.cpu.as_deref().unwrap_or(cpu);
    let mut options = vec![("-accel", accel.into()), ("-cpu", cpu.into())];
    if config.exact {
        options.extend([
            ("-icount", "shift=0,sleep=off".into()),
            ("-seed", config.seed.to_string()),
            ("-rtc", "base=2026-01-01,clock=vm".into()),
        ]);
    }
    for plugin in &config.plugin {
        let file = plugin.split(',').next().unwrap_or_default();
        let ours = !file.contains('/') && layout.bin.join(file).is_file();
        let folder = if ours {
            format!("{}/", layout.bin.display())
        } else {
            String::new()
        };
        options.push(("-plugin", folder.replace(',', ",,") + plugin));
    }
    Ok(options)
}

/// Output goes to files, which never fill, so none is in flight at power-off.
fn channels(mode: Mode, files: &Files) -> Vec<(&'static str, String)> {
    let mut options = vec![
        ("-serial", format!("file:{}", files.console.path())),
        ("-serial", format!("file:{}", files.report.path())),
        (
            "-device",
            "virtio-serial-pci,max_ports=4,ioeventfd=off".into(),
        ),
    ];
    let mut port = |device: &str, number: u8, backend: String| {
        options.push(("-chardev", format!("{backend},id=port{number}")));
        options.push((
            "-device",
            format!("{device},nr={number},chardev=port{number}"),
        ));
    };
    if let Mode::Terminal { .. } = mode {
        port("virtconsole", 0, "stdio,signal=off".into());
    } else {
        port(
            "virtserialport",
            1,
            format!("file,path={}", files.stdout.path()),
        );
        port(
            "virtserialport",
            2,
            format!("file,path={}", files.stderr.path()),
        );
    }
    if mode == (Mode::Batch { stdin: true }) {
        port("virtserialport", 3, "socket,fd=0".into());
    }
    options
}

fn drives(guest: &Guest) -> Vec<(&'static str, String)> {
    let pair = |(index, drive): (usize, &Drive)| {
        let (id, path) = (format!("drive{index}"), drive.image.path());
        if drive.model.is_some() {
            let size = drive.size.bytes().next_power_of_two();
            [
                (
                    "-object",
                    format!("memory-backend-file,id={id},mem-path={path},size={size},share=on"),
                ),
                ("-device", format!("ivshmem-plain,memdev={id}")),
            ]
        } else {
            [
                (
                    "-drive",
                    format!("id={id},file={path},if=none,format=raw,cache=unsafe,discard=unmap"),
                ),
                ("-device", format!("virtio-blk-pci,drive={id}")),
            ]
        }
    };
    guest.drives.iter().enumerate().flat_map(pair).collect()
}

/// A 9p share. QEMU reads a doubled comma as part of the path.
fn share(tag: &str, folder: &Path) -> OsString {
    let pieces: Vec<_> = folder
        .as_os_str()
        .as_bytes()
        .split(|&byte| byte == b',')
        .collect();
    let mut option = OsString::from(format!(
        "local,security_model=none,multidevs=remap,mount_tag={tag},path="
    ));
    option.push(OsString::from_vec(pieces.join(&b",,"[..])));
    option
}
