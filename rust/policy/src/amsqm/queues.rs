// SPDX-License-Identifier: GPL-2.0

//! The paper's two levels: ARC's lists for each page size, and the balance between the sizes.

use super::table::{Ends, Id, List, Slot, Table};
use super::REGION_ORDER;
use core::ops::DerefMut;

/// The number of page sizes. A size is named by its order.
pub const SIZES: u8 = REGION_ORDER + 1;

/// The paper's parameters.
#[derive(Clone, Copy, Debug)]
pub struct Balance {
    /// α in percent: the weight in a size's rank of its excess, as against its age.
    pub alpha: u8,
    /// β: a page's reference count is bounded by this many for each base page.
    pub beta: u8,
    /// γ in percent: the share of the bound that a count falls back to.
    pub gamma: u8,
    /// The share of a reservation, in percent, whose use earns a promotion.
    pub threshold: u8,
}

impl Balance {
    pub const DEFAULT: Self = Self {
        alpha: 50,
        beta: 4,
        gamma: 25,
        threshold: 50,
    };
}

impl Default for Balance {
    fn default() -> Self {
        Self::DEFAULT
    }
}

impl Balance {
    fn bound(&self, size: u8) -> u32 {
        u32::from(self.beta) << size.min(REGION_ORDER)
    }

    /// γ · bound.
    fn floor(&self, size: u8) -> u32 {
        self.bound(size) * u32::from(self.gamma) / 100
    }
}

/// One page size.
#[derive(Clone, Copy, Default)]
struct Class {
    lists: [Ends; 5],
    /// P: the entries that `T1` should hold.
    recent_target: u32,
    /// c, in base pages.
    resident: u64,
    /// s, in base pages.
    target: u64,
}

/// A class for each size. Any order beyond a region's counts as that.
#[derive(Default)]
struct Classes {
    smaller: [Class; REGION_ORDER as usize],
    region: Class,
}

impl Classes {
    fn of(&self, size: u8) -> &Class {
        self.smaller.get(usize::from(size)).unwrap_or(&self.region)
    }

    fn of_mut(&mut self, size: u8) -> &mut Class {
        let smaller = self.smaller.get_mut(usize::from(size));
        smaller.unwrap_or(&mut self.region)
    }
}

/// Entries with a key, a size, a place on one of that size's lists, and a value of the caller's.
pub struct Queues<S, T> {
    table: Table<S, T>,
    classes: Classes,
    clock: u32,
}

impl<S: DerefMut<Target = [Slot<T>]>, T: Copy + Default> Queues<S, T> {
    pub fn new(slots: S) -> Self {
        Self {
            table: Table::new(slots),
            classes: Classes::default(),
            clock: 0,
        }
    }

    pub fn capacity(&self) -> usize {
        self.table.capacity()
    }

    pub fn is_full(&self) -> bool {
        self.table.is_full()
    }

    /// Moves into `larger`, and returns whichever storage is now spare.
    pub fn grow(&mut self, larger: S) -> S {
        self.table.grow(larger)
    }

    pub fn find(&self, key: u64) -> Option<Id> {
        self.table.find(key)
    }

    /// The entry in the slot at `position`, for a scan in no particular order.
    pub fn at(&self, position: usize) -> Option<Id> {
        let id = Id(position as u32);
        self.list(id).map(|_| id)
    }

    pub fn key(&self, id: Id) -> u64 {
        self.table.slot(id).key
    }

    pub fn size(&self, id: Id) -> u8 {
        self.table.slot(id).size
    }

    pub fn list(&self, id: Id) -> Option<List> {
        self.table.slot(id).list
    }

    /// The base pages that the entry occupies while it is not a ghost.
    pub fn pages(&self, id: Id) -> u16 {
        self.table.slot(id).pages
    }

    pub fn value(&self, id: Id) -> &T {
        &self.table.slot(id).value
    }

    pub fn value_mut(&mut self, id: Id) -> &mut T {
        &mut self.table.slot_mut(id).value
    }

    /// Adds a key that is absent as the newest of a list, unless the storage is full.
    pub fn insert(&mut self, key: u64, size: u8, list: List, pages: u16) -> Option<Id> {
        let id = self.table.claim(key)?;
        self.table.slot_mut(id).pages = pages;
        self.attach(id, size, list);
        Some(id)
    }

    pub fn remove(&mut self, id: Id) {
        if self.detach(id) {
            self.table.release(id);
        }
    }

    /// Makes the entry the newest of a list.
    pub fn place(&mut self, id: Id, size: u8, list: List) {
        if self.detach(id) {
            self.attach(id, size, list);
        }
    }

    pub fn set_pages(&mut self, id: Id, pages: u16) {
        let slot = self.table.slot_mut(id);
        let old = core::mem::replace(&mut slot.pages, pages);
        if slot.list.is_some_and(|list| !list.is_ghost()) {
            let resident = &mut self.classes.of_mut(slot.size).resident;
            *resident = resident.saturating_sub(old.into()) + u64::from(pages);
        }
    }

    fn attach(&mut self, id: Id, size: u8, list: List) {
        self.clock = self.clock.wrapping_add(1);
        let class = self.classes.of_mut(size);
        if let Some(ends) = class.lists.get_mut(list as usize) {
            self.table.link(ends, id);
        }
        let slot = self.table.slot_mut(id);
        (slot.size, slot.list, slot.stamp) = (size, Some(list), self.clock);
        if !list.is_ghost() {
            class.resident += u64::from(slot.pages);
        }
    }

