// SPDX-License-Identifier: GPL-2.0

//! Linux's own selftests. Whatever passes without the module must pass with every policy on.
//!
//! A guest without the module adds what passes to `SELFTESTS_BASELINE`; one with it compares.

use crate::chaos::{self, Chaos};
use crate::work::seed;
use anyhow::{ensure, Context, Result};
use pagewise_kit::{self as kit, Cgroup, Policy, SYSFS};
use std::collections::BTreeSet;
use std::io::Write;
use std::process::{Command, Stdio};
use std::{env, fs, fs::File, path::Path};

/// Left out: hugetlb's, which no hook touches, and those that need special hardware or modules.
const PROGRAMS: &[&str] = &[
    "cow",
    "compaction_test",
    "droppable",
    "gup_longterm",
    "gup_test -u -m 16",
    "gup_test -a -m 16",
    "khugepaged",
    "khugepaged -s 2 all:anon",
    "ksm_functional_tests",
    "ksm_tests -M -p 10",
    "ksm_tests -N -m 1",
    "madv_populate",
    "map_fixed_noreplace",
    "map_populate",
    "mdwe_test",
    "memfd_secret",
    "migration",
    "mkdirty",
    "mlock-random-test",
    "mlock2-tests",
    "mrelease_test",
    "mremap_dontunmap",
    "mremap_test",
    "mseal_test",
    "pagemap_ioctl",
    "soft-dirty",
    "split_huge_page_test /mnt/disk",
    "transhuge-stress -d 5",
    "uffd-stress anon 8 2",
    "uffd-unit-tests",
    "test_kmem",
    "test_memcontrol",
    "filled_memcontrol",
];
/// These skip the cases in which one touch gives no huge page, as under amsqm it does not. They must
/// not fail with it, and those cases must pass without it.
const SKIP_UNDER_AMSQM: &[&str] = &["cow", "mkdirty"];
/// These have only the other policies. One checks the decisions that amsqm takes over, and the other
/// expects to be swapped or killed for pages of zeros, which amsqm frees.
const AGAINST_AMSQM: &[&str] = &["khugepaged", "test_memcontrol"];
/// Some of the tests race, and fail now and then on any kernel.
const TRIES: usize = 3;

/// The case that a line of TAP reports as passed, without its number, which varies.
fn passed_case(line: &str) -> Option<&str> {
    let (number, name) = line.strip_prefix("ok ")?.split_once(' ')?;
    let skipped = name.contains("# SKIP") || name.contains("# XFAIL");
    (number.parse::<u32>().is_ok() && !skipped).then_some(name)
}

/// What passed, each after the command line. "exit" is the program as a whole.
fn passes(line: &str, mut meanwhile: impl FnMut() -> Result<()>) -> Result<BTreeSet<String>> {
    let (log, mut words) = (env::temp_dir().join("selftest.log"), line.split(' '));
    let program = crate::built("selftests")?.join(words.next().unwrap_or_default());
    let output = File::create(&log)?;
    let mut child = Command::new("timeout")
        .arg("900")
        .arg(program)
        .args(words)
        .current_dir(kit::disk()?)
        .stdin(Stdio::null())
        .stderr(output.try_clone()?)
        .stdout(output)
        .spawn()?;
    let status = loop {
        match child.try_wait()? {
            Some(status) => break status,
            None => meanwhile()?,
        }
    };
    let text = String::from_utf8_lossy(&fs::read(&log)?).into_owned();
    for failure in text
        .lines()
        .filter(|line| line.contains("not ok") || line.contains("Fail"))
    {
        println!("#     {failure:.120}");
    }
    // Names can hold addresses and timings.
    let plain = |name: &str| {
        name.split("0x")
            .next()
            .unwrap_or_default()
            .trim()
            .to_owned()
    };
    let mut names: Vec<_> = text.lines().filter_map(passed_case).map(plain).collect();
    println!("# {line}: {status}, {} cases passed", names.len());
    names.extend(status.success().then(|| "exit".into()));
    names.sort();
    // A name can repeat, so count it.
    let runs = names.chunk_by(|a, b| a == b);
    let counted = runs.flat_map(|run| run.iter().enumerate());
    Ok(counted
        .map(|(n, name)| format!("{line}: {name} ({n})"))
        .collect())
}

