// SPDX-License-Identifier: GPL-2.0

//! The paths that `--kernel` and `--writable` name.

use crate::Flavour;
use anyhow::{ensure, Context, Result};
use clap::{
    builder::{OsStringValueParser, TypedValueParser},
    ArgMatches, Args, Command, FromArgMatches, ValueEnum,
};
use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
};

/// Each folder takes one of the guest's 32 PCI slots.
const MAX_WRITABLE: usize = 16;

/// What those options say beyond a flavour and one folder.
#[derive(Clone, Debug, Default)]
pub struct Paths {
    /// A kernel image, to boot in place of the flavour's.
    pub image: Option<PathBuf>,
    /// The writable folders after the first.
    pub more_writable: Vec<PathBuf>,
}

fn flavour(word: &OsStr) -> Option<Flavour> {
    Flavour::from_str(word.to_str()?, false).ok()
}

/// Reads `--kernel` for its flavour, and lets a path pass.
pub(crate) fn flavour_or_path() -> impl TypedValueParser<Value = Flavour> {
    OsStringValueParser::new().try_map(|word| {
        let is_path = Path::new(&word).exists().then_some(Flavour::Release);
        flavour(&word)
            .or(is_path)
            .ok_or("expected release, debug, stock, or the path of a kernel image")
    })
}

impl FromArgMatches for Paths {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let words = |name| matches.get_raw(name).into_iter().flatten();
        let image = words("kernel").find(|word| flavour(word).is_none());
        Ok(Self {
            image: image.map(PathBuf::from),
            more_writable: words("writable").skip(1).map(PathBuf::from).collect(),
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|paths| *self = paths)
    }
}

/// The options themselves are `Config`'s.
impl Args for Paths {
    fn augment_args(command: Command) -> Command {
        command
    }

    fn augment_args_for_update(command: Command) -> Command {
        command
    }
}

/// The folders to share, absolute, and none of them inside another.
pub(crate) fn writable(first: Option<&PathBuf>, paths: &Paths) -> Result<Vec<PathBuf>> {
    let resolve = |folder: &PathBuf| {
        let found = folder.canonicalize().ok();
        found
            .filter(|path| path.is_dir() && path.parent().is_some())
            .with_context(|| format!("--writable: {} is not a folder below /", folder.display()))
    };
    let named = first.into_iter().chain(&paths.more_writable);
    let mut folders = named.map(resolve).collect::<Result<Vec<_>>>()?;
    folders.sort();
    folders.dedup_by(|inner, outer| inner.starts_with(outer));
    ensure!(
        folders.len() <= MAX_WRITABLE,
        "--writable: a guest takes {MAX_WRITABLE} folders; name one that holds several"
    );
    Ok(folders)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Config;

    #[test]
    fn every_folder_is_shared_once() {
        let words = ["/usr/share", "/etc", "/usr", "/etc/.", "/usr/bin"];
        let config = Config::from_options(words.map(|word| format!("--writable={word}"))).unwrap();
        assert_eq!(config.writable, Some("/usr/share".into()));
        let folders = writable(config.writable.as_ref(), &config.paths);
        assert_eq!(folders.unwrap(), ["/etc", "/usr"].map(Path::new));
    }

    #[test]
    fn the_last_kernel_wins() {
        let read = |words: &str| {
            let config = Config::from_options(words.split(' '))?;
            anyhow::Ok((config.kernel, config.paths.image))
        };
        let debug = read("--kernel /usr --kernel debug").unwrap();
        assert_eq!(debug, (Flavour::Debug, None));
        let image = read("--kernel stock --kernel /usr").unwrap().1;
        assert_eq!(image, Some("/usr".into()));
        let error = read("--kernel relaese").unwrap_err();
        assert!(error.to_string().contains("release, debug"), "{error}");
    }
}
