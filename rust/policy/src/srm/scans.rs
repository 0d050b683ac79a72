// SPDX-License-Identifier: GPL-2.0

//! Recognising scans of files that are cached already, and so were never given their colours.
//!
//! Moving a page costs as much as reading it a few times, so it waits for the third scan.

use super::shared::{slot, Racy, Storage, SLOTS};
use super::tag::{Stage, Tag};
use super::{FilePage, Geometry};

/// The pages of a file that the kernel reports on together.
pub const WINDOW: usize = 64;
/// The clock takes this many steps while a cache's worth of small files is read.
const STEPS: usize = 4;
/// A large file's colours are checked in scans 2, 4, 8 and so on, and at last this often.
const RECHECK: usize = 64;

#[derive(Default)]
struct Record {
    file: Racy,
    /// Its pages that have been read in order.
    volume: Racy,
    /// A window that was read lately, and the volume before that.
    marker: Racy,
    marked_at: Racy,
}

/// Pages that some processes have read, and that the clock does not have yet.
#[derive(Default)]
#[repr(align(64))]
struct Pending(Racy);

pub(super) struct Scans<S: Storage> {
    geometry: Geometry,
    epoch: u8,
    /// Pages of small files read.
    clock: Pending,
    pending: S::Table<Pending>,
    large: S::Table<Record>,
}

impl<S: Storage> Scans<S> {
    pub(super) fn new(geometry: Geometry, epoch: u8) -> Option<Self> {
        Some(Self {
            geometry,
            epoch,
            clock: Pending::default(),
            pending: S::table(SLOTS)?,
            large: S::table(SLOTS)?,
        })
    }

    /// The tag of a file whose new pages the policy has placed.
    #[inline]
    pub(super) fn placed(&self, tag: Tag) -> Tag {
        Tag {
            stage: Stage::Confined,
            epoch: self.epoch,
            ..tag
        }
    }

    /// Notes that `pages` of a file larger than the cache are read in order. True if they should
    /// be confined, unless they are.
    #[inline]
    pub(super) fn large_read(&self, page: FilePage, pages: usize) -> bool {
        let Some(record) = self.large.get(slot(page.file)) else {
            return false;
        };
        let known = record.file.get() == page.file;
        let mut volume = if known { record.volume.get() } else { 0 };
        if !known || volume.wrapping_sub(record.marked_at.get()) >= self.geometry.capacity() {
            record.file.set(page.file);
            record.marker.set(page.index);
            record.marked_at.set(volume);
        } else if record.marker.get() == page.index {
            // A part that comes round so soon is hot, and is no progress through the file.
            volume = record.marked_at.get();
        }
        record.volume.set(volume.wrapping_add(pages));
        let scan = volume.checked_div(page.size).unwrap_or(0);
        scan >= 2 && (scan.is_power_of_two() || scan % RECHECK == 0)
    }

    /// Notes that a process begins to read a file that fits in the cache, and returns its new tag.
    #[inline]
    pub(super) fn small_read(&self, tag: Tag, process: usize, size: usize) -> Tag {
        let step = (self.geometry.capacity() / STEPS).max(1);
        let now = self.clock.0.get().checked_div(step).unwrap_or(0) as u16;
        if let Some(Pending(pending)) = self.pending.get(slot(process)) {
            let pages = pending.get().saturating_add(size);
            pending.set(if pages < WINDOW { pages } else { 0 });
            if pages >= WINDOW {
                self.clock.0.set(self.clock.0.get().wrapping_add(pages));
            }
        }
        let far = usize::from(now.wrapping_sub(tag.read_at)) > STEPS;
        let stage = match tag.stage {
            _ if tag.epoch != self.epoch => Stage::Seen,
            Stage::Confined | Stage::Stuck | Stage::StuckTwice => return tag,
            Stage::Moving => Stage::Confined,
            Stage::Seen if far => Stage::Walked,
            Stage::Walked if far => Stage::Moving,
            _ => Stage::Seen,
        };
        Tag {
            stage,
            epoch: self.epoch,
            read_at: now,
            ..tag
        }
    }
}

/// Whether `pages` in a row, among which the colour `changes` so often, are confined.
pub fn is_confined(pages: usize, changes: usize) -> bool {
    changes <= pages.div_ceil(16)
}
