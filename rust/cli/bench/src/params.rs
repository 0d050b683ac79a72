// SPDX-License-Identifier: GPL-2.0

//! A workload's parameters, and the points that sweeping them gives.

use anyhow::{bail, ensure, Context, Error, Result};
use serde::Deserialize;
use std::collections::BTreeMap;
use toml::Value;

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
        let mut choices = Vec::<Choice>::new();
        for value in values {
            let choice = Choice::try_from(value)?;
            let repeated = choices.iter().any(|other| other.name == choice.name);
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

/// Every combination.
pub fn points(axes: &Axes) -> Vec<Point> {
    let mut points = vec![Point::default()];
    for (name, axis) in axes {
        let mut next = Vec::new();
        for point in &points {
            for choice in &axis.0 {
                let mut point = point.clone();
                point.choose(name, choice);
                next.push(point);
            }
        }
        points = next;
    }
    points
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
pub fn substitute(mut text: &str, values: &Labels) -> Result<String> {
    let mut result = String::new();
    while let Some((before, rest)) = text.split_once("${") {
        let (name, after) = rest.split_once('}').context("a '${' is never closed")?;
        let value = values.get(name);
        result += before;
        result += value.with_context(|| format!("there is no parameter '{name}'"))?;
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
        let points = points(&toml::from_str(text).unwrap());
        let names: Vec<_> = points.iter().map(|point| describe(&point.values)).collect();
        assert_eq!(names[1], "a=true n=1 pair=y");
        assert_eq!(names[2], "a=3 n=2.5 pair=x");
        assert_eq!(describe(&points[3].labels), "n=2.5 pair=y");
        assert_eq!(
            substitute("${a}M$x${n}", &points[0].values).unwrap(),
            "3M$x1"
        );
        assert!(substitute("${b}", &points[0].values).is_err());
    }

    proptest! {
        #[test]
        fn every_combination_comes_once(sizes in proptest::collection::vec(1usize..4, 0..4)) {
            let axis = |size| Axis((0..size).map(|n| Choice::plain(&format!("{n}"))).collect());
            let axes = sizes.iter().enumerate().map(|(i, &size)| (format!("p{i}"), axis(size)));
            let all = points(&axes.collect());
            let distinct: std::collections::BTreeSet<_> = all.iter().map(|p| &p.labels).collect();
            prop_assert_eq!(distinct.len(), all.len());
            prop_assert_eq!(all.len(), sizes.iter().product::<usize>());
        }
    }
}
