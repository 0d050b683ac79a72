// SPDX-License-Identifier: GPL-2.0

//! Mapped readers race with a writer, while replicas are dropped in every other way.

use crate::map::{Map, PAGE};
use crate::{create, ncc, restart};
use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, Test};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{fs::File, thread};

const PAGES: usize = 64;

pub const TESTS: &[Test] = &[("race: no mapping shows a finished write's old data", race)];

struct Race<'a> {
    path: &'a Path,
    /// The last value whose write to each page has returned.
    written: [AtomicU64; PAGES],
    stop: AtomicBool,
}

impl Race<'_> {
    fn verify(&self, map: &Map) -> Result<()> {
        for (page, written) in self.written.iter().enumerate() {
            let (least, found) = (written.load(SeqCst), map.word(page));
            ensure!(
                found >= least,
                "page {page} shows {found} after {least} was written"
            );
        }
        Ok(())
    }

    fn read(&self) -> Result<()> {
        kit::pin_to_node(1)?;
        let lasting = Map::read_only(self.path, libc::MAP_SHARED)?;
        while !self.stop.load(SeqCst) {
            self.verify(&lasting)?;
            self.verify(&Map::read_only(self.path, libc::MAP_PRIVATE)?)?;
        }
        Ok(())
    }

    fn disturb(&self, random: &mut fastrand::Rng, value: u64) -> Result<()> {
        match random.u8(..24) {
            0 => kit::write("/proc/sys/vm/drop_caches", 1),
            1 => kit::write("/sys/devices/system/node/node0/compact", 1),
            2 => ncc().disable().and_then(|()| ncc().enable()),
            3 => ncc().set("promote", random.u8(..2)),
            _ => {
                let (file, page) = (
                    File::options().write(true).open(self.path)?,
                    random.usize(..PAGES),
                );
                file.write_all_at(&value.to_ne_bytes(), (page * PAGE) as u64)?;
                self.written[page].store(value, SeqCst);
                Ok(file.sync_data()?)
            }
        }?;
        // Dropping caches lets whoever reads first choose the node.
        File::open(self.path)?.read_exact_at(&mut vec![0; PAGES * PAGE], 0)?;
        thread::sleep(Duration::from_millis(random.u64(..30)));
        Ok(())
    }
}

fn race() -> Result<()> {
    restart(true)?;
    ncc().set("write_backoff", 0)?;
    let path = create("raced", &vec![0; PAGES * PAGE])?;
    let race = Race {
        path: &path,
        written: [const { AtomicU64::new(0) }; PAGES],
        stop: AtomicBool::new(false),
    };
    let mut random = fastrand::Rng::with_seed(kit::setting("PAGEWISE_SEED", 1)?);
    let end = Instant::now() + Duration::from_secs(kit::setting("RACE_SECONDS", 5)?);
    let before = ncc().stat("mapped_replicas")?;
    let served = || Ok::<_, anyhow::Error>(ncc().stat("mapped_replicas")? - before);
    thread::scope(|scope| {
        let reader = scope.spawn(|| race.read());
        let mut disturb = || {
            kit::pin_to_node(0)?;
            for value in 1.. {
                // A slow machine gets more time to map replicas at all.
                let over = Instant::now() > end && (served()? > 0 || value > 1000);
                if over || reader.is_finished() {
                    break;
                }
                race.disturb(&mut random, value)?;
            }
            anyhow::Ok(())
        };
        let disturbed = disturb();
        race.stop.store(true, SeqCst);
        reader
            .join()
            .expect("the reader does not panic")
            .and(disturbed)
    })?;
    println!("# {} replicas mapped", served()?);
    ensure!(served()? > 0, "no replica was ever mapped");
    Ok(())
}
