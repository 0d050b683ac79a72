// SPDX-License-Identifier: GPL-2.0

//! DULO's rules, one by one, and its properties against simple models.

use pagewise_policy::dulo::*;
use proptest::prelude::*;
use proptest::test_runner::{Config as Runner, RngAlgorithm, TestRng, TestRunner};
use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;

struct Heap;

impl Storage for Heap {
    type Array<T> = Vec<T>;
    type Error = Infallible;

    fn array<T>(len: usize, fill: impl FnMut() -> T) -> Result<Vec<T>, Infallible> {
        Ok(std::iter::repeat_with(fill).take(len).collect())
    }
}

const KEY: u64 = 7;
const LIMITS: Limits = Limits {
    slots: 4096,
    queues: 2,
    bank: 512,
    table_pages: 8,
};

/// A policy with no correlation buffer, in which a block's slot is its number on disk.
fn policy(bank: usize, config: Config) -> Dulo<Heap> {
    let evicting = usize::MAX;
    let config = Config {
        bank,
        evicting,
        ..config
    };
    let mut dulo = Dulo::new(LIMITS, config).unwrap();
    while dulo.table.grow(Page::new().unwrap()) {}
    dulo
}

fn block(dulo: &mut Dulo<Heap>, number: u32) -> Block {
    Block::fetched(number, dulo.table.locate(1, number.into()), 1, 0)
}

fn fetch(dulo: &mut Dulo<Heap>, numbers: impl IntoIterator<Item = u32>) {
    for number in numbers {
        let block = block(dulo, number);
        assert!(dulo.admit(KEY, block));
    }
}

/// Each block with the size of its sequence, in the order of eviction.
fn drain(dulo: &mut Dulo<Heap>) -> Vec<(u32, usize)> {
    let popped = std::iter::from_fn(|| dulo.pop(KEY));
    popped.map(|(block, size)| (block.slot, size)).collect()
}

fn sizes(dulo: &mut Dulo<Heap>) -> Vec<usize> {
    let by_block: BTreeMap<_, _> = drain(dulo).into_iter().collect();
    by_block.into_values().collect()
}

fn check<T: Strategy>(strategy: T, test: impl Fn(T::Value)) {
    let config = Runner {
        cases: 64,
        failure_persistence: None,
        ..Runner::default()
    };
    let rng = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let result = TestRunner::new_with_rng(config, rng).run(&strategy, |value| {
        test(value);
        Ok(())
    });
    result.unwrap();
}

#[test]
fn longer_sequences_leave_first_and_whole() {
    let mut dulo = policy(6, Config::PAPER);
    fetch(&mut dulo, [50, 11, 20, 10, 21, 12]);
    let order = [(10, 3), (11, 3), (12, 3), (20, 2), (21, 2), (50, 1)];
    assert_eq!(drain(&mut dulo), order);
}

#[test]
fn rule_1_ends_a_sequence_at_a_block_of_another_bank() {
    let mut dulo = policy(3, Config::PAPER);
    fetch(&mut dulo, [0, 1, 3, 2, 4, 5]);
    assert_eq!(sizes(&mut dulo), [2, 2, 1, 1, 2, 2]);
}

#[test]
fn rule_2_parts_a_known_block_from_new_ones() {
    let mut dulo = policy(5, Config::PAPER);
    fetch(&mut dulo, [2]);
    drain(&mut dulo);
    fetch(&mut dulo, 0..5);
    assert_eq!(sizes(&mut dulo), [2, 2, 1, 2, 2]);
}

#[test]
fn rule_3_allows_one_tick_between_histories() {
    let mut dulo = policy(3, Config::PAPER);
    for number in [0, 1, 99, 2] {
        fetch(&mut dulo, [number]);
        drain(&mut dulo);
    }
    fetch(&mut dulo, 0..3);
    assert_eq!(sizes(&mut dulo), [2, 2, 1]);
}

#[test]
fn rule_4_limits_a_sequence_and_joining_prices_the_rest() {
    for (config, last) in [(Config::PAPER, 2), (Config::KERNEL, 128)] {
        let mut dulo = policy(130, config);
        fetch(&mut dulo, 0..130);
        assert_eq!(sizes(&mut dulo)[127..], [128, last, last]);
        assert_eq!(dulo.stats().sequences, [0, 1, 0, 0, 0, 0, 0, 1]);
    }
}

#[test]
fn a_run_keeps_its_price_across_the_edge_of_a_bank() {
    let mut dulo = policy(8, Config::KERNEL);
    fetch(&mut dulo, 0..10);
    assert_eq!(sizes(&mut dulo)[7..], [8, 10, 10]);
}

#[test]
fn neighbours_fetched_out_of_order_are_costly() {
    let mut dulo = policy(4, Config::KERNEL);
    fetch(&mut dulo, [3, 2, 1, 0]);
    assert_eq!(sizes(&mut dulo), [1; 4]);
}

