// SPDX-License-Identifier: GPL-2.0

//! ncc serves a container: its own namespaces and cgroup, on an overlay root.

use crate::{growth, with_policy, with_root_out, SETTING};
use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, Cgroup, Policy, Test};
use std::fs;

const PAGES: u64 = 256;

pub const TESTS: &[Test] = &[("ncc-serves-a-container", served)];

/// Prints the shell's pid, and then the checksum of each pass over the data.
const RUN: &str = "mount -t overlay -o lowerdir=image,upperdir=upper,workdir=work overlay root
    cd root
    /run/pagewise/busybox pivot_root . old
    exec /busybox sh -ec 'echo $$; for pass in 1 2 3 4; do /busybox md5sum /data; done'";

fn served() -> Result<()> {
    let top = kit::disk()?.join("container");
    for folder in ["image/old", "upper", "work", "root"] {
        fs::create_dir_all(top.join(folder))?;
    }
    kit::pin_to_node(0)?;
    // Past a node's share of dirty pages, or of memory, new ones would go to the other node.
    kit::drop_caches()?;
    fs::copy("/run/pagewise/busybox", top.join("image/busybox"))?;
    nix::unistd::sync();
    fs::write(top.join("image/data"), vec![b'x'; PAGES as usize * 4096])?;
    nix::unistd::sync();
    kit::pin_to_node(1)?;

    let _stay = Policy::new("ncc").hold("promote", 0)?;
    let container = Cgroup::new("container")?;
    container.set(SETTING, "ncc")?;
    let run = || {
        let output = container
            .command("unshare")
            .args(["--fork", "--map-root-user", "--mount", "--pid", "--net"])
            .args(["--ipc", "--uts", "--cgroup", "sh", "-ec", RUN])
            .current_dir(&top)
            .output()?;
        let sum = "b561f87202d04959e37588ee05cf5b10  /data\n";
        let expected = format!("1\n{}", sum.repeat(4));
        ensure!(output.stdout == expected.as_bytes(), "{output:?}");
        Ok(())
    };
    // With the rest of the machine left out, whatever is counted is the container's.
    with_root_out(|| {
        with_policy("ncc", |ncc| {
            let mapped = growth(ncc, "mapped_replicas", || {
                let read = growth(ncc, "replica_reads", run)?;
                ensure!(read >= 2 * PAGES, "replicas served {read} pages");
                Ok(())
            })?;
            ensure!(mapped > 0, "no replica of the program was mapped");
            Ok(())
        })
    })?;
    Ok(fs::remove_dir_all(top)?)
}
