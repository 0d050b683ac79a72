// SPDX-License-Identifier: GPL-2.0

//! One run of a guest, from its files to its outcome.

use crate::{
    channels::{Files, Mode},
    disk::Drives,
    gdb::Debugger,
    guest::{shell_word, Guest},
    host::Scratch,
    monitor::Monitor,
    paths,
    process::Process,
    qemu,
    topology::Topology,
    BootLog, Config, Ending, Kernel, Layout, Outcome,
};
use anyhow::{bail, ensure, Context, Result};
use nix::sys::signal::Signal;
use pagewise_text::note;
use std::{
    fs,
    io::{self, Seek, Write},
    net::Shutdown,
    os::{
        fd::OwnedFd,
        unix::{net::UnixStream, process::ExitStatusExt},
    },
    process::{Command, ExitStatus, Stdio},
    thread,
    time::{Duration, Instant},
};

/// How often the guest's output is passed on.
const TICK: Duration = Duration::from_millis(25);

/// Init's first word, which an exact guest leaves out.
const STARTED: &str = "started\n";

/// How often a guest is booted, if it stops for no stated reason before init starts.
const BOOTS: u32 = 3;
const CRASHES: [Signal; 3] = [Signal::SIGSEGV, Signal::SIGABRT, Signal::SIGBUS];

struct Session<'a> {
    config: &'a Config,
    layout: Layout,
    mode: Mode,
    files: Files,
    drives: Drives,
    debugger: Option<Debugger>,
    /// Only with a time limit.
    monitor: Option<Monitor>,
    command: Command,
}

/// Runs the command with this process's standard input, output and error.
pub fn run(config: &Config) -> Result<Outcome> {
    Session::new(config, Mode::of(config))?.boot(&mut io::stdout(), &mut io::stderr())
}

/// Runs the command with no input, and returns its output.
pub fn capture(config: &Config) -> Result<Outcome> {
    ensure!(!config.command.is_empty(), "no command to run in the guest");
    let mode = if config.exact {
        Mode::Exact
    } else {
        Mode::Batch { stdin: false }
    };
    let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
    let outcome = Session::new(config, mode)?.boot(&mut stdout, &mut stderr)?;
    Ok(Outcome {
        stdout,
        stderr,
        ..outcome
    })
}

/// Checks the configuration, and returns the QEMU command that would run it.
pub fn dry_run(config: &Config) -> Result<String> {
    let command = Session::new(config, Mode::of(config))?.command;
    Ok(shell_line(&command))
}

fn shell_line(command: &Command) -> String {
    let words = [command.get_program()]
        .into_iter()
        .chain(command.get_args());
    words.map(shell_word).collect::<Vec<_>>().join(" ")
}

fn text_of(file: &Scratch) -> Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(file.path())?).replace("\r\n", "\n"))
}

/// Passes on what QEMU has added to a file since the last call.
fn forward(file: &Scratch, to: &mut dyn Write) -> io::Result<()> {
    io::copy(&mut &file.0, to)?;
    to.flush()
}

/// A socket that carries our standard input, and its end.
fn piped_stdin() -> Result<Stdio> {
    let (mut ours, theirs) = UnixStream::pair()?;
    thread::spawn(move || {
        // The guest may stop reading at any time.
        let _ = io::copy(&mut io::stdin(), &mut ours as &mut dyn Write);
        let _ = ours.shutdown(Shutdown::Write);
        // QEMU drops unread input when the socket closes, so outlast it.
        let _ = io::copy(&mut ours, &mut io::sink());
    });
    Ok(OwnedFd::from(theirs).into())
}

impl<'a> Session<'a> {
    fn new(config: &'a Config, mode: Mode) -> Result<Self> {
        config.check()?;
        let topology = Topology::new(config)?;
        let layout = Layout::find()?;
        let writable = paths::writable(config.writable.as_ref(), &config.paths)?;
        let kernel = Kernel::find(config, &layout)?;
        let debugger = config.gdb.then(|| Debugger::new(&kernel)).transpose()?;
        let files = Files {
            initramfs: Scratch::new()?,
            console: Scratch::new()?,
            report: Scratch::new()?,
            stdout: Scratch::new()?,
            stderr: Scratch::new()?,
            qemu_log: Scratch::new()?,
        };
        let drives = Drives::new(config)?;
        let guest = Guest {
            config,
            layout: &layout,
            drives: &drives,
            mode,
            writable: &writable,
            kernel: &kernel,
            debugger: debugger.as_ref(),
        };
        let mut command = qemu::command(&guest, &topology, &files)?;
        let attach = |_| Monitor::attach(&mut command, kernel.map());
        let monitor = config.timeout.map(attach).transpose()?;
        guest
            .initramfs()?
            .write(&files.initramfs.0)
            .context("cannot write the initramfs")?;
        Ok(Self {
            config,
            layout,
            mode,
            files,
            drives,
            debugger,
            monitor,
            command,
        })
    }

