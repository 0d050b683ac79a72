// SPDX-License-Identifier: GPL-2.0

//! Asks QEMU where a guest's CPUs are, since one that hangs may have printed nothing.

use anyhow::{Context, Result};
use nix::fcntl::{fcntl, FcntlArg, FdFlag};
use std::{
    fs,
    io::{BufRead, BufReader, Write},
    os::{
        fd::AsRawFd,
        unix::{net::UnixStream, process::CommandExt},
    },
    path::PathBuf,
    process::Command,
    time::Duration,
};

const PATIENCE: Duration = Duration::from_secs(5);
/// The answer to the second question marks the end of that to the first.
const QUESTIONS: &str = "info registers -a\ninfo status\n";
const LAST_ANSWER: &str = "VM status";

pub(crate) struct Monitor {
    ours: UnixStream,
    /// The kernel's `System.map`.
    symbols: Option<PathBuf>,
}

impl Monitor {
    /// Gives each QEMU that the command starts a monitor, on a socket without a name.
    pub(crate) fn attach(command: &mut Command, symbols: Option<PathBuf>) -> Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(PATIENCE))?;
        let device = format!("socket,id=hang,fd={}", theirs.as_raw_fd());
        command.args(["-chardev", &device, "-mon", "hang"]);
        let inherit = move || {
            fcntl(theirs.as_raw_fd(), FcntlArg::F_SETFD(FdFlag::empty()))?;
            Ok(())
        };
        // SAFETY: the closure makes one system call, and neither locks nor allocates.
        unsafe { command.pre_exec(inherit) };
        Ok(Self { ours, symbols })
    }

    /// A line for each CPU, or one that says why there is none.
    pub(crate) fn describe_cpus(&self) -> String {
        let map = self.symbols.as_ref().map(fs::read_to_string);
        let map = map.and_then(Result::ok).unwrap_or_default();
        match self.registers() {
            Ok(registers) => describe(&registers, &map),
            Err(error) => format!("{error:#}\n"),
        }
    }

    fn registers(&self) -> Result<String> {
        let (mut answers, mut text) = (BufReader::new(&self.ours), String::new());
        (&self.ours).write_all(QUESTIONS.as_bytes())?;
        while !text.contains(LAST_ANSWER) {
            let read = answers.read_line(&mut text).ok().filter(|&bytes| bytes > 0);
            read.context("QEMU itself does not answer")?;
        }
        Ok(text)
    }
}

fn describe(registers: &str, map: &str) -> String {
    const INTERRUPTS_ON: u64 = 1 << 9;
    let state = |line: &str| {
        let field = |names: &[&str]| {
            let mut pairs = line.split(' ').filter_map(|word| word.split_once('='));
            let (_, value) = pairs.find(|(name, _)| names.contains(name))?;
            u64::from_str_radix(value, 16).ok()
        };
        let address = field(&["RIP", "EIP"])?;
        let doing = match field(&["HLT"])? {
            0 => "running",
            _ => "halted",
        };
        let interrupts = match field(&["RFL", "EFL"])? & INTERRUPTS_ON {
            0 => "off",
            _ => "on",
        };
        let place = function_at(address, map).unwrap_or_else(|| format!("{address:#x}"));
        Some(format!("{doing} at {place}, interrupts {interrupts}"))
    };
    let states = registers.lines().filter_map(state).enumerate();
    let lines = states.map(|(cpu, state)| format!("CPU {cpu} was {state}\n"));
    lines.collect()
}

fn function_at(address: u64, map: &str) -> Option<String> {
    let symbols = map.lines().filter_map(|line| {
        let (start, rest) = line.split_once(' ')?;
        Some((u64::from_str_radix(start, 16).ok()?, rest))
    });
    let (start, rest) = symbols.take_while(|&(start, _)| start <= address).last()?;
    let (kind, name) = rest.split_once(' ')?;
    matches!(kind, "t" | "T" | "W").then(|| format!("{name}+{:#x}", address - start))
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_only_the_kernels_own_functions() {
        let map = "0000000000001000 D per_cpu\nffffffff81000000 T first\n\
                   ffffffff81000100 t second\nffffffff82000000 B _end\n";
        let registers = "CPU#0\r\nRAX=0000000000000001 RBX=0000000000000002\r\n\
            RIP=ffffffff81000108 RFL=00000246 [---Z-P-] CPL=0 II=0 A20=1 SMM=0 HLT=1\r\n\
            RIP=ffffffffa0000010 RFL=00000046 [---Z-P-] CPL=0 II=0 A20=1 SMM=0 HLT=0\r\n\
            EIP=000fd0b1 EFL=00000002 [-------] CPL=0 II=0 A20=1 SMM=0 HLT=1\r\n";
        assert_eq!(
            super::describe(registers, map),
            "CPU 0 was halted at second+0x8, interrupts on\n\
             CPU 1 was running at 0xffffffffa0000010, interrupts off\n\
             CPU 2 was halted at 0xfd0b1, interrupts off\n"
        );
    }
}
