// SPDX-License-Identifier: GPL-2.0

//! The one line that sums up what a policy is doing.

use crate::sysfs::Policy;

fn percent(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 * 100.0 / whole as f64)
}

/// Sums up the time between two readings, for the policies that are known here.
pub(crate) fn headline(before: &Policy, now: &Policy) -> Option<String> {
    let level = |name: &str| now.stats.get(name)?.number();
    let gain = |name: &str| Some(level(name)?.saturating_sub(before.stats.get(name)?.number()?));
    Some(match now.name.as_str() {
        "ncc" => {
            let local = gain("local_reads")? + gain("replica_reads")?;
            format!(
                "{:.1}% of reads local",
                percent(local, local + gain("remote_reads")?)?
            )
        }
        "token" => format!(
            "jobs holding a token: {}, waiting: {}",
            level("holders")?,
            level("waiters")?
        ),
        "dulo" => {
            let long = gain("evicted_sequential")?;
            let all = long + gain("evicted_random")? + gain("evicted_unknown")?;
            format!(
                "{:.0}% of evicted pages were in sequences",
                percent(long, all)?
            )
        }
        "amsqm" => {
            let counts = [
                gain("base_faults")?,
                gain("mthp_faults")?,
                gain("huge_faults")?,
            ];
            let [base, middle, huge] = counts.map(|count| percent(count, counts.iter().sum()));
            format!(
                "faults: {:.0}% 4 KiB, {:.0}% 16 KiB to 1 MiB, {:.0}% 2 MiB",
                base?, middle?, huge?
            )
        }
        "srm" => {
            let runs = || gain("confined")?.checked_div(gain("runs")?);
            let runs = runs().map(|pages| format!("; file pages take one in runs of {pages}"));
            let colors = now.tunables.get("colors")?;
            format!("{colors} colours{}", runs.unwrap_or_default())
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::Value;

    #[test]
    fn the_local_share_is_that_of_the_interval() {
        let ncc = |counts: [u64; 3]| {
            let names = ["local_reads", "replica_reads", "remote_reads"].map(String::from);
            let stats = names.into_iter().zip(counts.map(Value::Number)).collect();
            Policy {
                name: "ncc".into(),
                stats,
                ..Policy::default()
            }
        };
        let (before, now) = (ncc([5, 0, 100]), ncc([9, 3, 101]));
        assert_eq!(headline(&before, &now).unwrap(), "87.5% of reads local");
        assert_eq!(headline(&now, &now), None);
    }
}
