// SPDX-License-Identifier: GPL-2.0

//! The files `memory.pagewise` and `memory.pagewise.effective`.

use crate::{with_root_out, SETTING};
use anyhow::{ensure, Result};
use nix::unistd::{seteuid, Uid};
use pagewise_kit::{self as kit, Cgroup, Test};
use std::os::unix::fs::chown;

const EFFECTIVE: &str = "memory.pagewise.effective";
const ALL: &str = "ncc token dulo amsqm srm";
const NOBODY: u32 = 65534;

pub const TESTS: &[Test] = &[
    ("control-defaults-to-all", defaults),
    ("control-reads-back", reads_back),
    ("control-refuses-bad-values", bad_values),
    ("control-is-inherited", inherited),
    ("control-lets-a-service-opt-in", opt_in),
    ("control-confines-a-delegate", delegation),
    ("control-forgets-removed-cgroups", forgets),
    ("control-goes-with-the-controller", goes_with_controller),
];

fn expect(cgroup: &Cgroup, file: &str, wanted: &str) -> Result<()> {
    let found = cgroup.get(file)?;
    ensure!(
        found == wanted,
        "{cgroup:?}: {file} is {found}, not {wanted}"
    );
    Ok(())
}

fn defaults() -> Result<()> {
    ensure!(kit::read(format!("/sys/fs/cgroup/{SETTING}"))? == "all");
    let group = Cgroup::new("a")?;
    expect(&group, SETTING, "inherit")?;
    expect(&group, EFFECTIVE, ALL)?;
    ensure!(group.set(EFFECTIVE, "none").is_err());
    Ok(())
}

fn reads_back() -> Result<()> {
    let group = Cgroup::new("a")?;
    for (written, setting, effective) in [
        ("none", "none", "none"),
        (" srm\tncc ncc ", "ncc srm", "ncc srm"),
        ("dulo, token", "token dulo", "token dulo"),
        ("all", "all", ALL),
        (ALL, "all", ALL),
        ("amsqm", "amsqm", "amsqm"),
        ("inherit", "inherit", ALL),
    ] {
        group.set(SETTING, written)?;
        expect(&group, SETTING, setting)?;
        expect(&group, EFFECTIVE, effective)?;
    }
    Ok(())
}

fn bad_values() -> Result<()> {
    let group = Cgroup::new("a")?;
    group.set(SETTING, "dulo")?;
    let long = "ncc".repeat(1000);
    for value in [
        "", ",", "1", "NCC", "nc", "nccc", "+ncc", "ncc lru", "all ncc", "none ncc", "ncc\0srm",
        &long,
    ] {
        let result = group.set(SETTING, value);
        ensure!(
            kit::errno(&result) == Some(libc::EINVAL),
            "{value:?}: {result:?}"
        );
        expect(&group, SETTING, "dulo")?;
    }
    Ok(())
}

fn inherited() -> Result<()> {
    let top = Cgroup::new("a")?;
    let early = Cgroup::new("a/b")?;
    expect(&early, EFFECTIVE, ALL)?;
    top.set(SETTING, "srm")?;
    let late = Cgroup::new("a/b/c")?;
    expect(&early, EFFECTIVE, "srm")?;
    expect(&late, EFFECTIVE, "srm")?;
    expect(&late, SETTING, "inherit")?;
    top.set(SETTING, "inherit")?;
    expect(&late, EFFECTIVE, ALL)
}

fn opt_in() -> Result<()> {
    let (slice, other) = (Cgroup::new("a")?, Cgroup::new("other")?);
    let service = Cgroup::new("a/b")?;
    let worker = Cgroup::new("a/b/c")?;
    with_root_out(|| {
        service.set(SETTING, "ncc")?;
        expect(&slice, EFFECTIVE, "none")?;
        expect(&other, EFFECTIVE, "none")?;
        expect(&worker, EFFECTIVE, "ncc")
    })
}

fn delegation() -> Result<()> {
    let top = Cgroup::new("a")?;
    let theirs = Cgroup::new("a/b")?;
    top.set(SETTING, "ncc dulo")?;
    chown(theirs.path().join(SETTING), Some(NOBODY), None)?;
    seteuid(Uid::from_raw(NOBODY))?;
    let (above, below) = (top.set(SETTING, "all"), theirs.set(SETTING, "ncc token"));
    seteuid(Uid::from_raw(0))?;
    ensure!(kit::errno(&above) == Some(libc::EACCES), "{above:?}");
    below?;
    expect(&theirs, EFFECTIVE, "ncc")?;
    // What the administrator takes back is gone below too.
    top.set(SETTING, "dulo")?;
    expect(&theirs, EFFECTIVE, "none")?;
    theirs.set(SETTING, "ncc token")?;
    expect(&theirs, EFFECTIVE, "ncc token")
}

/// The io controller keeps the memory cgroup alive, and only its files go.
fn goes_with_controller() -> Result<()> {
    const CONTROLLERS: &str = "cgroup.subtree_control";
    kit::write(format!("/sys/fs/cgroup/{CONTROLLERS}"), "+io")?;
    let top = Cgroup::new("a")?;
    let group = Cgroup::new("a/b")?;
    top.set(CONTROLLERS, "+io")?;
    group.set(SETTING, "none")?;
    top.set(CONTROLLERS, "-memory")?;
    top.set(CONTROLLERS, "+memory")?;
    expect(&group, SETTING, "inherit")?;
    expect(&group, EFFECTIVE, ALL)
}

/// The kernel's IDs are reused as soon as the old groups have been freed.
fn forgets() -> Result<()> {
    let dying = || kit::field("/sys/fs/cgroup/cgroup.stat", "nr_dying_descendants");
    let before = dying()?;
    for _ in 0..3 {
        for number in 0..8 {
            let group = Cgroup::new(&format!("a{number}"))?;
            expect(&group, SETTING, "inherit")?;
            expect(&group, EFFECTIVE, ALL)?;
            group.set(SETTING, "none")?;
            expect(&group, EFFECTIVE, "none")?;
        }
        kit::wait_until("removed cgroups to be freed", 60, || Ok(dying()? <= before))?;
    }
    Ok(())
}
