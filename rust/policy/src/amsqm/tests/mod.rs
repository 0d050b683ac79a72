// SPDX-License-Identifier: GPL-2.0

mod machine;
mod queues;
mod sampler;
mod shared;
mod space;
