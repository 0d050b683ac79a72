// SPDX-License-Identifier: GPL-2.0

//! Waits for scripts, and meanwhile reads their output and watches for signals.

use crate::{
    counters::{self, Phase},
    launch::Launcher,
    machine::Cgroup,
    sampler::Sampler,
};
use anyhow::{bail, ensure, Result};
use nix::{
    errno::Errno,
    fcntl::{fcntl, FcntlArg, OFlag},
    poll::{poll, PollFd, PollFlags, PollTimeout},
    sys::{
        prctl,
        signal::{SigSet, Signal},
        signalfd::{SfdFlags, SignalFd},
    },
};
use pagewise_measure::{Measurement, Plan};
use std::{
    collections::VecDeque,
    fs::File,
    io::{ErrorKind, Read, Write},
    os::{
        fd::{AsFd, AsRawFd, OwnedFd},
        unix::process::ExitStatusExt,
    },
    process::Child,
    time::{Duration, Instant},
};

const LOG_LINES: usize = 60;
const LINE_BYTES: usize = 1000;
const MAX_MESSAGES: usize = 1 << 18;
/// All that a pipe holds.
const PIPE_BYTES: usize = 64 << 10;

/// One script's standard output or error.
struct Stream {
    pipe: File,
    line: Vec<u8>,
}

struct Script<'a> {
    name: &'a str,
    child: Child,
    start: Instant,
}

pub struct Supervisor<'a> {
    plan: &'a Plan,
    measurement: &'a mut Measurement,
    signals: SignalFd,
    deadline: Option<Instant>,
    running: Vec<Script<'a>>,
    /// These outlive their scripts, which may leave servers behind.
    streams: Vec<Stream>,
    buffer: Vec<u8>,
    log: VecDeque<String>,
    in_jobs: bool,
    phase: Option<Phase>,
}

impl<'a> Supervisor<'a> {
    pub fn new(plan: &'a Plan, measurement: &'a mut Measurement) -> Result<Self> {
        use Signal::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM};
        let mask = SigSet::from_iter([SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM]);
        mask.thread_block()?;
        prctl::set_pdeathsig(SIGTERM)?;
        let limit = plan.timeout.map(Duration::from_secs);
        Ok(Self {
            plan,
            measurement,
            signals: SignalFd::with_flags(&mask, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?,
            deadline: limit.map(|limit| Instant::now() + limit),
            running: Vec::new(),
            streams: Vec::new(),
            buffer: vec![0; PIPE_BYTES],
            log: VecDeque::new(),
            in_jobs: false,
            phase: None,
        })
    }

    /// Runs a phase that is not measured, if the workload has it.
    pub fn script(
        &mut self,
        launcher: &Launcher,
        name: &'a str,
        script: &Option<String>,
        cgroup: &Cgroup,
    ) -> Result<()> {
        if let Some(script) = script {
            self.start(name, launcher.spawn(name, script, cgroup)?)?;
        }
        self.wait(&mut None)
    }

    /// Runs the measured phase.
    pub fn jobs(&mut self, launcher: &Launcher, cgroup: &Cgroup) -> Result<()> {
        let plan = self.plan;
        let mut waiting = Vec::new();
        for (name, script) in &plan.jobs {
            waiting.push((name, launcher.spawn(name, script, cgroup)?));
        }
        let mut sampler = plan.sample.as_ref().map(|s| Sampler::new(s, cgroup.path()));
        self.in_jobs = true;
        self.phase = Some(Phase::start(plan)?);
        for (name, child) in waiting {
            self.start(name, child)?;
            if plan.serial {
                self.wait(&mut sampler)?;
            }
        }
        self.wait(&mut sampler)?;
        self.stop_phase()?;
        self.in_jobs = false;
        let peak = counters::number(cgroup.path().join("memory.peak"));
        let metrics = &mut self.measurement.metrics;
        metrics.extend(peak.map(|bytes| ("memory_peak".into(), bytes)));
        Ok(())
    }

    fn stop_phase(&mut self) -> Result<()> {
        if let Some(phase) = self.phase.take() {
            self.measurement.metrics.extend(phase.stop(self.plan)?);
        }
        Ok(())
    }

