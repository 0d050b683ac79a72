// SPDX-License-Identifier: GPL-2.0

//! What a file in sysfs holds.

use serde::{Serialize, Serializer};
use std::fmt;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value {
    Number(u64),
    /// Several numbers on a line, such as one for each node.
    List(Vec<u64>),
    /// `name value` lines, or `name=value` words, in the kernel's order.
    Table(Vec<(String, u64)>),
    Text(String),
}

impl Value {
    pub(crate) fn parse(text: &str) -> Self {
        let text = text.trim();
        let words = text.split_whitespace().map(|word| word.split_once('='));
        let lines = text.lines().map(|line| line.split_once(' '));
        let numbers: Result<Vec<u64>, _> = text.split(' ').map(str::parse).collect();
        match (numbers.as_deref(), table(words).or_else(|| table(lines))) {
            (Ok(&[number]), _) => Self::Number(number),
            (Ok(numbers), _) => Self::List(numbers.into()),
            (_, Some(rows)) => Self::Table(rows),
            _ => Self::Text(text.into()),
        }
    }

    pub(crate) fn number(&self) -> Option<u64> {
        match self {
            Self::Number(number) => Some(*number),
            _ => None,
        }
    }
}

fn table<'a>(
    pairs: impl Iterator<Item = Option<(&'a str, &'a str)>>,
) -> Option<Vec<(String, u64)>> {
    let mut rows: Vec<(String, u64)> = Vec::new();
    for pair in pairs {
        let (name, number) = pair?;
        if rows.iter().any(|(other, _)| other == name) {
            return None;
        }
        rows.push((name.into(), number.trim().parse().ok()?));
    }
    (!rows.is_empty()).then_some(rows)
}

/// Escapes what a terminal would obey. Any user can name a process.
pub(crate) fn printable(text: &str) -> String {
    let shown = |c: char| {
        if "\"'\\".contains(c) {
            c.into()
        } else {
            c.escape_debug().to_string()
        }
    };
    text.chars().map(shown).collect()
}

/// Always one line.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&printable(&match self {
            Self::Number(number) => number.to_string(),
            Self::List(numbers) => numbers
                .iter()
                .map(u64::to_string)
                .collect::<Vec<_>>()
                .join(" "),
            Self::Table(rows) => rows
                .iter()
                .map(|(name, n)| format!("{name}={n}"))
                .collect::<Vec<_>>()
                .join(" "),
            Self::Text(text) => text.replace('\n', "; "),
        }))
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Number(number) => number.serialize(serializer),
            Self::List(numbers) => numbers.serialize(serializer),
            Self::Table(rows) => serializer.collect_map(rows.iter().map(|(name, n)| (name, n))),
            Self::Text(text) => text.serialize(serializer),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn tells_the_forms_apart() {
        let table = Value::Table(vec![("N0".into(), 5), ("N1".into(), 7)]);
        assert_eq!(Value::parse("42\n"), Value::Number(42));
        assert_eq!(Value::parse("5 7\n"), Value::List(vec![5, 7]));
        assert_eq!(Value::parse("N0=5 N1=7\n"), table);
        assert_eq!(Value::parse("N0 5\nN1 7\n"), table);
        for text in ["", "none", "12 make", "a 1\na 2"] {
            assert_eq!(Value::parse(text), Value::Text(text.into()));
        }
    }

    proptest! {
        #[test]
        fn no_control_character_is_shown(text in "[\\x00-\\x{a0}\\x{202e}]{0,20}") {
            let shown = Value::parse(&text).to_string();
            let obeyed = |c: char| c.is_control() || c == '\u{202e}';
            prop_assert!(!shown.contains(obeyed));
        }
    }
}
