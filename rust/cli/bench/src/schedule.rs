// SPDX-License-Identifier: GPL-2.0

//! Spreads runs over threads, and shows how far they are.

use crate::{execute::execute, host::Launch, results::Run};
use anyhow::Result;
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};
use pagewise_text::note;
use pagewise_vm::Layout;
use std::{
    collections::BTreeMap,
    sync::{
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

pub struct Task {
    /// The indices of the workload and of the cell that the run belongs to.
    pub place: (usize, usize),
    pub label: String,
    pub launch: Launch,
}

/// Estimates the time left. Workloads differ far more than their runs do.
#[derive(Default)]
struct Estimate {
    /// For each workload: runs left, runs done, and their seconds.
    workloads: BTreeMap<usize, (u32, u32, f64)>,
}

impl Estimate {
    fn record(&mut self, workload: usize, took: Duration) {
        let (left, done, seconds) = self.workloads.entry(workload).or_default();
        (*left, *done, *seconds) = (*left - 1, *done + 1, *seconds + took.as_secs_f64());
    }

    fn left(&self, threads: usize) -> Duration {
        let all = || self.workloads.values();
        let usual = all().map(|w| w.2).sum::<f64>() / all().map(|w| w.1).sum::<u32>().max(1) as f64;
        let cost = |&(left, done, seconds): &(u32, u32, f64)| {
            f64::from(left)
                * if done == 0 {
                    usual
                } else {
                    seconds / f64::from(done)
                }
        };
        Duration::from_secs_f64(all().map(cost).sum::<f64>() / threads as f64)
    }
}

/// Runs the tasks in order. `finished` gets each run, and returns what to tell the user.
pub fn run_all(
    tasks: &[Task],
    threads: usize,
    layout: &Layout,
    mut finished: impl FnMut(&Task, Run) -> Result<String>,
) -> Result<()> {
    let total = tasks.len();
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} runs, {elapsed} gone{msg}")?;
    let bar = ProgressBar::new(total as u64).with_style(style);
    bar.enable_steady_tick(Duration::from_secs(1));
    let mut estimate = Estimate::default();
    for task in tasks {
        estimate.workloads.entry(task.place.0).or_default().0 += 1;
    }

    let next = AtomicUsize::new(0);
    let result = thread::scope(|scope| {
        let (sender, receiver) = mpsc::channel();
        for _ in 0..threads.min(total) {
            let (sender, next) = (sender.clone(), &next);
            scope.spawn(move || {
                while let Some(task) = tasks.get(next.fetch_add(1, Relaxed)) {
                    let start = Instant::now();
                    let run = execute(&task.launch, layout);
                    if sender.send((task, run, start.elapsed())).is_err() {
                        break;
                    }
                }
            });
        }
        drop(sender);
        for (done, (task, run, took)) in (1..).zip(receiver) {
            let news = finished(task, run)?;
            estimate.record(task.place.0, took);
            let left = match done < total {
                true => format!(", {:#} left", HumanDuration(estimate.left(threads))),
                false => String::new(),
            };
            let line = format!("[{done}/{total}{left}] {}: {news}", task.label);
            bar.set_message(left);
            bar.inc(1);
            bar.suspend(|| note!("{line}"));
        }
        Ok(())
    });
    bar.finish_and_clear();
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_workload_is_estimated_by_its_own_runs() {
        let workloads = [(0, (3, 0, 0.0)), (1, (2, 0, 0.0)), (2, (4, 0, 0.0))].into();
        let mut estimate = Estimate { workloads };
        estimate.record(0, Duration::from_secs(2));
        estimate.record(1, Duration::from_secs(10));
        assert_eq!(
            estimate.left(2),
            Duration::from_secs((2 * 2 + 10 + 4 * 6) / 2)
        );
    }
}
