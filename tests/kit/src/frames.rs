// SPDX-License-Identifier: GPL-2.0

//! Physical pages, and their cache colours.

use std::collections::HashSet;

/// Page frame numbers, in the order in which their pages are read.
#[derive(Default)]
pub struct Frames(pub Vec<usize>);

impl Frames {
    /// The colour of each.
    pub fn colors(&self, colors: usize) -> Vec<usize> {
        self.0.iter().map(|frame| frame % colors).collect()
    }

    /// The length of each run of one colour.
    pub fn runs(&self, colors: usize) -> Vec<usize> {
        let colors = self.colors(colors);
        colors.chunk_by(|a, b| a == b).map(<[_]>::len).collect()
    }

    /// How many colours `window` consecutive pages have, on average.
    pub fn colors_per(&self, window: usize, colors: usize) -> f64 {
        let colors = self.colors(colors);
        let windows = colors.chunks_exact(window);
        let count = windows.len();
        let distinct = windows.map(|window| window.iter().collect::<HashSet<_>>().len());
        distinct.sum::<usize>() as f64 / count as f64
    }

    /// The share of the pages that a cache of this shape could hold at once.
    pub fn fit(&self, colors: usize, ways: usize) -> f64 {
        let mut counts = vec![0; colors];
        self.0.iter().for_each(|frame| counts[frame % colors] += 1);
        let held: usize = counts.iter().map(|&count| ways.min(count)).sum();
        held as f64 / self.0.len() as f64
    }
}
