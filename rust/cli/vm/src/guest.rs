// SPDX-License-Identifier: GPL-2.0

//! The guest's initramfs: busybox, `qemu/init.sh`, its settings, the command.

use crate::{channels::Mode, cpio::Archive, disk::Drives, gdb::Debugger, Config, Kernel, Layout};
use anyhow::{ensure, Context, Result};
use std::{
    env,
    ffi::{OsStr, OsString},
    fs::File,
    io::{BufRead, BufReader, Read},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    process::Command,
};

const INIT: &str = include_str!("../../../../qemu/init.sh");
const MOUNT: &str = include_str!("../../../../qemu/mount.sh");
const BUSYBOX: &str = "/run/pagewise/busybox";
const APPLETS: &str = "/run/pagewise/bin";
const MODULE: &str = "/run/pagewise/pagewise.ko";
/// Where an exact guest has the programs that it was given.
const PROGRAMS: &str = "/usr/local/bin";

/// Quotes any bytes as one word for a POSIX shell.
pub(crate) fn quote(word: impl AsRef<OsStr>) -> Vec<u8> {
    let bytes = word.as_ref().as_bytes();
    if !bytes.is_empty()
        && bytes
            .iter()
            .all(|b| b.is_ascii_alphanumeric() || b"-_./,:=".contains(b))
    {
        return bytes.into();
    }
    let pieces: Vec<_> = bytes.split(|&byte| byte == b'\'').collect();
    [b"'", &pieces.join(&b"'\\''"[..])[..], b"'"].concat()
}

/// Quotes a word for a user to paste into a shell.
pub fn shell_word(word: impl AsRef<OsStr>) -> String {
    String::from_utf8_lossy(&quote(word)).into_owned()
}

fn assignment(name: &str, value: impl AsRef<OsStr>) -> Vec<u8> {
    [name.as_bytes(), b"=", &quote(value), b"\n"].concat()
}

fn is_bare(name: &Path) -> bool {
    !name.as_os_str().as_bytes().contains(&b'/')
}

pub(crate) struct Guest<'a> {
    pub(crate) config: &'a Config,
    pub(crate) layout: &'a Layout,
    pub(crate) drives: &'a Drives,
    pub(crate) mode: Mode,
    /// Absolute, in the order of their 9p tags.
    pub(crate) writable: &'a [PathBuf],
    pub(crate) kernel: &'a Kernel,
    pub(crate) debugger: Option<&'a Debugger>,
}

