// SPDX-License-Identifier: GPL-2.0

//! What each policy needs of a machine, and the signs that it would help.

use crate::machine::Machine;
use serde::Serialize;

/// Waiting for memory this much of the time, in percent, is a sign of thrashing.
const PRESSURE_PERCENT: f64 = 1.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Prospect {
    /// The machine shows the trouble that the policy cures.
    Likely,
    /// The policy can act here; whether it helps depends on the workload.
    Possible,
    /// The policy has nothing to act on.
    No,
}

use Prospect::*;

type Rule = fn(&Machine) -> (Prospect, String);

pub(crate) const RULES: [(&str, Rule); 5] = [
    ("amsqm", amsqm),
    ("dulo", dulo),
    ("ncc", ncc),
    ("srm", srm),
    ("token", token),
];

/// Why the policy can do nothing on this machine, if that is so.
pub(crate) fn obstacle(policy: &str, machine: &Machine) -> Option<String> {
    let (prospect, why) = RULES.iter().find(|(name, _)| *name == policy)?.1(machine);
    (prospect == No).then_some(why)
}

fn percent_of_memory(machine: &Machine, kib: u64) -> u64 {
    kib * 100 / machine.memory_kib.max(1)
}

/// Whether pages that were needed again add up to all of memory since boot.
fn refaults_much(machine: &Machine, pages: u64) -> bool {
    percent_of_memory(machine, pages * 4) >= 100
}

fn ncc(machine: &Machine) -> (Prospect, String) {
    let (nodes, cache) = (
        machine.memory_nodes,
        percent_of_memory(machine, machine.page_cache_kib),
    );
    if nodes < 2 {
        return (No, "one NUMA node, so every read is local already".into());
    }
    if machine.filesystems.is_empty() {
        return (No, "no ext4 or XFS filesystem is mounted".into());
    }
    let prospect = if cache >= 10 { Likely } else { Possible };
    (
        prospect,
        format!("{nodes} NUMA nodes, and file data fills {cache}% of memory"),
    )
}

fn token(machine: &Machine) -> (Prospect, String) {
    let (prospect, why) = match machine.memory_pressure {
        Some(percent) if percent >= PRESSURE_PERCENT => (
            Likely,
            format!("tasks waited for memory {percent}% of the last five minutes"),
        ),
        _ if refaults_much(machine, machine.anon_refaults) => (
            Likely,
            format!(
                "{} pages came back from swap since boot",
                machine.anon_refaults
            ),
        ),
        _ => (Possible, "no sign of thrashing now".into()),
    };
    let swap = if machine.swap_kib == 0 {
        "; no swap, so it protects only mapped files"
    } else {
        ""
    };
    (prospect, why + swap)
}

fn dulo(machine: &Machine) -> (Prospect, String) {
    let (disks, refaults) = (machine.rotational_disks.join(", "), machine.file_refaults);
    if disks.is_empty() {
        return (
            No,
            "no rotational disk, so there are no seeks to save".into(),
        );
    }
    let prospect = if refaults_much(machine, refaults) {
        Likely
    } else {
        Possible
    };
    (
        prospect,
        format!("rotational: {disks}; {refaults} evicted file pages were read again since boot"),
    )
}

fn amsqm(machine: &Machine) -> (Prospect, String) {
    let huge = percent_of_memory(machine, machine.huge_anon_kib);
    match machine.thp.as_deref() {
        None => (No, "the kernel has no transparent huge pages".into()),
        Some("never") => (No, "transparent huge pages are set to never".into()),
        Some(mode) => (
            if huge >= 10 { Likely } else { Possible },
            format!("transparent huge pages are set to {mode}, and fill {huge}% of memory"),
        ),
    }
}

fn srm(machine: &Machine) -> (Prospect, String) {
    match machine.cache_colors {
        0 => (
            Possible,
            "the cache's geometry is unknown; set srm.colors".into(),
        ),
        1 => (No, "the last-level cache has one colour".into()),
        colors => (
            Possible,
            format!("{colors} cache colours; it helps if file scans share the cache"),
        ),
    }
}
