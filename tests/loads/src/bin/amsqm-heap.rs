// SPDX-License-Identifier: GPL-2.0

//! Synthetic heaps for `pagewise bench`: `amsqm-heap MODE SHAPE MIB SEED`.

use anyhow::{bail, Context, Result};
use fastrand::Rng;
use nix::sys::signal::{kill, Signal};
use nix::sys::wait::waitpid;
use nix::unistd::{fork, pause, ForkResult};
use pagewise_kit::{
    heap::{regions, shuffled, Heap, REGION, WORDS},
    meminfo, PAGE,
};
use std::time::{Duration, Instant};
use std::{hint::black_box, thread::sleep};

const USAGE: &str = "usage: amsqm-heap MODE SHAPE MIB SEED
  hold     fill, keep hot for 5 s, and report memory and huge pages
           SHAPE: dense, backwards, shuffled, by-region, sweeps, columns, zeroed, sparse,
           sparse-shuffled, quarter-shuffled, prefix, stride, mixed, mixed-random,
           mixed-halves, mixed-shuffled, scavenged or phases
  linger   like hold, but for a minute, which gives khugepaged time
  snapshot fill, fork, write scattered pages, and report the slowest write; SHAPE as for hold
  compute  fill every word, then sum and update them; SHAPE as for hold
  threads  like compute, with a quarter of the heap for each of four threads
  touch    write two words of each page, and no more; SHAPE as for hold
  lookup   like hold for 1 s, then measure random reads; SHAPE as for hold
  page     fill densely, then measure accesses; meant for a memory limit
           SHAPE: loop, uniform, scattered, clustered or objects
           With FREE_KIB set, first lock all of the machine's free memory but that much";

/// The pages that a shape uses, in the order in which it first writes them.
fn layout(shape: &str, heap: &Heap, rng: &mut Rng) -> Result<Vec<usize>> {
    let count = heap.pages() / REGION;
    let mut pages = Vec::new();
    for region in 0..count {
        let whole = regions(region..region + 1);
        let dense = match shape {
            "dense" | "backwards" | "shuffled" | "by-region" | "sweeps" | "columns" => true,
            "zeroed" | "scavenged" | "phases" => true,
            "sparse" | "sparse-shuffled" | "quarter-shuffled" | "prefix" | "stride" => false,
            "mixed" | "mixed-shuffled" => region % 2 == 0,
            "mixed-random" => rng.bool(),
            "mixed-halves" => region < count / 2,
            _ => bail!("no such shape: {shape}\n{USAGE}"),
        };
        match shape {
            _ if dense => pages.extend(whole),
            "sparse" => pages.extend(&shuffled(whole, rng)[..24]),
            "sparse-shuffled" | "mixed-shuffled" => pages.extend(&shuffled(whole, rng)[..32]),
            "quarter-shuffled" => pages.extend(&shuffled(whole, rng)[..REGION / 4]),
            "prefix" => pages.extend(whole.take(rng.usize(1..150))),
            "stride" => pages.extend(whole.step_by(2)),
            _ => pages.extend(whole.take(rng.usize(1..12))),
        }
    }
    match shape {
        _ if shape.ends_with("shuffled") => rng.shuffle(&mut pages),
        "backwards" => pages.reverse(),
        "sweeps" => pages.sort_by_key(|page| page % 16),
        "columns" => pages.sort_by_key(|page| page % REGION),
        "by-region" => {
            let order = shuffled(0..count, rng).into_iter();
            let each = order.flat_map(|region| shuffled(regions(region..region + 1), rng));
            pages = each.collect();
        }
        _ => {}
    }
    Ok(pages)
}

fn keep_hot(heap: &mut Heap, pages: &[usize], tenths: usize) {
    for _ in 0..tenths {
        heap.write(pages.iter().copied());
        sleep(Duration::from_millis(100));
    }
}

/// Gives back all but the first `keep` pages of each region, as a garbage collector does.
fn scavenge(heap: &mut Heap, which: std::ops::Range<usize>, keep: usize) -> Result<Vec<usize>> {
    let mut kept = Vec::new();
    for region in which {
        let pages = regions(region..region + 1);
        heap.advise(pages.start + keep..pages.end, libc::MADV_DONTNEED)?;
        kept.extend(pages.take(keep));
    }
    Ok(kept)
}

