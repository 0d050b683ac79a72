// SPDX-License-Identifier: GPL-2.0

//! What to boot and what to run in it: the options of `pagewise vm`.

use crate::{paths, Accel, Distance, Filesystem, Flavour, Paths, Size, Thp};
use anyhow::{anyhow, ensure, Result};
use clap::{value_parser, ArgAction, Parser};
use std::{ffi::OsString, path::PathBuf, str::FromStr};

/// A host file or folder to copy into an exact guest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GuestFile {
    pub host: PathBuf,
    /// Relative paths start from the command's working folder.
    pub guest: PathBuf,
}

impl FromStr for GuestFile {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (host, guest) = text.rsplit_once(':').unwrap_or((text, text));
        if host.is_empty() || guest.is_empty() {
            return Err("expected HOST or HOST:GUEST");
        }
        Ok(Self {
            host: host.into(),
            guest: guest.into(),
        })
    }
}

fn variable(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.into(), value.into()))
        .ok_or("expected NAME=VALUE")
}

/// A guest and its command.
#[derive(Clone, Debug, clap::Args)]
pub struct Config {
    // First, since each later field takes its option away.
    #[command(flatten)]
    pub paths: Paths,
    /// The kernel to boot: release, debug, stock (no patches, no module), or an image's path
    #[arg(long, default_value = "release", help_heading = "Kernel",
          value_parser = paths::flavour_or_path())]
    pub kernel: Flavour,
    /// Do not load the module
    #[arg(long, help_heading = "Kernel")]
    pub no_module: bool,
    /// Load another module: one of this kernel's by name, or a .ko file (repeatable)
    #[arg(long = "insmod", value_name = "NAME", help_heading = "Kernel")]
    pub modules: Vec<String>,
    /// Add to the kernel's command line (repeatable)
    #[arg(long, value_name = "ARG", help_heading = "Kernel")]
    pub append: Vec<String>,
    /// Transparent huge pages [default: the kernel's, which is never up to 512M]
    #[arg(long, value_name = "MODE", help_heading = "Kernel")]
    pub thp: Option<Thp>,
    /// Reserve this many 2 MiB hugetlb pages
    #[arg(long, value_name = "N", help_heading = "Kernel")]
    pub huge_pages: Option<u32>,
    /// Wait for gdb, and print the command that attaches it
    #[arg(long, help_heading = "Kernel")]
    pub gdb: bool,

    /// NUMA nodes, 1 to 8
    #[arg(long, value_name = "N", default_value = "1", help_heading = "Machine",
          value_parser = value_parser!(u32).range(1..=8))]
    pub nodes: u32,
    /// CPUs, split over the nodes [default: one a node, at least 2; exact: 1]
    #[arg(long, value_name = "N", help_heading = "Machine",
          value_parser = value_parser!(u32).range(1..=64))]
    pub cpus: Option<u32>,
    /// Memory, split over the nodes
    #[arg(
        long,
        value_name = "SIZE",
        default_value = "512M",
        help_heading = "Machine"
    )]
    pub memory: Size,
    /// The distance between two nodes, 11 to 254 (repeatable) [default: 20]
    #[arg(long = "distance", value_name = "A:B=D", help_heading = "Machine")]
    pub distances: Vec<Distance>,
    /// Give this node no memory (repeatable)
    #[arg(
        long,
        value_name = "NODE",
        value_delimiter = ',',
        help_heading = "Machine"
    )]
    pub memoryless: Vec<u32>,
    /// Give this node no CPUs (repeatable)
    #[arg(
        long,
        value_name = "NODE",
        value_delimiter = ',',
        help_heading = "Machine"
    )]
    pub cpuless: Vec<u32>,
    /// QEMU's CPU model [default: max,-erms,-fsrm; under KVM: host]
    #[arg(long, value_name = "MODEL", help_heading = "Machine")]
    pub cpu: Option<String>,
    /// KVM or emulation; auto takes KVM where it works
    #[arg(long, default_value = "auto", help_heading = "Machine")]
    pub accel: Accel,
    /// Load a QEMU plugin, which implies emulation (repeatable)
    #[arg(long, value_name = "PATH[,ARG=VALUE...]", help_heading = "Machine")]
    pub plugin: Vec<String>,
    /// Pass one more argument to QEMU (repeatable)
    #[arg(
        long = "qemu-arg",
        value_name = "ARG",
        allow_hyphen_values = true,
        help_heading = "Machine"
    )]
    pub qemu_args: Vec<OsString>,

    /// Mount a fresh disk at /mnt/disk
    #[arg(long, value_name = "FILESYSTEM", help_heading = "Storage")]
    pub disk: Option<Filesystem>,
    /// The disk's size
    #[arg(
        long,
        value_name = "SIZE",
        default_value = "512M",
        requires = "disk",
        help_heading = "Storage"
    )]
    pub disk_size: Size,
    /// Fill the disk with a copy of this folder
    #[arg(long, value_name = "DIR", requires = "disk", help_heading = "Storage")]
    pub disk_from: Option<PathBuf>,
    /// Time the disk's requests as hdd, ssd or ram [exact: ssd]
    #[arg(
        long,
        value_name = "MODEL",
        requires = "disk",
        help_heading = "Storage"
    )]
    pub disk_model: Option<String>,
    /// Add a swap device
    #[arg(long, value_name = "SIZE", help_heading = "Storage")]
    pub swap: Option<Size>,
    /// Time swap's requests as hdd, ssd or ram [exact: ssd]
    #[arg(
        long,
        value_name = "MODEL",
        requires = "swap",
        help_heading = "Storage"
    )]
    pub swap_model: Option<String>,
    /// Let the guest write to this host folder, at the same path (repeatable)
    #[arg(long, value_name = "DIR", action = ArgAction::Append, help_heading = "Storage")]
    pub writable: Option<PathBuf>,

    /// Run on a clock that counts instructions, without the host's files
    #[arg(long, help_heading = "Exact runs")]
    pub exact: bool,
    /// Runs with the same seed are identical; another seed perturbs the run
    #[arg(
        long,
        value_name = "N",
        default_value = "1",
        help_heading = "Exact runs"
    )]
    pub seed: u64,
    /// Copy in a host program, with its libraries (repeatable)
    #[arg(long = "program", value_name = "NAME", help_heading = "Exact runs")]
    pub programs: Vec<PathBuf>,
    /// Copy in a host file or folder (repeatable)
    #[arg(
        long = "file",
        value_name = "HOST[:GUEST]",
        help_heading = "Exact runs"
    )]
    pub files: Vec<GuestFile>,

    /// Stop the guest after this many seconds of the host's clock
    #[arg(long, value_name = "SECONDS", help_heading = "Command",
          value_parser = value_parser!(u64).range(1..))]
    pub timeout: Option<u64>,
    /// Set an environment variable (repeatable)
    #[arg(long, value_name = "NAME=VALUE", value_parser = variable, help_heading = "Command")]
    pub env: Vec<(String, String)>,
    /// The working folder [default: the current one; exact: /tmp]
    #[arg(long, value_name = "DIR", help_heading = "Command")]
    pub cwd: Option<PathBuf>,
    /// Give the command this terminal, as a shell gets
    #[arg(long, conflicts_with = "exact", help_heading = "Command")]
    pub tty: bool,
    /// Copy the kernel's console to standard error as it appears
    #[arg(long, help_heading = "Command")]
    pub console: bool,
    /// The command and its arguments [default: a shell]
    #[arg(last = true)]
    pub command: Vec<OsString>,
}

