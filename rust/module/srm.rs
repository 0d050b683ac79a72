// SPDX-License-Identifier: GPL-2.0

//! `srm`: joins SRM-buffer to the kernel's colour pools.

use crate::control::{self, File};
use crate::policy::srm::{
    Choice, Event, Geometry, Host, Request, Search, Srm, Storage, Tuning, ZoneState, MAX_COLORS,
    TICK_MS,
};
use crate::sys::srm::{self as hooks, Colorer, Pool, Registration, Work};
use crate::sys::sysfs::Output;
use crate::sys::ticker::{Tick, Ticker};
use core::fmt::Write;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use kernel::{c_str, page::PAGE_SIZE, prelude::*, sync::Arc};

const DEFAULT: Tuning = Tuning::DEFAULT;

tunables!(tunables {
    threshold: super::DEFAULT.threshold, 16..=4096;
    zone_permille: super::DEFAULT.zone_permille, 1..=100;
    sort_percent: super::DEFAULT.sort_percent, 0..=50;
    exchange_caches: super::DEFAULT.exchange_caches, 0..=64;
    spare_small: super::DEFAULT.spare_small as usize, 0..=1;
    large_folios: 0, 0..=1;
    rebuild_huge: 1, 0..=1;
});

counters!(stats {
    runs,
    confined,
    spread,
    rotated,
    uncolored,
    exchanged,
    respread,
    sorted,
    drained,
    packed,
    folios_limited,
    folios_left_large,
    skipped_cgroup,
});

/// What was written to `colors`, or 0.
static CHOSEN_COLORS: AtomicUsize = AtomicUsize::new(0);
/// For a processor that does not describe its cache: the paper's.
const FALLBACK_COLORS: usize = 64;

fn colors() -> usize {
    match CHOSEN_COLORS.load(Relaxed) {
        0 => (hooks::last_cache().colors(PAGE_SIZE)).unwrap_or(FALLBACK_COLORS),
        chosen => chosen,
    }
}

struct Heap;

impl Storage for Heap {
    type Table<T: Default + Send + Sync> = KVVec<T>;

    fn table<T: Default + Send + Sync>(len: usize) -> Option<KVVec<T>> {
        let mut table = KVVec::with_capacity(len, GFP_KERNEL).ok()?;
        for _ in 0..len {
            table.push(T::default(), GFP_KERNEL).ok()?;
        }
        Some(table)
    }
}

impl Host for Pool<'_> {
    #[inline]
    fn tuning(&self) -> Tuning {
        Tuning {
            threshold: tunables::threshold.get(),
            zone_permille: tunables::zone_permille.get(),
            sort_percent: tunables::sort_percent.get(),
            exchange_caches: tunables::exchange_caches.get(),
            spare_small: tunables::spare_small.get() != 0,
        }
    }

    #[inline]
    fn note(&self, event: Event, times: usize) {
        match event {
            Event::Run => stats::runs.add(times),
            Event::Confined => stats::confined.add(times),
            Event::Spread => stats::spread.add(times),
            Event::Rotated => stats::rotated.add(times),
            Event::Uncolored => stats::uncolored.add(times),
        }
    }

    fn state(&self) -> ZoneState {
        Pool::state(self)
    }

    fn recount(&self) {
        Pool::recount(self);
    }

    #[inline]
    fn count(&self, color: usize) -> usize {
        Pool::count(self, color)
    }

    fn gather(&self, search: Search) -> usize {
        Pool::gather(self, search)
    }

    fn sweep(&self, pages: usize, local_only: bool) -> usize {
        Pool::sweep(self, pages, local_only)
    }

    fn trim(&self, color: usize, pages: usize) -> usize {
        Pool::trim(self, color, pages)
    }

    fn ask(&self, pages: usize) {
        Pool::ask(self, pages);
    }

    fn sort(&self, pages: usize) {
        Pool::sort(self, pages, tunables::large_folios.get() == 0);
    }
}

impl Colorer for Srm<Heap> {
    #[inline]
    fn place(&self, pool: Pool<'_>, request: &Request) -> Choice {
        Srm::place(self, &pool, request)
    }

