// SPDX-License-Identifier: GPL-2.0

//! The kernel that a guest boots, and the files that belong to it.

use crate::{Config, Flavour, Layout};
use anyhow::{ensure, Context, Result};
use clap::ValueEnum;
use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
};

const IMAGE: &str = "bzImage";
const POLICIES: &str = "pagewise";
/// Where a bzImage has the signature of its boot header.
const SIGNATURE_AT: usize = 0x202;

pub struct Kernel {
    pub image: PathBuf,
    /// Which of our builds it is, if it is one.
    flavour: Option<Flavour>,
    layout: Layout,
}

fn same_contents(a: &Path, b: &Path) -> bool {
    let size = |path: &Path| path.metadata().map(|data| data.len()).ok();
    size(a) == size(b) && fs::read(a).is_ok_and(|a| fs::read(b).is_ok_and(|b| a == b))
}

/// The image that a user means: the file, or the one in that folder or build tree.
fn locate(path: &Path) -> Result<PathBuf> {
    let inside = [path.join(IMAGE), path.join("arch/x86/boot").join(IMAGE)];
    let image = inside.iter().find(|file| file.is_file());
    let image = std::path::absolute(image.map_or(path, PathBuf::as_path))?;
    let mut start = Vec::new();
    File::open(&image)?.take(4096).read_to_end(&mut start)?;
    let signature = start.get(SIGNATURE_AT..SIGNATURE_AT + 4);
    ensure!(
        signature == Some(b"HdrS") || start.starts_with(b"\x7fELF"),
        "it is not an x86 kernel image"
    );
    Ok(image)
}

impl Kernel {
    pub fn find(config: &Config, layout: &Layout) -> Result<Self> {
        let (image, flavour) = match &config.paths.image {
            None => (layout.built(config.kernel, IMAGE)?, Some(config.kernel)),
            Some(path) => {
                let image = locate(path).with_context(|| format!("--kernel {}", path.display()))?;
                let is_copy = |flavour: &Flavour| {
                    let built = layout.built(*flavour, IMAGE);
                    built.is_ok_and(|built| same_contents(&built, &image))
                };
                let flavour = Flavour::value_variants().iter().copied().find(is_copy);
                (image, flavour)
            }
        };
        Ok(Self {
            image,
            flavour,
            layout: layout.clone(),
        })
    }

    pub(crate) fn is(&self, flavour: Flavour) -> bool {
        self.flavour == Some(flavour)
    }

    /// A file beside the image, or else of the build that the image is a copy of.
    fn file(&self, name: &str) -> Result<PathBuf> {
        let beside = self.image.with_file_name(name);
        match self.flavour {
            _ if beside.is_file() => Ok(beside),
            Some(flavour) => self.layout.built(flavour, name),
            None => anyhow::bail!("there is no {name} beside {}", self.image.display()),
        }
    }

    /// A module by its name, or by a path that ends in `.ko`.
    pub fn module(&self, name: &str) -> Result<PathBuf> {
        match name.ends_with(".ko") {
            true => Ok(std::path::absolute(name)?),
            false => self.file(&format!("{name}.ko")),
        }
    }

    /// The policies' module, unless this kernel has none.
    pub fn policies(&self) -> Result<Option<PathBuf>> {
        match self.flavour {
            Some(Flavour::Stock) => Ok(None),
            Some(_) => self.module(POLICIES).map(Some),
            None => Ok(self.module(POLICIES).ok()),
        }
    }

    /// The names of the kernel's addresses.
    pub(crate) fn map(&self) -> Option<PathBuf> {
        self.file("System.map").ok()
    }

    /// The uncompressed kernel: beside the image, or at the top of its build tree.
    pub(crate) fn symbols(&self) -> Result<PathBuf> {
        let top = self.image.ancestors().nth(4);
        let top = top.filter(|top| self.image.starts_with(top.join("arch")));
        let in_tree = top.map(|top| top.join("vmlinux"));
        let in_tree = in_tree.filter(|file| file.is_file());
        in_tree.map_or_else(|| self.file("vmlinux"), Ok)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_image_gets_only_modules_that_were_built_for_it() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().join(name);
        for (name, contents) in [
            ("release/bzImage", "\x7fELF ours"),
            ("release/pagewise.ko", ""),
            ("copy", "\x7fELF ours"),
            ("other", "\x7fELF mine"),
            ("tree/arch/x86/boot/bzImage", "\x7fELF tree"),
            ("tree/arch/x86/boot/pagewise.ko", ""),
            ("tree/vmlinux", ""),
            ("notes", "text"),
        ] {
            fs::create_dir_all(path(name).with_file_name("")).unwrap();
            fs::write(path(name), contents).unwrap();
        }
        let layout = Layout {
            root: folder.path().into(),
            bin: path("bin"),
        };
        let find = |name| {
            let config = Config::from_options(["--kernel".into(), path(name)])?;
            Kernel::find(&config, &layout)
        };
        let module = |name| find(name).unwrap().policies().unwrap();
        assert_eq!(module("copy"), Some(path("release/pagewise.ko")));
        assert_eq!(module("other"), None);
        assert_eq!(module("tree"), Some(path("tree/arch/x86/boot/pagewise.ko")));
        let symbols = find("tree").unwrap().symbols().unwrap();
        assert_eq!(symbols, path("tree/vmlinux"));
        let error = format!("{:#}", find("notes").err().unwrap());
        assert!(error.contains("not an x86 kernel image"), "{error}");
    }
}
