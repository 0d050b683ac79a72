// SPDX-License-Identifier: GPL-2.0

//! A second filesystem, which is unmounted while the policies know its pages, and whose disk fails.

use crate::work::hop;
use anyhow::{ensure, Context, Result};
use fastrand::Rng;
use pagewise_kit::{self as kit, PAGE};
use std::os::{fd::AsRawFd, unix::fs::FileExt};
use std::{fs, fs::File, path::PathBuf};

const PAGES: usize = 256;
const DEVICE: &str = "/dev/loop7";
const QUEUE: &str = "/sys/block/loop7";
const INJECTOR: &str = "/sys/kernel/debug/fail_make_request";

fn run(line: &str) -> Result<()> {
    kit::shell(line).map(drop)
}

fn content(page: usize) -> Vec<u8> {
    (!page).to_ne_bytes().repeat(PAGE / 8)
}

pub struct Scratch {
    dir: PathBuf,
    random: Rng,
}

impl Scratch {
    pub fn new(random: Rng) -> Result<Self> {
        let (image, dir) = (
            kit::disk()?.join("scratch.img"),
            kit::disk()?.join("scratch"),
        );
        File::create(&image)?.set_len(16 << 20)?;
        fs::create_dir(&dir)?;
        run(&format!("losetup {DEVICE} {}", image.display()))?;
        run(&format!(
            "mkfs.ext4 -q -b 4096 -N 16 -E lazy_journal_init,nodiscard {DEVICE}"
        ))?;
        // dulo follows only disks that seek.
        kit::write(format!("{QUEUE}/queue/rotational"), 1)?;
        let scratch = Self { dir, random };
        scratch.mount()?;
        fs::write(
            scratch.file(),
            (0..PAGES).flat_map(content).collect::<Vec<_>>(),
        )?;
        // After failed writes ext4 may discard its journal, so the file must not depend on that.
        scratch.cycle()?;
        Ok(scratch)
    }

    fn file(&self) -> PathBuf {
        self.dir.join("data")
    }

    fn mount(&self) -> Result<()> {
        run(&format!(
            "mount -t ext4 -o noatime {DEVICE} {}",
            self.dir.display()
        ))
    }

    fn cycle(&self) -> Result<()> {
        run(&format!("umount {}", self.dir.display()))?;
        self.mount()?;
        ensure!(self.file().exists(), "the file did not survive unmounting");
        Ok(())
    }

    /// Reads from several CPUs, so that replicas are made. Returns how many reads failed.
    fn read(&mut self, file: &File) -> Result<usize> {
        let (mut found, mut failed) = (vec![0; PAGE], 0);
        for _ in 0..4 {
            hop(&mut self.random)?;
            for page in 0..PAGES {
                match file.read_exact_at(&mut found, (page * PAGE) as u64) {
                    Ok(()) => ensure!(found == content(page), "page {page} reads wrongly"),
                    Err(error) if error.raw_os_error() == Some(libc::EIO) => failed += 1,
                    Err(error) => return Err(error).context("reading"),
                }
            }
        }
        kit::unpin()?;
        Ok(failed)
    }

    pub fn remount(&mut self) -> Result<()> {
        for _ in 0..2 {
            let failed = self.read(&File::open(self.file())?)?;
            ensure!(failed == 0, "{failed} reads of a sound disk failed");
            self.cycle()?;
        }
        Ok(())
    }

    /// Reads and writes may fail meanwhile, but no read may give a wrong byte.
    pub fn fail_io(&mut self) -> Result<()> {
        let file = File::options().read(true).write(true).open(self.file())?;
        // SAFETY: The call only takes numbers.
        unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
        for (name, value) in [("verbose", 0), ("times", -1), ("probability", 50)] {
            kit::write(format!("{INJECTOR}/{name}"), value)?;
        }
        kit::write(format!("{QUEUE}/make-it-fail"), 1)?;
        let outcome = self.read(&file);
        // Each page gets what it already holds, so a lost write changes nothing.
        for page in (0..PAGES).step_by(8) {
            _ = file.write_all_at(&content(page), (page * PAGE) as u64);
        }
        _ = file.sync_data();
        let outcome = outcome.and(self.read(&file));
        kit::write(format!("{QUEUE}/make-it-fail"), 0)?;
        drop(file);
        // A failed write of the journal leaves the filesystem read-only until it is mounted again.
        self.cycle()?;
        outcome.and_then(|_| self.remount())
    }
}
