// SPDX-License-Identifier: GPL-2.0

//! The settings file: a version, then a TOML table for each policy.

use crate::{
    change::{self, Change},
    error::Error,
    sysfs::Sysfs,
    value::Value,
};
use anyhow::{Context, Result};
use std::{fs, ops::Range, path::Path};
use toml_edit::{ImDocument, Value as Toml};

const VERSION: i64 = 1;

pub(crate) fn apply(sysfs: &Sysfs, file: &Path, check: bool) -> Result<()> {
    let name = file.display().to_string();
    let bytes = fs::read(file).with_context(|| format!("cannot read {name}"))?;
    let changes = parse(&name, &bytes)?;
    if check {
        changes
            .iter()
            .try_for_each(|change| change.inverse(sysfs).map(drop))
    } else {
        change::apply(sysfs, &changes)
    }
}

fn parse(file: &str, bytes: &[u8]) -> Result<Vec<Change>, Error> {
    let place = |span: Option<Range<usize>>| {
        let before = &bytes[..span.map_or(0, |span| span.start).min(bytes.len())];
        format!("{file}:{}", before.split(|&byte| byte == b'\n').count())
    };
    let invalid = |span, why: &str| Error::Invalid(format!("{}: {why}", place(span)));
    let text = std::str::from_utf8(bytes)
        .map_err(|error| invalid(Some(error.valid_up_to()..0), "save this file as UTF-8"))?;
    let document = ImDocument::parse(text)
        .map_err(|error| invalid(error.span(), &error.message().replace('\n', "; ")))?;

    let version = document.get("version");
    let version =
        version.ok_or_else(|| invalid(None, &format!("start with 'version = {VERSION}'")))?;
    if version.as_integer() != Some(VERSION) {
        return Err(invalid(
            version.span(),
            &format!("this pagewise reads only version = {VERSION}"),
        ));
    }

    let mut changes = Vec::new();
    for (policy, item) in document.iter().filter(|(key, _)| *key != "version") {
        let misplaced = || {
            invalid(
                item.span(),
                &format!("{policy:?} belongs under a [POLICY] heading"),
            )
        };
        for (tunable, item) in item.as_table_like().ok_or_else(misplaced)?.iter() {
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
