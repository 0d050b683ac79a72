// SPDX-License-Identifier: GPL-2.0

use super::super::{Balance, Chore, Params, Probe, Region, Sample, Slot, Space, REGION_ORDER};
use super::machine::Machine;
use proptest::prelude::*;
use proptest::test_runner::{RngAlgorithm, TestRng};

fn dense(regions: u64) -> (Machine, Vec<u64>) {
    let (mut machine, pages) = (Machine::new(), Vec::from_iter(512..512 * (regions + 1)));
    machine.heat(&pages, 2);
    assert_eq!(machine.huge() as u64, regions);
    (machine, pages)
}

#[test]
fn an_entry_is_small_beside_its_page_table() {
    assert!(size_of::<Slot<Region>>() <= 72);
}

#[test]
fn a_dense_fill_in_either_direction_copies_one_region() {
    let (mut up, mut down) = (Machine::new(), Machine::new());
    up.write(512..512 * 33);
    down.write((512..512 * 33).rev());
    assert_eq!((up.huge(), up.copies), (32, 1));
    assert_eq!((down.huge(), down.copies), (32, 1));
    assert!(up.faults < 32 + 20, "{} faults", up.faults);
}

#[test]
fn regions_filled_one_by_one_in_any_order_go_straight_to_huge_pages() {
    let mut machine = Machine::new();
    machine.write((0..512 * 16).map(|step| step / 512 * 512 + (step * 167 + 9) % 512));
    assert_eq!((machine.huge(), machine.copies), (16, 1));
}

#[test]
fn a_run_from_the_start_of_an_unaligned_mapping_spares_the_first_copy() {
    let (mut space, params) = (Space::new(vec![Slot::default(); 4]), Params::default());
    for page in 400..512 {
        space.fault(page, (0, false), 0, 0, &params);
    }
    let grant = space.first_fault(512, false, None, 0, &params);
    assert_eq!(grant.order, REGION_ORDER);
}

/// The first `pages` of each of eight regions, in an order that jumps about within and among them.
fn swarm(first: u64, pages: u64) -> Vec<u64> {
    let places = (0..pages).map(|step| (step * 167 + 9) % 512);
    let all = places.flat_map(|place| (first..first + 8).map(move |region| region * 512 + place));
    all.collect()
}

#[test]
fn a_heap_filled_all_over_is_huge_early_if_memory_is_plentiful() {
    for (plenty, faults) in [(true, 36), (false, 257)] {
        let mut machine = Machine::new();
        machine.plenty = plenty;
        machine.heat(&swarm(1, 512), 3);
        assert_eq!((machine.huge(), machine.faults), (8, 8 * faults));
    }
}

#[test]
fn no_order_of_filling_takes_many_regions_to_the_threshold() {
    let orders: [fn(u64) -> u64; 3] = [
        |page| page % 16,
        |page| page % 512,
        |page| page / 512 * 5 % 16 * 512 + (page * 167 + 9) % 512,
    ];
    for order in orders {
        let (mut machine, mut pages) = (Machine::new(), Vec::from_iter(512..17 * 512));
        pages.sort_by_key(|&page| order(page));
        machine.write(pages);
        assert_eq!(machine.huge(), 16);
        assert!(machine.faults < 16 * 40, "{} faults", machine.faults);
    }
}

#[test]
fn lost_gambles_are_paid_back_and_not_repeated() {
    let mut machine = Machine::new();
    machine.write(swarm(1, 128));
    assert_eq!(machine.huge(), 8);
    machine.heat(&[], 2);
    machine.write(swarm(20, 128));
    assert_eq!((machine.resident(), machine.copies), (16 * 128, 8));
}

#[test]
fn reclaim_does_not_spare_gambles() {
    let mut machine = Machine::new();
    machine.write(swarm(1, 64));
    let suspects = core::iter::from_fn(|| machine.space.next_suspect(false));
    assert_eq!(suspects.count(), 8);
}

#[test]
fn a_thin_a_slow_or_an_orderly_fill_is_no_reason_to_gamble() {
    let mut machine = Machine::new();
    machine.write(swarm(1, 32));
    for pages in swarm(20, 200).chunks(8 * 10) {
        machine.heat(pages, 1);
    }
    let mut one_by_one = swarm(40, 200);
    one_by_one.sort_by_key(|page| page / 512);
    machine.write(one_by_one);
    machine.write(
        (0..2048)
            .step_by(4)
            .flat_map(|page| [60 * 512 + page, 70 * 512 + page]),
    );
    assert_eq!(machine.copies, 0);
}

#[test]
fn promotion_needs_more_than_the_threshold() {
    let (mut machine, even) = (Machine::new(), Vec::from_iter((0..512).step_by(2)));
    machine.heat(&even, 3);
    assert_eq!(machine.resident(), 256);
    machine.write([101]);
    assert_eq!(machine.huge(), 1);
}

