// SPDX-License-Identifier: GPL-2.0

//! Boots guests under the plugin, sweeps memory that numactl has bound, and
//! compares the report with what the sweeps must cause.

use anyhow::{ensure, Result};
use pagewise_kit::check;
use pagewise_model::{Counts, Report};
use pagewise_tool_tests::near;
use pagewise_vm::{capture, Config, Ending};
use std::process::ExitCode;

const LINES_PER_MIB: u64 = 16384;

const NUMA_SCRIPT: &str = r#"
probe=/sys/kernel/pagewise_probe
echo madvise >/sys/kernel/mm/transparent_hugepage/enabled
on() { cpu=$1 memory=$2; shift 2; numactl -N $cpu -m $memory memory-model-sweep "$@"; }
for cpu in 0 1; do for memory in 0 1 2; do on $cpu $memory $cpu-$memory 8 small; done; done
on 0 1 fits 2 huge
on 1 1 huge 16 huge
on 1 1 small 16 small
on 1 1 split 16 split
numactl -m 1 dd if=/dev/zero of=/mnt/disk/file bs=1M count=16 conv=fsync
scan="echo scanner >$probe/workload; dd if=/mnt/disk/file of=/dev/null bs=64k"
on 0 0 scan 2 huge sh -c "$scan; :"
on 0 0 direct 2 huge sh -c "$scan iflag=direct"
echo scanner >$probe/confine
on 0 0 confined 2 huge sh -c "$scan; :"
for bad in stop start 'start two words' go; do
    if echo "$bad" >$probe/control; then exit 1; fi
done
"#;

fn boot(options: &str, script: &str) -> Result<Report> {
    let out = tempfile::NamedTempFile::new()?;
    let mut config = Config::from_options(options.split(' '))?;
    let path = out.path().display();
    config.plugin = vec![format!("libpagewise_plugin.so,out={path},tlb=on")];
    config.no_module = true;
    config.timeout = Some(600);
    config.command = vec!["sh".into(), "-ec".into(), script.into()];
    let outcome = capture(&config)?;
    ensure!(
        outcome.ending == Ending::Exited(0),
        "{:?}\n{}{}{}",
        outcome.ending,
        String::from_utf8_lossy(&outcome.stderr),
        outcome.qemu_log,
        outcome.console
    );
    Report::read(out.path())
}

fn counts(report: &Report, phase: &str, workload: &str) -> Result<Counts> {
    let found = report.phase(phase)?.workloads.get(workload);
    Ok(found.copied().unwrap_or_default())
}

/// The local and remote misses of the sweeps themselves. The kernel's, in timer
/// interrupts for instance, depend on how slow the host is.
fn user_misses(report: &Report, phase: &str) -> Result<(u64, u64)> {
    let counts = counts(report, phase, "sweeper")?;
    Ok((
        counts.local_misses - counts.kernel_local_misses,
        counts.remote_misses - counts.kernel_remote_misses,
    ))
}

fn misses_follow_the_binding(report: &Report) -> Result<()> {
    for (cpu, memory) in (0..2).flat_map(|cpu| (0..3).map(move |memory| (cpu, memory))) {
        let phase = format!("{cpu}-{memory}");
        let (local, remote) = user_misses(report, &phase)?;
        let (right, wrong) = if cpu == memory {
            (local, remote)
        } else {
            (remote, local)
        };
        // A colour that happens to get few of the pages keeps them.
        near(&phase, right, 16 * LINES_PER_MIB, 10)?;
        ensure!(wrong < 1000, "{phase}: {wrong} misses on the wrong side");
    }
    Ok(())
}

fn what_fits_stays(report: &Report) -> Result<()> {
    let (local, remote) = user_misses(report, "fits")?;
    ensure!(local + remote < 1000, "{local} and {remote} misses");
    Ok(())
}

fn tlb_follows_the_page_tables(report: &Report) -> Result<()> {
    for phase in ["small", "split"] {
        near(
            phase,
            counts(report, phase, "sweeper")?.tlb_misses,
            8192,
            10,
        )?;
    }
    let huge = counts(report, "huge", "sweeper")?;
    ensure!(huge.tlb_misses < 800, "{huge:?}");
    Ok(())
}

fn a_scan_is_told_from_its_victim(report: &Report) -> Result<()> {
    let scanner = counts(report, "scan", "scanner")?;
    near(
        "scanner",
        scanner.kernel_remote_misses,
        16 * LINES_PER_MIB,
        20,
    )?;
    near(
        "victim",
        user_misses(report, "scan")?.0,
        2 * LINES_PER_MIB,
        5,
    )
}

/// The scan has one way of sixteen, and the victim fills eight. Were the scan not confined, all of
/// the victim's lines would go.
fn a_confined_scan_spares_its_victim(report: &Report) -> Result<()> {
    let misses = user_misses(report, "confined")?.0;
    ensure!(misses < 2 * LINES_PER_MIB / 4, "{misses} misses");
    Ok(())
}

fn disk_transfers_bypass_the_cache(report: &Report) -> Result<()> {
    let misses = report.phase("direct")?.total().misses();
    ensure!(misses < 4 * LINES_PER_MIB, "{misses} misses for 16 MiB");
    Ok(())
}

fn exact_runs_repeat() -> Result<()> {
    let options = "--exact --memory 128M --program memory-model-sweep";
    let script = "memory-model-sweep only 8 small";
    let report = boot(options, script)?;
    near(
        "misses",
        user_misses(&report, "only")?.0,
        16 * LINES_PER_MIB,
        1,
    )?;
    ensure!(report == boot(options, script)?, "the reports differ");
    Ok(())
}

fn main() -> ExitCode {
    let mut report = None;
    let mut passed = check("boots", || {
        let options = "--nodes 3 --cpuless 2 --cpus 2 --memory 384M \
                       --disk ext4 --disk-size 64M --disk-model ram";
        report = Some(boot(options, NUMA_SCRIPT)?);
        Ok(())
    });
    if let Some(report) = &report {
        passed &= check("binding", || misses_follow_the_binding(report));
        passed &= check("capacity", || what_fits_stays(report));
        passed &= check("tlb", || tlb_follows_the_page_tables(report));
        passed &= check("workloads", || a_scan_is_told_from_its_victim(report));
        passed &= check("ways", || a_confined_scan_spares_its_victim(report));
        passed &= check("dma", || disk_transfers_bypass_the_cache(report));
    }
    passed &= check("exact", exact_runs_repeat);
    u8::from(!passed).into()
}
