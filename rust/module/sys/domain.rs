// SPDX-License-Identifier: GPL-2.0

//! The places that can run short of memory: cgroups and nodes.

use super::{context::MaySleep, folio::Folio, machine, raw, zone::Zone};
use crate::policy::token::room::{Contents, Room};
use core::sync::atomic::AtomicU32;
use core::{fmt, ptr, ptr::NonNull};
use kernel::bindings;
use kernel::types::{AlwaysRefCounted, Opaque};

const ANON: [u32; 2] = [
    bindings::node_stat_item_NR_ACTIVE_ANON,
    bindings::node_stat_item_NR_INACTIVE_ANON,
];
const FILE: [u32; 2] = [
    bindings::node_stat_item_NR_ACTIVE_FILE,
    bindings::node_stat_item_NR_INACTIVE_FILE,
];
const UNWRITTEN: [u32; 2] = [
    bindings::node_stat_item_NR_FILE_DIRTY,
    bindings::node_stat_item_NR_WRITEBACK,
];
/// What a cgroup is charged for that reclaim does not scan.
const FIXED: [u32; 3] = [
    raw::PW_MEMCG_KMEM,
    raw::PW_MEMCG_SOCK,
    bindings::node_stat_item_NR_UNEVICTABLE,
];

/// What reclaim has lately had to do in a domain.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pressure {
    Calm,
    /// Only drop page cache that was not missed: the normal state of a machine in use.
    Recycling,
    /// Write pages out, evict what was soon read back, or search hard.
    Shortage,
}

/// Which cgroup or node a domain is.
#[derive(Clone, Copy)]
pub(crate) enum Place {
    /// The inode number of its directory.
    Cgroup(u64),
    Node(usize),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cgroup(inode) => write!(f, "cgroup:{inode}"),
            Self::Node(node) => write!(f, "node:{node}"),
        }
    }
}

/// A node, or a cgroup other than the root.
///
/// # Invariants
///
/// If it is a cgroup, somebody holds a reference to that.
#[repr(transparent)]
pub(crate) struct Domain(Opaque<raw::pagewise_domain>);

// SAFETY: Its fields are read and written atomically, and any thread can put a cgroup.
unsafe impl Send for Domain {}
// SAFETY: As above.
unsafe impl Sync for Domain {}

// SAFETY: A cgroup's count keeps its domain, and a node's is never freed.
unsafe impl AlwaysRefCounted for Domain {
    fn inc_ref(&self) {
        if !self.memcg().is_null() {
            // SAFETY: The count is not zero, by the type's invariant.
            unsafe { raw::pw_memcg_get(self.memcg()) }
        }
    }

    unsafe fn dec_ref(domain: NonNull<Self>) {
        // SAFETY: The caller gives up a reference. The function takes null too.
        unsafe { raw::pw_memcg_put(domain.as_ref().memcg()) }
    }
}

impl Domain {
    /// # Safety
    ///
    /// `domain` must meet the type's invariant for `'a`.
    pub(super) unsafe fn borrow<'a>(domain: *mut raw::pagewise_domain) -> &'a Self {
        // SAFETY: By this function's contract; the type is transparent.
        unsafe { &*domain.cast() }
    }

