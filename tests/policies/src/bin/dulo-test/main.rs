// SPDX-License-Identifier: GPL-2.0

//! Checks, in a guest, that the dulo policy decides real evictions and does no harm.
//!
//! The disks rotate only in name, so the tests count pages and never wait.

mod devices;
mod files;
mod rig;
mod safety;
mod swap;

use pagewise_kit as kit;
use std::process::ExitCode;

fn main() -> ExitCode {
    kit::run(&[
        ("keeps-scattered-classic", || files::keeps_scattered(false)),
        ("keeps-scattered-mglru", || files::keeps_scattered(true)),
        ("global-classic", || files::global_pressure(false)),
        ("global-mglru", || files::global_pressure(true)),
        ("files-small-ones-form-sequences", files::small_files),
        ("files-hot-one-outlives-scans", files::second_chance),
        ("files-unknown-ones-leave", files::unknown_pages_leave),
        ("files-one-kind-is-left-alone", files::stands_aside),
        ("devices-rotational-only", devices::rotational_only),
        ("devices-partition-mapper-removal", devices::stacked),
        ("swap-classic-pages-less", || swap::pages_less(false)),
        ("swap-mglru-pages-less", || swap::pages_less(true)),
        (
            "swap-classic-gives-what-is-asked",
            swap::gives_what_is_asked,
        ),
        ("safety-locks-are-rare", safety::rare_locks),
        ("safety-memory-is-bounded", safety::bounded_memory),
        ("safety-migration", safety::migration),
        ("safety-switching-under-pressure", safety::switching),
    ])
}
