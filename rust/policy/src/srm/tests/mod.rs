// SPDX-License-Identifier: GPL-2.0

mod groups;
mod machine;
mod scans;

use super::*;
use machine::{page, Machine, MANAGED};
use proptest::prelude::*;

fn runs(colors: &[Option<usize>]) -> Vec<usize> {
    colors.chunk_by(|a, b| a == b).map(<[_]>::len).collect()
}

fn mean_run(colors: &[Option<usize>]) -> usize {
    assert!(colors.iter().all(Option::is_some));
    colors.len() / runs(colors).len()
}

/// The most pages that have one colour.
fn crowding(colors: &[Option<usize>]) -> usize {
    let mut colors = colors.to_vec();
    colors.sort_unstable();
    runs(&colors).into_iter().max().unwrap()
}

fn cache(level: usize, sets: usize) -> Cache {
    Cache {
        level,
        ways: 16,
        sets,
        line_size: 64,
    }
}

#[test]
fn colors_follow_the_geometry() {
    let describe = |cache: Cache| (cache.colors(4096), cache.looks_hashed());
    assert_eq!(describe(cache(2, 4096)), (Some(64), false));
    assert_eq!(describe(cache(3, 16384)), (Some(256), true));
    assert_eq!(describe(cache(3, 28 * 2048)), (Some(128), true));
    assert_eq!(describe(cache(3, 1 << 20)), (Some(MAX_COLORS), true));
    assert_eq!(describe(cache(1, 64)), (None, false));
    assert_eq!(describe(Cache::default()), (None, false));
    for colors in [0, 1, 48, 2 * MAX_COLORS] {
        assert!(Geometry::new(colors, 16).is_none());
    }
    assert_eq!(Geometry::new(64, 0).unwrap().capacity(), 1024);
}

#[test]
fn a_sliced_cache_has_the_colors_of_one_slice_and_longer_runs() {
    let shape = |cache: Cache| {
        cache
            .geometry(4096)
            .map(|it| (it.colors(), it.slices(), it.capacity()))
    };
    assert_eq!(shape(cache(2, 4096)), Some((64, 1, 1024)));
    assert_eq!(shape(cache(3, 2048)), Some((32, 1, 512)));
    assert_eq!(shape(cache(3, 16384)), Some((32, 8, 4096)));
    assert_eq!(shape(cache(3, 28 * 2048)), Some((32, 28, 14336)));
    assert_eq!(shape(cache(3, 11 * 1024)), Some((16, 11, 2816)));
    assert_eq!(shape(cache(1, 64)), None);

    let mut machine = Machine::new(32);
    machine.srm = Srm::new(cache(3, 16384).geometry(4096).unwrap(), 1).unwrap();
    assert_eq!(runs(&machine.scan(1, 1, 8192)), [2048; 4]);
}

#[test]
fn a_large_file_changes_color_at_the_threshold() {
    for threshold in [16, 100, 256, 512] {
        let machine = Machine::new(64);
        machine.tune(|tuning| tuning.threshold = threshold);
        let colors = machine.scan(1, 1, 80 * threshold);
        assert_eq!(runs(&colors), [threshold; 80]);
    }
}

#[test]
fn small_files_of_one_process_form_one_sequence() {
    let machine = Machine::new(64);
    let colors: Vec<_> = (0..128).flat_map(|file| machine.scan(1, file, 8)).collect();
    assert_eq!(runs(&colors), [256; 4]);
}

#[test]
fn a_growing_file_is_confined_from_its_first_page() {
    assert_eq!(runs(&Machine::new(64).write(1, 1, 2048)), [256; 8]);
}

#[test]
fn concurrent_sequences_take_different_colors() {
    for machine in [Machine::new(64), Machine::full(64, 256)] {
        for index in 0..4096 {
            let read = |reader| machine.read(reader, page(reader, index, 4096));
            let colors: Vec<_> = (1..=4).map(read).collect();
            assert_eq!(crowding(&colors), 1, "at page {index}");
        }
    }
}

