// SPDX-License-Identifier: GPL-2.0

//! One run of a guest, from its files to its outcome.

use crate::{
    disk::Drives,
    guest::{quote, Guest},
    host::Scratch,
    qemu,
    topology::Topology,
    Config, Ending, Layout, Outcome,
};
use anyhow::{bail, ensure, Context, Result};
use std::{
    fs,
    io::{self, IsTerminal, Write},
    net::Shutdown,
    os::{fd::OwnedFd, unix::net::UnixStream},
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

/// How often the guest's output is passed on.
const TICK: Duration = Duration::from_millis(25);

/// How the command's input and output travel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// As they appear, over virtio ports.
    Batch { stdin: bool },
    /// Over a virtio console joined to our terminal.
    Terminal { rows: u16, columns: u16 },
    /// Output only, after the command ends.
    Exact,
}

impl Mode {
    fn of(config: &Config) -> Self {
        if config.exact {
            Self::Exact
        } else if !io::stdin().is_terminal() {
            Self::Batch { stdin: true }
        } else if config.tty || config.command.is_empty() {
            let mut size = libc::winsize {
                ws_row: 24,
                ws_col: 80,
                ws_xpixel: 0,
                ws_ypixel: 0,
            };
            // SAFETY: this request writes one `winsize`, or nothing if it fails.
            unsafe { libc::ioctl(libc::STDIN_FILENO, libc::TIOCGWINSZ, &mut size) };
            Self::Terminal {
                rows: size.ws_row,
                columns: size.ws_col,
            }
        } else {
            // Reading the terminal would stop a background job and steal typing.
            Self::Batch { stdin: false }
        }
    }
}

/// What a run reads and writes on the host, apart from its drives.
pub(crate) struct Files {
    pub(crate) initramfs: Scratch,
    pub(crate) console: Scratch,
    /// Init's last word.
    pub(crate) report: Scratch,
    pub(crate) stdout: Scratch,
    pub(crate) stderr: Scratch,
    qemu_log: Scratch,
}

struct Session<'a> {
    config: &'a Config,
    layout: Layout,
    mode: Mode,
    files: Files,
    drives: Drives,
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
    let words: Vec<_> = [command.get_program()]
        .into_iter()
        .chain(command.get_args())
        .map(quote)
        .collect();
    Ok(String::from_utf8_lossy(&words.join(&b' ')).into_owned())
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
        let writable = match &config.writable {
            Some(folder) => Some(
                folder
                    .canonicalize()
                    .ok()
                    .filter(|path| path.is_dir() && path.parent().is_some())
                    .with_context(|| {
                        format!("--writable: {} is not a folder below /", folder.display())
                    })?,
            ),
            None => None,
        };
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
            writable: writable.as_deref(),
        };
        let command = qemu::command(&guest, &topology, &files)?;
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
            command,
        })
    }

    fn boot(mut self, stdout: &mut dyn Write, stderr: &mut dyn Write) -> Result<Outcome> {
        let (config, files) = (self.config, &self.files);
        self.drives.format(config, &self.layout)?;
        let log = || files.qemu_log.0.try_clone();
        match self.mode {
            Mode::Terminal { .. } => &mut self.command,
            Mode::Batch { stdin: true } => self.command.stdin(piped_stdin()?).stdout(log()?),
            _ => self.command.stdin(Stdio::null()).stdout(log()?),
        }
        .stderr(log()?);

        let mut process = qemu::Process::spawn(self.command)?;
        let start = Instant::now();
        let status = loop {
            let status = process.ended()?;
            if config.console {
                forward(&files.console, &mut io::stderr())?;
            }
            forward(&files.stdout, stdout)?;
            forward(&files.stderr, stderr)?;
            if status.is_some()
                || config
                    .timeout
                    .is_some_and(|s| start.elapsed().as_secs() >= s)
            {
                break status;
            }
            thread::sleep(TICK);
        };
        drop(process);

        let (console, report) = (text_of(&files.console)?, text_of(&files.report)?);
        let qemu_log = text_of(&files.qemu_log)?;
        if status.is_some_and(|status| !status.success()) && console.is_empty() {
            bail!("QEMU failed: {}", qemu_log.trim());
        }
        let ending = Ending::judge(&console, &report, status.is_none());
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
}
