// SPDX-License-Identifier: GPL-2.0

//! How to run one variant at one point, whatever the host and the seed.

use crate::{
    budget::{map_bytes, text_bytes, Budget},
    params::{substitute, Labels, Point, Text},
    workload::{Kind, Source, Texts, Workload},
};
use anyhow::{bail, ensure, Context, Result};
use pagewise_measure::{Plan, POLICIES, SYSFS, TOGETHER};
use pagewise_vm::{Config, Size};
use serde::Serialize;
use std::collections::HashSet;

const MAX_CELLS: usize = 100_000;
/// What a lived-in guest's sleepers and neighbour take, so that the workload keeps its room.
const RESIDENTS_MIB: u32 = 120;

#[derive(Clone, Debug, Serialize)]
pub struct Recipe {
    pub variant: String,
    /// The point, less the parameters that the variant ignores.
    pub labels: Labels,
    pub kind: Kind,
    /// Lacks the paths and the seed.
    pub plan: Plan,
    /// Options of `pagewise vm`.
    pub options: Vec<String>,
    /// Arguments of the memory model.
    pub model: Labels,
    pub source: Option<Source>,
}

fn fill(texts: [&Texts; 2], values: &Labels, budget: &mut Budget) -> Result<Labels> {
    let pair = |(name, text): (&String, &Text)| {
        let name = substitute(name, values, budget)?;
        Ok((name, substitute(&text.0, values, budget)?))
    };
    texts.into_iter().flatten().map(pair).collect()
}

/// The parameters of a run: the point's, as the variant changes them.
fn parameters(
    workload: &Workload,
    name: &str,
    point: &Point,
    budget: &mut Budget,
) -> Result<Point> {
    let variant = workload.variant(name)?;
    let mut point = point.clone();
    for axis in &variant.ignores {
        point.choose(axis, &workload.params[axis].0[0]);
        point.labels.remove(axis);
    }
    let overrides = fill([&variant.params, &Texts::new()], &point.values, budget)?;
    point.values.extend(overrides);
    for name in point.values.keys() {
        ensure!(
            name.starts_with(|c: char| c.is_ascii_alphabetic())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_'),
            "the parameter '{name}' cannot be the name of an environment variable"
        );
    }
    Ok(point)
}

/// Makes the paths absolute. The unpatched kernel has no policy to tune.
fn settings(wanted: Labels, policy: &str, stock: bool) -> Result<Labels> {
    let mut settings = Labels::new();
    for (name, value) in wanted {
        let path = if name.starts_with('/') {
            name.clone()
        } else if policy == TOGETHER {
            let owner = name.split_once('/').map(|parts| parts.0);
            ensure!(
                owner.is_some_and(|owner| POLICIES.contains(&owner)),
                "say whose tunable '{name}' is, as in srm/colors"
            );
            format!("{SYSFS}/{name}")
        } else {
            format!("{SYSFS}/{policy}/{name}")
        };
        ensure!(
            (path.starts_with("/sys/") || path.starts_with("/proc/sys/")) && !path.contains(".."),
            "'{name}' is neither a tunable nor a file under /sys or /proc/sys"
        );
        if !(stock && path.starts_with(SYSFS)) {
            settings.insert(path, value);
        }
    }
    Ok(settings)
}

fn machine_options(
    workload: &Workload,
    values: &Labels,
    budget: &mut Budget,
) -> Result<Vec<String>> {
    let machine = &workload.machine;
    let or = |text: &Option<Text>, default: &str| text.clone().or(Some(Text(default.into())));
    let mut wanted = vec![
        ("memory", machine.memory.clone()),
        ("nodes", machine.nodes.clone()),
        ("cpus", machine.cpus.clone()),
        ("cpu", machine.cpu.clone()),
        ("append", machine.append.clone()),
    ];
    // A native run times the host's real disk.
    let model = |model: &Option<Text>| model.clone().filter(|_| workload.kind != Kind::Native);
    if let Some(disk) = &machine.disk {
        wanted.push(("disk", or(&disk.fs, "ext4")));
        wanted.push(("disk-size", disk.size.clone()));
        wanted.push(("disk-model", model(&disk.model)));
    }
    if let Some(swap) = &machine.swap {
        ensure!(swap.fs.is_none(), "swap has no 'fs'");
        wanted.push(("swap", or(&swap.size, "256M")));
        wanted.push(("swap-model", model(&swap.model)));
    }
    let mut options = Vec::new();
    for (name, text) in wanted {
        if let Some(Text(text)) = text {
            options.push(format!("--{name}={}", substitute(&text, values, budget)?));
        }
    }
    Ok(options)
}

