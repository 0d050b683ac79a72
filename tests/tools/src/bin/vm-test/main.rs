// SPDX-License-Identifier: GPL-2.0

//! Tests of `pagewise vm`, through its command line. They run on the host.

mod kernels;
mod services;
mod signals;

use anyhow::{ensure, Result};
use nix::sys::signal::Signal;
use pagewise_kit as kit;
use std::{
    ffi::OsStr,
    fs,
    io::{Seek, Write},
    os::unix::{ffi::OsStrExt, fs::symlink},
    process::{Command, ExitCode, Output, Stdio},
};
use tempfile::TempDir;

fn main() -> ExitCode {
    kit::run(&[
        ("command_arguments_arrive_exactly", arguments),
        ("command_owns_streams_and_status", streams),
        ("command_writes_to_its_folders_alone", writable),
        ("command_not_found", || {
            ends("", "exec no-such-program", 127, "not found")
        }),
        ("command_options_are_checked", refusals),
        ("ending_killed", || ends("", "kill -9 $$", 137, "")),
        ("ending_panic", || {
            ends(
                "",
                "echo c >/proc/sysrq-trigger",
                120,
                "sysrq triggered crash",
            )
        }),
        ("ending_oops", || {
            ends(
                "",
                "echo '<0>Oops: 0002 [#1]' >/dev/kmsg",
                121,
                "Oops: 0002",
            )
        }),
        ("ending_warning", || {
            ends("", "echo '<4>WARNING: CPU: 0' >/dev/kmsg", 122, "CPU: 0")
        }),
        ("ending_taint", || {
            ends("", "echo 512 >/proc/sys/kernel/tainted", 122, "warning")
        }),
        ("ending_no_status", || {
            ends("", "busybox poweroff -f", 123, "without")
        }),
        ("ending_hang", || {
            ends("--timeout 3", "sleep 1000", 124, "time limit")
        }),
        ("ending_hang_places_each_cpu", || {
            ends("--timeout 1 --cpus 2", "sleep 1000", 124, "CPU 1 was ")
        }),
        ("signal_int_leaves_no_qemu", || {
            signals::leaves_no_qemu(Signal::SIGINT)
        }),
        ("signal_kill_leaves_no_qemu", || {
            signals::leaves_no_qemu(Signal::SIGKILL)
        }),
        ("signal_crash_at_boot_is_retried", signals::crash_at_boot),
        ("signal_crash_later_is_named", signals::crash_later),
        ("machine_basics", basics),
        ("machine_runs_services", services::are_there),
        ("kernel_from_a_path", kernels::own_image),
        ("kernel_under_gdb", kernels::gdb_shows_source),
        ("machine_uneven_nodes", uneven_nodes),
        ("machine_eight_nodes", eight_nodes),
        ("machine_ext4", || storage("ext4", "")),
        ("machine_xfs", || storage("xfs", "--swap-model ssd")),
        ("exact_xfs_on_a_hard_disk", || {
            storage("xfs", "--exact --disk-model hdd")
        }),
        ("exact_runs_repeat", exact_repeats),
        ("exact_files_go_in_and_out", exact_files),
    ])
}

fn vm(options: &str) -> Command {
    let mut command = Command::new("pagewise");
    command
        .args(["vm", "--timeout", "300"])
        .args(options.split_whitespace())
        .stdin(Stdio::null());
    command
}

fn shell<'a>(command: &'a mut Command, script: &str) -> &'a mut Command {
    command.args(["--", "sh", "-ec", script])
}

/// The output of a run that must succeed.
fn stdout(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    ensure!(
        output.status.success() && output.stderr.is_empty(),
        "{output:?}"
    );
    Ok(String::from_utf8(output.stdout)?)
}

fn prints(command: &mut Command, script: &str, expected: &str) -> Result<()> {
    let text = stdout(shell(command, script))?;
    ensure!(
        text.split_whitespace().eq(expected.split_whitespace()),
        "got:\n{text}"
    );
    Ok(())
}