#[test]
fn anonymous_pages_take_colors_in_turn() {
    let machine = Machine::new(64);
    machine.scan(1, 1, 1100);
    let fault = |_| machine.allocate(1, Purpose::Anon).unwrap();
    let colors: Vec<_> = (0..5000).map(fault).collect();
    assert!(colors.windows(2).all(|pair| pair[1] == (pair[0] + 1) % 64));
}

#[test]
fn anonymous_pages_stay_even_when_reclaim_frees_runs() {
    for colors in [64, 256] {
        let array = |machine: &Machine| {
            machine.scan(1, 1, 8192);
            let fault = |_| machine.allocate(2, Purpose::Anon);
            crowding(&(0..12 * colors).map(fault).collect::<Vec<_>>())
        };
        let machine = Machine::full(colors, 256);
        assert!(array(&machine) <= 16);
        assert!(machine.exchanged.get() <= 2 * 16 * colors);

        let machine = Machine::full(colors, 256);
        machine.tune(|tuning| tuning.exchange_caches = 0);
        assert!(array(&machine) > 16);
        assert_eq!(machine.exchanged.get(), 0);
    }
}

#[test]
fn colors_that_are_used_up_are_passed_in_one_step() {
    let machine = Machine::new(256);
    machine.zone.used_up.set(96);
    let fault = |_| machine.allocate(1, Purpose::Anon);
    let colors: Vec<_> = (0..20 * 160).map(fault).collect();
    assert_eq!(mean_run(&colors), 1);
    assert_eq!(crowding(&colors), 20);
    assert!(machine.requests.get() <= colors.len() / 32);
}

#[test]
fn a_file_that_fits_gets_the_colors_that_runs_have_used_up() {
    let crowding_with = |fragments| {
        let machine = Machine::new(64);
        machine.zone.used_up.set(24);
        machine.zone.fragments.set(Some(fragments));
        crowding(&machine.scan(1, 1, 768))
    };
    // All that runs may break up, and 12 MiB of theirs that have been freed since.
    assert_eq!(crowding_with(MANAGED / 6 + 3072), 12);
    // The last whole huge pages of a fragmented zone are left alone.
    assert!(crowding_with(MANAGED / 3) > 16);
}

#[test]
fn fragments_beyond_the_allowance_of_runs_do_not_crowd_a_file_that_fits() {
    // Runs of 16 colours may break up 6,144 pages.
    let machine = Machine::new(16);
    machine.zone.used_up.set(6);
    machine.zone.fragments.set(Some(10_000));
    assert_eq!(crowding(&machine.scan(1, 1, 192)), 12);
}

#[test]
fn random_reads_are_spread() {
    let machine = Machine::new(64);
    let read = |i: usize| machine.read(1, page(1, i * 7919 % 65536, 65536));
    assert_eq!(crowding(&(1..=640).map(read).collect::<Vec<_>>()), 10);
}

#[test]
fn a_scan_from_the_middle_is_noticed() {
    let machine = Machine::new(64);
    let read = |index| machine.read(1, page(1, index, 65536));
    let colors: Vec<_> = (5000..5576).map(read).collect();
    assert_eq!(runs(&colors[64..]), [256; 2]);
}

#[test]
fn a_file_that_fits_is_spread_unless_it_is_one_of_many() {
    let machine = Machine::new(64);
    assert_eq!(crowding(&machine.scan(1, 1, 896)), 14);
    machine.tick();
    assert_eq!(mean_run(&machine.scan(2, 2, 768)), 256);
    machine.tick();
    machine.tick();
    assert_eq!(crowding(&machine.scan(3, 3, 896)), 14);
}

#[test]
fn only_files_reread_within_the_cache_are_respread() {
    let round = |srm: &Srm<_>, files: usize, size: usize| {
        let reread = |&file: &usize| srm.reread(page(file, 0, 0).file, size);
        (0..files).filter(reread).count()
    };
    let first_hot = |files, size| {
        let srm = Machine::new(64).srm;
        let rounds = (0..40).map(|number| (number, round(&srm, files, size)));
        rounds.into_iter().find(|&(_, hot)| hot > 0)
    };
    assert_eq!(first_hot(1, 870), Some((2, 1)));
    assert_eq!(first_hot(8, 100), Some((2, 8)));
    assert_eq!(first_hot(9, 100), Some((16, 9)));
    assert_eq!(first_hot(10, 100), None);
    assert_eq!(first_hot(1, 1024), None);
}

