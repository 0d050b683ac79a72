// SPDX-License-Identifier: GPL-2.0

//! Looks through TOML for what its parser would choke on, or explain badly.

use toml_parser::{lexer::TokenKind, Source};

/// The parser bounds brackets and dotted keys apart, so their product can overflow its stack.
const MAX_DEPTH: usize = 32;
/// Each takes up to a kilobyte once it is parsed.
const MAX_ITEMS: usize = 250_000;

fn stray(character: char) -> String {
    let (what, advice) = match character {
        '\u{a0}' | '\u{2007}' | '\u{202f}' => ("a no-break space", "use a plain space"),
        _ if character.is_whitespace() => ("an unusual space", "use a plain space"),
        '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => ("an invisible mark", "delete it"),
        _ if character.is_control() => ("a control character", "delete it"),
        '\u{2018}'..='\u{201f}' => ("a curly quote", "use a straight one"),
        _ => ("a character that is not ASCII", "put it in quotes"),
    };
    format!("there is {what} (U+{:04X}); {advice}", character as u32)
}

/// The offset of the first such thing, and what it is.
pub(crate) fn first_fault(text: &str) -> Option<(usize, String)> {
    let mut returns = text.match_indices('\r').map(|(at, _)| at);
    if let Some(at) = returns.find(|&at| !text[at..].starts_with("\r\n")) {
        let why = "a line ends in CR alone; save this file with LF or CRLF line ends";
        return Some((at, why.into()));
    }
    // The depth inside each bracket that is open.
    let mut open = Vec::new();
    let (mut depth, mut items) = (0, 0);
    for token in Source::new(text).lex() {
        let (start, end) = (token.span().start(), token.span().end());
        match token.kind() {
            TokenKind::Atom => {
                let mut characters = text[start..end].chars();
                if let Some(character) = characters.find(|c| !c.is_ascii_graphic()) {
                    return Some((start, stray(character)));
                }
            }
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => {
                (depth, items) = (depth + 1, items + 1);
                open.push(depth);
            }
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => drop(open.pop()),
            TokenKind::Dot => (depth, items) = (depth + 1, items + 1),
            TokenKind::Equals => items += 1,
            TokenKind::Comma => (depth, items) = (*open.last().unwrap_or(&0), items + 1),
            TokenKind::Newline if open.is_empty() => depth = 0,
            _ => {}
        }
        if depth > MAX_DEPTH {
            let why = format!("brackets and dotted keys nest more than {MAX_DEPTH} deep");
            return Some((start, why));
        }
        if items > MAX_ITEMS {
            return Some((start, format!("there are more than {MAX_ITEMS} items")));
        }
    }
    None
}
