// SPDX-License-Identifier: GPL-2.0

//! The systemd generator. A service gets a new cgroup each time that it starts, so its line in the
//! settings file has to be applied then, and not just at boot.

use anyhow::{Context, Result};
use std::{fs, path::Path};

/// Whether systemd would take `name` for a unit's.
fn is_unit(name: &str) -> bool {
    name.chars()
        .all(|c| c.is_ascii_alphanumeric() || ":-_.\\@".contains(c))
}

/// One word of a command line in a unit file.
fn quote(path: &Path) -> String {
    let text = path.to_string_lossy().replace('%', "%%");
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

/// Writes drop-ins to `folder` for the units among `cgroups`, which `file` names.
pub(crate) fn generate(folder: &Path, file: &Path, cgroups: &[&str]) -> Result<()> {
    // "+" escapes the service's sandbox and user, and "-" lets it start whatever happens.
    let program = quote(&std::env::current_exe()?).replacen('"', "\"-+", 1);
    let file = quote(&std::path::absolute(file)?);
    let apply = format!("[Service]\nExecStartPre={program} apply --cgroups {file}\n");
    let leaves = cgroups.iter().filter_map(|name| name.rsplit('/').next());
    for unit in leaves.filter(|name| is_unit(name)) {
        let (target, name, text) = match unit.rsplit_once('.') {
            Some((_, "service")) => (unit, "pagewise", apply.clone()),
            // A slice runs no command, so it has to be there first.
            Some((_, "slice")) => {
                let order = format!("[Unit]\nWants={unit}\nAfter={unit}\n");
                ("pagewise.service", unit, order)
            }
            _ => continue,
        };
        let folder = folder.join(format!("{target}.d"));
        fs::create_dir_all(&folder)
            .and_then(|()| fs::write(folder.join(format!("{name}.conf")), text))
            .with_context(|| format!("cannot write to {}", folder.display()))?;
    }
    Ok(())
}
