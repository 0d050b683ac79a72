// SPDX-License-Identifier: GPL-2.0

//! The size of a file that is known only by its device and inode.

use super::events::{Device, FileId, PAGE};
use super::mounts;
use nix::{libc, sys::stat::makedev};
use std::{
    collections::HashMap,
    fs::{self, File},
    os::fd::{AsRawFd, FromRawFd},
    os::unix::fs::MetadataExt,
};

/// Sizes are forgotten once there are this many.
const MAX_FILES: usize = 1 << 18;

/// `struct file_handle`, with room for either filesystem's.
#[repr(C)]
struct Handle {
    bytes: u32,
    kind: i32,
    words: [u32; 3],
}

const FILEID_INO32_GEN: i32 = 1;
const XFS_FILEID_INO64_GEN: i32 = 0x81;

/// `struct xfs_bulkstat_req`, for one inode.
#[repr(C)]
#[derive(Default)]
struct Bulkstat {
    start: u64,
    flags: u32,
    wanted: u32,
    header: [u64; 6],
    inode: u64,
    before: [u64; 7],
    generation: u32,
    after: [u32; 31],
}

const XFS_IOC_BULKSTAT: libc::Ioctl = 0x8040_587f;
const _: () = assert!(size_of::<Bulkstat>() == 64 + 192);

struct Mount {
    root: File,
    xfs: bool,
}

impl Mount {
    fn find(wanted: Device) -> Option<Self> {
        let is_there =
            |found: fs::Metadata| found.is_dir() && found.dev() == makedev(wanted.0, wanted.1);
        mounts::all().into_iter().find_map(|mount| {
            let suits = ["ext2", "ext3", "ext4", "xfs"].contains(&mount.kind.as_str())
                && mount.device == wanted
                && fs::metadata(&mount.point).is_ok_and(is_there);
            let root = File::open(suits.then_some(mount.point)?).ok()?;
            let xfs = mount.kind == "xfs";
            Some(Self { root, xfs })
        })
    }

    fn handle(&self, inode: u64) -> Option<Handle> {
        if !self.xfs {
            // To ext4, generation 0 is any.
            let (bytes, kind, words) = (8, FILEID_INO32_GEN, [inode.try_into().ok()?, 0, 0]);
            return Some(Handle { bytes, kind, words });
        }
        let mut request = Bulkstat {
            start: inode,
            wanted: 1,
            ..Bulkstat::default()
        };
        // SAFETY: The request has room for the one answer that it asks for.
        let failed = unsafe { libc::ioctl(self.root.as_raw_fd(), XFS_IOC_BULKSTAT, &mut request) };
        (failed == 0 && request.inode == inode).then_some(Handle {
            bytes: 12,
            kind: XFS_FILEID_INO64_GEN,
            words: [inode as u32, (inode >> 32) as u32, request.generation],
        })
    }

    fn pages(&self, inode: u64) -> Option<u64> {
        let (root, handle) = (self.root.as_raw_fd(), self.handle(inode)?);
        let flags = libc::O_PATH | libc::O_CLOEXEC;
        // SAFETY: The handle holds as many bytes as it says.
        let fd = unsafe { libc::syscall(libc::SYS_open_by_handle_at, root, &handle, flags) };
        // SAFETY: The descriptor is new, and nothing else owns it.
        let file = (fd >= 0).then(|| unsafe { File::from_raw_fd(fd as i32) })?;
        Some(file.metadata().ok()?.len().div_ceil(PAGE))
    }
}

#[derive(Default)]
pub(super) struct Sizes {
    /// Open only during a round, so that recording keeps nothing from being unmounted.
    mounts: HashMap<Device, Option<Mount>>,
    /// The last size that was found, and the round of the last look.
    files: HashMap<FileId, (Option<u64>, u64)>,
    round: u64,
}

impl Sizes {
    /// Starts a round. Files grow, so each is looked up once in each.
    pub(super) fn refresh(&mut self) {
        self.round += 1;
        self.mounts.clear();
        if self.files.len() >= MAX_FILES {
            self.files.clear();
        }
    }

    pub(super) fn pages(&mut self, (device, inode): FileId) -> Option<u64> {
        let (pages, round) = self.files.entry((device, inode)).or_default();
        if std::mem::replace(round, self.round) != self.round {
            let mount = self
                .mounts
                .entry(device)
                .or_insert_with(|| Mount::find(device));
            *pages = mount
                .as_ref()
                .and_then(|mount| mount.pages(inode))
                .or(*pages);
        }
        *pages
    }
}
