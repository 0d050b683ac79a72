// SPDX-License-Identifier: GPL-2.0

//! Programs that live in the CPU cache: mergesort, and stand-ins for three SciMark 2 kernels that
//! use the same algorithms and data layouts. Each is cut into steps of one pass over its data.

use clap::ValueEnum;
use fastrand::Rng;
use std::{f64::consts::PI, hint::black_box};

#[derive(Clone, Copy, ValueEnum)]
pub enum Kernel {
    /// Touches each cache line of an array
    Sweep,
    /// Two-way, bottom-up, on records of 64 bytes
    Mergesort,
    /// Complex, radix 2, in place
    Fft,
    /// A matrix in compressed rows, times a vector
    Sparse,
    /// Dense factorisation with partial pivoting
    Lu,
}

impl Kernel {
    /// Allocates about `bytes` of data, and returns a function that does the next step on it.
    pub fn start(self, bytes: usize, random: &mut Rng) -> Box<dyn FnMut()> {
        match self {
            Self::Sweep => Box::new(sweep(bytes)),
            Self::Mergesort => Box::new(mergesort(bytes, random)),
            Self::Fft => Box::new(fft(bytes, random)),
            Self::Sparse => Box::new(sparse(bytes, random)),
            Self::Lu => Box::new(lu(bytes, random)),
        }
    }
}

fn numbers(count: usize, random: &mut Rng) -> Vec<f64> {
    (0..count).map(|_| random.f64()).collect()
}

fn sweep(bytes: usize) -> impl FnMut() {
    let mut lines = vec![[1u64; 8]; bytes / 64];
    move || {
        for line in &mut lines {
            line[0] = black_box(line.iter().fold(0, |sum, word| sum ^ word));
        }
    }
}

fn mergesort(bytes: usize, random: &mut Rng) -> impl FnMut() {
    let mut from: Vec<[u64; 8]> = (0..bytes / 128).map(|_| [random.u64(..); 8]).collect();
    let mut to = from.clone();
    let mut width = 1;
    move || {
        for (pair, merged) in from.chunks(2 * width).zip(to.chunks_mut(2 * width)) {
            let (left, right) = pair.split_at(width.min(pair.len()));
            let (mut l, mut r) = (0, 0);
            for record in merged {
                if r == right.len() || (l < left.len() && left[l][0] <= right[r][0]) {
                    *record = left[l];
                    l += 1;
                } else {
                    *record = right[r];
                    r += 1;
                }
            }
        }
        std::mem::swap(&mut from, &mut to);
        width *= 2;
        if width >= from.len() {
            width = 1;
            from.iter_mut()
                .for_each(|record| record[0] = record[0].rotate_left(17));
        }
    }
}

fn fft(bytes: usize, random: &mut Rng) -> impl FnMut() {
    let points = 1 << (bytes / 16).ilog2();
    let mut data: Vec<_> = (0..points).map(|_| (random.f64(), random.f64())).collect();
    let mut half = 1;
    move || {
        let (sin, cos) = (-PI / half as f64).sin_cos();
        for group in data.chunks_exact_mut(2 * half) {
            let (low, high) = group.split_at_mut(half);
            let mut w = (1.0, 0.0);
            for (a, b) in low.iter_mut().zip(high) {
                let t = (w.0 * b.0 - w.1 * b.1, w.0 * b.1 + w.1 * b.0);
                // Halved, so that repeated transforms stay finite.
                *b = ((a.0 - t.0) / 2.0, (a.1 - t.1) / 2.0);
                *a = ((a.0 + t.0) / 2.0, (a.1 + t.1) / 2.0);
                w = (w.0 * cos - w.1 * sin, w.0 * sin + w.1 * cos);
            }
        }
        half = if 2 * half < points { 2 * half } else { 1 };
    }
}

fn sparse(bytes: usize, random: &mut Rng) -> impl FnMut() {
    const PER_ROW: usize = 10;
    let rows = bytes / (12 * PER_ROW + 16);
    let values = numbers(rows * PER_ROW, random);
    // A row's entries lie evenly between the first column and the diagonal.
    let column = |entry: usize| (entry % PER_ROW * (entry / PER_ROW / PER_ROW).max(1)) as u32;
    let columns: Vec<u32> = (0..rows * PER_ROW).map(column).collect();
    let (x, mut y) = (numbers(rows, random), numbers(rows, random));
    move || {
        let matrix = values
            .chunks_exact(PER_ROW)
            .zip(columns.chunks_exact(PER_ROW));
        for (sum, (values, columns)) in y.iter_mut().zip(matrix) {
            *sum = 0.0;
            for (value, &column) in values.iter().zip(columns) {
                *sum += value * x[column as usize];
            }
        }
        black_box(&y);
    }
}

fn lu(bytes: usize, random: &mut Rng) -> impl FnMut() {
    let size = (bytes / 8).isqrt();
    let mut rows: Vec<_> = (0..size).map(|_| numbers(size, random)).collect();
    let mut j = 0;
    move || {
        let pivot = (j..size).max_by(|&a, &b| rows[a][j].abs().total_cmp(&rows[b][j].abs()));
        rows.swap(j, pivot.unwrap_or(j));
        let (done, rest) = rows.split_at_mut(j + 1);
        let pivot = &done[j][j..];
        for row in rest {
            row[j] /= pivot[0];
            let factor = row[j];
            for (value, above) in row[j + 1..].iter_mut().zip(&pivot[1..]) {
                *value -= factor * above;
            }
        }
        j = (j + 1) % (size - 1);
    }
}
