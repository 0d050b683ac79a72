// SPDX-License-Identifier: GPL-2.0

//! Recognising file data that would fit in the cache, which confinement would only slow down.

use super::shared::{slot, Racy, Storage, SLOTS};
use super::Geometry;

/// Pages of small files that can be loaded before it looks like a walk through a tree.
const QUIET_PAGES: usize = 64;
/// Files with fewer pages are too many to track, and crowd a colour little.
const MIN_TRACKED: usize = 4;
/// The reread that proves a file hot, as one can be chance, and those that catch the pages which
/// could not move before. A file that has just been written is often still on its way to the disk.
const HOT_REREADS: [usize; 4] = [2, 3, 5, 9];
/// A file that is one of more than this many being reread must prove it for longer. Most walks
/// through a tree are repeated only a few times, which would not repay the migration.
const FEW_FILES: usize = 8;
const HOT_REREAD_OF_MANY: usize = 16;
/// A hot file is looked at again this often, in case compaction has changed its colours.
const RECHECK: usize = 256;

#[derive(Default)]
struct Record {
    file: Racy,
    last_read: Racy,
    rereads: Racy,
    /// Pages read at random towards the next reread.
    picked: Racy,
    /// Whether its pages are known to take colours in turn.
    spread: Racy,
}

/// What all CPUs write, on a cache line of its own.
#[derive(Default)]
#[repr(align(64))]
struct Traffic {
    /// The file that was last loaded on its own.
    lone_file: Racy,
    /// Pages of small files loaded since the last quiet tick, up to `QUIET_PAGES`.
    loaded: Racy,
    /// Whether any was loaded in this tick.
    busy: Racy,
    /// Pages of small files read: the clock by which reuse distance is measured.
    clock: Racy,
}

/// Two guesses: one when a file is loaded, and a better one when it is read again.
pub(super) struct Fit<S: Storage> {
    geometry: Geometry,
    traffic: Traffic,
    records: S::Table<Record>,
}

impl<S: Storage> Fit<S> {
    pub(super) fn new(geometry: Geometry) -> Option<Self> {
        Some(Self {
            geometry,
            traffic: Traffic::default(),
            records: S::table(SLOTS)?,
        })
    }

    /// Notes that a file is being loaded. True if the file fits in the cache, and is not one
    /// of a stream of such files.
    pub(super) fn loads_alone(&self, file: usize, size: usize) -> bool {
        if size > self.geometry.capacity() {
            return false;
        }
        self.traffic.busy.keep(1);
        let loaded = self.traffic.loaded.get();
        if loaded < QUIET_PAGES {
            if size > self.geometry.ways() {
                self.traffic.lone_file.set(file);
                self.note_spread(file);
                self.traffic.loaded.set(QUIET_PAGES);
            } else {
                self.traffic.loaded.set(loaded + size.max(1));
            }
        }
        self.traffic.lone_file.get() == file
    }

    fn record_of(&self, file: usize) -> Option<&Record> {
        (self.records.get(slot(file))).filter(|record| record.file.get() == file)
    }

    /// Notes that a file has no pages left to move.
    pub(super) fn note_spread(&self, file: usize) {
        if let Some(record) = self.record_of(file) {
            record.spread.set(1);
        }
    }

    /// Notes that new pages of a file are confined. It must prove itself hot again.
    #[inline]
    pub(super) fn note_confined(&self, file: usize) {
        if let Some(record) = self.record_of(file) {
            record.spread.keep(0);
            record.rereads.keep(0);
        }
    }

    /// Notes a read from a file's start. True when it turns out to be reread so soon that it
    /// would still be in the cache, had it not been confined.
    pub(super) fn turns_hot(&self, file: usize, size: usize) -> bool {
        // Data that needs the whole cache would not stay in it.
        let capacity = self.geometry.capacity() - self.geometry.capacity() / 16;
        let Some(record) = self.records.get(slot(file)) else {
            return false;
        };
        if !(MIN_TRACKED..=capacity).contains(&size) {
            return false;
        }
        let now = self.traffic.clock.get();
        self.traffic.clock.set(now.wrapping_add(size));
        let distance = now.wrapping_sub(record.last_read.get());
        let known = record.file.get() == file;
        let rereads = match known && distance <= capacity {
            true => record.rereads.get().wrapping_add(1),
            false => 0,
        };
        if !known || rereads % RECHECK == RECHECK - 1 {
            record.spread.set(0);
        }
        record.file.set(file);
        record.last_read.set(now);
        record.rereads.set(rereads);
        match rereads % RECHECK {
            _ if record.spread.get() != 0 => false,
            HOT_REREAD_OF_MANY => true,
            reread => HOT_REREADS.contains(&reread) && distance <= size * FEW_FILES,
        }
    }

    /// Notes a read of `pages` at random. True each time that those add up to the file's `size`.
    pub(super) fn adds_up(&self, file: usize, size: usize, pages: usize) -> bool {
        let Some(record) = self.records.get(slot(file)) else {
            return false;
        };
        let picked = record.picked.get().saturating_add(pages);
        record.picked.set(if picked < size { picked } else { 0 });
        picked >= size
    }

    pub(super) fn tick(&self) {
        if !self.traffic.busy.spend() {
            self.traffic.loaded.set(0);
        }
    }
}
