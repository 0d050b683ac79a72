// SPDX-License-Identifier: GPL-2.0

//! A workload's parameters, and the points that sweeping them gives.

use crate::budget::{map_bytes, Budget};
use anyhow::{bail, ensure, Context, Error, Result};
use serde::Deserialize;
use std::collections::{BTreeMap, HashSet};
use toml::Value;

const MAX_POINTS: usize = 10_000;

/// Parameters by name.
pub type Labels = BTreeMap<String, String>;

/// A string, number or truth value of the declaration, as text.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Value")]
pub struct Text(pub String);

impl TryFrom<Value> for Text {
    type Error = Error;

    fn try_from(value: Value) -> Result<Self> {
        match value {
            Value::String(text) => Ok(Self(text)),
            Value::Array(_) | Value::Table(_) => bail!("expected a single value"),
            other => Ok(Self(other.to_string())),
        }
    }
}

/// One value of a parameter, and the parameters that it sets with it.
#[derive(Clone, Debug)]
pub struct Choice {
    pub name: String,
    pub implies: Labels,
}

impl TryFrom<Value> for Choice {
    type Error = Error;

    fn try_from(value: Value) -> Result<Self> {
        let Value::Table(table) = value else {
            return Ok(Self::plain(&Text::try_from(value)?.0));
        };
        let text = |(name, value)| Ok((name, Text::try_from(value)?.0));
        let mut implies: Labels = table.into_iter().map(text).collect::<Result<_>>()?;
        let name = implies.remove("name").context("each table needs a name")?;
        Ok(Self { name, implies })
    }
}

impl Choice {
    pub fn plain(name: &str) -> Self {
        Self {
            name: name.into(),
            implies: Labels::new(),
        }
    }
}

/// The values of one parameter; never empty.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Value")]
pub struct Axis(pub Vec<Choice>);

impl TryFrom<Value> for Axis {
    type Error = Error;

    fn try_from(value: Value) -> Result<Self> {
        let values = match value {
            Value::Array(values) => values,
            single => vec![single],
        };
        let (mut choices, mut names) = (Vec::new(), HashSet::new());
        for value in values {
            let choice = Choice::try_from(value)?;
            let repeated = !names.insert(choice.name.clone());
            ensure!(!repeated, "'{}' is listed twice", choice.name);
            choices.push(choice);
        }
        ensure!(!choices.is_empty(), "the list is empty");
        Ok(Self(choices))
    }
}

pub type Axes = BTreeMap<String, Axis>;

/// One choice on every axis.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Point {
    /// What names the point.
    pub labels: Labels,
    /// The same, and all that they imply.
    pub values: Labels,
}

impl Point {
    pub fn choose(&mut self, axis: &str, choice: &Choice) {
        self.labels.insert(axis.into(), choice.name.clone());
        self.values.insert(axis.into(), choice.name.clone());
        self.values.extend(choice.implies.clone());
    }
}

/// Every combination. The last axis changes fastest.
pub fn points(axes: &Axes) -> Result<Vec<Point>> {
    let sizes = axes.values().map(|axis| axis.0.len());
    let count = sizes.fold(1, usize::saturating_mul);
    ensure!(
        count <= MAX_POINTS,
        "the sweep has more than {MAX_POINTS} points"
    );
    let mut budget = Budget::sweep();
    let point = |index: usize| {
        let (mut point, mut stride) = (Point::default(), count);
        for (name, Axis(choices)) in axes {
            stride /= choices.len();
            point.choose(name, &choices[index / stride % choices.len()]);
        }
        budget.spend(map_bytes(&point.labels) + map_bytes(&point.values))?;
        Ok(point)
    };
    (0..count).map(point).collect()
}

/// Those of `more` that are not among `points`.
pub fn others<'a>(points: &[Point], more: &'a [Point]) -> Vec<&'a Point> {
    let known: HashSet<_> = points.iter().map(|point| &point.labels).collect();
    let new = more.iter().filter(|point| !known.contains(&point.labels));
    new.collect()
}

/// Whether `whole` agrees with everything in `part`.
pub fn includes(whole: &Labels, part: &Labels) -> bool {
    part.iter()
        .all(|(name, value)| whole.get(name) == Some(value))
}

/// As in `fs=xfs lru=mglru`.
pub fn describe<'a>(labels: impl IntoIterator<Item = (&'a String, &'a String)>) -> String {
    let pairs = labels
        .into_iter()
        .map(|(name, value)| format!("{name}={value}"));
    pairs.collect::<Vec<_>>().join(" ")
}

/// Replaces each `${NAME}`.
pub fn substitute(mut text: &str, values: &Labels, budget: &mut Budget) -> Result<String> {
    let mut result = String::new();
    while let Some((before, rest)) = text.split_once("${") {
        let (name, after) = rest.split_once('}').context("a '${' is never closed")?;
        let value = values.get(name);
        let value = value.with_context(|| format!("there is no parameter '{name}'"))?;
        budget.spend(value.len())?;
        result.extend([before, value]);
        text = after;
    }
    Ok(result + text)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_table_sets_its_keys_together() {
        let text = r#"n = [1, 2.5]
            pair = [{ name = "x", a = 3 }, { name = "y", a = true }]"#;
        let points = points(&toml::from_str(text).unwrap()).unwrap();
        let names: Vec<_> = points.iter().map(|point| describe(&point.values)).collect();
        assert_eq!(names[1], "a=true n=1 pair=y");
        assert_eq!(names[2], "a=3 n=2.5 pair=x");
        assert_eq!(describe(&points[3].labels), "n=2.5 pair=y");
        let fill = |text| substitute(text, &points[0].values, &mut Budget::text());
        assert_eq!(fill("${a}M$x${n}").unwrap(), "3M$x1");
        assert!(fill("${b}").is_err());
    }

    proptest! {
        #[test]
        fn every_combination_comes_once(sizes in proptest::collection::vec(1usize..4, 0..4)) {
            let axis = |size| Axis((0..size).map(|n| Choice::plain(&format!("{n}"))).collect());
            let axes = sizes.iter().enumerate().map(|(i, &size)| (format!("p{i}"), axis(size)));
            let all = points(&axes.collect()).unwrap();
            let distinct: std::collections::BTreeSet<_> = all.iter().map(|p| &p.labels).collect();
            prop_assert_eq!(distinct.len(), all.len());
            prop_assert_eq!(all.len(), sizes.iter().product::<usize>());
        }
    }
}
