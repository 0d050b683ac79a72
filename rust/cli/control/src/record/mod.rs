// SPDX-License-Identifier: GPL-2.0

//! `pagewise record`: a trace of page-cache accesses, from Linux's own tracepoints.

mod events;
mod mounts;
mod sizes;
mod tracer;

use crate::{cgroups::Cgroups, error::Error};
use anyhow::{bail, Context, Result};
use events::{Decoder, Device, Kind};
use nix::sys::{
    signal::{kill, SigSet, Signal},
    signalfd::{SfdFlags, SignalFd},
};
use nix::unistd::Pid;
use pagewise_text::note;
use sizes::Sizes;
use std::{
    ffi::OsString,
    fs::{self, File},
    io::{BufWriter, Write},
    os::unix::process::{CommandExt, ExitStatusExt},
    path::{Path, PathBuf},
    process::{self, Child, Command, ExitCode},
    thread,
    time::{Duration, Instant},
};
use tracer::Tracer;

/// How long to sleep once the kernel's buffers are empty.
const PAUSE: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("tasks").required(true))]
pub struct Args {
    /// Where to write the trace
    #[arg(short, long, value_name = "FILE", default_value = "pagewise.trace")]
    output: PathBuf,
    /// Record a running process
    #[arg(short, long, group = "tasks")]
    pid: Option<u32>,
    /// Record the processes of a cgroup, or of a unit such as nginx.service
    #[arg(long, group = "tasks")]
    cgroup: Option<String>,
    /// Record the whole machine
    #[arg(short, long, group = "tasks")]
    all: bool,
    /// Keep only the files on the same filesystem as PATH; may be repeated
    #[arg(long, value_name = "PATH")]
    filesystem: Vec<PathBuf>,
    /// Stop after this long, instead of at Ctrl-C
    #[arg(long, value_parser = crate::seconds, conflicts_with = "command")]
    seconds: Option<Duration>,
    /// The kernel's buffer for each CPU; raise it if events are lost
    #[arg(long, value_name = "KIB", default_value_t = 4096)]
    #[arg(value_parser = clap::value_parser!(u32).range(4..=1 << 20))]
    buffer: u32,
    /// The command to run and record
    #[arg(group = "tasks", trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// The threads to follow, along with their future children; `None` is all.
fn threads(args: &Args) -> Result<Option<Vec<String>>> {
    let threads: Vec<String> = if let Some(pid) = args.pid {
        let entries = fs::read_dir(format!("/proc/{pid}/task"))
            .map_err(|_| Error::Invalid(format!("there is no process {pid}")))?;
        let names = entries.flatten().map(|entry| entry.file_name());
        names.flat_map(OsString::into_string).collect()
    } else if let Some(cgroup) = &args.cgroup {
        let cgroups = Cgroups::new(Path::new("/"));
        let list = |name: &String| fs::read_to_string(cgroups.path(name).join("cgroup.threads"));
        let lists: String = cgroups
            .tree(&cgroups.find(cgroup)?)
            .iter()
            .flat_map(list)
            .collect();
        lists.lines().map(Into::into).collect()
    } else if args.all {
        return Ok(None);
    } else {
        vec![process::id().to_string()]
    };
    if threads.is_empty() {
        bail!(Error::Invalid("there is no process there to record".into()));
    }
    Ok(Some(threads))
}

/// Turns the kernel's events into the lines of a trace.
struct Writer {
    file: BufWriter<File>,
    decoder: Decoder,
    sizes: Sizes,
    /// Those to keep; all, if it is empty.
    devices: Vec<Device>,
    accesses: u64,
    /// Accesses to the other devices.
    elsewhere: u64,
    unbounded: u64,
}

impl Writer {
    /// Writes what the tracer has ready, and returns whether it had anything.
    fn pump(&mut self, tracer: &mut Tracer) -> Result<bool> {
        let text = tracer.read()?;
        self.sizes.refresh();
        for line in text.lines() {
            let Some(mut access) = self.decoder.decode(line) else {
                continue;
            };
            if !self.devices.is_empty() && !self.devices.contains(&access.file.0) {
                self.elsewhere += 1;
                continue;
            }
            // The kernel reports what was asked for, which may reach beyond the file.
            if access.kind != Kind::Write && access.pages > 1 {
                match self.sizes.pages(access.file) {
                    Some(end) => {
                        access.pages = end.saturating_sub(access.page).clamp(1, access.pages)
                    }
                    None => self.unbounded += 1,
                }
            }
            writeln!(self.file, "{access}")?;
            self.accesses += 1;
        }
        Ok(!text.is_empty())
    }

