// SPDX-License-Identifier: GPL-2.0

//! Growing the block tables, for which the hooks must not allocate.

use super::table::Shared;
use crate::sys::work::Worker;
use kernel::{prelude::*, sync::Arc};

const TICK_MS: u32 = 250;

pub(super) fn start(shared: Arc<Shared>) -> Result<Worker> {
    Worker::periodic(move |cx| {
        shared.nodes().for_each(|node| node.tick(cx));
        TICK_MS
    })
}
