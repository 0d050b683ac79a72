// SPDX-License-Identifier: GPL-2.0

//! A mapping of replicas behaves as a mapping of the page cache does.

use crate::sys::{check, in_child};
use crate::{intact, ncc, replicated, PAGES};
use anyhow::{ensure, Result};
use libc::{MAP_PRIVATE, MAP_SHARED, PROT_READ, PROT_WRITE};
use pagewise_kit::{self as kit, Mapping, Test, PAGE};
use std::fs::File;
use std::io::Read;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::{ffi::OsStrExt, fs::FileExt};
use std::path::Path;

const NEW: u64 = 0xfeed_face;

pub const TESTS: &[Test] = &[
    ("a write shows in a shared mapping", || {
        write_shows(MAP_SHARED)
    }),
    ("a write shows in a private mapping", || {
        write_shows(MAP_PRIVATE)
    }),
    ("a store through another mapping shows", store_shows),
    ("a punched hole shows", punch_shows),
    ("truncation zeroes the tail and raises SIGBUS", truncation),
    (
        "a private write copies, and survives a writer",
        copy_on_write,
    ),
    ("a private page that KSM found zero stays so", merged_zeroes),
    ("a debugger's write stays private", debugger_write),
    ("a pinned page follows the file", pin),
    ("a futex in a shared mapping works", futex),
    ("mlock keeps the file's pages resident", mlock),
    ("smaps counts each page once", smaps),
    ("dropping caches frees mapped replicas", || {
        survives(kit::drop_caches)
    }),
    ("switching off frees mapped replicas", || {
        survives(|| ncc().disable())
    }),
    ("unloading frees mapped replicas", || {
        survives(|| kit::unload_module().and_then(|()| kit::load_module()))
    }),
];

fn writable(path: &Path) -> Result<File> {
    Ok(File::options().read(true).write(true).open(path)?)
}

fn overwrite(path: &Path, page: usize) -> Result<()> {
    Ok(writable(path)?.write_all_at(&NEW.to_ne_bytes(), (page * PAGE) as u64)?)
}

fn write_shows(flags: i32) -> Result<()> {
    let (path, map) = replicated(flags)?;
    overwrite(&path, 40)?;
    ensure!(map.word(40) == NEW && map.word(41) == 42);
    Ok(())
}

fn store_shows() -> Result<()> {
    let (path, map) = replicated(MAP_SHARED)?;
    let writer = Mapping::file(&writable(&path)?, PROT_READ | PROT_WRITE, MAP_SHARED)?;
    for value in NEW..NEW + 4 {
        writer.set_word(40, value);
        ensure!(map.word(40) == value && Mapping::read_only(&path, MAP_SHARED)?.word(40) == value);
    }
    Ok(())
}

fn punch_shows() -> Result<()> {
    let (path, map) = replicated(MAP_SHARED)?;
    let (file, mode) = (
        writable(&path)?,
        libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE,
    );
    // SAFETY: The call takes no pointer.
    check(
        "fallocate",
        unsafe { libc::fallocate(file.as_raw_fd(), mode, 40 * PAGE as i64, PAGE as i64 + 8) }
            .into(),
    )?;
    ensure!((39..43).map(|page| map.word(page)).eq([40, 0, 0, 43]));
    Ok(())
}

fn truncation() -> Result<()> {
    let (path, map) = replicated(MAP_SHARED)?;
    let name = std::ffi::CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: `name` is a C string. Truncating by name opens no file.
    check(
        "truncate",
        unsafe { libc::truncate(name.as_ptr(), 300 + 40 * PAGE as i64) }.into(),
    )?;
    // SAFETY: The address is inside the last page of the file.
    let tail = unsafe { map.address(40).cast::<u64>().add(100).read_volatile() };
    ensure!(map.word(40) == 41 && tail == 0);
    let status = in_child(|| map.word(41) == 0)?;
    ensure!(libc::WIFSIGNALED(status) && libc::WTERMSIG(status) == libc::SIGBUS);
    Ok(())
}

fn copy_on_write() -> Result<()> {
    let (path, map) = replicated(MAP_PRIVATE)?;
    // SAFETY: The range is the mapping.
    check(
        "mprotect",
        unsafe { libc::mprotect(map.address(0), PAGES * PAGE, PROT_READ | PROT_WRITE) }.into(),
    )?;
    map.set_word(40, 7);
    ensure!(
        intact(&Mapping::read_only(&path, MAP_SHARED)?),
        "the write reached the replica"
    );
    // Now that it has private pages, fork copies this mapping's page table.
    let status = in_child(|| overwrite(&path, 41).is_ok() && map.word(41) == NEW)?;
    ensure!(status == 0 && map.word(40) == 7 && map.word(41) == NEW);
    Ok(())
}

