// SPDX-License-Identifier: GPL-2.0

//! One mix of operations, spread over any amount of data, files, processes and cgroups.

use anyhow::{ensure, Context, Result};
use fastrand::Rng;
use pagewise_kit::{self as kit, Mapping, PAGE, PAGES_PER_MIB};
use std::{
    env,
    fs::{self, File},
    io::{Error, Read, Write},
    os::fd::AsRawFd,
    os::unix::{fs::FileExt, net::UnixStream},
    path::{Path, PathBuf},
    process,
    time::Instant,
};

/// What one operation reads or maps.
const CHUNK_PAGES: usize = 8;
const CHUNK: usize = CHUNK_PAGES * PAGE;
/// Operations that are measured, by all processes together.
const OPERATIONS: usize = 4000;
/// A process does this many before the next has its turn.
const TURN: usize = 10;
/// Each process has a sparse heap: a few pages in each of some huge pages' ranges.
const HEAP_REGIONS: usize = 4;
const REGION_PAGES: usize = 512;
const USED_PAGES: usize = 2;

pub struct Data {
    files: usize,
    chunks_per_file: usize,
}

impl Data {
    pub fn new(files: usize, mib: usize) -> Result<Self> {
        let chunks = mib * PAGES_PER_MIB / CHUNK_PAGES;
        ensure!(
            (1..=chunks).contains(&files),
            "{mib} MiB make 1 to {chunks} files"
        );
        Ok(Self {
            files,
            chunks_per_file: chunks / files,
        })
    }

    fn name(index: usize) -> String {
        format!("data{index}")
    }

    pub fn create(&self) -> Result<()> {
        let chunk = vec![1; CHUNK];
        for index in 0..self.files {
            let mut file = File::create(Self::name(index))?;
            (0..self.chunks_per_file).try_for_each(|_| file.write_all(&chunk))?;
        }
        Ok(())
    }

    /// Opens a file, and reads a chunk of it or, one time in four, maps one.
    fn visit(&self, rng: &mut Rng, buffer: &mut [u8]) -> Result<()> {
        let name = Self::name(rng.usize(..self.files));
        let file = File::open(&name).with_context(|| format!("cannot open {name}"))?;
        let chunk = rng.usize(..self.chunks_per_file);
        // Readahead would make the work depend on a file's length, so ask for just the chunk.
        let (start, length) = ((chunk * CHUNK).try_into()?, CHUNK.try_into()?);
        let fd = file.as_raw_fd();
        // SAFETY: the call takes no pointer.
        unsafe { libc::posix_fadvise(fd, start, length, libc::POSIX_FADV_WILLNEED) };
        if rng.usize(..4) == 0 {
            let pages = chunk * CHUNK_PAGES..(chunk + 1) * CHUNK_PAGES;
            Mapping::part(&file, pages, libc::PROT_READ, libc::MAP_PRIVATE)?.read_pages();
        } else {
            file.read_exact_at(buffer, (chunk * CHUNK) as u64)?;
        }
        Ok(())
    }
}

/// Takes a turn for each byte from `parent`, until that closes.
fn work(data: &Data, cgroup: &Path, mut parent: UnixStream, mut rng: Rng) -> Result<()> {
    kit::write(cgroup.join("cgroup.procs"), 0)?;
    let heap = Mapping::anonymous(HEAP_REGIONS * REGION_PAGES)?;
    let mut buffer = vec![0; CHUNK];
    while parent.read(&mut [0])? == 1 {
        for _ in 0..TURN {
            data.visit(&mut rng, &mut buffer)?;
            let page = rng.usize(..HEAP_REGIONS) * REGION_PAGES + rng.usize(..USED_PAGES);
            heap.set_word(page, 1);
        }
        parent.write_all(&[0])?;
    }
    Ok(())
}

fn make_cgroups(count: usize) -> Result<Vec<PathBuf>> {
    let top = PathBuf::from(env::var_os("CGROUP").context("$CGROUP is not set")?);
    let groups: Vec<_> = (0..count).map(|i| top.join(format!("group{i}"))).collect();
    groups.iter().try_for_each(fs::create_dir)?;
    // Only an empty cgroup can hand its controller down.
    for pid in kit::read(top.join("cgroup.procs"))?.lines() {
        kit::write(groups[0].join("cgroup.procs"), pid)?;
    }
    kit::write(top.join("cgroup.subtree_control"), "+memory")?;
    Ok(groups)
}

pub fn run(data: &Data, processes: usize, cgroups: usize, seed: u64) -> Result<()> {
    ensure!(
        (1..=processes).contains(&cgroups),
        "each cgroup needs a process"
    );
    let groups = make_cgroups(cgroups)?;
    let mut rng = Rng::with_seed(seed);
    let mut workers = Vec::new();
    for cgroup in groups.iter().cycle().take(processes) {
        let (ours, theirs) = UnixStream::pair()?;
        let rng = rng.fork();
        // SAFETY: this program has one thread.
        let pid = unsafe { libc::fork() };
        ensure!(pid >= 0, Error::last_os_error());
        if pid == 0 {
            drop((workers, ours));
            let result = work(data, cgroup, theirs, rng).inspect_err(|why| eprintln!("{why:#}"));
            process::exit(result.is_err().into());
        }
        workers.push(ours);
    }

    let take_turns = |turns| {
        for mut worker in workers.iter().cycle().take(turns) {
            worker.write_all(&[0])?;
            worker.read_exact(&mut [0]).context("a process failed")?;
        }
        anyhow::Ok(())
    };
    // Enough to fill the memory limit and turn some of it over.
    take_turns(processes + 2 * data.files * data.chunks_per_file / TURN)?;
    println!("@start");
    let start = Instant::now();
    take_turns(OPERATIONS / TURN)?;
    let micros = start.elapsed().as_secs_f64() * 1e6 / OPERATIONS as f64;
    println!("@stop\n@metric operation_us {micros}");
    Ok(())
}
