// SPDX-License-Identifier: GPL-2.0

//! `pagewise record`, in a guest with a disk.

use crate::{fails, json, pagewise, stdout};
use anyhow::{ensure, Context, Result};
use pagewise_kit::{self as kit, Cgroup, Test, PAGE};
use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
    process::{Child, Command, Stdio},
};

const TRACE: &str = "/run/test.trace";
const INSTANCES: &str = "/sys/kernel/tracing/instances";

pub const TESTS: &[Test] = &[
    ("record_known_pattern_replays", known_pattern),
    ("record_follows_only_a_cgroup", one_cgroup),
    ("record_reports_lost_events", lost_events),
    ("record_names_an_overlays_layers", overlay),
    ("record_keeps_the_old_trace_on_failure", failures),
];

/// Creates a file on the disk, and returns its inode.
fn create(name: &str, bytes: usize) -> Result<u64> {
    let path = kit::disk()?.join(name);
    fs::write(&path, vec![1; bytes])?;
    Ok(path.metadata()?.ino())
}

fn record(words: &str) -> Result<Command> {
    let mut command = pagewise(&format!("record -o {TRACE} --filesystem . {words}"));
    command.current_dir(kit::disk()?);
    Ok(command)
}

/// Starts a recording without a command, and waits until it is under way.
fn start(words: &str) -> Result<Child> {
    let recorder = record(words)?.stderr(Stdio::piped()).spawn()?;
    let fds = format!("/proc/{}/fd", recorder.id());
    kit::wait_until("the recording to start", 120, || {
        let mut open = fs::read_dir(&fds)?.flatten();
        Ok(open.any(|fd| fs::read_link(fd.path()).is_ok_and(|path| path.as_os_str() == TRACE)))
    })?;
    Ok(recorder)
}

fn signal(child: &Child, name: &str) -> Result<()> {
    stdout(Command::new("sh").args(["-c", &format!("kill -{name} {}", child.id())])).map(drop)
}

/// Stops a recording as Ctrl-C would, and returns what it said.
fn stop(recorder: Child) -> Result<String> {
    signal(&recorder, "INT")?;
    let output = recorder.wait_with_output()?;
    ensure!(output.status.success(), "{output:?}");
    ensure!(fs::read_dir(INSTANCES)?.count() == 0, "it is still tracing");
    Ok(String::from_utf8(output.stderr)?)
}

/// The trace's accesses, without their device.
fn accesses() -> Result<Vec<String>> {
    let shorten = |line: &str| {
        let words: Vec<_> = line.split(' ').collect();
        (words.len() == 5).then(|| format!("{} {}", words[0], words[2..].join(" ")))
    };
    Ok(kit::read(TRACE)?.lines().filter_map(shorten).collect())
}

fn known_pattern() -> Result<()> {
    let (large, small) = (create("large", 200 * PAGE)?, create("small", PAGE + 1)?);
    kit::drop_caches()?;
    // The first read is from the disk and the second is not. Both ask for more than there is.
    let script = "for pass in 1 2; do dd if=large bs=1M; done; dd if=small bs=1M
        dd if=large bs=4k skip=7 count=1; dd if=small of=large bs=4k seek=9 count=1 conv=notrunc
        exit 3";
    let mut command = record("-- sh -c")?;
    fails(
        command.arg(script),
        3,
        "6 accesses in /run/test.trace; 0 events lost",
    )?;
    let expected = [
        format!("read {large} 0 200"),
        format!("read {large} 0 200"),
        format!("read {small} 0 2"),
        format!("read {large} 7 1"),
        format!("read {small} 0 1"),
        format!("write {large} 9 1"),
    ];
    ensure!(accesses()? == expected, "{:#?}", accesses());
    // A loop that does not fit makes LRU miss every time.
    for (pages, misses) in [(202, 202), (100, 404)] {
        let report = json(&mut pagewise(&format!("replay -p lru -c {pages} {TRACE}")))?;
        ensure!(
            report["requests"] == 405 && report["misses"] == misses,
            "{report}"
        );
    }
    Ok(())
}

fn one_cgroup() -> Result<()> {
    create("other", PAGE)?;
    let program = kit::disk()?.join("true");
    fs::copy("/bin/true", &program)?;
    let service = Cgroup::new("db.service")?;
    let mut shell = service.command("sh");
    shell.args(["-c", "read line; $0; exit"]).arg(&program);
    let mut shell = shell.stdin(Stdio::piped()).spawn()?;
    let recorder = start("--cgroup db.service")?;
    fs::read(kit::disk()?.join("other"))?;
    shell.wait()?;
    stop(recorder)?;
    let (found, inode) = (accesses()?, format!(" {} ", program.metadata()?.ino()));
    ensure!(found.iter().all(|line| line.contains(&inode)), "{found:?}");
    ensure!(
        found.iter().any(|line| line.starts_with("map")),
        "{found:?}"
    );
    Ok(())
}

fn lost_events() -> Result<()> {
    const READS: u64 = 3000;
    create("other", PAGE)?;
    let file = File::open(kit::disk()?.join("other"))?;
    let recorder = start(&format!("--buffer 4 --pid {}", std::process::id()))?;
    signal(&recorder, "STOP")?;
    let state = format!("/proc/{}/status", recorder.id());
    kit::wait_until("the recorder to stop", 120, || {
        Ok(kit::read(&state)?.contains("stopped"))
    })?;
    (0..READS).try_for_each(|_| file.read_exact_at(&mut [0], 0))?;
    signal(&recorder, "CONT")?;
    let said = stop(recorder)?;
    ensure!(said.contains("larger --buffer"), "{said}");
    let (lost, kept) = (kit::field(TRACE, "lost")?, accesses()?.len() as u64);
    ensure!(
        kept < READS && lost + kept >= READS,
        "{lost} lost, {kept} kept"
    );
    let whole = kit::read(TRACE)?.replace("\nend", "\nread 1:1 1 0 1\nend");
    fs::write(TRACE, whole)?;
    let warning = format!("{lost} events were lost");
    fails(&mut pagewise(&format!("replay -c 8 {TRACE}")), 0, &warning)
}

fn overlay() -> Result<()> {
    let mount = "mkdir lower upper work merged && echo data >lower/file &&
        mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay merged";
    stdout(
        Command::new("sh")
            .args(["-c", mount])
            .current_dir(kit::disk()?),
    )?;
    let mut refused = record("--filesystem merged -- cat merged/file")?;
    fails(&mut refused, 2, "those: lowerdir=lower upperdir=upper")?;
    stdout(&mut record("--filesystem lower -- cat merged/file")?)?;
    let read = format!(
        "read {} 0 1",
        kit::disk()?.join("lower/file").metadata()?.ino()
    );
    ensure!(accesses()?.contains(&read), "{:?}", accesses());

    let mut elsewhere = pagewise(&format!(
        "record -o {TRACE} --filesystem /proc -- cat merged/file"
    ));
    fails(
        elsewhere.current_dir(kit::disk()?),
        0,
        "--filesystem left out all",
    )
}

fn failures() -> Result<()> {
    fs::write(TRACE, "old")?;
    fails(&mut record("-- /no/such/program")?, 1, "cannot run")?;
    fails(&mut record("--pid 4000000")?, 2, "no process 4000000")?;
    fails(&mut record("--filesystem /no --all")?, 2, "/no: ")?;
    ensure!(kit::read(TRACE)? == "old");
    let left = fs::read_dir(INSTANCES).context("tracefs is not mounted")?;
    ensure!(left.count() == 0, "it is still tracing");
    Ok(())
}
