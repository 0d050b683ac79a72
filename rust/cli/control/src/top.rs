// SPDX-License-Identifier: GPL-2.0

//! `pagewise top`: full screen on a terminal, one report after another elsewhere.

use crate::{
    status::{compare, Status},
    sysfs::{Policy, Sysfs},
    value::{printable, Value},
};
use anyhow::Result;
use nix::{
    poll::{poll, PollFd, PollFlags, PollTimeout},
    sys::{
        signal::{SigSet, Signal},
        signalfd::SignalFd,
        termios::{tcgetattr, tcsetattr, LocalFlags, SetArg, Termios},
    },
    unistd,
};
use std::{
    io::{self, IsTerminal, Write},
    os::fd::AsFd,
    path::Path,
    thread,
    time::{Duration, Instant},
};

/// The width of one counter: name, value and rate.
const CELL: usize = 39;

/// A number in at most six characters.
fn short(number: f64) -> String {
    let scales = [(1e15, "P"), (1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    match scales
        .iter()
        .find(|(scale, _)| number.abs() >= scale * 10.0)
    {
        Some((scale, unit)) => format!("{:.0}{unit}", number / scale),
        None => format!("{number:.0}"),
    }
}

/// One policy's lines. Counters that have never moved are left out.
fn panel(
    before: &Policy,
    now: &Policy,
    status: &Status,
    seconds: f64,
    width: usize,
) -> Vec<String> {
    let state = match (status.enabled, status.acting) {
        _ if status.fault.is_some() => "FAULT",
        (false, _) => "off",
        (true, false) => "on",
        (true, true) => "acting",
    };
    let mut lines = vec![format!("{:7} {state:7} {}", now.name, status.remark())];
    lines.extend(status.notes().iter().map(|note| format!("  {note}")));
    let mut cells = Vec::new();
    // Facts that are text, such as who holds the tokens, change as statistics do.
    let facts = now.facts.iter().filter(|(name, value)| {
        value.number().is_none() && !["fault", "note", "reason"].contains(&name.as_str())
    });
    for (name, value) in facts.chain(&now.stats).filter(|_| status.enabled) {
        match value {
            Value::Number(number) => {
                let old = before
                    .stats
                    .get(name)
                    .and_then(Value::number)
                    .unwrap_or(*number);
                let rate = (*number as f64 - old as f64) / seconds;
                let rate = if *number == old {
                    String::new()
                } else {
                    short(rate) + "/s"
                };
                let cell = format!("  {name:22.22} {:>5} {rate:>8}", short(*number as f64));
                cells.extend((*number != 0 || old != 0).then_some(cell));
            }
            Value::List(_) | Value::Table(_) => lines.push(format!("  {name:22} {value}")),
            Value::Text(text) => lines.extend(
                text.lines()
                    .map(|line| format!("  {name:8} {}", printable(line))),
            ),
        }
    }
    lines.extend(cells.chunks((width / CELL).max(1)).map(<[String]>::concat));
    lines
}

/// The terminal's second screen, with keys read one by one. Dropping it restores both.
struct Screen {
    saved: Termios,
    signals: SignalFd,
    lines: Vec<String>,
    first: usize,
}

impl Screen {
    fn open() -> Result<Self> {
        let mask = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGWINCH]);
        mask.thread_block()?;
        let (saved, signals) = (tcgetattr(io::stdin())?, SignalFd::new(&mask)?);
        let mut raw = saved.clone();
        raw.local_flags
            .remove(LocalFlags::ICANON | LocalFlags::ECHO | LocalFlags::ISIG);
        tcsetattr(io::stdin(), SetArg::TCSANOW, &raw)?;
        let screen = Self {
            saved,
            signals,
            lines: Vec::new(),
            first: 0,
        };
        write!(io::stdout(), "\x1b[?1049h\x1b[?25l")?;
        Ok(screen)
    }

    fn draw(&mut self) -> io::Result<()> {
        let (rows, columns) = console::Term::stdout().size();
        let room = usize::from(rows).saturating_sub(1);
        self.first = self.first.min(self.lines.len().saturating_sub(room));
        let title = "pagewise top    q quits, arrows scroll".to_string();
        let mut frame = String::new();
        let shown = self.lines.iter().skip(self.first).take(room);
        for (row, line) in [&title].into_iter().chain(shown).enumerate() {
            let style = if line.starts_with(' ') { 0 } else { 1 };
            let line = console::truncate_str(line, columns.into(), "");
            frame += &format!("\x1b[{};1H\x1b[J\x1b[{style}m{line}\x1b[0m", row + 1);
        }
        io::stdout().write_all(frame.as_bytes())?;
        io::stdout().flush()
    }

    /// Handles keys and resizing for a while. Returns false when it is time to quit.
    fn show_for(&mut self, time: Duration) -> Result<bool> {
        let (start, stdin) = (Instant::now(), io::stdin());
        loop {
            self.draw()?;
            let left = PollTimeout::try_from(time.saturating_sub(start.elapsed()))?;
            let mut fds =
                [stdin.as_fd(), self.signals.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            if poll(&mut fds, left)? == 0 {
                return Ok(true);
            }
            if fds[1].any() == Some(true) {
                if self
                    .signals
                    .read_signal()?
                    .is_some_and(|s| s.ssi_signo != Signal::SIGWINCH as u32)
                {
                    return Ok(false);
                }
                continue;
            }
            let mut keys = [0; 16];
            let length = unistd::read(0, &mut keys)?;
            match &keys[..length] {
                [] | [b'q' | b'\x03' | b'\x04', ..] | b"\x1b" => return Ok(false),
                [b'j', ..] | [b'\x1b', _, b'B', ..] => self.first += 1,
                [b'k', ..] | [b'\x1b', _, b'A', ..] => self.first = self.first.saturating_sub(1),
                _ => {}
            }
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // The terminal may be gone, and then there is nothing to restore.
        let _ = io::stdout()
            .write_all(b"\x1b[?25h\x1b[?1049l")
            .and_then(|()| io::stdout().flush());
        let _ = tcsetattr(io::stdin(), SetArg::TCSANOW, &self.saved);
    }
}

pub(crate) fn run(
    root: &Path,
    names: &[String],
    interval: Duration,
    count: Option<usize>,
    as_json: bool,
) -> Result<()> {
    let sysfs = Sysfs::new(root);
    let (mut before, mut then) = (sysfs.policies(names)?, Instant::now());
    let live =
        !as_json && count.is_none() && io::stdin().is_terminal() && io::stdout().is_terminal();
    let mut screen = live.then(Screen::open).transpose()?;
    for update in 0..count.unwrap_or(usize::MAX) {
        if let Some(screen) = &mut screen {
            // The first picture comes soon, however long the interval is.
            let wait = if update == 0 {
                interval.min(Duration::from_millis(300))
            } else {
                interval
            };
            if !screen.show_for(wait)? {
                break;
            }
        } else {
            thread::sleep(interval);
        }
        let now = sysfs.policies(names)?;
        let seconds = std::mem::replace(&mut then, Instant::now())
            .elapsed()
            .as_secs_f64();
        let statuses = compare(root, &before, &now);
        let width = console::Term::stdout().size().1.into();
        let panels = before
            .iter()
            .zip(&now)
            .map(|(b, n)| panel(b, n, &statuses[&n.name[..]], seconds, width));
        let lines: Vec<_> = panels
            .flatten()
            .map(|line| line.trim_end().to_string())
            .collect();
        match &mut screen {
            Some(screen) => screen.lines = lines,
            None if as_json => {
                let report = serde_json::json!({"seconds": seconds, "policies": statuses});
                write!(io::stdout(), "{}", crate::json(report))?;
            }
            None => writeln!(io::stdout(), "{}\n", lines.join("\n"))?,
        }
        before = now;
    }
    Ok(())
}
