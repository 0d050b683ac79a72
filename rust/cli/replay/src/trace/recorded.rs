// SPDX-License-Identifier: GPL-2.0

//! What `pagewise record` writes: `pagewise-trace 1`, lines such as `read 8:1 1234 0 32`, and
//! `end lost 0`.

use super::field::{is_filler, number, quote};
use super::lines;
use super::request::{Request, MAX_REQUEST_BYTES, PAGE_BYTES};
use super::text::Parser;
use crate::access::Kind;
use anyhow::{bail, ensure, Result};
use std::collections::HashMap;

const MAGIC: &[u8] = b"pagewise-trace";
/// Each file has its own range of blocks, of this many bits.
const FILE_BITS: u32 = 36;

fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let words = line
        .split(|byte| b" \t,;\"".contains(byte))
        .map(lines::trim);
    words.filter(|word| !word.is_empty())
}

pub(super) fn is_header(line: &[u8]) -> bool {
    words(line).next() == Some(MAGIC)
}

#[derive(Default)]
pub(super) struct Recorded {
    /// Files by device and inode, numbered as they appear.
    files: HashMap<[u64; 3], u64>,
    /// Whether a header still waits for its `end`. Traces may be joined.
    open: bool,
    cut: bool,
    lost: u64,
}

impl Recorded {
    fn access(&mut self, kind: Kind, fields: &[&[u8]]) -> Result<Request> {
        let &[device, inode, page, pages] = fields else {
            bail!("expected KIND MAJOR:MINOR INODE PAGE PAGES");
        };
        let Some(colon) = device.iter().position(|&byte| byte == b':') else {
            bail!("{} is not a device's MAJOR:MINOR", quote(device));
        };
        let (major, minor) = (number(&device[..colon])?, number(&device[colon + 1..])?);
        let (inode, page, pages) = (number(inode)?, number(page)?, number(pages)?);
        // One read() moves less than 2 GiB.
        ensure!(
            (1..=2 * MAX_REQUEST_BYTES / PAGE_BYTES + 1).contains(&pages),
            "no access is {pages} pages long"
        );
        ensure!(
            page.saturating_add(pages) <= 1 << FILE_BITS,
            "the page is beyond 256 TiB"
        );
        let next = self.files.len() as u64;
        let file = *self.files.entry([major, minor, inode]).or_insert(next);
        ensure!(file >> (64 - FILE_BITS) == 0, "there are too many files");
        Ok(Request {
            block: file << FILE_BITS | page,
            pages: pages as u32,
            kind,
        })
    }
}

impl Parser for Recorded {
    fn line(&mut self, line: &[u8]) -> Result<Option<Request>> {
        let words: Vec<_> = words(line).collect();
        match words[..] {
            [b"read" | b"fault" | b"map", ..] => {
                return self.access(Kind::Read, &words[1..]).map(Some)
            }
            [b"write", ..] => return self.access(Kind::Write, &words[1..]).map(Some),
            [MAGIC, version] => {
                ensure!(
                    number(version)? == 1,
                    "this pagewise reads only pagewise-trace 1"
                );
                self.cut |= std::mem::replace(&mut self.open, true);
            }
            [b"end", b"lost", lost] => {
                self.lost = self.lost.saturating_add(number(lost)?);
                self.open = false;
            }
            _ => ensure!(
                is_filler(line),
                "{} is not a line of a recorded trace",
                quote(line)
            ),
        }
        Ok(None)
    }

    fn hint(&self) -> Option<String> {
        Some("the workload used no page cache; direct I/O and tmpfs are not recorded".into())
    }

    fn flaws(&self) -> Vec<String> {
        let lost = format!("{} events were lost while it was recorded", self.lost);
        let cut = "it has no end line, so it was cut short".to_string();
        let flaws = [(self.lost > 0, lost), (self.cut || self.open, cut)];
        flaws
            .into_iter()
            .filter_map(|(so, flaw)| so.then_some(flaw))
            .collect()
    }
}
