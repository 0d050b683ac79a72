// SPDX-License-Identifier: GPL-2.0

//! What any Linux kernel says about the machine, in `/proc` and `/sys`.

use serde::Serialize;
use std::{
    fs,
    path::{Path, PathBuf},
};

/// A missing file reads as zero, or as `None` where zero would mislead.
#[derive(Default, Serialize)]
pub(crate) struct Machine {
    pub(crate) kernel: String,
    pub(crate) memory_nodes: usize,
    pub(crate) memory_kib: u64,
    pub(crate) page_cache_kib: u64,
    pub(crate) swap_kib: u64,
    pub(crate) huge_anon_kib: u64,
    /// The transparent huge page mode.
    pub(crate) thp: Option<String>,
    /// Pages evicted and then needed again, since boot.
    pub(crate) anon_refaults: u64,
    pub(crate) file_refaults: u64,
    /// The percentage of the last five minutes in which a task waited for memory.
    pub(crate) memory_pressure: Option<f64>,
    pub(crate) rotational_disks: Vec<String>,
    /// Which of ext4 and XFS are mounted.
    pub(crate) filesystems: Vec<&'static str>,
    /// The pages in one way of the last-level cache.
    pub(crate) cache_colors: u64,
    pub(crate) cache_bytes: u64,
}

pub(crate) fn read(path: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default())
        .trim()
        .into()
}

fn list(dir: PathBuf) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(dir)
        .into_iter()
        .flatten()
        .flatten()
        .map(|e| e.path())
        .collect();
    paths.sort();
    paths
}

/// The number after `key` in a file of such pairs.
pub(crate) fn field<T: std::str::FromStr>(text: &str, key: &str) -> Option<T> {
    let mut words = text
        .split([' ', '\n', ':', '='])
        .filter(|word| !word.is_empty());
    words
        .find(|word| *word == key)
        .and(words.next())?
        .parse()
        .ok()
}

/// How many numbers a list such as `0-2,5` names.
fn count(list: &str) -> usize {
    let length = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some((first.parse::<usize>().ok()?..=last.parse().ok()?).count())
    };
    list.split(',').filter_map(length).sum()
}

impl Machine {
    pub(crate) fn read(root: &Path) -> Self {
        let text = |path: &str| read(root.join(path));
        let number = |dir: &Path, file: &str| read(dir.join(file)).parse::<u64>().unwrap_or(0);
        let (meminfo, vmstat, mounts) = (
            text("proc/meminfo"),
            text("proc/vmstat"),
            text("proc/mounts"),
        );
        let kib = |key| field(&meminfo, key).unwrap_or(0);

        let mut disks = list(root.join("sys/block"));
        // Loop devices and the like call themselves rotational, but have no hardware.
        disks.retain(|disk| {
            let virtual_disk = disk
                .read_link()
                .is_ok_and(|to| to.iter().any(|p| p == "virtual"));
            number(disk, "queue/rotational") == 1 && number(disk, "size") > 0 && !virtual_disk
        });
        let caches = list(root.join("sys/devices/system/cpu/cpu0/cache"));
        let last = caches.iter().max_by_key(|cache| number(cache, "level"));
        let way = |cache: &PathBuf| {
            number(cache, "number_of_sets") * number(cache, "coherency_line_size")
        };
        let mounted = |kind: &&str| {
            mounts
                .lines()
                .any(|line| line.split(' ').nth(2) == Some(kind))
        };

        Self {
            kernel: text("proc/sys/kernel/osrelease"),
            memory_nodes: count(&text("sys/devices/system/node/has_memory")).max(1),
            memory_kib: kib("MemTotal"),
            page_cache_kib: kib("Active(file)") + kib("Inactive(file)"),
            swap_kib: kib("SwapTotal"),
            huge_anon_kib: kib("AnonHugePages"),
            thp: text("sys/kernel/mm/transparent_hugepage/enabled")
                .split(['[', ']'])
                .nth(1)
                .map(Into::into),
            anon_refaults: field(&vmstat, "workingset_refault_anon").unwrap_or(0),
            file_refaults: field(&vmstat, "workingset_refault_file").unwrap_or(0),
            memory_pressure: field(&text("proc/pressure/memory"), "avg300"),
            rotational_disks: disks
                .iter()
                .filter_map(|d| Some(d.file_name()?.to_str()?.into()))
                .collect(),
            filesystems: ["ext4", "xfs"].into_iter().filter(mounted).collect(),
            cache_colors: last.map_or(0, way) / 4096,
            cache_bytes: last.map_or(0, |last| way(last) * number(last, "ways_of_associativity")),
        }
    }
}
