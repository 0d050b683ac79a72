// SPDX-License-Identifier: GPL-2.0

//! Undoing text encodings, which are told from the contents.

use anyhow::{bail, Context, Result};
use std::io::{self, BufRead, Cursor, Read};

const HEAD_BYTES: u64 = 8192;

/// A stream whose first bytes can be looked at.
pub(super) struct Peeked {
    pub(super) head: Vec<u8>,
    rest: Box<dyn Read>,
}

impl Peeked {
    pub(super) fn new(mut rest: Box<dyn Read>) -> Result<Self> {
        let mut head = Vec::new();
        let read = rest.by_ref().take(HEAD_BYTES).read_to_end(&mut head);
        read.context("cannot read it")?;
        Ok(Self { head, rest })
    }

    pub(super) fn into_reader(self) -> Box<dyn Read> {
        Box::new(Cursor::new(self.head).chain(self.rest))
    }
}

#[derive(Clone, Copy)]
pub(super) enum Encoding {
    /// UTF-8, or any other superset of ASCII.
    Bytes,
    Utf16(fn([u8; 2]) -> u16),
}

impl Encoding {
    /// The encoding of what starts with `head`, or `None` if it is not text.
    pub(super) fn of(head: &[u8]) -> Result<Option<Self>> {
        if matches!(
            head,
            [0xff, 0xfe, 0, 0, 1..=255, 0, 0, 0, ..] | [0, 0, 0xfe, 0xff, 0, 0, 0, ..]
        ) {
            bail!("it is UTF-32 text: save it as UTF-8");
        }
        for unit in [u16::from_le_bytes, u16::from_be_bytes] {
            let units = || head.chunks_exact(2).map(|pair| unit([pair[0], pair[1]]));
            let ascii = units().filter(|&unit| unit < 0x80).count();
            if 4 * ascii > head.len() && !units().any(|unit| unit < 9) {
                return Ok(Some(Self::Utf16(unit)));
            }
        }
        // A damaged line far into a text is left for the parser to name.
        let start = &head[..head.len().min(48)];
        let controls = head.iter().filter(|&&byte| byte < 9).count();
        let binary =
            start.iter().filter(|&&byte| byte < 9).count() > 2 || controls > head.len() / 8;
        Ok((!binary).then_some(Self::Bytes))
    }

    pub(super) fn decode(self, input: Peeked) -> Result<Peeked> {
        match self {
            Self::Bytes => Ok(input),
            Self::Utf16(unit) => Peeked::new(Box::new(Utf16 {
                input: input.into_reader(),
                unit,
                decoded: Cursor::default(),
            })),
        }
    }
}

/// Turns UTF-16 into UTF-8.
struct Utf16 {
    input: Box<dyn Read>,
    unit: fn([u8; 2]) -> u16,
    decoded: Cursor<Vec<u8>>,
}

impl Read for Utf16 {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.decoded.fill_buf()?.is_empty() {
            let mut bytes = Vec::new();
            self.input.by_ref().take(1 << 16).read_to_end(&mut bytes)?;
            if bytes.len() % 2 == 1 {
                return Err(io::Error::other("the UTF-16 text is cut short"));
            }
            let units = bytes
                .chunks_exact(2)
                .map(|pair| (self.unit)([pair[0], pair[1]]));
            // A pair of surrogates may be cut in two here, but no number contains one.
            let text = String::from_utf16_lossy(&units.collect::<Vec<_>>());
            self.decoded = Cursor::new(text.into_bytes());
        }
        self.decoded.read(buffer)
    }
}