#[test]
fn a_lost_bet_is_split_at_the_next_region() {
    let mut machine = Machine::new();
    machine.write((0..3 * 512).chain([3 * 512]));
    assert_eq!(machine.resident(), 4 * 512);
    machine.write([4 * 512, 5 * 512]);
    assert_eq!(machine.resident(), 3 * 512 + 3);
}

#[test]
fn holes_are_not_filled_again_until_the_region_is_dense() {
    let (mut machine, pages) = dense(1);
    machine.discard(pages[400..].iter().copied());
    machine.heat(&pages[..400], 20);
    assert_eq!(machine.resident(), 400);
    machine.heat(&pages, 2);
    assert_eq!(machine.huge(), 1);
}

fn swap_faults(machine: &mut Machine, pages: impl Iterator<Item = u64>, reclaiming: bool) -> u8 {
    let orders = pages.map(|page| {
        let (now, params) = (machine.now, machine.params);
        let grant = machine
            .space
            .swap_fault(page, (true, reclaiming), now, &params);
        machine.do_chores();
        grant.order
    });
    orders.last().unwrap()
}

fn scattered() -> impl Iterator<Item = u64> {
    (0..64).map(|step| 100 * 512 + step * 167 % 512)
}

#[test]
fn swap_faults_demote_only_while_reclaim_runs_and_calm_undoes_it() {
    let (mut machine, pages) = dense(4);
    assert_eq!(swap_faults(&mut machine, scattered(), false), 0);
    assert_eq!(machine.huge(), 4);
    swap_faults(&mut machine, scattered(), true);
    machine.heat(&pages, 3);
    assert_eq!(machine.huge(), 0);
    machine.heat(&pages, 10);
    assert_eq!(machine.huge(), 4);
}

#[test]
fn the_block_read_from_swap_is_the_size_that_gets_used() {
    let mut machine = Machine::new();
    assert_eq!(swap_faults(&mut machine, 0..400, true), 6);
    let objects = (0..200).flat_map(|step| (0..16).map(move |page| step * 7 % 32 * 16 + page));
    assert_eq!(swap_faults(&mut machine, objects, true), 4);
    let random = (0..40).flat_map(|_| scattered());
    assert_eq!(swap_faults(&mut machine, random, true), 0);
}

/// The orders read for random faults on the first `hot` of 16 regions, which stay half in swap.
fn demand(hot: u64) -> Vec<u8> {
    let (mut space, params) = (Space::new(vec![Slot::default(); 16]), Params::default());
    let mut rng = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let fault = |_| {
        let page = rng.next_u64() % (hot * 512);
        let grant = space.swap_fault(page, (true, false), 0, &params);
        if let Some(Chore::Rate {
            region,
            elapsed,
            order,
        }) = space.next_chore()
        {
            let sample = Sample {
                region,
                swapped: 256,
                ..Sample::default()
            };
            space.rated(&sample, (elapsed, order), 16 * 256, &params);
        }
        grant.order
    };
    (0..4000).map(fault).collect()
}

#[test]
fn only_regions_in_more_demand_than_the_rest_are_read_in_blocks() {
    let blocks = |hot| demand(hot).into_iter().filter(|&order| order > 0).count();
    assert!(blocks(16) < 4000 / 50, "{}", blocks(16));
    assert!(blocks(4) > 4000 * 9 / 10, "{}", blocks(4));
    let mut growth = demand(1);
    growth.dedup();
    assert_eq!(growth[..4], [0, 3, 5, 6]);
}

#[test]
fn victims_are_cold_and_those_used_once_go_first() {
    let (mut machine, pages) = dense(2);
    assert_eq!(machine.space.victim(&machine.params), None);
    machine.write(10 * 512..11 * 512);
    machine.heat(&pages[..512], 12);
    for expected in [10, 2] {
        assert_eq!(machine.space.victim(&machine.params), Some(expected));
        machine.space.evicted(expected, 512);
    }
    assert_eq!(machine.space.victim(&machine.params), None);
}

#[test]
fn padding_is_returned_if_the_region_was_idle_before_it_counted_as_cold() {
    let mut machine = Machine::new();
    machine.params.cold = 250;
    let used: Vec<_> = (0..320).map(|step| 512 + (step * 167 + 9) % 512).collect();
    machine.heat(&used, 4);
    machine.heat(&[], 20);
    assert_eq!(machine.resident(), 512);
    machine.params.cold = 8;
    machine.heat(&[], 2);
    assert_eq!(machine.resident(), 320);
}

#[test]
fn a_full_table_gives_up_its_oldest_reservation() {
    let mut space = Space::new(vec![Slot::default(); 2]);
    for region in [1, 2, 1, 3] {
        space.fault(region * 512 + 9, (8, true), 0, 0, &Params::default());
    }
    let tracked = [1, 2, 3].map(|region| space.queues().find(region).is_some());
    assert_eq!(tracked, [true, false, true]);
}