#[test]
fn a_file_that_is_mapped_just_after_a_read_is_hot_but_a_mapped_tree_is_not() {
    let (srm, file) = (Machine::new(64).srm, |number| page(number, 0, 0).file);
    assert!(!srm.reread(file(0), 512) && srm.mapped(file(0), 512));
    assert!(!(0..200).any(|turn| srm.mapped(file(1 + turn % 20), 100)));
}

#[test]
fn a_hot_file_is_looked_at_until_it_is_spread() {
    let (machine, file) = (Machine::new(64), page(1, 0, 0).file);
    let looks = |reads| -> Vec<usize> {
        let look = |_: &usize| machine.srm.reread(file, 870);
        (0..reads).filter(look).collect()
    };
    assert_eq!(looks(100), [2, 3, 5, 9, 16]);

    machine.write(1, 1, 870);
    assert_eq!(looks(2), [1]);
    machine.srm.spread(file);
    assert_eq!(looks(200), []);
    assert_eq!(looks(57), [55, 56]);
}

#[test]
fn a_file_that_was_spread_as_it_was_loaded_is_left_alone() {
    let (machine, file) = (Machine::new(64), page(1, 0, 0).file);
    machine.srm.reread(file, 870);
    machine.scan(1, 1, 870);
    assert!(!(0..200).any(|_| machine.srm.reread(file, 870)));
}

#[test]
fn runs_from_reclaim_are_kept_and_mixed_colors_are_sorted() {
    let machine = Machine::full(64, 256);
    assert!(mean_run(&machine.scan(1, 1, 40_000)) >= 200);
    assert_eq!(machine.zone.sorts.get(), 1);

    let machine = Machine::full(64, 1);
    assert!(mean_run(&machine.scan(1, 1, 40_000)) >= 90);
    assert!(machine.zone.sorts.get() > 1);

    let machine = Machine::full(64, 1);
    machine.tune(|tuning| tuning.sort_percent = 0);
    machine.scan(1, 1, 4000);
    assert_eq!(machine.zone.sorts.get(), 0);
}

#[test]
fn a_working_set_of_small_files_keeps_its_memory() {
    let machine = Machine::full(64, 256);
    for file in 0..200 {
        machine.write(1, file, 64);
        machine.zone.refaults.set(machine.zone.refaults.get() + 64);
        machine.scan(1, 1000 + file, 64);
        assert!(file < 100 || machine.zone.held() <= MANAGED / 200);
    }
}

#[test]
fn replicas_are_confined_if_their_originals_are() {
    let machine = Machine::new(64);
    let copy = |frame| machine.allocate(1, Purpose::Replica { frame });
    assert!((1..500).map(copy).all(|color| color.is_none()));
    let frames = (0..20_000).map(|page| page * 64 + page / 256 % 64);
    let colors: Vec<_> = frames.map(copy).collect();
    assert!(mean_run(&colors[1..]) >= 160);
    assert_eq!(
        Machine::full(64, 256).allocate(1, Purpose::Replica { frame: 0 }),
        None
    );
}

#[test]
fn most_pages_need_neither_a_request_nor_a_search() {
    let machine = Machine::new(64);
    machine.scan(1, 1, 16384);
    assert_eq!(machine.requests.get(), 16384 / 64);
    assert!(machine.zone.gathers.get() <= 16384 / 256 / 4);
    assert_eq!(machine.zone.confined.get(), 16384 - MAX_GRANT);

    for _ in 0..6400 {
        machine.allocate(1, Purpose::Anon);
    }
    assert!(machine.requests.get() <= 16384 / 64 + 6400 / 32);
}

#[test]
fn short_runs_use_all_there_is_in_few_searches() {
    let machine = Machine::new(256);
    machine.zone.remaining.replace(Some(vec![80; 256]));
    assert_eq!(runs(&machine.scan(1, 1, 64 * 80)), [80; 64]);
    assert!(machine.zone.gathers.get() <= 64 / 2);
}

