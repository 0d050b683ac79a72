// SPDX-License-Identifier: GPL-2.0
//! The plugin's arguments.

use std::path::PathBuf;

use anyhow::{bail, ensure, Context, Result};
use serde::{Deserialize, Serialize};

use crate::LINE_SHIFT;

/// The modelled hardware.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Config {
    /// The size of each socket's last-level cache.
    pub llc_kib: usize,
    pub llc_ways: usize,
    /// The parts of that cache among which a hash of the address chooses.
    #[serde(default = "one")]
    pub llc_slices: usize,
    /// The ways that a confined workload may fill.
    #[serde(default = "one")]
    pub llc_confined_ways: usize,
    /// The size of each CPU's own cache, or 0 for none.
    #[serde(default)]
    pub l2_kib: usize,
    #[serde(default = "l2_ways")]
    pub l2_ways: usize,
    /// Whether TLBs are modelled at all.
    pub tlb: bool,
    pub tlb_entries: usize,
    pub tlb_ways: usize,
    /// The run of contiguous small pages that one entry can cover, or 0.
    pub tlb_coalesce_kib: usize,
}

fn one() -> usize {
    1
}

fn l2_ways() -> usize {
    8
}

impl Default for Config {
    fn default() -> Self {
        Self {
            llc_kib: 4096,
            llc_ways: 16,
            llc_slices: one(),
            llc_confined_ways: one(),
            l2_kib: 0,
            l2_ways: l2_ways(),
            tlb: false,
            tlb_entries: 1536,
            tlb_ways: 12,
            tlb_coalesce_kib: 0,
        }
    }
}

impl Config {
    pub(crate) fn llc_lines(&self) -> usize {
        (self.llc_kib * 1024) >> LINE_SHIFT
    }

    pub(crate) fn l2_lines(&self) -> usize {
        (self.l2_kib * 1024) >> LINE_SHIFT
    }

    fn check(&self) -> Result<()> {
        let ways = match self.llc_slices {
            1 => "llc_ways",
            _ => "llc_ways times llc_slices",
        };
        let per_index = self.llc_ways * self.llc_slices;
        check_sets("llc_kib", self.llc_lines(), ways, per_index)?;
        ensure!(
            (1..=self.llc_ways).contains(&self.llc_confined_ways),
            "llc_confined_ways must be from 1 to llc_ways"
        );
        if self.l2_kib > 0 {
            check_sets("l2_kib", self.l2_lines(), "l2_ways", self.l2_ways)?;
        }
        check_sets("tlb_entries", self.tlb_entries, "tlb_ways", self.tlb_ways)?;
        let run = self.tlb_coalesce_kib;
        ensure!(
            run == 0 || (run.is_power_of_two() && (8..=1024).contains(&run)),
            "tlb_coalesce_kib must be 0, or a power of two from 8 to 1024"
        );
        Ok(())
    }
}

fn check_sets(size_name: &str, entries: usize, ways_name: &str, ways: usize) -> Result<()> {
    let sets = entries.checked_div(ways).unwrap_or(0);
    ensure!(
        sets.is_power_of_two() && sets * ways == entries,
        "{size_name} and {ways_name} must give a number of sets that is a power of two"
    );
    Ok(())
}

/// Everything that follows the plugin's path on QEMU's command line.
#[derive(Debug)]
pub struct Options {
    /// Where the report goes.
    pub out: PathBuf,
    pub config: Config,
}

impl Options {
    /// Parses `NAME=VALUE` arguments.
    pub fn parse<'a>(arguments: impl IntoIterator<Item = &'a str>) -> Result<Self> {
        const LARGEST: usize = 1 << 20;
        let mut config = Config::default();
        let mut out = None;
        for argument in arguments {
            let (name, value) = argument
                .split_once('=')
                .with_context(|| format!("'{argument}' is not NAME=VALUE"))?;
            let number = || {
                let parsed = value.parse().ok().filter(|&n: &usize| n <= LARGEST);
                parsed.with_context(|| format!("{name}: '{value}' is not a number up to {LARGEST}"))
            };
            match (name, value) {
                ("out", _) => out = Some(value.into()),
                ("llc_kib", _) => config.llc_kib = number()?,
                ("llc_ways", _) => config.llc_ways = number()?,
                ("llc_slices", _) => config.llc_slices = number()?,
                ("llc_confined_ways", _) => config.llc_confined_ways = number()?,
                ("l2_kib", _) => config.l2_kib = number()?,
                ("l2_ways", _) => config.l2_ways = number()?,
                ("tlb", "on" | "off") => config.tlb = value == "on",
                ("tlb", _) => bail!("tlb: '{value}' is neither on nor off"),
                ("tlb_entries", _) => config.tlb_entries = number()?,
                ("tlb_ways", _) => config.tlb_ways = number()?,
                ("tlb_coalesce_kib", _) => config.tlb_coalesce_kib = number()?,
                _ => bail!("there is no argument called '{name}'"),
            }
        }
        config.check()?;
        let out = out.context("out=FILE must say where the report goes")?;
        Ok(Self { out, config })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_override_the_defaults() {
        let options = Options::parse(["out=a=b.json", "llc_kib=3072", "llc_ways=12", "tlb=on"]);
        let Options { out, config } = options.unwrap();
        assert_eq!(out, PathBuf::from("a=b.json"));
        assert_eq!((config.llc_lines(), config.tlb), (49152, true));
    }

    #[test]
    fn a_refusal_names_the_argument() {
        for (argument, name) in [
            ("llc_kib=3000", "llc_kib"),
            ("llc_kib=0", "llc_kib"),
            ("llc_kib=4M", "llc_kib"),
            ("llc_kib=4294967296", "llc_kib"),
            ("llc_ways=0", "llc_ways"),
            ("llc_slices=0", "llc_slices"),
            ("llc_slices=3", "llc_slices"),
            ("llc_confined_ways=0", "llc_confined_ways"),
            ("llc_confined_ways=17", "llc_confined_ways"),
            ("l2_kib=100", "l2_kib"),
            ("tlb=maybe", "tlb"),
            ("tlb_entries=100", "tlb_entries"),
            ("tlb_coalesce_kib=4", "tlb_coalesce_kib"),
            ("colour=red", "colour"),
            ("verbose", "verbose"),
        ] {
            let error = Options::parse(["out=x", argument]).unwrap_err().to_string();
            assert!(error.contains(name), "{argument}: {error}");
        }
        assert!(Options::parse([]).unwrap_err().to_string().contains("out="));
    }
}
