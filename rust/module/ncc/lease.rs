// SPDX-License-Identifier: GPL-2.0

//! The memory that a full node's page cache lends to replicas, and the worker that collects it.
//!
//! While the lease is open, the node's reclaim takes only page cache that was used once. A page
//! that was reused gets another round, and replicas pay in its place. Once the lease has closed,
//! they all go first.

use super::files::{params, stats};
use super::{node::Node, table::Table};
use crate::policy::ncc::{lendable, reserve, Caution, Turnover};
use crate::sys::context::{MaySleep, Rcu};
use crate::sys::domain::Domain;
use crate::sys::folio::Folio;
use crate::sys::replica::{displace, spare_pages, PRIORITIES};
use crate::sys::work::{Bell, Queue, Worker};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use kernel::{prelude::*, sync::Arc};

/// The most replicas to give up without a chance to reschedule.
const PAYMENT_MAX: usize = 256;

pub(super) struct Lease {
    /// As of the last look.
    open: AtomicBool,
    /// Whether it stays closed until the next tick.
    held: AtomicBool,
    /// How many tasks are displacing page cache.
    displacing: AtomicUsize,
    /// Since the last tick: whether replicas have cost the cache anything, and its [`Turnover`].
    lent: AtomicBool,
    chosen: AtomicUsize,
    warm: AtomicUsize,
    refaults_before: AtomicUsize,
    /// Replicas that must go for pages that were spared.
    owed: AtomicUsize,
    bell: Bell,
}

/// Reclaim on many CPUs can lose a count here, and spares them a locked instruction for each page.
fn count(counter: &AtomicUsize, pages: usize) {
    counter.store(counter.load(Relaxed).saturating_add(pages), Relaxed);
}

fn refaults(node: usize) -> usize {
    Domain::of_node(node).map_or(0, Domain::prompt_refaults)
}

impl Lease {
    pub(super) fn new(node: usize) -> Result<Self> {
        Ok(Self {
            open: AtomicBool::new(false),
            held: AtomicBool::new(false),
            displacing: AtomicUsize::new(0),
            lent: AtomicBool::new(false),
            chosen: AtomicUsize::new(0),
            warm: AtomicUsize::new(0),
            refaults_before: AtomicUsize::new(refaults(node)),
            owed: AtomicUsize::new(0),
            bell: Bell::new(Queue::OnNode(node))?,
        })
    }

    pub(super) fn is_open(&self) -> bool {
        self.open.load(Relaxed)
    }

    pub(super) fn is_displacing(&self) -> bool {
        self.displacing.load(Relaxed) > 0
    }

    /// Whether reclaim has run since the last tick.
    pub(super) fn is_recycling(&self) -> bool {
        self.chosen.load(Relaxed) > 0
    }

    fn turnover(&self, domain: &Domain) -> Turnover {
        let before = self.refaults_before.load(Relaxed);
        Turnover {
            chosen: self.chosen.load(Relaxed),
            warm: self.warm.load(Relaxed),
            refaulted: domain.prompt_refaults().saturating_sub(before),
        }
    }
}

impl Node {
    /// Looks afresh at whether the lease is open.
    pub(super) fn check_lease(&self) -> bool {
        let (lease, params, pages) = (self.lease(), params(), self.pages());
        let can_lend = |domain: &Domain| {
            lendable(pages, domain.droppable_cache()) > params.plenty(pages)
                && !lease.turnover(domain).hurts()
        };
        let allowed = params.displace && !lease.held.load(Relaxed);
        let open = allowed && Domain::of_node(self.id).is_some_and(can_lend);
        if lease.is_open() != open {
            lease.open.store(open, Relaxed);
        }
        open
    }

