// SPDX-License-Identifier: GPL-2.0

//! The errors that have an exit code of their own.

use std::fmt;

#[derive(Debug)]
pub(crate) enum Error {
    /// A wrong name, value or settings file.
    Invalid(String),
    NotLoaded,
    NotRoot,
    CannotTrace,
}

impl Error {
    /// `name` is not one of `known`. Suggests the nearest, or lists them.
    pub(crate) fn unknown<'a>(
        what: &str,
        name: &str,
        known: impl Iterator<Item = &'a str>,
    ) -> Self {
        let known: Vec<_> = known.collect();
        let distance = |other: &&str| strsim::osa_distance(&name.to_lowercase(), other);
        let nearest = known.iter().copied().min_by_key(distance);
        Self::Invalid(
            match nearest.filter(|other| distance(other) <= other.len().div_ceil(3)) {
                Some(other) => format!("there is no {what} {name:?}; did you mean {other}?"),
                None => format!(
                    "there is no {what} {name:?}; choose from {}",
                    known.join(", ")
                ),
            },
        )
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Invalid(message) => message,
            Self::NotLoaded => {
                "the module is not loaded; run 'modprobe pagewise', or 'pagewise doctor' to see \
                 what is missing"
            }
            Self::NotRoot => "only root can change settings; run this again with sudo",
            Self::CannotTrace => "only root can record; run this again with sudo",
        })
    }
}

impl std::error::Error for Error {}

/// The exit code for an error of [`run`](crate::run).
pub fn exit_code(error: &anyhow::Error) -> u8 {
    match error.downcast_ref() {
        None => 1,
        Some(Error::Invalid(_)) => 2,
        Some(Error::NotLoaded) => 3,
        Some(Error::NotRoot | Error::CannotTrace) => 4,
    }
}