fn merged_zeroes() -> Result<()> {
    let ksm = Path::new("/sys/kernel/mm/ksm");
    if !ksm.exists() {
        return Err(kit::skip("this kernel has no KSM"));
    }
    let (path, map) = replicated(MAP_PRIVATE)?;
    // SAFETY: The page is inside the mapping, and is written once it is writable.
    unsafe {
        let page = map.address(40);
        check(
            "mprotect",
            libc::mprotect(page, PAGE, PROT_READ | PROT_WRITE).into(),
        )?;
        page.cast::<u8>().write_bytes(0, PAGE);
        check(
            "madvise",
            libc::madvise(page, PAGE, libc::MADV_MERGEABLE).into(),
        )?;
    }
    kit::write(ksm.join("use_zero_pages"), 1)?;
    kit::write(ksm.join("run"), 1)?;
    let merged = || Ok(kit::read(ksm.join("ksm_zero_pages"))? != "0");
    kit::wait_until("KSM to merge the page", 60, merged)?;
    kit::write(ksm.join("run"), 0)?;

    let mut pinned = [1; 8];
    File::open("/proc/self/mem")?.read_exact_at(&mut pinned, map.address(40) as u64)?;
    overwrite(&path, 41)?;
    ensure!(pinned == [0; 8] && map.word(40) == 0 && map.word(41) == NEW);
    Ok(())
}

fn debugger_write() -> Result<()> {
    let (path, map) = replicated(MAP_PRIVATE)?;
    writable(Path::new("/proc/self/mem"))?
        .write_all_at(&NEW.to_ne_bytes(), map.address(40) as u64)?;
    ensure!(map.word(40) == NEW && intact(&Mapping::read_only(&path, MAP_SHARED)?));
    Ok(())
}

fn pin() -> Result<()> {
    let (path, map) = replicated(MAP_SHARED)?;
    let mut ends = [0; 2];
    let span = libc::iovec {
        iov_base: map.address(40),
        iov_len: 8,
    };
    // SAFETY: `pipe` fills `ends` with descriptors that nothing else owns, and `span` is mapped.
    let (mut reader, _writer) = unsafe {
        check("pipe", libc::pipe(ends.as_mut_ptr()).into())?;
        check("vmsplice", libc::vmsplice(ends[1], &span, 1, 0) as i64)?;
        (File::from_raw_fd(ends[0]), File::from_raw_fd(ends[1]))
    };
    overwrite(&path, 40)?;
    let mut word = [0; 8];
    reader.read_exact(&mut word)?;
    ensure!(u64::from_ne_bytes(word) == NEW, "the pipe holds a replica");
    Ok(())
}

fn futex() -> Result<()> {
    let (_, map) = replicated(MAP_SHARED)?;
    // SAFETY: Waking only looks the address up.
    check("futex", unsafe {
        libc::syscall(libc::SYS_futex, map.address(40), libc::FUTEX_WAKE, 1)
    })
}

/// A field of the mapping's entry in smaps, in pages.
fn smaps_pages(map: &Mapping, field: &str) -> Result<usize> {
    let (smaps, start) = (
        kit::read("/proc/self/smaps")?,
        format!("{:x}-", map.address(0) as usize),
    );
    let mut entry = smaps.lines().skip_while(|line| !line.starts_with(&start));
    let value = entry
        .find_map(|line| line.strip_prefix(field))
        .unwrap_or_default();
    Ok(value.trim_end_matches("kB").trim().parse::<usize>()? * 1024 / PAGE)
}

fn mlock() -> Result<()> {
    let (path, map) = replicated(MAP_SHARED)?;
    // The second half merges with the first, which must stay locked.
    for half in [0, PAGES / 2] {
        // SAFETY: The range is inside the mapping.
        let result = unsafe { libc::mlock(map.address(half), PAGES / 2 * PAGE) };
        check("mlock", result.into())?;
    }
    overwrite(&path, 40)?;
    kit::drop_caches()?;
    ensure!(smaps_pages(&map, "Rss:")? == PAGES && map.word(40) == NEW);
    Ok(())
}

fn smaps() -> Result<()> {
    let (_, map) = replicated(MAP_SHARED)?;
    for field in ["Rss:", "Pss:", "Private_Clean:"] {
        ensure!(smaps_pages(&map, field)? == PAGES, "{field} is wrong");
    }
    Ok(())
}

fn survives(event: fn() -> Result<()>) -> Result<()> {
    let (path, map) = replicated(MAP_SHARED)?;
    event()?;
    ensure!(map.percent_on(1)? == 0, "replicas are still mapped");
    overwrite(&path, 40)?;
    ensure!(map.word(40) == NEW && map.word(41) == 42);
    Ok(())
}
