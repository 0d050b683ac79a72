// SPDX-License-Identifier: GPL-2.0
//! What the model counted, and its JSON form.

use std::collections::BTreeMap;
use std::fs;
use std::ops::AddAssign;
use std::path::Path;

use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};

use crate::Config;

const VERSION: u32 = 1;

macro_rules! counts {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// One workload's events in one phase, in user and kernel mode together.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(default)]
        pub struct Counts {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl Counts {
            /// Every count, by its name in the report.
            pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> {
                [$((stringify!($name), self.$name),)*].into_iter()
            }
        }

        impl AddAssign for Counts {
            fn add_assign(&mut self, other: Self) {
                $(self.$name += other.$name;)*
            }
        }
    };
}

counts! {
    /// Each repetition of a string instruction counts as one.
    instructions,
    /// Loads and stores.
    accesses,
    /// Cache misses on memory of the CPU's own node.
    local_misses,
    /// Cache misses on memory of another node.
    remote_misses,
    /// The part of `local_misses` that kernel code made.
    kernel_local_misses,
    /// The part of `remote_misses` that kernel code made.
    kernel_remote_misses,
    /// TLB misses on user addresses.
    tlb_misses,
    /// The part of `tlb_misses` that found a huge page.
    tlb_misses_huge,
    /// Misses in the CPU's own cache that the socket's served; 0 if CPUs have none.
    llc_hits,
}

impl Counts {
    /// All cache misses.
    pub fn misses(&self) -> u64 {
        self.local_misses + self.remote_misses
    }

    /// The time that a 3 GHz processor would take if it ran an instruction a
    /// cycle and stalled for the whole of every miss.
    pub fn modelled_ns(&self) -> u64 {
        self.instructions / 3
            + self.llc_hits * 12
            + self.local_misses * 80
            + self.remote_misses * 140
            + self.tlb_misses * 15
    }
}

/// What happened between one `start` and the next `stop`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Phase {
    pub name: String,
    /// By label. Tasks without one are `other`.
    pub workloads: BTreeMap<String, Counts>,
}

impl Phase {
    /// The counts of the whole guest.
    pub fn total(&self) -> Counts {
        let mut total = Counts::default();
        self.workloads.values().for_each(|&counts| total += counts);
        total
    }
}

/// The finished phases of one boot, in order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    version: u32,
    pub config: Config,
    pub phases: Vec<Phase>,
}

impl Report {
    pub(crate) fn new(config: Config) -> Self {
        Self {
            version: VERSION,
            config,
            phases: Vec::new(),
        }
    }

    /// Reads a report that the plugin wrote.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let parsed = fs::read_to_string(path)
            .map_err(Into::into)
            .and_then(|text| Self::parse(&text));
        parsed.with_context(|| format!("cannot read the memory model's report {}", path.display()))
    }

    fn parse(text: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let text = text.trim_start_matches('\u{feff}');
        let Versioned { version } = serde_json::from_str(text)?;
        ensure!(version == VERSION, "it is version {version}, not {VERSION}");
        Ok(serde_json::from_str(text)?)
    }

    /// The last phase called `name`.
    pub fn phase(&self, name: &str) -> Result<&Phase> {
        let found = self.phases.iter().rfind(|phase| phase.name == name);
        found.with_context(|| format!("the guest finished no phase called '{name}'"))
    }

    pub(crate) fn write(&self, path: &Path) -> Result<()> {
        let text = serde_json::to_string_pretty(self)? + "\n";
        fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_version_is_refused_as_such() {
        let error = Report::parse(r#"{"version": 2, "phases": 0}"#).unwrap_err();
        assert_eq!(error.to_string(), "it is version 2, not 1");
    }
}
