// SPDX-License-Identifier: GPL-2.0

//! `pagewise bench`: what it runs, and what it prints.

use crate::{
    args::Args, host::checkout, output::terminal, results::Comparison, save, select,
    session::Session,
};
use anyhow::{ensure, Result};
use pagewise_measure::GROUPS;
use pagewise_text::note;
use pagewise_vm::Layout;
use std::{
    io::{self, Write},
    process::ExitCode,
};

pub fn run(args: Args) -> Result<ExitCode> {
    let layout = Layout::find()?;
    let mut stdout = io::stdout();
    if args.page {
        writeln!(stdout, "{}", save::write_page(checkout(&layout))?.display())?;
        return Ok(ExitCode::SUCCESS);
    }
    let selections = select::select(&args, select::workloads(&args, checkout(&layout))?)?;
    if args.list {
        write!(stdout, "{}", terminal::listing(&selections))?;
        return Ok(ExitCode::SUCCESS);
    }
    ensure!(
        !args.save || args.workloads.iter().all(|name| !name.ends_with(".toml")),
        "--save keeps only the workloads under tests/; name one without its folder and .toml"
    );
    let mut session = Session::new(&args, &layout, selections)?;
    session.run(&layout)?;

    // Everything is kept before anything is printed: nobody may be reading.
    let mut all = Vec::new();
    for policy in GROUPS {
        let results = session.results(policy)?;
        if results.workloads.is_empty() {
            continue;
        }
        let folder = session.finish(&results)?;
        if args.save {
            let path = save::save(checkout(&layout), &results)?;
            note!("Saved in {}", path.display());
        }
        all.push((results, folder));
    }
    for (results, folder) in &all {
        match args.json {
            true => write!(stdout, "{}", results.to_json()?)?,
            false => write!(stdout, "{}", terminal::render(results))?,
        }
        note!(
            "Plots in {0}/report.html, data in {0}/results.json",
            folder.display()
        );
    }
    let mut comparisons = all.iter().flat_map(|(results, _)| &results.workloads);
    Ok(u8::from(comparisons.any(Comparison::failed)).into())
}
