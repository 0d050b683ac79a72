// SPDX-License-Identifier: GPL-2.0

//! What every policy's directory in sysfs promises. The policies are found,
//! not listed, so a new one is held to the same rules.

use anyhow::{ensure, Result};
use nix::unistd::{seteuid, Uid};
use pagewise_control::abi;
use pagewise_kit::{self as kit, Policy, SYSFS};
use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

const BAD_VALUES: [&str; 7] = [
    "",
    "abc",
    "-1",
    "1.5",
    "1 1",
    "18446744073709551616",
    "\u{ff11}",
];
const NOBODY: Uid = Uid::from_raw(65534);

fn main() -> ExitCode {
    kit::run(&[
        ("off_after_loading", off_after_loading),
        ("abi_matches_the_tree", abi_matches_the_tree),
        ("bad_values_change_nothing", bad_values_change_nothing),
        ("own_values_are_accepted", own_values_are_accepted),
        ("only_root_writes", only_root_writes),
        ("switches_are_idempotent", switches_are_idempotent),
        ("reload_restores_defaults", reload_restores_defaults),
        ("unloads_while_in_use", unloads_while_in_use),
    ])
}

fn policies() -> Result<Vec<Policy>> {
    let policies = Policy::all()?;
    ensure!(!policies.is_empty(), "the module has no policy");
    Ok(policies)
}

/// Every file and directory below `dir`.
fn tree(dir: impl AsRef<Path>) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    entries
        .flat_map(|entry| [vec![entry.path()], tree(entry.path())].concat())
        .collect()
}

fn files() -> Vec<PathBuf> {
    tree(SYSFS)
        .into_iter()
        .filter(|path| path.is_file())
        .collect()
}

/// Every file that can be both read and written, with its value.
fn settings() -> Result<Vec<(PathBuf, String)>> {
    let mut settings = Vec::new();
    for path in files() {
        if path.metadata()?.mode() & 0o600 == 0o600 {
            settings.push((path.clone(), kit::read(path)?));
        }
    }
    ensure!(!settings.is_empty(), "the module has no setting");
    settings.sort();
    Ok(settings)
}

fn switch_all(value: u8) -> Result<()> {
    policies()?
        .iter()
        .try_for_each(|policy| policy.set("enabled", value))
}

fn expect_all(value: &str) -> Result<()> {
    for policy in policies()? {
        ensure!(
            policy.get("enabled")? == value,
            "{policy:?}: enabled is not {value}"
        );
    }
    Ok(())
}

fn off_after_loading() -> Result<()> {
    expect_all("0")
}

fn abi_matches_the_tree() -> Result<()> {
    let mut entries = abi::entries();
    entries.retain(|entry| entry.pattern.starts_with(SYSFS));
    let fits = |entry: &abi::Entry, path: &Path| entry.matches(&path.to_string_lossy());
    let mut undocumented = files();
    undocumented.retain(|path| !entries.iter().any(|entry| fits(entry, path)));
    let real = [tree(SYSFS), vec![SYSFS.into()]].concat();
    entries.retain(|entry| !real.iter().any(|path| fits(entry, path)));
    let absent: Vec<_> = entries.iter().map(|entry| &entry.pattern).collect();
    ensure!(
        undocumented.is_empty() && absent.is_empty(),
        "not documented: {undocumented:#?}\ndocumented, but absent: {absent:#?}"
    );
    Ok(())
}

fn bad_values_change_nothing() -> Result<()> {
    for (path, before) in settings()? {
        let range = path.ends_with("enabled").then_some("2");
        for value in BAD_VALUES.into_iter().chain(range) {
            let result = kit::write(&path, value);
            ensure!(
                kit::errno(&result) == Some(libc::EINVAL),
                "{value:?} > {path:?}: {result:?}"
            );
            ensure!(kit::read(&path)? == before, "{value:?} changed {path:?}");
        }
    }
    Ok(())
}

fn own_values_are_accepted() -> Result<()> {
    let before = settings()?;
    before
        .iter()
        .try_for_each(|(path, value)| kit::write(path, value))?;
    ensure!(settings()? == before, "a setting changed");
    Ok(())
}

fn only_root_writes() -> Result<()> {
    let denied = |path: &PathBuf| kit::errno(&kit::write(path, 1)) == Some(libc::EACCES);
    let mut open = files();
    let stats = |path: &&PathBuf| path.parent().is_some_and(|dir| dir.ends_with("stats"));
    ensure!(
        open.iter().filter(stats).all(denied),
        "root can write to a file under stats/"
    );
    seteuid(NOBODY)?;
    open.retain(|path| !denied(path));
    let readable = expect_all("0");
    seteuid(Uid::from_raw(0))?;
    ensure!(open.is_empty(), "anyone can write to {open:#?}");
    readable
}

fn switches_are_idempotent() -> Result<()> {
    for value in [1, 1, 0, 0] {
        switch_all(value)?;
        expect_all(&value.to_string())?;
        files()
            .iter()
            .try_for_each(|path| kit::read(path).map(drop))?;
    }
    Ok(())
}

fn reload_restores_defaults() -> Result<()> {
    let defaults = settings()?;
    for (path, value) in &defaults {
        // Each file takes whichever neighbour of its default is in range, if any.
        let Ok(number) = value.parse::<i128>() else {
            continue;
        };
        let _ = kit::write(path, number + 1).or_else(|_| kit::write(path, number - 1));
    }
    expect_all("1")?;
    kit::unload_module()?;
    ensure!(!Path::new(SYSFS).exists(), "{SYSFS} outlived the module");
    kit::load_module()?;
    ensure!(settings()? == defaults, "a setting survived the reload");
    Ok(())
}

fn unloads_while_in_use() -> Result<()> {
    let (paths, done) = (files(), AtomicBool::new(false));
    thread::scope(|scope| {
        // Errors are expected here: the files come and go.
        scope.spawn(|| {
            for (turn, path) in paths
                .iter()
                .cycle()
                .enumerate()
                .take_while(|_| !done.load(Relaxed))
            {
                let _ = kit::read(path);
                if path.ends_with("enabled") {
                    let _ = kit::write(path, 1 - turn / paths.len() % 2);
                }
            }
        });
        let result = (0..4).try_for_each(|round| {
            thread::sleep(Duration::from_millis(70 * round));
            kit::unload_module().and_then(|()| kit::load_module())
        });
        done.store(true, Relaxed);
        result
    })?;
    switch_all(0)?;
    expect_all("0")
}
