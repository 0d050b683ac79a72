// SPDX-License-Identifier: GPL-2.0
//! What the CPUs share: the hardware being simulated, and the report.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;

use anyhow::Result;

use crate::cache::Caches;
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
    pub caches: Caches,
    /// The node of each socket.
    pub sockets: Vec<u8>,
}

/// A phase, as far as the guest has described it.
#[derive(Default)]
struct Draft {
    layout: Layout,
    sockets: Vec<u8>,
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

    pub(crate) fn begin(&mut self) {
        let config = self.options.config;
        let sockets = mem::take(&mut self.draft.sockets);
        self.draft.hardware = Some(Arc::new(Hardware {
            config,
            layout: mem::take(&mut self.draft.layout),
            caches: Caches::new(sockets.len(), config.llc_lines(), config.llc_ways),
            sockets,
        }));
    }

    pub(crate) fn hardware(&self) -> Option<Arc<Hardware>> {
        self.draft.hardware.clone()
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
