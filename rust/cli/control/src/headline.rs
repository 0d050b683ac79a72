// SPDX-License-Identifier: GPL-2.0

//! The one line that sums up what a policy is doing.

use crate::sysfs::Policy;

/// Sums up the time between two readings, for the policies that are known here.
pub(crate) fn headline(before: &Policy, now: &Policy) -> Option<String> {
    let gain = |name: &str| {
        Some(
            now.stats
                .get(name)?
                .number()?
                .saturating_sub(before.stats.get(name)?.number()?),
        )
    };
    match now.name.as_str() {
        "ncc" => {
            let local = gain("local_reads")? + gain("replica_reads")?;
            let remote = gain("remote_reads")?;
            (local + remote > 0).then(|| {
                format!(
                    "{:.1}% of reads local",
                    local as f64 * 100.0 / (local + remote) as f64
                )
            })
        }
        _ => None,
    }
}