impl Guest<'_> {
    pub(crate) fn initramfs(&self) -> Result<Archive> {
        let (config, layout) = (self.config, self.layout);
        let mut archive = Archive::default();
        let busybox = layout.tool("busybox", "busybox-static")?;
        archive.copy(&busybox, BUSYBOX)?;
        archive.folder(APPLETS);
        for (fd, name) in ["stdin", "stdout", "stderr"].iter().enumerate() {
            archive.link(
                format!("/run/pagewise/dev/{name}"),
                format!("/proc/self/fd/{fd}"),
            );
        }
        self.add_modules(&mut archive)?;

        let cwd = self.cwd()?;
        let root = if config.exact {
            self.add_exact_root(&mut archive, &cwd)?;
            ""
        } else {
            for folder in [
                "root",
                "tmp/upper",
                "tmp/work",
                "mnt/upper/disk",
                "mnt/work",
            ] {
                archive.folder(folder);
            }
            "/root"
        };
        archive.file("/init", format!("#!{BUSYBOX} sh\nroot={root}\n{MOUNT}"));
        archive.file("/etc/fstab", fstab(root));
        archive.file("/run/pagewise/init", INIT);
        archive.file("/run/pagewise/settings", self.settings());
        archive.file("/run/pagewise/command", self.command(&cwd)?);
        ensure!(
            archive.size() * 3 < config.memory.bytes(),
            "the guest's files take {} MiB, too much for --memory {}; use --disk-from for data",
            archive.size() >> 20,
            config.memory
        );
        Ok(archive)
    }

    fn has_policies(&self) -> bool {
        matches!(self.kernel.policies(), Ok(Some(_)))
    }

    fn add_modules(&self, archive: &mut Archive) -> Result<()> {
        let mut add = |module: PathBuf, place: &str| {
            archive.copy(&module, place)?;
            self.debugger.map_or(Ok(()), |gdb| gdb.add_module(&module))
        };
        match self.kernel.policies() {
            Ok(Some(module)) => add(module, MODULE)?,
            Err(error) if !self.config.no_module => return Err(error),
            _ => {}
        }
        if self.drives.model_parameters().is_some() {
            let driver = self.kernel.module("pagewise_disk")?;
            add(driver, "/run/pagewise/pagewise_disk.ko")?;
        }
        for (index, name) in self.config.extra_modules().iter().enumerate() {
            let place = format!("/run/pagewise/modules/{index:02}.ko");
            add(self.kernel.module(name)?, &place)?;
        }
        Ok(())
    }

    fn cwd(&self) -> Result<PathBuf> {
        match (&self.config.cwd, self.config.exact) {
            (Some(cwd), true) => Ok(Path::new("/").join(cwd)),
            (None, true) => Ok("/tmp".into()),
            (Some(cwd), false) => Ok(std::path::absolute(cwd)?),
            (None, false) => env::current_dir().context("cannot find the current folder"),
        }
    }

    fn add_exact_root(&self, archive: &mut Archive, cwd: &Path) -> Result<()> {
        for folder in [
            "/dev",
            "/proc",
            "/sys",
            "/tmp",
            "/root",
            "/mnt/disk",
            "/run/pagewise/host",
        ] {
            archive.folder(folder);
        }
        archive.folder(cwd);
        for folder in self.writable {
            archive.folder(folder);
        }
        archive.file(
            "/etc/passwd",
            "root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\n",
        );
        archive.file("/etc/group", "root:x:0:\nnogroup:x:65534:\n");
        archive.file("/etc/hosts", "127.0.0.1 localhost pagewise\n");
        archive.link("/usr/bin/env", BUSYBOX);

        // Busybox's own shell would prefer its applets to the programs given.
        let mut programs = vec![PathBuf::from("/bin/sh")];
        programs.extend(self.config.programs.iter().cloned());
        let first = PathBuf::from(&self.config.command[0]);
        let on_host = if is_bare(&first) {
            self.layout.which(&first).is_some()
        } else {
            first.is_file()
        };
        if on_host && first != Path::new("sh") {
            programs.push(first);
        }
        let mut binaries = Vec::new();
        while let Some(name) = programs.pop() {
            let on_path = Path::new(PROGRAMS).join(name.file_name().unwrap_or_default());
            let (host, guest) = if is_bare(&name) {
                let missing = || format!("--program: {} is not on PATH", name.display());
                (self.layout.which(&name).with_context(missing)?, on_path)
            } else {
                archive.link(on_path, cwd.join(&name));
                (name.clone(), cwd.join(&name))
            };
            archive.copy(&host, guest)?;
            if !binaries.contains(&host) {
                programs.extend(interpreter(&host));
                binaries.push(host);
            }
        }
        for library in libraries(&binaries)? {
            archive.copy(&library, &library)?;
        }
        for file in &self.config.files {
            archive.copy(&file.host, cwd.join(&file.guest))?;
        }
        Ok(())
    }

    /// The variables that init.sh reads.
    fn settings(&self) -> Vec<u8> {
        let (config, drives) = (self.config, self.drives);
        let load = self.has_policies() && !config.no_module;
        let writable: Vec<_> = self.writable.iter().map(quote).collect();
        let gdb = self.debugger.map_or(Path::new(""), Debugger::folder);
        let (mode, stdin, terminal) = match self.mode {
            Mode::Exact => ("exact", false, String::new()),
            Mode::Batch { stdin } => ("batch", stdin, String::new()),
            Mode::Terminal { rows, columns } => {
                ("terminal", false, format!("rows {rows} cols {columns}"))
            }
        };
        // Multiplying by the golden ratio spreads neighbouring seeds far apart.
        let spread = config.seed.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        [
            assignment("mode", mode),
            assignment("thp", config.thp.map_or("", |thp| thp.name())),
            assignment("stdin", if stdin { "yes" } else { "" }),
            assignment("terminal", terminal),
            assignment("module", if load { MODULE } else { "" }),
            assignment("models", drives.model_parameters().unwrap_or_default()),
            assignment("filesystem", config.disk.map_or("", |disk| disk.name())),
            assignment(
                "disk",
                drives.disk.as_ref().map_or("", |drive| &drive.device),
            ),
            assignment(
                "swap",
                drives.swap.as_ref().map_or("", |drive| &drive.device),
            ),
            assignment(
                "huge_pages",
                config.huge_pages.map(|n| n.to_string()).unwrap_or_default(),
            ),
            assignment("writable", OsStr::from_bytes(&writable.join(&b' '))),
            assignment("gdb", gdb),
            assignment("ballast_pages", (1 + (spread >> 58)).to_string()),
            assignment("delay_us", ((spread >> 24) % 1_000_000).to_string()),
        ]
        .concat()
    }

    fn environment(&self) -> Result<Vec<(&str, OsString)>> {
        let (config, drives) = (self.config, self.drives);
        let mut path = if config.exact {
            vec![PROGRAMS.into()]
        } else {
            self.layout.search_path()
        };
        path.push(APPLETS.into());
        let term = env::var_os("TERM").filter(|_| matches!(self.mode, Mode::Terminal { .. }));
        let mut variables = vec![
            (
                "PATH",
                env::join_paths(path).context("cannot pass PATH to the guest")?,
            ),
            ("HOME", "/tmp".into()),
            ("TERM", term.unwrap_or("dumb".into())),
            ("PAGEWISE_SEED", config.seed.to_string().into()),
        ];
        if self.has_policies() {
            variables.push(("PAGEWISE_MODULE", MODULE.into()));
        }
        if let Some(disk) = &drives.disk {
            variables.push(("PAGEWISE_DISK", "/mnt/disk".into()));
            variables.push(("PAGEWISE_DISK_DEV", (&disk.device).into()));
        }
        variables.extend(
            drives
                .swap
                .iter()
                .map(|swap| ("PAGEWISE_SWAP_DEV", (&swap.device).into())),
        );
        variables.extend(
            config
                .env
                .iter()
                .map(|(name, value)| (name.as_str(), value.into())),
        );
        Ok(variables)
    }

    /// A script that becomes the command.
    fn command(&self, cwd: &Path) -> Result<Vec<u8>> {
        let shell = ["bash".into(), "--norc".into()];
        let words = if self.config.command.is_empty() {
            &shell
        } else {
            &self.config.command[..]
        };
        // Name the program in full, or busybox would run its applet instead.
        let name = Path::new(&words[0]);
        let program = match self.layout.which(name).filter(|_| is_bare(name)) {
            Some(_) if self.config.exact => Path::new(PROGRAMS).join(name),
            Some(path) => path,
            None => name.into(),
        };
        let mut script = b"echo 0 >/proc/self/oom_score_adj\n".to_vec();
        script.extend([b"cd ", &quote(cwd)[..], b" || exit 125\n"].concat());
        for (name, value) in self.environment()? {
            script.extend([b"export ", &assignment(name, value)[..]].concat());
        }
        let mut line = vec![b"exec -a".into(), quote(name), quote(program)];
        line.extend(words[1..].iter().map(quote));
        script.extend(line.join(&b' '));
        Ok(script)
    }
}

