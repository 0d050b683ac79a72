// SPDX-License-Identifier: GPL-2.0

//! Runs in an exact guest with a hard disk for files and an SSD for swap.

use anyhow::{ensure, Result};
use pagewise_kit as kit;
use pagewise_tool_tests::{aligned, near, MIB, PAGE};
use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, OpenOptionsExt},
    process::{Command, ExitCode},
    time::Instant,
};

const HDD: &str = "pwda";
const SSD: &str = "pwdb";
const HDD_BYTES: usize = 48 * MIB;

fn open(disk: &str) -> Result<File> {
    let mut options = File::options();
    options.read(true).write(true).custom_flags(libc::O_DIRECT);
    Ok(options.open(format!("/dev/{disk}"))?)
}

fn busybox(words: &[&str]) -> Result<()> {
    let status = Command::new("busybox").args(words).status()?;
    ensure!(status.success(), "{words:?}: {status}");
    Ok(())
}

/// Keeps the filesystem's own requests out of a test of the bare disk.
fn unmount() -> Result<()> {
    if kit::read("/proc/mounts")?.contains("/mnt/disk") {
        busybox(&["umount", "/mnt/disk"])?;
    }
    Ok(())
}

fn counters<const N: usize>(disk: &str, names: [&str; N]) -> Result<[u64; N]> {
    let mut values = [0; N];
    for (value, name) in values.iter_mut().zip(names) {
        *value = kit::read(format!("/sys/block/{disk}/model/{name}"))?.parse()?;
    }
    Ok(values)
}

/// Reads `size` bytes at each offset, and returns how the counters grew. The
/// reads must take as long on the guest's clock as the model says they did.
fn measure<const N: usize>(
    disk: &str,
    size: usize,
    offsets: impl Iterator<Item = usize>,
    names: [&str; N],
) -> Result<[u64; N]> {
    let (device, buffer) = (open(disk)?, aligned(size, false)?);
    unmount()?;
    device.read_exact_at(buffer, 0)?;
    let (before, [busy_before]) = (counters(disk, names)?, counters(disk, ["busy_ns"])?);
    let start = Instant::now();
    for offset in offsets {
        device.read_exact_at(buffer, offset as u64)?;
    }
    let elapsed = start.elapsed().as_nanos() as u64;
    let (after, [busy]) = (counters(disk, names)?, counters(disk, ["busy_ns"])?);
    near("time taken", elapsed, busy - busy_before, 15)?;
    Ok(std::array::from_fn(|index| after[index] - before[index]))
}

fn random_reads_pay_the_averages() -> Result<()> {
    const READS: u64 = 2000;
    let mut random = fastrand::Rng::with_seed(1);
    let offsets = (0..READS).map(|_| random.usize(..HDD_BYTES / PAGE) * PAGE);
    let names = ["seeks", "seek_ns", "rotation_ns", "size_4k"];
    let [seeks, seek_ns, rotation_ns, small] = measure(HDD, PAGE, offsets, names)?;
    near("seeks", seeks, READS, 1)?;
    near("4 KiB requests", small, READS, 0)?;
    near("mean seek", seek_ns / READS, 6_500_000, 3)?;
    near("mean rotation", rotation_ns / READS, 3_000_000, 5)
}

fn sequential_reads_pay_only_transfer() -> Result<()> {
    let size = 128 << 10;
    let names = ["seeks", "busy_ns", "size_128k", "read_bytes"];
    let found = measure(HDD, size, (1..=64).map(|index| index * size), names)?;
    ensure!(found == [0, 48_000_000, 64, 8 << 20], "{found:?}");
    Ok(())
}

fn seeks_grow_with_distance() -> Result<()> {
    for (distance, expected) in [
        (HDD_BYTES / 4, 6_156_250),
        (HDD_BYTES - 2 * PAGE, 11_312_500),
    ] {
        let [seek_ns] = measure(HDD, PAGE, [PAGE + distance].into_iter(), ["seek_ns"])?;
        near("seek", seek_ns, expected, 1)?;
    }
    let [busy_ns] = measure(HDD, PAGE, [MIB / 2].into_iter(), ["busy_ns"])?;
    near("passing over half a track", busy_ns, 3_000_000, 1)
}

fn ssd_charges_by_request_and_byte() -> Result<()> {
    let offsets = (0..100).rev().map(|index| index * MIB / 2);
    let [busy_ns] = measure(SSD, PAGE, offsets, ["busy_ns"])?;
    near("100 reads", busy_ns, 100 * 108_192, 0)
}

fn only_the_hard_disk_rotates() -> Result<()> {
    let flag = |disk| kit::read(format!("/sys/block/{disk}/queue/rotational"));
    ensure!(flag(HDD)? == "1" && flag(SSD)? == "0");
    Ok(())
}

fn files_survive_the_page_cache() -> Result<()> {
    let path = kit::disk()?.join("file");
    let mut data = vec![0; 3 * MIB + 17];
    fastrand::Rng::with_seed(2).fill(&mut data);
    fs::write(&path, &data)?;
    kit::drop_caches()?;
    let [before] = counters(HDD, ["read_bytes"])?;
    ensure!(fs::read(&path)? == data, "the file changed");
    let [after] = counters(HDD, ["read_bytes"])?;
    near("bytes read", after - before, data.len() as u64, 2)
}

fn swap_works_under_global_pressure() -> Result<()> {
    let bytes = kit::meminfo("MemAvailable")? as usize * 1024 + 24 * MIB;
    let memory = aligned(bytes, false)?;
    for (index, page) in memory.chunks_exact_mut(PAGE).enumerate() {
        page[PAGE - 8..].copy_from_slice(&index.to_le_bytes());
    }
    for (index, page) in memory.chunks_exact(PAGE).enumerate().take(4096) {
        ensure!(
            page[PAGE - 8..] == index.to_le_bytes(),
            "page {index} changed"
        );
    }
    let [read, written] = counters(SSD, ["read_bytes", "write_bytes"])?;
    ensure!(read.min(written) > 4 << 20, "read {read}, wrote {written}");
    Ok(())
}

fn partitions_map_to_their_place() -> Result<()> {
    unmount()?;
    let sector = aligned(512, false)?;
    // One Linux partition of 8 MiB, at 1 MiB.
    sector[450] = 0x83;
    sector[454..458].copy_from_slice(&2048u32.to_le_bytes());
    sector[458..462].copy_from_slice(&16384u32.to_le_bytes());
    sector[510..].copy_from_slice(&[0x55, 0xaa]);
    open(HDD)?.write_all_at(sector, 0)?;
    busybox(&["blockdev", "--rereadpt", "/dev/pwda"])?;

    sector.fill(7);
    open("pwda1")?.write_all_at(sector, 512)?;
    sector.fill(0);
    open(HDD)?.read_exact_at(sector, MIB as u64 + 512)?;
    ensure!(sector.iter().all(|&byte| byte == 7));
    Ok(())
}

fn main() -> ExitCode {
    kit::run(&[
        ("files", files_survive_the_page_cache),
        ("hdd_random", random_reads_pay_the_averages),
        ("hdd_sequential", sequential_reads_pay_only_transfer),
        ("hdd_distance", seeks_grow_with_distance),
        ("ssd", ssd_charges_by_request_and_byte),
        ("rotational", only_the_hard_disk_rotates),
        ("partitions", partitions_map_to_their_place),
        ("swap", swap_works_under_global_pressure),
    ])
}
