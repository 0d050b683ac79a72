// SPDX-License-Identifier: GPL-2.0

//! The value of `--distance`.

use std::str::FromStr;

/// The distance between two nodes. It holds both ways unless both are given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Distance {
    pub from: u32,
    pub to: u32,
    pub value: u8,
}

impl FromStr for Distance {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (pair, value) = text.split_once('=')?;
            let (from, to) = pair.split_once(':')?;
            Some(Self {
                from: from.parse().ok()?,
                to: to.parse().ok()?,
                value: value.parse().ok()?,
            })
        };
        parse()
            .filter(|d| d.from != d.to && (11..=254).contains(&d.value))
            .ok_or("expected two different nodes and a distance from 11 to 254, such as 0:1=30")
    }
}
