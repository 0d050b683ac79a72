// SPDX-License-Identifier: GPL-2.0

//! How a run ended, judged from the console and the guest's last word.

use std::fmt;

/// The exit code for a guest that never got as far as the command.
pub const EXIT_CANNOT_START: u8 = 125;

/// The kernel's taint bits for a bad page and for a warning.
const TAINT_WARNING: u64 = 1 << 5 | 1 << 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The command ended with this status, and the kernel complained of nothing.
    Exited(u8),
    Panic,
    Oops,
    /// A `WARN`, or a report from lockdep, KASAN or another checker.
    Warning,
    /// The guest stopped without saying how the command ended.
    NoStatus,
    TimedOut,
}

#[derive(Debug)]
pub struct Outcome {
    pub ending: Ending,
    /// The command's output; only [`capture`](crate::capture) fills these two.
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
    /// What the kernel printed at warning level and above.
    pub console: String,
    /// What QEMU and its plugins printed.
    pub qemu_log: String,
}

impl Ending {
    /// The exit code of `pagewise vm`.
    pub fn code(self) -> u8 {
        match self {
            Self::Exited(status) => status,
            Self::Panic => 120,
            Self::Oops => 121,
            Self::Warning => 122,
            Self::NoStatus => 123,
            Self::TimedOut => 124,
        }
    }

    /// The worst thing that happened. `report` is init's "exit STATUS TAINT".
    pub(crate) fn judge(console: &str, report: &str, timed_out: bool) -> Self {
        let numbers = report
            .strip_prefix("exit ")
            .unwrap_or_default()
            .split_whitespace();
        let words: Vec<u64> = numbers.filter_map(|word| word.parse().ok()).collect();
        let said = |starts: &[&str]| {
            messages(console).any(|text| starts.iter().any(|start| text.starts_with(start)))
        };
        if said(&["Oops"]) {
            Self::Oops
        } else if said(&["Kernel panic"]) {
            Self::Panic
        } else if timed_out {
            Self::TimedOut
        } else if said(&[
            "WARNING:",
            "BUG",
            "UBSAN:",
            "INFO: task",
            "rcu: INFO:",
            "watchdog: BUG",
        ]) {
            Self::Warning
        } else {
            match words[..] {
                [_, taint] if taint & TAINT_WARNING != 0 => Self::Warning,
                [status, _] => Self::Exited(status as u8),
                _ => Self::NoStatus,
            }
        }
    }
}

/// The kernel's messages, without their time stamps.
fn messages(console: &str) -> impl Iterator<Item = &str> {
    console
        .lines()
        .filter_map(|line| Some(line.strip_prefix('[')?.split_once("] ")?.1))
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exited(status) => write!(f, "the command exited with status {status}"),
            Self::Panic => f.write_str("the guest's kernel panicked"),
            Self::Oops => f.write_str("the guest's kernel oopsed"),
            Self::Warning => f.write_str("the guest's kernel reported a warning"),
            Self::NoStatus => f.write_str("the guest stopped without the command's exit status"),
            Self::TimedOut => f.write_str("the guest ran past its time limit"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Ending::{self, *};

    #[test]
    fn the_console_outranks_the_status() {
        for (message, ending) in [
            (
                "Oops: invalid opcode: 0000 [#1]\n[ 2.0] Kernel panic - not syncing",
                Oops,
            ),
            ("Kernel panic - not syncing: sysrq triggered crash", Panic),
            ("WARNING: CPU: 0 PID: 1 at mm/vmscan.c:1", Warning),
            (
                "WARNING: possible circular locking dependency detected",
                Warning,
            ),
            ("BUG: KASAN: slab-use-after-free in f", Warning),
            (
                "BUG: sleeping function called from invalid context",
                Warning,
            ),
            (
                "INFO: task cat:7 blocked for more than 120 seconds.",
                Warning,
            ),
            (
                "Speculative Return Stack Overflow: WARNING: See the manual",
                Exited(3),
            ),
            ("Out of memory: Killed process 7 (BUG)", Exited(3)),
        ] {
            let console = format!("[    1.000000] {message}\n");
            assert_eq!(
                Ending::judge(&console, "exit 3 4096", false),
                ending,
                "{message}"
            );
        }
    }

    #[test]
    fn a_quiet_console_is_not_success() {
        assert_eq!(Ending::judge("", "", false), NoStatus);
        assert_eq!(Ending::judge("", "", true), TimedOut);
        assert_eq!(Ending::judge("", "exit 0 4608", false), Warning);
    }
}
