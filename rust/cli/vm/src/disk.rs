// SPDX-License-Identifier: GPL-2.0

//! The guest's disk and swap device, and their images on the host.

use crate::{
    host::{output_of, Scratch},
    Config, Filesystem, Layout, Size,
};
use anyhow::{bail, ensure, Context, Result};
use std::{
    io::Write,
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
    path::Path,
    process::Command,
};

/// Fixed, so that images of the same files have the same layout.
const UUID: &str = "70616765-7769-4365-8000-000000000001";
/// 2026-01-01, which is also when an exact guest's clock starts.
const CREATED: &str = "1767225600";
const MODELS: [&str; 3] = ["hdd", "ssd", "ram"];
const MIN_XFS: Size = Size::from_mib(300);

pub(crate) struct Drive {
    pub(crate) image: Scratch,
    pub(crate) size: Size,
    /// With a model, the guest's own driver serves the image from a PCI BAR.
    pub(crate) model: Option<String>,
    /// The device's path in the guest.
    pub(crate) device: String,
}

#[derive(Default)]
pub(crate) struct Drives {
    pub(crate) disk: Option<Drive>,
    pub(crate) swap: Option<Drive>,
}

impl Drives {
    /// Creates blank images.
    pub(crate) fn new(config: &Config) -> Result<Self> {
        let mut drives = Self::default();
        if config.disk.is_some() {
            drives.disk = Some(drives.next(config, config.disk_size, &config.disk_model)?);
        }
        if let Some(size) = config.swap {
            drives.swap = Some(drives.next(config, size, &config.swap_model)?);
        }
        Ok(drives)
    }

    fn next(&self, config: &Config, size: Size, model: &Option<String>) -> Result<Drive> {
        let model = model.clone().or_else(|| config.exact.then(|| "ssd".into()));
        let index = self
            .iter()
            .filter(|drive| drive.model.is_some() == model.is_some())
            .count();
        let letter = ["a", "b"][index];
        let image = Scratch::new()?;
        let (device, bytes) = match &model {
            Some(name) => {
                ensure!(
                    MODELS.contains(&name.as_str()),
                    "'{name}' is not a disk model; choose from {}",
                    MODELS.join(", ")
                );
                (
                    format!("/dev/pwd{letter}"),
                    size.bytes().next_power_of_two(),
                )
            }
            None => (format!("/dev/vd{letter}"), size.bytes()),
        };
        image
            .0
            .set_len(bytes)
            .context("cannot size the disk image")?;
        Ok(Drive {
            image,
            size,
            model,
            device,
        })
    }

    /// In the order of their PCI slots.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Drive> {
        self.disk.iter().chain(&self.swap)
    }

    /// The parameters of the disk model's module, if any drive needs it.
    pub(crate) fn model_parameters(&self) -> Option<String> {
        let (models, sizes): (Vec<_>, Vec<_>) = self
            .iter()
            .filter_map(|drive| Some((drive.model.as_deref()?, drive.size.mib().to_string())))
            .unzip();
        (!models.is_empty())
            .then(|| format!("model={} size_mib={}", models.join(","), sizes.join(",")))
    }

    /// Makes the disk's filesystem.
    pub(crate) fn format(&self, config: &Config, layout: &Layout) -> Result<()> {
        let (Some(drive), Some(filesystem)) = (&self.disk, config.disk) else {
            return Ok(());
        };
        let from = config.disk_from.as_deref();
        if let Some(from) = from {
            ensure!(
                from.is_dir(),
                "--disk-from: {} is not a folder",
                from.display()
            );
        }
        match filesystem {
            Filesystem::Ext4 => make_ext4(drive, from, layout),
            Filesystem::Xfs => make_xfs(drive, from, layout),
        }
        .with_context(|| format!("cannot make a {} {} disk", drive.size, filesystem.name()))
    }
}

fn make_ext4(drive: &Drive, from: Option<&Path>, layout: &Layout) -> Result<()> {
    let mut mkfs = Command::new(layout.tool("mkfs.ext4", "e2fsprogs")?);
    // The image is sparse, so nothing needs zeroing, now or after the mount.
    let extended = format!("hash_seed={UUID},root_owner=0:0,lazy_journal_init=1");
    mkfs.env("E2FSPROGS_FAKE_TIME", CREATED).args([
        "-q", "-F", "-b", "4096", "-m", "0", "-U", UUID, "-E", &extended,
    ]);
    if let Some(from) = from {
        mkfs.arg("-d").arg(from);
    }
    output_of(mkfs.arg(drive.image.path()).arg(drive.size.to_string())).map(drop)
}

fn make_xfs(drive: &Drive, from: Option<&Path>, layout: &Layout) -> Result<()> {
    ensure!(
        drive.size >= MIN_XFS,
        "XFS needs a --disk-size of at least {MIN_XFS}"
    );
    let mut mkfs = Command::new(layout.tool("mkfs.xfs", "xfsprogs")?);
    mkfs.args(["-q", "-f", "-m", &format!("uuid={UUID},reflink=1")])
        .args(["-d", &format!("size={}", drive.size.bytes())]);
    let mut listing = Scratch::new()?;
    if let Some(from) = from {
        let mut text = b"unused\n0 0\nd--755 0 0\n".to_vec();
        list_folder(from, Path::new("."), &mut text)?;
        listing.0.write_all(&text)?;
        mkfs.current_dir(from).arg("-p").arg(listing.path());
    }
    output_of(mkfs.arg(drive.image.path())).map(drop)
}

/// A name as one word of a prototype file, which has no way to quote.
fn word(name: &Path) -> Result<&[u8]> {
    let bytes = name.as_os_str().as_bytes();
    ensure!(
        !bytes.iter().any(u8::is_ascii_whitespace) && !bytes.starts_with(b":") && bytes != b"$",
        "mkfs.xfs cannot copy the name {name:?}; rename it, or use --disk ext4"
    );
    Ok(bytes)
}

/// Describes `root/folder` in the prototype format of mkfs.xfs.
fn list_folder(root: &Path, folder: &Path, text: &mut Vec<u8>) -> Result<()> {
    let mut entries = root
        .join(folder)
        .read_dir()
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .with_context(|| format!("cannot read {}", root.join(folder).display()))?;
    entries.sort_by_key(|entry| entry.file_name());
    for entry in entries {
        let (path, metadata) = (folder.join(entry.file_name()), entry.metadata()?);
        let (kind, source) = match metadata.file_type() {
            kind if kind.is_dir() => ('d', Default::default()),
            kind if kind.is_file() => ('-', path.clone()),
            kind if kind.is_symlink() => ('l', entry.path().read_link()?),
            _ => bail!(
                "{} is not a file, a folder or a link",
                entry.path().display()
            ),
        };
        text.extend(word(entry.file_name().as_ref())?);
        write!(
            text,
            " {kind}--{:03o} 0 0 ",
            metadata.permissions().mode() & 0o777
        )?;
        text.extend(word(&source)?);
        text.push(b'\n');
        if metadata.is_dir() {
            list_folder(root, &path, text)?;
        }
    }
    text.extend(b"$\n");
    Ok(())
}
