// SPDX-License-Identifier: GPL-2.0

//! Replay from the command line's arguments and a trace's bytes to the report.

use clap::Parser;
use pagewise_replay::{replay, Args, Outcome, Report};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use std::io::{Cursor, Read, Write};
use std::path::Path;

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    args: Args,
}

fn stream(options: &str, input: impl Read + 'static) -> Result<Report, String> {
    let words = ["replay"].into_iter().chain(options.split_whitespace());
    let command = Command::try_parse_from(words).map_err(|error| error.to_string())?;
    replay(&command.args, Box::new(input)).map_err(|error| format!("{error:#}"))
}

fn results(options: &str, trace: impl Into<Vec<u8>>) -> Vec<Outcome> {
    stream(options, Cursor::new(trace.into())).unwrap().results
}

fn misses(options: &str, trace: impl Into<Vec<u8>>) -> Vec<u64> {
    results(options, trace).iter().map(|r| r.misses).collect()
}

fn lines(blocks: &[u64], line: impl Fn(u64) -> String) -> String {
    blocks.iter().map(|&block| line(block)).collect()
}

fn clean(blocks: &[u64]) -> String {
    lines(blocks, |block| format!("{block}\n"))
}

fn check<T: Strategy>(strategy: T, test: impl Fn(T::Value)) {
    let config = Config {
        cases: 48,
        failure_persistence: None,
        ..Config::default()
    };
    let rng = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let result = TestRunner::new_with_rng(config, rng).run(&strategy, |value| {
        test(value);
        Ok(())
    });
    result.unwrap();
}

#[test]
fn table_1_of_the_paper() {
    let lone = "100,4096\n200,4096\n300,4096\n400,4096\n";
    let trace = format!("block,size\n{lone}500,16384\n600,16384\n500,16384\n{lone}");
    let options = "-p lru,dulo -c 8 --sizes --disk fixed --bank-pages 4 --evicting-pages 8";
    let times: Vec<_> = results(options, trace).iter().map(|r| r.disk_ms).collect();
    assert_eq!(times, [95.0, 66.5]);
}

#[test]
fn public_traces_give_the_published_counts() {
    let Some(folder) = std::env::var_os("PAGEWISE_TRACES") else {
        let note = "skipped the public traces: set PAGEWISE_TRACES to their folder";
        // Unlike eprintln!, this is shown when the test passes.
        let _ = writeln!(std::io::stderr(), "{note}");
        return;
    };
    let read = |name: &str| std::fs::read(Path::new(&folder).join(name)).unwrap();
    let lru = [99411, 96397, 95652, 95370, 95182, 94997, 94891, 94816];
    let clock = [99068, 96095, 95563, 95301, 95079, 94922, 94802, 94728];
    for form in ["txt", "csv.gz", "oracleGeneral.bin"] {
        let trace = read(&format!("cloudPhysicsIO.{form}"));
        assert_eq!(misses("-p lru -c 128..1024:128", trace.clone()), lru);
        assert_eq!(misses("-p clock -c 128..1024:128", trace), clock);
    }
    for (name, counts) in [
        ("multi1", (15858, 8210)),
        ("gli", (6015, 5341)),
        ("cs", (6781, 6657)),
        ("cpp", (9047, 1230)),
        ("loop", (505500, 505500)),
    ] {
        let result = &results("-p lru -c 1000", read(&format!("{name}.trace.gz")))[0];
        assert_eq!((result.requests, result.misses), counts, "{name}");
    }
}

#[test]
fn dulo_is_clock_when_no_blocks_adjoin_and_nothing_beats_the_optimum() {
    let blocks = prop::collection::vec((0..120u64).prop_map(|n| n * 2), 1..1500);
    check((1..100usize, blocks), |(pages, blocks)| {
        let options = format!("-p opt,clock,dulo,dulo-kernel,lru -c {pages}");
        let misses = misses(&options, clean(&blocks));
        assert_eq!(misses[1], misses[2]);
        assert_eq!(misses.iter().min(), misses.first());

        let mut stack = Vec::new();
        let missed = blocks.iter().filter(|&&block| {
            let depth = stack.iter().position(|&other| other == block);
            stack.retain(|&other| other != block);
            stack.insert(0, block);
            depth.is_none_or(|depth| depth >= pages)
        });
        assert_eq!(misses[4], missed.count() as u64);
    });
}

#[test]
fn the_optimum_matches_the_textbook() {
    let blocks = [7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1];
    assert_eq!(misses("-p belady,lru -c 3", clean(&blocks)), [9, 12]);
}

