// SPDX-License-Identifier: GPL-2.0

//! `pagewise demo`: one real job for each policy, with it off, on, and at the limit.
//!
//! The jobs are the workloads `tests/demo/POLICY.toml`.

mod page;
mod summary;

use crate::{
    args,
    host::{checkout, home},
    results::write_atomically,
    select,
    session::Session,
    workload::Workload,
};
use anyhow::Result;
use clap::{value_parser, Parser};
use pagewise_measure::POLICIES;
use pagewise_vm::Layout;
use std::{
    io::{self, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};
use summary::Row;

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0, or 1 if a run failed, or 2 if nothing could be run.")]
pub struct Args {
    /// Only this policy (repeatable) [default: all five]
    #[arg(long = "policy", short, value_name = "POLICY", value_parser = POLICIES)]
    policies: Vec<String>,
    /// NUMA nodes for ncc's job, 1 to 8
    #[arg(long, value_name = "N", default_value = "2",
          value_parser = value_parser!(u32).range(1..=8))]
    nodes: u32,
    /// Run seeds 1 to N, and give the median and range
    #[arg(long, value_name = "N", default_value = "1",
          value_parser = value_parser!(u64).range(1..=1000))]
    seeds: u64,
    /// Reuse no run
    #[arg(long)]
    fresh: bool,
    /// The folder for the page and the data [default: build/demo; installed: pagewise-demo]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

/// The options of `pagewise bench`.
#[derive(Parser)]
struct Bench {
    #[command(flatten)]
    args: args::Args,
}

fn workloads(checkout: &Path, wanted: &[String]) -> Result<Vec<Workload>> {
    let chosen = |policy: &&str| wanted.is_empty() || wanted.iter().any(|name| name == policy);
    let load = |policy| {
        let mut workload =
            Workload::load(policy, &checkout.join(format!("tests/demo/{policy}.toml")))?;
        workload.name = "demo".into();
        Ok(workload)
    };
    POLICIES.into_iter().filter(chosen).map(load).collect()
}

pub fn run(args: Args) -> Result<ExitCode> {
    let layout = Layout::find()?;
    let workloads = workloads(checkout(&layout), &args.policies)?;
    let policies: Vec<_> = workloads.iter().map(|w| w.policy.clone()).collect();
    let out = args.out.unwrap_or_else(|| home(&layout, "demo"));
    let out = std::path::absolute(out)?;

    let mut bench = Bench::try_parse_from(["bench"])?.args;
    (bench.seeds, bench.fresh, bench.out) = (Some(args.seeds), args.fresh, Some(out.clone()));
    if workloads.iter().any(|w| w.params.contains_key("nodes")) {
        bench.params.push(("nodes".into(), args.nodes.to_string()));
    }
    let mut session = Session::new(&bench, &layout, select::select(&bench, workloads)?)?;
    session.run(&layout)?;

    let mut rows = Vec::new();
    for policy in policies {
        let results = session.results(&policy)?;
        session.finish(&results)?;
        rows.extend(results.workloads.into_iter().map(|comparison| Row {
            policy: policy.clone(),
            comparison,
        }));
    }
    let page = out.join("index.html");
    write_atomically(&page, &page::render(&rows, args.seeds)?)?;
    write!(
        io::stdout(),
        "\nPlots: {}\n\n{}\n{}",
        page.display(),
        summary::next_steps(&layout.bin.join("pagewise")),
        summary::text(&rows, args.seeds)
    )?;
    Ok(u8::from(rows.iter().any(|row| row.comparison.failed())).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_policy_has_a_job_with_a_limit_and_a_unit() {
        let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../..");
        let workloads = workloads(&checkout, &[]).unwrap();
        assert_eq!(workloads.len(), 5);
        for workload in workloads {
            assert_eq!(workload.compare, summary::VARIANTS);
            assert!(workload.units.contains_key(&workload.show[0]));
            assert_eq!(workload.all_points().unwrap().len(), 1);
        }
    }
}