    fn small_folios(&self, possible: bool) -> bool {
        let limit = possible && tunables::large_folios.get() == 0;
        match limit {
            true => stats::folios_limited.inc(),
            false => stats::folios_left_large.inc(),
        }
        limit
    }

    fn reread(&self, file: usize, size: usize) -> bool {
        tunables::spare_small.get() != 0 && Srm::reread(self, file, size)
    }

    fn spread(&self, file: usize) {
        Srm::spread(self, file);
    }

    fn rebuild(&self, pool: Pool<'_>, id: usize) -> bool {
        tunables::rebuild_huge.get() != 0 && Srm::rebuild(self, id, &pool.state())
    }

    fn count(&self, work: Work, pages: usize) {
        match work {
            Work::Exchanged => stats::exchanged.add(pages),
            Work::Respread => stats::respread.add(pages),
            Work::Sorted => stats::sorted.add(pages),
            Work::Drained => stats::drained.add(pages),
            Work::Packed => stats::packed.add(pages),
            Work::SkippedCgroup => stats::skipped_cgroup.add(pages),
        }
    }
}

type Hooked = Registration<Srm<Heap>>;

impl Tick for Hooked {
    fn tick(&self) -> u32 {
        self.colorer().tick(|id| self.pool(id));
        TICK_MS
    }
}

/// The policy while it is on.
pub(crate) struct SrmBuffer {
    _ticker: Ticker<Hooked>,
    hooked: Arc<Hooked>,
}

impl SrmBuffer {
    fn store_colors(policy: Option<&Self>, text: &str) -> Result {
        let colors = control::parse(text, 2..=MAX_COLORS)?;
        Geometry::new(colors, 0).ok_or(EINVAL)?;
        if policy.is_some() {
            return Err(EBUSY);
        }
        CHOSEN_COLORS.store(colors, Relaxed);
        Ok(())
    }

    fn show_note(_: Option<&Self>, out: &mut Output<'_>) -> Result {
        let cache = hooks::last_cache();
        let note = if cache.looks_hashed() {
            "the cache's geometry suggests a hashed index, so the gain may be smaller"
        } else if cache.colors(PAGE_SIZE).is_none() && CHOSEN_COLORS.load(Relaxed) == 0 {
            "the cache's geometry gives no colour count, so colors is a guess"
        } else {
            "none"
        };
        Ok(writeln!(out, "{note}")?)
    }

    fn held(&self) -> usize {
        let colors = self.hooked.colorer().geometry().colors();
        let pools = (0..hooks::pool_count()).filter_map(|id| self.hooked.pool(id));
        let held = |pool: Pool<'_>| (0..colors).map(|color| pool.count(color)).sum::<usize>();
        pools.map(held).sum()
    }
}

impl control::Policy for SrmBuffer {
    const NAME: &'static CStr = c_str!("srm");
    const COUNTERS: &'static [&'static crate::sys::counter::Counter] = stats::ALL;
    const FILES: &'static [File<Self>] = &[
        File {
            name: c_str!("colors"),
            mode: 0o644,
            show: |_, out| control::show_number(out, colors()),
            store: Some(Self::store_colors),
        },
        File::read_only(c_str!("hashed"), |_, out| {
            control::show_number(out, hooks::last_cache().looks_hashed().into())
        }),
        File::read_only(c_str!("note"), Self::show_note),
    ];
    const GAUGES: &'static [File<Self>] = &[File::read_only(c_str!("held"), |policy, out| {
        control::show_number(out, policy.map_or(0, Self::held))
    })];

    fn tunables() -> &'static [&'static control::Tunable] {
        tunables::ALL
    }

    fn start() -> Result<Self> {
        let geometry = Geometry::new(colors(), hooks::last_cache().ways).ok_or(EINVAL)?;
        let srm = Srm::new(geometry, hooks::pool_count()).ok_or(ENOMEM)?;
        let hooked = Registration::new(Arc::new(srm, GFP_KERNEL)?, geometry.colors())?;
        let hooked = Arc::new(hooked, GFP_KERNEL)?;
        let _ticker = Ticker::start(hooked.clone())?;
        Ok(Self { _ticker, hooked })
    }
}
