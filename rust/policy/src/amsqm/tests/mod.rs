// SPDX-License-Identifier: GPL-2.0

mod machine;
mod queues;
mod shared;
mod space;
