// SPDX-License-Identifier: GPL-2.0

//! Finished runs, filed under a digest of everything that went into them.

use crate::results::{write_atomically, Run};
use anyhow::{Context, Result};
use serde::Serialize;
use std::{
    fmt, fs,
    path::{Path, PathBuf},
};
use xxhash_rust::xxh3::xxh3_64;

/// Part of every key: raise it when a stored run's form or meaning changes.
const VERSION: u32 = 1;

/// XXH3. Digests name files, and the standard library's hash may change.
#[derive(Clone, Copy)]
pub struct Digest(u64);

impl Digest {
    pub fn of(value: &impl Serialize) -> Self {
        let text = serde_json::to_vec(&(VERSION, value)).unwrap_or_default();
        Self(xxh3_64(&text))
    }

    /// Of a file's contents, or of the names, sizes and dates in a folder.
    pub fn of_path(path: &Path) -> Result<Self> {
        let digest = || {
            if !path.is_dir() {
                return Ok(Self(xxh3_64(&fs::read(path)?)));
            }
            let mut listing = Vec::new();
            for file in files_below(path)? {
                let metadata = file.metadata()?;
                listing.push((format!("{file:?}"), metadata.len(), metadata.modified()?));
            }
            anyhow::Ok(Self::of(&listing))
        };
        digest().with_context(|| format!("cannot read {}", path.display()))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// A folder's entries, in order of name.
pub fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = folder
        .read_dir()
        .and_then(|entries| {
            entries
                .map(|entry| Ok(entry?.path()))
                .collect::<Result<Vec<_>, _>>()
        })
        .with_context(|| format!("cannot read {}", folder.display()))?;
    paths.sort();
    Ok(paths)
}

/// The regular files at or below `path`, in order of name.
pub fn files_below(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.into()]);
    }
    let mut files = Vec::new();
    for entry in entries(path)? {
        let kind = entry.symlink_metadata()?.file_type();
        if kind.is_dir() || kind.is_file() {
            files.extend(files_below(&entry)?);
        }
    }
    Ok(files)
}

pub struct Cache(pub PathBuf);

impl Cache {
    fn path(&self, key: Digest) -> PathBuf {
        self.0.join(format!("{key}.json"))
    }

    /// A damaged entry is as good as none: the run is made again.
    pub fn get(&self, key: Digest) -> Option<Run> {
        serde_json::from_slice(&fs::read(self.path(key)).ok()?).ok()
    }

    pub fn put(&self, key: Digest, run: &Run) -> Result<()> {
        write_atomically(&self.path(key), &serde_json::to_string(run)?)
    }
}
