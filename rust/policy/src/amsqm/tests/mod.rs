// SPDX-License-Identifier: GPL-2.0

mod machine;
mod queues;
mod shared;
mod space;

use proptest::test_runner::{Config, RngSeed};

fn seeded() -> Config {
    Config {
        cases: 64,
        rng_seed: RngSeed::Fixed(6),
        failure_persistence: None,
        ..Config::default()
    }
}
