// SPDX-License-Identifier: GPL-2.0

//! dulo follows the cgroup of the pages, and says what it does.

use crate::{growth, with_policy, with_root_out, SETTING};
use anyhow::{ensure, Result};
use pagewise_kit::{
    self as kit,
    data::{scattered, Data},
    Cgroup, Policy, Test, PAGE,
};
use std::{ops::Range, os::unix::fs::MetadataExt};

const LIMIT: usize = 1024;
const TABLE: Range<u64> = 0..1024;
const SCANNED: Range<u64> = 1024..2560;
const SCATTERED: u64 = 100;

pub const TESTS: &[Test] = &[("dulo-follows-the-cgroup-and-reports", follows)];

/// Reads scattered pages from a cold cache, scans, and returns how many must be read again.
fn misses(service: &Cgroup, data: &Data) -> Result<u64> {
    let pick = || data.pick(scattered(TABLE, SCATTERED as usize, 1));
    kit::write("/proc/sys/vm/drop_caches", 1)?;
    service.enter()?;
    pick()?;
    data.scan(SCANNED)?;
    data.scan(SCANNED)?;
    let before = kit::vmstat("pgpgin")?;
    pick()?;
    service.leave()?;
    Ok((kit::vmstat("pgpgin")? - before) / (PAGE as u64 / 1024))
}

fn left_alone(dulo: &Policy, service: &Cgroup, data: &Data) -> Result<()> {
    let events = kit::trace("pagewise_dulo", || {
        let batches = growth(dulo, "aside_cgroup", || {
            let misses = misses(service, data)?;
            ensure!(misses >= SCATTERED / 2, "only {misses} pages were evicted");
            Ok(())
        })?;
        ensure!(batches > 0 && dulo.stat("queued")? == 0);
        Ok(())
    })?;
    let id = service.path().metadata()?.ino().to_string();
    let aside = |event: &kit::Event| event.get("reason") == "cgroup" && event.get("cgroup") == id;
    ensure!(
        !events.is_empty() && events.iter().all(aside),
        "{:?}",
        events.last()
    );
    Ok(())
}

fn ordered(service: &Cgroup, data: &Data) -> Result<()> {
    let events = kit::trace("pagewise_dulo", || {
        let misses = misses(service, data)?;
        ensure!(misses <= SCATTERED / 10, "{misses} pages were evicted");
        Ok(())
    })?;
    for (key, value) in [("write", "0"), ("fate", "evicted"), ("fate", "spared")] {
        let found = events.iter().any(|event| event.get(key) == value);
        ensure!(found, "no event has {key}={value}");
    }
    Ok(())
}

fn follows() -> Result<()> {
    kit::pin_to_node(1)?;
    let data = Data::create(kit::disk()?.join("table"), SCANNED.end)?;
    data.0.sync_all()?;
    let service = Cgroup::new("service")?;
    service.set("memory.max", LIMIT * PAGE)?;
    Policy::new("dulo").set("all_devices", 1)?;
    with_root_out(|| {
        with_policy("dulo", |dulo| {
            left_alone(dulo, &service, &data)?;
            service.set(SETTING, "dulo")?;
            ordered(&service, &data)
        })
    })
}
