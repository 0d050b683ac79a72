// SPDX-License-Identifier: GPL-2.0

//! Runs workloads with a policy off and on, and reports.
