// SPDX-License-Identifier: GPL-2.0

//! The tunables, counters and lists in sysfs.

use super::Token;
use crate::control::{show_number, File};
use crate::policy::token::{room::MAX_DOMAIN_CLAIMS, Params, Reason};
use crate::sys::{counter::Counter, hooks::protection::MAX_DELAY_MS};
use core::sync::atomic::Ordering::Relaxed;
use kernel::c_str;

const DEFAULT: Params = Params::DEFAULT;

tunables!(tunables {
    thrash_percent: DEFAULT.thrash_percent as usize, 0..=99;
    max_holders: DEFAULT.max_holders as usize, 1..=MAX_DOMAIN_CLAIMS;
    hold_ms: DEFAULT.hold_ms as usize, 100..=86_400_000;
    hold_factor: DEFAULT.hold_factor as usize, 0..=1000;
    self_reclaim_ms: DEFAULT.self_reclaim_ms as usize, 50..=3_600_000;
    unsuitable_ms: DEFAULT.unsuitable_ms as usize, 0..=3_600_000;
    idle_ms: DEFAULT.idle_ms as usize, 20..=3_600_000;
    cold_ms: DEFAULT.cold_ms as usize, 20..=3_600_000;
    guest_percent: DEFAULT.guest_percent as usize, 0..=50;
    waiter_percent: DEFAULT.waiter_percent as usize, 1..=100;
    max_delay_ms: DEFAULT.max_delay_ms as usize, 1..=MAX_DELAY_MS;
});

counters!(stats {
    taken_thrashing,
    taken_fits,
    taken_priority,
    taken_small,
    lost_exit,
    lost_idle,
    lost_expired,
    lost_self_reclaim,
    lost_crowded,
    lost_displaced,
    lost_calm,
    lost_cgroup,
    pages_spared,
    pages_cold,
    overrides,
    write_waits,
    exempt,
    delays,
    delay_us,
    skipped_cgroup,
    untracked,
    no_memory,
});

pub(super) fn params() -> Params {
    Params {
        thrash_percent: tunables::thrash_percent.get() as u64,
        max_holders: tunables::max_holders.get() as u64,
        hold_ms: tunables::hold_ms.get() as u64,
        hold_factor: tunables::hold_factor.get() as u64,
        self_reclaim_ms: tunables::self_reclaim_ms.get() as u64,
        unsuitable_ms: tunables::unsuitable_ms.get() as u64,
        idle_ms: tunables::idle_ms.get() as u64,
        cold_ms: tunables::cold_ms.get() as u64,
        guest_percent: tunables::guest_percent.get() as u64,
        waiter_percent: tunables::waiter_percent.get() as u64,
        max_delay_ms: tunables::max_delay_ms.get() as u32,
    }
}

pub(super) fn counter(reason: Reason) -> &'static Counter {
    match reason {
        Reason::Thrashing => &stats::taken_thrashing,
        Reason::Fits => &stats::taken_fits,
        Reason::Priority => &stats::taken_priority,
        Reason::Small => &stats::taken_small,
        Reason::Exit => &stats::lost_exit,
        Reason::Idle => &stats::lost_idle,
        Reason::Expired => &stats::lost_expired,
        Reason::SelfReclaim => &stats::lost_self_reclaim,
        Reason::Crowded => &stats::lost_crowded,
        Reason::Displaced => &stats::lost_displaced,
        Reason::Calm => &stats::lost_calm,
        Reason::Cgroup => &stats::lost_cgroup,
    }
}

/// A list from the board. It names processes, so only root reads it.
macro_rules! list {
    ($name:literal, $show:ident) => {
        File {
            mode: 0o400,
            ..File::<Token>::read_only(c_str!($name), |token, out| {
                token.map_or(Ok(()), |token| token.shared.board.lock().$show(out))
            })
        }
    };
}

/// The number of jobs of some kind.
macro_rules! census {
    ($kind:ident) => {
        File::<Token>::read_only(c_str!(stringify!($kind)), |token, out| {
            let count = token.map(|token| token.shared.census.$kind.load(Relaxed));
            show_number(out, count.unwrap_or(0))
        })
    };
}

pub(super) const FILES: &[File<Token>] = &[
    list!("holders", show_holders),
    list!("handovers", show_handovers),
];

pub(super) const GAUGES: &[File<Token>] = &[
    census!(jobs),
    census!(holders),
    census!(guests),
    census!(waiters),
];
