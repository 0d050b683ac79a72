// SPDX-License-Identifier: GPL-2.0

//! From the lines that tracefs prints to accesses.

use std::{collections::HashMap, fmt};

pub(super) const PAGE: u64 = 4096;
/// Tasks come and go, so what is known of them is forgotten once there are this many.
const MAX_TASKS: usize = 1 << 16;

/// A major and a minor number.
pub(super) type Device = (u64, u64);
/// A device and an inode.
pub(super) type FileId = (Device, u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Read,
    Write,
    /// A page fault that fault-around did not serve.
    Fault,
    /// Fault-around's whole window: the event does not say which page was touched.
    Map,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Access {
    pub(super) kind: Kind,
    pub(super) file: FileId,
    pub(super) page: u64,
    pub(super) pages: u64,
}

/// Its line in a trace.
impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            Kind::Read => "read",
            Kind::Write => "write",
            Kind::Fault => "fault",
            Kind::Map => "map",
        };
        let ((major, minor), inode) = self.file;
        write!(
            f,
            "{kind} {major}:{minor} {inode} {} {}",
            self.page, self.pages
        )
    }
}

/// Returns the file, and its first and last byte.
type Parse = fn(&[&str]) -> Option<(FileId, u64, u64)>;

/// A tracepoint, and how to read the words that it prints.
pub(super) struct Source {
    pub(super) system: &'static str,
    pub(super) event: &'static str,
    kind: Kind,
    parse: Parse,
}

const fn source(system: &'static str, event: &'static str, kind: Kind, parse: Parse) -> Source {
    Source {
        system,
        event,
        kind,
        parse,
    }
}

/// The page cache has no event for a write to a page that it holds, but these filesystems do.
pub(super) const SOURCES: &[Source] = &[
    source("filemap", "mm_filemap_get_pages", Kind::Read, filemap),
    source("filemap", "mm_filemap_map_pages", Kind::Map, filemap),
    source("filemap", "mm_filemap_fault", Kind::Fault, filemap),
    source("ext4", "ext4_da_write_begin", Kind::Write, ext4),
    source("ext4", "ext4_write_begin", Kind::Write, ext4),
    source("xfs", "xfs_file_buffered_write", Kind::Write, xfs),
];

pub(super) fn device(text: &str) -> Option<Device> {
    let (major, minor) = text.split_once([':', ','])?;
    Some((major.parse().ok()?, minor.parse().ok()?))
}

fn hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text.trim_start_matches("0x"), 16).ok()
}

fn filemap(words: &[&str]) -> Option<(FileId, u64, u64)> {
    let ["dev", dev, "ino", ino, "ofs", range, ..] = words else {
        return None;
    };
    let (first, last) = range.split_once('-').unwrap_or((range, range));
    Some((
        (device(dev)?, hex(ino)?),
        first.parse().ok()?,
        last.parse().ok()?,
    ))
}

fn span(file: FileId, first: u64, bytes: u64) -> Option<(FileId, u64, u64)> {
    Some((file, first, first.checked_add(bytes.checked_sub(1)?)?))
}

fn ext4(words: &[&str]) -> Option<(FileId, u64, u64)> {
    let ["dev", dev, "ino", ino, "pos", pos, "len", len, ..] = words else {
        return None;
    };
    span(
        (device(dev)?, ino.parse().ok()?),
        pos.parse().ok()?,
        len.parse().ok()?,
    )
}

fn xfs(words: &[&str]) -> Option<(FileId, u64, u64)> {
    let ["dev", dev, "ino", ino, "disize", _, "pos", pos, "bytecount", len, ..] = words else {
        return None;
    };
    span((device(dev)?, hex(ino)?), hex(pos)?, hex(len)?)
}

