// SPDX-License-Identifier: GPL-2.0

//! `Documentation/ABI`, built in, so that errors and metrics can quote it.

const TEXT: &str = include_str!(concat!(env!("OUT_DIR"), "/abi.txt"));

/// A documented path, in which `<word>` stands for part of one name.
pub struct Entry {
    pub pattern: String,
    pub description: String,
}

pub fn entries() -> Vec<Entry> {
    parse(TEXT)
}

/// What the manual says of a file below the module's directory.
pub(crate) fn describe(file: &str) -> Option<String> {
    let path = format!("{}/{file}", crate::sysfs::PATH);
    // The entry with the fewest placeholders is the most specific.
    let fitting = entries().into_iter().filter(|entry| entry.matches(&path));
    Some(
        fitting
            .min_by_key(|entry| entry.pattern.matches('<').count())?
            .description,
    )
}

fn parse(text: &str) -> Vec<Entry> {
    let mut entries: Vec<Entry> = Vec::new();
    // The entries from `first` on share the description that comes next.
    let (mut first, mut describing) = (0, false);
    for line in text.lines().filter(|line| !line.trim().is_empty()) {
        let words = match line
            .split_once(':')
            .filter(|_| !line.starts_with([' ', '\t']))
        {
            Some(("What", path)) => {
                first = entries
                    .iter()
                    .rposition(|e| !e.description.is_empty())
                    .map_or(0, |i| i + 1);
                let new = expand(path.trim()).into_iter();
                entries.extend(new.map(|pattern| Entry {
                    pattern,
                    description: String::new(),
                }));
                describing = false;
                continue;
            }
            Some((tag, rest)) => {
                describing = tag == "Description";
                rest
            }
            None => line,
        };
        for entry in entries[first..].iter_mut().filter(|_| describing) {
            let words = entry
                .description
                .split_whitespace()
                .chain(words.split_whitespace());
            entry.description = words.collect::<Vec<_>>().join(" ");
        }
    }
    entries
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

fn matches(pattern: &str, path: &str) -> bool {
    let Some((head, _, tail)) = brackets(pattern, '<', '>') else {
        return pattern == path;
    };
    let Some(rest) = path.strip_prefix(head) else {
        return false;
    };
    let longest = rest.find('/').unwrap_or(rest.len());
    (1..=longest).any(|length| rest.get(length..).is_some_and(|rest| matches(tail, rest)))
}

impl Entry {
    pub fn matches(&self, path: &str) -> bool {
        matches(&self.pattern, path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placeholders_stay_within_a_name() {
        assert!(matches("/<policy>/node<N>", "/ncc/node12"));
        assert!(!matches("/<policy>/node<N>", "/ncc/node"));
        assert!(!matches("/<policy>/enabled", "/ncc/stats/enabled"));
    }

    #[test]
    fn paths_share_the_description_below_them() {
        let text = "What:\t/{a,b}\nWhat:\t/c/\nDate:\tnow\nDescription:\n\tOne: two\n\n\tthree\n\
                    Users:\tnobody\n\nWhat: /d\nDescription: Four\n";
        let found: Vec<_> = parse(text)
            .iter()
            .map(|e| format!("{} {}", e.pattern, e.description))
            .collect();
        assert_eq!(
            found,
            [
                "/a One: two three",
                "/b One: two three",
                "/c One: two three",
                "/d Four"
            ]
        );
    }
}
