// SPDX-License-Identifier: GPL-2.0

//! The dulo policy: evict what is cheap to read back.
//!
//! One spinlock guards the whole state. It nests inside RCU and any lock that is held around
//! `submit_bio()`, migration or reclaim. It is never taken with interrupts off. Nothing is
//! allocated under it, and only the slab's locks nest inside it. The state holds only numbers: no
//! folio, cgroup or disk is kept alive, and the kernel checks whatever is proposed.

mod frames;
mod heap;
mod victims;

use crate::control::{show_number, File, Policy, Tunable};
use crate::policy::dulo::{self, Block, Config, Limits};
use crate::sys::counter::Counter;
use crate::sys::dulo::{Io, Observer};
use crate::sys::sysfs::Output;
use crate::sys::ticker::{Tick, Ticker};
use crate::sys::{self, node};
use core::fmt::Write;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use frames::Frames;
use heap::Heap;
use kernel::page::PAGE_SIZE;
use kernel::sync::{Arc, SpinLock};
use kernel::{c_str, new_spinlock, prelude::*};

const PAGE_KB: usize = PAGE_SIZE / 1024;

tunables!(tunables {
    /// Also act on disks that do not rotate.
    all_devices: 0, 0..=1;
    /// Also order swap-backed pages.
    anon: 1, 0..=1;
    bank_kb: 0, 0..=8192;
    evicting_kb: 0, 0..=1 << 40;
    join_runs: super::Config::KERNEL.join_runs as usize, 0..=1;
    ordered: super::Config::KERNEL.ordered as usize, 0..=1;
    reuse_weight: super::Config::KERNEL.reuse_weight as usize, 1..=128;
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
    second_chances,
    stale,
    untracked,
});

fn config() -> Config {
    Config {
        bank: tunables::bank_kb.get().div_ceil(PAGE_KB),
        evicting: tunables::evicting_kb.get().div_ceil(PAGE_KB),
        reuse_weight: tunables::reuse_weight.get() as u8,
        join_runs: tunables::join_runs.get() != 0,
        ordered: tunables::ordered.get() != 0,
        ..Config::KERNEL
    }
}

/// Each type of page in each cgroup and node has a queue.
fn key(lru: usize, file: bool) -> u64 {
    lru as u64 | u64::from(file)
}

type Page = dulo::Page<Heap>;

/// What the hooks share.
#[pin_data]
struct Shared {
    frames: Frames,
    /// The block table's pages that memory pressure leaves it.
    min_table: usize,
    /// Those that keep the whole state within its share of memory.
    max_table: usize,
    /// Ticks for which the table does not grow, because memory pressure has trimmed it.
    frugal: AtomicU32,
    #[pin]
    dulo: SpinLock<dulo::Dulo<Heap>>,
}

impl Shared {
    /// The state's share of memory, in parts of 10,000.
    const SHARE: usize = 95;
    const MIN_TABLE: usize = 4;
    const TICK_MS: u32 = 250;
    const FRUGAL_TICKS: u32 = 20;

    fn new() -> Result<Arc<Self>> {
        let frames = Frames::new()?;
        let memory: usize = (0..node::count()).map(node::pages).sum();
        let limits = Limits {
            slots: frames.len(),
            queues: (memory / 4096).clamp(16, 1024),
            bank: (memory / 32).clamp(Config::KERNEL.floor, Config::REFERENCE_BANK),
            table_pages: (memory / 512).max(Self::MIN_TABLE),
        };
        let mut dulo = dulo::Dulo::new(limits, config())?;
        let share = memory * PAGE_SIZE / 10_000 * Self::SHARE;
        let left = share.saturating_sub(frames.bytes() + dulo.bytes()) / Page::BYTES;
        let max_table = left.clamp(Self::MIN_TABLE, limits.table_pages);
        let min_table = (max_table / 2).clamp(Self::MIN_TABLE, 64);
        while dulo.table.pages() < min_table && dulo.table.grow(Page::new()?) {}
        let shared = pin_init!(Self {
            frames,
            min_table,
            max_table,
            frugal: AtomicU32::new(0),
            dulo <- new_spinlock!(dulo, "pagewise_dulo"),
        });
        Arc::pin_init(shared, GFP_KERNEL)
    }
}

impl Observer for Shared {
    fn watches(&self, rotational: bool) -> bool {
        let watches = rotational || tunables::all_devices.get() != 0;
        if !watches {
            stats::ignored_requests.inc();
        }
        watches
    }

