// SPDX-License-Identifier: GPL-2.0

//! `memory.pagewise`: which policies apply to which cgroup.

use crate::{error::Error, needs::RULES, value::printable};
use anyhow::{bail, Context, Result};
use serde::Serialize;
use std::{
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
};

const MOUNT: &str = "/sys/fs/cgroup";
const SETTING: &str = "memory.pagewise";
const KEYWORDS: [&str; 3] = ["all", "none", "inherit"];

/// The cgroup v2 hierarchy. A cgroup's name is its path from the root, such as `/system.slice`.
pub(crate) struct Cgroups(PathBuf);

#[derive(Serialize)]
pub(crate) struct Choice {
    pub(crate) cgroup: String,
    pub(crate) setting: String,
    pub(crate) effective: Vec<String>,
}

impl Choice {
    fn allows(&self, policy: &str) -> bool {
        self.effective.iter().any(|name| name == policy)
    }

    /// Whether the cgroup has a setting other than the one that it started with.
    pub(crate) fn is_set(&self) -> bool {
        self.setting != if self.cgroup == "/" { "all" } else { "inherit" }
    }

    /// Whether it asks for a policy that its parent withholds, as only an unprivileged writer's can.
    pub(crate) fn is_capped(&self) -> bool {
        match self.setting.as_str() {
            "none" | "inherit" => false,
            "all" => !RULES.iter().all(|(name, _)| self.allows(name)),
            names => !names.split(' ').all(|name| self.allows(name)),
        }
    }
}

/// The cgroups that have a setting, the root first; or none, if the root has not.
pub(crate) struct Scope(Vec<Choice>);

impl Scope {
    /// If the root leaves a policy out, the cgroups that opt in to it.
    pub(crate) fn only_in(&self, policy: &str) -> Option<Vec<String>> {
        self.0.first().filter(|root| !root.allows(policy))?;
        let willing = self.0.iter().filter(|choice| choice.allows(policy));
        Some(willing.map(|choice| choice.cgroup.clone()).collect())
    }
}

/// The name of the cgroup that `text` spells, with or without the mount point.
pub(crate) fn name(text: &str) -> Result<String, Error> {
    let below = Path::new(text).strip_prefix(MOUNT).ok();
    let parts = below.and_then(Path::to_str).unwrap_or(text).split('/');
    let parts: Vec<_> = parts.filter(|part| !part.is_empty()).collect();
    if text.is_empty() || parts.iter().any(|part| [".", ".."].contains(part)) {
        return Err(Error::Invalid(format!(
            "{text:?} is not a cgroup; give a path such as / or system.slice/cron.service"
        )));
    }
    Ok(format!("/{}", parts.join("/")))
}

/// Checks a setting, and spells it as the kernel takes it. `known` are the policies' names.
pub(crate) fn setting(text: &str, known: &[String]) -> Result<String, Error> {
    let words = text.split(|c: char| c == ',' || c.is_whitespace());
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    let choices = || known.iter().map(String::as_str).chain(KEYWORDS);
    if let Some(word) = words.iter().find(|&&word| choices().all(|c| c != word)) {
        return Err(Error::unknown("policy", word, choices()));
    }
    if words.is_empty() || words.len() > 1 && words.iter().any(|word| KEYWORDS.contains(word)) {
        return Err(Error::Invalid(
            "give policies' names, or just one of all, none and inherit".into(),
        ));
    }
    Ok(words.join(" "))
}

impl Cgroups {
    pub(crate) fn new(root: &Path) -> Self {
        Self(root.join(&MOUNT[1..]))
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.join(name.trim_start_matches('/'))
    }

    pub(crate) fn exists(&self, name: &str) -> bool {
        self.path(name).is_dir()
    }

    /// A cgroup and all below it, parents first.
    pub(crate) fn tree(&self, name: &str) -> Vec<String> {
        let (mut names, mut next) = (vec![name.to_string()], 0);
        while let Some(parent) = names.get(next).cloned() {
            let entries = fs::read_dir(self.path(&parent)).into_iter().flatten();
            let folders = entries
                .flatten()
                .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
            let children = folders.flat_map(|entry| entry.file_name().into_string());
            names.extend(children.map(|child| format!("{}/{child}", parent.trim_end_matches('/'))));
            next += 1;
        }
        names.sort();
        names
    }