fn ends(options: &str, script: &str, code: i32, message: &str) -> Result<()> {
    let output = shell(&mut vm(options), script).output()?;
    let said = String::from_utf8_lossy(&output.stderr).contains(message);
    ensure!(
        output.status.code() == Some(code) && said,
        "{options}: {output:?}"
    );
    Ok(())
}

fn arguments() -> Result<()> {
    let long = [b'x'; 9000];
    let words: [&[u8]; 9] = [
        b"",
        b"a  b",
        b"it's",
        b"\"$HOME\" `id` *",
        b"\\",
        b"\n\r\t",
        b"--",
        b"\xff\x81",
        &long,
    ];
    let output = vm("")
        .args(["--", "printf", "%s\\0"])
        .args(words.map(OsStr::from_bytes))
        .output()?;
    ensure!(
        output.stdout == [words.join(&0), vec![0]].concat(),
        "{output:?}"
    );
    Ok(())
}

fn streams() -> Result<()> {
    let data: Vec<u8> = (0..1_000_003u32).map(|n| (n ^ n >> 8) as u8).collect();
    let mut input = tempfile::tempfile()?;
    input.write_all(&data)?;
    input.rewind()?;
    let script = "sleep 1000 & cat /dev/stdin; echo error >/dev/stderr; exit 42";
    let Output {
        status,
        stdout,
        stderr,
    } = shell(vm("").stdin(input), script).output()?;
    ensure!(
        status.code() == Some(42) && stderr == b"error\n",
        "{status}: {stderr:?}"
    );
    ensure!(
        stdout == data,
        "{} bytes came back, of {}",
        stdout.len(),
        data.len()
    );
    Ok(())
}

/// A host folder whose name needs quoting everywhere.
fn awkward_folder() -> Result<TempDir> {
    Ok(TempDir::with_prefix("a, it's ")?)
}

fn writable() -> Result<()> {
    let (shared, other) = (awkward_folder()?, TempDir::new()?);
    let second = awkward_folder()?;
    let mut command = vm("--writable . --writable");
    command
        .arg(second.path())
        .arg(format!("--env=SECOND={}", second.path().display()))
        .current_dir(&shared)
        .arg("--env")
        .arg(format!("OTHER={}", other.path().display()));
    let script = "echo kept >file; echo too >\"$SECOND/file\"; echo lost >$OTHER/file
        test -w /usr || echo read-only";
    prints(&mut command, script, "read-only")?;
    ensure!(kit::read(shared.path().join("file"))? == "kept");
    ensure!(kit::read(second.path().join("file"))? == "too");
    ensure!(
        !other.path().join("file").exists(),
        "the guest wrote outside its folder"
    );
    Ok(())
}

fn refusals() -> Result<()> {
    ends("--nodes 9", "", 2, "--nodes")?;
    ends("--writable /no/such", "", 125, "/no/such")?;
    ends("--kernel /no/such", "", 2, "path of a kernel image")?;
    ends("--kernel README.md", "", 125, "not an x86 kernel image")?;
    ends("--disk xfs --disk-size 64M", "", 125, "at least 300M")?;
    ends("--swap 64M --swap-model tape", "", 125, "hdd, ssd")?;
    ends("--exact --cpus 2", "", 125, "one CPU")?;
    ends("--exact --program no-such", "", 125, "no-such")?;
    ends("--cpu no-such", "", 125, "no-such")?;
    ends("--memory 128M --huge-pages 100", "", 125, "huge pages")?;
    let line = stdout(&mut vm("--dry-run --nodes 2"))?;
    ensure!(
        line.contains("-nic none") && line.contains("nodeid=1"),
        "{line}"
    );
    Ok(())
}