#[test]
fn demoted_blocks_and_other_disks_are_sequenced_apart() {
    let mut dulo = policy(5, Config::PAPER);
    fetch(&mut dulo, [0, 1]);
    for number in [2, 3] {
        let block = block(&mut dulo, number);
        dulo.requeue(KEY, block);
    }
    let elsewhere = dulo.table.locate(2, 2);
    dulo.admit(KEY, Block::fetched(4, elsewhere, 1, 0));
    assert_eq!(sizes(&mut dulo), [2, 2, 2, 2, 1]);
}

#[test]
fn large_folios_count_by_their_pages() {
    let mut dulo = policy(512, Config::PAPER);
    for (number, order) in [(0, 4), (16, 2), (1024, 9)] {
        let block = block(&mut dulo, number);
        dulo.admit(KEY, Block { order, ..block });
    }
    assert_eq!(drain(&mut dulo), [(1024, 128), (0, 20), (16, 20)]);
}

/// How many sequences of four are evicted before a lone block that came first.
fn outlived(reused: bool) -> usize {
    let mut dulo = policy(4, Config::KERNEL);
    let lone = Block::adopted(4000, 0, 0);
    dulo.admit(KEY, Block { reused, ..lone });
    fetch(&mut dulo, [3000, 3001, 3002]);
    (3000..3003).for_each(|slot| dulo.forget(slot));
    let survives = |round: &u32| {
        fetch(&mut dulo, round * 8..round * 8 + 4);
        (0..4).all(|_| dulo.pop(KEY).unwrap().0.slot != lone.slot)
    };
    (0..100).take_while(survives).count()
}

#[test]
fn inflation_expires_a_lone_block_and_reuse_delays_that() {
    assert_eq!((outlived(false), outlived(true)), (3, 32));
}

#[test]
fn a_quick_return_counts_as_reuse() {
    for (cache, reused) in [(64, true), (4, false)] {
        let mut dulo = policy(4, Config::KERNEL);
        fetch(&mut dulo, 0..4);
        dulo.resize(KEY, cache);
        drain(&mut dulo);
        fetch(&mut dulo, 0..4);
        assert_eq!(dulo.pop(KEY).unwrap().0.reused, reused);
    }
}

#[test]
fn the_outlook_needs_both_kinds() {
    let mut dulo = policy(128, Config::KERNEL);
    assert_eq!(dulo.outlook(KEY), Outlook::Unknown);
    fetch(&mut dulo, 0..128);
    assert_eq!(dulo.outlook(KEY), Outlook::AllCheap);
    fetch(&mut dulo, (0..128).map(|n| 1000 + 2 * n));
    assert_eq!(dulo.outlook(KEY), Outlook::Mixed);
    (0..128).for_each(|slot| dulo.forget(slot));
    assert_eq!(dulo.outlook(KEY), Outlook::AllCostly);
}

#[test]
fn a_queue_too_many_takes_over_the_idlest() {
    let mut dulo = policy(4, Config::PAPER);
    for slot in 0..200 {
        dulo.admit(u64::from(slot / 100), Block::adopted(slot, 0, 0));
    }
    assert!(!dulo.admit(2, Block::adopted(200, 0, 0)));
    assert!(dulo.admit(2, Block::adopted(201, 0, 0)));
    assert!(!dulo.holds(0, 99, 0) && dulo.holds(1, 100, 0));
    assert_eq!((dulo.pages(), dulo.stats().refused), (101, 1));
}

#[test]
fn the_first_use_earns_no_second_chance() {
    let mut dulo = policy(4, Config::KERNEL);
    let fresh = block(&mut dulo, 0);
    let turns = |usages: &[Usage]| {
        let turn = |block: Block, usage: &Usage| block.second_chance(*usage, true);
        usages
            .iter()
            .try_fold(fresh, turn)
            .map(|block| block.reused)
    };
    let idle = Usage::default();
    let marked = |mark: fn(&mut Usage)| {
        let mut usage = idle;
        mark(&mut usage);
        usage
    };
    let read = marked(|usage| usage.referenced = true);
    let active = marked(|usage| usage.active = true);
    let mapped = marked(|usage| usage.mapped = true);
    let touched = marked(|usage| (usage.mapped, usage.young) = (true, true));
    assert_eq!(turns(&[read]), None);
    assert_eq!(turns(&[idle]), Some(false));
    assert_eq!(turns(&[idle, read]), None);
    assert_eq!(turns(&[active, read]), Some(true));
    assert_eq!(turns(&[active, idle]), None);
    assert_eq!(turns(&[touched, mapped]), None);
    assert_eq!(turns(&[touched, touched]), Some(true));
}

#[test]
fn a_queue_rests_after_searching_the_whole_cache() {
    let mut pace = Pace::default();
    pace.failed(60, 100);
    assert!(!pace.rests());
    pace.failed(60, 100);
    assert_eq!((0..100).filter(|_| pace.rests()).count(), 32);
}

