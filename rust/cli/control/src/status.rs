// SPDX-License-Identifier: GPL-2.0

//! `pagewise status` and `pagewise get`.

use crate::{
    cgroups::Cgroups,
    error::Error,
    headline::headline,
    machine::Machine,
    needs,
    sysfs::{Policy, Sysfs},
    value::{printable, Value},
};
use anyhow::Result;
use serde::Serialize;
use serde_json::json;
use std::{collections::BTreeMap, path::Path, thread, time::Duration};

/// How long `status` watches the counters to see whether a policy is acting.
const WATCH: Duration = Duration::from_secs(1);

/// How the names start of counters that say why a policy did nothing.
const ASIDE: [&str; 4] = ["aside_", "exempt", "ignored_", "skipped_"];

#[derive(Serialize)]
pub(crate) struct Status<'a> {
    pub(crate) enabled: bool,
    pub(crate) acting: bool,
    /// Why it is not acting.
    pub(crate) reason: Option<String>,
    pub(crate) summary: Option<String>,
    /// A caveat of the policy's own, whether it is on or off.
    pub(crate) note: Option<String>,
    /// Why the watchdog switched it off.
    pub(crate) fault: Option<String>,
    /// The cgroups that opt in to it, if the root leaves it out.
    only_in: Option<Vec<String>>,
    facts: &'a BTreeMap<String, Value>,
    stats: &'a BTreeMap<String, Value>,
}

/// Why a policy whose counters show no work did none.
fn idleness(before: &Policy, now: &Policy, machine: &Machine) -> Option<String> {
    let moved = now
        .stats
        .iter()
        .filter(|(name, value)| before.stats.get(*name) != Some(value));
    let moved: Vec<_> = moved.map(|(name, _)| name.as_str()).collect();
    let holds_tokens = now.stats.get("holders").and_then(Value::number) > Some(0);
    if holds_tokens
        || !moved
            .iter()
            .all(|name| ASIDE.iter().any(|start| name.starts_with(start)))
    {
        None
    } else if !moved.is_empty() {
        Some(format!("stepping aside: see {}", moved.join(", ")))
    } else if now.name == "token" && machine.swap_kib == 0 {
        Some("idle: no job thrashes, and there is no swap".into())
    } else {
        Some("idle: nothing to do just now".into())
    }
}

impl<'a> Status<'a> {
    /// Judges a policy from two readings of its files.
    pub(crate) fn new(
        before: &Policy,
        now: &'a Policy,
        machine: &Machine,
        only_in: Option<Vec<String>>,
    ) -> Self {
        let said = now.says("reason");
        // dulo can be told to treat every disk as rotational.
        let overridden = now.tunables.get("all_devices") == Some(&Value::Number(1));
        let obstacle = || needs::obstacle(&now.name, machine).filter(|_| !overridden);
        let unwanted = only_in.as_ref().filter(|names| names.is_empty());
        let unwanted = unwanted.map(|_| "no cgroup allows it; see 'pagewise cgroup'".into());
        let fault = now.says("fault");
        let reason = match (&fault, now.enabled()) {
            (Some(why), _) => Some(format!("switched off by the watchdog: it {why}")),
            (None, true) => unwanted
                .or(said)
                .or_else(obstacle)
                .or_else(|| idleness(before, now, machine)),
            (None, false) => said.or(Some("not enabled".into())),
        };
        let summary = headline(before, now).filter(|_| now.enabled());
        Self {
            enabled: now.enabled(),
            acting: reason.is_none(),
            reason,
            summary,
            note: now.says("note"),
            fault,
            only_in,
            facts: &now.facts,
            stats: &now.stats,
        }
    }

    /// The lines that go below the remark.
    pub(crate) fn notes(&self) -> Vec<String> {
        let advice = "see the kernel log; 'pagewise enable' tries again".to_string();
        let only_in = self
            .only_in
            .as_ref()
            .filter(|names| self.enabled && !names.is_empty());
        let only_in = only_in.map(|names| format!("only in {}", printable(&names.join(", "))));
        let notes = [
            self.fault.as_ref().map(|_| advice),
            only_in,
            self.note.clone(),
        ];
        notes.into_iter().flatten().collect()
    }

    pub(crate) fn remark(&self) -> &str {
        self.reason
            .as_deref()
            .or(self.summary.as_deref())
            .unwrap_or_default()
    }
}

