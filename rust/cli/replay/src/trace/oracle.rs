// SPDX-License-Identifier: GPL-2.0

//! libCacheSim's oracleGeneral: records of a time, an id, a size and the id's next access.

use super::options::TraceOptions;
use super::request::{Request, Source, PAGE_BYTES};
use anyhow::{ensure, Context, Result};
use std::io::{BufRead, BufReader, Read};

const RECORD_BYTES: usize = 24;

pub(super) struct Oracle {
    input: BufReader<Box<dyn Read>>,
    /// The bytes that an id counts, if sizes are honoured.
    unit: Option<u64>,
    number: u64,
}

impl Oracle {
    pub(super) fn new(input: Box<dyn Read>, options: &TraceOptions) -> Self {
        Self {
            input: BufReader::with_capacity(1 << 16, input),
            unit: options.sizes.then(|| options.unit.unwrap_or(PAGE_BYTES)),
            number: 0,
        }
    }

    fn record(&mut self) -> Result<Option<Request>> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut record = [0; RECORD_BYTES];
        let read = self.input.read_exact(&mut record);
        read.context("it is cut short, or the file is not a trace")?;
        let id = u64::from_le_bytes(record[4..12].try_into()?);
        let size = u32::from_le_bytes(record[12..16].try_into()?);
        let next = i64::from_le_bytes(record[16..].try_into()?);
        // The format has no signature; this is all that tells it from other binary data.
        ensure!(
            record != [0; RECORD_BYTES],
            "it is all zeros, so the file has a hole or is not a trace"
        );
        ensure!(
            matches!(next, -2..0x1_0000_0000_0000 | i64::MAX),
            "its next access is {next}, so the file is damaged or is not a trace"
        );
        match self.unit {
            Some(unit) => Request::span(id, unit, size.into()).map(Some),
            None => Ok(Some(Request::one(id))),
        }
    }
}

impl Source for Oracle {
    fn next(&mut self) -> Result<Option<Request>> {
        self.number += 1;
        let record = self.record();
        record.with_context(|| format!("oracleGeneral record {}", self.number))
    }
}
