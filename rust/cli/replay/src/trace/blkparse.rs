// SPDX-License-Identifier: GPL-2.0

//! The default output of blkparse: `8,0 3 1 0.000 697 Q R 223490 + 8 [cat]`, then a summary.

use super::field::{is_filler, number, quote, short_number};
use super::lines;
use super::options::TraceOptions;
use super::request::Request;
use super::text::Parser;
use anyhow::{bail, ensure, Context, Result};

/// Each device has its own range of blocks, of this many bits.
const DEVICE_BITS: u32 = 52;

fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}

/// Whether a word is two numbers around `separator`.
fn is_pair(word: Option<&[u8]>, separator: u8) -> bool {
    let mut halves = word
        .unwrap_or_default()
        .splitn(2, |&byte| byte == separator);
    (0..2).all(|_| halves.next().and_then(short_number).is_some())
}

pub(super) fn is_event(line: &[u8]) -> bool {
    let mut words = words(lines::trim(line));
    is_pair(words.next(), b',') && is_pair(words.nth(2), b'.') && words.nth(2).is_some()
}

pub(super) struct Blkparse {
    action: String,
    devices: Vec<Vec<u8>>,
    /// Whether lines that are not events are expected: before the first, and in the summary.
    in_prose: bool,
}

impl Blkparse {
    pub(super) fn new(options: &TraceOptions) -> Self {
        Self {
            action: options.action.clone(),
            devices: Vec::new(),
            in_prose: true,
        }
    }

    fn device(&mut self, name: &[u8]) -> Result<u64> {
        let known = self.devices.iter().position(|device| device == name);
        let index = known.unwrap_or(self.devices.len());
        if known.is_none() {
            ensure!(
                index >> (64 - DEVICE_BITS) == 0,
                "there are too many devices"
            );
            self.devices.push(name.to_vec());
        }
        Ok((index as u64) << DEVICE_BITS)
    }
}

impl Parser for Blkparse {
    fn line(&mut self, line: &[u8]) -> Result<Option<Request>> {
        if !is_event(line) {
            let summaries = ["CPU", "Total", "Throughput", "Input file"];
            self.in_prose |= summaries
                .iter()
                .any(|word| line.starts_with(word.as_bytes()));
            let prose = self.in_prose && !line[0].is_ascii_digit();
            ensure!(
                prose || is_filler(line),
                "{} is not a blkparse event",
                quote(line)
            );
            return Ok(None);
        }
        self.in_prose = false;
        let mut words = words(line);
        let [device, _, _, _, _, action, kind, sector, plus, count] =
            std::array::from_fn(|_| words.next().unwrap_or_default());
        let moves_data = kind.iter().any(|letter| b"RW".contains(letter));
        // A flush or a pass-through command has no extent, only its process in brackets.
        let bracketed = |word: &[u8]| matches!(word, [b'[' | b'(', ..]);
        if action != self.action.as_bytes() || !moves_data || bracketed(sector) || bracketed(plus) {
            return Ok(None);
        }
        if plus != b"+" {
            bail!("the event lacks \"SECTOR + COUNT\"");
        }
        let bytes = number(count)?
            .checked_mul(512)
            .context("the size is absurd")?;
        let mut request = Request::span(number(sector)?, 512, bytes)?;
        ensure!(
            request.end() >> DEVICE_BITS == 0,
            "the sector is beyond any disk"
        );
        request.block |= self.device(device)?;
        Ok((bytes > 0).then_some(request))
    }

    fn hint(&self) -> Option<String> {
        let action = &self.action;
        Some(format!(
            "no read or write has the action {action}; see --action"
        ))
    }
}