    fn start(&mut self, name: &'a str, mut child: Child) -> Result<()> {
        let stdout = child.stdout.take().map(OwnedFd::from);
        let stderr = child.stderr.take().map(OwnedFd::from);
        for pipe in stdout.into_iter().chain(stderr) {
            fcntl(pipe.as_raw_fd(), FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
            self.streams.push(Stream {
                pipe: pipe.into(),
                line: Vec::new(),
            });
        }
        let start = Instant::now();
        let released = child.stdin.take().map(|mut gate| gate.write_all(b"\n"));
        ensure!(
            matches!(released, Some(Ok(()))),
            "'{name}' ended before its turn"
        );
        self.running.push(Script { name, child, start });
        Ok(())
    }

    /// Returns once every script has ended, or one has failed.
    fn wait(&mut self, sampler: &mut Option<Sampler>) -> Result<()> {
        while !self.running.is_empty() {
            let next_sample = sampler.as_ref().map(|sampler| sampler.next);
            self.sleep(next_sample.into_iter().chain(self.deadline).min())?;
            let mut reaped = Ok(());
            while let Some(signal) = self.signals.read_signal()? {
                ensure!(signal.ssi_signo == Signal::SIGCHLD as u32, "interrupted");
                reaped = reaped.and(self.reap());
            }
            // After reaping, so that a script's last words are in hand.
            self.read_output()?;
            reaped?;
            let now = Instant::now();
            ensure!(
                self.deadline.is_none_or(|deadline| now < deadline),
                "the run went past its time limit"
            );
            if let Some(sampler) = sampler.as_mut().filter(|sampler| sampler.next <= now) {
                let groups = self.running.iter().map(|job| (job.name, job.child.id()));
                for line in sampler.take(&groups.collect::<Vec<_>>()) {
                    self.hear(line)?;
                }
            }
        }
        Ok(())
    }

    fn sleep(&self, until: Option<Instant>) -> Result<()> {
        let pipes = self.streams.iter().map(|stream| stream.pipe.as_fd());
        let mut watched: Vec<_> = pipes
            .chain([self.signals.as_fd()])
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
            .collect();
        let timeout = until.map_or(PollTimeout::NONE, |until| {
            let left = until.saturating_duration_since(Instant::now());
            PollTimeout::try_from(left.as_micros().div_ceil(1000)).unwrap_or(PollTimeout::MAX)
        });
        match poll(&mut watched, timeout) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn reap(&mut self) -> Result<()> {
        for index in (0..self.running.len()).rev() {
            let Some(status) = self.running[index].child.try_wait()? else {
                continue;
            };
            let Script { name, start, .. } = self.running.remove(index);
            if self.in_jobs {
                let time = start.elapsed().as_secs_f64();
                self.measurement
                    .metrics
                    .insert(format!("time_{name}"), time);
            }
            // The shell reports a child's death by signal as 128 and its number.
            let killed = status.signal() == Some(9) || status.code() == Some(128 + 9);
            if !(status.success() || killed && self.plan.expect_kills) {
                bail!("'{name}' ended with {status}");
            }
        }
        Ok(())
    }

    fn read_output(&mut self) -> Result<()> {
        let mut lines = Vec::new();
        let mut end_line = |line: &mut Vec<u8>| {
            lines.push(String::from_utf8_lossy(line).trim_end().to_owned());
            line.clear();
        };
        self.streams.retain_mut(|Stream { pipe, line }| loop {
            let count = match pipe.read(&mut self.buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return true,
                result => result.unwrap_or(0),
            };
            if count == 0 {
                if !line.is_empty() {
                    end_line(line);
                }
                return false;
            }
            for piece in self.buffer[..count].split_inclusive(|&byte| byte == b'\n') {
                line.extend(piece.iter().take(LINE_BYTES - line.len()));
                if piece.ends_with(b"\n") {
                    end_line(line);
                }
            }
            // A script that never pauses must not keep signals waiting.
            if count == PIPE_BYTES {
                return true;
            }
        });
        lines.into_iter().try_for_each(|line| self.hear(line))
    }

    fn hear(&mut self, line: String) -> Result<()> {
        let is_message = ["@metric ", "@series ", "@dots "]
            .iter()
            .any(|start| line.starts_with(start));
        if line == "@start" && self.in_jobs {
            self.phase = Some(Phase::start(self.plan)?);
        } else if line == "@stop" {
            self.stop_phase()?;
        } else if is_message {
            let messages = &mut self.measurement.messages;
            ensure!(
                messages.len() < MAX_MESSAGES,
                "more than {MAX_MESSAGES} metrics and points; sample less often"
            );
            messages.push(line);
        } else {
            if self.log.len() == LOG_LINES {
                self.log.pop_front();
            }
            self.log.push_back(line);
        }
        Ok(())
    }
}

impl Drop for Supervisor<'_> {
    fn drop(&mut self) {
        self.measurement.log.extend(self.log.drain(..));
    }
}
