// SPDX-License-Identifier: GPL-2.0

//! `pagewise doctor`, which needs neither the patches nor the module.

use crate::{
    colors::{self, Finding},
    machine::{read, Machine},
    needs::{Prospect, RULES},
    sysfs::Sysfs,
};
use serde_json::json;
use std::path::Path;

/// What stands between this machine and running a policy.
fn missing(root: &Path, machine: &Machine) -> Vec<String> {
    if Sysfs::new(root).loaded() {
        return Vec::new();
    }
    let release = &machine.kernel;
    let patched = read(root.join(format!("boot/config-{release}"))).contains("CONFIG_PAGEWISE=y")
        || read(root.join("proc/kallsyms")).contains(" pagewise_");
    let modules = read(root.join(format!("lib/modules/{release}/modules.dep")));
    let mut steps = Vec::new();
    if !patched {
        steps.push(format!(
            "Linux {release} lacks the Pagewise patches: boot the kernel that 'make deb' builds, \
             or try the policies in a guest with 'pagewise vm'"
        ));
    }
    steps.push(if modules.contains("/pagewise.ko") {
        "the module is not loaded: run 'modprobe pagewise'".into()
    } else {
        "the module is not installed for this kernel: install pagewise.ko, then load it".into()
    });
    steps
}

/// `srm`'s verdict, corrected by what the clock says of the colours.
fn with_timing(verdict: (Prospect, String), finding: &Finding) -> (Prospect, String) {
    let (prospect, why) = verdict;
    match finding {
        Finding::Isolated(1) => (
            Prospect::No,
            "colours do not isolate on this machine: timed, a scan of other colours evicted data \
             as well. The cache hashes addresses, or a host backs this guest with small pages"
                .into(),
        ),
        Finding::Isolated(colors) => (prospect, format!("{why}; timed, {colors} colours isolate")),
        Finding::Unknown(reason) => (prospect, format!("{why}; timing cannot tell: {reason}")),
    }
}

pub(crate) fn report(root: &Path, as_json: bool) -> String {
    let machine = Machine::read(root);
    let timing = (machine.cache_colors > 1).then(|| colors::probe(&machine));
    let missing = missing(root, &machine);
    let verdicts = RULES.map(|(name, rule)| {
        let (prospect, why) = match &timing {
            Some(finding) if name == "srm" => with_timing(rule(&machine), finding),
            _ => rule(&machine),
        };
        let note = Sysfs::new(root)
            .policy(name)
            .ok()
            .and_then(|policy| policy.says("note"));
        (
            name,
            (
                prospect,
                note.map_or(why.clone(), |note| format!("{why}; {note}")),
            ),
        )
    });
    if as_json {
        let entry = |(name, (prospect, why)): (&str, _)| {
            (name.into(), json!({"helps": prospect, "why": why}))
        };
        let policies: serde_json::Map<_, _> = verdicts.into_iter().map(entry).collect();
        return crate::json(json!({
            "machine": machine, "policies": policies, "missing": missing, "colors": timing,
        }));
    }
    let mut text = format!(
        "Linux {}, {} MiB of memory, {} MiB of swap\n\nPOLICY  HELPS     WHY\n",
        machine.kernel,
        machine.memory_kib >> 10,
        machine.swap_kib >> 10
    );
    for (name, (prospect, why)) in verdicts {
        let word = match prospect {
            Prospect::Likely => "likely",
            Prospect::Possible => "possibly",
            Prospect::No => "no",
        };
        text += &format!("{name:8}{word:10}{why}\n");
    }
    if missing.is_empty() {
        return text
            + "\nThe module is loaded. Switch a policy on with 'pagewise enable POLICY'.\n";
    }
    missing.iter().fold(text + "\nMissing:\n", |text, step| {
        format!("{text}  - {step}\n")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_clear_timing_rules_srm_out() {
        let judge = |finding| with_timing((Prospect::Possible, "512".into()), &finding);
        let (prospect, why) = judge(Finding::Isolated(1));
        assert!(prospect == Prospect::No && why.starts_with("colours do not isolate"));
        let (prospect, why) = judge(Finding::Isolated(32));
        assert!(prospect == Prospect::Possible && why.contains("32 colours isolate"));
        assert_eq!(judge(Finding::Unknown("why".into())).0, Prospect::Possible);
    }
}
