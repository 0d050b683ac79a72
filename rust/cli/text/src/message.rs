// SPDX-License-Identifier: GPL-2.0

//! Messages on standard error.

use std::{
    fmt::Arguments,
    io::{self, Write},
};

/// What [`shorten`] keeps at each end: bytes of a line, and lines of a text.
const END_BYTES: usize = 300;
const END_LINES: usize = 20;

/// Like `eprintln!`, which panics if nobody reads.
#[macro_export]
macro_rules! note {
    ($($words:tt)*) => {
        $crate::tell(format_args!("{}\n", format_args!($($words)*)))
    };
}

/// Writes to standard error. That nobody reads it is no reason to stop.
pub fn tell(text: Arguments) {
    let _ = io::stderr().write_fmt(text);
}

fn shorten_line(line: &str) -> String {
    if line.len() <= 3 * END_BYTES {
        return line.into();
    }
    let boundary = |at| (at..line.len()).find(|&at| line.is_char_boundary(at));
    let [from, to] = [END_BYTES, line.len() - END_BYTES].map(|at| boundary(at).unwrap_or(0));
    format!("{}[{} bytes]{}", &line[..from], to - from, &line[to..])
}

/// Leaves out the middle of what is too long to read. A cause stands before or after a quotation.
pub fn shorten(text: &str) -> String {
    let count = text.split('\n').count();
    let mut lines = Vec::new();
    for (index, line) in text.split('\n').enumerate() {
        if index < END_LINES || count - index <= END_LINES {
            lines.push(shorten_line(line));
        } else if index == END_LINES {
            lines.push(format!("[{} lines]", count - 2 * END_LINES));
        }
    }
    lines.join("\n")
}

/// An error and its causes, each shortened.
pub fn explain(error: &anyhow::Error) -> String {
    let causes: Vec<_> = error.chain().map(|e| shorten(&e.to_string())).collect();
    causes.join(": ")
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn every_cause_outlasts_a_huge_quotation() {
        let huge = "x".repeat(1 << 20);
        let error = anyhow::anyhow!("{huge:?} is wrong")
            .context("line 3")
            .context(format!("in {}", "y\n".repeat(1000)));
        let text = explain(&error);
        assert!(text.len() < 1000, "{text}");
        assert!(text.starts_with("in y\n") && text.contains("\n[961 lines]\n"));
        assert!(text.contains(": line 3: \"xx") && text.ends_with("xx\" is wrong"));
    }

    proptest! {
        #[test]
        fn only_what_is_long_changes(text in "[aé€😀]{0,700}(\n.{0,9}){0,3}") {
            let short = shorten(&text);
            prop_assert!(short == text || text.len() > 3 * END_BYTES && short.len() < text.len());
        }
    }
}
