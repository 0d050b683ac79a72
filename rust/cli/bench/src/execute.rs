// SPDX-License-Identifier: GPL-2.0

//! Makes one run, and turns what comes back into metrics and series.

use crate::{
    host::{Launch, MEASURE, PLUGIN},
    results::{metric_name, Metrics, Run, Series, Status, MAX_VALUE},
    workload::Kind,
};
use anyhow::{bail, ensure, Context, Result};
use pagewise_measure::{Measurement, RESIDENTS};
use pagewise_model::Report;
use pagewise_text::shorten;
use pagewise_vm::{Config, Ending, Layout};
use std::{path::Path, process::Command};

/// Most points that one line of a plot keeps.
const MAX_POINTS: usize = 2000;

/// Never fails: whatever goes wrong is the run's status.
pub fn execute(launch: &Launch, layout: &Layout) -> Run {
    let measured = match &launch.guest {
        Some(guest) => in_guest(launch, guest.clone(), layout),
        None => on_this_kernel(launch, layout),
    };
    let measurement = measured.unwrap_or_else(|error| {
        let text = format!("{error:#}");
        let mut lines = text.lines().map(String::from);
        Measurement {
            failure: lines.next(),
            log: lines.collect(),
            ..Measurement::default()
        }
    });
    let mut run = judge(measurement, launch.plan.expect_kills);
    run.seed = launch.seed;
    // An emulated guest's wall clock is noise.
    if launch.kind != Kind::Native && !launch.repeats() {
        let timed = |name: &str| name.strip_prefix("time_").map(String::from);
        let jobs: Vec<_> = launch
            .plan
            .jobs
            .keys()
            .map(|job| metric_name(job))
            .collect();
        run.metrics.retain(|name, _| {
            name != "time" && !timed(name).is_some_and(|job| jobs.contains(&job))
        });
    }
    run
}

fn parse(stdout: &[u8], stderr: &[u8]) -> Result<Measurement> {
    let complaint = String::from_utf8_lossy(stderr);
    let mut measurement: Measurement = serde_json::from_slice(stdout)
        .ok()
        .with_context(|| format!("{MEASURE} gave no result\n{complaint}"))?;
    measurement.log.extend(complaint.lines().map(String::from));
    Ok(measurement)
}

fn on_this_kernel(launch: &Launch, layout: &Layout) -> Result<Measurement> {
    let output = Command::new(layout.bin.join(MEASURE))
        .arg(serde_json::to_string(&launch.plan)?)
        .output()
        .with_context(|| format!("cannot run {MEASURE}"))?;
    parse(&output.stdout, &output.stderr)
}

fn in_guest(launch: &Launch, mut config: Config, layout: &Layout) -> Result<Measurement> {
    config.command = vec![MEASURE.into(), serde_json::to_string(&launch.plan)?.into()];
    let folder = launch.plan.modelled.then(tempfile::tempdir).transpose()?;
    let report = folder
        .as_ref()
        .map(|folder| folder.path().join("model.json"));
    if let Some(report) = &report {
        let mut plugin = format!(
            "{},out={}",
            layout.bin.join(PLUGIN).display(),
            report.display()
        );
        for (name, value) in &launch.model {
            plugin += &format!(",{name}={value}");
        }
        config.plugin.push(plugin);
    }
    let outcome = pagewise_vm::capture(&config)?;
    if !matches!(outcome.ending, Ending::Exited(_)) {
        bail!(
            "{}\n{}{}",
            outcome.ending,
            outcome.console,
            outcome.qemu_log
        );
    }
    let mut measurement = parse(&outcome.stdout, &outcome.stderr)?;
    if let (Some(report), None) = (&report, &measurement.failure) {
        let metrics = model_metrics(report, launch.plan.lived_in)?;
        measurement.metrics.extend(metrics);
    }
    Ok(measurement)
}

