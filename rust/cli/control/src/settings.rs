// SPDX-License-Identifier: GPL-2.0

//! The settings file: a version, a TOML table for each policy, and one for the cgroups.

use crate::{
    cgroups,
    change::{self, Change, Target},
    error::Error,
    sysfs::Sysfs,
    value::Value,
};
use anyhow::{anyhow, Context, Result};
use pagewise_text::{explain, note, Fault};
use std::{collections::HashSet, io, ops::Range, path::Path};
use toml_edit::{ImDocument, Item, Key, Value as Toml};

const VERSION: i64 = 1;
const CGROUPS: &str = "cgroups";
/// Absent cgroups beyond this many are only counted.
const MAX_NOTES: usize = 20;

pub(crate) fn read(file: &Path) -> Result<Vec<Change>> {
    let name = file.display().to_string();
    let bytes = match pagewise_text::Toml::read(file) {
        Err(error) if error.kind() == io::ErrorKind::FileTooLarge => {
            return Err(Error::Invalid(format!("{name}: {error}")).into());
        }
        read => read.with_context(|| format!("cannot read {name}"))?,
    };
    Ok(parse(&name, &bytes)?)
}

/// Whether a change can be made now. Cgroups come and go, so one that is absent is no error.
fn is_due(sysfs: &Sysfs, choosable: &[String], change: &Change) -> Result<bool> {
    let Some(name) = change.cgroup() else {
        return Ok(true);
    };
    cgroups::setting(&change.value, choosable).map_err(|error| change.locate(error.into()))?;
    Ok(sysfs.cgroups.exists(name))
}

pub(crate) fn apply(sysfs: &Sysfs, file: &Path, check: bool, only_cgroups: bool) -> Result<()> {
    let (choosable, mut changes, mut absent) = (sysfs.choosable(), Vec::new(), 0);
    for change in read(file)? {
        match (is_due(sysfs, &choosable, &change)?, change.cgroup()) {
            (_, None) if only_cgroups => {}
            (true, _) => changes.push(change),
            (false, Some(name)) if !only_cgroups => {
                absent += 1;
                if absent <= MAX_NOTES {
                    let why = anyhow!("skipped, since there is no cgroup {name:?} just now");
                    note!("pagewise: {}", explain(&change.locate(why)));
                }
            }
            (false, _) => {}
        }
    }
    if absent > MAX_NOTES {
        note!("pagewise: skipped {} more such cgroups", absent - MAX_NOTES);
    }
    if check {
        changes
            .iter()
            .try_for_each(|change| change.inverse(sysfs).map(drop))
    } else {
        change::apply(sysfs, &changes)
    }
}

fn parse(file: &str, bytes: &[u8]) -> Result<Vec<Change>, Error> {
    let toml = pagewise_text::Toml::parse(bytes, VERSION)
        .map_err(|Fault { line, why }| Error::Invalid(format!("{file}:{line}: {why}")))?;
    let place = |span| format!("{file}:{}", toml.line(span));
    let invalid = |span, why: &str| Error::Invalid(format!("{}: {why}", place(span)));

    let (document, mut changes, mut cgroups) = (&toml.document, Vec::new(), HashSet::new());
    for (policy, item) in document.iter().filter(|(key, _)| *key != "version") {
        let misplaced = || {
            invalid(
                item.span(),
                &format!("{policy:?} belongs under a [POLICY] heading"),
            )
        };
        for (tunable, item) in item.as_table_like().ok_or_else(misplaced)?.iter() {
            if policy == CGROUPS {
                let span = item.span().or_else(|| key_span(document, tunable));
                let change = cgroup_change(tunable, item);
                let change = change.map_err(|why| invalid(span.clone(), &why.to_string()))?;
                if !cgroups.insert(change.target.clone()) {
                    return Err(invalid(span, "this cgroup has a line already"));
                }
                let origin = Some(place(span));
                changes.push(Change { origin, ..change });
                continue;
            }
            let value = match item.as_value() {
                Some(Toml::Integer(number)) => number.value().to_string(),
                Some(Toml::Boolean(flag)) => u8::from(*flag.value()).to_string(),
                Some(Toml::String(text)) => text.value().clone(),
                _ => {
                    let why = format!("{policy}.{tunable} takes a whole number, true or false");
                    return Err(invalid(item.span(), &why));
                }
            };
            let origin = Some(place(item.span()));
            changes.push(Change {
                origin,
                ..Change::new(policy, tunable, &value)
            });
        }
    }
    Ok(changes)
}

/// Where a key of the cgroups' table stands. A dotted key's value has no place of its own.
fn key_span(document: &ImDocument<String>, key: &str) -> Option<Range<usize>> {
    document.get(CGROUPS)?.as_table_like()?.key(key)?.span()
}

