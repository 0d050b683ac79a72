// SPDX-License-Identifier: GPL-2.0

//! Reading traces.

mod blkparse;
mod compression;
mod decode;
mod lackey;
mod lines;
mod oracle;
mod recorded;
mod table;

use crate::cache::{Access, Kind};
use anyhow::{bail, ensure, Context, Result};
use compression::Allowance;
use lines::Lines;
use std::io::Read;

/// Requests that each cache takes at a time, so that it stays in the processor's.
pub(crate) const BATCH: usize = 16384;
const PAGE_BYTES: u64 = 4096;
const MAX_REQUEST_BYTES: u64 = 1 << 30;

/// A use of neighbouring blocks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub(crate) block: u64,
    pub(crate) pages: u32,
    kind: Kind,
}

impl Request {
    fn one(block: u64) -> Self {
        let kind = Kind::Read;
        Self {
            block,
            pages: 1,
            kind,
        }
    }

    /// The pages that `bytes` touch from an address in units of `unit` bytes.
    fn span(address: u64, unit: u64, bytes: u64) -> Result<Self> {
        ensure!(
            bytes <= MAX_REQUEST_BYTES,
            "a request of {bytes} bytes is larger than 1 GiB"
        );
        let start = u128::from(address) * u128::from(unit);
        let block =
            u64::try_from(start / u128::from(PAGE_BYTES)).context("the address is too large")?;
        let pages = (start as u64 % PAGE_BYTES + bytes.max(1)).div_ceil(PAGE_BYTES) as u32;
        Ok(Self {
            pages,
            ..Self::one(block)
        })
    }

    /// The accesses that the requests make.
    pub(crate) fn pages(requests: &[Self]) -> u64 {
        requests.iter().map(|r| u64::from(r.pages)).sum()
    }

    pub(crate) fn end(&self) -> u64 {
        self.block.wrapping_add(self.pages.into())
    }

    pub(crate) fn accesses(&self) -> impl DoubleEndedIterator<Item = Access> + '_ {
        (0..self.pages).map(|offset| Access {
            block: self.block.wrapping_add(offset.into()),
            kind: self.kind,
        })
    }
}

pub(crate) struct Trace {
    source: Box<dyn Source>,
    allowance: Allowance,
    /// A terminal would wait for more if it were read again.
    ended: bool,
}

impl Trace {
    /// Adds a batch to `requests`, and returns whether there were any.
    pub(crate) fn read(&mut self, requests: &mut Vec<Request>) -> Result<bool> {
        let before = requests.len();
        while !self.ended && requests.len() < before + BATCH {
            let request = self.source.next()?;
            self.ended = request.is_none();
            self.allowance.earn();
            requests.extend(request);
        }
        Ok(requests.len() > before)
    }

    /// What the trace has shown to be missing from it, once it has been read.
    pub(crate) fn flaws(&self) -> Vec<String> {
        self.source.flaws()
    }
}

trait Source {
    fn next(&mut self) -> Result<Option<Request>>;

    /// See [`Trace::flaws`].
    fn flaws(&self) -> Vec<String> {
        Vec::new()
    }
}

/// A text format.
trait Parser {
    /// The request on a line, if it has one. The line is trimmed and not empty.
    fn line(&mut self, line: &[u8]) -> Result<Option<Request>>;

    /// Says why a trace without any request has none.
    fn hint(&self) -> Option<String> {
        None
    }

    /// See [`Trace::flaws`].
    fn flaws(&self) -> Vec<String> {
        Vec::new()
    }
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq)]
enum Format {
    /// Tell from the contents
    Auto,
    /// One block a line, or columns
    #[value(alias = "txt", alias = "text")]
    Csv,
    /// libCacheSim's binary records
    #[value(name = "oracleGeneral", alias = "oracle")]
    OracleGeneral,
    /// The default output of blkparse
    Blkparse,
    /// The output of valgrind --tool=lackey --trace-mem=yes
    Lackey,
    /// The output of pagewise record
    Pagewise,
}

