/* SPDX-License-Identifier: GPL-2.0 */
/* What a request costs on each kind of disk. */
#ifndef PAGEWISE_DISK_TIMING_H
#define PAGEWISE_DISK_TIMING_H

#include <linux/types.h>

/* The state that decides a cost. Positions and sizes are in bytes. */
struct disk_position {
	u64 capacity;
	u64 head;	/* where the previous request ended */
};

/* A request takes the sum of these, in nanoseconds. */
struct disk_cost {
	u64 seek;
	u64 rotation;
	u64 transfer;
};

struct disk_model {
	const char *name;
	bool rotational;
	/* @start is the time at which the disk turns to the request. */
	struct disk_cost (*cost)(const struct disk_position *at, u64 start,
				 u64 offset, u32 bytes);
};

const struct disk_model *disk_model_find(const char *name);

#endif /* PAGEWISE_DISK_TIMING_H */
