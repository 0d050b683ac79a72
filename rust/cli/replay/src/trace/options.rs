// SPDX-License-Identifier: GPL-2.0

//! How a trace is to be read.

use super::request::MAX_REQUEST_BYTES;

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq)]
pub(super) enum Format {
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
    pub(super) format: Format,
    /// The column of block numbers, by name or from 1 [default: one named lbn, block, id...]
    #[arg(long, value_name = "COLUMN")]
    pub(super) column: Option<String>,
    /// Split requests into 4 KiB pages by their sizes, instead of counting each as one
    #[arg(long)]
    pub(super) sizes: bool,
    /// With --sizes, the column of sizes in bytes [default: one named size, bytes or length]
    #[arg(long, value_name = "COLUMN", requires = "sizes")]
    pub(super) size_column: Option<String>,
    /// With --sizes, the bytes that a block number counts [default: by the column's name]
    #[arg(long, value_name = "BYTES", requires = "sizes")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=MAX_REQUEST_BYTES))]
    pub(super) unit: Option<u64>,
    /// The blkparse events that are requests: Q for queued, D for issued
    #[arg(long, value_name = "LETTER", default_value = "Q")]
    pub(super) action: String,
}