    /// Ends a tick.
    pub(super) fn renew_lease(&self, caution: &mut Caution) {
        let lease = self.lease();
        let hurt = Domain::of_node(self.id).is_some_and(|domain| lease.turnover(domain).hurts());
        let open = caution.tick(hurt, lease.lent.swap(false, Relaxed));
        lease.held.store(!open, Relaxed);
        lease.refaults_before.store(refaults(self.id), Relaxed);
        lease.warm.store(0, Relaxed);
        lease.chosen.store(0, Relaxed);
        self.check_lease();
    }

    /// Reclaim is about to run. Returns whether it is to pass over the replicas.
    pub(super) fn keeps(&self, rcu: &Rcu) -> bool {
        let lease = self.lease();
        let open = self.check_lease();
        let owed = lease.owed.swap(0, Relaxed).min(self.replicas());
        if !open || self.replicas() == 0 {
            return open;
        }
        let payment = owed.min(PAYMENT_MAX);
        lease.lent.store(true, Relaxed);
        lease.owed.fetch_add(owed - payment, Relaxed);
        self.decay(rcu, payment);
        _ = self.take_victims(rcu, payment, drop);
        payment == owed
    }

    /// Reclaim has chosen one of the node's folios. Returns whether to keep it. One that is
    /// `exempt` from the policy is kept for as long as there are replicas to go instead.
    pub(super) fn spares(&self, folio: &Folio, exempt: bool) -> bool {
        let (lease, pages) = (self.lease(), folio.pages());
        count(&lease.chosen, pages);
        // MGLRU forgets that a folio was reused when it finds it in use through a mapping.
        let reused = folio.is_workingset() || folio.is_mapped();
        if !(reused || folio.is_swap_backed() || exempt) {
            return false;
        }
        count(&lease.warm, pages);
        let competing = self.replicas() > 0 || lease.is_displacing();
        if !competing {
            return false;
        }
        count(&lease.owed, pages * usize::from(params().reclaim_ratio));
        let keep = !folio.is_swap_backed();
        if keep && !exempt {
            // So a page that has gone out of use costs replicas only once.
            folio.start_afresh();
        }
        keep
    }

    pub(super) fn has_plenty(&self) -> bool {
        spare_pages(self.id) > params().plenty(self.pages())
    }

    /// A replica is taking one of the last `spare` pages.
    pub(super) fn ask_for_room(&self, spare: usize) {
        if spare < reserve(self.pages()) / 2 {
            self.lease().bell.ring();
        }
    }

    /// Drops cold page cache, if the lease allows, until the node has `pages` to spare.
    pub(super) fn make_room(&self, cx: &MaySleep, pages: usize) {
        let lease = self.lease();
        let warm = lease.warm.load(Relaxed);
        // A look at the cold end that finds reused pages is not followed by a deeper one.
        let goes_on = || lease.warm.load(Relaxed) <= warm + pages / 4 && self.check_lease();
        let lacking = || Some(pages.saturating_sub(spare_pages(self.id))).filter(|&n| n > 0);
        lease.displacing.fetch_add(1, Relaxed);
        for priority in PRIORITIES.rev() {
            let Some(lacking) = lacking().filter(|_| goes_on()) else {
                break;
            };
            lease.lent.store(true, Relaxed);
            let freed = displace(cx, self.id, lacking, priority);
            stats::displaced.add(freed);
            // The cache is out of reach: protected, or in a zone that replicas cannot use.
            if freed == 0 && self.pages() >> priority >= pages {
                lease.held.store(true, Relaxed);
            }
        }
        lease.displacing.fetch_sub(1, Relaxed);
    }
}

pub(super) fn start(table: &Arc<Table>) -> Result<KVec<Worker>> {
    let mut workers = KVec::new();
    for node in table.nodes.iter() {
        let (table, id) = (table.clone(), node.id);
        let worker = node.lease().bell.start(move |cx| {
            let node = table.nodes.get(id)?;
            node.make_room(cx, reserve(node.pages()));
            None
        })?;
        workers.push(worker, GFP_KERNEL)?;
    }
    Ok(workers)
}
