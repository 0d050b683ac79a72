// SPDX-License-Identifier: GPL-2.0

//! The dulo policy's workload programs.

mod sparse;

use anyhow::{bail, ensure, Context, Result};
use nix::fcntl::PosixFadviseAdvice as Advice;
use pagewise_kit::{
    data::{scattered, Data},
    PAGES_PER_MIB,
};
use sparse::Sparse;
use std::os::unix::process::CommandExt;
use std::process::Command;

const USAGE: &str = "usage: dulo-load COMMAND
  create FILE MIB                      write a file
  scan FILE TIMES [noreuse]            read it in order
  pick FILE PAGES SEED ROUND           read the seed's scattered pages, in the round's order
  random FILE READS SEED uniform|skewed
  sparse ROWS TIMES SEED               multiply a sparse matrix by a vector
  shuffle SEED COUNT WORD...           print words drawn at random
  as UID PROGRAM [ARGUMENT...]         run a program as another user";

fn scan(file: &str, times: u32, noreuse: bool) -> Result<()> {
    let data = Data::open(file)?;
    if noreuse {
        data.advise(Advice::POSIX_FADV_NOREUSE)?;
    }
    (0..times).try_for_each(|_| data.scan(0..data.pages()?))
}

fn pick(file: &str, count: usize, seed: u64, round: u64) -> Result<()> {
    let data = Data::open(file)?;
    let mut pages = scattered(0..data.pages()?, count, seed);
    fastrand::Rng::with_seed(round).shuffle(&mut pages);
    data.pick(pages)
}

/// Skewed reads take half of their pages from an eighth of the file.
fn random(file: &str, reads: usize, seed: u64, skewed: bool) -> Result<()> {
    let data = Data::open(file)?;
    data.advise(Advice::POSIX_FADV_RANDOM)?;
    let pages = scattered(0..data.pages()?, usize::MAX, seed);
    let mut rng = fastrand::Rng::with_seed(!seed);
    let mut rank = || rng.f64().powi(if skewed { 3 } else { 1 }) * pages.len() as f64;
    data.pick((0..reads).map(|_| pages[rank() as usize]))
}

fn sparse(rows: u32, times: u32, seed: u64) -> Result<()> {
    let mut matrix = Sparse::new(rows, seed);
    let first = matrix.multiply();
    for _ in 1..times {
        ensure!(matrix.multiply() == first, "the product changed");
    }
    Ok(())
}

fn main() -> Result<()> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["create", file, mib] => {
            Data::create(file, mib.parse::<u64>()? * PAGES_PER_MIB as u64).map(drop)
        }
        ["scan", file, times] => scan(file, times.parse()?, false),
        ["scan", file, times, "noreuse"] => scan(file, times.parse()?, true),
        ["pick", file, pages, seed, round] => {
            pick(file, pages.parse()?, seed.parse()?, round.parse()?)
        }
        ["random", file, reads, seed, kind @ ("uniform" | "skewed")] => {
            random(file, reads.parse()?, seed.parse()?, kind == "skewed")
        }
        ["sparse", rows, times, seed] => sparse(rows.parse()?, times.parse()?, seed.parse()?),
        ["shuffle", seed, count, ref words @ ..] if !words.is_empty() => {
            let mut rng = fastrand::Rng::with_seed(seed.parse()?);
            (0..count.parse::<u32>()?)
                .for_each(|_| println!("{}", words[rng.usize(..words.len())]));
            Ok(())
        }
        ["as", uid, program, ref arguments @ ..] => {
            let uid = uid.parse()?;
            let error = Command::new(program)
                .args(arguments)
                .uid(uid)
                .gid(uid)
                .exec();
            Err(error).context(format!("cannot run {program}"))
        }
        _ => bail!(USAGE),
    }
}
