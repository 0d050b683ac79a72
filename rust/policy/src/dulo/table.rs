// SPDX-License-Identifier: GPL-2.0

//! The block table and the bank clock (section 3.2 of the paper).
//!
//! Each disk has a radix tree over its blocks. A leaf's cell holds the two latest times at which a
//! block was in a bank. A directory's cell holds a child and the latest time beneath it, so an old
//! subtree is known without entering it. All trees share a pool of nodes, and when that runs out
//! the oldest subtrees go: the table's size does not depend on that of the disks.

use super::entry::Location;
use super::Storage;
use core::mem::{size_of, size_of_val};

/// The time of what has not happened. The clock skips it when it wraps.
pub(super) const NEVER: u16 = 0;
const NO_NODE: u16 = 0;
const BITS: u32 = 5;
const FANOUT: usize = 1 << BITS;
/// Levels of directories above a leaf, for block numbers of 32 bits.
const HEIGHT: u32 = 6;
const NODES_PER_PAGE: usize = 32;
/// Node numbers have 16 bits, which bounds the table at 8 MiB and a trim at about a millisecond.
const MAX_PAGES: usize = u16::MAX as usize / NODES_PER_PAGE;
const DISKS: usize = 256;
/// Times wrap, so nothing may be kept for longer.
const MAX_AGE: u16 = 1 << 15;

/// `[child, latest time]` in a directory; `[latest time, the one before]` in a leaf.
type Cell = [u16; 2];
type Node = [Cell; FANOUT];

/// 4 KiB of nodes: the unit in which the table takes memory and gives it back.
pub struct Page<S: Storage>(S::Array<Node>);

impl<S: Storage> Page<S> {
    pub const BYTES: usize = NODES_PER_PAGE * size_of::<Node>();

    pub fn new() -> Result<Self, S::Error> {
        S::array(NODES_PER_PAGE, Node::default).map(Self)
    }
}

/// Up to 2^32 blocks of one disk.
#[derive(Clone, Copy, Default)]
struct Disk {
    id: u64,
    region: u32,
    root: Cell,
}

pub struct Table<S: Storage> {
    pages: S::Array<Option<Page<S>>>,
    /// The pages below this index are present, and hold nodes 1 and up.
    len: usize,
    /// Free nodes are chained through their first cells.
    free_list: u16,
    free: usize,
    disks: S::Array<Disk>,
    disks_used: usize,
    now: u16,
    /// No directory is older than this.
    span: u16,
    /// Whether the blocks of this tick alone have filled the table.
    exhausted: bool,
    /// The leaf that was last reached in this tick, and its first block. Banks are sorted.
    recent: Option<(Location, u16)>,
    trimmed: u64,
}

fn digit(block: u32, level: u32) -> usize {
    (block >> (BITS * level)) as usize % FANOUT
}

