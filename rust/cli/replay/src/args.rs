// SPDX-License-Identifier: GPL-2.0

//! The command line.

use crate::cache::{amsqm, dulo};
use crate::{disk, policy::Policy, trace};
use anyhow::{ensure, Result};
use std::path::PathBuf;

/// 256 GiB of 4 KiB pages.
const MAX_PAGES: usize = 1 << 26;
const MAX_SIZES: usize = 256;

#[derive(clap::Args, Clone, Debug)]
pub struct Args {
    /// The trace: plain, gzip, xz or zstd; - is standard input
    #[arg(default_value = "-")]
    pub(crate) trace: PathBuf,
    /// The policies to compare
    #[arg(
        long,
        short,
        value_name = "NAME",
        value_delimiter = ',',
        ignore_case = true
    )]
    #[arg(default_value = "lru,clock,dulo")]
    pub(crate) policy: Vec<Policy>,
    /// Cache sizes: N, FROM..TO by doubling, or FROM..TO:STEP
    #[arg(long, short, value_name = "SIZES", value_delimiter = ',', value_parser = sweep)]
    #[arg(default_value = "128..16384")]
    cache_pages: Vec<Sweep>,
    /// On a sequential miss, read up to this many pages in one request
    #[arg(long, value_name = "PAGES", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u32).range(0..=65536))]
    pub(crate) readahead: u32,
    /// The disk that serves the misses
    #[arg(long, value_name = "MODEL", default_value = "hdd")]
    pub(crate) disk: disk::Model,
    /// The length of the hard disk's full stroke
    #[arg(long, value_name = "PAGES", default_value_t = 1 << 22)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    pub(crate) disk_pages: u64,
    /// Print JSON instead of a table
    #[arg(long)]
    pub(crate) json: bool,
    /// Also draw the results in this SVG file
    #[arg(long, value_name = "FILE.svg")]
    pub(crate) plot: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Reading the trace")]
    pub(crate) input: trace::TraceOptions,
    #[command(flatten, next_help_heading = "DULO")]
    pub(crate) dulo: dulo::DuloOptions,
    #[command(flatten, next_help_heading = "ARC and AMSQM")]
    pub(crate) amsqm: amsqm::AmsqmOptions,
}

impl Args {
    /// The cache sizes, in rising order.
    pub(crate) fn sizes(&self) -> Result<Vec<usize>> {
        let mut sizes: Vec<_> = self.cache_pages.iter().flat_map(|s| s.0.clone()).collect();
        sizes.sort_unstable();
        sizes.dedup();
        ensure!(
            sizes.len() <= MAX_SIZES && sizes.iter().sum::<usize>() <= 2 * MAX_PAGES,
            "--cache-pages takes at most {MAX_SIZES} sizes, of {} pages in all",
            2 * MAX_PAGES
        );
        Ok(sizes)
    }
}

#[derive(Clone, Debug)]
struct Sweep(Vec<usize>);

fn sweep(text: &str) -> Result<Sweep, String> {
    let number = |text: &str| {
        let pages = text.trim().parse().ok();
        let pages = pages.filter(|pages| (1..=MAX_PAGES).contains(pages));
        pages.ok_or(format!(
            "{text:?} is not a number of pages from 1 to {MAX_PAGES}"
        ))
    };
    let Some((from, rest)) = text.split_once("..") else {
        return Ok(Sweep(vec![number(text)?]));
    };
    let (to, step) = match rest.split_once(':') {
        Some((to, step)) => (number(to)?, Some(number(step)?)),
        None => (number(rest)?, None),
    };
    let next = |&pages: &usize| Some(pages + step.unwrap_or(pages));
    let sizes = std::iter::successors(Some(number(from)?), next).take_while(|&pages| pages <= to);
    let sizes: Vec<_> = sizes.take(MAX_SIZES + 1).collect();
    match sizes.len() {
        1..=MAX_SIZES => Ok(Sweep(sizes)),
        _ => Err(format!("a range must rise, in at most {MAX_SIZES} steps")),
    }
}
