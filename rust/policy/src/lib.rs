// SPDX-License-Identifier: GPL-2.0

//! The memory policies' algorithms, shared by the module and the host.
//!
//! Kbuild compiles this same source into `pagewise.ko` as a module of that
//! crate, so paths inside it start from `super`, never from `crate`, except in
//! tests. Nothing here allocates: callers hand over the storage, and can fail to get it.

#![cfg_attr(not(any(test, MODULE)), no_std)]
#![forbid(unsafe_code)]
#![deny(clippy::float_arithmetic)]
// Kernel code must never panic.
#![cfg_attr(
    not(test),
    deny(
        clippy::expect_used,
        clippy::indexing_slicing,
        clippy::panic,
        clippy::string_slice,
        clippy::todo,
        clippy::unimplemented,
        clippy::unreachable,
        clippy::unwrap_used
    )
)]

pub mod amsqm;
pub mod dulo;
pub mod ncc;
pub mod srm;
pub mod token;

/// Property tests try the same cases every time.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
