// SPDX-License-Identifier: GPL-2.0

//! Workloads for `srm`. Lines that start with `@` are for `pagewise bench`.

mod corun;
mod kernels;

use anyhow::Result;
use clap::Parser;
use pagewise_kit::{
    self as kit,
    data::{frames_of, read_randomly, scan},
    Mapping, PAGES_PER_MIB as MIB,
};
use std::path::PathBuf;

#[derive(Parser)]
enum Command {
    /// Run cache-bound kernels alone, and then beside a file scan
    Corun(corun::Args),
    /// Print the colour of a file's pages against their offset
    Colors {
        file: PathBuf,
        /// Name of the plotted line
        #[arg(long, env = "VARIANT", default_value = "file")]
        line: String,
    },
    /// Read a file from start to end, several times
    Reread { file: PathBuf, times: usize },
    /// Read single pages of a file at random
    Random {
        file: PathBuf,
        pages: usize,
        #[arg(long, env = "SEED", default_value_t = 1)]
        seed: u64,
    },
    /// Fault in memory that asks for huge pages, and print the share that got them
    Huge { mib: usize },
}

fn plot_colors(file: PathBuf, line: &str) -> Result<()> {
    let colors = kit::Policy::new("srm").get("colors")?.parse()?;
    let frames = frames_of(&file)?;
    // A stride that shares no factor with the colours, or a rising line would look flat.
    for (index, color) in frames.colors(colors).iter().enumerate().step_by(13) {
        let offset = index as f64 / MIB as f64;
        println!("@dots color/MiB {line} {offset:.3} {color}");
    }
    let runs = frames.runs(colors).len();
    println!("@metric mean_run {}", frames.0.len() as f64 / runs as f64);
    let window = frames.0.len().min(4 * MIB);
    println!(
        "@metric colors_per_4mib {}",
        frames.colors_per(window, colors)
    );
    Ok(())
}

fn fault_huge(mib: usize) -> Result<()> {
    let before = kit::meminfo("AnonHugePages")?;
    let _memory = Mapping::written(mib * MIB, libc::MADV_HUGEPAGE)?;
    let huge_kib = kit::meminfo("AnonHugePages")?.saturating_sub(before);
    println!(
        "@metric huge_percent {}",
        huge_kib as f64 / 10.24 / mib as f64
    );
    Ok(())
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Corun(args) => corun::run(args),
        Command::Colors { file, line } => plot_colors(file, &line),
        Command::Reread { file, times } => (0..times).try_for_each(|_| scan(&file)),
        Command::Random { file, pages, seed } => read_randomly(&file, pages, seed),
        Command::Huge { mib } => fault_huge(mib),
    }
}
