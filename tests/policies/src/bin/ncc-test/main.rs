// SPDX-License-Identifier: GPL-2.0

//! Tests of `ncc`, for the debug kernel with two nodes, a disk and swap.
//! Arguments select the tests whose names start with them.

mod adapt;
mod change;
mod exercise;
mod full;
mod memory;
mod nearest;
mod nfs;
mod pass;
mod race;
mod rig;
mod serve;
mod sys;

use std::process::ExitCode;

fn main() -> ExitCode {
    let groups = [
        serve::TESTS,
        pass::TESTS,
        nearest::TESTS,
        change::TESTS,
        race::TESTS,
        nfs::TESTS,
        exercise::TESTS,
        adapt::TESTS,
        memory::TESTS,
        full::TESTS,
    ];
    pagewise_kit::run(&groups.concat())
}
