// SPDX-License-Identifier: GPL-2.0

//! Makes the chosen runs, or reuses them, and keeps the results on disk as they come.

use crate::{
    args::Args,
    budget::Budget,
    cache::Cache,
    figures,
    folder::Folder,
    host::{home, Host},
    output::terminal,
    params,
    recipe::Recipe,
    results::{Cell, Comparison, Results, Run, Status},
    schedule::{self, Task},
    select::Selection,
    workload::Kind,
};
use anyhow::{ensure, Context, Result};
use pagewise_measure::{members, SYSFS};
use pagewise_text::note;
use pagewise_vm::Layout;
use std::{
    collections::{HashMap, HashSet},
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    thread,
};

/// Checks that the running kernel can be measured, and returns our folder in `folder`.
fn claim_scratch(folder: &Path, args: &Args, selections: &[Selection]) -> Result<PathBuf> {
    ensure!(
        args.mode.is_none_or(|mode| mode == Kind::Native),
        "--scratch measures the running kernel, which only --mode native can"
    );
    let found = folder.canonicalize().ok().filter(|path| path.is_dir());
    let found =
        found.with_context(|| format!("--scratch: {} is not a folder", folder.display()))?;
    for Selection { workload, .. } in selections {
        for policy in members(&workload.policy) {
            ensure!(
                Path::new(SYSFS).join(policy).is_dir(),
                "{SYSFS}/{policy} is missing: boot the patched kernel and load pagewise.ko"
            );
        }
    }
    let uid = fs::metadata("/proc/self")?.uid();
    ensure!(uid == 0, "switching a policy needs root");
    let ours = found.join("pagewise-bench");
    fs::create_dir_all(&ours).with_context(|| format!("cannot create {}", ours.display()))?;
    Ok(ours)
}

pub struct Session<'a> {
    args: &'a Args,
    selections: Vec<Selection>,
    /// For each selection, a cell for each recipe.
    cells: Vec<Vec<Cell>>,
    host: Host,
    out: PathBuf,
    /// By policy.
    folders: HashMap<String, Folder>,
    cache: Cache,
}

impl<'a> Session<'a> {
    pub fn new(args: &'a Args, layout: &Layout, selections: Vec<Selection>) -> Result<Self> {
        let mut budget = Budget::sweep();
        for Selection { recipes, seeds, .. } in &selections {
            budget.spend(seeds.len() * recipes.iter().map(Recipe::bytes).sum::<usize>())?;
        }
        let scratch = args
            .scratch
            .as_ref()
            .map(|folder| claim_scratch(folder, args, &selections));
        let scratch = scratch.transpose()?;
        ensure!(
            scratch.is_some()
                || selections
                    .iter()
                    .all(|chosen| chosen.workload.kind != Kind::Native)
                || pagewise_vm::kvm_works(),
            "native runs need KVM, which does not work here; \
             on a booted patched kernel, use --scratch DIR"
        );
        let home = scratch.clone().unwrap_or(home(layout, "bench"));
        let out = std::path::absolute(args.out.as_ref().unwrap_or(&home))?;
        fs::create_dir_all(&out).with_context(|| format!("cannot create {}", out.display()))?;
        let empty_cells = |selection: &Selection| {
            let cells = selection.recipes.iter().map(|recipe| Cell {
                point: recipe.labels.clone(),
                variant: recipe.variant.clone(),
                recipe: recipe.digest(),
                runs: Vec::new(),
            });
            cells.collect()
        };
        let guest_options = args.guest.iter().flat_map(|text| text.split_whitespace());
        Ok(Self {
            args,
            cells: selections.iter().map(empty_cells).collect(),
            selections,
            host: Host {
                layout: layout.clone(),
                store: scratch.as_ref().unwrap_or(&out).join("sources"),
                linux_source: args
                    .linux_source
                    .as_ref()
                    .map(std::path::absolute)
                    .transpose()?,
                scratch,
                guest_options: guest_options.map(String::from).collect(),
                timeout: args.timeout,
                digests: Default::default(),
            },
            cache: Cache(out.join("runs")),
            out,
            folders: HashMap::new(),
        })
    }

