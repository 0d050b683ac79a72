// SPDX-License-Identifier: GPL-2.0

//! ncc serves a container: its own namespaces and cgroup, on an overlay root.

use crate::{growth, with_policy, with_root_out, SETTING};
use anyhow::{ensure, Result};
use pagewise_kit::{self as kit, Cgroup, Container, Policy, Test};

pub const TESTS: &[Test] = &[("ncc-serves-a-container", served)];

/// Prints the shell's pid, and then checks the data again and again.
const SCRIPT: &str = "echo $$; for pass in 1 2 3 4; do /busybox md5sum -c sums; done";

fn served() -> Result<()> {
    kit::pin_to_node(0)?;
    // On a full node, the image would go to the other one.
    kit::drop_caches()?;
    let image = Container::new("container")?;
    kit::pin_to_node(1)?;

    let _stay = Policy::new("ncc").hold("promote", 0)?;
    let group = Cgroup::new("container")?;
    group.set(SETTING, "ncc")?;
    let run = || {
        let output = image.command(&group, SCRIPT).output()?;
        let expected = format!("1\n{}", "data: OK\n".repeat(4));
        ensure!(output.stdout == expected.as_bytes(), "{output:?}");
        Ok(())
    };
    // With the rest of the machine left out, whatever is counted is the container's.
    with_root_out(|| {
        with_policy("ncc", |ncc| {
            let mapped = growth(ncc, "mapped_replicas", || {
                let read = growth(ncc, "replica_reads", run)?;
                ensure!(read >= 2 * Container::PAGES, "replicas served {read} pages");
                Ok(())
            })?;
            ensure!(mapped > 0, "no replica of the program was mapped");
            Ok(())
        })
    })
}
