// SPDX-License-Identifier: GPL-2.0

//! Counting the results that a command reports.

use serde::Deserialize;
use std::ops::AddAssign;

/// How a command reports.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// `ok NAME`, `not ok NAME` and `ok NAME # SKIP WHY` lines.
    #[default]
    Tap,
    /// The lines of `cargo test`.
    Cargo,
    /// One result: its exit status.
    Status,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub passed: u32,
    pub failed: u32,
    pub skipped: u32,
}

impl Tally {
    pub const ONE_FAILURE: Self = Self {
        passed: 0,
        failed: 1,
        skipped: 0,
    };

    /// Counts a command's results. Ending badly, or reporting nothing, fails.
    pub fn of(format: Format, output: &str, ended_well: bool) -> Self {
        let mut tally = Self::default();
        for line in output.lines() {
            let verdict = line
                .strip_prefix("test ")
                .and_then(|rest| rest.rsplit_once(" ... "));
            match (format, verdict.map(|(_, verdict)| verdict)) {
                (Format::Tap, _) if line.starts_with("not ok") => tally.failed += 1,
                (Format::Tap, _) if is_skip(line) => tally.skipped += 1,
                (Format::Tap, _) if line.starts_with("ok ") => tally.passed += 1,
                (Format::Cargo, Some("ok")) => tally.passed += 1,
                (Format::Cargo, Some("FAILED")) => tally.failed += 1,
                (Format::Cargo, Some(word)) if word.starts_with("ignored") => tally.skipped += 1,
                _ => {}
            }
        }
        if ended_well && matches!(format, Format::Status) {
            tally.passed = 1;
        }
        if !ended_well || tally == Self::default() {
            tally.failed = tally.failed.max(1);
        }
        tally
    }
}

pub fn is_skip(line: &str) -> bool {
    line.starts_with("ok ") && line.contains("# SKIP")
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.passed += other.passed;
        self.failed += other.failed;
        self.skipped += other.skipped;
    }
}

#[cfg(test)]
mod tests {
    use super::{Format::*, *};

    #[test]
    fn silence_and_bad_endings_fail() {
        for (format, output, ended_well, expected) in [
            (
                Tap,
                "ok a\n# ok b\nokay\nnot ok c\nok d # SKIP why\n",
                true,
                (1, 1, 1),
            ),
            (Tap, "", true, (0, 1, 0)),
            (Tap, "ok a\n", false, (1, 1, 0)),
            (Tap, "not ok a\nnot ok b\n", false, (0, 2, 0)),
            (
                Cargo,
                "test a ... ok\ntest b ... FAILED\ntest c ... ignored, slow\n",
                false,
                (1, 1, 1),
            ),
            (Cargo, "test result: ok. 0 passed\n", true, (0, 1, 0)),
            (Status, "not ok\n", true, (1, 0, 0)),
            (Status, "ok a\n", false, (0, 1, 0)),
        ] {
            let Tally {
                passed,
                failed,
                skipped,
            } = Tally::of(format, output, ended_well);
            assert_eq!((passed, failed, skipped), expected, "{output}");
        }
    }
}
