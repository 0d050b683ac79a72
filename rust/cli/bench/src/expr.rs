// SPDX-License-Identifier: GPL-2.0

//! The arithmetic of targets and derived metrics.

use crate::params::Labels;
use anyhow::{bail, ensure, Context, Error, Result};
use serde::Deserialize;

/// Bounds the parser's recursion.
const MAX_LENGTH: usize = 1000;

/// `metric`, `variant.metric` or `variant[name=value].metric`.
#[derive(Clone, Debug, PartialEq)]
pub struct Reference {
    pub variant: Option<String>,
    pub at: Labels,
    pub metric: String,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub enum Expr {
    Number(f64),
    Read(Reference),
    Apply(fn(f64, f64) -> f64, Box<[Expr; 2]>),
}

impl Expr {
    /// `None` if `read` lacks a value.
    pub fn eval(&self, read: &mut dyn FnMut(&Reference) -> Option<f64>) -> Option<f64> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Read(reference) => read(reference),
            Self::Apply(apply, sides) => Some(apply(sides[0].eval(read)?, sides[1].eval(read)?)),
        }
    }

    pub fn references(&self) -> Vec<&Reference> {
        match self {
            Self::Number(_) => Vec::new(),
            Self::Read(reference) => vec![reference],
            Self::Apply(_, sides) => sides.iter().flat_map(Self::references).collect(),
        }
    }

    fn join(self, apply: fn(f64, f64) -> f64, right: Self) -> Self {
        Self::Apply(apply, Box::new([self, right]))
    }
}

impl TryFrom<String> for Expr {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        ensure!(text.len() <= MAX_LENGTH, "the expression is too long");
        let mut parser = Parser(&text);
        let expr = parser.sum()?;
        ensure!(
            parser.0.trim().is_empty(),
            "expected an operator at '{}'",
            parser.0
        );
        Ok(expr)
    }
}

/// The text that is still to be read.
struct Parser<'a>(&'a str);

impl<'a> Parser<'a> {
    fn eat(&mut self, token: char) -> bool {
        self.0 = self.0.trim_start();
        let rest = self.0.strip_prefix(token);
        self.0 = rest.unwrap_or(self.0);
        rest.is_some()
    }

    fn expect(&mut self, token: char) -> Result<()> {
        ensure!(self.eat(token), "expected '{token}' at '{}'", self.0);
        Ok(())
    }

    /// Letters, digits, '_' and any of `extra`.
    fn word(&mut self, extra: &str) -> &'a str {
        let text = self.0.trim_start();
        let end = text.find(|c: char| !c.is_alphanumeric() && c != '_' && !extra.contains(c));
        let (word, rest) = text.split_at(end.unwrap_or(text.len()));
        self.0 = rest;
        word
    }

    fn sum(&mut self) -> Result<Expr> {
        let mut left = self.product()?;
        loop {
            if self.eat('+') {
                left = left.join(|a, b| a + b, self.product()?);
            } else if self.eat('-') {
                left = left.join(|a, b| a - b, self.product()?);
            } else {
                return Ok(left);
            }
        }
    }

    fn product(&mut self) -> Result<Expr> {
        let mut left = self.atom()?;
        loop {
            if self.eat('*') {
                left = left.join(|a, b| a * b, self.atom()?);
            } else if self.eat('/') {
                left = left.join(|a, b| a / b, self.atom()?);
            } else {
                return Ok(left);
            }
        }
    }

    fn atom(&mut self) -> Result<Expr> {
        if self.eat('-') {
            return Ok(Expr::Number(0.0).join(|a, b| a - b, self.atom()?));
        }
        if self.eat('(') {
            let inner = self.sum()?;
            return self.expect(')').map(|()| inner);
        }
        let start = self.0;
        if let Ok(number) = self.word(".").parse() {
            return Ok(Expr::Number(number));
        }
        // Only a variant's name may hold a '-'.
        self.0 = start;
        let variant = self.word("-");
        if !variant.is_empty() && self.0.starts_with(['.', '[']) {
            return self.reference(variant);
        }
        self.0 = start;
        match self.word("") {
            "" => bail!("expected a number or a metric at '{start}'"),
            name if self.eat('(') => self.call(name),
            name => Ok(Expr::Read(Reference {
                variant: None,
                at: Labels::new(),
                metric: name.into(),
            })),
        }
    }

    fn reference(&mut self, variant: &str) -> Result<Expr> {
        let mut at = Labels::new();
        if self.eat('[') {
            let (inside, rest) = self.0.split_once(']').context("a '[' is never closed")?;
            for pair in inside.split(',') {
                let (name, value) = pair.split_once('=').context("expected [NAME=VALUE]")?;
                at.insert(name.trim().into(), value.trim().into());
            }
            self.0 = rest;
        }
        self.expect('.')?;
        let metric = self.word("");
        ensure!(!metric.is_empty(), "expected a metric after '{variant}.'");
        Ok(Expr::Read(Reference {
            variant: Some(variant.into()),
            at,
            metric: metric.into(),
        }))
    }

    fn call(&mut self, name: &str) -> Result<Expr> {
        let apply = match name {
            "min" => f64::min,
            "max" => f64::max,
            _ => bail!("'{name}' is not a function; there are min and max"),
        };
        let mut value = self.sum()?;
        while self.eat(',') {
            value = value.join(apply, self.sum()?);
        }
        self.expect(')').map(|()| value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    /// Each reference is worth the length of its parts.
    fn value(text: &str) -> Result<f64> {
        let mut read = |r: &Reference| {
            Some((r.variant.as_ref().map_or(0, String::len) + r.at.len() + r.metric.len()) as f64)
        };
        Ok(Expr::try_from(text.to_owned())?.eval(&mut read).unwrap())
    }

    #[test]
    fn reads_arithmetic_over_metrics() {
        for (text, expected) in [
            ("1 + 2 * 3 - 8 / 4 / 2", 6.0),
            ("100 * (1 - on.time / off.ms)", -20.0),
            ("1-on.time", -5.0),
            ("abc-de", 1.0),
            ("on.time-off.x", 2.0),
            ("min(first-touch.a, 64k.a, 9.5)", 4.0),
            ("max(off[lru=mglru, fs=xfs].a, -1)", 6.0),
        ] {
            assert!((value(text).unwrap() - expected).abs() < 1e-9, "{text}");
        }
    }

    #[test]
    fn refusals_name_the_cause() {
        for (text, cause) in [
            ("", "a number or a metric"),
            ("(1", "')'"),
            ("1 2", "an operator"),
            ("on.", "a metric after"),
            ("on[lru.time", "never closed"),
            ("mean(1)", "not a function"),
            (&"(".repeat(2000), "too long"),
        ] {
            let error = value(text).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    proptest! {
        #[test]
        fn agrees_with_rust(a in 0.1..99.0f64, b in 0.1..99.0f64, c in 0.1..99.0f64) {
            let text = format!("{a}-{b}/{c}*min({a},{c})-(-{b}+{c})");
            prop_assert_eq!(value(&text).unwrap(), a - b / c * a.min(c) - (-b + c));
        }

        #[test]
        fn never_panics(text in "[a1é.,()=*+ \\[\\]-]{0,16}") {
            let _ = value(&text);
        }
    }
}
