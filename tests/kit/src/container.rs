// SPDX-License-Identifier: GPL-2.0

//! A container as a runtime makes one: its own namespaces and cgroup, on an overlay root.

use crate::{disk, shell, Cgroup};
use anyhow::Result;
use nix::unistd::sync;
use std::{fs, path::PathBuf, process::Command};

const BUSYBOX: &str = "/run/pagewise/busybox";

/// An image on the guest's disk, removed on drop.
///
/// It has `/busybox`, `/data`, whose pages all differ, and `/sums` for `md5sum -c`.
#[derive(Debug)]
pub struct Container(PathBuf);

impl Container {
    /// The size of `/data`.
    pub const PAGES: u64 = 256;

    /// The image's pages are cached on the caller's node.
    pub fn new(name: &str) -> Result<Self> {
        let container = Self(disk()?.join(name));
        let image = container.0.join("image");
        fs::create_dir_all(image.join("old"))?;
        fs::create_dir(container.0.join("root"))?;
        // Past a node's share of dirty pages, new ones would go to another node.
        fs::copy(BUSYBOX, image.join("busybox"))?;
        sync();
        let pages = (0..Self::PAGES).map(|page| page.to_ne_bytes().repeat(512));
        fs::write(image.join("data"), pages.collect::<Vec<_>>().concat())?;
        sync();
        let folder = image.display();
        shell(&format!("cd {folder}; {BUSYBOX} md5sum data >sums"))?;
        Ok(container)
    }

    /// Runs a script as process 1, on a fresh upper layer. It fails if any command in it does.
    pub fn command(&self, group: &Cgroup, script: &str) -> Command {
        let start = format!(
            "rm -rf upper work; mkdir upper work
            mount -t overlay -o lowerdir=image,upperdir=upper,workdir=work overlay root
            cd root
            {BUSYBOX} pivot_root . old
            exec /busybox sh -ec \"$0\""
        );
        let mut command = group.command("unshare");
        command
            .args(["--kill-child", "--map-root-user", "--mount", "--pid"])
            .args(["--net", "--ipc", "--uts", "--cgroup", "sh", "-ec"])
            .args([&start, script])
            .current_dir(&self.0);
        command
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}
