// SPDX-License-Identifier: GPL-2.0

//! A TOML file that says which version of its format it has.

use crate::screen;
use serde::de::DeserializeOwned;
use std::{fmt, io, ops::Range, path::Path};
use toml_edit::{de::Deserializer, ImDocument};

const MAX_MIB: u64 = 8;

/// What is wrong with a file.
#[derive(Debug)]
pub struct Fault {
    pub line: usize,
    pub why: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.why)
    }
}

impl std::error::Error for Fault {}

/// The offsets at which a text's lines end.
struct Lines(Vec<usize>);

impl Lines {
    fn of(text: &[u8]) -> Self {
        Self((0..text.len()).filter(|&at| text[at] == b'\n').collect())
    }

    fn number(&self, span: Option<Range<usize>>) -> usize {
        let start = span.map_or(0, |span| span.start);
        1 + self.0.partition_point(|&end| end < start)
    }

    fn fault(&self, span: Option<Range<usize>>, why: &str) -> Fault {
        Fault {
            line: self.number(span),
            why: why.trim_end().replace('\n', "; "),
        }
    }
}

/// Decodes UTF-8, or UTF-16 that says so, as some editors write.
fn decode(bytes: &[u8]) -> Result<String, Fault> {
    let refuse = |at| Lines::of(bytes).fault(Some(at..at), "save this file as UTF-8");
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => {
            let text = std::str::from_utf8(bytes).map(String::from);
            return text.map_err(|error| refuse(error.valid_up_to()));
        }
    };
    let units: Vec<_> = bytes.chunks_exact(2).map(|b| unit([b[0], b[1]])).collect();
    String::from_utf16(&units).map_err(|_| refuse(0))
}

pub struct Toml {
    pub document: ImDocument<String>,
    lines: Lines,
}

impl Toml {
    /// The bytes of a file that is not too large to parse.
    pub fn read(path: &Path) -> io::Result<Vec<u8>> {
        crate::read(path, MAX_MIB)
    }

    /// Checks the version before the caller sees any key: another's keys would only mislead.
    pub fn parse(bytes: &[u8], version: i64) -> Result<Self, Fault> {
        let text = decode(bytes)?;
        // Wide text without a byte-order mark passes for UTF-8.
        if text.bytes().take(2).any(|byte| byte == 0) {
            let why = "this is not plain text; save it as UTF-8".into();
            return Err(Fault { line: 1, why });
        }
        // A shell takes a carriage return for part of a word.
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        let lines = Lines::of(text.as_bytes());
        if let Some((at, why)) = screen::first_fault(&text) {
            return Err(lines.fault(Some(at..at), &why));
        }
        let document = ImDocument::parse(text).map_err(|e| lines.fault(e.span(), e.message()))?;
        let Some(found) = document.get("version") else {
            return Err(lines.fault(None, &format!("start with 'version = {version}'")));
        };
        let why = match found.as_integer() {
            Some(found) if found == version => return Ok(Self { document, lines }),
            Some(found) => {
                format!("this pagewise reads only version = {version}, not version {found}")
            }
            None if found.is_str() => format!("write version = {version}, without quotes"),
            None => format!("write version = {version}, as a whole number"),
        };
        Err(lines.fault(found.span(), &why))
    }

    /// The line on which a part of the document starts.
    pub fn line(&self, span: Option<Range<usize>>) -> usize {
        self.lines.number(span)
    }

    pub fn deserialize<T: DeserializeOwned>(self) -> Result<T, Fault> {
        let value = T::deserialize(Deserializer::from(self.document));
        value.map_err(|error| self.lines.fault(error.span(), error.message()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn refusal(text: &str) -> String {
        Toml::parse(text.as_bytes(), 1).err().unwrap().to_string()
    }

    #[test]
    fn editors_encodings_read_alike() {
        let text = "\u{feff}version = 1\r\n# é\u{a0}\r\nrun = '''\r\n\u{a0}x\r\n'''\r\n";
        let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        let forms: [Vec<u8>; 3] = [
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
            text.into(),
        ];
        for bytes in forms {
            let toml = Toml::parse(&bytes, 1).unwrap();
            assert_eq!(toml.document["run"].as_str(), Some("\u{a0}x\n"));
            assert_eq!(toml.line(toml.document["run"].span()), 3);
        }
    }

    #[test]
    fn refusals_name_the_line_and_the_cause() {
        for (text, start) in [
            ("", "line 1: start with 'version = 1'"),
            ("\nversion = 2", "line 2: this pagewise reads only"),
            ("version = '1'", "line 1: write version = 1, without quotes"),
            ("version = 1.0", "line 1: write version = 1, as a whole"),
            ("version = 1\ra = 1\r", "line 1: a line ends in CR alone"),
            ("# a\rversion = 1\r", "line 1: a line ends in CR alone"),
            ("\nversion\u{a0}= 1", "line 2: there is a no-break space"),
            ("a = 'b'\u{a0}", "line 1: there is a no-break space"),
            ("a = \u{201c}b\u{201d}", "line 1: there is a curly quote"),
            ("\n\u{200b}a = 1", "line 2: there is an invisible mark"),
            ("v\0e\0r\0", "line 1: this is not plain text"),
            ("a = 1\na = 2", "line 2: duplicate key"),
        ] {
            assert!(refusal(text).starts_with(start), "{}", refusal(text));
        }
    }

    #[test]
    fn depth_and_size_are_bounded() {
        let nested = |brackets: usize, dots: usize| {
            let open = format!("{{{}a =", "a.".repeat(dots)).repeat(brackets);
            format!("version = 1\nx = {open} 1 {}", "}".repeat(brackets))
        };
        assert!(Toml::parse(nested(8, 3).as_bytes(), 1).is_ok());
        for text in [nested(70, 69), nested(9, 3), "[".repeat(1 << 20)] {
            assert!(refusal(&text).ends_with("more than 32 deep"));
        }
        let list = |length| format!("version = 1\nx = [{}]", "{ a.b = 1.5 },\n".repeat(length));
        assert!(Toml::parse(list(1000).as_bytes(), 1).is_ok());
        assert!(refusal(&list(60_000)).ends_with("more than 250000 items"));
    }

    proptest! {
        #[test]
        fn screening_refuses_nothing_that_parses(
            tail in "(a|b|1| = |\\.|'|\"|\\[|\\]|\\{|\\}|,|#|\n|\r|\u{a0}){0,12}"
        ) {
            let text = format!("x = {tail}");
            let parses = ImDocument::parse(text.as_str()).is_ok();
            prop_assert!(screen::first_fault(&text).is_none() || !parses);
        }
    }
}