    fn detach(&mut self, id: Id) -> bool {
        let slot = self.table.slot_mut(id);
        let Some(list) = slot.list.take() else {
            return false;
        };
        let class = self.classes.of_mut(slot.size);
        if !list.is_ghost() {
            class.resident = class.resident.saturating_sub(slot.pages.into());
        }
        if let Some(ends) = class.lists.get_mut(list as usize) {
            self.table.unlink(ends, id);
        }
        true
    }

    fn ends(&self, size: u8, list: List) -> Option<&Ends> {
        self.classes.of(size).lists.get(list as usize)
    }

    pub fn len(&self, size: u8, list: List) -> u32 {
        self.ends(size, list).map_or(0, |ends| ends.len)
    }

    pub fn oldest(&self, size: u8, list: List) -> Option<Id> {
        self.ends(size, list)?.oldest.get()
    }

    /// The entry that follows `id` on its list.
    pub fn newer(&self, id: Id) -> Option<Id> {
        self.table.slot(id).newer.get()
    }

    fn age(&self, id: Id) -> u32 {
        self.clock.wrapping_sub(self.table.slot(id).stamp)
    }

    /// The least recently used entry of several lists.
    pub fn oldest_of(&self, size: u8, lists: &[List]) -> Option<Id> {
        let ends = lists.iter().filter_map(|&list| self.oldest(size, list));
        ends.max_by_key(|&id| self.age(id))
    }

    /// The entries of a size that are not ghosts.
    pub fn entries(&self, size: u8) -> u32 {
        let lens = [List::T1, List::T2, List::Q].map(|list| self.len(size, list));
        lens.into_iter().fold(0, u32::saturating_add)
    }

    /// The base pages that all sizes occupy.
    pub fn resident(&self) -> u64 {
        (0..SIZES).map(|size| self.classes.of(size).resident).sum()
    }

    /// Moves P towards the list whose ghost was just hit. The ghost is still on that list.
    pub fn adapt(&mut self, size: u8, hit: List) {
        let (b1, b2) = (self.len(size, List::B1), self.len(size, List::B2));
        let step = |other: u32, own| other.checked_div(own).unwrap_or(1).max(1);
        let entries = self.entries(size);
        let p = &mut self.classes.of_mut(size).recent_target;
        *p = match hit {
            List::B1 => p.saturating_add(step(b2, b1)).min(entries),
            _ => p.saturating_sub(step(b1, b2)),
        };
    }

    /// The paper's Release: the entry that a size should evict, and the list for its ghost.
    pub fn release(&self, size: u8, hit_b2: bool) -> Option<(Id, List)> {
        let t1 = self.len(size, List::T1);
        let p = self.classes.of(size).recent_target;
        let recent = || Some((self.oldest_of(size, &[List::T1, List::Q])?, List::B1));
        let frequent = || Some((self.oldest_of(size, &[List::T2, List::Q])?, List::B2));
        if t1 > 0 && (t1 > p || (t1 == p && hit_b2)) {
            recent()
        } else {
            frequent().or_else(recent)
        }
    }

    /// The size with the highest rank, α · excess + (1 − α) · age, among those `eligible`.
    ///
    /// The excess is what a size holds beyond its target, as a share of all that is resident. The
    /// age is that of its oldest entry, as a share of the greatest such age.
    pub fn donor(&self, balance: &Balance, eligible: impl Fn(u8) -> bool) -> Option<u8> {
        const SCALE: u64 = 1024;
        let share = |part: u64, whole| (part * SCALE).checked_div(whole).unwrap_or(0);
        let ages: [_; SIZES as usize] = core::array::from_fn(|size| {
            let oldest = self.oldest_of(size as u8, &[List::T1, List::T2, List::Q])?;
            eligible(size as u8).then(|| u64::from(self.age(oldest)))
        });
        let greatest = ages.iter().flatten().copied().max()?;
        let resident = self.resident();
        let alpha = u64::from(balance.alpha.min(100));
        let ranks = (0..SIZES).zip(ages).filter_map(|(size, age)| {
            let class = self.classes.of(size);
            let excess = share(class.resident.saturating_sub(class.target), resident);
            let age = share(age?, greatest);
            Some((alpha * excess + (100 - alpha) * age, size))
        });
        ranks.max().map(|(_, size)| size)
    }

    /// s of a size, in base pages.
    pub fn target(&self, size: u8) -> u64 {
        self.classes.of(size).target
    }

    pub fn set_target(&mut self, size: u8, pages: u64) {
        self.classes.of_mut(size).target = pages;
    }

    /// Lowers s by `pages` if the size, having given them up, is now below it.
    pub fn concede(&mut self, size: u8, pages: u16) {
        let class = self.classes.of_mut(size);
        if class.resident < class.target {
            class.target = class.target.saturating_sub(pages.into());
        }
    }

    /// Counts references to an entry. A count at the bound of `size` falls back to γ · bound.
    pub fn reference(&mut self, id: Id, size: u8, references: u16, balance: &Balance) {
        let count = &mut self.table.slot_mut(id).count;
        if u32::from(*count) >= balance.bound(size) {
            self.reset_count(id, size, balance);
        } else {
            *count = count.saturating_add(references);
        }
    }

    pub fn reset_count(&mut self, id: Id, size: u8, balance: &Balance) {
        self.table.slot_mut(id).count = u16::try_from(balance.floor(size)).unwrap_or(u16::MAX);
    }

    /// Whether the count is above 2γ · bound, which entitles the entry to memory of that size.
    pub fn is_frequent(&self, id: Id, size: u8, balance: &Balance) -> bool {
        let count = u32::from(self.table.slot(id).count);
        count > 2 * balance.floor(size) || count >= balance.bound(size)
    }
}