/// The memory model's last phase: for each job, and in all but for a lived-in guest's residents.
fn model_metrics(path: &Path, lived_in: bool) -> Result<Metrics> {
    let mut phase = Report::read(path)?.phase("measured")?.clone();
    let residents = lived_in.then(|| phase.workloads.remove_entry(RESIDENTS));
    let jobs = phase
        .workloads
        .clone()
        .into_iter()
        .chain(residents.flatten());
    let jobs = jobs.map(|(job, counts)| (format!("model_{job}"), counts));
    let mut metrics = Metrics::new();
    for (prefix, counts) in jobs.chain([("model".into(), phase.total())]) {
        let sums = [
            ("misses", counts.misses()),
            ("modelled_ns", counts.modelled_ns()),
        ];
        for (name, value) in counts.named().chain(sums) {
            metrics.insert(format!("{prefix}_{name}"), value as f64);
        }
    }
    Ok(metrics)
}

fn judge(measurement: Measurement, expect_kills: bool) -> Run {
    let Measurement {
        mut failure,
        oom_kills,
        metrics,
        messages,
        log,
    } = measurement;
    let mut run = Run {
        log,
        ..Run::default()
    };
    run.metrics.extend(
        metrics
            .into_iter()
            .map(|(name, value)| (metric_name(&name), value)),
    );
    for line in &messages {
        if let Err(error) = hear(&mut run, line) {
            failure.get_or_insert(shorten(&format!("cannot read the line '{line}': {error}")));
        }
    }
    for series in &mut run.series {
        // An even stride could fall in step with a pattern in the data.
        let mut random = fastrand::Rng::with_seed(1);
        let count = series.points.len();
        series.points.retain(|_| random.usize(..count) < MAX_POINTS);
    }
    run.metrics.insert("oom_kills".into(), oom_kills as f64);
    (run.status, run.why) = if oom_kills > 0 && !expect_kills {
        (
            Status::Killed,
            Some(format!("{oom_kills} killed for lack of memory")),
        )
    } else if failure.is_some() {
        (Status::Failed, failure)
    } else {
        (Status::Ok, None)
    };
    run
}

fn number(word: &str) -> Result<f64> {
    let number = word.parse().unwrap_or(f64::NAN);
    ensure!(
        number.abs() <= MAX_VALUE,
        "'{word}' is not a number from -{MAX_VALUE:e} to {MAX_VALUE:e}"
    );
    Ok(number)
}

fn hear(run: &mut Run, text: &str) -> Result<()> {
    match text.split_whitespace().collect::<Vec<_>>()[..] {
        ["@metric", name, value] => drop(run.metrics.insert(metric_name(name), number(value)?)),
        [verb @ ("@series" | "@dots"), plot, line, x, y] => {
            let known = |series: &Series| series.plot == plot && series.line == line;
            let index = run.series.iter().position(known).unwrap_or_else(|| {
                run.series.push(Series {
                    plot: plot.into(),
                    line: line.into(),
                    dots: verb == "@dots",
                    points: Vec::new(),
                });
                run.series.len() - 1
            });
            run.series[index].points.push((number(x)?, number(y)?));
        }
        _ => bail!("expected '@metric NAME VALUE' or '@series PLOT LINE X Y'"),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn said(lines: &[&str]) -> Measurement {
        let messages = lines.iter().map(|&line| line.into()).collect();
        Measurement {
            messages,
            ..Measurement::default()
        }
    }

    #[test]
    fn messages_become_metrics_and_series() {
        let lines = [
            "@metric p-99 1.5",
            "@series a x 1 2",
            "@dots a y 3 4",
            "@series a x 5 6",
        ];
        let run = judge(said(&lines), false);
        assert_eq!((run.status, run.metrics["p_99"]), (Status::Ok, 1.5));
        assert_eq!(run.series[0].points, [(1.0, 2.0), (5.0, 6.0)]);
        assert!(run.series[1].dots);
        for line in [
            "@metric a",
            "@metric a nan",
            "@metric a 1,5",
            "@dots a b 1",
            "@series a b 1 -1e308",
        ] {
            assert_eq!(judge(said(&[line]), false).status, Status::Failed, "{line}");
        }
    }

    #[test]
    fn a_kill_spoils_a_run_even_if_its_script_succeeds() {
        let killed = || Measurement {
            oom_kills: 1,
            ..said(&[])
        };
        assert_eq!(judge(killed(), false).status, Status::Killed);
        assert_eq!(judge(killed(), true).status, Status::Ok);
    }
}
