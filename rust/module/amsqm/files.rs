// SPDX-License-Identifier: GPL-2.0

//! The files in sysfs. `Documentation/ABI/sysfs-kernel-mm-pagewise-amsqm` describes them.

use super::Amsqm;
use crate::control::{show_number, File};
use crate::policy::amsqm::{Balance, Budget, Params};
use kernel::c_str;

tunables!(tunables {
    alpha_percent: Balance::DEFAULT.alpha as usize, 0..=100;
    beta: Balance::DEFAULT.beta as usize, 1..=64;
    gamma_percent: Balance::DEFAULT.gamma as usize, 0..=50;
    threshold_percent: Balance::DEFAULT.threshold as usize, 1..=100;
    padding_permille: Params::DEFAULT.padding as usize, 0..=1000;
    run_pages: Params::DEFAULT.run as usize, 4..=512;
    scatter_pages: Params::DEFAULT.scatter as usize, 0..=255;
    streak: Params::DEFAULT.streak as usize, 1..=4096;
    fetch_order: Params::DEFAULT.fetch_order as usize, 0..=7;
    demand_percent: Params::DEFAULT.demand as usize, 0..=10_000;
    swap_split_order: Params::SWAP_SPLIT_ORDER as usize, 2..=10;
    cold_samples: Params::DEFAULT.cold as usize, 1..=250;
    sample_ms: Budget::PERIOD_MS, 10..=10_000;
    scan_regions: Budget::REGIONS, 8..=1 << 20;
});

counters!(stats {
    base_faults,
    mthp_faults,
    huge_faults,
    promotions,
    promotions_failed,
    promotions_no_room,
    gambles,
    demotions,
    trims,
    splits_failed,
    swap_splits,
    freed_pages,
    evicted_pages,
    block_fetches,
    samples,
    untracked,
    deferred_faults,
    aside_cgroup,
});

pub(super) const GAUGES: &[File<Amsqm>] = &[
    File::read_only(c_str!("bookkeeping_bytes"), |policy, out| {
        show_number(out, policy.map_or(0, |on| on.state.table.bytes()))
    }),
    File::read_only(c_str!("processes"), |policy, out| {
        show_number(out, policy.map_or(0, |on| on.state.table.processes()))
    }),
];

#[inline]
pub(super) fn params() -> Params {
    Params {
        balance: Balance {
            alpha: tunables::alpha_percent.get() as u8,
            beta: tunables::beta.get() as u8,
            gamma: tunables::gamma_percent.get() as u8,
            threshold: tunables::threshold_percent.get() as u8,
        },
        padding: tunables::padding_permille.get() as u16,
        run: tunables::run_pages.get() as u16,
        scatter: tunables::scatter_pages.get() as u8,
        streak: tunables::streak.get() as u16,
        fetch_order: tunables::fetch_order.get() as u8,
        demand: tunables::demand_percent.get() as u16,
        cold: tunables::cold_samples.get() as u8,
    }
}