    fn submitted(&self, io: &Io) {
        if !io.file && tunables::anon.get() == 0 {
            return;
        }
        let pages = 1 << io.order;
        let Some(slot) = self.frames.slot(io.pfn) else {
            return stats::untracked.add(pages);
        };
        let key = key(io.lru, io.file);
        let mut dulo = self.dulo.lock();
        if io.write && dulo.holds(key, slot, io.tag) {
            return;
        }
        dulo.config = config();
        let location = dulo.table.locate(io.disk, io.block);
        if dulo.admit(key, Block::fetched(slot, location, io.tag, io.order)) {
            stats::admitted.add(pages);
        } else {
            stats::untracked.add(pages);
        }
    }

    fn migrated(&self, from: usize, to: usize, same_node: bool) {
        let Some(from) = self.frames.slot(from) else {
            return;
        };
        match self.frames.slot(to).filter(|_| same_node) {
            Some(to) => self.dulo.lock().relocate(from, to),
            None => self.dulo.lock().forget(from),
        }
    }

    fn spare_pages(&self) -> usize {
        let pages = self.dulo.lock().table.pages();
        pages.saturating_sub(self.min_table)
    }

    fn release_pages(&self, pages: usize) -> usize {
        let table = &mut self.dulo.lock().table;
        let before = table.pages();
        self.frugal.store(Self::FRUGAL_TICKS, Relaxed);
        table.shrink(before.saturating_sub(pages).max(self.min_table));
        before - table.pages()
    }
}

impl Tick for Shared {
    /// Grows the block table, for which the hooks must not allocate.
    fn tick(&self) -> u32 {
        let count_down = |ticks: u32| ticks.checked_sub(1);
        if self
            .frugal
            .fetch_update(Relaxed, Relaxed, count_down)
            .is_ok()
        {
            return Self::TICK_MS;
        }
        let wants_page = || {
            let table = &self.dulo.lock().table;
            table.wants_page() && table.pages() < self.max_table
        };
        while wants_page() {
            let Ok(page) = Page::new() else { break };
            self.dulo.lock().table.grow(page);
        }
        Self::TICK_MS
    }
}

/// The policy while it is on. The hooks go before the state does.
pub(crate) struct Dulo {
    _proposer: sys::reclaim::Registration<Shared>,
    _observer: sys::dulo::Registration<Shared>,
    _ticker: Ticker<Shared>,
    shared: Arc<Shared>,
}

/// Shows a number from the state, or 0 while there is none.
fn gauge(policy: Option<&Dulo>, out: &mut Output<'_>, read: fn(&Shared) -> usize) -> Result {
    show_number(out, policy.map_or(0, |policy| read(&policy.shared)))
}

impl Policy for Dulo {
    const NAME: &'static CStr = c_str!("dulo");
    const TUNABLES: &'static [&'static Tunable] = tunables::ALL;
    const COUNTERS: &'static [&'static Counter] = stats::ALL;
    const FILES: &'static [File<Self>] = &[File::read_only(c_str!("reason"), |policy, out| {
        let reason = match policy.map(|policy| policy.shared.dulo.lock().pages()) {
            Some(0) => "no cached page has come from a rotational device",
            _ => "none",
        };
        Ok(writeln!(out, "{reason}")?)
    })];
    const GAUGES: &'static [File<Self>] = &[
        File::read_only(c_str!("banks"), |policy, out| {
            gauge(policy, out, |s| s.dulo.lock().stats().banks as usize)
        }),
        File::read_only(c_str!("bookkeeping_bytes"), |policy, out| {
            gauge(policy, out, |s| s.frames.bytes() + s.dulo.lock().bytes())
        }),
        File::read_only(c_str!("queued"), |policy, out| {
            gauge(policy, out, |s| s.dulo.lock().pages())
        }),
        File::read_only(c_str!("sequences"), |policy, out| {
            gauge(policy, out, |s| {
                s.dulo.lock().stats().sequences.iter().sum::<u64>() as usize
            })
        }),
        File::read_only(c_str!("table_bytes"), |policy, out| {
            gauge(policy, out, |s| s.dulo.lock().table.bytes())
        }),
    ];

    fn start() -> Result<Self> {
        let shared = Shared::new()?;
        Ok(Self {
            _ticker: Ticker::start(shared.clone())?,
            _observer: sys::dulo::Registration::new(shared.clone())?,
            _proposer: sys::reclaim::Registration::new(shared.clone())?,
            shared,
        })
    }
}
