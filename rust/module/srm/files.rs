// SPDX-License-Identifier: GPL-2.0

//! The files in `/sys/kernel/mm/pagewise/srm`.

use super::Srm;
use crate::control::{parse, show_number, File};
use crate::policy::srm::{limits::MAX_PERMILLE, Geometry, Tuning, FALLBACK_COLORS, MAX_COLORS};
use crate::sys::{context::Unlocked, machine::last_cache, sysfs::Output};
use core::fmt::Write;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use kernel::{c_str, page::PAGE_SIZE, prelude::*};

tunables!(tunables {
    threshold: Tuning::DEFAULT.threshold, 16..=4096;
    zone_permille: Tuning::DEFAULT.zone_permille, 1..=MAX_PERMILLE;
    sort_percent: Tuning::DEFAULT.sort_percent, 0..=50;
    exchange_caches: Tuning::DEFAULT.exchange_caches, 0..=64;
    spare_small: Tuning::DEFAULT.spare_small as usize, 0..=1;
    recolor: 1, 0..=1;
    large_folios: Tuning::DEFAULT.large_folios as usize, 0..=1;
    group_folios: 1, 0..=1;
    rebuild_huge: Tuning::DEFAULT.rebuild_huge as usize, 0..=1;
});

counters!(stats {
    runs,
    confined,
    spread,
    rotated,
    uncolored,
    exchanged,
    respread,
    recolored,
    sorted,
    drained,
    packed,
    folios_limited,
    groups,
    folios_left_large,
    skipped_cgroup,
});

pub(super) const FILES: &[File<Srm>] = &[
    File {
        name: c_str!("colors"),
        mode: 0o644,
        show: |_, out| show_number(out, geometry()?.colors()),
        store: Some(store_colors),
    },
    File::read_only(c_str!("hashed"), |_, out| {
        show_number(out, last_cache().looks_hashed().into())
    }),
    File::read_only(c_str!("note"), show_note),
];

pub(super) const GAUGES: &[File<Srm>] = &[File::read_only(c_str!("held"), |srm, out| {
    let held = |srm: &Srm| srm.table.stores().map(|store| store.pages()).sum();
    show_number(out, srm.map_or(0, held))
})];

/// What was written to `colors`, or 0.
static CHOSEN_COLORS: AtomicUsize = AtomicUsize::new(0);

#[inline]
pub(super) fn tuning() -> Tuning {
    Tuning {
        threshold: tunables::threshold.get(),
        zone_permille: tunables::zone_permille.get(),
        sort_percent: tunables::sort_percent.get(),
        exchange_caches: tunables::exchange_caches.get(),
        spare_small: tunables::spare_small.get() != 0,
        large_folios: tunables::large_folios.get() != 0,
        rebuild_huge: tunables::rebuild_huge.get() != 0,
    }
}

/// The detected one, unless `colors` has been set to another number.
pub(super) fn geometry() -> Result<Geometry> {
    let (cache, chosen) = (last_cache(), CHOSEN_COLORS.load(Relaxed));
    let stands = |detected: &Geometry| chosen == 0 || chosen == detected.colors();
    let colors = if chosen == 0 { FALLBACK_COLORS } else { chosen };
    let detected = cache.geometry(PAGE_SIZE).filter(stands);
    detected
        .or_else(|| Geometry::new(colors, cache.ways))
        .ok_or(EINVAL)
}

fn store_colors(srm: Option<&Srm>, _: &Unlocked, text: &str) -> Result {
    let colors = parse(text, 2..=MAX_COLORS)?;
    Geometry::new(colors, 0).ok_or(EINVAL)?;
    if srm.is_some() {
        return Err(EBUSY);
    }
    CHOSEN_COLORS.store(colors, Relaxed);
    Ok(())
}

fn show_note(_: Option<&Srm>, out: &mut Output<'_>) -> Result {
    let cache = last_cache();
    let note = if cache.looks_hashed() {
        "the cache's geometry suggests a hashed index, so the gain may be smaller"
    } else if cache.colors(PAGE_SIZE).is_none() && CHOSEN_COLORS.load(Relaxed) == 0 {
        "the cache's geometry gives no colour count, so colors is a guess"
    } else {
        "none"
    };
    Ok(writeln!(out, "{note}")?)
}