#[derive(clap::Args, Clone, Debug)]
pub(crate) struct TraceOptions {
    /// The trace's format
    #[arg(long, default_value = "auto", ignore_case = true)]
    format: Format,
    /// The column of block numbers, by name or from 1 [default: one named lbn, block, id...]
    #[arg(long, value_name = "COLUMN")]
    column: Option<String>,
    /// Split requests into 4 KiB pages by their sizes, instead of counting each as one
    #[arg(long)]
    sizes: bool,
    /// With --sizes, the column of sizes in bytes [default: one named size, bytes or length]
    #[arg(long, value_name = "COLUMN", requires = "sizes")]
    size_column: Option<String>,
    /// With --sizes, the bytes that a block number counts [default: by the column's name]
    #[arg(long, value_name = "BYTES", requires = "sizes")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=MAX_REQUEST_BYTES))]
    unit: Option<u64>,
    /// The blkparse events that are requests: Q for queued, D for issued
    #[arg(long, value_name = "LETTER", default_value = "Q")]
    action: String,
}

pub(crate) fn open(input: Box<dyn Read>, options: &TraceOptions) -> Result<Trace> {
    let allowance = Allowance::new();
    let mut input = compression::decompress(input, &allowance)?;
    let mut format = options.format;
    if format != Format::OracleGeneral {
        match decode::Encoding::of(&input.head)? {
            Some(encoding) => input = encoding.decode(input)?,
            None if format == Format::Auto => format = Format::OracleGeneral,
            None => bail!("it is binary, not text"),
        }
    }
    if format == Format::Auto {
        let mut lines = input.head.split(|byte| b"\r\n".contains(byte));
        if lines.clone().any(recorded::is_header) {
            format = Format::Pagewise;
        } else if lines.clone().any(lackey::is_own) {
            format = Format::Lackey;
        } else if lines.any(blkparse::is_event) {
            format = Format::Blkparse;
        }
    }
    let input = input.into_reader();
    let source = match format {
        Format::Auto | Format::Csv => text(input, table::Table::new(options)),
        Format::OracleGeneral => Box::new(oracle::Oracle::new(input, options)),
        Format::Blkparse => text(input, blkparse::Blkparse::new(options)),
        Format::Lackey => text(input, lackey::Lackey),
        Format::Pagewise => text(input, recorded::Recorded::default()),
    };
    Ok(Trace {
        source,
        allowance,
        ended: false,
    })
}

fn text(input: Box<dyn Read>, parser: impl Parser + 'static) -> Box<dyn Source> {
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

/// Whether a line is a comment, or a separator such as `*`, `-----` or `,,,`.
fn is_filler(line: &[u8]) -> bool {
    let separator = |byte: &u8| b"*-=_~+|,;:\"' \t".contains(byte);
    let comment = matches!(line, [b'#' | b'%', ..] | [b'/', b'/', ..]);
    (comment && !is_error_cell(line)) || line.iter().all(separator)
}

/// Whether a line starts with what a spreadsheet puts in a cell that it cannot work out.
fn is_error_cell(line: &[u8]) -> bool {
    let errors = "#N/A #REF! #VALUE! #DIV/0! #NAME? #NUM! #NULL! #SPILL! #CALC!".split(' ');
    errors.map(str::as_bytes).any(|cell| line.starts_with(cell))
}

/// The start of a field, fit for a message.
fn quote(field: &[u8]) -> String {
    let shown = String::from_utf8_lossy(&field[..field.len().min(40)]);
    format!("{shown:?}{}", if field.len() > 40 { "..." } else { "" })
}

/// A decimal number that cannot overflow.
#[inline]
fn short_number(field: &[u8]) -> Option<u64> {
    let digit = |sum: u64, byte: &u8| {
        byte.is_ascii_digit()
            .then(|| sum * 10 + u64::from(byte - b'0'))
    };
    (1..20)
        .contains(&field.len())
        .then(|| field.iter().try_fold(0, digit))?
}

/// A whole number, also as `0x1f`, `+31` or `31.0`.
fn number(field: &[u8]) -> Result<u64> {
    let spelled = || {
        let text = std::str::from_utf8(field).ok()?;
        match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
            Some(hex) => u64::from_str_radix(hex, 16).ok(),
            // Not `.000`, which may be a group of thousands.
            None => (text.strip_suffix(".0").or(text.strip_suffix(".00")))
                .unwrap_or(text)
                .parse()
                .ok(),
        }
    };
    let number = short_number(field).or_else(spelled);
    number.with_context(|| format!("{} is not a whole number from 0 to 2^64 - 1", quote(field)))
}
