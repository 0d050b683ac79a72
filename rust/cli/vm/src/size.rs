// SPDX-License-Identifier: GPL-2.0

//! Sizes of memory and disks.

use std::{fmt, str::FromStr};

/// A whole number of MiB, written `512M` or `2G`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(u32);

impl Size {
    pub const fn from_mib(mib: u32) -> Self {
        Self(mib)
    }

    pub const fn mib(self) -> u32 {
        self.0
    }

    pub const fn bytes(self) -> u64 {
        (self.0 as u64) << 20
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let digits = text.bytes().take_while(u8::is_ascii_digit).count();
        let (number, unit) = text.split_at(digits);
        let scale = match unit.trim().to_ascii_lowercase().as_str() {
            "" | "m" | "mb" | "mib" => Some(1),
            "g" | "gb" | "gib" => Some(1024),
            _ => None,
        };
        scale
            .and_then(|scale| number.parse::<u32>().ok()?.checked_mul(scale))
            .filter(|mib| (1..=1 << 20).contains(mib))
            .map(Self)
            .ok_or_else(|| "expected a whole size from 1M to 1024G, such as 512M or 2G".into())
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}M", self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn reads_the_usual_spellings() {
        for text in ["2048", "2048M", "2048MiB", "2g", "2 GB"] {
            assert_eq!(text.parse(), Ok(Size(2048)), "{text}");
        }
        for text in ["", "0", "-1", "M", "1.5G", "4K", "1025G", "99999999999"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    proptest! {
        #[test]
        fn reads_what_it_prints(mib in 1u32..=1 << 20) {
            prop_assert_eq!(Size(mib).to_string().parse(), Ok(Size(mib)));
        }
    }
}
