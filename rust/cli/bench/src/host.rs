// SPDX-License-Identifier: GPL-2.0

//! Binds a recipe to this machine's kernels, programs and files.

use crate::{
    cache::{entries, Digest},
    params::Labels,
    recipe::Recipe,
    source,
    workload::{Kind, Workload},
};
use anyhow::{ensure, Context, Result};
use pagewise_measure::Plan;
use pagewise_vm::{Accel, Config, GuestFile, Kernel, Layout};
use std::{
    collections::HashMap,
    path::{Path, PathBuf},
};

pub const MEASURE: &str = "pagewise-measure";
pub const PLUGIN: &str = "libpagewise_plugin.so";
const DEFAULT_TIMEOUT: u64 = 600;

/// One run, ready to start.
pub struct Launch {
    pub kind: Kind,
    pub seed: u64,
    pub plan: Plan,
    /// `None` on the running kernel.
    pub guest: Option<Config>,
    pub model: Labels,
    /// Covers all that the outcome depends on.
    pub key: Digest,
}

impl Launch {
    /// Whether running it again would give the same figures.
    pub fn repeats(&self) -> bool {
        self.guest.as_ref().is_some_and(|guest| guest.exact)
    }
}

pub struct Host {
    pub layout: Layout,
    /// For copies of the kernel's source.
    pub store: PathBuf,
    pub linux_source: Option<PathBuf>,
    /// Run on the running kernel, in this folder.
    pub scratch: Option<PathBuf>,
    /// More options for every guest.
    pub guest_options: Vec<String>,
    pub timeout: Option<u64>,
    pub digests: HashMap<PathBuf, String>,
}

/// The folder that holds `tests/`: above `build/`, or the installation itself.
pub fn checkout(layout: &Layout) -> &Path {
    let installed = layout.root.join("tests").is_dir();
    layout
        .root
        .parent()
        .filter(|_| !installed)
        .unwrap_or(&layout.root)
}

/// Where a subcommand keeps its results: in `build/`, unless it is installed.
pub fn home(layout: &Layout, name: &str) -> PathBuf {
    match checkout(layout).join("Makefile").is_file() {
        true => layout.root.join(name),
        false => format!("pagewise-{name}").into(),
    }
}

/// Whether `name` fits a pattern in which `*` stands for anything.
fn fits(name: &str, pattern: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else {
        return name == pattern;
    };
    name.strip_prefix(start).is_some_and(|tail| {
        (0..=tail.len()).any(|at| tail.get(at..).is_some_and(|end| fits(end, rest)))
    })
}

/// The paths that an absolute pattern matches.
fn expand(pattern: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = vec![PathBuf::new()];
    for part in pattern {
        let text = part.to_string_lossy();
        if text.contains('*') {
            let all = paths
                .iter()
                .flat_map(|folder| entries(folder).unwrap_or_default());
            let name = |path: &Path| path.file_name().map(|n| n.to_string_lossy().into_owned());
            paths = all
                .filter(|path| name(path).is_some_and(|n| fits(&n, &text)))
                .collect();
        } else {
            paths.iter_mut().for_each(|path| path.push(part));
        }
    }
    paths.retain(|path| path.exists());
    ensure!(
        !paths.is_empty(),
        "{} is missing; 'make bench' installs what the workloads need",
        pattern.display()
    );
    Ok(paths)
}

impl Host {
    pub fn bind(&mut self, workload: &Workload, recipe: &Recipe, seed: u64) -> Result<Launch> {
        let mut plan = recipe.plan.clone();
        plan.env.insert("SEED".into(), seed.to_string());
        let timeout = self.timeout.or(workload.timeout).unwrap_or(DEFAULT_TIMEOUT);
        let mut config = recipe.guest(&self.guest_options)?;
        config.seed = seed;
        plan.scratch = match (&self.scratch, config.disk) {
            (Some(folder), _) => folder.join("run"),
            (None, Some(_)) => "/mnt/disk/scratch".into(),
            (None, None) => "/tmp/pagewise-scratch".into(),
        };
        let mut inputs = self.add_programs(workload, &mut plan, &mut config)?;
        inputs.extend(add_files(workload, &mut plan, &mut config)?);
        self.add_source(recipe, &mut plan, &mut config)?;

        let guest = if self.scratch.is_some() {
            plan.shared_machine = true;
            plan.path.push(self.layout.bin.clone());
            plan.timeout = Some(timeout);
            None
        } else {
            plan.mglru.get_or_insert(false);
            if recipe.kind == Kind::Native {
                config.accel = Accel::Kvm;
            }
            inputs.extend(self.kernel_files(recipe.kind, &config)?);
            // The launcher and the guest's init are in here.
            inputs.push(std::env::current_exe()?);
            Some(config)
        };
        let digests = inputs.into_iter().map(|path| self.digest(path));
        let digests = digests.collect::<Result<Vec<_>>>()?;
        Ok(Launch {
            kind: recipe.kind,
            seed,
            key: Digest::of(&(&plan, format!("{guest:?}"), &recipe.model, digests)),
            plan,
            guest: guest.map(|guest| Config {
                timeout: Some(timeout),
                ..guest
            }),
            model: recipe.model.clone(),
        })
    }

