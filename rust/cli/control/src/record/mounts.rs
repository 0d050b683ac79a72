// SPDX-License-Identifier: GPL-2.0

//! The mounted filesystems, and the devices by which the tracepoints know them.

use super::events::{device, Device};
use crate::error::Error;
use anyhow::{bail, Result};
use nix::{
    libc::O_PATH,
    sys::stat::{major, minor},
};
use std::{
    fs::{self, File},
    os::fd::AsRawFd,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::Path,
};

/// A line of `/proc/self/mountinfo`.
pub(super) struct Entry {
    id: String,
    pub(super) device: Device,
    pub(super) point: String,
    pub(super) kind: String,
    options: String,
}

impl Entry {
    fn parse(line: &str) -> Option<Self> {
        let (mount, filesystem) = line.split_once(" - ")?;
        let words: Vec<_> = mount.split(' ').collect();
        let mut filesystem = filesystem.split(' ');
        Some(Self {
            id: words[0].into(),
            device: device(words.get(2)?)?,
            point: words.get(4)?.replace("\\040", " "),
            kind: filesystem.next()?.into(),
            options: filesystem.nth(1)?.into(),
        })
    }
}

pub(super) fn all() -> Vec<Entry> {
    let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
    let table = String::from_utf8_lossy(&table);
    table.lines().filter_map(Entry::parse).collect()
}

fn mount_of(file: &File) -> Option<Entry> {
    let facts = fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd())).ok()?;
    let id = facts
        .lines()
        .find_map(|line| line.strip_prefix("mnt_id:"))?;
    all().into_iter().find(|mount| mount.id == id.trim())
}

/// The device in the events of the files around `path`. On btrfs, `stat()` gives another.
pub(super) fn traced_device(path: &Path) -> Result<Device> {
    let file = File::options().read(true).custom_flags(O_PATH).open(path);
    let file = file.map_err(|error| Error::Invalid(format!("{}: {error}", path.display())))?;
    let Some(mount) = mount_of(&file) else {
        // A chroot does not list the mount that it is in.
        let device = file.metadata()?.dev();
        return Ok((major(device), minor(device)));
    };
    if mount.kind == "overlay" {
        let is_layer =
            |option: &&str| option.starts_with("lowerdir") || option.starts_with("upperdir");
        let layers: Vec<_> = mount.options.split(',').filter(is_layer).collect();
        bail!(Error::Invalid(format!(
            "{} is on an overlay, whose pages belong to its layers; give --filesystem those: {}",
            path.display(),
            layers.join(" ")
        )));
    }
    Ok(mount.device)
}
