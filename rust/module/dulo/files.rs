// SPDX-License-Identifier: GPL-2.0

//! The files under `/sys/kernel/mm/pagewise/dulo`.

use super::{node::State, table::Shared, Dulo};
use crate::control::{show_number, File};
use crate::policy::dulo::{Config, Scope, MAX_SEQUENCE};
use crate::sys::sysfs::Output;
use core::fmt::Write;
use kernel::{c_str, page::PAGE_SIZE, prelude::*};

const PAGE_KB: usize = PAGE_SIZE / 1024;

tunables!(tunables {
    all_devices: Scope::KERNEL.all_devices as usize, 0..=1;
    anon: Scope::KERNEL.anon as usize, 0..=1;
    bank_kb: Config::KERNEL.bank * PAGE_KB, 0..=8192;
    evicting_kb: Config::KERNEL.evicting * PAGE_KB, 0..=1 << 40;
    join_runs: Config::KERNEL.join_runs as usize, 0..=1;
    ordered: Config::KERNEL.ordered as usize, 0..=1;
    reuse_weight: Config::KERNEL.reuse_weight as usize, 1..=128;
});

counters!(stats {
    admitted,
    adopted,
    aside_all_cheap,
    aside_all_costly,
    aside_cgroup,
    aside_restricted,
    aside_unknown,
    evicted_anon,
    evicted_random,
    evicted_sequential,
    evicted_unknown,
    fallbacks,
    ignored_requests,
    locks,
    second_chances,
    stale,
    untracked,
});

pub(super) fn config() -> Config {
    Config {
        bank: tunables::bank_kb.get().div_ceil(PAGE_KB),
        evicting: tunables::evicting_kb.get().div_ceil(PAGE_KB),
        reuse_weight: tunables::reuse_weight.get() as u8,
        join_runs: tunables::join_runs.get() != 0,
        ordered: tunables::ordered.get() != 0,
        ..Config::KERNEL
    }
}

pub(super) fn scope() -> Scope {
    Scope {
        all_devices: tunables::all_devices.get() != 0,
        anon: tunables::anon.get() != 0,
    }
}

/// Shows a number from the state, or 0 while there is none.
fn gauge(policy: Option<&Dulo>, out: &mut Output<'_>, read: fn(&Shared) -> usize) -> Result {
    show_number(out, policy.map_or(0, |policy| read(&policy.shared)))
}

pub(super) const FILES: &[File<Dulo>] = &[File::read_only(c_str!("reason"), |policy, out| {
    let reason = match policy.map(|policy| policy.shared.sum(State::pages)) {
        Some(0) => "no cached page has come from a rotational device",
        _ => "none",
    };
    Ok(writeln!(out, "{reason}")?)
})];

pub(super) const GAUGES: &[File<Dulo>] = &[
    File::read_only(c_str!("banks"), |policy, out| {
        gauge(policy, out, |s| s.sum(|state| state.stats().banks as usize))
    }),
    File::read_only(c_str!("bookkeeping_bytes"), |policy, out| {
        gauge(policy, out, Shared::bytes)
    }),
    File::read_only(c_str!("queued"), |policy, out| {
        gauge(policy, out, |s| s.sum(State::pages))
    }),
    File::read_only(c_str!("sequence_sizes"), |policy, out| {
        for bucket in 0..=MAX_SEQUENCE.ilog2() as usize {
            let formed = |state: &State| state.stats().sequences.get(bucket).copied();
            let read = |state: &State| formed(state).unwrap_or(0) as usize;
            let count = policy.map_or(0, |policy| policy.shared.sum(read));
            writeln!(out, "{} {count}", 1 << bucket)?;
        }
        Ok(())
    }),
    File::read_only(c_str!("sequences"), |policy, out| {
        gauge(policy, out, |s| {
            s.sum(|state| state.stats().sequences.iter().sum::<u64>() as usize)
        })
    }),
    File::read_only(c_str!("table_bytes"), |policy, out| {
        gauge(policy, out, |s| s.sum(|state| state.table.bytes()))
    }),
];
