// SPDX-License-Identifier: GPL-2.0

//! Replicas are mapped while their file is open for writing, and every kind of write shows at once.

use crate::{create, intact, ncc, numbered, restart, PAGES};
use anyhow::{ensure, Result};
use libc::{MAP_SHARED, PROT_READ, PROT_WRITE};
use pagewise_kit::{self as kit, Mapping, Test, PAGE};
use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

const NEW: u64 = 0xfeed_face;
const AT: usize = 40;

pub const TESTS: &[Test] = &[
    ("beside a writer: write", || shows(Database::write)),
    ("beside a writer: store", || shows(Database::store)),
    ("beside a writer: direct write", || {
        shows(Database::write_direct)
    }),
    ("beside a writer: store after mprotect", || {
        shows(Database::store_in_place)
    }),
    (
        "beside a writer: write after the original has moved",
        || {
            shows(|database| {
                Mapping::view(&database.file)?.move_to(1)?;
                database.write()
            })
        },
    ),
    ("beside a writer: written pages become local again", returns),
];

/// A file that is used as SQLite and LMDB use theirs: one descriptor, and a read-only mapping.
struct Database {
    path: PathBuf,
    file: File,
    map: Mapping,
}

impl Database {
    fn replicated() -> Result<Self> {
        restart(false)?;
        let path = create("database", &numbered(PAGES))?;
        let file = File::options().read(true).write(true).open(&path)?;
        let map = Mapping::file(&file, PROT_READ, MAP_SHARED)?;
        for _ in 0..3 {
            map.advise(0..PAGES, libc::MADV_DONTNEED)?;
            ensure!(intact(&map));
        }
        let local = map.percent_on(1)?;
        ensure!(local >= 97 && map.nodes()?[AT] == 1, "only {local}% local");
        Ok(Self { path, file, map })
    }

    fn write(&self) -> Result<()> {
        Ok((self.file).write_all_at(&NEW.to_ne_bytes(), (AT * PAGE) as u64)?)
    }

    fn store(&self) -> Result<()> {
        Mapping::file(&self.file, PROT_READ | PROT_WRITE, MAP_SHARED)?.set_word(AT, NEW);
        Ok(())
    }

    fn store_in_place(&self) -> Result<()> {
        self.map.protect(AT..AT + 1, PROT_READ | PROT_WRITE)?;
        self.map.set_word(AT, NEW);
        Ok(())
    }

    fn write_direct(&self) -> Result<()> {
        let mut page = Mapping::anonymous(1)?;
        page.set_word(0, NEW);
        let mut options = File::options();
        let file = options
            .write(true)
            .custom_flags(libc::O_DIRECT)
            .open(&self.path)?;
        Ok(file.write_all_at(page.bytes(), (AT * PAGE) as u64)?)
    }
}

fn shows(write: fn(&Database) -> Result<()>) -> Result<()> {
    let database = Database::replicated()?;
    let other = Mapping::read_only(&database.path, libc::MAP_PRIVATE)?;
    ensure!(intact(&other) && other.nodes()?[AT] == 1);
    write(&database)?;
    for map in [&database.map, &other] {
        ensure!(map.word(AT) == NEW && map.word(AT + 1) == AT as u64 + 2);
    }
    let mut word = [0; 8];
    database.file.read_exact_at(&mut word, (AT * PAGE) as u64)?;
    ensure!(u64::from_ne_bytes(word) == NEW, "the file was not written");
    Ok(())
}

fn returns() -> Result<()> {
    let database = Database::replicated()?;
    ncc().set("scan_pages", 65536)?;
    database.write()?;
    database.file.sync_data()?;
    kit::wait_until("the written page to be local", 60, || {
        ensure!(database.map.word(AT) == NEW);
        Ok(database.map.nodes()?[AT] == 1)
    })
}
