// SPDX-License-Identifier: GPL-2.0

//! Counting a job's warm pages, and finding a holder's cold ones.
//!
//! Reclaim scans as fast as the other jobs fault, so a page that it finds unused may only be one
//! that the holder has had no time to reach. A holder's pages are therefore aged here, when the
//! algorithm says that it has run for long enough:
//!
//! ```text
//! accessed bit set -> young -> neither -> idle
//! ```
//!
//! Only an idle folio is left to reclaim, which clears the mark again if the folio has been used
//! meanwhile. The young mark also tells reclaim, once the token has gone, of the access whose bit
//! was consumed.

use super::files::stats;
use crate::policy::token::{turn::Turn, Walk};
use crate::sys::mm::{Entry, Locked, Mm};
use crate::sys::{context::MaySleep, domain::Domain, folio::Folio};
use core::ops::ControlFlow;
use kernel::{page::PAGE_SIZE, types::ARef};

/// Entries in a row that map one large folio, and so are judged together.
struct Run {
    folio: ARef<Folio>,
    pages: usize,
    accessed: bool,
}

/// A walk in progress.
pub(super) struct Walker {
    kind: Walk,
    /// Where its next turn starts.
    address: usize,
    warm: usize,
}

impl Walker {
    pub(super) fn new(kind: Walk) -> Self {
        Self {
            kind,
            address: 0,
            warm: 0,
        }
    }

    pub(super) fn kind(&self) -> Walk {
        self.kind
    }

    /// Goes on for a short while. At the end, returns the warm pages that `mm` has in `domain`.
    pub(super) fn turn(
        &mut self,
        cx: &MaySleep,
        mm: &Mm,
        domain: &Domain,
        can_swap: bool,
    ) -> Option<usize> {
        // Whoever has the lock may be waiting for memory.
        let locked = mm.try_lock(cx).ok()?;
        let holds = domain.holds();
        let finished = self.advance(&locked, |folio| {
            !folio.is_unevictable() && (can_swap || !folio.is_swap_backed()) && holds(folio)
        });
        if self.kind == Walk::Age {
            mm.flush(cx);
        }
        finished.then_some(self.warm)
    }

    /// Visits the folios that `count`, and says whether it has reached the end.
    fn advance(&mut self, locked: &Locked<'_>, count: impl Fn(&Folio) -> bool) -> bool {
        let mut turn = Turn::default();
        for mapping in locked.mappings(self.address) {
            if turn.is_over() {
                return false;
            }
            turn.note_mapping();
            while !mapping.is_mlocked() && self.address < mapping.end() {
                let (mut run, mut huge) = (None, false);
                let table = mapping.walk(self.address..mapping.end(), |entry| {
                    huge = entry.is_huge();
                    if count(entry.folio()) {
                        self.visit(entry, &mut run);
                    }
                    ControlFlow::Continue(())
                });
                self.close(&mut run);
                let Some(table) = table else { break };
                self.address = table.range.end;
                turn.note_table(if huge {
                    0
                } else {
                    table.range.len() / PAGE_SIZE
                });
                if turn.is_over() {
                    return false;
                }
            }
            self.address = mapping.end();
        }
        true
    }

    fn visit(&mut self, entry: &Entry, run: &mut Option<Run>) {
        let folio = entry.folio();
        if (run.as_ref()).is_some_and(|run| !core::ptr::eq(&*run.folio, folio)) {
            self.close(run);
        }
        let accessed = match self.kind {
            Walk::Age => entry.harvest(),
            Walk::Count => entry.is_young(),
        };
        if entry.is_huge() || !folio.is_large() {
            return self.judge(folio, entry.pages(), accessed);
        }
        let run = run.get_or_insert_with(|| Run {
            folio: folio.into(),
            pages: 0,
            accessed: false,
        });
        run.pages += 1;
        run.accessed |= accessed;
    }

    fn close(&mut self, run: &mut Option<Run>) {
        if let Some(run) = run.take() {
            self.judge(&run.folio, run.pages, run.accessed);
        }
    }

    /// A harvest has already marked an accessed folio as young.
    fn judge(&mut self, folio: &Folio, pages: usize, accessed: bool) {
        if accessed {
            folio.clear_idle();
        } else if self.kind == Walk::Age && !folio.take_young() && !folio.is_idle() {
            folio.mark_idle();
            stats::pages_cold.add(pages);
        }
        if !folio.is_idle() {
            self.warm += pages;
        }
    }
}
