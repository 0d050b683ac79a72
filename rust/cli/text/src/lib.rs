// SPDX-License-Identifier: GPL-2.0

//! Reads the files that users write, tells them what is wrong, and aligns tables.
//!
//! Whatever a file holds, reading it takes bounded time, memory and stack, and a
//! message about it is short.

mod columns;
mod file;
mod message;
mod screen;
mod toml;

pub use columns::Columns;
pub use file::read;
pub use message::{explain, shorten, tell};
pub use toml::{Fault, Toml};
