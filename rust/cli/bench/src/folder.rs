// SPDX-License-Identifier: GPL-2.0

//! A policy's folder of results, from which no later run takes anything.
//!
//! `results.json` has the latest comparison of each workload. Cells of different commands never
//! mix, since the kernel may have changed between them: a comparison that is replaced moves to
//! `earlier/`, and goes only if the new one repeats all its runs.

use crate::{
    cache::Digest,
    output::html,
    results::{lock, write_atomically, Comparison, Results, Status},
};
use anyhow::{Context, Result};
use pagewise_text::{explain, note};
use std::{collections::HashSet, fs, path::PathBuf};

pub struct Folder {
    pub path: PathBuf,
    /// The workloads that this command has written.
    written: HashSet<String>,
    /// What they replaced, and where that is now.
    replaced: Vec<(Comparison, PathBuf)>,
}

/// What was run, with which seed, and gave a result.
fn finished(comparison: &Comparison) -> HashSet<(&str, u64)> {
    let mut all = HashSet::new();
    for cell in &comparison.cells {
        let runs = cell.runs.iter().filter(|run| run.status != Status::Failed);
        all.extend(runs.map(|run| (cell.recipe.as_str(), run.seed)));
    }
    all
}

impl Folder {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            written: HashSet::new(),
            replaced: Vec::new(),
        }
    }

    fn aside(&self, digest: Digest) -> PathBuf {
        self.path.join(format!("earlier/{digest}.json"))
    }

    /// The comparisons in the file. One that cannot be read is moved out of the way.
    fn present(&self, policy: &str) -> Result<Vec<Comparison>> {
        let path = self.path.join("results.json");
        if !path.exists() {
            return Ok(Vec::new());
        }
        let error = match Results::read(&path, policy) {
            Ok(results) => return Ok(results.workloads),
            Err(error) => error,
        };
        let aside = self.aside(Digest::of(&std::time::SystemTime::now()));
        fs::create_dir_all(aside.with_file_name(""))
            .and_then(|()| fs::rename(&path, &aside))
            .with_context(|| format!("cannot move {} aside", path.display()))?;
        note!("{}; it is now {}", explain(&error), aside.display());
        Ok(Vec::new())
    }

    /// Puts `new` first in the JSON and the report, before the other workloads.
    pub fn write(&mut self, new: &Results) -> Result<()> {
        let _lock = lock(&self.path)?;
        let mut kept = self.present(&new.policy)?;
        let mut all = Vec::new();
        for comparison in &new.workloads {
            let same = kept.iter().position(|old| old.name == comparison.name);
            if comparison.cells.is_empty() && same.is_some() {
                continue;
            }
            let first = self.written.insert(comparison.name.clone());
            if let Some(old) = same.map(|index| kept.remove(index)).filter(|_| first) {
                let json = Results::new(&new.policy, vec![old.clone()]).to_json()?;
                let path = self.aside(Digest::of(&json));
                write_atomically(&path, &json)?;
                self.replaced.push((old, path));
            }
            all.push(comparison.clone());
        }
        all.extend(kept);
        let all = Results::new(&new.policy, all);
        write_atomically(&self.path.join("results.json"), &all.to_json()?)?;
        write_atomically(&self.path.join("report.html"), &html::render(&all)?)
    }

    /// Writes the last of `new`, and says where the runs are that it has not repeated.
    pub fn finish(&mut self, new: &Results) -> Result<()> {
        self.write(new)?;
        for (old, path) in self.replaced.drain(..) {
            if new
                .workload(&old.name)
                .is_some_and(|new| finished(&old).is_subset(&finished(new)))
            {
                let _ = fs::remove_file(path);
            } else {
                note!("Earlier runs of {} are in {}", old.name, path.display());
            }
        }
        let _ = fs::remove_dir(self.path.join("earlier"));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{cache::entries, results::tests::cell, workload::Workload};
    use std::path::Path;

    /// One command: nothing has finished at first, and then a run for each time.
    fn bench(folder: &Path, name: &str, times: &[f64], status: Status) {
        let mut workload = Workload::parse("ncc", "version = 1\ntitle = 'T'\nrun = ''").unwrap();
        workload.name = name.into();
        let mut cell = cell("on", &[], times);
        cell.runs.iter_mut().for_each(|run| run.status = status);
        let results = |cells| Results::new("ncc", vec![Comparison::new(&workload, cells)]);
        let mut folder = Folder::new(folder.into());
        folder.write(&results(Vec::new())).unwrap();
        folder.finish(&results(vec![cell])).unwrap();
    }

    fn times(path: &Path) -> Vec<(String, Option<f64>)> {
        let time = |w: &Comparison| Some(w.cells[0].spread("time")?.median);
        let workloads = Results::read(path, "ncc").unwrap().workloads;
        workloads
            .iter()
            .map(|w| (w.name.clone(), time(w)))
            .collect()
    }

    #[test]
    fn only_a_run_that_was_repeated_is_dropped() {
        let top = tempfile::tempdir().unwrap();
        let (top, latest) = (top.path(), top.path().join("results.json"));
        let earlier = || {
            let files = entries(&top.join("earlier")).unwrap_or_default();
            let all = files.iter().flat_map(|path| times(path));
            all.filter_map(|(_, time)| time).sum::<f64>()
        };
        bench(top, "a", &[1.0], Status::Ok);
        bench(top, "b", &[2.0], Status::Ok);
        bench(top, "a", &[3.0, 5.0], Status::Ok);
        let expected = [("a".into(), Some(4.0)), ("b".into(), Some(2.0))];
        assert_eq!((times(&latest), earlier()), (expected.into(), 0.0));
        let report = fs::read_to_string(top.join("report.html")).unwrap();
        assert!(report.contains("<h2>a: ") && report.contains("<h2>b: "));

        bench(top, "a", &[8.0], Status::Ok);
        assert_eq!(earlier(), 4.0);
        bench(top, "b", &[9.0], Status::Failed);
        assert_eq!(earlier(), 4.0 + 2.0);
    }

    #[test]
    fn a_file_of_another_version_is_moved_and_not_overwritten() {
        let top = tempfile::tempdir().unwrap();
        fs::write(top.path().join("results.json"), "{\"version\": 2}").unwrap();
        bench(top.path(), "a", &[1.0], Status::Ok);
        let moved = entries(&top.path().join("earlier")).unwrap();
        assert_eq!(fs::read(&moved[0]).unwrap(), b"{\"version\": 2}");
    }
}
