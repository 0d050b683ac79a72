// SPDX-License-Identifier: GPL-2.0

//! The work that a fault decides on but cannot do. The faulting task does it on its way back to
//! user space, or else the worker does.

use super::files::{params, stats};
use super::region::{self, Effort};
use super::State;
use crate::policy::amsqm::{Chore, Sample};
use crate::sys::mm::{Kind, Mm};
use crate::sys::{context::Unlocked, hooks::sizes::Split, machine::now_ms};
use kernel::prelude::*;

/// The most chores to do at once. Other threads keep adding more, and each will do its share.
const AT_ONCE: usize = 8;

/// Describes a region, waiting a little for a collapse by another thread if need be.
fn survey(cx: &Unlocked, mm: &Mm, region: u64) -> Option<Sample> {
    let sample = match region::survey(cx, mm, region, false) {
        Err(error) if error == EBUSY && mm.settle(cx) => region::survey(cx, mm, region, false),
        other => other,
    };
    sample.ok().filter(|sample| sample.region == region)
}

impl State {
    pub(super) fn promote(
        &self,
        cx: &Unlocked,
        mm: &Mm,
        region: u64,
        effort: Effort,
        on_trial: bool,
    ) {
        let result = region::collapse(cx, mm, region, effort);
        // Room may come at any time, and costs nothing to look for: that is no reason to back off.
        if result != Err(ENOSPC) {
            self.table.with(mm, |process| {
                let space = &mut process.space;
                space.promoted(region, result.is_ok(), on_trial, now_ms());
            });
        }
    }

    pub(super) fn do_chores(&self, cx: &Unlocked, mm: &Mm) {
        let next = || self.table.with(mm, |process| process.space.next_chore())?;
        for chore in core::iter::from_fn(next).take(AT_ONCE) {
            self.do_chore(cx, mm, chore);
        }
    }

    fn do_chore(&self, cx: &Unlocked, mm: &Mm, chore: Chore) {
        match chore {
            Chore::Promote { region, on_trial } => {
                let sample = survey(cx, mm, region);
                if sample.is_some_and(|sample| sample.confirms(on_trial, &params())) {
                    self.promote(cx, mm, region, Effort::Quick, on_trial);
                }
            }
            Chore::Gamble { region } => {
                let made = survey(cx, mm, region).is_some_and(|sample| sample.allows_gamble())
                    && region::collapse(cx, mm, region, Effort::Spare).is_ok();
                stats::gambles.add(made.into());
                self.table
                    .with(mm, |process| process.space.gambled(region, made, now_ms()));
            }
            Chore::Trim { region } => _ = region::split(cx, mm, region, 0, Split::All),
            Chore::Demote { region, order } => {
                _ = region::split(cx, mm, region, order, Split::AsUnused);
            }
            Chore::Rate {
                region,
                elapsed,
                order,
            } => {
                if let Some(sample) = survey(cx, mm, region) {
                    let swapped = mm.pages(Kind::Swapped) as u64;
                    self.table.with(mm, |process| {
                        let space = &mut process.space;
                        space.rated(&sample, (elapsed, order), swapped, &params());
                    });
                }
            }
        }
    }
}
