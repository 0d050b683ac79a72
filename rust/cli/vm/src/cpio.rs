// SPDX-License-Identifier: GPL-2.0

//! An initramfs whose bytes depend on nothing but its paths and contents.

use anyhow::{ensure, Context, Result};
use std::{
    collections::BTreeMap,
    fs,
    io::{BufWriter, Write},
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
    path::{Component, Path, PathBuf},
};

struct Entry {
    mode: u32,
    data: Vec<u8>,
}

/// Sorted by path, so that each folder precedes what it holds.
#[derive(Default)]
pub(crate) struct Archive(BTreeMap<PathBuf, Entry>);

/// The path from the root, with `.` and `..` worked out.
fn normalise(path: &Path) -> PathBuf {
    let mut result = PathBuf::new();
    for part in path.components() {
        match part {
            Component::Normal(name) => result.push(name),
            Component::ParentDir => drop(result.pop()),
            _ => {}
        }
    }
    result
}

impl Archive {
    fn add(&mut self, path: &Path, mode: u32, data: Vec<u8>) {
        let path = normalise(path);
        for parent in path.ancestors().skip(1) {
            let folder = Entry {
                mode: libc::S_IFDIR | 0o755,
                data: Vec::new(),
            };
            self.0.entry(parent.into()).or_insert(folder);
        }
        self.0.insert(path, Entry { mode, data });
    }

    /// Adds a folder in which any user may create files.
    pub(crate) fn folder(&mut self, path: impl AsRef<Path>) {
        self.add(path.as_ref(), libc::S_IFDIR | 0o1777, Vec::new());
    }

    pub(crate) fn file(&mut self, path: impl AsRef<Path>, data: impl Into<Vec<u8>>) {
        self.add(path.as_ref(), libc::S_IFREG | 0o755, data.into());
    }

    pub(crate) fn link(&mut self, path: impl AsRef<Path>, target: impl AsRef<Path>) {
        let target = target.as_ref().as_os_str().as_bytes();
        self.add(path.as_ref(), libc::S_IFLNK | 0o777, target.into());
    }

    /// Copies in a host file or folder. Links below a folder stay links.
    pub(crate) fn copy(&mut self, host: &Path, guest: impl AsRef<Path>) -> Result<()> {
        let guest = guest.as_ref();
        let cannot_read = || format!("cannot read {}", host.display());
        let metadata = host.metadata().with_context(cannot_read)?;
        if metadata.is_dir() {
            self.folder(guest);
            for entry in host.read_dir().with_context(cannot_read)? {
                let entry = entry.with_context(cannot_read)?;
                let inside = guest.join(entry.file_name());
                match entry.path().read_link() {
                    Ok(target) => self.link(inside, target),
                    Err(_) => self.copy(&entry.path(), inside)?,
                }
            }
            return Ok(());
        }
        ensure!(
            metadata.is_file(),
            "{} is neither a file nor a folder",
            host.display()
        );
        ensure!(
            metadata.len() < 1 << 30,
            "{} is too large; use --disk-from",
            host.display()
        );
        let mode = if metadata.permissions().mode() & 0o111 == 0 {
            0o644
        } else {
            0o755
        };
        self.add(
            guest,
            libc::S_IFREG | mode,
            fs::read(host).with_context(cannot_read)?,
        );
        Ok(())
    }

    /// The size of the contents, in bytes.
    pub(crate) fn size(&self) -> u64 {
        self.0.values().map(|entry| entry.data.len() as u64).sum()
    }

    /// Writes the "newc" format, which is the one that Linux unpacks.
    pub(crate) fn write(&self, out: impl Write) -> std::io::Result<()> {
        let mut out = BufWriter::new(out);
        let padding = |length: usize| &[0; 3][..length.wrapping_neg() % 4];
        let trailer = (
            &PathBuf::from("TRAILER!!!"),
            &Entry {
                mode: 0,
                data: Vec::new(),
            },
        );
        let entries = self
            .0
            .iter()
            .filter(|(path, _)| !path.as_os_str().is_empty());
        for (index, (path, entry)) in entries.chain([trailer]).enumerate() {
            let name = [path.as_os_str().as_bytes(), b"\0"].concat();
            let (mode, size) = (entry.mode as usize, entry.data.len());
            out.write_all(b"070701")?;
            // Inode, mode, owner, group, links, time, size, two devices, name size, checksum.
            for field in [index + 1, mode, 0, 0, 1, 0, size, 0, 0, 0, 0, name.len(), 0] {
                write!(out, "{field:08x}")?;
            }
            for part in [&name, padding(110 + name.len()), &entry.data, padding(size)] {
                out.write_all(part)?;
            }
        }
        out.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_do_not_depend_on_order_or_spelling() {
        let bytes = |paths: [&str; 2]| {
            let (mut archive, mut bytes) = (Archive::default(), Vec::new());
            paths.iter().for_each(|path| archive.file(path, "x"));
            archive.write(&mut bytes).unwrap();
            bytes
        };
        assert_eq!(bytes(["/a/b", "/c"]), bytes(["/d/../c", "a/./b"]));
        assert_ne!(bytes(["/a/b", "/c"]), bytes(["/a/b", "/d"]));
    }
}
