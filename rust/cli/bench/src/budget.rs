// SPDX-License-Identifier: GPL-2.0

//! Bounds the memory that a small declaration can multiply into.

use anyhow::{Context, Result};
use std::collections::BTreeMap;

/// Bytes that are left.
pub struct Budget {
    left: usize,
    refusal: &'static str,
}

impl Budget {
    /// For a sweep's points, its recipes, or its runs.
    pub fn sweep() -> Self {
        Self {
            left: 256 << 20,
            refusal: "planning the runs would take more than 256 MiB; \
                      sweep fewer values, variants or seeds",
        }
    }

    /// For all that one recipe fills in.
    pub fn text() -> Self {
        Self {
            left: 1 << 20,
            refusal: "the settings come to more than 1 MiB with their parameters filled in",
        }
    }

    pub fn spend(&mut self, bytes: usize) -> Result<()> {
        self.left = self.left.checked_sub(bytes).context(self.refusal)?;
        Ok(())
    }
}

/// Roughly the memory of a string, with its share of what holds it.
pub fn text_bytes(text: &str) -> usize {
    text.len() + 80
}

/// The same of a map.
pub fn map_bytes(map: &BTreeMap<String, String>) -> usize {
    let texts = map.iter().flat_map(|(name, value)| [name, value]);
    texts.map(|text| text_bytes(text)).sum()
}
