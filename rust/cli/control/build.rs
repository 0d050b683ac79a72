// SPDX-License-Identifier: GPL-2.0

//! Joins the files of `Documentation/ABI`, for `abi.rs` to include.

use std::{env, fs, io, path::Path};

const ABI: &str = "../../../Documentation/ABI";

fn main() -> io::Result<()> {
    println!("cargo:rerun-if-changed={ABI}");
    let mut paths: Vec<_> = fs::read_dir(ABI)?
        .flatten()
        .map(|entry| entry.path())
        .collect();
    paths.sort();
    let texts = paths
        .iter()
        .map(fs::read_to_string)
        .collect::<io::Result<Vec<_>>>()?;
    let out = env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR");
    fs::write(Path::new(&out).join("abi.txt"), texts.join("\n"))
}
