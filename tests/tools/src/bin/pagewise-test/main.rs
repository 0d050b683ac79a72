// SPDX-License-Identifier: GPL-2.0

//! Runs the suites under `tests/`, and ends with `N passed, N failed`.

mod inert;
mod suite;
mod tally;

use anyhow::{ensure, Result};
use clap::Parser;
use inert::Inert;
use pagewise_vm::{BootLog, Ending, Layout};
use std::{
    env,
    num::NonZeroUsize,
    path::Path,
    process::{Command, ExitCode, Stdio},
    sync::Mutex,
    thread,
    time::Instant,
};
use suite::{Job, Place};
use tally::Tally;
use tempfile::NamedTempFile;

const HOST_TIME_LIMIT: &str = "30m";

/// Runs the suites under tests/ with what is already built
#[derive(Parser)]
struct Args {
    /// How many commands run at once
    #[arg(short, long, env = "TEST_JOBS", default_value = "2")]
    jobs: NonZeroUsize,
    /// Show the output of commands that pass, too
    #[arg(short, long)]
    verbose: bool,
    /// Leave each suite's policy off, and expect every test that claims an effect to fail
    #[arg(long)]
    inert: bool,
    /// Print the names instead of running anything
    #[arg(long)]
    list: bool,
    /// What to run [default: everything]
    #[arg(value_name = "SUITE[/NAME]")]
    wanted: Vec<String>,
}

/// What a command left behind.
#[derive(Default)]
struct Ran {
    stdout: String,
    /// Standard error and the console.
    log: String,
    /// Why it ended badly, if it did.
    trouble: Option<String>,
}

fn execute(place: &Place, inert: Option<&Inert>) -> Result<Ran> {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    match place {
        Place::Guest(config) => {
            let mut config = config.clone();
            config.env.extend(inert.map(Inert::variable));
            let outcome = pagewise_vm::capture(&config)?;
            let stdout = text(&outcome.stdout);
            let expected = Ending::Exited((inert.is_some() && stdout.contains("not ok ")).into());
            Ok(Ran {
                stdout: inert.map(|inert| inert.judge(&stdout)).unwrap_or(stdout),
                log: text(&outcome.stderr) + &outcome.console + &outcome.qemu_log,
                trouble: (outcome.ending != expected).then(|| outcome.ending.to_string()),
            })
        }
        Place::Host(words) => {
            let path = env::var_os("PATH").unwrap_or_default();
            let path = [Layout::find()?.bin]
                .into_iter()
                .chain(env::split_paths(&path));
            let output = Command::new("timeout")
                .args([
                    "--foreground",
                    "--verbose",
                    "--kill-after=10",
                    HOST_TIME_LIMIT,
                ])
                .args(words)
                .env("PATH", env::join_paths(path)?)
                .stdin(Stdio::null())
                .output()?;
            Ok(Ran {
                stdout: text(&output.stdout),
                log: text(&output.stderr),
                trouble: (!output.status.success()).then(|| output.status.to_string()),
            })
        }
    }
}

/// Runs a job and prints its result in one piece.
fn run(job: &Job, args: &Args) -> Tally {
    let (start, inert) = (Instant::now(), job.inert.as_ref().filter(|_| args.inert));
    let ran = execute(&job.place, inert).unwrap_or_else(|error| Ran {
        trouble: Some(format!("{error:#}")),
        ..Ran::default()
    });
    let tally = Tally::of(job.format, &ran.stdout, ran.trouble.is_none());
    let verdict = if tally.failed == 0 { "ok  " } else { "FAIL" };
    let (count, seconds) = (tally.passed + tally.failed, start.elapsed().as_secs());
    let mut text = format!(
        "{verdict} {} ({} of {count}, {seconds} s)\n",
        job.name, tally.passed
    );
    let mut lines: Vec<_> = ran.stdout.lines().chain(ran.log.lines()).collect();
    lines.retain(|line| args.verbose || tally.failed > 0 || tally::is_skip(line));
    lines.extend(ran.trouble.as_deref());
    if ran.trouble.is_none() && tally == Tally::ONE_FAILURE && !ran.stdout.contains("not ok") {
        lines.push("the command reported no result");
    }
    lines
        .iter()
        .for_each(|line| text += &format!("     {line}\n"));
    print!("{text}");
    tally
}

/// The jobs that the arguments select. A broken suite file counts as a failure.
fn select(args: &Args, total: &mut Tally) -> Result<Vec<Job>> {
    let (tests, wanted) = (Path::new("tests"), &args.wanted);
    let names = suite::names(tests)?;
    let mut jobs = Vec::new();
    for name in &names {
        if wanted.is_empty()
            || wanted
                .iter()
                .any(|want| want.split('/').next() == Some(name))
        {
            suite::load(tests, name).map_or_else(|e| fail(&e, total), |found| jobs.extend(found));
        }
    }
    let selects = |want: &String, job: &Job| Path::new(&job.name).starts_with(want);
    for want in wanted {
        ensure!(
            jobs.iter().any(|job| selects(want, job)),
            "nothing is called {want}; the suites are {}",
            names.join(", ")
        );
    }
    jobs.retain(|job| wanted.is_empty() || wanted.iter().any(|want| selects(want, job)));
    jobs.retain(|job| !args.inert || job.inert.is_some());
    ensure!(!jobs.is_empty(), "there is nothing to run");
    Ok(jobs)
}

fn fail(error: &anyhow::Error, total: &mut Tally) {
    println!("FAIL {}", pagewise_text::explain(error));
    *total += Tally::ONE_FAILURE;
}

/// Has every guest from now on note a failed boot, also one that a command on the host starts.
fn watch_boots() -> Result<NamedTempFile> {
    let file = NamedTempFile::new()?;
    env::set_var(BootLog::VARIABLE, file.path());
    Ok(file)
}

fn main() -> ExitCode {
    let args = Args::parse();
    let mut total = Tally::default();
    let jobs = select(&args, &mut total).inspect_err(|error| fail(error, &mut total));
    let jobs = jobs.unwrap_or_default();
    if args.list {
        jobs.iter().for_each(|job| println!("{}", job.name));
        return u8::from(total.failed > 0).into();
    }

    let boots = watch_boots().inspect_err(|error| fail(error, &mut total));
    let (queue, results) = (Mutex::new(jobs.iter()), Mutex::new(Vec::new()));
    let next = || queue.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..args.jobs.get().min(jobs.len()) {
            scope.spawn(|| {
                while let Some(job) = next() {
                    let tally = run(job, &args);
                    results.lock().unwrap().push((&job.name, tally));
                }
            });
        }
    });
    if let Ok(file) = boots {
        let (count, text) = BootLog(file.path().into()).read();
        println!("{text}{count} guests were booted again");
    }
    for (name, tally) in results.into_inner().unwrap() {
        if tally.failed > 0 {
            println!("failed: {name}");
        }
        total += tally;
    }
    if total.skipped > 0 {
        println!("{} skipped", total.skipped);
    }
    println!("{} passed, {} failed", total.passed, total.failed);
    u8::from(total.failed > 0).into()
}
