// SPDX-License-Identifier: GPL-2.0

//! The `What:` lines of `Documentation/ABI`.

use anyhow::{Context, Result};
use pagewise_kit::{self as kit, SYSFS};
use std::fs;

/// Every documented path below the module's directory, with `{a,b}` expanded.
pub fn documented() -> Result<Vec<String>> {
    let mut patterns = Vec::new();
    for entry in fs::read_dir("Documentation/ABI").context("reading Documentation/ABI")? {
        let text = kit::read(entry?.path())?;
        let paths = text
            .lines()
            .filter_map(|line| line.strip_prefix("What:"))
            .map(str::trim);
        patterns.extend(
            paths
                .filter(|path| path.starts_with(SYSFS))
                .flat_map(expand),
        );
    }
    Ok(patterns)
}

/// Splits `head{inside}tail` at its first pair of brackets.
fn brackets(text: &str, open: char, close: char) -> Option<(&str, &str, &str)> {
    let (head, rest) = text.split_once(open)?;
    let (inside, tail) = rest.split_once(close)?;
    Some((head, inside, tail))
}

fn expand(pattern: &str) -> Vec<String> {
    match brackets(pattern, '{', '}') {
        Some((head, choices, tail)) => choices
            .split(',')
            .flat_map(|choice| expand(&format!("{head}{choice}{tail}")))
            .collect(),
        None => vec![pattern.trim_end_matches('/').into()],
    }
}

/// Whether `path` fits `pattern`, in which `<word>` stands for part of one name.
pub fn matches(pattern: &str, path: &str) -> bool {
    let Some((head, _, tail)) = brackets(pattern, '<', '>') else {
        return pattern == path;
    };
    let Some(rest) = path.strip_prefix(head) else {
        return false;
    };
    let longest = rest.find('/').unwrap_or(rest.len());
    (1..=longest).any(|length| rest.get(length..).is_some_and(|rest| matches(tail, rest)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_stay_within_a_name() {
        assert_eq!(expand("/{a,b}_{c,d}/"), ["/a_c", "/a_d", "/b_c", "/b_d"]);
        assert!(matches("/<policy>/node<N>", "/ncc/node12"));
        assert!(!matches("/<policy>/node<N>", "/ncc/node"));
        assert!(!matches("/<policy>/enabled", "/ncc/stats/enabled"));
    }
}
