// SPDX-License-Identifier: GPL-2.0

//! Reads a workload, and refuses one that could not be run.

use crate::{budget::Budget, recipe::Recipe, workload::Workload};
use anyhow::{Context, Result};
use pagewise_text::Toml;
use std::path::Path;

const VERSION: i64 = 1;

impl Workload {
    pub fn load(policy: &str, path: &Path) -> Result<Self> {
        let load = || {
            let mut workload = Self::parse(policy, Toml::read(path)?)?;
            workload.name = path
                .file_stem()
                .unwrap_or_default()
                .to_string_lossy()
                .into();
            workload.folder = path.canonicalize()?.with_file_name("");
            anyhow::Ok(workload)
        };
        load().with_context(|| path.display().to_string())
    }

    pub fn parse(policy: &str, text: impl AsRef<[u8]>) -> Result<Self> {
        let workload: Self = Toml::parse(text.as_ref(), VERSION)?.deserialize()?;
        workload.complete(policy)
    }

    /// Fills in the defaults, and checks all that can be checked without a guest.
    pub fn complete(self, policy: &str) -> Result<Self> {
        let workload = self.with_defaults(policy)?;
        let points = workload.all_points()?;
        Recipe::sweep(&workload, &workload.compare, &points, &mut Budget::sweep())?;
        Ok(workload)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINIMAL: &str = "version = 1\ntitle = 'T'\nrun = '''\ntrue\n'''\n";

    #[test]
    fn a_script_gets_no_carriage_returns() {
        let workload = Workload::parse("ncc", MINIMAL.replace('\n', "\r\n")).unwrap();
        assert_eq!(workload.jobs["run"], "true\n");
        assert_eq!(workload.compare, ["off", "on"]);
    }

    #[test]
    fn refusals_name_the_cause() {
        let target = "[[target]]\ntitle = 'x'\n";
        for (more, cause) in [
            ("sedes = 3", "unknown field `sedes`"),
            ("seeds = 0", "at least 1"),
            ("seeds = 4000000000", "at most 100000"),
            ("compare = ['of']", "no variant 'of'"),
            ("params.n = []", "empty"),
            ("params.n = [1, 1]", "twice"),
            ("params.lru = 'new'", "classic or mglru"),
            ("params.'a b' = 1", "environment"),
            ("full.n = 1", "not in [params]"),
            ("machine.memory = '${size}'", "no parameter 'size'"),
            ("machine.memory = 'lots'", "512M"),
            ("machine.cpus = 2", "one CPU"),
            ("set.'/etc/motd' = 1", "/proc/sys"),
            ("set.'../token/enabled' = 1", "/proc/sys"),
            ("cgroup.'../memory.max' = 1", "cgroup's file"),
            ("derive.x = 'on.time'", "cannot name a variant"),
            (&format!("{target}value = 'time'"), "needs a variant"),
            (
                &format!("{target}value = 'on[n=1].time'"),
                "no point has n=1",
            ),
            (
                &format!("{target}value = '1'\nwhere.n = 1"),
                "matches no point",
            ),
        ] {
            let error = Workload::parse("ncc", format!("{MINIMAL}{more}")).unwrap_err();
            assert!(format!("{error:#}").contains(cause), "{more}: {error:#}");
        }
        let error = Workload::parse("ncc", "version = 2\nnew = 1").unwrap_err();
        assert!(error.to_string().contains("version = 1"));
    }
}