    /// That of the zone's node.
    pub(crate) fn of_zone(zone: &Zone) -> &'static Self {
        // SAFETY: The node has been online, and its domain is never freed.
        unsafe { Self::borrow(raw::pagewise_domain(ptr::null_mut(), zone.node() as i32)) }
    }

    /// That of a node, if it is online.
    pub(crate) fn of_node(node: usize) -> Option<&'static Self> {
        let nid = machine::online(node)?;
        // SAFETY: The node is online, and its domain is never freed.
        Some(unsafe { Self::borrow(raw::pagewise_domain(ptr::null_mut(), nid)) })
    }

    /// Null for a node.
    pub(super) fn memcg(&self) -> *mut bindings::mem_cgroup {
        // SAFETY: The domain is valid, by the type's invariant.
        unsafe { raw::pagewise_domain_memcg(self.0.get()) }
    }

    /// `None` for a cgroup.
    pub(crate) fn node(&self) -> Option<usize> {
        // SAFETY: The domain is valid, by the type's invariant.
        unsafe { raw::pagewise_domain_node(self.0.get()) }
            .try_into()
            .ok()
    }

    pub(crate) fn place(&self) -> Place {
        // SAFETY: The cgroup is held, by the type's invariant.
        let cgroup = || Place::Cgroup(unsafe { raw::pw_memcg_id(self.memcg()) });
        self.node().map_or_else(cgroup, Place::Node)
    }

    /// The next domain that its pages on `node` count in: its parent, and in the end that node.
    pub(crate) fn wider(&self, node: usize) -> Option<&Self> {
        let (memcg, nid) = (NonNull::new(self.memcg())?, machine::online(node)?);
        // SAFETY: A cgroup holds its parent, and the node is online.
        Some(unsafe {
            Self::borrow(raw::pagewise_domain(
                raw::pw_memcg_parent(memcg.as_ptr()),
                nid,
            ))
        })
    }

    /// Tests whether folios count in it.
    pub(crate) fn holds(&self) -> impl Fn(&Folio) -> bool + '_ {
        let (node, memcg) = (self.node(), self.memcg());
        move |folio| match node {
            Some(node) => folio.node() == node,
            // SAFETY: The folio and the cgroup are both held.
            None => unsafe { raw::pw_folio_within(folio.raw(), memcg) },
        }
    }

    /// The worst of the last `ms`.
    #[cfg_attr(not(PAGEWISE_EXAMPLE), allow(dead_code))]
    pub(crate) fn pressure(&self, ms: u32) -> Pressure {
        // SAFETY: The domain is valid, by the type's invariant.
        match unsafe { raw::pagewise_domain_pressure(self.0.get(), ms) } {
            raw::PAGEWISE_CALM => Pressure::Calm,
            raw::PAGEWISE_RECYCLING => Pressure::Recycling,
            _ => Pressure::Shortage,
        }
    }

    pub(crate) fn room(&self) -> Room {
        let Some(node) = self.node() else {
            let memcg = self.memcg();
            // SAFETY: It is a cgroup, and is held.
            let (limit, used) = unsafe { (raw::pw_memcg_limit(memcg), raw::pw_memcg_used(memcg)) };
            return Room {
                is_cgroup: true,
                limit: limit as u64,
                free: limit.saturating_sub(used) as u64,
                reserve: raw::PW_MEMCG_BATCH.into(),
            };
        };
        Zone::of_node(node).fold(Room::default(), |room, zone| Room {
            limit: room.limit + zone.pages() as u64,
            free: room.free + zone.free() as u64,
            reserve: room.reserve + zone.reserve().min(zone.pages()) as u64,
            ..room
        })
    }

    /// The sum of some `node_stat_item`s. Only for a cgroup may there be `memcg_stat_item`s too.
    fn sum(&self, items: &[u32]) -> usize {
        // SAFETY: The domain is valid, and the callers in this file name items that it has.
        let state = |&item| unsafe { raw::pagewise_domain_state(self.0.get(), item as i32) };
        items.iter().map(state).sum()
    }

    /// Unless `fresh`, a cgroup's figures can be two seconds old. That can take a global lock.
    pub(crate) fn contents(&self, _: &MaySleep, fresh: bool) -> Contents {
        let cgroup = self.node().is_none();
        if cgroup && fresh {
            // SAFETY: The cgroup is held, and the caller may sleep.
            unsafe { raw::pw_memcg_flush(self.memcg()) };
        }
        let isolated = |item| if cgroup { 0 } else { self.sum(&[item]) };
        Contents {
            anon: (self.sum(&ANON) + isolated(bindings::node_stat_item_NR_ISOLATED_ANON)) as u64,
            file: (self.sum(&FILE) + isolated(bindings::node_stat_item_NR_ISOLATED_FILE)) as u64,
            fixed: if cgroup { self.sum(&FIXED) as u64 } else { 0 },
            // SAFETY: The domain is valid.
            can_swap: unsafe { raw::pagewise_domain_can_swap(self.0.get()) },
        }
    }

    pub(crate) fn unmapped_cache(&self) -> usize {
        let mapped = self.sum(&[bindings::node_stat_item_NR_FILE_MAPPED]);
        self.sum(&FILE).saturating_sub(mapped)
    }

    /// What it could drop without writing or unmapping anything.
    pub(crate) fn droppable_cache(&self) -> usize {
        self.unmapped_cache().saturating_sub(self.sum(&UNWRITTEN))
    }

    /// Pages that a node's reclaim evicted and that came back soon, while some policy was on.
    pub(crate) fn prompt_refaults(&self) -> usize {
        // SAFETY: The domain is valid, by the type's invariant.
        unsafe { raw::pagewise_domain_refaults(self.0.get()) }
    }

    /// Since boot.
    pub(crate) fn file_refaults(&self) -> usize {
        self.sum(&[bindings::node_stat_item_WORKINGSET_REFAULT_FILE])
    }

    /// A number for the client of the protection hook, which outlasts that. The kernel ignores it.
    #[inline]
    pub(crate) fn tag(&self) -> &AtomicU32 {
        // SAFETY: The field is valid while `self` is, and only used through here.
        unsafe { AtomicU32::from_ptr(ptr::addr_of_mut!((*self.0.get()).tag)) }
    }
}
