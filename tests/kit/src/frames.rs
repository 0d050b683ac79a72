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

    /// The frames that start a group, which is four side by side and aligned; and those in none.
    pub fn groups(&self) -> (Self, Self) {
        let (mut groups, mut singles, mut rest) = (Vec::new(), Vec::new(), &self.0[..]);
        while let Some((&first, others)) = rest.split_first() {
            if first % 4 == 0 && others.starts_with(&[first + 1, first + 2, first + 3]) {
                groups.push(first);
                rest = &rest[4..];
            } else {
                singles.push(first);
                rest = others;
            }
        }
        (Self(groups), Self(singles))
    }

    /// The length of each run of one colour. A run of groups is one of each of their four colours,
    /// and they come after those of single pages.
    pub fn runs(&self, colors: usize) -> Vec<usize> {
        let runs = |frames: Self| -> Vec<_> {
            let colors = frames.colors(colors);
            colors.chunk_by(|a, b| a == b).map(<[_]>::len).collect()
        };
        let (groups, singles) = self.groups();
        let groups = runs(groups).into_iter().flat_map(|run| [run; 4]);
        runs(singles).into_iter().chain(groups).collect()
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
