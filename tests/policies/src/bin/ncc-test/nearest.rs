// SPDX-License-Identifier: GPL-2.0

//! For a guest whose node 1 has no memory, and is nearer to node 2 than to node 0.

use crate::rig::{Ncc, Sample, AWAY};
use anyhow::{ensure, Result};
use pagewise_kit::{Test, PAGE};

pub const TESTS: &[Test] = &[("nearest_memory_gets_the_replicas", nearest_memory)];

fn nearest_memory() -> Result<()> {
    let ncc = Ncc::on(&[])?;
    let sample = Sample::new(32 * PAGE)?;
    sample.check_times(AWAY, 2)?;
    let served = ncc.growth("replica_reads", || sample.check(AWAY))?;
    let places = ncc.get("stats/replicas_per_node")?;
    ensure!(
        served == 32 && places == "0 0 32",
        "{served} were read, of {places}"
    );
    Ok(())
}