    /// The existing cgroup that `text` names: by its path, or as the unit `nginx.service`.
    pub(crate) fn find(&self, text: &str) -> Result<String> {
        let name = name(text)?;
        if self.exists(&name) {
            return Ok(name);
        }
        let mut found = self.tree("/");
        found.retain(|other| !text.contains('/') && other.ends_with(&name));
        let why = match &found[..] {
            [only] => return Ok(only.clone()),
            [] => format!("there is no cgroup {text:?}; 'systemd-cgls' lists those that run"),
            _ => format!("{text:?} may be any of {found:?}; give the whole path"),
        };
        bail!(Error::Invalid(why))
    }

    pub(crate) fn choice(&self, name: &str) -> Result<Choice> {
        let read = |file: &str| fs::read_to_string(self.path(name).join(file));
        let Ok(setting) = read(SETTING) else {
            if !self.0.join(SETTING).exists() {
                bail!(
                    "there is no {MOUNT}/{SETTING}; it needs the Pagewise kernel, and cgroup v2 \
                     with the memory controller"
                );
            }
            bail!(
                "{name:?} has no memory controller; write +memory to its parent's \
                 cgroup.subtree_control, or give its unit MemoryAccounting=yes"
            );
        };
        let effective = read(&format!("{SETTING}.effective"));
        let effective = effective.with_context(|| format!("cannot read the cgroup {name:?}"))?;
        let policies = effective.split_whitespace().filter(|word| *word != "none");
        Ok(Choice {
            cgroup: name.into(),
            setting: setting.trim().into(),
            effective: policies.map(Into::into).collect(),
        })
    }

    /// The cgroups that have a setting of their own.
    pub(crate) fn choices(&self) -> Vec<Choice> {
        let names = self.tree("/");
        let all = names.iter().flat_map(|name| self.choice(name));
        all.filter(Choice::is_set).collect()
    }

    /// Reads the whole tree only if the root leaves something out.
    pub(crate) fn scope(&self) -> Scope {
        let narrowed = self.choice("/").is_ok_and(|root| root.is_set());
        Scope(if narrowed { self.choices() } else { Vec::new() })
    }

    pub(crate) fn write(&self, name: &str, setting: &str) -> io::Result<()> {
        let path = self.path(name).join(SETTING);
        let mut file = fs::File::options().write(true).truncate(true).open(path)?;
        file.write_all(format!("{setting}\n").as_bytes())
    }

    /// One cgroup, or else the root and each that has a setting.
    pub(crate) fn report(&self, cgroup: Option<&str>, as_json: bool) -> Result<String> {
        let mut choices = vec![self.choice(&self.find(cgroup.unwrap_or("/"))?)?];
        if cgroup.is_none() {
            choices.extend(self.choices().into_iter().filter(|c| c.cgroup != "/"));
        }
        if as_json {
            return Ok(crate::json(serde_json::json!({ "cgroups": choices })));
        }
        let line = |a: &str, b: &str, cgroup: &str| format!("{a:21} {b:25} {cgroup}\n");
        let mut text = line("SETTING", "EFFECTIVE", "CGROUP");
        for choice in choices {
            let names = Some(choice.effective.join(" ")).filter(|names| !names.is_empty());
            let effective = names.as_deref().unwrap_or("none");
            text += &line(&choice.setting, effective, &printable(&choice.cgroup));
        }
        Ok(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_below_the_mount() {
        for text in ["a/b", "/a/b/", "//a//b", "/sys/fs/cgroup/a/b"] {
            assert_eq!(name(text).unwrap(), "/a/b", "{text}");
        }
        assert_eq!(name("/sys/fs/cgroup").unwrap(), "/");
        for text in ["", "..", "a/../../etc", "."] {
            assert!(name(text).is_err(), "{text}");
        }
    }

    #[test]
    fn keywords_stand_alone() {
        let check = |text| setting(text, &["ncc".into(), "srm".into()]).map_err(|e| e.to_string());
        assert_eq!(check(" ncc, srm").unwrap(), "ncc srm");
        assert_eq!(check("none").unwrap(), "none");
        assert!(check("non").unwrap_err().ends_with("did you mean none?"));
        assert!(check("").is_err() && check("all ncc").is_err());
    }
}