impl Recipe {
    pub fn new(workload: &Workload, name: &str, point: &Point) -> Result<Self> {
        let variant = workload.variant(name)?;
        let budget = &mut Budget::text();
        let Point { labels, values } = parameters(workload, name, point, budget)?;
        let stock = variant.is_stock();
        ensure!(
            !(stock && variant.enabled),
            "the unpatched kernel has no policy to enable"
        );

        let mut options = machine_options(workload, &values, budget)?;
        if stock {
            options.push("--kernel=stock".into());
        }
        let cgroup = fill([&workload.cgroup, &variant.cgroup], &values, budget)?;
        if let Some(file) = cgroup.keys().find(|file| file.contains('/')) {
            bail!("'{file}' is not the name of a cgroup's file");
        }
        let set = fill([&workload.set, &variant.set], &values, budget)?;
        let mut plan = Plan {
            policy: (!stock).then(|| workload.policy.clone()),
            enabled: variant.enabled,
            only: variant.only.clone(),
            mglru: match values.get("lru").map(String::as_str) {
                None => None,
                Some("classic") => Some(false),
                Some("mglru") => Some(true),
                Some(other) => bail!("'lru' is classic or mglru, not '{other}'"),
            },
            set: settings(set, &workload.policy, stock)?,
            cgroup,
            env: values.clone(),
            setup: workload.setup.clone(),
            keep_cache: workload.keep_cache,
            lived_in: workload.is_lived_in,
            warmup: workload.warmup.clone(),
            adapt: (workload.adapt.clone()).filter(|_| workload.is_lived_in),
            jobs: workload.jobs.clone(),
            serial: workload.serial || variant.serial,
            after: workload.after.clone(),
            expect_kills: workload.expect_kills,
            sample: workload.sample.clone(),
            own_command: workload.own_command,
            modelled: workload.kind == Kind::Modelled,
            ..Plan::default()
        };
        plan.env.insert("VARIANT".into(), name.into());

        let mut source = workload.source.clone();
        for text in source
            .iter_mut()
            .flat_map(|s| s.dirs.iter_mut().chain(&mut s.size))
        {
            *text = substitute(text, &values, budget)?;
        }
        let recipe = Self {
            variant: name.into(),
            labels,
            kind: workload.kind,
            plan,
            options,
            model: fill([&workload.machine.model, &Texts::new()], &values, budget)?,
            source,
        };
        recipe.guest(&[])?;
        Ok(recipe)
    }

    /// One for each variant at each point that it does not ignore.
    pub fn sweep(
        workload: &Workload,
        names: &[String],
        points: &[Point],
        budget: &mut Budget,
    ) -> Result<Vec<Self>> {
        ensure!(
            names.len() * points.len() <= MAX_CELLS,
            "variants times points come to more than {MAX_CELLS}"
        );
        let (mut recipes, mut known) = (Vec::new(), HashSet::new());
        for point in points {
            for name in names {
                let recipe = Self::new(workload, name, point);
                let recipe = recipe.with_context(|| format!("for '{name}'"))?;
                budget.spend(recipe.bytes())?;
                if known.insert((name, recipe.labels.clone())) {
                    recipes.push(recipe);
                }
            }
        }
        Ok(recipes)
    }

    /// Roughly the memory that it takes, or a run that is made from it.
    pub fn bytes(&self) -> usize {
        let plan = &self.plan;
        let maps = [
            &self.labels,
            &self.model,
            &plan.env,
            &plan.set,
            &plan.cgroup,
            &plan.jobs,
        ];
        let scripts = [&plan.setup, &plan.warmup, &plan.adapt, &plan.after]
            .into_iter()
            .flatten();
        let dirs = self.source.iter().flat_map(|source| &source.dirs);
        let texts = scripts.chain(dirs).chain(&self.options).chain(&plan.only);
        size_of::<(Self, Config)>()
            + maps.into_iter().map(map_bytes).sum::<usize>()
            + plan
                .sample
                .iter()
                .map(|sample| map_bytes(&sample.files))
                .sum::<usize>()
            + texts.map(|text| text_bytes(text)).sum::<usize>()
    }

    /// The guest to boot, with `more` options.
    pub fn guest(&self, more: &[String]) -> Result<Config> {
        let mut config = Config::from_options(self.options.iter().chain(more))?;
        let one_cpu = config.cpus.unwrap_or(config.nodes) == 1;
        config.exact = match self.kind {
            Kind::Exact => true,
            Kind::Modelled => one_cpu,
            Kind::Counted | Kind::Native => false,
        };
        ensure!(
            !config.exact || config.cpus.unwrap_or(1) == 1,
            "an exact run has one CPU"
        );
        if self.plan.lived_in {
            config.memory = Size::from_mib(config.memory.mib() + RESIDENTS_MIB);
        }
        if self.kind != Kind::Native {
            // QEMU emulates "rep movsb" a byte at a time.
            config.cpu.get_or_insert("max,-erms,-fsrm".into());
        }
        if self.kind == Kind::Counted {
            // They change no count, and are dear to emulate.
            config.append.insert(0, "mitigations=off".into());
        }
        Ok(config)
    }

