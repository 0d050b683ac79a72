// SPDX-License-Identifier: GPL-2.0

//! Filling a batch of reclaim.
//!
//! The kernel's LRU still decides how much each cgroup, node and type gives up. Of what reaches its
//! tail, pages that the policy does not know go as they would have. Those that it knows are spared,
//! and as many are evicted in DULO's order instead.

use super::files::stats;
use super::node::{Node, Queue};
use crate::policy::dulo::{Block, Frames, Outlook, Usage};
use crate::sys::heap::Heap;
use crate::sys::hooks::disk::{trace_aside, trace_judge, Aside, Fate};
use crate::sys::lru::{FolioInfo, Reclaim};

/// The most folios looked at for one batch before stock reclaim gets it.
const BUDGET: usize = 4096;
/// Folios surveyed at a time.
const SURVEY: usize = 32;
/// Candidates drawn for one hold of the lock.
const HAND: usize = 16;

/// Records why a batch is left to stock reclaim.
pub(super) fn stand_aside(batch: &Reclaim<'_>, why: Aside) {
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

/// A block and the size of its sequence. Those that are left in a hand go round again.
type Candidate = Option<(Block, usize)>;
type Hand = [Candidate; HAND];

/// The search for one batch's victims. The kernel cannot be asked about a folio under the node's
/// lock, so candidates are drawn a hand at a time.
pub(super) struct Search<'a> {
    pub(super) frames: &'a Frames<Heap>,
    pub(super) node: &'a Node,
    pub(super) key: u64,
}

impl Search<'_> {
    pub(super) fn fill(&self, batch: &mut Reclaim<'_>) {
        let mut queue = self.node.queue(self.key);
        if queue.pace().is_some_and(|pace| pace.rests()) {
            return stand_aside(batch, Aside::Fallback);
        }
        let mut hand: Hand = [None; HAND];
        let mut examined = 0;
        while batch.taken() < batch.wanted() && !batch.is_full() && examined < BUDGET {
            if queue.state.outlook(self.key) == Outlook::AllCostly {
                break;
            }
            let Some(owed) = queue.pace().map(|pace| pace.owed()) else {
                break;
            };
            if owed == 0 {
                drop(queue);
                match self.survey(batch) {
                    // The LRU has nothing cold of this type, and must age first.
                    0 => return,
                    count => examined += count,
                }
                queue = self.node.queue(self.key);
                continue;
            }
            let (before, room) = (batch.taken(), batch.wanted() - batch.taken());
            let hand = draw(&mut queue, &mut hand, owed.min(room));
            if hand.is_empty() {
                break;
            }
            examined += hand.len();
            drop(queue);
            for place in hand.iter_mut() {
                *place =
                    place.and_then(|(block, size)| Some((self.examine(batch, block, size)?, size)));
            }
            queue = self.node.queue(self.key);
            for (block, _) in hand.iter_mut().filter_map(Option::take) {
                queue.requeue(block);
            }
            if let Some(pace) = queue.pace().filter(|_| batch.taken() > before) {
                pace.evicted(batch.taken() - before);
            }
        }
        if batch.taken() == 0 {
            stand_aside(batch, Aside::Fallback);
            if let Some(pace) = queue.pace() {
                pace.failed(examined, batch.lru_pages());
            }
        }
    }

    /// Evicts a candidate or finds that it has gone; or else returns it, to go round again.
    fn examine(&self, batch: &mut Reclaim<'_>, block: Block, size: usize) -> Option<Block> {
        let pfn = self.frames.pfn(batch.node(), block.slot)?;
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
            return (!is_swapped_out(&info)).then_some(block);
        }

        let info = batch.age(pfn)?;
        let order = info.order();
        if let Some(block) = block.second_chance(usage(&info), file) {
            stats::second_chances.inc();
            trace_judge(pfn, order, size, Fate::SecondChance);
            return Some(Block { order, ..block });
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
        None
    }

    /// Deals with what stock reclaim would have taken, and returns how many folios that was.
    #[inline(never)]
    fn survey(&self, batch: &mut Reclaim<'_>) -> usize {
        let mut infos = [FolioInfo::EMPTY; SURVEY];
        let room = batch.wanted().saturating_sub(batch.taken()).min(SURVEY);
        let infos = batch.survey(infos.get_mut(..room).unwrap_or_default());
        let file = batch.is_file();
        let mut spared = [false; SURVEY];
        if !infos.is_empty() {
            let mut queue = self.node.queue(self.key);
            for (info, spared) in infos.iter().zip(&mut spared) {
                *spared = self.spare(&mut queue, batch, info).is_some();
            }
        }
        for (info, spared) in infos.iter().zip(spared) {
            if spared {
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
    fn spare(&self, queue: &mut Queue<'_>, batch: &Reclaim<'_>, info: &FolioInfo) -> Option<()> {
        let slot = self.frames.slot(batch.node(), info.pfn())?;
        if !queue.holds(slot, info.tag()) {
            let block = Block::adopted(slot, info.tag(), info.order());
            if batch.is_file() || is_swapped_out(info) || !queue.admit(block) {
                return None;
            }
            stats::adopted.add(1 << block.order);
        }
        queue.pace()?.spared(1 << info.order());
        Some(())
    }
}

/// Puts candidates of about that many pages in a hand, and returns the part that they fill.
fn draw<'a>(queue: &mut Queue<'_>, hand: &'a mut Hand, mut pages: usize) -> &'a mut [Candidate] {
    let mut count = 0;
    for place in hand.iter_mut() {
        *place = (pages > 0).then(|| queue.pop()).flatten();
        let Some((block, _)) = place else { break };
        pages = pages.saturating_sub(1 << block.order);
        count += 1;
    }
    hand.get_mut(..count).unwrap_or_default()
}

/// Whether reclaim has written a swap-backed folio, and has yet to collect it from the LRU's tail.
/// Queued, it would be spared there, and another written in its place.
fn is_swapped_out(info: &FolioInfo) -> bool {
    info.is_swapcache() && !info.is_mapped()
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