fn any_params() -> impl Strategy<Value = Params> {
    let balance = (0..=100u8, 1..=64u8, 0..=50u8, 1..=100u8);
    let rest = (
        0..=1000u16,
        4..=512u16,
        1..=4096u16,
        0..=7u8,
        1..=250u8,
        0..=255u8,
        0..=10_000u16,
    );
    (balance, rest).prop_map(|((alpha, beta, gamma, threshold), rest)| Params {
        balance: Balance {
            alpha,
            beta,
            gamma,
            threshold,
        },
        padding: rest.0,
        run: rest.1,
        streak: rest.2,
        fetch_order: rest.3,
        cold: rest.4,
        scatter: rest.5,
        demand: rest.6,
    })
}

/// Feeds a space one event, made up from `bits`, that need not agree with any before it.
fn feed(space: &mut Space<Vec<Slot<Region>>>, page: u64, bits: u64, now: u32, params: &Params) {
    let (region, bit) = (page / 512, |n: u32| bits >> (8 + n) & 1 == 1);
    let pages = |n: u32| (bits >> (16 + 10 * n)) as u16 % 513;
    match bits % 12 {
        0 => {
            let zeros = pages(0) % 17;
            let probe = space.witness(page).map(|region| Probe { region, zeros });
            space.first_fault(page, bit(0), probe, now, params);
        }
        1..=3 => {
            let (max_order, mut page) = (pages(0) as u8 % REGION_ORDER, page);
            for _ in 0..pages(1) / 8 {
                let order = space
                    .fault(page, (max_order, bit(0)), bits, now, params)
                    .order;
                assert!(order <= max_order && order != 1 && page % (1 << order) == 0);
                page += 1 << order;
            }
        }
        4 => {
            let grant = space.swap_fault(page, (bit(0), bit(1)), now, params);
            assert!(grant.order <= params.fetch_order);
        }
        5 | 6 => {
            let sample = Sample {
                region,
                present: pages(0),
                young: pages(1) * u16::from(bit(2)),
                swapped: pages(2) * u16::from(bit(3)),
                order: pages(3) as u8 % 10,
                huge: bit(0),
                whole: bit(1),
                ..Sample::default()
            };
            space.observe(&sample, now, params);
            space.rated(
                &sample,
                (bits as u32, bits as u8),
                bits >> pages(0).min(63),
                params,
            );
        }
        7 => _ = space.inspected(region, pages(0), params),
        8 if bit(2) => space.gambled(region, bit(0), now),
        8 => space.promoted(region, bit(0), bit(1), now),
        9 => {
            let victim = space.victim(params);
            space.evicted(victim.unwrap_or(region), pages(0));
        }
        10 => {
            let suspect = space.next_suspect(bit(0));
            space.trimmed(suspect.unwrap_or(region));
            space.next_chore();
        }
        _ => {
            space.sweep(0..pages(0).into());
            space.next_pass();
        }
    }
}

#[test]
fn no_stride_passes_for_a_dense_region() {
    for stride in 2..=256 {
        let sparse = (1024..1536).step_by(stride);
        let pages: Vec<u64> = (512..1024).chain(sparse).chain(1536..4608).collect();
        let mut machine = Machine::new();
        machine.heat(&pages, 3);
        assert_eq!(machine.huge(), 7, "stride {stride}");
    }
}

proptest! {
    #![proptest_config(crate::seeded(64))]

    /// Each region is full, or has a short run from its start, or a few pages at a stride.
    #[test]
    fn mixed_heaps_get_huge_pages_without_bloat(
        shapes in prop::collection::vec((0..3u8, 1..200u64), 8..24),
    ) {
        let (mut machine, mut pages) = (Machine::new(), Vec::new());
        for (start, &(shape, size)) in (512..).step_by(512).zip(&shapes) {
            match shape {
                0 => pages.extend(start..start + 512),
                1 => pages.extend(start..start + size),
                _ => pages.extend((start..start + 512).step_by(size as usize + 2)),
            }
        }
        machine.heat(&pages, 3);
        prop_assert!(machine.resident() * 100 <= pages.len() * 103 + 800);
        prop_assert_eq!(machine.huge(), shapes.iter().filter(|shape| shape.0 == 0).count());
    }

    #[test]
    fn no_order_of_events_panics_or_unbalances_the_sums(
        params in prop_oneof![Just(Params::default()), any_params()],
        slots in 0..10usize,
        events in prop::collection::vec(
            (0..8u64, prop_oneof![Just(0), Just(511), 0..512u64], any::<u64>()),
            0..400,
        ),
    ) {
        let (mut space, mut now) = (Space::new(vec![Slot::default(); slots]), u32::MAX - 999);
        for (region, offset, bits) in events {
            now = now.wrapping_add((bits >> 58) as u32);
            feed(&mut space, region * 512 + offset, bits, now, &params);
            let ids = (0..slots).filter_map(|position| space.queues.at(position));
            let regions: Vec<_> = ids.map(|id| space.queues.value(id)).collect();
            let padding = regions.iter().map(|region| u64::from(region.padding));
            prop_assert_eq!(space.padding, padding.sum::<u64>());
            let open = regions.iter().filter(|region| region.bet.is_some());
            prop_assert_eq!(usize::from(space.record.open), open.count());
        }
    }
}