impl<S: Storage> Table<S> {
    pub fn new(max_pages: usize) -> Result<Self, S::Error> {
        Ok(Self {
            pages: S::array(max_pages.min(MAX_PAGES), || None)?,
            len: 0,
            free_list: NO_NODE,
            free: 0,
            disks: S::array(DISKS, Disk::default)?,
            disks_used: 0,
            now: 1,
            span: 0,
            exhausted: false,
            recent: None,
            trimmed: 0,
        })
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.pages) + size_of_val(&*self.disks) + self.len * Page::<S>::BYTES
    }

    /// The pages that it has.
    pub fn pages(&self) -> usize {
        self.len
    }

    /// The nodes in use.
    pub fn nodes(&self) -> usize {
        (self.len * NODES_PER_PAGE).saturating_sub(self.free)
    }

    /// The nodes that trimming has freed so far.
    pub fn trimmed(&self) -> u64 {
        self.trimmed
    }

    pub(super) fn now(&self) -> u16 {
        self.now
    }

    pub(super) fn age(&self, time: u16) -> u16 {
        self.now.wrapping_sub(time)
    }

    pub fn tick(&mut self) {
        self.now = self.now.wrapping_add(1).max(1);
        self.span = self.span.saturating_add(1);
        self.exhausted = false;
        self.recent = None;
        if self.span >= MAX_AGE {
            self.trim(MAX_AGE / 2);
        }
    }

    /// Names a block of the disk `id`. One disk too many takes over the table of the one that has
    /// been idle for longest, which is how a disk that has gone is forgotten.
    pub fn locate(&mut self, id: u64, block: u64) -> Location {
        let region = (block >> 32) as u32;
        let mut known = self.disks.iter().take(self.disks_used);
        let index = known.position(|disk| (disk.id, disk.region) == (id, region));
        let index = index.unwrap_or_else(|| self.add_disk(id, region));
        Location {
            disk: index as u8,
            block: block as u32,
        }
    }

    fn add_disk(&mut self, id: u64, region: u32) -> usize {
        let mut index = self.disks_used;
        if index < DISKS {
            self.disks_used += 1;
        } else {
            let disks = self.disks.iter().enumerate();
            let idlest = disks.max_by_key(|(_, disk)| self.age(disk.root[1]));
            index = idlest.map_or(0, |(index, _)| index);
        }
        let root = [NO_NODE, self.now];
        if let Some(disk) = self.disks.get_mut(index) {
            let old = core::mem::replace(disk, Disk { id, region, root });
            self.free_tree(old.root[0], HEIGHT);
        }
        index
    }

    fn node(&self, id: u16) -> Option<&Node> {
        let index = usize::from(id.checked_sub(1)?);
        let page = self.pages.get(index / NODES_PER_PAGE)?.as_ref()?;
        page.0.get(index % NODES_PER_PAGE)
    }

    fn node_mut(&mut self, id: u16) -> Option<&mut Node> {
        let index = usize::from(id.checked_sub(1)?);
        let page = self.pages.get_mut(index / NODES_PER_PAGE)?.as_mut()?;
        page.0.get_mut(index % NODES_PER_PAGE)
    }

    fn cell(&self, id: u16, digit: usize) -> Option<Cell> {
        self.node(id)?.get(digit).copied()
    }

    fn cell_mut(&mut self, id: u16, digit: usize) -> Option<&mut Cell> {
        self.node_mut(id)?.get_mut(digit)
    }

    fn allocate(&mut self) -> Option<u16> {
        let id = self.free_list;
        self.free_list = core::mem::take(self.node_mut(id)?)[0][0];
        self.free = self.free.saturating_sub(1);
        Some(id)
    }

    fn release(&mut self, id: u16) {
        self.recent = None;
        let next = self.free_list;
        if let Some(node) = self.node_mut(id) {
            node[0][0] = next;
            self.free_list = id;
            self.free += 1;
        }
    }

    /// The two latest times of a block.
    pub fn stamps(&self, at: Location) -> [u16; 2] {
        let mut cell = self.disks.get(usize::from(at.disk)).map(|disk| disk.root);
        for level in (0..=HEIGHT).rev() {
            cell = cell.and_then(|[id, _]| self.cell(id, digit(at.block, level)));
        }
        cell.unwrap_or([NEVER; 2])
    }

    /// `cell` with the present time, and with a child.
    fn visit(&mut self, [child, _]: Cell) -> Option<Cell> {
        let child = Some(child).filter(|&id| id != NO_NODE);
        Some([child.or_else(|| self.allocate())?, self.now])
    }

    /// The leaf of a block, with every directory on the way stamped.
    fn leaf(&mut self, at: Location) -> Option<&mut Node> {
        let block = at.block & !(FANOUT as u32 - 1);
        let first = Location { block, ..at };
        if let Some((_, id)) = self.recent.filter(|&(recent, _)| recent == first) {
            return self.node_mut(id);
        }
        if self.free <= HEIGHT as usize && !self.exhausted {
            self.trim_to(self.len * NODES_PER_PAGE * 7 / 8);
            self.exhausted = self.free <= HEIGHT as usize;
        }
        let disk = usize::from(at.disk);
        let mut cell = self.visit(self.disks.get(disk)?.root)?;
        self.disks.get_mut(disk)?.root = cell;
        for level in (1..=HEIGHT).rev() {
            let (parent, digit) = (cell[0], digit(at.block, level));
            cell = self.visit(self.cell(parent, digit)?)?;
            *self.cell_mut(parent, digit)? = cell;
        }
        self.recent = Some((first, cell[0]));
        self.node_mut(cell[0])
    }

    /// Stamps `count` blocks with the present time, as far as there is room, and returns the time
    /// before that of the first.
    pub fn record(&mut self, start: Location, count: u32) -> u16 {
        let now = self.now;
        let mut first = None;
        let (mut block, end) = (start.block, start.block.saturating_add(count));
        while block < end {
            let Some(leaf) = self.leaf(Location { block, ..start }) else {
                break;
            };
            for cell in leaf
                .iter_mut()
                .skip(digit(block, 0))
                .take((end - block) as usize)
            {
                if cell[0] != now {
                    *cell = [now, cell[0]];
                }
                first.get_or_insert(cell[1]);
                block += 1;
            }
        }
        first.unwrap_or(NEVER)
    }

    fn free_tree(&mut self, id: u16, level: u32) {
        if id != NO_NODE {
            self.for_children(id, level, &mut |table, cell, level| {
                table.free_tree(cell[0], level);
                cell
            });
            self.release(id);
            self.trimmed = self.trimmed.wrapping_add(1);
        }
    }

    /// Replaces each occupied cell of a directory by what `update` makes of it.
    fn for_children(&mut self, id: u16, level: u32, update: &mut Update<'_, S>) {
        let Some(below) = level.checked_sub(1) else {
            return;
        };
        for digit in 0..FANOUT {
            let cell = self.cell(id, digit);
            if let Some(cell) = cell.filter(|cell| cell[0] != NO_NODE) {
                let cell = update(self, cell, below);
                if let Some(place) = self.cell_mut(id, digit) {
                    *place = cell;
                }
            }
        }
    }

    fn for_roots(&mut self, update: &mut Update<'_, S>) {
        for index in 0..self.disks_used {
            let root = self.disks.get(index).map(|disk| disk.root);
            let root = update(self, root.unwrap_or_default(), HEIGHT);
            if let Some(disk) = self.disks.get_mut(index) {
                disk.root = root;
            }
        }
    }

    fn trim_cell(&mut self, cell @ [id, time]: Cell, level: u32, age: u16) -> Cell {
        if self.age(time) >= age {
            self.free_tree(id, level);
            return [NO_NODE, time];
        }
        self.for_children(id, level, &mut |t, cell, level| {
            t.trim_cell(cell, level, age)
        });
        cell
    }

    /// Removes every directory and leaf in which nothing has happened for `age` ticks.
    pub fn trim(&mut self, age: u16) {
        self.for_roots(&mut |table, cell, level| table.trim_cell(cell, level, age));
        self.span = self.span.min(age);
    }

    /// Trims the oldest history until `nodes` are left, or only the present tick's.
    fn trim_to(&mut self, nodes: usize) {
        while self.nodes() > nodes {
            self.trim((self.span - self.span.div_ceil(4)).max(1));
            if self.span <= 1 {
                break;
            }
        }
    }

    /// Whether it would soon have to forget something that another page would let it keep.
    pub fn wants_page(&self) -> bool {
        self.len < self.pages.len() && self.free <= self.len * NODES_PER_PAGE / 2
    }

    /// Adds a page to the pool, and returns whether there was room for it.
    pub fn grow(&mut self, page: Page<S>) -> bool {
        let Some(place) = self.pages.get_mut(self.len) else {
            return false;
        };
        *place = Some(page);
        let first = self.len * NODES_PER_PAGE + 1;
        self.len += 1;
        for id in (first..first + NODES_PER_PAGE).rev() {
            self.release(id as u16);
        }
        true
    }

    /// Drops all but `pages` pages, and the oldest history if the rest cannot hold it.
    pub fn shrink(&mut self, pages: usize) {
        if pages >= self.len {
            return;
        }
        let limit = pages * NODES_PER_PAGE;
        self.recent = None;
        self.trim_to(limit);
        if self.nodes() > limit {
            self.trim(0);
        }
        let mut next = core::mem::take(&mut self.free_list);
        self.free = 0;
        while let Some(node) = self.node(next) {
            let id = core::mem::replace(&mut next, node[0][0]);
            if usize::from(id) <= limit {
                self.release(id);
            }
        }
        self.for_roots(&mut |table, cell, level| table.move_below(cell, level, limit));
        for page in self.pages.iter_mut().take(self.len).skip(pages) {
            *page = None;
        }
        self.len = pages;
    }

    /// Moves a subtree into nodes numbered up to `limit`, of which enough are free.
    fn move_below(&mut self, [mut id, time]: Cell, level: u32, limit: usize) -> Cell {
        if usize::from(id) > limit {
            let contents = self.node(id).copied().unwrap_or_default();
            id = self.allocate().unwrap_or(NO_NODE);
            if let Some(node) = self.node_mut(id) {
                *node = contents;
            }
        }
        self.for_children(id, level, &mut |t, cell, level| {
            t.move_below(cell, level, limit)
        });
        [id, time]
    }
}

/// Given the table, a directory's cell and the level of its child, returns the new cell.
type Update<'a, S> = dyn FnMut(&mut Table<S>, Cell, u32) -> Cell + 'a;
