// SPDX-License-Identifier: GPL-2.0

//! Pagewise: memory policies that are switched at run time.
//!
//! `sys` is the only code that touches the kernel's C interfaces. `policy` holds the algorithms.
//! Each module in the list below is a policy's mechanism, which joins its algorithm to its hooks.

#![deny(unsafe_code)]
// Whatever can panic.
#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::string_slice,
    clippy::todo,
    clippy::unimplemented,
    clippy::unreachable,
    clippy::unwrap_used
)]
// Clippy reads Linux's oldest Rust, 1.78. This module's is 1.85.
#![allow(clippy::incompatible_msrv)]
// Each policy uses its own part of `sys`.
#![cfg_attr(
    not(all(
        CONFIG_PAGEWISE_AMSQM,
        CONFIG_PAGEWISE_DULO,
        CONFIG_PAGEWISE_NCC,
        CONFIG_PAGEWISE_SRM,
        CONFIG_PAGEWISE_TOKEN
    )),
    allow(dead_code, unused_imports, unused_macros)
)]

#[allow(unsafe_code)]
#[macro_use]
mod sys;
#[macro_use]
mod control;

// The host's tests and trace replay use parts that the module does not.
#[allow(dead_code, unreachable_pub, unused_imports)]
#[path = "../policy/src/lib.rs"]
mod policy;

use kernel::prelude::*;

module! {
    type: Pagewise,
    name: "pagewise",
    description: "Memory policies that are switched at run time",
    license: "GPL",
}

policies! {
    Pagewise:
    amsqm::Amsqm if CONFIG_PAGEWISE_AMSQM,
    dulo::Dulo if CONFIG_PAGEWISE_DULO,
    ncc::Ncc if CONFIG_PAGEWISE_NCC,
    token::Token if CONFIG_PAGEWISE_TOKEN,
    srm::Srm if CONFIG_PAGEWISE_SRM,
    mru::Mru if PAGEWISE_EXAMPLE,
}
