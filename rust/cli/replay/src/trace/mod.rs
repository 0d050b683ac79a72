// SPDX-License-Identifier: GPL-2.0

//! Reading traces.

mod blkparse;
mod compression;
mod decode;
mod field;
mod lackey;
mod lines;
mod options;
mod oracle;
mod recorded;
mod request;
mod table;
mod text;

pub(crate) use options::TraceOptions;
pub(crate) use request::Request;

use anyhow::{bail, Result};
use compression::Allowance;
use options::Format;
use request::Source;
use std::io::Read;
use text::text;

/// Requests that each cache takes at a time, so that it stays in the processor's.
pub(crate) const BATCH: usize = 16384;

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

    /// See [`Source::flaws`].
    pub(crate) fn flaws(&self) -> Vec<String> {
        self.source.flaws()
    }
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