/// Builds a shape, and returns the pages that it leaves in use.
fn build(shape: &str, heap: &mut Heap, rng: &mut Rng) -> Result<Vec<usize>> {
    let count = heap.pages() / REGION;
    let mut pages = layout(shape, heap, rng)?;
    match shape {
        "zeroed" => heap.clear(pages.iter().copied()),
        "scavenged" => {
            keep_hot(heap, &pages, 5);
            pages = scavenge(heap, 0..count, 40)?;
        }
        "phases" => {
            // One half is dense while the other is sparse; then they change places.
            let (first, second) = (regions(0..count / 2), regions(count / 2..count));
            pages = first.chain(second.clone().step_by(64)).collect();
            keep_hot(heap, &pages, 10);
            pages = scavenge(heap, 0..count / 2, 8)?;
            pages.extend(shuffled(second, rng));
        }
        _ => {}
    }
    heap.write(pages.iter().copied());
    Ok(pages)
}

/// Prints the cgroup's memory, and the share of the fully used regions that huge pages map.
fn report(when: &str, heap: &Heap, pages: &[usize]) -> Result<()> {
    let cgroup = std::env::var("CGROUP").context("CGROUP must name the cgroup's folder")?;
    let bytes: f64 = pagewise_kit::read(format!("{cgroup}/memory.current"))?.parse()?;
    println!("@metric {when}_mib {}", bytes / f64::from(1 << 20));
    let mut used = vec![0; heap.pages() / REGION];
    pages.iter().for_each(|page| used[page / REGION] += 1);
    let dense = used.iter().filter(|&&count| count == REGION).count() * REGION;
    let huge = heap.usage()?.huge.min(dense);
    let percent = if dense == 0 {
        0.0
    } else {
        100.0 * huge as f64 / dense as f64
    };
    println!("@metric {when}_huge_percent {percent}");
    Ok(())
}

fn update(heap: &mut Heap, pages: &[usize]) {
    for pass in 1..=3u64 {
        for &page in pages {
            let mut sum = page as u64;
            for word in heap.words(page) {
                sum = sum
                    .wrapping_mul(3)
                    .wrapping_add(if pass == 1 { 1 } else { *word });
                *word = sum;
            }
        }
    }
}

fn compute(shape: &str, heap: &mut Heap, rng: &mut Rng) -> Result<()> {
    let pages = layout(shape, heap, rng)?;
    println!("@start");
    if shape == "zeroed" {
        pages.iter().for_each(|&page| heap.words(page).fill(0));
    }
    update(heap, &pages);
    println!("@stop");
    Ok(())
}

fn threads(shape: &str, regions: usize, rng: &mut Rng) -> Result<()> {
    let mut parts = Vec::new();
    for _ in 0..4 {
        let heap = Heap::new(regions.div_ceil(4))?;
        parts.push((layout(shape, &heap, rng)?, heap));
    }
    println!("@start");
    std::thread::scope(|scope| {
        for (pages, heap) in &mut parts {
            scope.spawn(|| update(heap, pages));
        }
    });
    println!("@stop");
    Ok(())
}

/// Rewrites a tenth of the pages while a child shares them, as a store does during a save.
fn snapshot(heap: &mut Heap, pages: &[usize], rng: &mut Rng) -> Result<()> {
    let scattered = shuffled(pages.iter().copied(), rng);
    let scattered = &scattered[..pages.len() / 10];
    println!("@start");
    // SAFETY: The process has one thread.
    let ForkResult::Parent { child } = (unsafe { fork() })? else {
        loop {
            pause();
        }
    };
    let mut slowest = Duration::ZERO;
    for batch in scattered.chunks(64) {
        for &page in batch {
            let start = Instant::now();
            heap.write([page]);
            slowest = slowest.max(start.elapsed());
        }
        sleep(Duration::from_millis(100));
    }
    println!("@metric slowest_write_us {}", slowest.as_secs_f64() * 1e6);
    report("shared", heap, pages)?;
    kill(child, Signal::SIGKILL)?;
    waitpid(child, None)?;
    keep_hot(heap, scattered, 45);
    report("held", heap, pages)
}

