// SPDX-License-Identifier: GPL-2.0

//! Runs a command in a QEMU guest.
