// SPDX-License-Identifier: GPL-2.0

//! NCC: node-local replicas of file pages.
//!
//! After Zhou, Meng and Ma, "Dual-Layered File Cache on cc-NUMA System". [`History`] decides when
//! a page earns a replica, [`Queues`] which replica goes when memory is wanted, and [`Review`]
//! what becomes of data that some node has stopped using.

mod clocks;
mod history;
mod lease;
mod params;
mod pass;
mod place;
mod queues;
mod review;
mod room;
mod stamp;

pub use clocks::{slots_for, Clock, Clocks, Load, Reading};
pub use history::{History, Remedy};
pub use lease::{lendable, reserve, Caution, Turnover};
pub use params::{Params, Use, Verdict};
pub use pass::{Pass, Reader};
pub use place::{just_started, worth_scanning, Place, Trail};
pub use queues::{Handle, Queues, Replica, Slot, Slots, NR_QUEUES};
pub use review::{worth_rescuing, Fate, Review, Usage};
pub use room::{review_quota, turnover_quota, Admission, Room, QUIET_MS};
pub use stamp::{ms_since, Stamp, LONG_AGO_MS};
