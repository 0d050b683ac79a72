// SPDX-License-Identifier: GPL-2.0

//! A file whose every page has a known content, read by `read` and through a lasting mapping.

use crate::work::Work;
use anyhow::{ensure, Result};
use fastrand::Rng;
use pagewise_kit::{Mapping, PAGE};
use std::{fs::File, ops::Range, os::unix::fs::FileExt, path::PathBuf};

const FIRST: u64 = 1 << 32;

pub struct Data {
    path: PathBuf,
    file: File,
    mapping: Mapping,
    /// The word that fills each page.
    expected: Vec<u64>,
}

impl Data {
    pub fn new(name: &str, pages: usize) -> Result<Self> {
        let path = pagewise_kit::disk()?.join(name);
        File::create(&path)?.set_len((pages * PAGE) as u64)?;
        let file = File::options().read(true).write(true).open(&path)?;
        let mapping = Mapping::file(&file, libc::PROT_READ, libc::MAP_SHARED)?;
        let mut data = Self {
            path,
            file,
            mapping,
            expected: vec![0; pages],
        };
        for start in (0..pages).step_by(128) {
            data.write(start..pages.min(start + 128), FIRST, true)?;
        }
        Ok(data)
    }

    /// One value in four goes through a mapping.
    fn write(&mut self, pages: Range<usize>, value: u64, sync: bool) -> Result<()> {
        let mut bytes = Vec::new();
        for page in pages.clone() {
            self.expected[page] = value ^ page as u64;
            bytes.extend(self.expected[page].to_ne_bytes().repeat(PAGE / 8));
        }
        if value % 4 == 1 {
            let rights = libc::PROT_READ | libc::PROT_WRITE;
            let mut mapping = Mapping::part(&self.file, pages.clone(), rights, libc::MAP_SHARED)?;
            mapping.bytes().copy_from_slice(&bytes);
        } else {
            self.file
                .write_all_at(&bytes, (pages.start * PAGE) as u64)?;
        }
        // A replica that is unmapped a moment later would show only here.
        if value != FIRST {
            self.look(pages)?;
        }
        if sync {
            self.file.sync_data()?;
        }
        Ok(())
    }

    fn read(&self, pages: Range<usize>) -> Result<()> {
        let mut bytes = vec![0; pages.len() * PAGE];
        self.file
            .read_exact_at(&mut bytes, (pages.start * PAGE) as u64)?;
        for (page, found) in pages.zip(bytes.chunks(PAGE)) {
            ensure!(
                found == self.expected[page].to_ne_bytes().repeat(PAGE / 8),
                "page {page} reads wrongly"
            );
        }
        Ok(())
    }

    /// Reads the pages often enough to earn replicas.
    pub fn reread(&self, pages: Range<usize>) -> Result<()> {
        let starts = pages.step_by(128).collect::<Vec<_>>().repeat(4);
        starts
            .into_iter()
            .try_for_each(|start| self.read(start..start + 128))
    }

    fn look(&self, pages: Range<usize>) -> Result<()> {
        for page in pages {
            let expected = self.expected[page];
            let found = self.mapping.word(page);
            ensure!(
                found == expected,
                "page {page} is mapped as {found:x}, not {expected:x}"
            );
        }
        Ok(())
    }
}

impl Work for Data {
    fn step(&mut self, random: &mut Rng) -> Result<()> {
        let total = self.expected.len();
        // Half of the steps go to the first eighth, so that there is something worth keeping.
        let span = if random.bool() { total / 8 } else { total };
        let start = random.usize(..span);
        let run = |most: usize| start..total.min(start + most);
        match random.u8(..8) {
            0 => self.write(run(random.usize(1..16)), random.u64(..), random.bool()),
            1 | 2 => self.look(run(128)),
            3 => (0..4).try_for_each(|_| {
                let page = random.usize(..total);
                self.read(page..page + 1)
            }),
            _ => (0..2).try_for_each(|_| self.read(run(128))),
        }
    }

    fn verify(&mut self) -> Result<()> {
        let total = self.expected.len();
        for start in (0..total).step_by(128) {
            self.read(start..total.min(start + 128))?;
        }
        self.look(0..total)
    }
}

impl Drop for Data {
    fn drop(&mut self) {
        _ = std::fs::remove_file(&self.path);
    }
}
