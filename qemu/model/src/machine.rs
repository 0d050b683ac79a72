// SPDX-License-Identifier: GPL-2.0
//! What the CPUs share: the hardware being simulated, and the report.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;

use anyhow::Result;

use crate::cache::{Caches, Shape};
use crate::layout::{Layout, Place};
use crate::{Config, Counts, Options, Phase, Report};

/// Which of the guest's instructions the plugin must pass on from now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Watch {
    Everything,
    /// Only the probe's.
    Messages,
}

/// The memory and caches of one phase.
pub(crate) struct Hardware {
    pub config: Config,
    pub layout: Layout,
    /// Each socket's.
    pub llc: Caches,
    /// Each CPU's.
    pub l2: Option<Caches>,
    /// The node of each socket.
    pub sockets: Vec<u8>,
}

/// A phase, as far as the guest has described it.
#[derive(Default)]
struct Draft {
    layout: Layout,
    sockets: Vec<u8>,
    /// How many CPUs it has, and how many of them have joined.
    cpus: usize,
    joined: usize,
    hardware: Option<Arc<Hardware>>,
    counts: BTreeMap<u8, Counts>,
    workloads: BTreeMap<String, Counts>,
}

pub struct Machine {
    options: Options,
    report: Report,
    draft: Draft,
}

impl Machine {
    /// Writes an empty report, so that a bad path fails before the guest boots.
    pub fn new(options: Options) -> Result<Self> {
        let report = Report::new(options.config);
        report.write(&options.out)?;
        Ok(Self {
            options,
            report,
            draft: Draft::default(),
        })
    }

    pub(crate) fn add_chunk(&mut self, reported: u64, start: Place) {
        self.draft.layout.add_chunk(reported, start);
    }

    pub(crate) fn add_socket(&mut self, node: u8) {
        self.draft.sockets.push(node);
    }

    pub(crate) fn add_cpu(&mut self) {
        self.draft.cpus += 1;
    }

    pub(crate) fn begin(&mut self) {
        let config = self.options.config;
        let sockets = mem::take(&mut self.draft.sockets);
        let llc = Shape {
            slices: config.llc_slices,
            open_ways: config.llc_confined_ways,
            ..Shape::plain(config.llc_lines(), config.llc_ways)
        };
        let l2 = Shape::plain(config.l2_lines(), config.l2_ways);
        self.draft.hardware = Some(Arc::new(Hardware {
            config,
            layout: mem::take(&mut self.draft.layout),
            llc: Caches::new(sockets.len(), llc),
            l2: (l2.lines > 0).then(|| Caches::new(self.draft.cpus, l2)),
            sockets,
        }));
    }

    /// The hardware for one more CPU, and the number of its own cache if it has one.
    pub(crate) fn join(&mut self) -> Option<(Arc<Hardware>, Option<usize>)> {
        let draft = &mut self.draft;
        let number = Some(draft.joined).filter(|&number| number < draft.cpus);
        draft.joined += 1;
        Some((draft.hardware.clone()?, number))
    }

    pub(crate) fn add_counts(&mut self, by_workload: BTreeMap<u8, Counts>) {
        for (index, counts) in by_workload {
            *self.draft.counts.entry(index).or_default() += counts;
        }
    }

    pub(crate) fn name_workload(&mut self, index: u8, name: String) {
        let counts = self.draft.counts.remove(&index).unwrap_or_default();
        self.draft.workloads.insert(name, counts);
    }

    pub(crate) fn end(&mut self, name: String) -> Result<()> {
        let Draft { workloads, .. } = mem::take(&mut self.draft);
        if name.is_empty() {
            return Ok(());
        }
        self.report.phases.push(Phase { name, workloads });
        self.report.write(&self.options.out)
    }
}