    fn digest(&mut self, path: PathBuf) -> Result<String> {
        if !self.digests.contains_key(&path) {
            let digest = Digest::of_path(&path)?.to_string();
            self.digests.insert(path.clone(), digest);
        }
        Ok(self.digests[&path].clone())
    }

    fn kernel_files(&self, kind: Kind, config: &Config) -> Result<Vec<PathBuf>> {
        let has_drives = config.disk.is_some() || config.swap.is_some();
        let modelled = kind == Kind::Modelled;
        let kernel = Kernel::find(config, &self.layout)?;
        let mut files = vec![kernel.image.clone()];
        files.extend(kernel.policies()?);
        for (name, needed) in [
            ("pagewise_disk", has_drives && config.exact),
            ("pagewise_probe", modelled),
        ] {
            if needed {
                files.push(kernel.module(name)?);
            }
        }
        files.extend(modelled.then(|| self.layout.bin.join(PLUGIN)));
        Ok(files)
    }

    /// Returns the files that the run depends on.
    fn add_programs(
        &self,
        workload: &Workload,
        plan: &mut Plan,
        config: &mut Config,
    ) -> Result<Vec<PathBuf>> {
        for name in &workload.programs {
            if !name.starts_with('/') {
                config.programs.push(name.into());
                continue;
            }
            for path in expand(name.as_ref())? {
                let folder = path.with_file_name("");
                if !config.exact && !plan.path.contains(&folder) {
                    plan.path.push(folder);
                }
                config.programs.push(path);
            }
        }
        let find = |name: &Path| {
            let found = self
                .layout
                .which(name)
                .or(name.is_file().then(|| name.into()));
            let name = name.display();
            found.with_context(|| format!("{name} is not installed or built; run 'make bench'"))
        };
        let names = config.programs.iter().map(PathBuf::as_path);
        names.chain([Path::new(MEASURE)]).map(find).collect()
    }

    fn add_source(&mut self, recipe: &Recipe, plan: &mut Plan, config: &mut Config) -> Result<()> {
        let Some(wanted) = &recipe.source else {
            return Ok(());
        };
        let tree = match self.linux_source.take() {
            Some(tree) => tree,
            None => source::pristine(checkout(&self.layout))?,
        };
        let folder = source::stage(wanted, self.linux_source.insert(tree), &self.store)?;
        let mut place = folder.join(source::NAME);
        if self.scratch.is_none() && config.disk.is_some() {
            place = Path::new("/mnt/disk").join(source::NAME);
            config.disk_from = Some(folder);
        } else if config.exact {
            let host = std::mem::replace(&mut place, Path::new("/").join(source::NAME));
            let guest = place.clone();
            config.files.push(GuestFile { host, guest });
        }
        plan.env
            .insert("SOURCE".into(), place.display().to_string());
        Ok(())
    }
}

/// Returns the files that the run depends on.
fn add_files(workload: &Workload, plan: &mut Plan, config: &mut Config) -> Result<Vec<PathBuf>> {
    let base = match config.exact {
        true => Path::new("/files"),
        false => &workload.folder,
    };
    plan.env.insert("FILES".into(), base.display().to_string());
    for pattern in &workload.files {
        for host in expand(&workload.folder.join(pattern))? {
            let guest = match host.strip_prefix(&workload.folder) {
                Ok(inside) if !pattern.starts_with('/') => base.join(inside),
                _ => host.clone(),
            };
            config.files.push(GuestFile { host, guest });
        }
    }
    let files = config.files.iter().map(|file| file.host.clone());
    Ok(files.chain(config.disk_from.clone()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_matches_within_one_name() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name);
        for name in ["gcc/12/cc1", "gcc/13/cc1", "gcc/13/lto1", "gcc/x/13/cc1"] {
            std::fs::create_dir_all(path(name)).unwrap();
        }
        let found = expand(&path("g*c/*/cc*1")).unwrap();
        assert_eq!(found, [path("gcc/12/cc1"), path("gcc/13/cc1")]);
        assert!(expand(&path("gcc/*/cc2")).is_err());
    }
}
