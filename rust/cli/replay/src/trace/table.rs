// SPDX-License-Identifier: GPL-2.0

//! One block a line, or delimited columns under an optional title and header.

use super::field::{is_filler, number, quote, short_number};
use super::lines::trim;
use super::options::TraceOptions;
use super::request::{Request, PAGE_BYTES};
use super::text::Parser;
use anyhow::{bail, ensure, Context, Result};

/// Names of the block's column, the likeliest first, and the bytes that each counts.
const BLOCK_NAMES: [(&str, u64); 16] = [
    ("lbn", 512),
    ("lba", 512),
    ("sector", 512),
    ("block", PAGE_BYTES),
    ("blockid", PAGE_BYTES),
    ("blocknumber", PAGE_BYTES),
    ("blockno", PAGE_BYTES),
    ("blk", PAGE_BYTES),
    ("page", PAGE_BYTES),
    ("pageid", PAGE_BYTES),
    ("objid", PAGE_BYTES),
    ("objectid", PAGE_BYTES),
    ("offset", 1),
    ("address", 1),
    ("key", PAGE_BYTES),
    ("id", PAGE_BYTES),
];
const SIZE_NAMES: [&str; 5] = ["size", "bytes", "length", "objsize", "iosize"];
/// Lines of title and header. More prose than this is not a trace.
const MAX_PREAMBLE: usize = 16;

/// A space stands for any run of white space.
fn delimiter_of(line: &[u8]) -> u8 {
    let mut delimiters = b"\t;|,:".iter().copied();
    delimiters.find(|byte| line.contains(byte)).unwrap_or(b' ')
}

/// The fields of a line, without their quotes and padding.
fn fields(line: &[u8], delimiter: u8) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    let ends_field = move |&byte: &u8| {
        quoted ^= byte == b'"';
        !quoted && (byte == delimiter || delimiter == b' ' && byte == b'\t')
    };
    let fields = line.split(ends_field).map(trim);
    let fields = fields.filter(move |field| delimiter != b' ' || !field.is_empty());
    fields.map(|field| match field {
        [b'"', inner @ .., b'"'] | [b'=', b'"', inner @ .., b'"'] | [b'\'', inner @ .., b'\''] => {
            trim(inner)
        }
        _ => field,
    })
}

/// The number of fields up to the last that is not empty.
fn width(line: &[u8], delimiter: u8) -> usize {
    let filled = fields(line, delimiter)
        .enumerate()
        .filter(|(_, f)| !f.is_empty());
    filled.last().map_or(0, |(index, _)| index + 1)
}

fn without_comment(line: &[u8]) -> &[u8] {
    let comment = line
        .windows(2)
        .position(|pair| matches!(pair, [b' ' | b'\t', b'#']));
    comment.map_or(line, |start| trim(&line[..start]))
}

/// A column's name without case or punctuation.
fn plain(name: &[u8]) -> String {
    let letters = name.iter().filter(|byte| byte.is_ascii_alphanumeric());
    letters
        .map(|byte| byte.to_ascii_lowercase() as char)
        .collect()
}

struct Layout {
    delimiter: u8,
    columns: usize,
    block: usize,
    /// With `--sizes`: their column, if there is one, and the bytes that a block number counts.
    sizes: Option<(Option<usize>, u64)>,
}

pub(super) struct Table {
    options: TraceOptions,
    /// The lines before the first row that are not comments.
    preamble: Vec<Vec<u8>>,
    /// The last comment before the first row, which may be the header.
    comment: Vec<u8>,
    layout: Option<Layout>,
}

impl Table {
    pub(super) fn new(options: &TraceOptions) -> Self {
        Self {
            options: options.clone(),
            preamble: Vec::new(),
            comment: Vec::new(),
            layout: None,
        }
    }

    /// Whether a line is the first row rather than a title or a header.
    fn is_row(&self, line: &[u8]) -> bool {
        let delimiter = delimiter_of(line);
        let mut filled = fields(line, delimiter).filter(|field| !field.is_empty());
        let numeric = |field: &[u8]| matches!(field, [b'0'..=b'9' | b'-' | b'+' | b'.', ..]);
        // A row may start with a word, where the block's column is known.
        let has_block = |layout: Layout| {
            let block = fields(line, layout.delimiter).nth(layout.block);
            block.is_some_and(numeric)
        };
        filled.next().is_some_and(numeric) || self.layout_for(line).is_ok_and(has_block)
    }

