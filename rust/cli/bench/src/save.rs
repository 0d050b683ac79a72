// SPDX-License-Identifier: GPL-2.0

//! The results that the checkout keeps: one small file for each policy.

use crate::{
    figures,
    output::page,
    recipe::Recipe,
    results::{write_atomically, Cell, Comparison, Results},
    select::{declared, GROUPS},
    workload::Workload,
};
use anyhow::Result;
use std::path::{Path, PathBuf};

fn path(checkout: &Path, policy: &str) -> PathBuf {
    checkout.join(format!("Documentation/results/{policy}.json"))
}

/// Of `sources`, the earliest cell for each thing that the declaration would run today.
fn merge(workload: &Workload, sources: &[&Results]) -> Result<Comparison> {
    let comparisons = sources.iter().flat_map(|results| &results.workloads);
    let known = comparisons.filter(|comparison| comparison.name == workload.name);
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

    let points = workload.all_points();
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
    comparison.figures = figures::judge(workload, &comparison, &points);
    Ok(comparison)
}

/// Adds `new` to the policy's file, and returns its path.
pub fn save(checkout: &Path, new: &Results) -> Result<PathBuf> {
    let path = path(checkout, &new.policy);
    let old = path.exists().then(|| Results::read(&path)).transpose()?;
    let sources: Vec<_> = [new].into_iter().chain(&old).collect();
    let workloads = declared(checkout, &new.policy)?;
    let merged = workloads.iter().map(|workload| merge(workload, &sources));
    let results = Results::new(&new.policy, merged.collect::<Result<_>>()?);
    write_atomically(&path, &results.to_json()?)?;
    Ok(path)
}

/// Generates the manual's pages of results, and returns the path of their summary.
pub fn write_page(checkout: &Path) -> Result<PathBuf> {
    let mut all = Vec::new();
    for policy in GROUPS {
        let path = path(checkout, policy);
        all.push(match path.exists() {
            true => Results::read(&path)?,
            false => Results::new(policy, Vec::new()),
        });
    }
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
    use crate::results::tests::cell;

    #[test]
    fn saving_adds_to_what_is_kept_until_the_declaration_changes() {
        let folder = tempfile::tempdir().unwrap();
        let checkout = folder.path();
        let save_time = |script: &str, variant: &str, time: f64| {
            let text = format!(
                "version = 1\ntitle = 'T'\nrun = '{script}'\n\
                 [[target]]\ntitle = 'Ratio'\nvalue = 'on.time / off.time'\nat_most = 1"
            );
            write_atomically(&checkout.join("tests/srm/workloads/w.toml"), &text).unwrap();
            let workload = declared(checkout, "srm").unwrap().remove(0);
            let recipe = Recipe::new(&workload, variant, &Default::default())
                .unwrap()
                .digest();
            let cells = vec![Cell {
                recipe,
                ..cell(variant, &[], &[time])
            }];
            let new = Results::new("srm", vec![Comparison::new(&workload, cells)]);
            let saved = Results::read(&save(checkout, &new).unwrap()).unwrap();
            saved.workloads[0].figures[0].value
        };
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
