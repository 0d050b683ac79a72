// SPDX-License-Identifier: GPL-2.0

//! The user's own command as a workload, in a guest where the policy can act.

use crate::{
    args::Args,
    params::{Axis, Choice, Text},
    workload::{Kind, Workload},
};
use anyhow::Result;
use pagewise_measure::{members, TOGETHER};
use std::path::Path;

/// Counting needs the hooks, so only an untimed baseline can have it.
const NCC_COUNTED: &str = r#"
    kind = "counted"
    machine.nodes = 2
    show = ["local_percent", "ncc_remote_reads", "ncc_copied"]
    variants.off = { title = "ncc only counts", enabled = true, set.observe = 1 }
    [derive]
    reads = "ncc_local_reads + ncc_replica_reads + ncc_remote_reads"
    local_percent = "100 - 100 * ncc_remote_reads / reads""#;
const NCC: &str = r#"
    machine.nodes = 2
    show = ["time", "model_remote_misses", "ncc_replica_reads", "ncc_copied"]"#;
const TOKEN: &str = r#"
    machine.swap.size = "512M"
    show = ["time", "pgmajfault", "pswpin"]"#;
const DULO: &str = r#"
    machine.disk.model = "hdd"
    show = ["time", "disk_reads", "disk_read_bytes"]"#;
const AMSQM: &str = r#"
    show = ["time", "memory_peak", "model_tlb_misses", "pgfault"]"#;
const SRM: &str = r#"
    kind = "modelled"
    machine.disk.model = "ssd"
    show = ["model_misses", "model_modelled_ns", "time"]"#;
const ALL: &str = r#"
    machine = { nodes = 2, disk.model = "ssd", swap.size = "512M" }
    show = ["time", "memory_peak", "pgmajfault", "disk_reads"]"#;
const THP: &str = "/sys/kernel/mm/transparent_hugepage/enabled";

pub fn workload(args: &Args, policy: &str) -> Result<Workload> {
    let in_guest = args.scratch.is_none();
    let mut workload: Workload = toml::from_str(match policy {
        "ncc" if in_guest && matches!(args.mode, None | Some(Kind::Counted)) => NCC_COUNTED,
        "ncc" => NCC,
        "token" => TOKEN,
        "dulo" => DULO,
        "amsqm" => AMSQM,
        TOGETHER => ALL,
        _ => SRM,
    })?;
    if in_guest && members(policy).contains(&"amsqm") {
        workload.set.insert(THP.into(), Text("always".into()));
    }
    if let Some(limit) = &args.memory_max {
        workload
            .cgroup
            .insert("memory.max".into(), Text(limit.clone()));
    }
    // The running kernel keeps its own LRU unless asked.
    if in_guest || !args.params.is_empty() {
        workload
            .params
            .insert("lru".into(), Axis(vec![Choice::plain("classic")]));
    }

    let mut words = args.command.clone();
    // A guest starts in another folder.
    if words[0].contains('/') && Path::new(&words[0]).is_file() {
        words[0] = std::path::absolute(&words[0])?.display().to_string();
    }
    let quote = |word: &String| format!("'{}'", word.replace('\'', r"'\''"));
    let quoted: Vec<_> = words.iter().map(quote).collect();
    Workload {
        name: "command".into(),
        title: args.command.join(" "),
        own_command: true,
        run: Some(format!("exec {}", quoted.join(" "))),
        setup: args.setup.clone(),
        programs: vec![words.swap_remove(0)],
        ..workload
    }
    .complete(policy)
}

#[cfg(test)]
mod tests {
    use super::*;
    use clap::{Args as _, Command, FromArgMatches};
    use pagewise_measure::GROUPS;

    #[test]
    fn every_policy_has_a_guest_and_only_counting_hooks_the_baseline() {
        for (mode, policy) in ["counted", "exact"]
            .into_iter()
            .flat_map(|m| GROUPS.map(|p| (m, p)))
        {
            let words = ["bench", "--mode", mode, "--", "a b", "it's"];
            let matches = Args::augment_args(Command::new("bench")).get_matches_from(words);
            let workload = workload(&Args::from_arg_matches(&matches).unwrap(), policy).unwrap();
            assert_eq!(workload.jobs["run"], r"exec 'a b' 'it'\''s'");
            assert_eq!(
                workload.variants["off"].enabled,
                (mode, policy) == ("counted", "ncc")
            );
        }
    }
}