    /// Names its cell in `results.json`, and changes with what would run. The arithmetic is part
    /// of that format: a saved cell does not hold its recipe, so no other hash could find it.
    pub fn digest(&self) -> String {
        const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;
        let text = serde_json::to_vec(&(1, self)).unwrap_or_default();
        let step = |state: u64, word: u64| (state ^ word).wrapping_mul(MIXER).rotate_left(29);
        let (mut state, mut rest) = (step(MIXER, text.len() as u64), &text[..]);
        while let Some((word, tail)) = rest.split_first_chunk() {
            (state, rest) = (step(state, u64::from_le_bytes(*word)), tail);
        }
        let tail = rest.iter().map(|&byte| byte.into());
        format!("{:016x}", tail.fold(state, step))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_variant_changes_only_what_it_names() {
        let text = r#"version = 1
            title = "T"
            run = "true"
            set = { threshold = "${n}", "/proc/sys/vm/swappiness" = 1 }
            machine.memory = "${size}M"
            params = { n = [1, 2], size = [64, 128] }
            variants.alone = { serial = true, ignores = ["n"], params.size = "1${size}" }"#;
        let workload = Workload::parse("ncc", text).unwrap();
        let points = workload.all_points().unwrap();
        let recipe = |name, index: usize| Recipe::new(&workload, name, &points[index]).unwrap();

        let on = recipe("on", 3);
        assert!(on.plan.enabled && !on.plan.serial);
        assert_eq!(on.plan.set["/sys/kernel/mm/pagewise/ncc/threshold"], "2");
        assert_eq!(on.options, ["--memory=128M"]);
        assert_eq!(recipe("stock", 3).plan.set.len(), 1);

        let alone = recipe("alone", 3);
        assert!(!alone.plan.enabled && alone.plan.serial);
        assert_eq!(alone.options, ["--memory=1128M"]);
        assert_eq!(alone.digest(), recipe("alone", 1).digest());
        assert_ne!(alone.digest(), recipe("alone", 2).digest());
    }

    #[test]
    fn the_lived_in_form_leaves_the_fresh_one_as_it_was() {
        let plain = "version = 1\ntitle = 'T'\nrun = 'true'\nmachine.memory = '128M'\n";
        let recipe = |workload: &Workload| Recipe::new(workload, "on", &Point::default()).unwrap();
        let both = format!("{plain}lived_in = true\nadapt = 'sleep 1'");
        let both = Workload::parse("ncc", both).unwrap();
        let saved = recipe(&Workload::parse("ncc", plain).unwrap());
        assert_eq!(recipe(&both).digest(), saved.digest());
        let json = serde_json::to_string(&saved.plan).unwrap();
        assert!(!json.contains("lived_in") && !json.contains("adapt"));

        let lived_in = both.into_lived_in().into_lived_in();
        assert_eq!(lived_in.title, "T (lived-in)");
        let lived_in = recipe(&lived_in);
        let guest = lived_in.guest(&[]).unwrap();
        assert!(lived_in.plan.lived_in && lived_in.plan.adapt.is_some() && guest.disk.is_some());
        assert_eq!(guest.memory.mib(), 128 + RESIDENTS_MIB);
    }

    #[test]
    fn together_switches_all_five_or_those_named() {
        let text = r#"version = 1
            title = "T"
            run = "true"
            set."srm/colors" = 64
            variants.pair.only = ["token", "dulo"]"#;
        let workload = Workload::parse(TOGETHER, text).unwrap();
        let plan = |name| {
            Recipe::new(&workload, name, &Point::default())
                .unwrap()
                .plan
        };
        assert_eq!(plan("on").switched_on(), POLICIES);
        assert_eq!(plan("on").set["/sys/kernel/mm/pagewise/srm/colors"], "64");
        assert_eq!(plan("pair").switched_on(), ["token", "dulo"]);
        assert_eq!(plan("srm").switched_on(), ["srm"]);
        assert_eq!(plan("off").policies(), POLICIES);
        assert!(plan("off").switched_on().is_empty());
        assert!(plan("stock").policies().is_empty());
        assert_eq!(workload.compare, ["off", "on", "pair"]);
        // Results that were saved without this field keep their digests.
        assert!(!serde_json::to_string(&plan("on")).unwrap().contains("only"));

        for (policy, text, cause) in [
            (TOGETHER, text.replace("srm/", ""), "whose tunable"),
            (TOGETHER, text.replace("dulo", "dolu"), "'dolu'"),
            ("token", text.into(), "'dulo'"),
        ] {
            let error = Workload::parse(policy, &text).unwrap_err();
            assert!(format!("{error:#}").contains(cause), "{error:#}");
        }
    }
}
