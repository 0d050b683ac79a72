// SPDX-License-Identifier: GPL-2.0

//! Runs workloads with a policy off and on, and reports.
//!
//! A `workload` declaration and the command line give `recipe`s, one for each
//! variant at each point. `host` binds a recipe to this machine and a seed,
//! `schedule` has `execute` run them, and `results` collects what comes back.
//! `figures` judges the targets, `output` presents it all, and `folder` and
//! `save` keep it. `demo` is a short tour that uses the same parts.

#![deny(clippy::print_stdout, clippy::print_stderr)]

mod args;
mod budget;
mod cache;
mod cli;
mod command;
pub mod demo;
mod execute;
mod expr;
mod figures;
mod folder;
mod host;
mod load;
mod output;
mod params;
mod recipe;
mod results;
mod save;
mod schedule;
mod select;
mod session;
mod source;
mod verdict;
mod workload;

pub use args::Args;
pub use cli::run;
