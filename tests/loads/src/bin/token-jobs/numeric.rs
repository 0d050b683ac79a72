// SPDX-License-Identifier: GPL-2.0

//! Two of the paper's programs, from their definitions.

use anyhow::{ensure, Result};

/// The pivot rows that each pass over the matrix applies.
const PANEL: usize = 16;

pub fn bit_reversal(bits: u32, rounds: u32) -> Result<()> {
    ensure!((1..=32).contains(&bits), "BITS must be from 1 to 32");
    let mut data: Vec<u64> = (0..1 << bits).collect();
    let mut other = vec![0; data.len()];
    // Reversing twice restores the order.
    for _ in 0..2 * rounds {
        reverse_into(&data, &mut other, bits);
        std::mem::swap(&mut data, &mut other);
    }
    let restored = data.iter().zip(0..).all(|(&value, index)| value == index);
    ensure!(restored, "the array did not come back in order");
    Ok(())
}

fn reverse_into(from: &[u64], to: &mut [u64], bits: u32) {
    for (index, &value) in from.iter().enumerate() {
        to[index.reverse_bits() >> (usize::BITS - bits)] = value;
    }
}

/// The inverse of an odd number modulo 2^64, by Newton's method.
fn inverse(odd: u64) -> u64 {
    let improve = |x: u64, _| x.wrapping_mul(2u64.wrapping_sub(odd.wrapping_mul(x)));
    (0..5).fold(odd, improve)
}

/// Clears column `k` of `row` with the pivot row, and leaves the multiplier there.
fn eliminate(row: &mut [u64], pivot: &[u64], k: usize) {
    let factor = row[k].wrapping_mul(inverse(pivot[k]));
    row[k] = factor;
    for (cell, above) in row[k + 1..].iter_mut().zip(&pivot[k + 1..]) {
        *cell = cell.wrapping_sub(factor.wrapping_mul(*above));
    }
}

fn dot(a: &[u64], b: &[u64]) -> u64 {
    let products = a.iter().zip(b).map(|(a, b)| a.wrapping_mul(*b));
    products.fold(0, u64::wrapping_add)
}

/// Doolittle's factorisation in place, by panels. The arithmetic is modulo 2^64, which makes the
/// check exact and is quick to emulate; the accesses are those of floating point.
pub fn lu(order: usize) -> Result<()> {
    ensure!((1..=1 << 16).contains(&order), "ORDER must be 1 to 65536");
    let mut rng = fastrand::Rng::with_seed(1);
    // Only the diagonal is odd, so every pivot is odd and has an inverse.
    let cell = |at: usize| rng.u64(..) << 1 | u64::from(at / order == at % order);
    let mut matrix: Vec<u64> = (0..order * order).map(cell).collect();
    let probe: Vec<u64> = (0..order).map(|_| rng.u64(..)).collect();
    let expected: Vec<u64> = matrix.chunks(order).map(|row| dot(row, &probe)).collect();

    for first in (0..order).step_by(PANEL) {
        for index in first + 1..order {
            let (above, rest) = matrix.split_at_mut(index * order);
            for k in first..index.min(first + PANEL) {
                eliminate(&mut rest[..order], &above[k * order..][..order], k);
            }
        }
    }

    let rows = || matrix.chunks(order).enumerate();
    let upper: Vec<u64> = rows().map(|(i, row)| dot(&row[i..], &probe[i..])).collect();
    let product = rows().map(|(i, row)| dot(&row[..i], &upper).wrapping_add(upper[i]));
    ensure!(product.eq(expected), "L times U is not the matrix");
    Ok(())
}
