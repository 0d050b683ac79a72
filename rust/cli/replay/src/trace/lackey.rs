// SPDX-License-Identifier: GPL-2.0

//! The output of `valgrind --tool=lackey --trace-mem=yes`.

use super::field::{is_filler, quote};
use super::request::Request;
use super::text::Parser;
use crate::access::Kind;
use anyhow::{Context, Result};

pub(super) struct Lackey;

/// The kind, address and size in a line such as `L 04222cac,4`.
fn record(line: &[u8]) -> Option<(Kind, u64, u64)> {
    let (kind, rest) = match line {
        [b'I', b' ' | b'\t', rest @ ..] => (Kind::Fetch, rest),
        [b'L', b' ' | b'\t', rest @ ..] => (Kind::Read, rest),
        [b'S' | b'M', b' ' | b'\t', rest @ ..] => (Kind::Write, rest),
        _ => return None,
    };
    let (address, size) = std::str::from_utf8(rest).ok()?.split_once(',')?;
    let address = u64::from_str_radix(address.trim(), 16).ok()?;
    Some((kind, address, size.trim().parse().ok()?))
}

/// Whether a line is one of Valgrind's own, such as `==42== Command: ls`.
fn is_message(line: &[u8]) -> bool {
    matches!(line, [a @ (b'=' | b'-' | b'*'), b, b'0'..=b'9', ..] if a == b)
}

/// Whether a line shows that the text is lackey's.
pub(super) fn is_own(line: &[u8]) -> bool {
    let line = line.trim_ascii();
    record(line).is_some() || (is_message(line) && line.windows(6).any(|word| word == b"Lackey"))
}

impl Parser for Lackey {
    fn line(&mut self, line: &[u8]) -> Result<Option<Request>> {
        let Some((kind, address, size)) = record(line) else {
            let other = is_message(line) || line.starts_with(b"SB ") || is_filler(line);
            return other.then_some(None).with_context(|| {
                let advice = "keep the program's own output apart, with valgrind's --log-file";
                format!("{} is not a lackey record; {advice}", quote(line))
            });
        };
        Ok(Some(Request {
            kind,
            ..Request::span(address, 1, size)?
        }))
    }

    fn hint(&self) -> Option<String> {
        Some("run lackey with --trace-mem=yes".into())
    }
}
