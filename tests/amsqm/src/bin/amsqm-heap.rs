// SPDX-License-Identifier: GPL-2.0

//! Synthetic heaps for `pagewise bench`: `amsqm-heap MODE SHAPE MIB SEED`.

use amsqm_tests::{regions, shuffled, Heap, PAGE, REGION, WORDS};
use anyhow::{bail, Context, Result};
use fastrand::Rng;
use std::{hint::black_box, thread::sleep, time::Duration};

const USAGE: &str = "usage: amsqm-heap MODE SHAPE MIB SEED
  hold     fill, keep hot for 5 s, and report memory and huge pages
           SHAPE: dense, shuffled, zeroed, sparse, prefix, stride, mixed, mixed-random,
           mixed-halves, scavenged or phases
  compute  fill every word, then sum and update them; SHAPE as for hold
  touch    write two words of each page, and no more; SHAPE as for hold
  lookup   like hold for 1 s, then measure random reads; SHAPE as for hold
  page     fill densely, then measure accesses; meant for a memory limit
           SHAPE: loop, uniform, scattered, clustered or objects";

/// The pages that a shape uses, in the order in which it first writes them.
fn layout(shape: &str, heap: &Heap, rng: &mut Rng) -> Result<Vec<usize>> {
    let count = heap.pages() / REGION;
    let mut pages = Vec::new();
    for region in 0..count {
        let whole = regions(region..region + 1);
        let dense = match shape {
            "dense" | "shuffled" | "zeroed" | "scavenged" | "phases" => true,
            "sparse" | "prefix" | "stride" => false,
            "mixed" => region % 2 == 0,
            "mixed-random" => rng.bool(),
            "mixed-halves" => region < count / 2,
            _ => bail!("no such shape: {shape}\n{USAGE}"),
        };
        match shape {
            _ if dense => pages.extend(whole),
            "sparse" => pages.extend(&shuffled(whole, rng)[..24]),
            "prefix" => pages.extend(whole.take(rng.usize(1..150))),
            "stride" => pages.extend(whole.step_by(2)),
            _ => pages.extend(whole.take(rng.usize(1..12))),
        }
    }
    if shape == "shuffled" {
        rng.shuffle(&mut pages);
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

fn compute(shape: &str, heap: &mut Heap, rng: &mut Rng) -> Result<()> {
    let pages = layout(shape, heap, rng)?;
    println!("@start");
    if shape == "zeroed" {
        pages.iter().for_each(|&page| heap.words(page).fill(0));
    }
    for pass in 1..=3u64 {
        for &page in &pages {
            let mut sum = page as u64;
            for word in heap.words(page) {
                sum = sum
                    .wrapping_mul(3)
                    .wrapping_add(if pass == 1 { 1 } else { *word });
                *word = sum;
            }
        }
    }
    println!("@stop");
    Ok(())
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
        "page" => page(shape, heap, rng),
        _ => bail!("no such mode: {mode}\n{USAGE}"),
    }
}
