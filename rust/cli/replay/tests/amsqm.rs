// SPDX-License-Identifier: GPL-2.0

//! ARC, the paper's AMSQM, and lackey traces.

use clap::Parser;
use pagewise_replay::{replay, Args, Outcome};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use std::io::{Cursor, Write};

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    args: Args,
}

fn run(options: &str, trace: impl Into<Vec<u8>>) -> Result<Vec<Outcome>, String> {
    let command = Command::parse_from(["replay"].into_iter().chain(options.split_whitespace()));
    let report = replay(&command.args, Box::new(Cursor::new(trace.into())));
    report
        .map(|report| report.results)
        .map_err(|error| format!("{error:#}"))
}

fn lackey(accesses: impl IntoIterator<Item = (char, u64)>) -> String {
    let line = |(kind, page): (char, u64)| format!(" {kind} {:08x},8\n", page << 12);
    accesses.into_iter().map(line).collect()
}

#[test]
fn arc_matches_libcachesim_and_so_does_amsqm_with_one_size() {
    let Ok(traces) = std::env::var("PAGEWISE_TRACES") else {
        let note = "skipped ARC's public trace: set PAGEWISE_TRACES to its folder";
        // Unlike eprintln!, this is shown when the test passes.
        let _ = writeln!(std::io::stderr(), "{note}");
        return;
    };
    let trace = std::fs::read(format!("{traces}/cloudPhysicsIO.txt")).unwrap();
    let results = run("-p arc,amsqm --page-sizes 1 -c 128..1024:128", trace).unwrap();
    let expected = [96138, 94796, 94379, 94210, 94170, 94107, 94077, 94024];
    let misses: Vec<_> = results.iter().map(|result| result.misses).collect();
    assert_eq!(misses, expected.map(|misses| [misses; 2]).concat());
}

#[test]
fn arc_keeps_what_was_used_twice_through_a_scan() {
    let trace = lackey(
        [1, 2, 1, 2]
            .into_iter()
            .chain(10..20)
            .chain([1, 2])
            .map(|page| ('L', page)),
    );
    let results = run("-p arc,lru -c 4", trace).unwrap();
    assert_eq!((results[0].misses, results[1].misses), (12, 14));
}

#[test]
fn a_reservation_is_promoted_when_half_is_used() {
    let trace = lackey((0..128).chain(0..128).map(|page| ('L', page)));
    let results = run("-p arc,amsqm -c 128", trace).unwrap();
    let figures = |result: &Outcome| (result.misses, result.extras["tlb_misses"]);
    assert_eq!(figures(&results[0]), (128, 256));
    assert_eq!(figures(&results[1]), (64, 64));
    assert_eq!(results[1].extras["prefetched"], 64);
}

#[test]
fn reservations_are_preempted_before_anything_is_evicted() {
    let lone = || (0..100).map(|region| ('L', region * 64));
    let result = run("-p amsqm -c 192", lackey(lone().chain(lone()))).unwrap();
    assert_eq!(result[0].misses, 100);
}

#[test]
fn a_write_demotes_to_seven_fragments() {
    let read = || (0..64).map(|page| ('L', page));
    let trace = lackey(read().chain([('S', 5)]).chain(read()));
    let figures = |options| {
        let result = run(options, trace.clone()).unwrap().remove(0);
        (result.misses, result.extras["tlb_misses"])
    };
    assert_eq!(figures("-p amsqm -c 64"), (32, 32 + 7));
    assert_eq!(figures("-p amsqm -c 64 --keep-on-write"), (32, 32));
}

#[test]
fn lackey_output_is_recognised_and_read() {
    let trace = "==7== Lackey, an example Valgrind tool\r\n==7== \r\nI  04001ffe,3\r\n \
                 S 1ffefffd48,8\r\nSB 0401ab70\r\n M 1ffefffd48,4\r\n L 04001000,1";
    let result = run("-p arc -c 8", trace).unwrap().remove(0);
    assert_eq!((result.requests, result.misses), (5, 3));
    assert_eq!(
        (result.extras["itlb_misses"], result.extras["tlb_misses"]),
        (2, 4)
    );
}

#[test]
fn bad_lackey_output_is_refused_with_its_cause() {
    for (trace, cause) in [
        (
            "I  0400,3\nhello\n",
            "line 2: \"hello\" is not a lackey record",
        ),
        ("I  0400,3\n L 04zz,8\n", "line 2"),
        ("I  0400,3\n L 0400\n", "line 2"),
        ("I  0400,99999999999\n", "larger than 1 GiB"),
        (
            "==7== Lackey, an example Valgrind tool\n",
            "--trace-mem=yes",
        ),
    ] {
        let error = run("-p arc -c 8", trace).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

fn accesses() -> impl Strategy<Value = Vec<(char, u64)>> {
    let kind = prop::sample::select(&['I', 'L', 'L', 'L', 'S'][..]);
    prop::collection::vec((kind, prop_oneof![0..24u64, 0..300u64]), 1..1500)
}

proptest! {
    #![proptest_config(Config {
        cases: 48,
        rng_seed: RngSeed::Fixed(6),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn one_page_size_is_arc(accesses in accesses(), pages in 1..100u32) {
        let results = run(&format!("-p arc,amsqm --page-sizes 1 -c {pages}"), lackey(accesses));
        let [arc, amsqm] = &results.unwrap()[..] else { panic!("two results") };
        prop_assert_eq!(arc.misses, amsqm.misses);
        prop_assert_eq!(arc.extras["tlb_misses"], amsqm.extras["tlb_misses"]);
    }

    /// Were it ever to hold more pages than fit, it could fetch fewer than the optimum does.
    #[test]
    fn amsqm_fetches_no_less_than_the_optimum(accesses in accesses(), pages in 1..200u32) {
        let results = run(&format!("-p opt,amsqm -c {pages}"), lackey(accesses));
        let [optimum, amsqm] = &results.unwrap()[..] else { panic!("two results") };
        prop_assert!(amsqm.misses + amsqm.extras["prefetched"] >= optimum.misses);
    }
}
