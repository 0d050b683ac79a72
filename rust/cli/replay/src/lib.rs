// SPDX-License-Identifier: GPL-2.0

//! Replays traces through the policies' own source.
