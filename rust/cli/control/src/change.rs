// SPDX-License-Identifier: GPL-2.0

//! Changing several settings as one: all of them take effect, or none.

use crate::{abi, error::Error, sysfs::Sysfs};
use anyhow::{anyhow, bail, Result};
use nix::errno::Errno;
use std::io;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Change {
    pub(crate) policy: String,
    pub(crate) tunable: String,
    pub(crate) value: String,
    /// The file and line that asked for it.
    pub(crate) origin: Option<String>,
}

impl Change {
    pub(crate) fn new(policy: &str, tunable: &str, value: &str) -> Self {
        Self {
            policy: policy.into(),
            tunable: tunable.into(),
            value: value.into(),
            origin: None,
        }
    }

    /// Reads `ncc.threshold=3`, `ncc.threshold 3` or `ncc threshold 3`, repeated.
    pub(crate) fn from_words(words: &[String]) -> Result<Vec<Self>> {
        let mut parts = Vec::new();
        for word in words {
            let (name, value) = word
                .split_once('=')
                .map_or((&word[..], None), |(n, v)| (n, Some(v)));
            let pieces = if parts.len() % 3 == 0 { 2 } else { 1 };
            parts.extend(name.splitn(pieces, ['.', '/']).chain(value));
        }
        if parts.len() % 3 != 0 {
            bail!(Error::Invalid(
                "expected POLICY.TUNABLE=VALUE; 'pagewise get' lists them".into()
            ));
        }
        Ok(parts
            .chunks(3)
            .map(|part| Self::new(part[0], part[1], part[2]))
            .collect())
    }

    fn write(&self, sysfs: &Sysfs) -> io::Result<()> {
        sysfs.write(&self.policy, &self.tunable, &self.value)
    }

    fn locate(&self, error: anyhow::Error) -> anyhow::Error {
        match &self.origin {
            Some(origin) => error.context(origin.clone()),
            None => error,
        }
    }

    /// The change that would restore the present value. Fails on a wrong name.
    pub(crate) fn inverse(&self, sysfs: &Sysfs) -> Result<Self> {
        let present = sysfs.policy(&self.policy).and_then(|policy| {
            Ok(Self::new(
                &self.policy,
                &self.tunable,
                &policy.tunable(&self.tunable)?.to_string(),
            ))
        });
        present.map_err(|error| self.locate(error))
    }

    fn explain(&self, error: &io::Error) -> anyhow::Error {
        let Self {
            policy,
            tunable,
            value,
            ..
        } = self;
        self.locate(match Errno::from_raw(error.raw_os_error().unwrap_or(0)) {
            Errno::EACCES | Errno::EPERM => Error::NotRoot.into(),
            Errno::EINVAL | Errno::ERANGE => {
                let manual = abi::describe(&format!("{policy}/{tunable}"));
                let manual = manual.map(|text| format!("\n  {text}")).unwrap_or_default();
                Error::Invalid(format!("{value:?} is not a valid {policy}.{tunable}{manual}")).into()
            }
            Errno::EBUSY if tunable != "enabled" => anyhow!(
                "{policy}.{tunable} is fixed while {policy} is on; run 'pagewise disable {policy}' first"
            ),
            _ => anyhow!("cannot set {policy}.{tunable} to {value}: {error}"),
        })
    }
}

/// Switches off first and on last, so that a policy starts with its new
/// tunables and a refused value is found before any policy starts.
pub(crate) fn apply(sysfs: &Sysfs, changes: &[Change]) -> Result<()> {
    let mut steps = Vec::new();
    for change in changes {
        steps.push((change, change.inverse(sysfs)?));
    }
    steps.sort_by_key(
        |(change, _)| match (change.tunable.as_str(), change.value.as_str()) {
            ("enabled", "0") => 0,
            ("enabled", _) => 2,
            _ => 1,
        },
    );
    let mut undo: Vec<&Change> = Vec::new();
    for (change, inverse) in &steps {
        match change.write(sysfs) {
            Ok(()) => undo.push(inverse),
            // A tunable that is fixed for now may already hold the value asked for.
            Err(error)
                if error.kind() == io::ErrorKind::ResourceBusy && change.value == inverse.value => {
            }
            Err(error) => {
                for step in undo.iter().rev() {
                    if let Err(error) = step.write(sysfs) {
                        eprintln!("pagewise: while undoing: {:#}", step.explain(&error));
                    }
                }
                return Err(change.explain(&error));
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_each_spelling() {
        let parse =
            |text: &str| Change::from_words(&text.split(' ').map(Into::into).collect::<Vec<_>>());
        let expected = [Change::new("a", "b", "1.5"), Change::new("c", "d", "2")];
        for text in ["a.b=1.5 c.d=2", "a.b 1.5 c/d 2", "a b 1.5 c d=2"] {
            assert_eq!(parse(text).unwrap(), expected, "{text}");
        }
        assert!(parse("a.b").is_err() && parse("a=1").is_err());
    }
}
