// SPDX-License-Identifier: GPL-2.0

//! Input for a compiler: small functions that call one another.

use anyhow::Result;
use std::io::{stdout, BufWriter, Write};

pub fn print(functions: u32, seed: u64) -> Result<()> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut out = BufWriter::new(stdout().lock());
    writeln!(out, "unsigned table[4096];\nunsigned f0(unsigned);")?;
    for index in 1..=functions {
        writeln!(out, "unsigned f{index}(unsigned x)\n{{")?;
        for _ in 0..4 {
            let (slot, bit, callee) = (rng.u32(..4096), rng.u32(..32), rng.u32(..index));
            writeln!(out, "\tif (x >> {bit} & 1)")?;
            writeln!(out, "\t\tx += f{callee}(x * table[{slot}]);")?;
        }
        writeln!(out, "\treturn x;\n}}")?;
    }
    Ok(out.flush()?)
}
