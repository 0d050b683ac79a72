// SPDX-License-Identifier: GPL-2.0

//! Real files for workloads to read: a fixed part of the kernel's source.

use crate::{
    cache::{files_below, Digest},
    workload::Source,
};
use anyhow::{anyhow, ensure, Context, Result};
use pagewise_vm::Size;
use std::{
    fs::{self, File, FileTimes},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, UNIX_EPOCH},
};

/// The name of the copy, inside its folder and so on a guest's disk.
pub const NAME: &str = "source";
/// 2025-01-01, a year before an exact guest's clock starts.
const DATE: Duration = Duration::from_secs(1_735_689_600);

/// The untouched tree that the checkout's kernels are built from.
pub fn pristine(checkout: &Path) -> Result<PathBuf> {
    let script = r#". scripts/lib.sh; . scripts/source.sh; fetch_source; printf %s "$PRISTINE""#;
    let output = Command::new("bash")
        .args(["-c", script])
        .current_dir(checkout)
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run bash")?;
    ensure!(
        output.status.success(),
        "cannot find the kernel's source; name a tree with --linux-source"
    );
    Ok(String::from_utf8(output.stdout)?.into())
}

/// Returns a folder below `store` that holds the wanted files in [`NAME`].
pub fn stage(wanted: &Source, tree: &Path, store: &Path) -> Result<PathBuf> {
    let folder = store.join(Digest::of(&(wanted, tree)).to_string());
    if folder.is_dir() {
        return Ok(folder);
    }
    fs::create_dir_all(store)?;
    let draft = tempfile::tempdir_in(store)?;
    copy(wanted, tree, &draft.path().join(NAME))
        .with_context(|| format!("cannot copy source from {}", tree.display()))?;
    // Another benchmark may have got there first.
    fs::rename(draft.path(), &folder).or_else(|e| if folder.is_dir() { Ok(()) } else { Err(e) })?;
    Ok(folder)
}

fn copy(wanted: &Source, tree: &Path, to: &Path) -> Result<()> {
    let size = wanted.size.as_deref().map(str::parse::<Size>).transpose();
    let limit = size
        .map_err(|why| anyhow!("source.size: {why}"))?
        .map(Size::bytes);
    let mut copied = 0;
    for dir in &wanted.dirs {
        ensure!(
            !dir.starts_with('/') && !dir.contains("..") && tree.join(dir).exists(),
            "the tree has no '{dir}'"
        );
        for file in files_below(&tree.join(dir))? {
            if limit.is_some_and(|limit| copied >= limit) {
                return Ok(());
            }
            let copy = to.join(file.strip_prefix(tree)?);
            fs::create_dir_all(copy.with_file_name(""))?;
            copied += fs::copy(&file, &copy)?;
            let times = FileTimes::new().set_modified(UNIX_EPOCH + DATE);
            File::open(copy)?.set_times(times)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_folders_in_the_order_given_up_to_the_size() {
        let (tree, store) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        for name in ["fs/a", "fs/b", "mm/z"] {
            let path = tree.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, vec![0; 600 << 10]).unwrap();
        }
        let stage = |dirs: &[&str]| {
            let dirs = dirs.iter().map(|&dir| dir.into()).collect();
            stage(
                &Source {
                    dirs,
                    size: Some("1M".into()),
                },
                tree.path(),
                store.path(),
            )
        };
        let copy = stage(&["mm", "fs"]).unwrap().join(NAME);
        assert_eq!(
            files_below(&copy).unwrap(),
            [copy.join("fs/a"), copy.join("mm/z")]
        );
        assert!(format!("{:#}", stage(&["net"]).unwrap_err()).contains("no 'net'"));
    }
}
