// SPDX-License-Identifier: GPL-2.0

//! ncc follows the reader's cgroup, and says what it does.

use crate::{growth, with_policy, with_root_out, SETTING};
use anyhow::{ensure, Context, Result};
use pagewise_kit::{self as kit, data::Data, Cgroup, Policy, Test, PAGE};
use std::{fs::File, os::unix::fs::MetadataExt, path::PathBuf};

const PAGES: u64 = 64;

pub const TESTS: &[Test] = &[
    ("ncc-reads-follow-the-cgroup", || {
        follows(read, "replica_reads")
    }),
    ("ncc-splices-follow-the-cgroup", || {
        follows(splice, "replica_reads")
    }),
    ("ncc-mappings-follow-the-cgroup", || {
        follows(map, "mapped_replicas")
    }),
    ("ncc-moves-need-the-owner's-consent", moves),
    ("ncc-events", events),
];

fn path() -> Result<PathBuf> {
    Ok(kit::disk()?.join("shared"))
}

/// A clean file in node 0's memory. The caller ends up on node 1.
fn remote_file() -> Result<Data> {
    kit::pin_to_node(0)?;
    let data = Data::create(path()?, PAGES)?;
    data.0.sync_all()?;
    kit::pin_to_node(1)?;
    Ok(data)
}

fn read(data: &Data) -> Result<()> {
    data.scan(0..PAGES)
}

fn splice(data: &Data) -> Result<()> {
    let (null, bytes) = (File::create("/dev/null")?, PAGES as usize * PAGE);
    ensure!(nix::sys::sendfile::sendfile(null, &data.0, Some(&mut 0), bytes)? == bytes);
    Ok(())
}

fn map(data: &Data) -> Result<()> {
    let map = kit::Mapping::file(&data.0, libc::PROT_READ, libc::MAP_SHARED)?;
    ensure!((0..PAGES).all(|page| map.word(page as usize) == page));
    Ok(())
}

fn repeat(data: &Data, access: fn(&Data) -> Result<()>) -> Result<()> {
    (0..4).try_for_each(|_| access(data))
}

fn follows(access: fn(&Data) -> Result<()>, served: &str) -> Result<()> {
    let data = remote_file()?;
    let service = Cgroup::new("service")?;
    service.enter()?;
    let ignored = |ncc: &Policy| {
        let skipped = growth(ncc, "skipped_cgroup", || {
            let count = growth(ncc, served, || repeat(&data, access))?;
            ensure!(count == 0, "{served} grew by {count}");
            Ok(())
        })?;
        ensure!(skipped > 0, "skipped_cgroup did not grow");
        Ok(())
    };
    with_root_out(|| {
        with_policy("ncc", |ncc| {
            ignored(ncc)?;
            ensure!(ncc.stat("replicas")? == 0);
            // The file is charged to the root, which stays out.
            service.set(SETTING, "ncc")?;
            let count = growth(ncc, served, || repeat(&data, access))?;
            ensure!(count >= PAGES, "{served} grew by only {count}");
            service.set(SETTING, "dulo token")?;
            ignored(ncc)
        })
    })
}

fn moves() -> Result<()> {
    let owner = Cgroup::new("owner")?;
    owner.set(SETTING, "none")?;
    owner.enter()?;
    let data = remote_file()?;
    owner.leave()?;
    with_policy("ncc", |ncc| {
        let patience = ncc.get("promote_secs")?;
        ncc.set("promote_secs", 0)?;
        let before = ncc.stat("promoted")?;
        let moved = || read(&data).and_then(|()| Ok(ncc.stat("promoted")? - before));
        ensure!(kit::wait_until("a move", 3, || Ok(moved()? > 0)).is_err());
        ensure!(moved()? == 0 && ncc.stat("replicas")? == PAGES);
        let events = kit::trace("pagewise_ncc_move", || {
            owner.set(SETTING, "ncc")?;
            kit::wait_until("a move", 60, || Ok(moved()? >= PAGES / 2))
        })?;
        let promoted = |event: &kit::Event| event.get("reason") == "promoted";
        ensure!(
            !events.is_empty() && events.iter().all(promoted),
            "{events:?}"
        );
        ncc.set("promote_secs", patience)
    })
}

fn events() -> Result<()> {
    let data = remote_file()?;
    // A slow run would otherwise move the originals, and leave no replica to evict.
    let _stay = Policy::new("ncc").hold("promote", 0)?;
    let ino = data.0.metadata()?.ino().to_string();
    let events = kit::trace("pagewise_ncc", || {
        with_policy("ncc", |_| {
            repeat(&data, read)?;
            repeat(&data, map)?;
            with_root_out(|| read(&data))?;
            // A page in a pipe stays cached, so its replica is left for the shrinking.
            let (_reader, writer) = nix::unistd::pipe()?;
            kit::pin_to_node(0)?;
            nix::sys::sendfile::sendfile(&writer, &data.0, Some(&mut 0), PAGE)?;
            kit::write("/proc/sys/vm/drop_caches", 1)
        })
    })?;
    let count = |name: &str, key: &str, value: &str| {
        let name = format!("pagewise_ncc_{name}");
        let events = events.iter().filter(|event| event.name == name);
        events.filter(|event| event.get(key) == value).count() as u64
    };
    for (name, key, value, least) in [
        ("admit", "admitted", "1", PAGES),
        ("replicate", "ino", &ino, PAGES),
        ("map", "ino", &ino, PAGES),
        ("skip", "reason", "cgroup", 1),
        ("drop", "nid", "1", PAGES),
        ("drop", "cause", "evicted", 1),
        ("shrink", "nid", "1", 1),
    ] {
        let found = count(name, key, value);
        ensure!(found >= least, "{found} of {name} with {key}={value}");
    }
    let mut copies = events
        .iter()
        .filter(|event| event.name.ends_with("replicate"));
    let last = copies.next_back().context("no replica")?;
    let place = ["home", "nid", "index"].map(|key| last.get(key));
    ensure!(place == ["0", "1", &(PAGES - 1).to_string()], "{last:?}");
    Ok(())
}
