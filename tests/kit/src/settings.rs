// SPDX-License-Identifier: GPL-2.0

//! Changing kernel settings for one test.

use crate::{read, write};
use anyhow::Result;
use std::{fmt, path::PathBuf};

/// Kernel settings that go back to what they were on drop.
#[derive(Default)]
pub struct Settings(Vec<(PathBuf, String)>);

impl Settings {
    pub fn set(&mut self, path: impl Into<PathBuf>, value: impl fmt::Display) -> Result<()> {
        let path = path.into();
        self.0.push((path.clone(), read(&path)?));
        write(path, value)
    }
}

impl Drop for Settings {
    fn drop(&mut self) {
        for (path, value) in self.0.iter().rev() {
            if let Err(error) = write(path, value) {
                println!("# {error:#}");
            }
        }
    }
}
