// SPDX-License-Identifier: GPL-2.0

//! Undoing compression, which is told from the contents, with a bound on fruitless work.

use super::decode::Peeked;
use anyhow::{bail, Result};
use flate2::read::MultiGzDecoder;
use liblzma::{read::XzDecoder, stream};
use std::{
    cell::Cell,
    fmt,
    io::{self, Read},
    rc::Rc,
};

const MAX_LAYERS: usize = 4;
/// The largest that zstd writes, and more than xz's largest dictionary.
const MAX_WINDOW_LOG: u32 = 31;
const FIRST_ALLOWANCE: u64 = 256 << 20;
const ALLOWANCE_FOR_A_REQUEST: u64 = 4096;

/// The bytes that may still be read, in all layers together. Only requests earn more, so neither
/// endless blank lines nor a small file that expands to them can go on in silence.
#[derive(Clone)]
pub(super) struct Allowance(Rc<Cell<u64>>);

impl Allowance {
    pub(super) fn new() -> Self {
        Self(Rc::new(FIRST_ALLOWANCE.into()))
    }

    pub(super) fn earn(&self) {
        self.0.set(self.0.get() + ALLOWANCE_FOR_A_REQUEST);
    }

    fn spend(&self, bytes: usize) -> io::Result<()> {
        let left = self.0.get().checked_sub(bytes as u64).ok_or_else(|| {
            let mib = FIRST_ALLOWANCE >> 20;
            Explained::error(format!(
                "{mib} MiB went by with hardly a request, so this is not a trace"
            ))
        })?;
        self.0.set(left);
        Ok(())
    }
}

/// An error that the layers above pass on as it is.
#[derive(Debug)]
struct Explained(String);

impl Explained {
    fn error(why: String) -> io::Error {
        io::Error::other(Self(why))
    }
}

impl fmt::Display for Explained {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Explained {}

/// The input itself, or what a decompressor makes of the layer below.
struct Layer {
    input: Box<dyn Read>,
    compressor: Option<&'static str>,
    allowance: Allowance,
}

impl Layer {
    fn explain(&self, error: io::Error) -> io::Error {
        let explained = error.get_ref().is_some_and(|cause| cause.is::<Explained>());
        if explained || error.kind() == io::ErrorKind::Interrupted {
            return error;
        }
        // The zstd library gives only its words.
        let said = error.to_string();
        Explained::error(match self.compressor {
            None => said,
            Some(name) if said.contains("memory") => {
                format!("its {name} window is larger than 2 GiB, or than the free memory ({said})")
            }
            Some(name) => format!("the {name} data is damaged or cut short ({said})"),
        })
    }
}

impl Read for Layer {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.input.read(buffer);
        let read = read.map_err(|error| self.explain(error))?;
        self.allowance.spend(read).map(|()| read)
    }
}

pub(super) fn decompress(mut input: Box<dyn Read>, allowance: &Allowance) -> Result<Peeked> {
    let mut compressor = None;
    for _ in 0..MAX_LAYERS {
        let peeked = Peeked::new(Box::new(Layer {
            input,
            compressor,
            allowance: allowance.clone(),
        }))?;
        let (name, decoder): (_, Box<dyn Read>) = match peeked.head[..] {
            [0x1f, 0x8b, 8, ..] => ("gzip", Box::new(MultiGzDecoder::new(peeked.into_reader()))),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                let mut decoder = zstd::Decoder::new(peeked.into_reader())?;
                decoder.window_log_max(MAX_WINDOW_LOG)?;
                ("zstd", Box::new(decoder))
            }
            [0xfd, b'7', b'z', b'X', b'Z', ..] => {
                let streams =
                    stream::Stream::new_stream_decoder(1 << MAX_WINDOW_LOG, stream::CONCATENATED)?;
                let decoder = XzDecoder::new_stream(peeked.into_reader(), streams);
                ("xz", Box::new(decoder))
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
        (compressor, input) = (Some(name), decoder);
    }
    bail!("it is compressed too many times over")
}
