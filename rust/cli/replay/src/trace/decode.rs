// SPDX-License-Identifier: GPL-2.0

//! Undoing compression and text encodings, which are told from the contents.

use anyhow::{bail, Context, Result};
use flate2::read::MultiGzDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};
use std::io::{self, BufRead, BufReader, Cursor, Read};

const HEAD_BYTES: u64 = 8192;
const MAX_LAYERS: usize = 4;

/// A stream whose first bytes can be looked at.
pub(super) struct Peeked {
    pub(super) head: Vec<u8>,
    rest: Box<dyn Read>,
}

impl Peeked {
    fn new(mut rest: Box<dyn Read>) -> Result<Self> {
        let mut head = Vec::new();
        let read = rest.by_ref().take(HEAD_BYTES).read_to_end(&mut head);
        read.context("cannot read it")?;
        Ok(Self { head, rest })
    }

    pub(super) fn into_reader(self) -> Box<dyn Read> {
        Box::new(Cursor::new(self.head).chain(self.rest))
    }
}

pub(super) fn decompress(mut input: Box<dyn Read>) -> Result<Peeked> {
    for _ in 0..MAX_LAYERS {
        let peeked = Peeked::new(input)?;
        input = match peeked.head[..] {
            [0x1f, 0x8b, 8, ..] => Box::new(MultiGzDecoder::new(peeked.into_reader())),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Box::new(Zstd {
                input: BufReader::new(peeked.into_reader()),
                frame: FrameDecoder::new(),
            }),
            [0xfd, b'7', b'z', b'X', b'Z', ..] => {
                bail!("it is compressed by xz: pipe it from xzcat")
            }
            [b'B', b'Z', b'h', ..] => bail!("it is compressed by bzip2: pipe it from bzcat"),
            [b'P', b'K', 3, 4, ..] => {
                bail!("it is a zip archive or a spreadsheet: export the trace")
            }
            [_, 0x74, 0x61, 0x65, ..] if peeked.head.contains(&0) => {
                bail!("it is the raw output of blktrace: pipe it through blkparse")
            }
            _ => return Ok(peeked),
        };
    }
    bail!("it is compressed too many times over")
}

/// Reads every frame of a zstd stream; the library's reader stops after one.
struct Zstd {
    input: BufReader<Box<dyn Read>>,
    frame: FrameDecoder,
}

impl Zstd {
    /// Starts the next frame, and returns whether there was one.
    fn next_frame(&mut self) -> io::Result<bool> {
        let stored = self.frame.get_checksum_from_data();
        if stored.is_some() && stored != self.frame.get_calculated_checksum() {
            return Err(io::Error::other("the zstd checksum is wrong"));
        }
        while !self.input.fill_buf()?.is_empty() {
            let skip = match self.frame.reset(&mut self.input) {
                Ok(()) => return Ok(true),
                Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                    length,
                    ..
                })) => length,
                Err(error) => return Err(damaged(error)),
            };
            io::copy(&mut self.input.by_ref().take(skip.into()), &mut io::sink())?;
        }
        Ok(false)
    }
}

fn damaged(error: FrameDecoderError) -> io::Error {
    io::Error::other(format!("the zstd data is damaged or cut short ({error})"))
}

impl Read for Zstd {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                let strategy = BlockDecodingStrategy::UptoBlocks(1);
                let decoded = self.frame.decode_blocks(&mut self.input, strategy);
                decoded.map_err(damaged)?;
            } else if !self.next_frame()? {
                return Ok(0);
            }
        }
        self.frame.read(buffer)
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
