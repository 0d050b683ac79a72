// SPDX-License-Identifier: GPL-2.0

//! The results that the checkout keeps: one small file for each policy.

use crate::{
    figures,
    output::page,
    recipe::Recipe,
    results::{lock, write_atomically, Cell, Comparison, Results},
    select::declared,
    workload::Workload,
};
use anyhow::Result;
use pagewise_measure::GROUPS;
use pagewise_text::note;
use std::path::{Path, PathBuf};

fn path(checkout: &Path, policy: &str) -> PathBuf {
    checkout.join(format!("Documentation/results/{policy}.json"))
}

fn read(checkout: &Path, policy: &str) -> Result<Results> {
    let path = path(checkout, policy);
    match path.exists() {
        true => Results::read(&path, policy),
        false => Ok(Results::new(policy, Vec::new())),
    }
}

/// Of `sources`, the earliest cell for each thing that the declaration would run today.
fn merge(workload: &Workload, sources: &[&Results]) -> Result<Comparison> {
    let known = sources
        .iter()
        .filter_map(|results| results.workload(&workload.name));
    let known: Vec<_> = known.flat_map(|comparison| &comparison.cells).collect();
    let others = workload
        .variants
        .keys()
        .filter(|name| !workload.compare.contains(name));
    let measured = |name: &&String| known.iter().any(|cell| cell.variant == **name);
    let names: Vec<_> = workload
        .compare
        .iter()
        .chain(others)
        .filter(measured)
        .collect();

    let points = workload.all_points()?;
    let mut cells = Vec::<Cell>::new();
    for point in &points {
        for name in &names {
            let digest = Recipe::new(workload, name, point)?.digest();
            if cells.iter().all(|cell| cell.recipe != digest) {
                cells.extend(
                    known
                        .iter()
                        .find(|cell| cell.recipe == digest)
                        .map(|&c| c.clone()),
                );
            }
        }
    }
    let mut comparison = Comparison::new(workload, cells);
    let reads = workload
        .targets
        .iter()
        .flat_map(|target| target.value.references());
    let mut kept: Vec<_> = reads.map(|read| read.metric.as_str()).collect();
    kept.extend(
        workload
            .show
            .iter()
            .chain(&comparison.show)
            .map(String::as_str),
    );
    for run in comparison.cells.iter_mut().flat_map(|cell| &mut cell.runs) {
        run.metrics
            .retain(|name, _| name == "oom_kills" || kept.contains(&name.as_str()));
        run.series.clear();
        run.log.clear();
    }
    comparison.figures = figures::judge(workload, &comparison, &points)?;
    Ok(comparison)
}

/// Adds `new` to the policy's file, and returns its path. A workload with a run that failed stays
/// exactly as it was saved: the failure may be the host's, or that of an edit in progress.
pub fn save(checkout: &Path, new: &Results) -> Result<PathBuf> {
    let path = path(checkout, &new.policy);
    let _lock = lock(&path.with_file_name(""))?;
    let old = read(checkout, &new.policy)?;
    let mut workloads = Vec::new();
    for workload in declared(checkout, &new.policy)? {
        let name = &workload.name;
        let failed = new.workload(name).is_some_and(Comparison::failed);
        workloads.push(match old.workload(name) {
            Some(saved) if failed && !saved.cells.is_empty() => {
                note!("Kept the saved results of {name}, since a run of it failed");
                saved.clone()
            }
            _ => merge(&workload, &[new, &old])?,
        });
    }
    let results = Results::new(&new.policy, workloads);
    write_atomically(&path, &results.to_json()?)?;
    Ok(path)
}

/// Generates the manual's pages of results, and returns the path of their summary.
pub fn write_page(checkout: &Path) -> Result<PathBuf> {
    let all = GROUPS.iter().map(|policy| read(checkout, policy));
    let all = all.collect::<Result<Vec<_>>>()?;
    for results in &all {
        let path = path(checkout, &results.policy).with_extension("rst");
        write_atomically(&path, &page::details(results))?;
    }
    let path = checkout.join("Documentation/results.rst");
    write_atomically(&path, &page::summary(&all))?;
    Ok(path)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::{tests::cell, Status};

    /// Saves one run of a workload with this script, and returns the figure that is then kept.
    fn save_run(checkout: &Path, script: &str, variant: &str, time: Option<f64>) -> Option<f64> {
        let text = format!(
            "version = 1\ntitle = 'T'\nrun = '{script}'\n\
             [[target]]\ntitle = 'Ratio'\nvalue = 'on.time / off.time'\nat_most = 1"
        );
        write_atomically(&checkout.join("tests/srm/workloads/w.toml"), &text).unwrap();
        let workload = declared(checkout, "srm").unwrap().remove(0);
        let mut cell = cell(variant, &[], &[time.unwrap_or(0.0)]);
        let recipe = Recipe::new(&workload, variant, &Default::default());
        cell.recipe = recipe.unwrap().digest();
        if time.is_none() {
            cell.runs[0].status = Status::Failed;
        }
        let new = Results::new("srm", vec![Comparison::new(&workload, vec![cell])]);
        save(checkout, &new).unwrap();
        read(checkout, "srm").unwrap().workloads[0].figures[0].value
    }

    #[test]
    fn a_failed_run_replaces_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let checkout = folder.path();
        save_run(checkout, "a", "off", Some(4.0));
        save_run(checkout, "a", "on", Some(2.0));
        assert_eq!(save_run(checkout, "a", "on", None), Some(0.5));
        assert_eq!(save_run(checkout, "broken", "on", None), Some(0.5));
    }

    #[test]
    fn a_file_cannot_choose_where_its_page_goes() {
        let folder = tempfile::tempdir().unwrap();
        let json = Results::new("../index", Vec::new()).to_json().unwrap();
        write_atomically(&path(folder.path(), "srm"), &json).unwrap();
        let error = format!("{:#}", write_page(folder.path()).unwrap_err());
        assert!(error.ends_with("srm.json: its policy is \"../index\", not \"srm\""));
        assert!(!folder.path().join("Documentation/index.rst").exists());
    }

    #[test]
    fn saving_adds_to_what_is_kept_until_the_declaration_changes() {
        let folder = tempfile::tempdir().unwrap();
        let checkout = folder.path();
        let save_time = |script, variant, time| save_run(checkout, script, variant, Some(time));
        assert_eq!(save_time("a", "off", 4.0), None);
        assert_eq!(save_time("a", "on", 2.0), Some(0.5));
        assert_eq!(save_time("a", "on", 5.0), Some(1.25));
        let page = std::fs::read_to_string(write_page(checkout).unwrap()).unwrap();
        assert!(page.contains("1.25") && page.contains("missed"), "{page}");
        let details = std::fs::read_to_string(checkout.join("Documentation/results/srm.rst"));
        let command = "pagewise bench --policy srm --workload w";
        assert!(details.unwrap().contains(command) && !page.contains(command));
        assert_eq!(save_time("b", "on", 1.0), None);
    }
}
