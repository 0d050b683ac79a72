// SPDX-License-Identifier: GPL-2.0

//! A user's own image, and gdb.

use crate::{awkward_folder, shell, vm};
use anyhow::{ensure, Context, Result};
use std::{
    fs,
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

pub fn own_image() -> Result<()> {
    let folder = awkward_folder()?;
    let image = folder.path().join("vmlinuz");
    // Padding makes it none of our builds.
    fs::write(
        &image,
        [fs::read("build/release/bzImage")?, vec![0; 512]].concat(),
    )?;
    let boot = || {
        let mut command = vm("--kernel");
        let output = shell(command.arg(&image), "ls /sys/kernel/mm").output()?;
        ensure!(output.status.success(), "{output:?}");
        let has = |bytes, word| String::from_utf8_lossy(bytes).contains(word);
        Ok((
            has(&output.stdout, "pagewise"),
            has(&output.stderr, "without the module"),
        ))
    };
    ensure!(
        boot()? == (false, true),
        "a foreign module was not left out"
    );
    fs::copy(
        "build/release/pagewise.ko",
        folder.path().join("pagewise.ko"),
    )?;
    ensure!(
        boot()? == (true, false),
        "the module beside it was not loaded"
    );
    Ok(())
}

pub fn gdb_shows_source() -> Result<()> {
    let script = "echo 1 >/sys/kernel/mm/pagewise/ncc/enabled; exit 7";
    let mut guest = shell(&mut vm("--gdb"), script)
        .stderr(Stdio::piped())
        .spawn()?;
    let mut messages = BufReader::new(guest.stderr.take().context("no pipe")?);
    let mut invitation = String::new();
    messages.read_line(&mut invitation)?;
    let (_, attach) = invitation
        .trim()
        .split_once("terminal: ")
        .context(invitation.clone())?;
    let steps =
        "-ex 'break pagewise_register' -ex continue -ex backtrace -ex up -ex list -ex detach";
    let gdb = Command::new("sh")
        .args(["-c", &format!("{attach} -batch -nx {steps}")])
        .output()?;
    let status = guest.wait()?;
    let said = String::from_utf8_lossy(&gdb.stdout);
    let has_line = |file| {
        said.lines()
            .any(|line| line.starts_with('#') && line.contains(file))
    };
    ensure!(
        has_line("mm/pagewise/core.c:") && has_line("rust/module/"),
        "{gdb:?}"
    );
    ensure!(
        said.contains("pagewise_register(hook"),
        "no source text in {said}"
    );
    ensure!(status.code() == Some(7), "the guest went on to {status}");
    Ok(())
}
