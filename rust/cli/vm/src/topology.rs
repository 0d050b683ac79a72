// SPDX-License-Identifier: GPL-2.0

//! Spreads CPUs and memory over NUMA nodes.

use crate::{Config, Distance};
use anyhow::{bail, ensure, Result};
use std::ops::Range;

const DEFAULT_DISTANCE: u8 = 20;
const MIN_NODE_MIB: u32 = 32;

#[derive(Debug)]
struct Node {
    cpus: Range<u32>,
    mib: u32,
}

#[derive(Debug)]
pub(crate) struct Topology {
    nodes: Vec<Node>,
    distances: Vec<Distance>,
}

/// The `index`th of `parts` nearly equal shares; the first ones are larger.
fn share(total: u32, parts: u32, index: u32) -> u32 {
    total / parts + u32::from(index < total % parts)
}

impl Topology {
    pub(crate) fn new(config: &Config) -> Result<Self> {
        let count = config.nodes;
        ensure!(
            (1..=8).contains(&count),
            "a guest has 1 to 8 nodes, not {count}"
        );
        let ends = config.distances.iter().flat_map(|d| [&d.from, &d.to]);
        let mut named = config.memoryless.iter().chain(&config.cpuless).chain(ends);
        if let Some(node) = named.find(|&&node| node >= count) {
            bail!("there is no node {node} with --nodes {count}; nodes are numbered from 0");
        }

        let has_memory = |node: &u32| !config.memoryless.contains(node);
        // An exact guest's only CPU is on node 0.
        let has_cpus = |node: &u32| !config.cpuless.contains(node) && (!config.exact || *node == 0);
        if let Some(node) = (0..count).find(|node| !has_memory(node) && !has_cpus(node)) {
            bail!("node {node} would have neither CPUs nor memory");
        }
        let memory_nodes = (0..count).filter(has_memory).count() as u32;
        let cpu_nodes = (0..count).filter(has_cpus).count() as u32;
        ensure!(memory_nodes > 0, "at least one node needs memory");
        ensure!(cpu_nodes > 0, "at least one node needs CPUs");
        ensure!(
            (0..cpu_nodes).all(|node| has_cpus(&node)),
            "Linux numbers nodes without CPUs last, so --cpuless must name the highest nodes"
        );

        let cpus = config
            .cpus
            .unwrap_or(if config.exact { 1 } else { cpu_nodes.max(2) });
        ensure!(
            cpus >= cpu_nodes,
            "--cpus {cpus} is too few for {cpu_nodes} nodes; raise it, or use --cpuless"
        );
        let least = (MIN_NODE_MIB * memory_nodes).max(64);
        ensure!(
            config.memory.mib() >= least,
            "--memory must be at least {least}M"
        );

        let mut nodes = Vec::new();
        let (mut cpu, mut filled) = (0, 0);
        for node in 0..count {
            let first = cpu;
            if has_cpus(&node) {
                cpu += share(cpus, cpu_nodes, node);
            }
            let mut mib = 0;
            if has_memory(&node) {
                // No 4 MiB block, the largest that Linux allocates, spans two nodes.
                mib = 4 * share(config.memory.mib() / 4, memory_nodes, filled);
                filled += 1;
                if filled == memory_nodes {
                    mib += config.memory.mib() % 4;
                }
            }
            nodes.push(Node {
                cpus: first..cpu,
                mib,
            });
        }
        Ok(Self {
            nodes,
            distances: config.distances.clone(),
        })
    }

    fn distance(&self, from: u32, to: u32) -> u8 {
        let find = |pair| self.distances.iter().rfind(|d| (d.from, d.to) == pair);
        find((from, to))
            .or(find((to, from)))
            .map_or(DEFAULT_DISTANCE, |d| d.value)
    }

    /// QEMU's options for this machine, as name and value.
    pub(crate) fn options(&self) -> Vec<(&'static str, String)> {
        let cpus: usize = self.nodes.iter().map(|node| node.cpus.len()).sum();
        let mib: u32 = self.nodes.iter().map(|node| node.mib).sum();
        // Linux warns about a socket that spans nodes.
        let most = self.nodes[0].cpus.len();
        let even = self
            .nodes
            .iter()
            .all(|node| [0, most].contains(&node.cpus.len()));
        let cores = if even { most } else { 1 };
        let mut options = vec![
            (
                "-smp",
                format!("{cpus},sockets={},cores={cores}", cpus / cores),
            ),
            ("-m", format!("{mib}M")),
        ];
        for (id, Node { cpus, mib }) in self.nodes.iter().enumerate() {
            let mut node = format!("node,nodeid={id}");
            if !cpus.is_empty() {
                node += &format!(",cpus={}-{}", cpus.start, cpus.end - 1);
            }
            if *mib > 0 {
                options.push((
                    "-object",
                    format!("memory-backend-ram,id=node{id},size={mib}M"),
                ));
                node += &format!(",memdev=node{id}");
            }
            options.push(("-numa", node));
        }
        let count = self.nodes.len() as u32;
        for from in 0..count {
            for to in (0..count).filter(|&to| to != from) {
                let value = self.distance(from, to);
                options.push(("-numa", format!("dist,src={from},dst={to},val={value}")));
            }
        }
        options
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Size;
    use proptest::prelude::*;

    fn topology(options: &str) -> Result<Topology> {
        Topology::new(&Config::from_options(options.split(' '))?)
    }

    #[test]
    fn refusals_name_the_cause() {
        for (options, cause) in [
            ("--nodes 9", "1..=8"),
            ("--nodes 2 --memoryless 2", "no node 2"),
            ("--nodes 2 --distance 0:2=30", "no node 2"),
            ("--nodes 2 --distance 0:1=10", "11 to 254"),
            ("--nodes 2 --memoryless 1 --cpuless 1", "neither"),
            ("--memoryless 0", "needs memory"),
            ("--cpuless 0", "needs CPUs"),
            ("--nodes 2 --cpuless 0", "highest"),
            ("--nodes 4 --cpus 2", "too few"),
            ("--nodes 8 --memory 128M", "256M"),
        ] {
            let error = topology(options).unwrap_err().to_string();
            assert!(error.contains(cause), "{options}: {error}");
        }
    }

    #[test]
    fn a_distance_holds_both_ways_unless_both_are_given() {
        let t =
            topology("--nodes 3 --distance 0:1=30 --distance 1:2=40 --distance 2:1=50").unwrap();
        let pairs = [(0, 1), (1, 0), (1, 2), (2, 1), (0, 2)];
        assert_eq!(pairs.map(|(a, b)| t.distance(a, b)), [30, 30, 40, 50, 20]);
    }

    proptest! {
        #[test]
        fn every_cpu_and_mib_is_placed(nodes in 1u32..=8, cpus in 8u32..=64, mib in 256u32..9999) {
            let memory = Size::from_mib(mib);
            let config = Config { nodes, cpus: Some(cpus), memory, ..Config::default() };
            let placed = Topology::new(&config).unwrap().nodes;
            prop_assert!(placed.iter().flat_map(|node| node.cpus.clone()).eq(0..cpus));
            prop_assert_eq!(placed.iter().map(|node| node.mib).sum::<u32>(), mib);
            prop_assert!(placed.iter().all(|n| n.mib >= MIN_NODE_MIB && !n.cpus.is_empty()));
        }
    }
}
