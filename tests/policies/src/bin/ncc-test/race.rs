// SPDX-License-Identifier: GPL-2.0

//! Readers on both nodes race a writer, and whatever else can drop or make a replica.
//!
//! The writer fills the file with the number of its round. A read that starts
//! after a round has ended must see nothing older, and nothing from elsewhere.

use crate::rig::{expect_wrong_data, Ncc, Sample, WrongData, AWAY, EAGER, HOME, KEEP_WRITTEN};
use anyhow::{bail, ensure, Result};
use pagewise_kit::{self as kit, Mapping, Test, PAGE, READ_WRITE};
use std::{
    fs::File,
    os::unix::fs::FileExt,
    panic::resume_unwind,
    sync::atomic::{AtomicBool, AtomicU64, AtomicU8, Ordering::SeqCst},
    thread,
    time::Duration,
};

pub const TESTS: &[Test] = &[
    ("race_write", || calm(write)),
    ("race_shared_mapping", || calm(store)),
    ("race_truncate", || race(&Ncc::on(EAGER)?, rewrite, None)),
    ("race_deferred_copy", deferred),
    ("race_eviction", || disturbed(|_, sample| sample.evict())),
    ("race_migration", || disturbed(migrate)),
    ("race_compaction", || disturbed(compact)),
    ("race_switching", || disturbed(switch)),
    ("race_reloading", || disturbed(reload)),
];

const BYTES: usize = 8 * PAGE;
/// Readers look at one byte in this many, to spend their time in the kernel.
const STRIDE: usize = 509;
const ROUNDS: u8 = 18;
const PAUSE: Duration = Duration::from_millis(1);

type Writer = fn(&File, u8) -> Result<()>;
type Disturbance = fn(&Ncc, &Sample) -> Result<()>;

fn write(file: &File, round: u8) -> Result<()> {
    Ok(file.write_all_at(&[round; BYTES], 0)?)
}

fn store(file: &File, round: u8) -> Result<()> {
    let mut map = Mapping::file(file, READ_WRITE, libc::MAP_SHARED)?;
    map.bytes().fill(round);
    Ok(())
}

fn rewrite(file: &File, round: u8) -> Result<()> {
    file.set_len(0)?;
    write(file, round)
}

fn migrate(_: &Ncc, sample: &Sample) -> Result<()> {
    for node in [AWAY, HOME] {
        Mapping::view(&sample.file)?.move_to(node)?;
    }
    Ok(())
}

fn compact(_: &Ncc, _: &Sample) -> Result<()> {
    kit::write(format!("/sys/devices/system/node/node{AWAY}/compact"), 1)
}

fn switch(ncc: &Ncc, _: &Sample) -> Result<()> {
    ncc.disable()?;
    ncc.enable()
}

fn reload(ncc: &Ncc, _: &Sample) -> Result<()> {
    kit::unload_module()?;
    kit::load_module()?;
    for (name, value) in EAGER.iter().chain(&[("promote", 0)]) {
        ncc.set(name, value)?;
    }
    ncc.enable()
}

#[derive(Default)]
struct Progress {
    /// The last round that has been written in full.
    round: AtomicU8,
    /// Each node's finished reads.
    reads: [AtomicU64; 2],
    over: AtomicBool,
}

impl Progress {
    /// Repeats `step` until some thread ends the race, as this one does on return.
    fn repeat(&self, mut step: impl FnMut() -> Result<bool>) -> Result<()> {
        let mut result = Ok(true);
        while matches!(result, Ok(true)) && !self.over.load(SeqCst) {
            result = step();
        }
        self.over.store(true, SeqCst);
        result.map(drop)
    }

    /// Lets each reader start and finish at least one read.
    fn let_readers_run(&self) {
        for reads in &self.reads {
            let target = reads.load(SeqCst) + 2;
            while reads.load(SeqCst) < target && !self.over.load(SeqCst) {
                thread::sleep(PAUSE);
            }
        }
    }

    fn read_once(&self, file: &File, node: usize) -> Result<bool> {
        let mut data = [0; BYTES];
        let oldest = self.round.load(SeqCst);
        let bytes = file.read_at(&mut data, 0)?;
        let newest = self.round.load(SeqCst) + 1;
        let wrong = |byte: &u8| !(oldest..=newest).contains(byte);
        if let Some(index) = data[..bytes].iter().step_by(STRIDE).position(wrong) {
            let offset = index * STRIDE;
            bail!(WrongData { offset });
        }
        self.reads[node].fetch_add(1, SeqCst);
        thread::yield_now();
        Ok(true)
    }
}

fn race(ncc: &Ncc, writer: Writer, disturbance: Option<Disturbance>) -> Result<()> {
    let mut sample = Sample::new(BYTES)?;
    sample.data.fill(1);
    write(&sample.file, 1)?;
    sample.file.sync_data()?;
    ncc.replicate(&sample)?;

    let (sample, progress) = (&sample, &Progress::default());
    progress.round.store(1, SeqCst);
    // The rounds in which a replica was served.
    let (mut busy_rounds, mut last_count) = (0, 0);
    thread::scope(|scope| {
        let reader = |node| {
            scope.spawn(move || {
                let pinned = kit::pin_to_node(node);
                progress
                    .repeat(|| Ok(pinned.is_ok() && progress.read_once(&sample.file, node)?))?;
                pinned
            })
        };
        let mut threads = vec![reader(HOME), reader(AWAY)];
        threads.extend(disturbance.map(|disturb| {
            scope.spawn(move || {
                progress.repeat(|| {
                    kit::pin_to_node(HOME)?;
                    disturb(ncc, sample)?;
                    (0..3).for_each(|_| progress.let_readers_run());
                    Ok(true)
                })
            })
        }));
        let written = progress.repeat(|| {
            let round = progress.round.load(SeqCst) + 1;
            kit::pin_to_node(if round % 4 == 3 { AWAY } else { HOME })?;
            writer(&sample.file, round)?;
            progress.round.store(round, SeqCst);
            sample.file.sync_data()?;
            progress.let_readers_run();
            // The counter is missing while the module is.
            let count = ncc.stat("replica_reads").unwrap_or(0);
            busy_rounds += u8::from(count > last_count);
            last_count = count;
            Ok(round < ROUNDS || (busy_rounds < ROUNDS / 3 && round < u8::MAX - 1))
        });
        let join = |thread: thread::ScopedJoinHandle<_>| {
            thread.join().unwrap_or_else(|panic| resume_unwind(panic))
        };
        threads.into_iter().map(join).fold(written, Result::and)
    })?;
    ensure!(
        busy_rounds >= ROUNDS / 3,
        "replicas served in only {busy_rounds} rounds"
    );
    Ok(())
}

fn calm(writer: Writer) -> Result<()> {
    let mut ncc = Ncc::on(EAGER)?;
    race(&ncc, writer, None)?;
    ncc.sabotage(KEEP_WRITTEN)?;
    expect_wrong_data(race(&ncc, writer, None))
}

fn deferred() -> Result<()> {
    let mut ncc = Ncc::on(EAGER)?;
    ncc.tune("defer", 1)?;
    race(&ncc, write, None)
}

fn disturbed(disturbance: Disturbance) -> Result<()> {
    race(&Ncc::on(EAGER)?, write, Some(disturbance))
}