/// Reads `cat-42 [001] ..... 7.125: EVENT: WORDS` from the right: a task's name may be anything.
fn parse(line: &str) -> Option<(u32, Access)> {
    let mut parts = line.rsplitn(3, ": ");
    let (text, event, context) = (parts.next()?, parts.next()?, parts.next()?);
    let source = SOURCES.iter().find(|source| source.event == event)?;
    let (_, pid) = context.rsplit_once(" [")?.0.trim_end().rsplit_once('-')?;
    let (file, first, last) = (source.parse)(&text.split([' ', '=']).collect::<Vec<_>>())?;
    let access = Access {
        kind: source.kind,
        file,
        page: first / PAGE,
        pages: (last / PAGE).checked_sub(first / PAGE)? + 1,
    };
    Some((pid.parse().ok()?, access))
}

pub(super) struct Decoder {
    recorder: u32,
    /// What each task had left to read at its last event.
    reads: HashMap<u32, Access>,
}

impl Decoder {
    /// Leaves out the task `recorder`.
    pub(super) fn new(recorder: u32) -> Self {
        let reads = HashMap::new();
        Self { recorder, reads }
    }

    /// The access that a line begins. A long read fires again for each batch of folios, with the
    /// range that it has left; the first event has told of all that.
    pub(super) fn decode(&mut self, line: &str) -> Option<Access> {
        let (pid, access) = parse(line).filter(|(pid, _)| *pid != self.recorder)?;
        if access.kind != Kind::Read {
            return Some(access);
        }
        if self.reads.len() >= MAX_TASKS {
            self.reads.clear();
        }
        let continues = self.reads.insert(pid, access).is_some_and(|last| {
            last.file == access.file
                && last.page < access.page
                && last.page + last.pages == access.page + access.pages
        });
        (!continues).then_some(access)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn decode(lines: &[(&str, &str)]) -> Vec<String> {
        let mut decoder = Decoder::new(1);
        let line = |(task, text): &(&str, &str)| format!("{task}    [001] ..... 7.125: {text}");
        let accesses = lines.iter().filter_map(|pair| decoder.decode(&line(pair)));
        accesses.map(|access| access.to_string()).collect()
    }

    #[test]
    fn reads_each_event() {
        let found = decode(&[
            (
                "a: b [-7-42",
                "mm_filemap_get_pages: dev=8:1 ino=1f ofs=4096-16383",
            ),
            ("cat-42", "mm_filemap_map_pages: dev=8:1 ino=1f ofs=0-65535"),
            ("cat-42", "mm_filemap_fault: dev=8:1 ino=1f ofs=8192"),
            (
                "cat-42",
                "ext4_da_write_begin: dev 8,1 ino 31 pos 4095 len 1",
            ),
            (
                "cat-42",
                "xfs_file_buffered_write: dev 8:1 ino 0x1f disize 0x0 pos 0xfff bytecount 0x2",
            ),
            ("pagewise-1", "mm_filemap_fault: dev=8:1 ino=1f ofs=8192"),
        ]);
        let expected = [
            "read 8:1 31 1 3",
            "map 8:1 31 0 16",
            "fault 8:1 31 2 1",
            "write 8:1 31 0 1",
            "write 8:1 31 0 2",
        ];
        assert_eq!(found, expected);
    }

    #[test]
    fn a_long_read_counts_once() {
        let whole = "mm_filemap_get_pages: dev=8:1 ino=c ofs=0-262143";
        let rest = "mm_filemap_get_pages: dev=8:1 ino=c ofs=126976-262143";
        let found = decode(&[("a-2", whole), ("b-3", rest), ("a-2", rest), ("a-2", whole)]);
        assert_eq!(
            found,
            ["read 8:1 12 0 64", "read 8:1 12 31 33", "read 8:1 12 0 64"]
        );
    }

    proptest! {
        #[test]
        fn any_range_is_read_or_skipped(first: u64, last: u64) {
            let text = format!("mm_filemap_get_pages: dev=8:1 ino=c ofs={first}-{last}");
            let found = decode(&[("a-2", &text), ("a-2", &text)]);
            prop_assert_eq!(found.len(), if first / PAGE <= last / PAGE { 2 } else { 0 });
        }
    }
}
