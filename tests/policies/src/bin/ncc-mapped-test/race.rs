// SPDX-License-Identifier: GPL-2.0

//! Mapped readers race with a writer, while replicas are dropped in every other way.

use crate::requests;
use crate::sys::in_child;
use crate::{create, ncc, restart};
use anyhow::{bail, ensure, Result};
use pagewise_kit::{self as kit, Mapping, Test, PAGE};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{fs::File, thread};

const PAGES: usize = 64;

pub const TESTS: &[Test] = &[("race: no mapping shows a finished write's old data", race)];

struct Race<'a> {
    path: &'a Path,
    /// Open for writing throughout, and mapped twice: to be read, and to be written.
    file: File,
    lasting: Mapping,
    writable: Mapping,
    /// The last value whose write to each page has returned.
    written: [AtomicU64; PAGES],
    /// Replicas mapped under earlier loads of the module.
    served: AtomicU64,
    stop: AtomicBool,
}

impl Race<'_> {
    /// A page with old data, what it shows and what was written. Allocates nothing.
    fn stale(&self, map: &Mapping) -> Option<(usize, u64, u64)> {
        self.written.iter().enumerate().find_map(|(page, written)| {
            let (least, found) = (written.load(SeqCst), map.word(page));
            (found < least).then_some((page, found, least))
        })
    }

    fn verify(&self, map: &Mapping) -> Result<()> {
        match self.stale(map) {
            Some((page, found, least)) => {
                bail!("page {page} shows {found} after {least} was written")
            }
            None => Ok(()),
        }
    }

    fn read(&self) -> Result<()> {
        kit::pin_to_node(1)?;
        while !self.stop.load(SeqCst) {
            self.verify(&self.lasting)?;
            self.verify(&Mapping::read_only(self.path, libc::MAP_PRIVATE)?)?;
        }
        Ok(())
    }

    /// Whatever else can happen to a page while it is mapped. The kernel may refuse any of it.
    fn meddle(&self, random: &mut fastrand::Rng) -> Result<()> {
        let (start, bytes) = (self.lasting.address(0), PAGES * PAGE);
        match random.u8(..7) {
            // SAFETY: The range is the mapping, and its contents stay as they are.
            0 => _ = unsafe { libc::mlock(start, bytes) + libc::munlock(start, bytes) },
            // SAFETY: As above.
            1 => _ = unsafe { libc::madvise(start, bytes, libc::MADV_PAGEOUT) },
            2 => _ = requests::move_pages(&self.lasting),
            3 => File::open("/proc/self/mem")?.read_exact_at(&mut vec![0; bytes], start as u64)?,
            4 => ensure!(
                in_child(|| self.stale(&self.lasting).is_none())? == 0,
                "stale in a child"
            ),
            5 => {
                let file = File::options().write(true).open(self.path)?;
                file.set_len((bytes + random.usize(1..8 * PAGE)) as u64)?;
                file.set_len(bytes as u64)?;
            }
            _ => {
                self.served
                    .fetch_add(ncc().stat("mapped_replicas")?, SeqCst);
                kit::unload_module()?;
                kit::load_module()?;
                start_policy()?;
            }
        }
        Ok(())
    }

    fn write(&self, random: &mut fastrand::Rng, page: usize, value: u64) -> Result<()> {
        let offset = (page * PAGE) as u64;
        match random.u8(..4) {
            0 => self.writable.set_word(page, value),
            1 => {
                let mut buffer = Mapping::anonymous(1)?;
                buffer.set_word(0, value);
                let mut options = File::options();
                options.write(true).custom_flags(libc::O_DIRECT);
                (options.open(self.path)?).write_all_at(buffer.bytes(), offset)?;
            }
            _ => self.file.write_all_at(&value.to_ne_bytes(), offset)?,
        }
        Ok(())
    }

    fn disturb(&self, random: &mut fastrand::Rng, value: u64) -> Result<()> {
        match random.u8(..24) {
            0 => kit::write("/proc/sys/vm/drop_caches", 1),
            1 => kit::write("/proc/sys/vm/compact_memory", 1),
            2 => ncc().disable().and_then(|()| ncc().enable()),
            3 => ncc().set("promote", random.u8(..2)),
            4..8 => self.meddle(random),
            _ => {
                let page = random.usize(..PAGES);
                self.write(random, page, value)?;
                self.written[page].store(value, SeqCst);
                self.verify(&self.lasting)?;
                Ok(self.file.sync_data()?)
            }
        }?;
        // Dropping caches lets whoever reads first choose the node.
        File::open(self.path)?.read_exact_at(&mut vec![0; PAGES * PAGE], 0)?;
        thread::sleep(Duration::from_millis(random.u64(..30)));
        Ok(())
    }
}

fn start_policy() -> Result<()> {
    restart(true)?;
    ncc().set("write_backoff", 0)
}

fn race() -> Result<()> {
    kit::unload_module()?;
    kit::load_module()?;
    start_policy()?;
    let path = create("raced", &vec![0; PAGES * PAGE])?;
    let file = File::options().read(true).write(true).open(&path)?;
    let race = Race {
        path: &path,
        lasting: Mapping::file(&file, libc::PROT_READ, libc::MAP_SHARED)?,
        writable: Mapping::file(&file, libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED)?,
        file,
        served: AtomicU64::new(0),
        written: [const { AtomicU64::new(0) }; PAGES],
        stop: AtomicBool::new(false),
    };
    let mut random = fastrand::Rng::with_seed(kit::setting("PAGEWISE_SEED", 1)?);
    let end = Instant::now() + Duration::from_secs(kit::setting("RACE_SECONDS", 5)?);
    let served =
        || Ok::<_, anyhow::Error>(ncc().stat("mapped_replicas")? + race.served.load(SeqCst));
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
