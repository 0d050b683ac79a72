// SPDX-License-Identifier: GPL-2.0

//! Filling a batch of reclaim.
//!
//! The kernel's LRU still decides how much each cgroup, node and type gives up. Of what reaches its
//! tail, pages that the policy does not know go as they would have. Those that it knows are spared,
//! and as many are evicted in DULO's order instead.

use super::{key, stats, tunables, Shared};
use crate::policy::dulo::{Block, Outlook, Usage};
use crate::sys::dulo::{applies, trace_aside, trace_judge, Aside, Fate};
use crate::sys::reclaim::{FolioInfo, Proposer, ProposerId, Reclaim};

/// The most folios looked at for one batch before stock reclaim gets it.
const BUDGET: usize = 4096;
/// Folios surveyed at a time.
const SURVEY: usize = 32;

impl Proposer for Shared {
    const ID: ProposerId = ProposerId::Dulo;

    fn propose(&self, batch: &mut Reclaim<'_>) {
        if !applies(batch) {
            return stand_aside(batch, Aside::Cgroup);
        }
        if batch.is_restricted() {
            return stand_aside(batch, Aside::Restricted);
        }
        let key = key(batch.lru(), batch.is_file());
        let (outlook, rests) = {
            let mut dulo = self.dulo.lock();
            dulo.resize(key, batch.lru_pages());
            let rests = dulo.pace(key).is_some_and(|pace| pace.rests());
            (dulo.outlook(key), rests)
        };
        match outlook {
            Outlook::Unknown => stand_aside(batch, Aside::Unknown),
            Outlook::AllCostly => stand_aside(batch, Aside::AllCostly),
            // Memory that was never swapped is costly too, but unknown until it is surveyed.
            Outlook::AllCheap if batch.is_file() => stand_aside(batch, Aside::AllCheap),
            _ if !batch.is_file() && tunables::anon.get() == 0 => {
                stand_aside(batch, Aside::Unknown)
            }
            _ if rests => stand_aside(batch, Aside::Fallback),
            _ => self.fill(batch, key),
        }
    }
}

fn stand_aside(batch: &Reclaim<'_>, why: Aside) {
    match why {
        Aside::Cgroup => stats::aside_cgroup.inc(),
        Aside::Restricted => stats::aside_restricted.inc(),
        Aside::Unknown => stats::aside_unknown.inc(),
        Aside::AllCostly => stats::aside_all_costly.inc(),
        Aside::AllCheap => stats::aside_all_cheap.inc(),
        Aside::Fallback => stats::fallbacks.inc(),
    }
    trace_aside(batch, why);
}

impl Shared {
    fn fill(&self, batch: &mut Reclaim<'_>, key: u64) {
        let mut examined = 0;
        while batch.taken() < batch.wanted() && !batch.is_full() && examined < BUDGET {
            let mut dulo = self.dulo.lock();
            if dulo.outlook(key) == Outlook::AllCostly {
                break;
            }
            let Some(owed) = dulo.pace(key).map(|pace| pace.owed()) else {
                break;
            };
            if owed == 0 {
                drop(dulo);
                match self.survey(batch, key) {
                    // The LRU has nothing cold of this type, and must age first.
                    0 => return,
                    count => examined += count,
                }
                continue;
            }
            let Some((block, size)) = dulo.pop(key) else {
                break;
            };
            drop(dulo);
            self.examine(batch, key, block, size);
            examined += 1;
        }
        if batch.taken() == 0 {
            stand_aside(batch, Aside::Fallback);
            if let Some(pace) = self.dulo.lock().pace(key) {
                pace.failed(examined, batch.lru_pages());
            }
        }
    }

    /// Evicts a candidate, gives it a second chance, or finds that it has gone.
    fn examine(&self, batch: &mut Reclaim<'_>, key: u64, block: Block, size: usize) -> Option<()> {
        let pfn = self.frames.pfn(block.slot)?;
        let file = batch.is_file();
        let same = |info: &FolioInfo| info.tag() == block.tag || !file;
        let Some(info) = batch.inspect(pfn).filter(same) else {
            stats::stale.inc();
            trace_judge(pfn, block.order, size, Fate::Stale);
            return None;
        };
        // Written to since it was swapped in, it has lost its place on disk.
        let moved = info.tag() != block.tag || block.location.is_some() && info.is_dirty();
        if moved && !file {
            let block = Block::adopted(block.slot, info.tag(), info.order());
            self.dulo.lock().requeue(key, block);
            return None;
        }

        let info = batch.age(pfn)?;
        let order = info.order();
        if let Some(block) = block.second_chance(usage(&info), file) {
            stats::second_chances.inc();
            trace_judge(pfn, order, size, Fate::SecondChance);
            self.dulo.lock().requeue(key, Block { order, ..block });
            return None;
        }
        let pages = batch.take(pfn, Some(block.tag), true);
        match (pages, size) {
            (0, _) => stats::stale.inc(),
            (_, 1) => stats::evicted_random.add(pages),
            _ => stats::evicted_sequential.add(pages),
        }
        match pages {
            0 => trace_judge(pfn, order, size, Fate::Stale),
            _ => trace_judge(pfn, order, size, Fate::Evicted),
        }
        if !file {
            stats::evicted_anon.add(pages);
        }
        self.dulo.lock().pace(key)?.evicted(pages);
        Some(())
    }

    /// Deals with what stock reclaim would have taken, and returns how many folios that was.
    #[inline(never)]
    fn survey(&self, batch: &mut Reclaim<'_>, key: u64) -> usize {
        let mut infos = [FolioInfo::EMPTY; SURVEY];
        let room = batch.wanted().saturating_sub(batch.taken()).min(SURVEY);
        let infos = batch.survey(&mut infos[..room]);
        let file = batch.is_file();
        for info in infos {
            if self.spare(key, info, file).is_some() {
                trace_judge(info.pfn(), info.order(), 0, Fate::Spared);
                continue;
            }
            if file && info.is_active() {
                continue;
            }
            if file && info.is_workingset() && !info.is_dirty() {
                // One more round, as MGLRU gives to what was used twice.
                batch.age(info.pfn());
            } else {
                let pages = batch.take(info.pfn(), Some(info.tag()), true);
                stats::evicted_unknown.add(pages);
                if pages > 0 {
                    trace_judge(info.pfn(), info.order(), 0, Fate::EvictedUnknown);
                }
            }
        }
        infos.len()
    }

    /// Spares a surveyed folio if it is in the queue, or is anonymous memory that now joins it.
    fn spare(&self, key: u64, info: &FolioInfo, file: bool) -> Option<()> {
        let slot = self.frames.slot(info.pfn())?;
        let mut dulo = self.dulo.lock();
        if !dulo.holds(key, slot, info.tag()) {
            let swapped_out = info.is_swapcache() && !info.is_mapped();
            let block = Block::adopted(slot, info.tag(), info.order());
            if file || swapped_out || !dulo.admit(key, block) {
                return None;
            }
            stats::adopted.add(1 << block.order);
        }
        dulo.pace(key)?.spared(1 << info.order());
        Some(())
    }
}

fn usage(info: &FolioInfo) -> Usage {
    Usage {
        active: info.is_active(),
        referenced: info.is_referenced(),
        workingset: info.is_workingset(),
        mapped: info.is_mapped(),
        young: info.is_young(),
        executed: info.is_executed(),
    }
}