/// Each policy's status, by name.
pub(crate) fn compare<'a>(
    root: &Path,
    before: &[Policy],
    now: &'a [Policy],
) -> BTreeMap<&'a str, Status<'a>> {
    let machine = Machine::read(root);
    let scope = Cgroups::new(root).scope();
    let judge = |(before, now): (_, &'a Policy)| {
        let status = Status::new(before, now, &machine, scope.only_in(&now.name));
        (now.name.as_str(), status)
    };
    before.iter().zip(now).map(judge).collect()
}

pub(crate) fn report(root: &Path, names: &[String], as_json: bool) -> Result<String> {
    let sysfs = Sysfs::new(root);
    let before = sysfs.policies(names)?;
    if before.iter().any(Policy::enabled) {
        thread::sleep(WATCH);
    }
    let now = sysfs.policies(names)?;
    let statuses = compare(root, &before, &now);
    if as_json {
        return Ok(crate::json(json!({ "policies": statuses })));
    }
    let word = |flag| if flag { "yes" } else { "no" };
    let mut text = String::from("POLICY  ENABLED  ACTING  DETAIL\n");
    for (name, status) in statuses {
        let line = format!(
            "{name:7} {:8} {:7} {}",
            word(status.enabled),
            word(status.acting),
            status.remark()
        );
        text += &format!("{}\n", line.trim_end());
        text.extend(
            status
                .notes()
                .iter()
                .map(|note| format!("{:25}{note}\n", "")),
        );
    }
    Ok(text)
}

/// The values at or below one dotted name.
fn lookup(sysfs: &Sysfs, name: &str) -> Result<BTreeMap<String, Value>> {
    let parts: Vec<_> = name.splitn(3, ['.', '/']).collect();
    let Policy {
        name: policy,
        mut tunables,
        facts,
        stats,
    } = sysfs.policy(parts[0])?;
    tunables.extend(facts);
    let (prefix, mut values, wanted) = match parts[1..] {
        ["stats", ref rest @ ..] => ("stats.", stats, rest.first().map(|name| name.to_string())),
        [name] if !tunables.contains_key(name) && stats.contains_key(name) => {
            ("stats.", stats, Some(name.into()))
        }
        ref rest => ("", tunables, (!rest.is_empty()).then(|| rest.join("."))),
    };
    if let Some(wanted) = wanted {
        if !values.contains_key(&wanted) {
            let what = format!(
                "{policy} {}",
                if prefix.is_empty() {
                    "tunable"
                } else {
                    "counter"
                }
            );
            return Err(Error::unknown(&what, &wanted, values.keys().map(String::as_str)).into());
        }
        values.retain(|name, _| *name == wanted);
    }
    Ok(values
        .into_iter()
        .map(|(name, value)| (format!("{policy}.{prefix}{name}"), value))
        .collect())
}

pub(crate) fn get(sysfs: &Sysfs, names: &[String], as_json: bool) -> Result<String> {
    let all = || {
        anyhow::Ok(
            sysfs
                .policies(&[])?
                .into_iter()
                .map(|policy| policy.name)
                .collect(),
        )
    };
    let names: Vec<String> = if names.is_empty() {
        all()?
    } else {
        names.into()
    };
    let mut values = BTreeMap::new();
    for name in &names {
        values.extend(lookup(sysfs, name)?);
    }
    if as_json {
        return Ok(crate::json(json!({ "values": values })));
    }
    // One file by name prints bare, for scripts.
    let bare =
        matches!(&names[..], [name] if name.contains(['.', '/']) && !name.ends_with("stats"));
    let line = |(name, value)| {
        if bare {
            format!("{value}\n")
        } else {
            format!("{name} = {value}\n")
        }
    };
    Ok(values.into_iter().map(line).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stepping_aside_is_not_acting() {
        let policy = |work, skipped| Policy {
            name: "sixth".into(),
            tunables: [("enabled".into(), Value::Number(1))].into(),
            stats: [
                ("work".into(), Value::Number(work)),
                ("skipped_busy".into(), Value::Number(skipped)),
            ]
            .into(),
            ..Policy::default()
        };
        let reason = |now| Status::new(&policy(0, 0), &now, &Machine::default(), None).reason;
        assert_eq!(reason(policy(1, 1)), None);
        assert_eq!(
            reason(policy(0, 1)).unwrap(),
            "stepping aside: see skipped_busy"
        );
        assert!(reason(policy(0, 0)).unwrap().starts_with("idle"));
    }
}
