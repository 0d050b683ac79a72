// SPDX-License-Identifier: GPL-2.0

//! The token policy's tests. They run in a guest with swap and a disk.

mod control;
mod handover;
mod protect;
mod rig;
mod safety;

use pagewise_kit::Test;
use rig::Lru::{Classic, Multigen};
use std::process::ExitCode;

/// An endless job, of which one fits in the rig's cgroup and two do not.
const JOB: &str = "sweep cyclic 3.5";

#[rustfmt::skip]
const TESTS: &[Test] = &[
    ("race/switching-under-load", safety::switching_under_load),
    ("protect/anonymous/classic", || protect::anonymous(Classic)),
    ("protect/anonymous/mglru", || protect::anonymous(Multigen)),
    ("protect/threads-and-madv-random", protect::threads_and_madv_random),
    ("protect/huge-pages/classic", || protect::huge_pages(Classic)),
    ("protect/huge-pages/mglru", || protect::huge_pages(Multigen)),
    ("protect/pages-that-turn-cold/classic", || protect::pages_that_turn_cold(Classic)),
    ("protect/pages-that-turn-cold/mglru", || protect::pages_that_turn_cold(Multigen)),
    ("protect/several-that-fit", protect::several_that_fit),
    ("protect/small-server", protect::small_server),
    ("protect/one-token-a-cgroup", protect::one_token_a_cgroup),
    ("protect/proactive-reclaim-is-obeyed", protect::proactive_reclaim_is_obeyed),
    ("protect/nothing-with-memory-to-spare", protect::nothing_with_memory_to_spare),
    ("files/classic", || protect::files_without_swap(Classic)),
    ("files/mglru", || protect::files_without_swap(Multigen)),
    ("node/classic", || protect::node(Classic)),
    ("node/mglru", || protect::node(Multigen)),
    ("handover/exit", handover::exit),
    ("handover/fork-and-exec", handover::fork_and_exec),
    ("handover/sleep", handover::sleep),
    ("handover/held-too-long", handover::held_too_long),
    ("handover/priority", handover::priority),
    ("handover/unprivileged", handover::unprivileged),
    ("control/opting-out", control::opting_out),
    ("control/one-service", control::one_service),
    ("control/tracepoints", control::tracepoints),
    ("safety/too-large-alone", safety::too_large_alone),
    ("safety/only-the-holder-has-pages/classic", || safety::only_the_holder_has_pages(Classic)),
    ("safety/only-the-holder-has-pages/mglru", || safety::only_the_holder_has_pages(Multigen)),
    ("safety/readahead-respects-memory-low", safety::readahead_respects_memory_low),
    ("safety/min-ttl-disables-sparing", safety::min_ttl_disables_sparing),
    ("safety/without-swap/classic", || safety::without_swap(Classic)),
    ("safety/without-swap/mglru", || safety::without_swap(Multigen)),
];

fn main() -> ExitCode {
    pagewise_kit::run(TESTS)
}