#[test]
fn grants_that_are_cut_short_lose_nothing() {
    let machine = Machine::new(64);
    let (mut file, mut anon) = (Vec::new(), Vec::new());
    for index in 0..2048 {
        // Another process takes over the CPU after every few pages.
        if index % 3 == 0 {
            machine.read(2, page(2, index / 3, 4096));
            machine.allocate(2, Purpose::Anon);
        }
        file.push(machine.read(1, page(1, index, 4096)));
        anon.push(machine.allocate(1, Purpose::Anon).unwrap());
    }
    assert_eq!(runs(&file), [256; 8]);
    assert!(anon.windows(2).all(|pair| pair[1] == (pair[0] + 1) % 64));
}

#[test]
fn huge_pages_are_rebuilt_when_runs_have_made_them_scarce() {
    let zone = |fragments| ZoneState {
        spare: 60_000,
        fragments,
        ..ZoneState::default()
    };
    let machine = Machine::new(64);
    assert!(!machine.srm.rebuild(0, &zone(50_000)));
    machine.write(1, 1, 256);
    assert!(!machine.srm.rebuild(0, &zone(40_000)));
    let rebuilt = (0..100).filter(|_| machine.srm.rebuild(0, &zone(50_000)));
    assert_eq!(rebuilt.count(), 64 * 256 / 512);
}

#[test]
fn an_idle_pool_is_emptied() {
    let machine = Machine::full(64, 1);
    machine.scan(1, 1, 2000);
    machine.tick();
    machine.tick();
    assert!(machine.zone.held() > 0);
    machine.tick();
    assert_eq!(machine.zone.held(), 0);
}

fn number() -> impl Strategy<Value = usize> {
    prop_oneof![4 => 0..3000usize, 1 => any::<usize>(), 1 => Just(usize::MAX)]
}

proptest! {
    #![proptest_config(crate::seeded(48))]

    /// `Machine::allocate` checks that each choice is in range and in stock.
    #[test]
    fn any_load_stays_within_the_limit(
        shift in 1..=10u32,
        supply in prop::sample::select(vec![0, 1, 40]),
        threshold in 16..=4096usize,
        zone_permille in 1..=100usize,
        bursts in prop::collection::vec((0..6, 0..5usize, number(), number(), 1..300usize), 1..30),
    ) {
        let machine = Machine::full(1 << shift, supply);
        machine.tune(|tuning| *tuning = Tuning { threshold, zone_permille, ..*tuning });
        for (kind, who, first, size, count) in bursts {
            for index in (0..count).map(|offset| first.saturating_add(offset)) {
                let page = page(size % 7, index, size);
                match kind {
                    0 | 1 => machine.read(who, page),
                    2 => machine.allocate(who, Purpose::Write(page)),
                    3 => machine.allocate(who, Purpose::Anon),
                    _ => machine.allocate(who, Purpose::Reused),
                };
            }
            prop_assert!(machine.zone.held() <= MANAGED * zone_permille / 1000);
            machine.srm.reread(first, size);
            if kind == 5 {
                machine.tick();
            }
        }
    }

    #[test]
    fn a_scan_with_memory_to_spare_gets_whole_runs(
        shift in 2..=8u32,
        threshold in 16..=512usize,
        extra in 0..2000usize,
    ) {
        let machine = Machine::new(1 << shift);
        machine.tune(|tuning| tuning.threshold = threshold);
        let runs = runs(&machine.scan(1, 1, (16 << shift) + threshold + extra));
        prop_assert!(runs[..runs.len() - 1].iter().all(|&run| run == threshold));
    }

    #[test]
    fn a_ticket_names_its_account(first in 0..SLOTS, second in 0..SLOTS.max(MAX_COLORS)) {
        for account in [
            Account::Run { sequence: first, color: second },
            Account::FileTurn { turn: first, sequence: Some(second) },
            Account::FileTurn { turn: first, sequence: None },
            Account::AnonTurn { turn: first },
        ] {
            prop_assert_eq!(Account::of(account.ticket()), account);
        }
    }

    #[test]
    fn any_geometry_gives_valid_colors(level in 0..5usize, sets in number(), line_size in number()) {
        let cache = Cache { level, ways: 8, sets, line_size };
        cache.looks_hashed();
        prop_assert!(cache.colors(4096).is_none_or(|colors| Geometry::new(colors, 8).is_some()));
    }
}
