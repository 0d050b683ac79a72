// SPDX-License-Identifier: GPL-2.0

//! The lived-in state: a guest that looks as if it had been up for a month.

use crate::{launch::Launcher, machine::Cgroup, residents, supervisor::Supervisor};
use anyhow::{ensure, Result};
use pagewise_measure::{Plan, RESIDENTS};
use std::process;

/// The residents' cgroups. They end with it.
pub struct LivedIn {
    sleepers: Cgroup,
    streams: Cgroup,
    neighbour: Cgroup,
}

fn start(
    name: &str,
    cgroup: &Cgroup,
    supervisor: &mut Supervisor,
    launcher: &Launcher,
) -> Result<()> {
    let script = format!("cd \"$SCRATCH\"; exec /proc/{}/exe {name}", process::id());
    supervisor.script(launcher, RESIDENTS, &Some(script), cgroup)
}

impl LivedIn {
    pub fn new(plan: &Plan) -> Result<Self> {
        ensure!(!plan.shared_machine, "only a guest can be made lived-in");
        let neighbour = Cgroup::create("neighbour")?;
        // Without the protection, the streams would keep it below its limit.
        for file in ["memory.max", "memory.min"] {
            neighbour.write(file, &residents::NEIGHBOUR_LIMIT.to_string())?;
        }
        Ok(Self {
            sleepers: Cgroup::create("sleepers")?,
            streams: Cgroup::create("streams")?,
            neighbour,
        })
    }

    /// Starts the sleepers. They come before the workload's files, which would leave them no room.
    pub fn populate(&self, supervisor: &mut Supervisor, launcher: &Launcher) -> Result<()> {
        start("sleepers", &self.sleepers, supervisor, launcher)
    }

    /// Returns once memory is full.
    pub fn begin(&self, supervisor: &mut Supervisor, launcher: &Launcher) -> Result<()> {
        start("neighbour", &self.neighbour, supervisor, launcher)?;
        start("streams", &self.streams, supervisor, launcher)
    }

    /// A run that lost a resident was measured on a quieter machine than it says.
    pub fn check(&self) -> Result<()> {
        for (name, cgroup, wanted) in [
            ("sleepers", &self.sleepers, residents::SLEEPERS),
            ("neighbours", &self.neighbour, 1),
            ("streams", &self.streams, residents::memory_nodes()?.len()),
        ] {
            let left = cgroup.processes();
            ensure!(left == wanted, "{left} of the {wanted} {name} were left");
        }
        Ok(())
    }
}