fn chosen() -> impl Iterator<Item = &'static str> {
    let only = env::var("SELFTESTS").unwrap_or_default();
    let except = env::var("SELFTESTS_EXCEPT").ok();
    let names = |list: &str, line: &str| list.split(',').any(|prefix| line.starts_with(prefix));
    let wanted = move |line: &&str| {
        names(&only, line) && !except.as_ref().is_some_and(|list| names(list, line))
    };
    PROGRAMS.iter().copied().filter(wanted)
}

fn record(baseline: &str) -> Result<()> {
    let mut text = String::new();
    for line in chosen() {
        let nap = || {
            std::thread::sleep(std::time::Duration::from_millis(100));
            Ok(())
        };
        text.extend(passes(line, nap)?.into_iter().map(|name| name + "\n"));
    }
    ensure!(!text.is_empty(), "no selftest passed");
    let mut file = File::options().create(true).append(true).open(baseline)?;
    Ok(file.write_all(text.as_bytes())?)
}

fn compare(baseline: &str) -> Result<()> {
    let expected = kit::read(baseline)?;
    let idle = Cgroup::new("selftests")?;
    let mut chaos = Chaos::quiet(seed()?, &idle);
    let (mut lost, mut total) = (Vec::new(), 0);
    for line in chosen() {
        let prefix = format!("{line}: ");
        let mut missing: BTreeSet<_> = expected
            .lines()
            .filter(|l| l.starts_with(&prefix))
            .collect();
        total += missing.len();
        // A pass must come with every policy on, so the switching has a run of its own.
        let mut without_amsqm = AGAINST_AMSQM.iter().any(|name| line.starts_with(name));
        for _ in 0..TRIES {
            chaos::reload()?;
            if without_amsqm {
                println!("# {line}: {} cases run without amsqm", missing.len());
                Policy::new("amsqm").disable()?;
            }
            let passed = passes(line, || {
                chaos.pause();
                chaos::expect_no_fault()
            })?;
            missing.retain(|name| !passed.contains(*name));
            if missing.is_empty() {
                break;
            }
            let exited = passed.contains(&format!("{prefix}exit (0)"));
            without_amsqm |= exited && SKIP_UNDER_AMSQM.contains(&line);
        }
        lost.extend(missing);
        if kit::setting("SELFTESTS_CHAOS", 1)? == 1 {
            passes(line, || chaos.strike())?;
        }
    }
    ensure!(total > 0, "{baseline} lists none of these tests");
    println!("# {} of {total} passes were repeated", total - lost.len());
    ensure!(
        lost.is_empty(),
        "these no longer pass:\n{}",
        lost.join("\n")
    );
    Ok(())
}

pub fn run() -> Result<()> {
    let baseline = env::var("SELFTESTS_BASELINE").context("SELFTESTS_BASELINE names no file")?;
    kit::write("/proc/sys/vm/compact_unevictable_allowed", 1)?;
    if Path::new(SYSFS).exists() {
        compare(&baseline)
    } else {
        record(&baseline)
    }
}

#[cfg(test)]
mod tests {
    use super::passed_case;

    #[test]
    fn only_passes_count() {
        assert_eq!(passed_case("ok 12 No leak"), Some("No leak"));
        for line in [
            "not ok 1 a",
            "ok 2 # SKIP a",
            "ok 3 a # XFAIL",
            "ok so far",
            "# ok 1 a",
        ] {
            assert_eq!(passed_case(line), None, "{line}");
        }
    }
}
