// SPDX-License-Identifier: GPL-2.0

//! Replays traces through the policies' own source.

mod args;
mod cache;
mod disk;
mod hash;
mod report;
mod simulation;
mod trace;

pub use args::Args;
pub use report::{Outcome, Report};

use anyhow::{ensure, Context, Result};
use cache::{Future, Policy};
use simulation::Simulation;
use std::io::{self, Read, Write};
use std::rc::Rc;
use trace::Request;

/// Requests that each cache takes at a time, so that it stays in the processor's.
const BATCH: usize = 16384;

/// Runs `pagewise replay`.
pub fn run(args: Args) -> Result<()> {
    let name = args.trace.display().to_string();
    let report = if name == "-" {
        replay(&args, Box::new(io::stdin())).context("standard input")?
    } else {
        let file =
            std::fs::File::open(&args.trace).with_context(|| format!("cannot open {name}"))?;
        replay(&args, Box::new(file)).context(name.clone())?
    };
    for warning in &report.warnings {
        eprintln!("pagewise: warning: {name}: {warning}");
    }
    let text = if args.json {
        report.json()?
    } else {
        report.table()
    };
    writeln!(io::stdout(), "{text}")?;
    match &args.plot {
        Some(path) => std::fs::write(path, report.plot()?)
            .with_context(|| format!("cannot write {}", path.display())),
        None => Ok(()),
    }
}

/// Replays `input` through each policy at each size.
pub fn replay(args: &Args, input: Box<dyn Read>) -> Result<Report> {
    let mut trace = trace::open(input, &args.input)?;
    let mut batch: Vec<Request> = Vec::new();
    let mut future = None;
    if args.policy.contains(&Policy::Opt) {
        while let Some(request) = trace.next()? {
            batch.push(request);
        }
        future = Some(Rc::new(Future::of(&batch)?));
    }

    let mut simulations = Vec::new();
    for pages in args.sizes()? {
        for &policy in &args.policy {
            let cache = policy.build(pages, args, future.as_ref())?;
            simulations.push(Simulation::new(policy, pages, cache, args));
        }
    }

    let mut ended = future.is_some();
    loop {
        while !ended && batch.len() < BATCH {
            match trace.next()? {
                Some(request) => batch.push(request),
                None => ended = true,
            }
        }
        for simulation in &mut simulations {
            batch.iter().for_each(|request| simulation.request(request));
        }
        batch.clear();
        if ended {
            break;
        }
    }
    let results: Vec<_> = simulations.into_iter().map(Simulation::finish).collect();
    ensure!(
        results.iter().any(|r| r.requests > 0),
        "it holds no request"
    );
    let warnings = trace.flaws();
    Ok(Report { results, warnings })
}