/// Reads `"system.slice/db.service" = ["ncc", "srm"]`, or `= "none"`.
fn cgroup_change(name: &str, item: &Item) -> Result<Change, Error> {
    let words = match item.as_value() {
        Some(Toml::String(text)) => Some(text.value().clone()),
        Some(Toml::Array(list)) if list.is_empty() => Some("none".into()),
        Some(Toml::Array(list)) => {
            let names: Option<Vec<_>> = list.iter().map(Toml::as_str).collect();
            names.map(|names| names.join(" "))
        }
        _ => None,
    };
    let words = words.ok_or(Error::Invalid(
        r#"expected a line like "system.slice/db.service" = ["ncc"], with the quotes"#.into(),
    ))?;
    let words: Vec<_> = words.split_whitespace().collect();
    Ok(Change::of(
        Target::Cgroup(cgroups::name(name)?),
        &words.join(" "),
    ))
}

/// A settings file that would restore the present state.
pub(crate) fn current(sysfs: &Sysfs) -> Result<String> {
    let mut text = format!("version = {VERSION}\n");
    for policy in sysfs.policies(&[])? {
        text += &format!("\n[{}]\nenabled = {}\n", policy.name, policy.enabled());
        for (name, value) in policy
            .tunables
            .iter()
            .filter(|(name, _)| *name != "enabled")
        {
            let value = match value {
                Value::Number(number) if *number <= i64::MAX as u64 => number.to_string(),
                other => Toml::from(other.to_string()).to_string(),
            };
            text += &format!("{name} = {value}\n");
        }
    }
    // Applied by root, a capped setting would grant what its owner could not.
    let mut choices = sysfs.cgroups.choices();
    choices.retain(|choice| !choice.is_capped());
    if !choices.is_empty() {
        text += &format!("\n[{CGROUPS}]\n");
    }
    for choice in choices {
        text += &format!(
            "{} = {}\n",
            Key::new(choice.cgroup),
            Toml::from(choice.setting)
        );
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn reads_what_editors_save() {
        for text in [
            "version = 1\n[ncc]\nenabled = true\nlimit = 1_000\n",
            "\u{feff}version = 1\r\n[ncc]\r\nenabled = 1\r\nlimit = \"1000\"",
            "version = 1\n\nncc.enabled = true # on\nncc.limit = 1000",
        ] {
            let changes = parse("f", text.as_bytes()).unwrap();
            let found: Vec<_> = changes
                .iter()
                .map(|c| (&c.value[..], c.origin.as_deref()))
                .collect();
            assert_eq!(found, [("1", Some("f:3")), ("1000", Some("f:4"))], "{text}");
        }
    }

    #[test]
    fn reads_cgroups() {
        let text = "version = 1\n[cgroups]\n'/' = []\n'a/b' = ['ncc', 'srm']\nc = 'inherit'";
        let changes = parse("f", text.as_bytes()).unwrap();
        let found: Vec<_> = changes
            .iter()
            .map(|c| (c.cgroup().unwrap(), &c.value[..]))
            .collect();
        assert_eq!(
            found,
            [("/", "none"), ("/a/b", "ncc srm"), ("/c", "inherit")]
        );
    }

    #[test]
    fn errors_name_the_line() {
        for (text, start) in [
            (&b""[..], "f:1: start with 'version = 1'"),
            (b"\nversion = 2", "f:2: this pagewise reads only"),
            (
                b"version = 1\nenabled = true",
                "f:2: \"enabled\" belongs under",
            ),
            (b"version = 1\n[ncc]\nlimit = 1.5", "f:3: ncc.limit takes"),
            (b"version = 1\n[ncc]\na = 1\na = 2", "f:4: duplicate key"),
            (b"version = 1\n[ncc\n", "f:2: "),
            (
                b"version = 1\n[cgroups]\ndb.service = 'ncc'",
                "f:3: expected a line like",
            ),
            (
                b"version = 1\n[cgroups]\na = [1]",
                "f:3: expected a line like",
            ),
            (
                b"version = 1\n[cgroups]\n'..' = 'all'",
                "f:3: \"..\" is not a cgroup",
            ),
            (
                b"version = 1\n[cgroups]\na = []\n'/a' = []",
                "f:4: this cgroup has",
            ),
            (b"version = 1\n# caf\xe9", "f:2: save this file as UTF-8"),
        ] {
            let error = parse("f", text).unwrap_err().to_string();
            assert!(error.starts_with(start), "{error}");
        }
    }

    proptest! {
        #[test]
        fn any_text_is_read_or_located(tail in "[a-c0-9=.\"\\[\\]{} \n\u{e9}]{0,40}") {
            if let Err(error) = parse("f", format!("version = 1\n{tail}").as_bytes()) {
                prop_assert!(error.to_string().starts_with("f:"));
            }
        }
    }
}