    fn finish(mut self, lost: u64, path: &Path) -> Result<()> {
        writeln!(self.file, "end lost {lost}")?;
        self.file.flush()?;
        let (accesses, path) = (self.accesses, path.display());
        note!("pagewise: {accesses} accesses in {path}; {lost} events lost");
        if accesses == 0 && self.elsewhere > 0 {
            let count = self.elsewhere;
            note!("pagewise: --filesystem left out all {count} accesses; try without it");
        }
        if lost > 0 {
            note!("pagewise: the trace has gaps; record again with a larger --buffer");
        }
        if self.unbounded > 0 {
            note!(
                "pagewise: {} accesses may reach beyond the end of their file, which was deleted \
                 or is not on ext4 or XFS",
                self.unbounded
            );
        }
        Ok(())
    }
}

fn spawn(command: &[OsString], blocked: SigSet) -> Result<Option<Child>> {
    let Some((program, words)) = command.split_first() else {
        return Ok(None);
    };
    let mut command = Command::new(program);
    // SAFETY: The closure makes one system call, and neither locks nor allocates.
    unsafe { command.pre_exec(move || Ok(blocked.thread_unblock()?)) };
    let child = command.args(words).spawn();
    Ok(Some(
        child.with_context(|| format!("cannot run {program:?}"))?,
    ))
}

/// Records until the command ends, and returns its exit status; or else until it is time to stop.
pub fn run(args: Args) -> Result<ExitCode> {
    let threads = threads(&args)?;
    let devices = args
        .filesystem
        .iter()
        .map(|path| mounts::traced_device(path));
    let devices = devices.collect::<Result<_>>()?;
    // Ending by a signal would leave the kernel tracing.
    let blocked = SigSet::from_iter([
        Signal::SIGINT,
        Signal::SIGTERM,
        Signal::SIGHUP,
        Signal::SIGQUIT,
    ]);
    blocked.thread_block()?;
    let signals = SignalFd::with_flags(&blocked, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
    let mut tracer = Tracer::start(threads.as_deref(), args.buffer)?;
    let cannot_write = || format!("cannot write {}", args.output.display());
    // An earlier trace stays whole until there is something to put in its place.
    let mut options = File::options();
    let file = options.append(true).create(true).open(&args.output);
    let file = file.with_context(cannot_write)?;
    let (mut child, start) = (spawn(&args.command, blocked)?, Instant::now());
    if file.metadata()?.is_file() {
        file.set_len(0).with_context(cannot_write)?;
    }
    let mut writer = Writer {
        file: BufWriter::new(file),
        decoder: Decoder::new(process::id()),
        sizes: Sizes::default(),
        devices,
        accesses: 0,
        elsewhere: 0,
        unbounded: 0,
    };
    writeln!(writer.file, "pagewise-trace 1")?;
    let status = loop {
        let signal = signals.read_signal()?;
        if let Some(child) = &mut child {
            if let Some(status) = child.try_wait()? {
                break status.code().or(status.signal().map(|n| 128 + n));
            }
            // What the terminal sends has reached the command too.
            if let Some(signal) = signal.filter(|signal| signal.ssi_pid != 0) {
                let signal = Signal::try_from(signal.ssi_signo as i32)?;
                kill(Pid::from_raw(child.id() as i32), signal)?;
            }
        } else if signal.is_some()
            || args.seconds.is_some_and(|limit| start.elapsed() >= limit)
            || args
                .pid
                .is_some_and(|pid| !Path::new(&format!("/proc/{pid}")).exists())
        {
            break None;
        }
        if !writer.pump(&mut tracer).with_context(cannot_write)? {
            thread::sleep(PAUSE);
        }
    };
    tracer.stop()?;
    while writer.pump(&mut tracer).with_context(cannot_write)? {}
    let lost = tracer.lost()?;
    writer
        .finish(lost, &args.output)
        .with_context(cannot_write)?;
    Ok((status.unwrap_or(0) as u8).into())
}