/// What is mounted before init.sh starts. An empty `root` is the initramfs.
fn fstab(root: &str) -> String {
    let mut table = String::new();
    if !root.is_empty() {
        table += &format!("host {root} 9p ro,trans=virtio,msize=512000,cache=loose\n");
        table += &format!("/run {root}/run none bind\n");
        // Writable in the guest alone, without hiding a checkout that is there.
        for dir in ["/tmp", "/mnt"] {
            let layers = format!("lowerdir={root}{dir},upperdir={dir}/upper,workdir={dir}/work");
            table += &format!("overlay {root}{dir} overlay {layers}\n");
        }
    }
    for (kind, dir) in [
        ("proc", "/proc"),
        ("sysfs", "/sys"),
        ("devtmpfs", "/dev"),
        ("cgroup2", "/sys/fs/cgroup"),
    ] {
        table += &format!("{kind} {root}{dir} {kind} defaults\n");
    }
    table
}

/// The program that a script's `#!` line names.
fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut line = String::new();
    BufReader::new(File::open(script).ok()?.take(256))
        .read_line(&mut line)
        .ok()?;
    let mut words = line.strip_prefix("#!")?.split_whitespace();
    words
        .find(|word| *word != "/usr/bin/env" && !word.starts_with('-'))
        .map(PathBuf::from)
}

/// Every shared library that these programs load, the loader included.
fn libraries(programs: &[PathBuf]) -> Result<Vec<PathBuf>> {
    // The status says nothing: ldd fails on scripts and static programs.
    let output = Command::new("ldd")
        .env("LC_ALL", "C")
        .arg("--")
        .args(programs)
        .output();
    let text = String::from_utf8_lossy(&output.context("cannot run ldd")?.stdout).into_owned();
    let mut found = Vec::new();
    for line in text.lines().filter_map(|line| line.strip_prefix('\t')) {
        let target = line.rsplit(" => ").next().unwrap_or(line);
        ensure!(target != "not found", "a program lacks a library: {line}");
        found.extend(
            target
                .rsplit_once(" (")
                .map(|(path, _)| PathBuf::from(path)),
        );
    }
    found.retain(|path| path.is_absolute());
    found.sort();
    found.dedup();
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{collection::vec, prelude::*};

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]
        #[test]
        fn a_shell_reads_back_any_quoted_word(
            words in vec(vec(prop_oneof![1u8.., Just(b'\''), Just(b'\\')], 0..12), 1..20)
        ) {
            let quoted: Vec<_> = words.iter().map(|word| quote(OsStr::from_bytes(word))).collect();
            let script = [&b"printf '%s\\0' "[..], &quoted.join(&b' ')].concat();
            let output = Command::new("sh").arg("-c").arg(OsStr::from_bytes(&script)).output().unwrap();
            prop_assert_eq!(output.stdout, [words.join(&0), vec![0]].concat());
        }
    }
}
