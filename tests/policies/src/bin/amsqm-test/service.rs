// SPDX-License-Identifier: GPL-2.0

//! The cgroup control and the tracepoints.

use super::pressure::squeeze;
use super::{heat, heat_until, started};
use anyhow::{ensure, Result};
use pagewise_kit::{
    heap::{regions, Heap, REGION},
    trace, wait_until, Cgroup,
};

const SETTING: &str = "memory.pagewise";

/// A cgroup that is left out gets stock huge pages, until it is let in, and again afterwards.
pub fn cgroup() -> Result<()> {
    let policy = started()?;
    let cgroup = Cgroup::new("service")?;
    cgroup.set(SETTING, "ncc")?;
    cgroup.enter()?;
    let before = policy.stats()?;
    let mut heap = Heap::new(3)?;
    heap.write([7, REGION + 7]);
    wait_until("the worker to pass the process over", 60, || {
        Ok(policy.stat("aside_cgroup")? >= before["aside_cgroup"] + 3)
    })?;
    ensure!(heap.usage()?.huge == 2 * REGION, "{:?}", heap.usage());
    let mut swapped = Heap::new(1)?;
    swapped.write(swapped.all());
    swapped.advise(swapped.all(), libc::MADV_PAGEOUT)?;
    ensure!(swapped.usage()?.swapped > 0, "nothing was swapped");
    ensure!(policy.stat("swap_splits")? == before["swap_splits"]);

    cgroup.set(SETTING, "amsqm")?;
    heat_until(&mut heap, [], |usage| usage.resident == 2)?;

    cgroup.set(SETTING, "none")?;
    heap.write([2 * REGION + 7]);
    ensure!(heap.usage()?.huge == REGION, "{:?}", heap.usage());
    heap.verify(heap.all())
}

/// Each kind of decision is reported, with the process and the address that it concerns.
pub fn tracepoints() -> Result<()> {
    let policy = started()?;
    let cgroup = Cgroup::new("traced")?;
    cgroup.enter()?;
    let mut heap = Heap::new(5)?;
    let events = trace("pagewise_amsqm", || {
        // The last region gets a huge page on trial, and loses it.
        heat_until(&mut heap, 0..=4 * REGION, |usage| {
            usage.huge == 4 * REGION && usage.resident == 4 * REGION + 1
        })?;
        policy.set("cold_samples", 2)?;
        heat(&policy, &mut heap, &[])?;
        squeeze(&cgroup, REGION)?;
        cgroup.set("memory.high", "max")?;
        heap.verify(regions(0..4))
    })?;

    let pid = std::process::id().to_string();
    let address = |region| format!("{:p}", heap.address(region * REGION));
    let (first, last) = (address(0), address(4));
    let expected: [(&str, &[(&str, &str)]); 7] = [
        ("fault", &[("pid", &pid), ("addr", &first), ("order", "0")]),
        ("fault", &[("pid", &pid), ("addr", &last), ("order", "9")]),
        ("collapse", &[("pid", &pid), ("addr", &first), ("ret", "0")]),
        (
            "split",
            &[("pid", &pid), ("addr", &last), ("reason", "zeros")],
        ),
        ("victim", &[("pid", &pid), ("pages", "512")]),
        ("swap_split", &[("order", "9")]),
        ("fetch", &[("pid", &pid), ("order", "6")]),
    ];
    for (name, fields) in expected {
        let name = format!("pagewise_amsqm_{name}");
        let mut named = events.iter().filter(|event| event.name == name);
        let found = named.any(|event| fields.iter().all(|&(key, value)| event.get(key) == value));
        ensure!(found, "no {name} has {fields:?}");
    }
    Ok(())
}
