// SPDX-License-Identifier: GPL-2.0

//! Which devices the policy acts on.

use crate::rig::*;
use anyhow::{ensure, Context, Result};
use pagewise_kit::{data::Data, shell, PAGE};
use std::os::unix::fs::FileExt;

pub fn rotational_only() -> Result<()> {
    let data = data()?;
    for all_devices in [false, true] {
        let rig = Rig::new(false, true)?;
        set_rotational(disk_device()?, false)?;
        rig.policy.set("all_devices", u8::from(all_devices))?;
        let check = if all_devices {
            ensure_kept
        } else {
            ensure_lost
        };
        let ignored = rig.growth("ignored_requests", || check(scattered_misses(&data)?))?;
        ensure!(
            (ignored == 0) == all_devices,
            "{ignored} requests were ignored"
        );
    }
    Ok(())
}

/// Makes a rotational loop device of an image.
pub fn attach(image: &str) -> Result<String> {
    let device = shell(&format!("losetup --find --show --partscan {image}"))?;
    set_rotational(&device, true)?;
    Ok(device)
}

/// A loop device over a hole, with one partition that is not aligned to a page.
fn partitioned_disk(sectors: u32) -> Result<String> {
    const START: u32 = 63;
    let image = std::fs::File::create("/tmp/dulo.img")?;
    image.set_len(u64::from(START + sectors) * 512)?;
    let entry = [
        [0; 4],
        [0x83, 0, 0, 0],
        START.to_le_bytes(),
        sectors.to_le_bytes(),
    ];
    image.write_all_at(&entry.concat(), 446)?;
    image.write_all_at(&[0x55, 0xaa], 510)?;
    attach("/tmp/dulo.img")
}

/// A partition, then a mapping on it; then both go while the policy has their pages queued.
pub fn stacked() -> Result<()> {
    let sectors = (SCANNED.end * PAGE as u64 / 512) as u32;
    let disk = partitioned_disk(sectors)?;
    let data = data()?;
    let rig = Rig::new(false, true)?;
    let check = |device: &str| ensure_kept(scattered_misses(&Data::open(device)?)?);
    let outside = |command: &str| {
        rig.cgroup.leave()?;
        shell(command).and(rig.cgroup.enter())
    };
    check(&format!("{disk}p1")).context("on a partition")?;
    let table = format!("0 {sectors} linear {disk}p1 0");
    outside(&format!(
        "dmsetup create dulo --noudevsync --table '{table}'"
    ))?;
    check("/dev/dm-0").context("on device-mapper")?;
    outside(&format!(
        "dmsetup remove --noudevsync dulo; losetup -d {disk}"
    ))?;
    ensure_kept(scattered_misses(&data)?).context("after the disks had gone")
}