#[test]
fn dulo_keeps_scattered_blocks_through_scans() {
    let round = (0..400)
        .map(|n| 100_000 + n * 7919 % 400 * 1000)
        .chain(0..3000);
    let blocks: Vec<_> = std::iter::repeat_n(round, 8).flatten().collect();
    let results = results(
        "-p lru,dulo,dulo-kernel -c 1024 --readahead 32",
        clean(&blocks),
    );
    assert_eq!(results[0].disk_requests, 8 * (400 + 1 + 94));
    for dulo in &results[1..] {
        assert!(dulo.disk_ms < 0.4 * results[0].disk_ms, "{dulo:?}");
        assert!(dulo.mean_sequence > 4.0 * results[0].mean_sequence);
    }
}

fn gzip(text: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

fn zstd(text: &[u8]) -> Vec<u8> {
    zstd::encode_all(text, 1).unwrap()
}

fn xz(text: &[u8]) -> Vec<u8> {
    liblzma::encode_all(text, 0).unwrap()
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn every_form_of_a_trace_gives_the_same_result() {
    check(prop::collection::vec(0..40u64, 2..60), |blocks| {
        let text = clean(&blocks);
        let each = |line: fn(u64) -> String| lines(&blocks, line);
        let (front, back) = text.as_bytes().split_at(text.len() / 2);
        let event = |b: u64| {
            let event = |action| format!("  8,0 1 7 0.01 99 {action} R {} + 8 [cat]\n", b * 8);
            event('Q') + &event('C') + "  8,0 1 8 0.02 99 Q FWS [jbd2]\n"
        };
        let record = |&b: &u64| [&[0; 4][..], &b.to_le_bytes(), &[0, 16, 0, 0], &[255; 8]].concat();
        let texts = [
            text.trim_end().to_string(),
            format!("\u{feff}{}\u{1a}", text.replace('\n', "\r\n")),
            text.replace('\n', "\r"),
            format!(
                "# of 2026, by blocks\n\nblock\n---\n{}",
                text.replace('\n', " # x\n*\n\n")
            ),
            each(|b| format!("\t{b:#x},\n")),
            "Trace of 1 May\ntime;LBN;note\n".to_string() + &each(|b| format!("1,5;{b};\"a;b\"\n")),
            "sep=,\n\"op\",\"block\"\n".to_string() + &each(|b| format!("\"R\",\"{b}.0\"\n,,\n")),
            "# time lba\n".to_string() + &each(|b| format!("0.5   {b}\n")),
            format!(
                "```csv\nop,id\n{}Total,99\n```\n",
                each(|b| format!("R,{b}\n"))
            ),
            each(|b| format!("op\tid\nW\t{b}\n")),
            each(|b| format!("| op | page |\n|--|--|\n| W | {b} |\n")),
            format!(
                "Input file x added\n{}CPU1 (8,0):\n Reads Queued: 1\n",
                lines(&blocks, event)
            ),
        ];
        let binaries = [
            utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
            utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
            gzip(&utf16(&text, u16::to_le_bytes)),
            [gzip(front), gzip(back)].concat(),
            [xz(front), vec![0; 4], xz(back)].concat(),
            xz(&zstd(text.as_bytes())),
            [
                zstd(front),
                vec![0x50, 0x2a, 0x4d, 0x18, 1, 0, 0, 0, 9],
                zstd(back),
            ]
            .concat(),
            blocks.iter().flat_map(record).collect(),
        ];
        let expected = Ok(results("-p lru -c 8", text.clone()));
        for form in texts.map(String::into_bytes).into_iter().chain(binaries) {
            let report = stream("-p lru -c 8", Cursor::new(form.clone()));
            assert_eq!(
                report.map(|r| r.results),
                expected,
                "{}",
                form.escape_ascii()
            );
        }
    });
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    let event = "8,0 1 7 0.01 99 Q R 0 + 8 [cat]\n";
    let cases: [(&str, Vec<u8>, &str); 24] = [
        ("", "1\r\n\r\n2x\r\n".into(), "line 3: \"2x\" is not"),
        ("", "1\n-2\n".into(), "line 2"),
        ("", "1\n18446744073709551616\n".into(), "line 2"),
        ("", "1\n1,234\n".into(), "line 2"),
        ("", "block\nabc\n1\n".into(), "line 2"),
        ("", "block,size\n#N/A,1\n2,1\n".into(), "line 2"),
        ("", "1\n#REF!\n2\n".into(), "line 2"),
        ("", "1,2\n".into(), "--column"),
        ("--column 3", "1,2\n".into(), "no column \"3\""),
        ("", "op,lbn\nR,1\nR\n".into(), "line 3"),
        (
            "--sizes",
            "lbn,size\n1,99999999999\n".into(),
            "line 2: a request of",
        ),
        ("", format!("{event}8,0 1\n").into(), "line 2"),
        ("--action D", event.into(), "--action"),
        ("", "# nothing\n".into(), "no request"),
        ("", [&[1][..], &[0; 24]].concat(), "record 2"),
        ("", vec![0; 24 << 10], "record 1: it is all zeros"),
        ("", xz(b"1\n2\n")[..40].into(), "xz data is damaged or cut"),
        ("", xz(&zstd(b"1\n2\n"))[..30].into(), "it: the xz data"),
        (
            "",
            vec![0x28, 0xb5, 0x2f, 0xfd, 0, 0xff, 1, 0, 0],
            "zstd window",
        ),
        ("", gzip(b"1\n2\n")[..15].into(), "cannot read"),
        ("", zstd(b"1\n2\n")[..10].into(), "cut short"),
        ("-c 0", "1\n".into(), "number of pages"),
        ("-c 99999999999999", "1\n".into(), "number of pages"),
        ("-c 1..9999:1", "1\n".into(), "steps"),
    ];
    for (options, trace, cause) in cases {
        let error = stream(options, Cursor::new(trace)).unwrap_err();
        assert!(error.contains(cause), "{error:?} lacks {cause:?}");
    }
    let endless = stream("", std::io::repeat(b'1')).unwrap_err();
    assert!(endless.contains("line 1 is longer"), "{endless}");
}

#[test]
fn no_input_panics() {
    let symbols = b"0123456789,;\t \n\r\"#*x.+RQ\0\xff\xfe".to_vec();
    let bytes = prop::collection::vec(prop::sample::select(symbols), 0..200);
    check(bytes, |bytes| {
        for options in [
            "",
            "--sizes --column 1",
            "--format blkparse",
            "--format oracle",
        ] {
            drop(stream(
                &format!("-p lru -c 4 {options}"),
                Cursor::new(bytes.clone()),
            ));
        }
    });
}

#[test]
fn reports_carry_the_figures() {
    let report = stream("-p lru -c 2", Cursor::new("1\n2\n1\n")).unwrap();
    let json: serde_json::Value = serde_json::from_str(&report.json().unwrap()).unwrap();
    assert_eq!((&json["requests"], &json["misses"]), (&3.into(), &2.into()));
    assert_eq!(json["pages_by_sequence_size"][1], 2);
    assert!(report.table().contains("66.67"));
    assert!(report.plot().unwrap().contains("Disk time"));
}

#[test]
fn recorded_traces() {
    let body = "read 8:1 12 0 4\nwrite 8:1 13 0 1\nmap 8:1 12 2 4\nfault 8:2 12 0 1\n";
    let run = |trace: String| stream("-p lru -c 64", Cursor::new(trace));
    let whole = format!("pagewise-trace 1\n{body}end lost 0\n");
    let report = run(whole.clone()).unwrap();
    assert_eq!(
        (report.results[0].requests, report.results[0].misses),
        (10, 8)
    );
    assert!(report.warnings.is_empty());
    assert_eq!(
        run(whole.replace(' ', ";").replace('\n', "\r\n")).unwrap(),
        report
    );
    assert_eq!(run(whole.repeat(2)).unwrap().results[0].misses, 8);

    let warning = |trace| run(trace).unwrap().warnings.concat();
    assert!(warning(whole.replace("lost 0", "lost 7")).starts_with("7 events were lost"));
    assert!(warning(whole.replace("end lost 0", "")).contains("cut short"));
    for (from, to, error) in [
        ("trace 1", "trace 2", "line 1: this pagewise reads only"),
        ("13 0 1", "13 0", "line 3: expected KIND"),
        ("13 0 1", "13 0 0", "line 3: no access is 0 pages"),
        ("13 0 1", "13 68719476736 1", "line 3: the page is beyond"),
        ("8:2", "82", "line 5: \"82\" is not a device"),
        ("map", "mop", "line 4: \"mop"),
    ] {
        let found = run(whole.replace(from, to)).unwrap_err();
        assert!(found.starts_with(error), "{found}");
    }
}