/// Locks memory in base pages until only `kib` are free.
fn ballast(kib: u64) -> Result<Heap> {
    const STEP: usize = 16;
    let mut heap = Heap::new(meminfo("MemTotal")? as usize * 1024 / PAGE / REGION)?;
    heap.advise(heap.all(), libc::MADV_NOHUGEPAGE)?;
    // The per-CPU lists are used up first, and `MemFree` does not count them.
    let mut locked = 0;
    while let surplus @ 1.. = meminfo("MemFree")?.saturating_sub(kib) as usize {
        let pages = (surplus * 1024 / PAGE / 2).max(STEP);
        heap.lock(locked..locked + pages, true)?;
        locked += pages;
    }
    Ok(heap)
}

fn lookup(heap: &mut Heap, pages: &[usize], rng: &mut Rng) {
    println!("@start");
    for _ in 0..200_000 {
        let page = pages[rng.usize(..pages.len())];
        black_box(heap.words(page)[rng.usize(..WORDS)]);
    }
    println!("@stop");
}

fn page(shape: &str, heap: &mut Heap, rng: &mut Rng) -> Result<()> {
    const OBJECT: usize = 16;
    let count = heap.pages();
    let order = match shape {
        "scattered" => shuffled(heap.all(), rng),
        _ => heap.all().collect(),
    };
    heap.write(heap.all());
    println!("@start");
    let mut object = 0;
    for step in 0..2 * count {
        let page = match shape {
            "loop" => step % count,
            "uniform" => rng.usize(..count),
            // Nine accesses in ten go to a third of the pages.
            "scattered" | "clustered" if rng.u8(..10) > 0 => order[rng.usize(..count / 3)],
            "scattered" | "clustered" => order[rng.usize(count / 3..count)],
            "objects" => {
                if step % OBJECT == 0 {
                    object = rng.usize(..count / OBJECT);
                }
                object * OBJECT + step % OBJECT
            }
            _ => bail!("no such shape: {shape}\n{USAGE}"),
        };
        heap.verify([page])?;
        heap.write([page]);
    }
    println!("@stop");
    Ok(())
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [mode, shape, mib, seed] = &arguments[..] else {
        bail!(USAGE);
    };
    let mib: usize = mib.parse().context("MIB must be a number")?;
    let rng = &mut Rng::with_seed(seed.parse().context("SEED must be a number")?);
    let heap = &mut Heap::new((mib << 20).div_ceil(REGION * PAGE).max(2))?;
    match mode.as_str() {
        "hold" => {
            let pages = build(shape, heap, rng)?;
            report("filled", heap, &pages)?;
            keep_hot(heap, &pages, 45);
            report("held", heap, &pages)?;
            heap.verify(pages)
        }
        "linger" => {
            let pages = build(shape, heap, rng)?;
            for _ in 0..60 {
                heap.write(pages.iter().copied());
                sleep(Duration::from_secs(1));
            }
            report("held", heap, &pages)?;
            heap.verify(pages)
        }
        "snapshot" => {
            let pages = build(shape, heap, rng)?;
            keep_hot(heap, &pages, 5);
            snapshot(heap, &pages, rng)?;
            heap.verify(pages)
        }
        "lookup" => {
            let pages = build(shape, heap, rng)?;
            keep_hot(heap, &pages, 10);
            lookup(heap, &pages, rng);
            report("held", heap, &pages)
        }
        "touch" => {
            let pages = layout(shape, heap, rng)?;
            println!("@start");
            heap.write(pages);
            println!("@stop");
            Ok(())
        }
        "compute" => compute(shape, heap, rng),
        "threads" => threads(shape, heap.pages() / REGION, rng),
        "page" => {
            let free = std::env::var("FREE_KIB").ok().map(|kib| kib.parse());
            let free = free.transpose().context("FREE_KIB must be a number")?;
            let _ballast = free.map(ballast).transpose()?;
            page(shape, heap, rng)
        }
        _ => bail!("no such mode: {mode}\n{USAGE}"),
    }
}
