// SPDX-License-Identifier: GPL-2.0

//! Turns the command line into the workloads, points, variants and seeds to run.

use crate::{
    args::Args,
    budget::Budget,
    cache::entries,
    command,
    params::{self, Choice, Point, Text},
    recipe::Recipe,
    workload::{Kind, Workload},
};
use anyhow::{bail, ensure, Context, Result};
use pagewise_measure::GROUPS;
use std::path::Path;

const DEFAULT_SEEDS: u64 = 5;

pub struct Selection {
    pub workload: Workload,
    pub points: Vec<Point>,
    pub recipes: Vec<Recipe>,
    pub seeds: Vec<u64>,
}

/// The workloads that a checkout declares for a policy.
pub fn declared(checkout: &Path, policy: &str) -> Result<Vec<Workload>> {
    let folder = checkout.join("tests").join(policy).join("workloads");
    if !folder.is_dir() {
        return Ok(Vec::new());
    }
    let mut files = entries(&folder)?;
    files.retain(|path| path.extension().is_some_and(|end| end == "toml"));
    let mut workloads = Vec::new();
    for path in files {
        let workload = Workload::load(policy, &path)?;
        let lived_in = workload.lived_in.then(|| workload.clone().into_lived_in());
        workloads.extend([workload].into_iter().chain(lived_in));
    }
    Ok(workloads)
}

/// The workloads that the command line names, in order of policy, and in the state that it asks for.
pub fn workloads(args: &Args, checkout: &Path) -> Result<Vec<Workload>> {
    let mut chosen = named(args, checkout)?;
    if args.lived_in {
        chosen = chosen.into_iter().map(Workload::into_lived_in).collect();
        chosen.dedup_by(|a, b| (&a.policy, &a.name) == (&b.policy, &b.name));
    }
    if args.scratch.is_some() {
        chosen.retain(|workload| !workload.is_lived_in);
        ensure!(
            !chosen.is_empty(),
            "only a guest can be made lived-in; --scratch measures this machine as it is"
        );
    }
    Ok(chosen)
}

fn named(args: &Args, checkout: &Path) -> Result<Vec<Workload>> {
    let policy = || {
        args.policy
            .as_deref()
            .context("say which policy to switch, with --policy")
    };
    if !args.command.is_empty() {
        return Ok(vec![command::workload(args, policy()?)?]);
    }
    let (files, names): (Vec<_>, Vec<_>) =
        args.workloads.iter().partition(|w| w.ends_with(".toml"));
    let mut chosen = Vec::new();
    if files.is_empty() || !names.is_empty() {
        for policy in GROUPS {
            if args.policy.as_ref().is_none_or(|wanted| wanted == policy) {
                chosen.extend(declared(checkout, policy)?);
            }
        }
        ensure!(
            !chosen.is_empty(),
            "{}/tests declares no such workloads",
            checkout.display()
        );
    }
    for name in &names {
        let known: Vec<_> = chosen
            .iter()
            .map(|workload| workload.name.as_str())
            .collect();
        ensure!(
            known.contains(&name.as_str()),
            "there is no workload '{name}'; there are {}",
            known.join(", ")
        );
    }
    chosen.retain(|workload| match names[..] {
        [] => args.full || args.list || workload.headline != Some(false),
        _ => names.contains(&&workload.name),
    });
    for file in files {
        chosen.push(Workload::load(policy()?, file.as_ref())?);
    }
    Ok(chosen)
}

/// The workload's points, narrowed or changed by `--param`.
fn points(args: &Args, workload: &Workload) -> Result<Vec<Point>> {
    let mut axes = workload.axes(args.full);
    for (name, values) in &args.params {
        let Some(axis) = axes.get_mut(name) else {
            continue;
        };
        let declared = workload
            .params
            .get(name)
            .into_iter()
            .chain(workload.full.get(name));
        let known: Vec<_> = declared.flat_map(|axis| &axis.0).collect();
        axis.0.clear();
        for value in values.split(',') {
            axis.0
                .push(match known.iter().find(|choice| choice.name == value) {
                    Some(&choice) => choice.clone(),
                    None if known[0].implies.is_empty() => Choice::plain(value),
                    None => {
                        let names: Vec<_> =
                            known.iter().map(|choice| choice.name.as_str()).collect();
                        bail!("{name} cannot be '{value}'; there are {}", names.join(", "))
                    }
                });
        }
    }
    params::points(&axes)
}

fn narrow(args: &Args, mut workload: Workload, budget: &mut Budget) -> Result<Selection> {
    let mode = args.scratch.as_ref().map(|_| Kind::Native).or(args.mode);
    workload.kind = mode.unwrap_or(workload.kind);
    for variant in workload
        .variants
        .values_mut()
        .filter(|variant| variant.enabled)
    {
        let settings = args.settings.iter().cloned();
        variant
            .set
            .extend(settings.map(|(name, value)| (name, Text(value))));
    }
    let mut names = match args.variants[..] {
        [] => workload.compare.clone(),
        _ => args.variants.clone(),
    };
    // The running kernel is the only one on offer.
    let usable = |stock: bool| !stock || args.scratch.is_none();
    names.retain(|name| {
        workload
            .variants
            .get(name)
            .is_some_and(|v| usable(v.is_stock()))
    });

    let points = points(args, &workload)?;
    let recipes = Recipe::sweep(&workload, &names, &points, budget)?;
    let least = if args.full { DEFAULT_SEEDS } else { 1 };
    let count = workload.seeds.unwrap_or(DEFAULT_SEEDS).max(least);
    let seeds = match args.seed {
        Some(seed) => vec![seed],
        None => (1..=args.seeds.unwrap_or(count)).collect(),
    };
    Ok(Selection {
        workload,
        points,
        recipes,
        seeds,
    })
}

pub fn select(args: &Args, workloads: Vec<Workload>) -> Result<Vec<Selection>> {
    for (name, _) in &args.params {
        let known = workloads
            .iter()
            .any(|workload| workload.params.contains_key(name));
        ensure!(
            known,
            "no chosen workload has a parameter '{name}'; see --list"
        );
    }
    for name in &args.variants {
        if !workloads
            .iter()
            .any(|workload| workload.variants.contains_key(name))
        {
            workloads[0].variant(name)?;
        }
    }
    let (mut selections, mut budget) = (Vec::new(), Budget::sweep());
    for workload in workloads {
        let name = format!("{}/{}", workload.policy, workload.name);
        selections.push(narrow(args, workload, &mut budget).context(name)?);
    }
    selections.retain(|selection| !selection.recipes.is_empty());
    ensure!(
        !selections.is_empty(),
        "the unpatched kernel cannot run with --scratch"
    );
    Ok(selections)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_declaration_in_the_checkout_is_sound() {
        let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../..");
        for policy in GROUPS {
            declared(&checkout, policy).unwrap();
        }
        assert!(!declared(&checkout, "ncc").unwrap().is_empty());
    }
}
