// SPDX-License-Identifier: GPL-2.0

//! Presents results: in the terminal, as a report, and as the manual's page.

pub mod columns;
pub mod html;
pub mod page;
mod plot;
pub mod table;
pub mod terminal;

use crate::workload::Kind;

/// What a reader must know of each kind of figure.
fn caveat(kind: Kind) -> &'static str {
    match kind {
        Kind::Exact => {
            "Exact figures come from one emulated CPU that runs an instruction a nanosecond, \
             with modelled disks. They repeat, but they are not timings of real hardware."
        }
        Kind::Modelled => {
            "Modelled figures come from a simulation of caches, nodes and the TLB. \
             They are not measurements of real hardware."
        }
        Kind::Counted => {
            "Counted figures are the kernel's own counters in a guest with several CPUs. \
             They say nothing of time."
        }
        Kind::Native => "Native figures are by the wall clock, and hold for this machine alone.",
    }
}