    /// Finds the columns, given the first row.
    fn layout_for(&self, row: &[u8]) -> Result<Layout> {
        let header = self.preamble.last().unwrap_or(&self.comment);
        let delimiter = match delimiter_of(header) {
            shared if row.contains(&shared) && width(header, shared) > 1 && shared != b' ' => {
                shared
            }
            b' ' if delimiter_of(row) == b':' => b' ',
            _ => delimiter_of(row),
        };
        let mut names: Vec<_> = fields(header, delimiter).map(plain).collect();
        let mut columns = width(row, delimiter);
        let named = width(header, delimiter);
        if named < columns || named > columns && (columns == 1 || self.preamble.is_empty()) {
            names.clear();
        }
        columns = columns.max(names.len());

        let find = |name: &str| names.iter().position(|column| column == name);
        let chosen = |column: &String| {
            let by_number = column.parse().ok().filter(|n| (1..=columns).contains(n));
            let index = by_number
                .map(|n: usize| n - 1)
                .or(find(&plain(column.as_bytes())));
            index.with_context(|| format!("there is no column {column:?}"))
        };
        let block = match &self.options.column {
            Some(column) => chosen(column)?,
            None if columns == 1 => 0,
            None => BLOCK_NAMES
                .iter()
                .find_map(|(name, _)| find(name))
                .with_context(|| {
                    let row = quote(row);
                    format!("{row} has {columns} columns: say which holds the block with --column")
                })?,
        };
        let size = match &self.options.size_column {
            Some(column) => Some(chosen(column)?),
            None => SIZE_NAMES.into_iter().find_map(find),
        };
        let by_name = BLOCK_NAMES
            .iter()
            .find(|(name, _)| find(name) == Some(block));
        let unit = self.options.unit.or(by_name.map(|&(_, unit)| unit));
        Ok(Layout {
            delimiter,
            columns,
            block,
            sizes: self
                .options
                .sizes
                .then_some((size, unit.unwrap_or(PAGE_BYTES))),
        })
    }

    fn slow_line(&mut self, line: &[u8]) -> Result<Option<Request>> {
        if is_filler(line) {
            if self.layout.is_none() && line[0] == b'#' {
                self.comment = trim(&line[1..]).to_vec();
            }
            return Ok(None);
        }
        // A code fence, or a spreadsheet's sums.
        let starts = |word: &str| {
            line.get(..word.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
        };
        if starts("```") || self.layout.is_some() && starts("total") {
            return Ok(None);
        }
        let line = without_comment(line);
        if self.layout.is_none() {
            if !self.is_row(line) {
                ensure!(
                    self.preamble.len() < MAX_PREAMBLE,
                    "{} holds no block number",
                    quote(line)
                );
                // After the header, prose is a bad row; only a header may follow a title.
                let last = self.preamble.last();
                if last.is_some_and(|last| last != line && is_header(last)) && !is_header(line) {
                    bail!("{} holds no block number", quote(line));
                }
                self.preamble.push(line.to_vec());
                return Ok(None);
            }
            self.layout = Some(self.layout_for(line)?);
        }
        match self.layout.as_ref().map(|layout| layout.parse(line)) {
            // Files that were joined repeat their header.
            Some(Err(_)) if self.preamble.iter().any(|header| header == line) => Ok(None),
            request => request.transpose(),
        }
    }
}

/// Whether a line names a column of blocks.
fn is_header(line: &[u8]) -> bool {
    let delimiter = delimiter_of(line);
    let known = |field| BLOCK_NAMES.iter().any(|(name, _)| *name == plain(field));
    // A title can have such a word in it.
    (delimiter != b' ' || width(line, delimiter) == 1) && fields(line, delimiter).any(known)
}

impl Layout {
    fn parse(&self, line: &[u8]) -> Result<Request> {
        let (mut block, mut size) = (None, None);
        let size_column = self.sizes.and_then(|(column, _)| column);
        for (index, field) in fields(line, self.delimiter).enumerate() {
            if index == self.block {
                block = Some(field);
            }
            if Some(index) == size_column {
                size = Some(field);
            }
            ensure!(
                index < self.columns || field.iter().all(|byte| b",;".contains(byte)),
                "{} has more than {} column(s)",
                quote(line),
                self.columns
            );
        }
        let missing = |column: usize| format!("{} has no column {}", quote(line), column + 1);
        let block = number(block.with_context(|| missing(self.block))?)?;
        match self.sizes {
            None => Ok(Request::one(block)),
            Some((None, unit)) => Request::span(block, unit, 1),
            Some((Some(column), unit)) => {
                Request::span(block, unit, number(size.with_context(|| missing(column))?)?)
            }
        }
    }
}

impl Parser for Table {
    #[inline]
    fn line(&mut self, line: &[u8]) -> Result<Option<Request>> {
        if let Some(Layout {
            columns: 1,
            sizes: None,
            ..
        }) = self.layout
        {
            if let Some(block) = short_number(line) {
                return Ok(Some(Request::one(block)));
            }
        }
        self.slow_line(line)
    }

    fn hint(&self) -> Option<String> {
        let first = self.preamble.first()?;
        Some(format!(
            "no line from line 1 on has a block number; it starts {}",
            quote(first)
        ))
    }
}
