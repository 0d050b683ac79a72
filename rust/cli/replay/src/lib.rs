// SPDX-License-Identifier: GPL-2.0

//! Replays traces through the policies' own source.

#![deny(clippy::print_stdout, clippy::print_stderr)]

mod access;
mod args;
mod cache;
mod disk;
mod hash;
mod memory;
mod policy;
mod report;
mod simulation;
mod trace;

pub use args::Args;
pub use report::{Outcome, Report};

use anyhow::{ensure, Context, Result};
use cache::opt::Future;
use memory::Room;
use pagewise_text::note;
use policy::Policy;
use simulation::Simulation;
use std::io::{self, Read, Write};
use std::rc::Rc;
use trace::{Request, BATCH};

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
        note!("pagewise: warning: {name}: {warning}");
    }
    let text = if args.json {
        report.json()?
    } else {
        report.table()
    };
    // Neither output is lost because the other fails.
    let printed = writeln!(io::stdout(), "{text}");
    if let Some(path) = &args.plot {
        std::fs::write(path, report.plot()?)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(printed?)
}

/// Replays `input` through each policy at each size.
pub fn replay(args: &Args, input: Box<dyn Read>) -> Result<Report> {
    let mut trace = trace::open(input, &args.input)?;
    let (sizes, mut room) = (args.sizes()?, Room::measure());
    let mut future = None;
    if args.policy.contains(&Policy::Opt) {
        future = Some(Rc::new(Future::read(&mut trace, sizes.len(), &mut room)?));
    }

    let mut simulations = Vec::new();
    for pages in sizes {
        for &policy in &args.policy {
            let cache = policy.build(pages, &args.dulo, &args.amsqm, future.as_ref())?;
            simulations.push(Simulation::new(policy, pages, cache, args));
        }
    }

    let mut simulate = |batch: &[Request]| {
        let (requests, pages) = (batch.len() as u64, Request::pages(batch));
        let need = simulations.iter().map(|s| s.bytes_after(requests, pages));
        room.fits(need.sum(), "give fewer or smaller --cache-pages")?;
        for simulation in &mut simulations {
            batch.iter().for_each(|request| simulation.request(request));
        }
        anyhow::Ok(())
    };
    if let Some(future) = &future {
        future.requests.chunks(BATCH).try_for_each(&mut simulate)?;
    }
    let mut batch = Vec::new();
    while trace.read(&mut batch)? {
        simulate(&batch)?;
        batch.clear();
    }
    let results: Vec<_> = simulations.into_iter().map(Simulation::finish).collect();
    ensure!(
        results.iter().any(|r| r.requests > 0),
        "it holds no request"
    );
    let warnings = trace.flaws();
    Ok(Report { results, warnings })
}
