// SPDX-License-Identifier: GPL-2.0

//! The pagewise command.

fn main() {}
