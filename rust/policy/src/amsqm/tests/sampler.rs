// SPDX-License-Identifier: GPL-2.0

//! How much the sampler looks at.

use super::super::{Budget, Sample, Spacing};

/// How often a default budget pays for some work.
fn affords(mut work: impl FnMut(&mut Budget)) -> usize {
    let mut budget = Budget::new(Budget::REGIONS);
    std::iter::from_fn(|| (!budget.is_spent()).then(|| work(&mut budget))).count()
}

#[test]
fn a_run_covers_what_the_manual_says() {
    let samples = |huge, stepped| {
        let sample = Sample {
            huge,
            ..Sample::default()
        };
        affords(|budget| budget.sampled(&sample, stepped))
    };
    let mib_a_second = |regions| regions * 2 * 1000 / Budget::PERIOD_MS;
    assert_eq!(mib_a_second(samples(true, false)), 20 * 1024);
    assert_eq!(mib_a_second(samples(false, false)), 2560);
    assert_eq!(mib_a_second(samples(false, true)), 640);
    assert_eq!(affords(Budget::visited), Budget::REGIONS);
}

#[test]
fn a_probe_takes_ever_longer_steps_within_its_region() {
    assert!(Spacing::ALL.offsets().eq(0..512));
    let probe = Vec::from_iter(Spacing::PROBE.offsets());
    assert_eq!(probe[0], 0);
    assert!(probe.windows(2).map(|pair| pair[1] - pair[0]).eq(26..41));
}
