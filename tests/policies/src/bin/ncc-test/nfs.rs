// SPDX-License-Identifier: GPL-2.0

//! The kernel's own NFS server splices a growing log to its own client, over the loopback.
//!
//! The server is set up through its files in `/proc`, so no daemon or package is needed.

use crate::rig::{noise, same, Ncc, Sample, AWAY, EAGER, HOME};
use anyhow::{ensure, Context, Result};
use nix::{
    mount::{mount, umount2, MntFlags, MsFlags},
    sched::{sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};
use pagewise_kit::{self as kit, Mapping, Test, PAGE};
use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
};

pub const TESTS: &[Test] = &[("nfs_growing_log", growing_log)];

const NFSD: &str = "/proc/fs/nfsd";
const CLIENT: &str = "/tmp/nfs";
const RECOVERY: &str = "/tmp/nfs-recovery";
const RECORD: usize = 100;
/// The log repeats after this many bytes. No page starts as the one before it does.
const PERIOD: usize = 101 * RECORD;

/// The guest's disk, exported and mounted at [`CLIENT`] until drop.
struct Export;

impl Export {
    fn start() -> Result<Self> {
        if !Path::new(NFSD).exists() {
            return Err(kit::skip("needs the debug kernel"));
        }
        let attach = |source: &str, target: &str, kind: &str, options: &str| {
            let flags = MsFlags::empty();
            mount(Some(source), target, Some(kind), flags, Some(options))
                .with_context(|| format!("mounting {target}"))
        };
        attach("nfsd", NFSD, "nfsd", "")?;
        let export = Self;
        // Without a place for its list of clients, the server's grace period cannot be cut short.
        fs::create_dir_all(RECOVERY)?;
        for (file, value) in [
            ("nfsv4recoverydir", RECOVERY),
            ("versions", "-3 +4"),
            ("portlist", "tcp 2049"),
            ("threads", "1"),
            ("v4_end_grace", "Y"),
        ] {
            kit::write(format!("{NFSD}/{file}"), value)?;
        }
        // What mountd would answer: the client's domain, a read-only export, and its handle.
        let (disk, never) = (kit::disk()?.display().to_string(), i32::MAX);
        for (cache, entry) in [
            ("auth.unix.ip", format!("nfsd 127.0.0.1 {never} test")),
            ("nfsd.export", format!("test {disk} {never} 0x2401 0 0 0")),
            ("nfsd.fh", format!("test 1 \\x00000000 {never} {disk}")),
        ] {
            kit::write(format!("/proc/net/rpc/{cache}/channel"), entry)?;
        }
        fs::create_dir_all(CLIENT)?;
        let options = "vers=4.0,addr=127.0.0.1,clientaddr=127.0.0.1";
        attach("127.0.0.1:/", CLIENT, "nfs4", options)?;
        Ok(export)
    }

    /// Moves the caller and the server's thread to a node.
    fn pin_to_node(&self, node: usize) -> Result<()> {
        kit::pin_to_node(node)?;
        let cpus = sched_getaffinity(Pid::from_raw(0))?;
        for thread in kit::processes_named("nfsd")? {
            sched_setaffinity(thread, &cpus)?;
        }
        Ok(())
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        let _ = umount2(CLIENT, MntFlags::empty());
        let _ = kit::write(format!("{NFSD}/threads"), 0);
        let _ = umount2(NFSD, MntFlags::empty());
    }
}

/// Reads the last two pages and past the end, again and again. Returns the wrong replies.
fn follow(log: &File, pattern: &[u8], reads: u64) -> Result<u64> {
    let (mut buffer, mut end, mut wrong) = (Mapping::populated(4)?, 0usize, 0);
    for _ in 0..reads {
        let start = (end / PAGE).saturating_sub(1) * PAGE;
        let bytes = log.read_at(buffer.bytes(), start as u64)?;
        ensure!(start + bytes >= end, "the log has shrunk");
        let expected = &pattern[start % PERIOD..][..bytes];
        if let Err(error) = same(&buffer.bytes()[..bytes], expected, start) {
            println!("# {error}");
            wrong += 1;
        }
        end = start + bytes;
    }
    Ok(wrong)
}

fn growing_log() -> Result<()> {
    let (ncc, reads) = (Ncc::on(EAGER)?, kit::setting("NFS_READS", 1000)?);
    let (log, export) = (Sample::new(0)?, Export::start()?);
    let pattern = noise(PERIOD).repeat(3);
    let path = Path::new(CLIENT).join(log.path.strip_prefix(kit::disk()?)?);
    let mut options = File::options();
    let remote = options.read(true).custom_flags(libc::O_DIRECT).open(path)?;

    let done = AtomicBool::new(false);
    let append = || {
        kit::pin_to_node(HOME)?;
        for offset in (0..).step_by(RECORD).take_while(|_| !done.load(SeqCst)) {
            let record = &pattern[offset % PERIOD..][..RECORD];
            log.file.write_all_at(record, offset as u64)?;
            log.file.sync_data()?;
        }
        anyhow::Ok(())
    };
    let before = ncc.stat("replica_reads")?;
    let wrong = thread::scope(|scope| {
        let writer = scope.spawn(append);
        let pinned = export.pin_to_node(AWAY);
        let wrong = pinned.and_then(|()| follow(&remote, &pattern, reads));
        done.store(true, SeqCst);
        writer.join().expect("the writer does not panic").and(wrong)
    })?;

    let served = ncc.stat("replica_reads")? - before;
    let records = log.file.metadata()?.len() / RECORD as u64;
    println!("# {wrong} of {reads} replies wrong; {records} appends, {served} pages from replicas");
    ensure!(wrong == 0, "{wrong} replies were wrong");
    ensure!(served > 0, "no replica served the log");
    Ok(())
}
