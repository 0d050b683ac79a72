// SPDX-License-Identifier: GPL-2.0

//! Formats that have a request on a line.

use super::lines::Lines;
use super::request::{Request, Source};
use anyhow::{bail, Context, Result};
use std::io::Read;

/// A text format.
pub(super) trait Parser {
    /// The request on a line, if it has one. The line is trimmed and not empty.
    fn line(&mut self, line: &[u8]) -> Result<Option<Request>>;

    /// Says why a trace without any request has none.
    fn hint(&self) -> Option<String> {
        None
    }

    /// See [`Source::flaws`].
    fn flaws(&self) -> Vec<String> {
        Vec::new()
    }
}

pub(super) fn text(input: Box<dyn Read>, parser: impl Parser + 'static) -> Box<dyn Source> {
    Box::new(Text {
        lines: Lines::new(input),
        parser,
        found: false,
    })
}

struct Text<P> {
    lines: Lines,
    parser: P,
    found: bool,
}

impl<P: Parser> Source for Text<P> {
    fn next(&mut self) -> Result<Option<Request>> {
        while let Some((number, line)) = self.lines.next()? {
            let request = self.parser.line(line);
            if let Some(request) = request.with_context(|| format!("line {number}"))? {
                self.found = true;
                return Ok(Some(request));
            }
        }
        if !self.found {
            if let Some(hint) = self.parser.hint() {
                bail!("it holds no request: {hint}");
            }
        }
        Ok(None)
    }

    fn flaws(&self) -> Vec<String> {
        self.parser.flaws()
    }
}