fn basics() -> Result<()> {
    let script =
        "ls /sys/class/net; cat /sys/class/net/lo/flags /sys/fs/cgroup/cgroup.subtree_control
        test -d /sys/kernel/debug/bdi; test -d /sys/kernel/mm/pagewise; test -f $PAGEWISE_MODULE
        grep -o '\\[.*]' /sys/kernel/mm/transparent_hugepage/enabled; cat /proc/sys/vm/nr_hugepages
        grep -o word=1 /proc/cmdline; nproc";
    let mut command = vm("--thp madvise --huge-pages 12 --append word=1 --cpus 3");
    prints(
        &mut command,
        script,
        "lo 0x9 cpuset memory [madvise] 12 word=1 3",
    )
}

fn uneven_nodes() -> Result<()> {
    let mut command = vm("--nodes 3 --cpus 3 --memoryless 1 --cpuless 2 --distance 0:2=40");
    let script = "cd /sys/devices/system/node; cat has_cpu has_memory node0/cpulist node2/distance";
    prints(&mut command, script, "0-1 0,2 0-1 40 20 10")
}

fn eight_nodes() -> Result<()> {
    let script = "cd /sys/devices/system/node; cat has_memory has_cpu";
    prints(
        &mut vm("--nodes 8 --cpuless 2,3,4,5,6,7"),
        script,
        "0-7 0-1",
    )
}

fn storage(filesystem: &str, options: &str) -> Result<()> {
    let from = awkward_folder()?;
    fs::create_dir(from.path().join("dir"))?;
    fs::write(from.path().join("dir/file"), "preloaded\n")?;
    symlink("dir/file", from.path().join("link"))?;
    let mut command = vm(&format!("--disk {filesystem} --swap 32M {options}"));
    let script = "cd $PAGEWISE_DISK; cp link copy; sync; echo 3 >/proc/sys/vm/drop_caches; cat copy
        grep \"^$PAGEWISE_DISK_DEV \" /proc/mounts | cut -d' ' -f3
        grep ^$PAGEWISE_SWAP_DEV /proc/swaps | xargs | cut -d' ' -f3";
    command.arg("--disk-from").arg(from.path());
    prints(
        &mut command,
        script,
        &format!("preloaded {filesystem} 32764"),
    )
}

fn exact_repeats() -> Result<()> {
    // The sort pages, since it does not fit in its cgroup.
    let script = "cd /sys/fs/cgroup; mkdir job; echo 1M >job/memory.high; echo 0 >job/cgroup.procs
        seq 30000 >/mnt/disk/file; sync; sort -r /mnt/disk/file | md5sum
        grep 'now at' /proc/timer_list; cat /proc/vmstat";
    let options = "--exact --disk ext4 --disk-model hdd --swap 32M --seed";
    let run = |seed| stdout(shell(&mut vm(&format!("{options} {seed}")), script));
    let (first, again, other) = (run(1)?, run(1)?, run(2)?);
    ensure!(first == again, "the same seed gave\n{first}\nand\n{again}");
    ensure!(
        first.lines().next() == other.lines().next(),
        "the seed changed the result"
    );
    ensure!(!first.contains("pswpout 0"), "nothing was swapped out");
    let differing = first
        .lines()
        .zip(other.lines())
        .filter(|(a, b)| a != b)
        .count();
    ensure!(differing > 3, "another seed changed only {differing} lines");
    Ok(())
}

fn exact_files() -> Result<()> {
    let folder = awkward_folder()?;
    fs::write(folder.path().join("in"), "abc\n")?;
    let second = TempDir::new()?;
    let mut command = vm("--exact --program grep --file in:/data/in --writable .");
    command
        .arg(format!("--writable={}", second.path().display()))
        .arg(format!(
            "--env=SECOND={}",
            second.path().canonicalize()?.display()
        ))
        .current_dir(&folder)
        .arg("--cwd")
        .arg(folder.path().canonicalize()?);
    // Busybox's grep has no --count.
    prints(
        &mut command,
        "grep --count b /data/in | tee out $SECOND/out; test ! -e /usr/share",
        "1",
    )?;
    ensure!(kit::read(folder.path().join("out"))? == "1");
    ensure!(kit::read(second.path().join("out"))? == "1");
    Ok(())
}
