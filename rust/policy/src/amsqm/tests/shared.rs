// SPDX-License-Identifier: GPL-2.0

//! What processes and CPUs share without a lock.

use super::super::{Backlog, Buckets, Echo, Ledger, Params, Slot, Space, Turns, BUCKETS};
use proptest::prelude::*;

#[test]
fn each_greedy_user_gets_half_of_what_is_left() {
    let ledger = Ledger::new(1024, 0);
    let grab = |user| (0..).take_while(|_| ledger.charge(user, 1)).count();
    assert_eq!([1000, 1127, 1128, 0].map(grab), [512, 256, 128, 64]);
    ledger.refund(1000, 512);
    assert_eq!(grab(5), 288);
}

#[test]
fn a_turn_is_owed_on_one_lru_only() {
    let (turns, lrus) = (Turns::default(), [0x1000, 0x2000]);
    turns.took(lrus[0], 64);
    assert!(!turns.yields(lrus[1], 32));
    assert_eq!(
        [32; 3].map(|n| turns.yields(lrus[0], n)),
        [true, true, false]
    );
}

#[test]
fn reclaim_counts_as_running_for_a_second_even_as_the_clock_wraps() {
    let start = u32::MAX - 500;
    let echo = Echo::silent(start);
    assert!(!echo.lasts(start));
    echo.sound(start);
    let heard = [-1, 0, 999, 1000].map(|ms| echo.lasts(start.wrapping_add_signed(ms)));
    assert_eq!(heard, [true, true, true, false]);
}

#[test]
fn a_backlog_holds_one_process_until_it_is_full() {
    let backlog = Backlog::default();
    assert!(!backlog.extend(8, 0, true));
    backlog.start(8, 0, false);
    assert!(!backlog.extend(16, 1, true));
    assert_eq!(backlog.drain(16).count(), 0);
    let added = (1..).take_while(|&page| backlog.extend(8, page, true));
    let expected = Vec::from_iter([(0, false)].into_iter().chain(added.map(|n| (n, true))));
    assert_eq!(expected.len(), 14);
    assert_eq!(Vec::from_iter(backlog.drain(8)), expected);
    assert!(!backlog.extend(8, 1, true));
}

#[test]
fn faults_heard_of_late_earn_a_huge_page_but_undo_none() {
    let (mut space, params) = (Space::new(vec![Slot::default(); 4]), Params::default());
    let asked = (512..1024).position(|page| space.missed(page, true, 0, &params));
    assert_eq!(asked, Some(usize::from(params.run / 4)));
    space.promoted(1, true, false, 0);
    space.missed(600, true, 0, &params);
    assert_eq!(space.witness(1024), Some(1));
}

proptest! {
    #![proptest_config(crate::seeded(64))]

    #[test]
    fn the_ledger_keeps_its_limit_and_balances(
        charges in prop::collection::vec((0..300u32, 1..400usize), 0..200),
    ) {
        let ledger = Ledger::new(4000, 100);
        let granted = charges.into_iter().filter(|&(user, bytes)| ledger.charge(user, bytes));
        let granted = Vec::from_iter(granted);
        prop_assert_eq!(ledger.total(), 100 + granted.iter().map(|c| c.1).sum::<usize>());
        prop_assert!(ledger.total() <= 4000);
        granted.iter().for_each(|&(user, bytes)| ledger.refund(user, bytes));
        prop_assert!(granted.iter().all(|&(user, _)| {
            ledger.charge(user, 1950) && { ledger.refund(user, 1950); true }
        }), "an account was left in debt");
    }
}

proptest! {
    #![proptest_config(crate::seeded(64))]

    #[test]
    fn a_round_meets_each_bucket_once_and_in_order(
        changes in prop::collection::vec((0..BUCKETS, any::<bool>()), 0..200),
        first in 0..1000usize,
    ) {
        let (set, mut members) = (Buckets::default(), [false; BUCKETS]);
        for (bucket, member) in changes {
            set.set(bucket, member);
            members[bucket] = member;
        }
        let all = (first..first + BUCKETS).map(|step| step % BUCKETS);
        prop_assert!(set.round(first).eq(all.filter(|&bucket| members[bucket])));
    }
}
