// SPDX-License-Identifier: GPL-2.0

//! Debugging a guest's kernel and modules.
//!
//! The machine starts stopped. gdb's script runs it until init has loaded the
//! modules, written their addresses to the third serial port, and called sync.

use crate::Kernel;
use anyhow::{Context, Result};
use std::{
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
};
use tempfile::TempDir;

/// A private folder with the socket, the scripts, and links to the symbols.
pub(crate) struct Debugger(TempDir);

impl Debugger {
    pub(crate) fn new(kernel: &Kernel) -> Result<Self> {
        let symbols = kernel
            .symbols()
            .context("--gdb needs the kernel's symbols")?;
        let debugger = Self(TempDir::with_prefix("pagewise-gdb-")?);
        symlink(symbols, debugger.folder().join("vmlinux"))?;
        let folder = debugger.folder().display();
        let script = format!(
            "set confirm off\n\
             file \"{folder}/vmlinux\"\n\
             target remote {folder}/socket\n\
             thbreak ksys_sync\n\
             continue\n\
             source {folder}/modules\n\
             set confirm on\n\
             echo The command is about to start. Set breakpoints, then continue.\\n\n"
        );
        fs::write(debugger.script(), script)?;
        Ok(debugger)
    }

    pub(crate) fn folder(&self) -> &Path {
        self.0.path()
    }

    pub(crate) fn script(&self) -> PathBuf {
        self.folder().join("gdbinit")
    }

    /// Whether QEMU has made the socket. gdb tries it only once.
    pub(crate) fn listens(&self) -> bool {
        self.folder().join("socket").exists()
    }

    /// Offers a module's symbols under the name that the kernel knows it by.
    pub(crate) fn add_module(&self, module: &Path) -> Result<()> {
        let unstripped = module.with_extension("ko.debug");
        let symbols = if unstripped.is_file() {
            &unstripped
        } else {
            module
        };
        let name = module.file_name().unwrap_or_default().to_string_lossy();
        let link = self.folder().join(name.replace('-', "_"));
        if !link.exists() {
            symlink(symbols, link)?;
        }
        Ok(())
    }

    /// QEMU's arguments. They must follow those of the first two serial ports.
    pub(crate) fn arguments(&self) -> [String; 7] {
        let folder = self.folder().display().to_string();
        let escaped = folder.replace(',', ",,");
        [
            "-S".into(),
            "-chardev".into(),
            format!("socket,id=gdb,path={escaped}/socket,server=on,wait=off"),
            "-gdb".into(),
            "chardev:gdb".into(),
            "-serial".into(),
            format!("file:{folder}/modules"),
        ]
    }
}
