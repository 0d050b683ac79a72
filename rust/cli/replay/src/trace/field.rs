// SPDX-License-Identifier: GPL-2.0

//! The parts of a line.

use anyhow::{Context, Result};

/// Whether a line is a comment, or a separator such as `*`, `-----` or `,,,`.
pub(super) fn is_filler(line: &[u8]) -> bool {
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
pub(super) fn quote(field: &[u8]) -> String {
    let shown = String::from_utf8_lossy(&field[..field.len().min(40)]);
    format!("{shown:?}{}", if field.len() > 40 { "..." } else { "" })
}

/// A decimal number that cannot overflow.
#[inline]
pub(super) fn short_number(field: &[u8]) -> Option<u64> {
    let digit = |sum: u64, byte: &u8| {
        byte.is_ascii_digit()
            .then(|| sum * 10 + u64::from(byte - b'0'))
    };
    (1..20)
        .contains(&field.len())
        .then(|| field.iter().try_fold(0, digit))?
}

/// A whole number, also as `0x1f`, `+31` or `31.0`.
pub(super) fn number(field: &[u8]) -> Result<u64> {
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