#[test]
fn the_table_trims_by_directory_times_and_survives_the_clock_wrapping() {
    let mut table = policy(1, Config::PAPER).table;
    let (old, new) = (table.locate(1, 5), table.locate(1, 1 << 31));
    table.record(old, 1);
    table.tick();
    table.record(new, 1);
    assert_eq!((table.stamps(old), table.nodes()), ([1, 0], 13));
    table.trim(1);
    assert_eq!((table.stamps(old), table.nodes()), ([0, 0], 7));
    (0..70_000).for_each(|_| table.tick());
    assert_eq!((table.stamps(new), table.nodes()), ([0, 0], 0));
}

#[test]
fn the_table_is_bounded_and_never_invents_a_time() {
    let block = prop_oneof![0..2000u64, any::<u64>()];
    let step = (0..20u8, 0..3u64, block, 1..70u32);
    check(prop::collection::vec(step, 0..400), |steps| {
        let mut table = policy(1, Config::PAPER).table;
        let (bytes, mut now) = (table.bytes(), 1);
        let mut model = BTreeMap::new();
        for (action, disk, block, count) in steps {
            let at = table.locate(disk, block);
            match action {
                0 => table.shrink(count as usize % 8),
                1..=3 => assert_eq!(table.pages() < 8, table.grow(Page::new().unwrap())),
                4..=9 => {
                    table.tick();
                    now += 1;
                }
                _ => {
                    let room = table.pages() * 32 - table.nodes() > 20;
                    table.record(at, count);
                    model.extend((0..count).map(|n| ((disk, block + u64::from(n)), now)));
                    assert!(!room || table.stamps(at)[0] == now);
                }
            }
            let known = model.get(&(disk, block)).copied().unwrap_or(0);
            assert!(table.stamps(at)[0] <= known && table.bytes() <= bytes);
        }
        table.trim(0);
        assert_eq!(table.nodes(), 0);
    });
}

#[test]
fn shrinking_keeps_the_history_that_fits() {
    let mut table = policy(1, Config::PAPER).table;
    let (old, new) = (table.locate(1, 0), table.locate(1, 1 << 20));
    table.record(old, 6000);
    table.tick();
    table.record(new, 100);
    table.shrink(1);
    assert_eq!(table.pages(), 1);
    assert_eq!((table.stamps(old), table.stamps(new)), ([0, 0], [2, 0]));
}

#[test]
fn lone_blocks_leave_in_the_order_of_arrival() {
    let steps = prop::collection::vec((0..4u8, 0..300u32, 0..300u32), 0..600);
    check((1..40usize, steps), |(bank, steps)| {
        let mut dulo = policy(bank, Config::PAPER);
        let mut model = VecDeque::new();
        for (action, a, b) in steps {
            let (a, b) = (2 * a, 2 * b);
            match action {
                0 => assert_eq!(dulo.pop(KEY).map(|(b, _)| b.slot), model.pop_front()),
                1 if a != b => {
                    dulo.relocate(a, b);
                    model.retain(|&slot| slot != b);
                    model.iter_mut().filter(|s| **s == a).for_each(|s| *s = b);
                }
                _ => {
                    fetch(&mut dulo, [a]);
                    model.retain(|&slot| slot != a);
                    model.push_back(a);
                }
            }
            assert_eq!(dulo.pages(), model.len());
        }
    });
}

#[test]
fn every_block_comes_out_once_whatever_the_caller_does() {
    let step = (0..8u8, 0..5000u32, any::<u64>(), any::<u8>());
    check(prop::collection::vec(step, 0..600), |steps| {
        let mut dulo = policy(64, Config::KERNEL);
        let mut model = BTreeMap::new();
        for (action, slot, number, small) in steps {
            let key = number % 2;
            match action {
                0 => {
                    if let Some((block, size)) = dulo.pop(key) {
                        assert_eq!(model.remove(&block.slot), Some(key));
                        assert!((1..=MAX_SEQUENCE).contains(&size));
                    }
                }
                1 => (dulo.config.reuse_weight, dulo.config.bank) = (small, slot as usize),
                _ => {
                    let number = if action < 6 {
                        number % 256
                    } else {
                        !(number % 8)
                    };
                    let at = dulo.table.locate(0, number);
                    let order = if action == 2 { small } else { 0 };
                    if dulo.admit(key, Block::fetched(slot, at, 0, order)) {
                        model.insert(slot, key);
                    }
                }
            }
        }
        for key in 0..2 {
            while let Some((block, _)) = dulo.pop(key) {
                assert_eq!(model.remove(&block.slot), Some(key));
            }
            assert_eq!(dulo.outlook(key), Outlook::Unknown);
        }
        assert!(model.is_empty());
    });
}