    fn boot(mut self, stdout: &mut dyn Write, stderr: &mut dyn Write) -> Result<Outcome> {
        self.drives.format(self.config, &self.layout)?;
        let log = || self.files.qemu_log.0.try_clone();
        match self.mode {
            Mode::Terminal { .. } => &mut self.command,
            Mode::Batch { stdin: true } => self.command.stdin(piped_stdin()?).stdout(log()?),
            _ => self.command.stdin(Stdio::null()).stdout(log()?),
        }
        .stderr(log()?);

        let (start, mut boots) = (Instant::now(), 0);
        let (status, console, report) = loop {
            boots += 1;
            let status = self.run_qemu(start, stdout, stderr)?;
            let (console, report) = (text_of(&self.files.console)?, text_of(&self.files.report)?);
            let signal = status.and_then(|status| Signal::try_from(status.signal()?).ok());
            if let Some(signal) = signal {
                writeln!(&self.files.qemu_log.0, "QEMU died of {signal}")?;
            }
            let crashed = signal.is_some_and(|signal| CRASHES.contains(&signal));
            // A triple fault resets the machine without a word, and QEMU then exits with 0.
            let stopped = crashed || status.is_some_and(|status| status.success());
            if !(stopped && boots < BOOTS && self.may_boot_again(&console, &report)) {
                break (status, console, report);
            }
            writeln!(&self.files.qemu_log.0, "Boot {boots} never reached init")?;
            if let Some(log) = BootLog::from_environment() {
                let said = console + &text_of(&self.files.qemu_log)?;
                log.add(&shell_line(&self.command), &said)?;
            }
            (&self.files.console.0).rewind()?;
            self.files.console.0.set_len(0)?;
        };

        let qemu_log = text_of(&self.files.qemu_log)?;
        if status.is_some_and(|status| !status.success()) && console.is_empty() && report.is_empty()
        {
            bail!("QEMU failed: {}", qemu_log.trim());
        }
        let report = report.strip_prefix(STARTED).unwrap_or(&report);
        let ending = Ending::judge(&console, report, status.is_none());
        if let (Some(why), Ending::NoStatus) = (report.strip_prefix("error "), ending) {
            bail!("in the guest: {}", format!("{why}{console}").trim());
        }
        Ok(Outcome {
            ending,
            stdout: Vec::new(),
            stderr: Vec::new(),
            console,
            qemu_log,
        })
    }

    /// Until init speaks, a batch guest has touched neither its drives nor its input.
    fn may_boot_again(&self, console: &str, report: &str) -> bool {
        matches!(self.mode, Mode::Batch { .. })
            && self.debugger.is_none()
            && report.is_empty()
            && Ending::judge(console, report, false) == Ending::NoStatus
    }

    /// Passes on the guest's output until QEMU ends. `None` means that time ran out.
    fn run_qemu(
        &mut self,
        start: Instant,
        stdout: &mut dyn Write,
        stderr: &mut dyn Write,
    ) -> Result<Option<ExitStatus>> {
        let (config, files) = (self.config, &self.files);
        let mut process = Process::spawn(&mut self.command)?;
        let mut uninvited = self.debugger.as_ref();
        loop {
            let status = process.ended()?;
            if let Some(debugger) = uninvited.take_if(|debugger| debugger.listens()) {
                let script = shell_word(debugger.script());
                note!("pagewise: the guest waits for this, in another terminal: gdb -x {script}");
            }
            if config.console {
                forward(&files.console, &mut io::stderr())?;
            }
            forward(&files.stdout, stdout)?;
            forward(&files.stderr, stderr)?;
            let late = |limit| start.elapsed().as_secs() >= limit;
            if status.is_some() {
                return Ok(status);
            }
            if config.timeout.is_some_and(late) {
                if let Some(monitor) = &self.monitor {
                    write!(&files.qemu_log.0, "{}", monitor.describe_cpus())?;
                }
                return Ok(None);
            }
            thread::sleep(TICK);
        }
    }
}
