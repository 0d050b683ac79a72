// SPDX-License-Identifier: GPL-2.0

//! Changing several settings as one: all of them take effect, or none.

use crate::{abi, cgroups, error::Error, sysfs::Sysfs};
use anyhow::{anyhow, bail, Result};
use nix::errno::Errno;
use pagewise_text::note;
use std::io;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Target {
    Tunable {
        policy: String,
        tunable: String,
    },
    /// The `memory.pagewise` of the cgroup with this name.
    Cgroup(String),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Change {
    pub(crate) target: Target,
    pub(crate) value: String,
    /// The file and line that asked for it.
    pub(crate) origin: Option<String>,
}

impl Change {
    pub(crate) fn new(policy: &str, tunable: &str, value: &str) -> Self {
        let (policy, tunable) = (policy.into(), tunable.into());
        Self::of(Target::Tunable { policy, tunable }, value)
    }

    pub(crate) fn of(target: Target, value: &str) -> Self {
        Self {
            target,
            value: value.into(),
            origin: None,
        }
    }

    pub(crate) fn cgroup(&self) -> Option<&str> {
        match &self.target {
            Target::Cgroup(name) => Some(name),
            Target::Tunable { .. } => None,
        }
    }

    fn is_switch(&self) -> bool {
        matches!(&self.target, Target::Tunable { tunable, .. } if tunable == "enabled")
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
        match &self.target {
            Target::Tunable { policy, tunable } => sysfs.write(policy, tunable, &self.value),
            Target::Cgroup(name) => sysfs.cgroups.write(name, &self.value),
        }
    }

    pub(crate) fn locate(&self, error: anyhow::Error) -> anyhow::Error {
        match &self.origin {
            Some(origin) => error.context(origin.clone()),
            None => error,
        }
    }

    /// The change that would restore the present value. Fails on a wrong name.
    pub(crate) fn inverse(&self, sysfs: &Sysfs) -> Result<Self> {
        let present = || match &self.target {
            Target::Tunable { policy, tunable } => {
                Ok(sysfs.policy(policy)?.tunable(tunable)?.to_string())
            }
            Target::Cgroup(name) => {
                cgroups::setting(&self.value, &sysfs.choosable())?;
                Ok(sysfs.cgroups.choice(name)?.setting)
            }
        };
        let present = present().map_err(|error| self.locate(error))?;
        Ok(Self::of(self.target.clone(), &present))
    }

    fn explain(&self, error: &io::Error) -> anyhow::Error {
        let (value, errno) = (
            &self.value,
            Errno::from_raw(error.raw_os_error().unwrap_or(0)),
        );
        let (policy, tunable) = match (&self.target, errno) {
            (_, Errno::EACCES | Errno::EPERM) => return self.locate(Error::NotRoot.into()),
            (Target::Cgroup(name), _) => {
                return self.locate(anyhow!(
                    "cannot set the cgroup {name:?} to {value}: {error}"
                ))
            }
            (Target::Tunable { policy, tunable }, _) => (policy, tunable),
        };
        self.locate(match errno {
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
/// tunables and cgroups, and a refused value is found before any policy starts.
pub(crate) fn apply(sysfs: &Sysfs, changes: &[Change]) -> Result<()> {
    let mut steps = Vec::new();
    for change in changes {
        steps.push((change, change.inverse(sysfs)?));
    }
    steps.sort_by_key(
        |(change, _)| match (change.is_switch(), change.value.as_str()) {
            (true, "0") => 0,
            (true, _) => 2,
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
                        note!("pagewise: while undoing: {:#}", step.explain(&error));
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
