// SPDX-License-Identifier: GPL-2.0

//! Replicas on a node that the page cache has filled.

use crate::rig::{Ncc, Sample, Tunables, AWAY, HOME, PATIENCE};
use crate::sys;
use anyhow::{ensure, Context, Result};
use pagewise_kit::{self as kit, Settings, Test, PAGE};
use std::{fs::File, os::unix::fs::FileExt};

pub const TESTS: &[Test] = &[
    ("full_cold_gives_way_classic", || cold_gives_way(false)),
    ("full_cold_gives_way_mglru", || cold_gives_way(true)),
    ("full_warm_stays_classic", || warm_stays(false)),
    ("full_warm_stays_mglru", || warm_stays(true)),
    ("full_original_moves", original_moves),
];

const MIB: usize = 1 << 20;
const HOT_PAGES: usize = 2048;
/// The free memory to which the node is cut down, so that it is quick to fill.
const ROOM_MIB: usize = 64;

fn free_mib() -> Result<usize> {
    let path = format!("/sys/devices/system/node/node{AWAY}/meminfo");
    Ok(kit::field(path, "MemFree")? as usize / 1024)
}

/// What the node has free above its high watermarks.
fn spare_mib() -> Result<usize> {
    let zones = kit::read("/proc/zoneinfo")?;
    let ours = zones
        .split("Node ")
        .filter(|zone| zone.starts_with(&format!("{AWAY},")));
    let number = |zone: &str, key| {
        let mut words = zone.split_whitespace().skip_while(|&word| word != key);
        words
            .nth(1)
            .and_then(|word| word.parse::<usize>().ok())
            .unwrap_or(0)
    };
    let spare = ours.map(|zone| number(zone, "free").saturating_sub(number(zone, "high")));
    Ok(spare.sum::<usize>() * PAGE / MIB)
}

/// A hot file at home, and a file of holes with which to fill the other node.
struct Full {
    hot: Sample,
    filler: File,
    ncc: Ncc,
    _settings: Settings,
}

impl Full {
    fn new(mglru: bool, tunables: Tunables) -> Result<Self> {
        let mut settings = Settings::default();
        settings.set("/sys/kernel/mm/lru_gen/enabled", u8::from(mglru) * 7)?;
        // Replicas would rightly give way to this program's own pages.
        // SAFETY: The call takes no pointer.
        ensure!(
            unsafe { libc::mlockall(libc::MCL_CURRENT) } == 0,
            "cannot lock the program"
        );
        kit::drop_caches()?;
        let hot = Sample::new(HOT_PAGES * PAGE)?;
        hot.check_times(HOME, 2)?;
        let pool = format!("/sys/devices/system/node/node{AWAY}/hugepages/hugepages-2048kB");
        let surplus = free_mib()?.saturating_sub(ROOM_MIB);
        settings.set(format!("{pool}/nr_hugepages"), surplus / 2)?;
        let filler = tempfile::tempfile_in(kit::disk()?)?;
        filler.set_len(1 << 30)?;
        Ok(Self {
            hot,
            filler,
            ncc: Ncc::on(tunables)?,
            _settings: settings,
        })
    }

    /// Reads some MiB of the filler into the other node.
    fn stream(&self, mib: std::ops::Range<usize>) -> Result<()> {
        kit::pin_to_node(AWAY)?;
        sys::bind_memory(Some(AWAY))?;
        let mut buffer = vec![0; MIB / 8];
        for offset in (mib.start * MIB..mib.end * MIB).step_by(buffer.len()) {
            self.filler.read_exact_at(&mut buffer, offset as u64)?;
        }
        sys::bind_memory(None)
    }
}

/// Replicas are made, and outlast a scan of twice the node's memory. Nothing is swapped for them.
fn cold_gives_way(mglru: bool) -> Result<()> {
    let full = Full::new(mglru, &[])?;
    let Full { ncc, hot, .. } = &full;
    full.stream(0..ROOM_MIB)?;
    let swapped = kit::vmstat("pswpout")?;
    let displaced = ncc.growth("displaced", || ncc.replicate(hot))?;
    ensure!(displaced >= hot.pages() / 2, "{displaced} were displaced");
    full.stream(ROOM_MIB..3 * ROOM_MIB)?;
    let served = ncc.growth("replica_reads", || hot.check(AWAY))?;
    ensure!(served >= hot.pages() * 9 / 10, "{served} replicas are left");
    ensure!(kit::vmstat("pswpout")? == swapped, "pages were swapped");
    Ok(())
}

/// The node is full of data that is reread, so the replicas that are earned find no room.
fn warm_stays(mglru: bool) -> Result<()> {
    let full = Full::new(mglru, &[])?;
    // Short of the watermarks, so that nothing is evicted unless it is for replicas.
    let mut warm = 0..0;
    while spare_mib()? > 2 {
        full.stream(warm.end..warm.end + 1)?;
        warm.end += 1;
    }
    (0..3).try_for_each(|_| full.stream(warm.clone()))?;
    let refaults = kit::vmstat("workingset_refault_file")?;
    let mut refused = 0;
    for _ in 0..4 {
        let reads = || full.hot.check_times(AWAY, 3);
        refused += full.ncc.growth("skipped_memory", reads)?;
        full.stream(warm.clone())?;
    }
    let lost = kit::vmstat("workingset_refault_file")? - refaults;
    ensure!(refused > 0, "the node had room");
    ensure!(lost == 0, "{lost} warm pages were read again");
    Ok(())
}

fn original_moves() -> Result<()> {
    let full = Full::new(false, &[("promote", 1), ("promote_secs", 0)])?;
    let Full { ncc, hot, .. } = &full;
    full.stream(0..ROOM_MIB)?;
    let before = ncc.stat("promoted")?;
    kit::wait_until("the originals to move", PATIENCE, || {
        hot.check(AWAY)?;
        Ok(ncc.stat("promoted")? - before >= hot.pages() * 9 / 10)
    })
    .with_context(|| format!("the counters are {:?}", ncc.stats()))?;
    ensure!(hot.pages_on(AWAY)? >= hot.pages() * 9 / 10);
    Ok(())
}
