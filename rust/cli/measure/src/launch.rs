// SPDX-License-Identifier: GPL-2.0

//! Starts a workload's scripts, each in its cgroup and its own process group.

use crate::{counters::PROBE, machine::Cgroup};
use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    mount::{mount, MsFlags},
    sched::{unshare, CloneFlags},
    sys::signal::SigSet,
};
use pagewise_measure::Plan;
use std::{
    env,
    ffi::{CString, OsString},
    fs, io,
    os::unix::{ffi::OsStrExt, fs::PermissionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

pub struct Launcher<'a> {
    plan: &'a Plan,
    path: OsString,
    /// The cgroup that the scripts know as `$CGROUP`.
    cgroup: PathBuf,
    /// If set, the scripts can write only here: each folder and where it appears.
    writable: Option<[(PathBuf, PathBuf); 3]>,
}

impl<'a> Launcher<'a> {
    pub fn new(plan: &'a Plan, cgroup: &Cgroup) -> Result<Self> {
        let inherited = env::var_os("PATH").unwrap_or_default();
        let folders = plan.path.iter().cloned();
        let mut writable = None;
        if plan.shared_machine && !plan.own_command {
            let shm = plan.scratch.join(".shm");
            fs::create_dir(&shm)?;
            fs::set_permissions(&shm, fs::Permissions::from_mode(0o1777))?;
            writable = Some([
                (plan.scratch.clone(), plan.scratch.clone()),
                (cgroup.path().into(), cgroup.path().into()),
                (shm, "/dev/shm".into()),
            ]);
        }
        Ok(Self {
            plan,
            path: env::join_paths(folders.chain(env::split_paths(&inherited)))?,
            cgroup: cgroup.path().into(),
            writable,
        })
    }

    /// The script waits for a line on its standard input. Joining a cgroup
    /// waits out an RCU grace period, which must not count as the job's time.
    pub fn spawn(&self, name: &str, script: &str, cgroup: &Cgroup) -> Result<Child> {
        let plan = self.plan;
        let script = format!("read -r _; exec </dev/null; {script}");
        let mut command = Command::new("/bin/sh");
        command
            .args(["-ec", &script, name])
            .envs(&plan.env)
            .env("PATH", &self.path)
            .env("SCRATCH", &plan.scratch)
            .env("CGROUP", &self.cgroup)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .process_group(0);
        if self.writable.is_some() {
            command.env("TMPDIR", &plan.scratch);
        }
        let procs = cgroup.path().join("cgroup.procs");
        let label = plan.modelled.then(|| name.to_owned());
        let writable = self.writable.clone();
        let folder = (!plan.own_command).then(|| plan.scratch.clone());
        let prepare = move || {
            SigSet::empty().thread_set_mask()?;
            fs::write("/proc/self/oom_score_adj", "0")?;
            fs::write(&procs, "0")?;
            if let Some(label) = &label {
                fs::write(format!("{PROBE}/workload"), label)?;
            }
            if let Some(writable) = &writable {
                confine(writable)?;
            }
            folder.as_ref().map_or(Ok(()), env::set_current_dir)
        };
        // SAFETY: this program has one thread, so no lock is held across the fork.
        unsafe { command.pre_exec(prepare) };
        command
            .spawn()
            .with_context(|| format!("cannot start '{name}'"))
    }
}

/// Gives this process a view of the files that is read-only but for `writable`.
fn confine(writable: &[(PathBuf, PathBuf)]) -> io::Result<()> {
    const NONE: Option<&str> = None;
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)?;
    set_read_only(Path::new("/"), true)?;
    for (folder, place) in writable {
        mount(Some(folder), place, NONE, MsFlags::MS_BIND, NONE)?;
        set_read_only(place, false)?;
    }
    Ok(())
}

/// Changes the mount at `path` and all below it.
fn set_read_only(path: &Path, read_only: bool) -> io::Result<()> {
    let flag = |wanted| if wanted { libc::MOUNT_ATTR_RDONLY } else { 0 };
    let attributes = libc::mount_attr {
        attr_set: flag(read_only),
        attr_clr: flag(!read_only),
        propagation: 0,
        userns_fd: 0,
    };
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the call reads the string and the structure, whose size it is given.
    let status = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            libc::AT_FDCWD,
            path.as_ptr(),
            libc::AT_RECURSIVE,
            &attributes,
            size_of_val(&attributes),
        )
    };
    Errno::result(status)?;
    Ok(())
}
