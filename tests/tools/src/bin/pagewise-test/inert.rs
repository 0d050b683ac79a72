// SPDX-License-Identifier: GPL-2.0

//! Judging a suite that ran while its policy did nothing.

use crate::tally::is_skip;
use serde::Deserialize;

/// A suite's `[inert]` table.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Inert {
    policies: Vec<String>,
    /// The tests that claim no effect, by their whole names.
    #[serde(default)]
    passes: Vec<String>,
}

impl Inert {
    /// What tells `pagewise-kit` to leave the policies off.
    pub fn variable(&self) -> (String, String) {
        ("PAGEWISE_INERT".into(), self.policies.join(","))
    }

    /// Rewrites a command's results, so that `ok` means that a test did as it should.
    pub fn judge(&self, output: &str) -> String {
        let listed = |name: &str| self.passes.iter().any(|listed| listed == name);
        let judge = |line: &str| match (line.strip_prefix("ok "), line.strip_prefix("not ok ")) {
            (Some(name), _) if !listed(name) && !is_skip(line) => {
                format!("not ok {name}\n# it passes although the policy does nothing\n")
            }
            (_, Some(name)) if !listed(name) => format!("ok {name} fails\n"),
            _ => format!("{line}\n"),
        };
        output.lines().map(judge).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tally::{Format, Tally};

    #[test]
    fn only_listed_tests_may_pass_and_they_must() {
        let inert = Inert {
            policies: Vec::new(),
            passes: vec!["harmless".into()],
        };
        for (output, expected) in [
            ("ok harmless", (1, 0)),
            ("not ok harmless", (0, 1)),
            ("ok harmless too", (0, 1)),
            ("not ok acts\n# why", (1, 0)),
            ("ok acts", (0, 1)),
            ("not ok a\nok b # SKIP why", (1, 0)),
        ] {
            let tally = Tally::of(Format::Tap, &inert.judge(output), true);
            assert_eq!((tally.passed, tally.failed), expected, "{output}");
        }
    }
}