#[derive(Parser)]
#[command(name = "vm", no_binary_name = true, args_override_self = true)]
struct Options {
    #[command(flatten)]
    config: Config,
}

impl Default for Config {
    fn default() -> Self {
        Options::parse_from([""; 0]).config
    }
}

impl Config {
    /// Parses the words that would follow `pagewise vm`. Later options win.
    pub fn from_options(words: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self> {
        Options::try_parse_from(words.into_iter().map(Into::<OsString>::into))
            .map(|options| options.config)
            .map_err(|error| {
                let text = error.to_string();
                let cause = text.split("\n\n").next().unwrap_or_default();
                anyhow!("{}", cause.trim_start_matches("error: "))
            })
    }

    /// Refuses combinations that no guest could honour.
    pub(crate) fn check(&self) -> Result<()> {
        if self.exact {
            ensure!(
                !self.command.is_empty(),
                "an exact run needs a command after --"
            );
            ensure!(
                self.cpus.unwrap_or(1) == 1,
                "an exact run has one CPU: with more, it would not repeat"
            );
        } else {
            ensure!(
                self.files.iter().all(|file| file.host == file.guest),
                "--file HOST:GUEST needs --exact; other guests see the host's files in place"
            );
        }
        ensure!(
            self.accel != Accel::Kvm || !self.needs_emulation(),
            "--exact and --plugin need emulation; leave out --accel kvm"
        );
        let huge_mib = 2 * u64::from(self.huge_pages.unwrap_or(0));
        ensure!(
            huge_mib * 10 <= u64::from(self.memory.mib()) * 9,
            "huge pages may take at most 90% of --memory {}",
            self.memory
        );
        for (name, _) in &self.env {
            ensure!(
                name.starts_with(|c: char| !c.is_ascii_digit())
                    && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_'),
                "--env: '{name}' is not a variable name"
            );
        }
        Ok(())
    }

    /// The modules to load first. The memory model is blind without its probe.
    pub(crate) fn extra_modules(&self) -> Vec<&str> {
        let mut names: Vec<_> = self.modules.iter().map(String::as_str).collect();
        let modelled = self
            .plugin
            .iter()
            .any(|plugin| plugin.contains("libpagewise_plugin.so"));
        if modelled && !names.contains(&"pagewise_probe") {
            names.push("pagewise_probe");
        }
        names
    }

    pub(crate) fn needs_emulation(&self) -> bool {
        self.exact || !self.plugin.is_empty()
    }
}
