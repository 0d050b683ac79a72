// SPDX-License-Identifier: GPL-2.0

//! Splitting text into lines, in bounded memory.

use anyhow::{ensure, Context, Result};
use std::io::Read;

const MAX_LINE: usize = 1 << 16;

/// Lines that end in LF, CRLF or CR.
pub(super) struct Lines {
    input: Box<dyn Read>,
    buffer: Vec<u8>,
    /// Where the next line starts.
    start: usize,
    number: u64,
    after_cr: bool,
}

/// Whether it starts and ends with visible ASCII, as nearly every line does.
#[inline]
fn is_trimmed(text: &[u8]) -> bool {
    matches!(text, [0x21..0x7f, .., 0x21..0x7f] | [0x21..0x7f])
}

/// Strips white space, byte-order marks, no-break and zero-width spaces, and DOS's end of file.
pub(super) fn trim(mut text: &[u8]) -> &[u8] {
    const INVISIBLE: [&str; 4] = ["\u{feff}", "\u{a0}", "\u{200b}", "\u{1a}"];
    loop {
        text = text.trim_ascii();
        if is_trimmed(text) {
            return text;
        }
        let marks = INVISIBLE.iter().map(|mark| mark.as_bytes());
        match { marks }.find_map(|mark| text.strip_prefix(mark).or(text.strip_suffix(mark))) {
            Some(rest) => text = rest,
            None => return text,
        }
    }
}

impl Lines {
    pub(super) fn new(input: Box<dyn Read>) -> Self {
        Self {
            input,
            buffer: Vec::new(),
            start: 0,
            number: 0,
            after_cr: false,
        }
    }

    /// The next line that is not blank, trimmed, and its number.
    #[inline]
    pub(super) fn next(&mut self) -> Result<Option<(u64, &[u8])>> {
        loop {
            let rest = &self.buffer[self.start..];
            let length = rest.iter().position(|&byte| byte == b'\n' || byte == b'\r');
            ensure!(
                length.unwrap_or(rest.len()) <= MAX_LINE,
                "line {} is longer than {MAX_LINE} bytes",
                self.number + 1
            );
            let Some(length) = length else {
                if self.refill()? {
                    continue;
                }
                return Ok(None);
            };
            let is_cr = rest[length] == b'\r';
            let ends_crlf = std::mem::replace(&mut self.after_cr, is_cr) && !is_cr && length == 0;
            let line = self.start..self.start + length;
            self.start += length + 1;
            self.number += u64::from(!ends_crlf);
            if is_trimmed(&self.buffer[line.clone()]) {
                return Ok(Some((self.number, &self.buffer[line])));
            }
            if !trim(&self.buffer[line.clone()]).is_empty() {
                return Ok(Some((self.number, trim(&self.buffer[line]))));
            }
        }
    }

    /// Returns whether there is more.
    #[cold]
    fn refill(&mut self) -> Result<bool> {
        self.buffer.drain(..self.start);
        self.start = 0;
        let mut input = self.input.by_ref().take(MAX_LINE as u64);
        let read = input.read_to_end(&mut self.buffer);
        let read = read.with_context(|| format!("cannot read beyond line {}", self.number))?;
        if read == 0 && !self.buffer.is_empty() {
            self.buffer.push(b'\n');
        }
        Ok(!self.buffer.is_empty())
    }
}
