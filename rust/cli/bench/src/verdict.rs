// SPDX-License-Identifier: GPL-2.0

//! A target's figure, as it is stored.

use crate::workload::Over;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Met,
    /// Met at the points that have a figure, which are not all.
    MetInPart,
    Missed,
    /// A run with the policy on failed or was killed.
    Spoiled,
    /// The figure has no bound.
    Reported,
    NotMeasured,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Figure {
    pub title: String,
    pub unit: String,
    pub at_most: Option<f64>,
    pub at_least: Option<f64>,
    pub over: Over,
    pub value: Option<f64>,
    /// The lowest and the highest of the points.
    pub range: Option<(f64, f64)>,
    /// The points that gave a value, and those that should have.
    pub points: (usize, usize),
    /// The fewest good runs behind any median that went in.
    pub seeds: usize,
    pub verdict: Verdict,
}