    /// Every run, seed by seed, so that an interruption leaves whole comparisons.
    fn tasks(&mut self) -> Result<Vec<Task>> {
        let mut tasks = Vec::new();
        for (
            index,
            Selection {
                workload,
                recipes,
                seeds,
                ..
            },
        ) in self.selections.iter().enumerate()
        {
            let name = format!("{}/{}", workload.policy, workload.name);
            let same = |axis: &&String| {
                let mut values = recipes.iter().map(|recipe| recipe.labels.get(*axis));
                values.all(|value| value == recipes[0].labels.get(*axis))
            };
            let fixed: HashSet<_> = recipes[0].labels.keys().filter(same).collect();
            let varies = |axis| !fixed.contains(axis);
            for (cell, recipe) in recipes.iter().enumerate() {
                let point =
                    params::describe(recipe.labels.iter().filter(|(axis, _)| varies(*axis)));
                let label = format!("{name} {} {point}", recipe.variant);
                for &seed in seeds {
                    tasks.push(Task {
                        place: (index, cell),
                        label: format!("{} seed {seed}", label.trim_end()),
                        launch: self
                            .host
                            .bind(workload, recipe, seed)
                            .context(name.clone())?,
                    });
                }
            }
        }
        tasks.sort_by_key(|task| task.launch.seed);
        Ok(tasks)
    }

    fn record(&mut self, (index, cell): (usize, usize), mut run: Run) -> &Run {
        run.derive(&self.selections[index].workload);
        let runs = &mut self.cells[index][cell].runs;
        let at = runs.partition_point(|other| other.seed < run.seed);
        runs.insert(at, run);
        &runs[at]
    }

    pub fn run(&mut self, layout: &Layout) -> Result<()> {
        let args = self.args;
        let mut tasks = self.tasks()?;
        let total = tasks.len();
        tasks.retain(
            |Task {
                 place,
                 label,
                 launch,
             }| {
                let reusable = !args.fresh && (args.resume || launch.repeats());
                let Some(run) = self.cache.get(launch.key).filter(|_| reusable) else {
                    return true;
                };
                let run = self.record(*place, run);
                if args.verbose {
                    note!("{label}: {}", terminal::news(run, &[], true));
                }
                false
            },
        );
        if tasks.len() < total {
            let reused = total - tasks.len();
            note!("Reusing {reused} of {total} runs, made earlier from the same files");
        }

        let cpus = thread::available_parallelism().map_or(1, usize::from);
        let native = tasks.iter().any(|task| task.launch.kind == Kind::Native);
        let threads = if native {
            1
        } else {
            args.jobs.map_or(cpus, usize::from)
        };
        schedule::run_all(&tasks, threads, layout, |task, run| {
            if run.status != Status::Failed {
                self.cache.put(task.launch.key, &run)?;
            }
            let workload = &self.selections[task.place.0].workload;
            let (policy, show) = (workload.policy.clone(), workload.show.clone());
            let news = terminal::news(self.record(task.place, run), &show, args.verbose);
            let results = self.results(&policy)?;
            self.folder(&policy).write(&results)?;
            Ok(news)
        })
    }

    /// What has finished so far.
    pub fn results(&self, policy: &str) -> Result<Results> {
        let all = self.selections.iter().zip(&self.cells);
        let comparisons = all.filter(|(chosen, _)| chosen.workload.policy == policy);
        let comparisons = comparisons.map(
            |(
                Selection {
                    workload, points, ..
                },
                cells,
            )| {
                let mut cells = cells.clone();
                cells.retain(|cell| !cell.runs.is_empty());
                for run in cells
                    .iter_mut()
                    .flat_map(|cell| cell.runs.iter_mut().skip(1))
                {
                    run.series.clear();
                }
                let mut comparison = Comparison::new(workload, cells);
                comparison.figures = figures::judge(workload, &comparison, points)?;
                Ok(comparison)
            },
        );
        Ok(Results::new(policy, comparisons.collect::<Result<_>>()?))
    }

    fn folder(&mut self, policy: &str) -> &mut Folder {
        let new = || Folder::new(self.out.join(policy));
        self.folders.entry(policy.into()).or_insert_with(new)
    }

    /// Writes the JSON and the report for the last time, and returns their folder.
    pub fn finish(&mut self, results: &Results) -> Result<PathBuf> {
        let folder = self.folder(&results.policy);
        folder.finish(results).map(|()| folder.path.clone())
    }
}
