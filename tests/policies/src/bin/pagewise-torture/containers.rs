// SPDX-License-Identifier: GPL-2.0

//! Containers that check their own files: one that stays, and others that come and go.

use anyhow::{ensure, Result};
use pagewise_kit::{Cgroup, Container};
use std::process::{Child, Stdio};

/// Reads the image, has the overlay copy the file up, and reads that.
const ONCE: &str = "for pass in 1 2 3; do /busybox md5sum -cs sums; done
    /busybox touch data
    /busybox md5sum -cs sums";
/// Checks the image and a fresh copy of it, until its input ends.
const LOOP: &str = "until read -t 0; do
        /busybox md5sum -cs sums
        /busybox cp data copy
        /busybox cmp data copy
    done";

fn limited(name: &str) -> Result<Cgroup> {
    let group = Cgroup::new(name)?;
    group.set("memory.max", "12M")?;
    Ok(group)
}

/// Runs a container from start to end.
pub fn visit(image: &Container) -> Result<()> {
    let output = image.command(&limited("visitor")?, ONCE).output()?;
    ensure!(output.status.success(), "{output:?}");
    Ok(())
}

/// A container that works until told to finish.
pub struct Resident {
    child: Child,
    _group: Cgroup,
    _image: Container,
}

impl Resident {
    pub fn start() -> Result<Self> {
        let (image, group) = (Container::new("resident")?, limited("resident")?);
        let child = image.command(&group, LOOP).stdin(Stdio::piped()).spawn()?;
        Ok(Self {
            child,
            _group: group,
            _image: image,
        })
    }

    /// Fails if it saw a wrong byte or was killed.
    pub fn finish(mut self) -> Result<()> {
        let status = self.child.wait()?;
        ensure!(status.success(), "the container ended with {status}");
        Ok(())
    }
}
