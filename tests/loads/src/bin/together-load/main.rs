// SPDX-License-Identifier: GPL-2.0

//! Workload programs for `pagewise bench --policy together`.

mod bare;
mod churn;
mod usable;

use anyhow::{bail, Result};

const USAGE: &str = "usage: together-load COMMAND
  bare METRIC read|random|map|copy FILE   time one pass over a cached file
  bare METRIC anon|huge MIB               time the first touch of a heap
  create FILES MIB                        write that much data, in that many files
  churn FILES MIB PROCESSES CGROUPS       time a mix of operations on those files
  usable                                  report the memory that the kernel does not keep";

fn main() -> Result<()> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let seed = std::env::var("SEED").map_or(Ok(1), |seed| seed.parse())?;
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["bare", metric, operation, object] => {
            println!("@metric {metric} {}", bare::run(operation, object, seed)?);
            Ok(())
        }
        ["create", files, mib] => churn::Data::new(files.parse()?, mib.parse()?)?.create(),
        ["churn", files, mib, processes, cgroups] => {
            let data = churn::Data::new(files.parse()?, mib.parse()?)?;
            churn::run(&data, processes.parse()?, cgroups.parse()?, seed)
        }
        ["usable"] => usable::report(),
        _ => bail!(USAGE),
    }
}
