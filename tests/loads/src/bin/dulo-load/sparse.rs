// SPDX-License-Identifier: GPL-2.0

//! The numerical job.

/// The sparse matrix of NIST's SciMark 2: compressed rows, each with eight entries spread evenly
/// to the left of the diagonal. With its two vectors it takes 116 bytes a row.
pub struct Sparse {
    x: Vec<f64>,
    y: Vec<f64>,
    values: Vec<f64>,
    columns: Vec<u32>,
    starts: Vec<u32>,
}

impl Sparse {
    const PER_ROW: u32 = 8;

    pub fn new(rows: u32, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut random = |count| (0..count).map(|_| rng.f64()).collect();
        let column =
            |entry: u32| entry % Self::PER_ROW * (entry / Self::PER_ROW / Self::PER_ROW).max(1);
        Self {
            x: random(rows),
            y: vec![0.0; rows as usize],
            values: random(rows * Self::PER_ROW),
            columns: (0..rows * Self::PER_ROW).map(column).collect(),
            starts: (0..=rows).map(|row| row * Self::PER_ROW).collect(),
        }
    }

    /// Multiplies the matrix by its vector, and returns the sum of the result.
    pub fn multiply(&mut self) -> f64 {
        let mut total = 0.0;
        for (y, row) in self.y.iter_mut().zip(self.starts.windows(2)) {
            let entries = row[0] as usize..row[1] as usize;
            let entries = self.values[entries.clone()]
                .iter()
                .zip(&self.columns[entries]);
            *y = entries
                .map(|(value, &column)| value * self.x[column as usize])
                .sum();
            total += *y;
        }
        total
    }
}
