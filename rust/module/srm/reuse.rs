// SPDX-License-Identifier: GPL-2.0

//! Watching how cached files are used: those that are scanned get confined, and hot ones set free.

use super::{files::tunables, table::Table};
use crate::policy::srm::{FilePage, Stage, Tag, TICK_MS, WINDOW};
use crate::sys::task::{processes, Among, Task};
use crate::sys::{context::MaySleep, file::File, machine::now_ms};
use core::ops::{ControlFlow::Break, Range};
use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use kernel::page::PAGE_SIZE;

/// How many new mappings are looked at again in a tick.
pub(super) const WATCHES: usize = 61;
/// The pages of a program that its first run waits to have set free.
const MAX_FREED: usize = 1 << 16;

/// A new mapping of a file that fits in the cache. Nothing tells of reads through it, so
/// it counts as hot if it lasts. A race can mix two up, and then neither is found.
#[derive(Default)]
pub(super) struct Watch {
    /// 0 if there is none.
    process: AtomicUsize,
    address: AtomicUsize,
    file: AtomicUsize,
    since_ms: AtomicU32,
}

#[inline]
pub(super) fn retag<R>(file: &File, change: impl FnOnce(&mut Tag) -> R) -> R {
    let old = Tag::from_bits(file.tag());
    let mut new = old;
    let result = change(&mut new);
    if new != old {
        file.set_tag(new.to_bits());
    }
    result
}

fn spares_small() -> bool {
    tunables::spare_small.get() != 0
}

impl Table {
    /// Most reads are of small files that are confined already, and end here.
    #[inline]
    pub(super) fn note_read(
        &self,
        cx: &MaySleep,
        file: &File,
        bytes: Range<usize>,
        in_order: bool,
    ) {
        let (size, algorithm) = (file.pages(), &self.algorithm);
        if algorithm.fits(size) {
            let hot = || match bytes.start {
                0 => algorithm.reread(file.id(), size),
                _ => {
                    !in_order
                        && algorithm.read_at_random(
                            file.id(),
                            size,
                            bytes.len().div_ceil(PAGE_SIZE).max(WINDOW),
                        )
                }
            };
            if spares_small() && hot() {
                return self.set_free(cx, file);
            }
            let tag = Tag::from_bits(file.tag());
            if tag == algorithm.placed(tag) {
                return;
            }
        }
        self.note_scan(cx, file, bytes, in_order);
    }

    #[inline(never)]
    fn note_scan(&self, cx: &MaySleep, file: &File, bytes: Range<usize>, in_order: bool) {
        let (id, size, algorithm) = (file.id(), file.pages(), &self.algorithm);
        let window = |byte: usize| (byte.div_ceil(WINDOW * PAGE_SIZE) * WINDOW).min(size);
        let pages = window(bytes.start)..window(bytes.end);
        let in_order = in_order || bytes.start == 0 || pages.len() > WINDOW;
        // A look at a file's header is no scan of it.
        let peeks = bytes.end < PAGE_SIZE && size > 1;
        if pages.is_empty() || !in_order || peeks || tunables::recolor.get() == 0 {
            return;
        }
        let page = FilePage {
            file: id,
            index: pages.start,
            size,
        };
        let process = Task::current().ids().1;
        if !retag(file, |tag| algorithm.scan(process, page, pages.len(), tag)) {
            return;
        }
        let moved = self.confine(cx, file, page, pages.end);
        retag(file, |tag| match algorithm.fits(size) {
            true if !moved => tag.stage = Stage::Walked,
            false if moved => *tag = algorithm.placed(*tag),
            _ => {}
        });
    }

    pub(super) fn note_mapping(&self, cx: &MaySleep, file: &File, address: usize, code: bool) {
        let tag = Tag::from_bits(file.tag());
        if tag.stage == Stage::Free {
            return;
        }
        let (id, size) = (file.id(), file.pages());
        let small = spares_small() && self.algorithm.fits(size);
        if tag.may_be_confined() && (code || small && self.algorithm.mapped(id, size)) {
            self.set_free(cx, file);
        } else if code {
            retag(file, |tag| *tag = tag.freed(true));
        } else if let Some(watch) = self.watches.get(id % WATCHES).filter(|_| small) {
            watch.address.store(address, Relaxed);
            watch.file.store(id, Relaxed);
            watch.since_ms.store(now_ms(), Relaxed);
            watch.process.store(Task::current().ids().1, Relaxed);
        }
    }

    /// Sets free the files of the watched mappings that have lasted.
    pub(super) fn review_mappings(&self, cx: &MaySleep) {
        for watch in self.watches.iter() {
            let process = watch.process.load(Relaxed);
            if process == 0 || now_ms().wrapping_sub(watch.since_ms.load(Relaxed)) < TICK_MS {
                continue;
            }
            watch.process.store(0, Relaxed);
            processes(cx, Among::Pids(process as i32), |_, mm| {
                let locked = mm.try_lock(cx).ok();
                let address = watch.address.load(Relaxed);
                let mapping = locked.as_ref().and_then(|mm| mm.mappings(address).next());
                let file = mapping.as_ref().and_then(|mapping| mapping.file());
                if let Some(file) = file.filter(|file| {
                    file.id() == watch.file.load(Relaxed)
                        && Tag::from_bits(file.tag()).may_be_confined()
                }) {
                    self.set_free(cx, file);
                }
                Break(())
            });
        }
    }

    #[cold]
    fn set_free(&self, cx: &MaySleep, file: &File) {
        let wholly = self.respread(cx, file, file.pages().min(MAX_FREED));
        if wholly {
            self.algorithm.spread(file.id());
        }
        retag(file, |tag| *tag = tag.freed(wholly));
    }
}
