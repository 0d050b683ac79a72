// SPDX-License-Identifier: GPL-2.0

//! Works out each target's figure, and whether the target is met.

use crate::{
    expr::Reference,
    params::{self, Point},
    results::{Comparison, Status},
    verdict::{Figure, Verdict},
    workload::{Over, Target, Workload},
};
use anyhow::Result;

/// Judges every target over the headline's points, and `more` as far as measured.
pub fn judge(workload: &Workload, comparison: &Comparison, more: &[Point]) -> Result<Vec<Figure>> {
    let headline = params::points(&workload.params)?;
    let mut points: Vec<_> = headline.iter().map(|point| (point, true)).collect();
    let more = params::others(&headline, more);
    points.extend(more.into_iter().map(|point| (point, false)));
    let figure = |target| figure(workload, comparison, target, &points);
    Ok(workload.targets.iter().map(figure).collect())
}

fn figure(
    workload: &Workload,
    comparison: &Comparison,
    target: &Target,
    points: &[(&Point, bool)],
) -> Figure {
    let (mut values, mut wanted) = (Vec::new(), 0);
    let (mut seeds, mut spoiled) = (usize::MAX, false);
    for (point, required) in points.iter().filter(|(point, _)| target.covers(point)) {
        let mut fewest = usize::MAX;
        let value = target.value.eval(&mut |read: &Reference| {
            let mut labels = point.labels.clone();
            labels.extend(read.at.clone());
            let cell = comparison.cell(read.variant.as_ref()?, &labels)?;
            let mut good = cell.count(Status::Ok);
            if read.metric == "oom_kills" {
                good += cell.count(Status::Killed);
            }
            spoiled |= workload.variants[&cell.variant].enabled && good < cell.runs.len();
            if good == 0 && cell.count(Status::Killed) > 0 {
                // A baseline that never finishes drops out of min and max.
                return Some(f64::NAN);
            }
            fewest = fewest.min(good);
            Some(cell.spread(&read.metric)?.median)
        });
        let value = value.filter(|value| value.is_finite());
        wanted += usize::from(*required || value.is_some());
        if let Some(value) = value {
            values.push(value);
            seeds = seeds.min(fewest);
        }
    }

    values.sort_by(f64::total_cmp);
    let range = values.first().copied().zip(values.last().copied());
    let count = values.len() as f64;
    let value = range.map(
        |(low, high)| match (target.over, target.at_least.is_some()) {
            (Over::Worst, true) | (Over::Best, false) => low,
            (Over::Worst, false) | (Over::Best, true) => high,
            (Over::Mean, _) => values.iter().sum::<f64>() / count,
            (Over::Geomean, _) => {
                (values.iter().map(|value| value.ln()).sum::<f64>() / count).exp()
            }
        },
    );
    let value = value.filter(|value| value.is_finite());
    let verdict = match (value, target.at_most, target.at_least) {
        _ if spoiled => Verdict::Spoiled,
        (None, ..) => Verdict::NotMeasured,
        (_, None, None) => Verdict::Reported,
        (Some(value), Some(most), _) if value > most => Verdict::Missed,
        (Some(value), _, Some(least)) if value < least => Verdict::Missed,
        _ if values.len() < wanted => Verdict::MetInPart,
        _ => Verdict::Met,
    };
    Figure {
        title: target.title.clone(),
        unit: target.unit.clone(),
        at_most: target.at_most,
        at_least: target.at_least,
        over: target.over,
        value,
        range,
        points: (values.len(), wanted),
        seeds: if seeds == usize::MAX { 0 } else { seeds },
        verdict,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::tests::cell;

    /// `times` are off and on under the classic LRU, then under MGLRU.
    fn outcome(target: &str, times: [&[f64]; 4]) -> (Option<f64>, Verdict) {
        let text = format!(
            "version = 1\ntitle = 'T'\nrun = ''\nparams.lru = ['classic', 'mglru']\n\
             [[target]]\ntitle = 'F'\n{target}"
        );
        let workload = Workload::parse("token", &text).unwrap();
        let places = ["classic", "mglru"]
            .map(|lru| [("off", lru), ("on", lru)])
            .concat();
        let cells = places
            .iter()
            .zip(times)
            .filter(|(_, times)| !times.is_empty());
        let cells = cells.map(|((variant, lru), times)| cell(variant, &[("lru", lru)], times));
        let comparison = Comparison::new(&workload, cells.collect());
        let figure = judge(&workload, &comparison, &[]).unwrap().remove(0);
        (
            figure.value.map(|value| (value * 1e6).round() / 1e6),
            figure.verdict,
        )
    }

    #[test]
    fn points_reduce_as_the_target_says() {
        let times: [&[f64]; 4] = [&[8.0], &[1.0], &[4.0], &[2.0]];
        for (more, value, verdict) in [
            ("at_most = 0.3", 0.5, Verdict::Missed),
            ("at_least = 0.3", 0.125, Verdict::Missed),
            ("at_most = 0.3\nover = 'best'", 0.125, Verdict::Met),
            ("at_most = 0.3\nover = 'mean'", 0.3125, Verdict::Missed),
            ("at_most = 0.3\nover = 'geomean'", 0.25, Verdict::Met),
            ("where.lru = 'classic'", 0.125, Verdict::Reported),
        ] {
            let target = format!("value = 'on.time / off.time'\n{more}");
            assert_eq!(outcome(&target, times), (Some(value), verdict), "{more}");
        }
    }

    #[test]
    fn kills_and_gaps_never_pass_for_success() {
        use Verdict::*;
        let ratio = "value = 'on.time / off.time'\nat_most = 1";
        assert_eq!(
            outcome(ratio, [&[4.0], &[1.0, -0.1], &[4.0], &[1.0]]),
            (Some(0.25), Spoiled)
        );
        assert_eq!(
            outcome(ratio, [&[4.0], &[1.0], &[4.0], &[]]),
            (Some(0.25), MetInPart)
        );
        assert_eq!(outcome(ratio, [&[4.0], &[], &[], &[]]), (None, NotMeasured));

        let best = "value = 'on.time / min(off[lru=classic].time, off[lru=mglru].time)'";
        assert_eq!(
            outcome(best, [&[-0.1], &[2.0], &[4.0], &[1.0]]),
            (Some(0.5), Reported)
        );
        let kills = "value = 'on.oom_kills - off.oom_kills'\nat_most = 0";
        let times: [&[f64]; 4] = [&[1.0], &[1.0, -1.0, 1.0], &[-1.0], &[1.0]];
        assert_eq!(outcome(kills, times), (Some(1.0), Missed));
    }
}
