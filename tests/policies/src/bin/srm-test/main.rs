// SPDX-License-Identifier: GPL-2.0

//! Guest tests of `srm`. They judge by the frame numbers that the kernel reports.

mod control;
mod fixture;
mod full;
mod placement;
mod pool;
mod reuse;

fn main() -> std::process::ExitCode {
    pagewise_kit::run(&[
        ("geometry/detected-and-writable", placement::colors_file),
        ("files/not-confined-when-off", placement::off),
        ("files/reads", placement::reads),
        ("files/writes", placement::writes),
        ("files/faults", placement::faults),
        ("files/small-files-of-a-process", placement::small_files),
        ("files/fitting-file-is-spread", placement::fitting_file),
        ("files/reread-file-is-respread", placement::reread_file),
        ("reuse/large-file-is-confined", reuse::large_file),
        ("reuse/tree-is-confined", reuse::tree),
        ("reuse/library-is-set-free", reuse::library),
        ("reuse/sendfile-sets-free", reuse::sendfile),
        ("reuse/random-reads-set-free", reuse::random_reads),
        ("reuse/lasting-mapping-sets-free", reuse::lasting_mapping),
        ("sequences/threshold", placement::threshold),
        ("sequences/256-colors", placement::many_colors),
        ("sequences/concurrent", placement::concurrent),
        ("sequences/random-reads", placement::random_reads),
        ("sequences/anonymous-in-turn", placement::anonymous),
        ("xfs/large-folios", placement::large_folios),
        ("xfs/groups", placement::groups),
        ("xfs/holes", placement::holes),
        ("pool/counts-as-available", pool::counts_as_available),
        ("pool/empties-when-idle", pool::empties_when_idle),
        ("pool/drains-for-compaction", pool::drains_for_compaction),
        ("pool/mempolicy", pool::follows_mempolicy),
        ("pool/cpuset", pool::follows_cpuset),
        ("limits/cgroup", pool::under_cgroup_limit),
        ("pool/replicas", pool::replicas),
        ("limits/huge-pages", pool::huge_pages),
        ("rebuild/huge-pages", pool::huge_pages_rebuilt),
        ("control/cgroup", control::follows_cgroup),
        ("control/events", control::events),
        ("pool/hot-unplug", pool::hot_unplug),
        ("pool/switching-under-load", pool::switching_under_load),
        ("full/off-classic", full::filled_while_off_classic),
        ("full/off-mglru", full::filled_while_off_mglru),
        ("full/on", full::filled_while_on),
        ("full/pressure", full::pressure),
    ])
}
