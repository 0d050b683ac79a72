// SPDX-License-Identifier: GPL-2.0

//! Reads and faults with no work around them, where a hook weighs most.

use anyhow::{bail, Context, Result};
use pagewise_kit::{Mapping, PAGE, PAGES_PER_MIB};
use std::{fs::File, os::unix::fs::FileExt, time::Instant};

fn nanoseconds_per_page(pages: usize, pass: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    pass()?;
    Ok(start.elapsed().as_nanos() as f64 / pages as f64)
}

fn heap(mib: usize, huge: bool) -> Result<f64> {
    let pages = mib * PAGES_PER_MIB;
    nanoseconds_per_page(pages, || {
        let heap = Mapping::anonymous(pages)?;
        if !huge {
            heap.advise(0..pages, libc::MADV_NOHUGEPAGE)?;
        }
        heap.write_pages();
        Ok(())
    })
}

/// Returns the nanoseconds for each page. Mapping and unmapping are included.
pub fn run(operation: &str, object: &str, seed: u64) -> Result<f64> {
    if let "anon" | "huge" = operation {
        return heap(object.parse()?, operation == "huge");
    }
    let file = File::open(object).with_context(|| format!("cannot open {object}"))?;
    let pages = file.metadata()?.len() as usize / PAGE;
    match operation {
        "read" | "random" => {
            let mut offsets: Vec<_> = (0..pages).map(|page| (page * PAGE) as u64).collect();
            if operation == "random" {
                fastrand::Rng::with_seed(seed).shuffle(&mut offsets);
            }
            let mut buffer = [0; PAGE];
            nanoseconds_per_page(pages, || {
                for &offset in &offsets {
                    file.read_exact_at(&mut buffer, offset)?;
                }
                Ok(())
            })
        }
        "map" | "copy" => nanoseconds_per_page(pages, || {
            let map = |rights| Mapping::part(&file, 0..pages, rights, libc::MAP_PRIVATE);
            match operation {
                "copy" => map(pagewise_kit::READ_WRITE)?.write_pages(),
                _ => map(libc::PROT_READ)?.read_pages(),
            }
            Ok(())
        }),
        _ => bail!("there is no operation '{operation}'"),
    }
}
