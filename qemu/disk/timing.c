// SPDX-License-Identifier: GPL-2.0
/* The disk models. Documentation/models.rst gives their parameters. */

#include <linux/kernel.h>
#include <linux/math.h>
#include <linux/sizes.h>
#include <linux/string.h>
#include <linux/time64.h>

#include "timing.h"

/* 10,000 rpm: half a turn, the average wait, is 3 ms. */
#define HDD_TURN_NS		(6 * NSEC_PER_MSEC)
#define HDD_TRACK_BYTES		SZ_1M
#define HDD_SETTLE_NS		NSEC_PER_MSEC
#define HDD_MEAN_SEEK_NS	(6500 * NSEC_PER_USEC)
/*
 * Travel grows with the square root of the distance. Between two random points
 * of a unit stroke, that root averages 8/15.
 */
#define HDD_STROKE_NS		((HDD_MEAN_SEEK_NS - HDD_SETTLE_NS) * 15 / 8)

#define SSD_REQUEST_NS		(100 * NSEC_PER_USEC)
#define SSD_NS_PER_BYTE		2

/* How long @bytes take to pass under the head. */
static u64 hdd_pass_ns(u64 bytes)
{
	return bytes * HDD_TURN_NS / HDD_TRACK_BYTES;
}

/* The image spans the whole stroke, so a small one seeks no faster. */
static u64 hdd_seek_ns(u64 distance, u64 capacity)
{
	u64 share = ((distance >> 9) << 24) / (capacity >> 9);

	return HDD_SETTLE_NS + (HDD_STROKE_NS * int_sqrt(share) >> 12);
}

static struct disk_cost hdd_cost(const struct disk_position *at, u64 start,
				 u64 offset, u32 bytes)
{
	struct disk_cost cost = { .transfer = hdd_pass_ns(bytes) };
	u64 angle, target;

	/* Just ahead, the drive reads on through the gap, if there is one. */
	if (offset >= at->head && offset - at->head < HDD_TRACK_BYTES) {
		cost.rotation = hdd_pass_ns(offset - at->head);
		return cost;
	}

	cost.seek = hdd_seek_ns(abs_diff(offset, at->head), at->capacity);
	angle = (start + cost.seek) % HDD_TURN_NS;
	target = hdd_pass_ns(offset % HDD_TRACK_BYTES);
	cost.rotation = (target + HDD_TURN_NS - angle) % HDD_TURN_NS;
	return cost;
}

static struct disk_cost ssd_cost(const struct disk_position *at, u64 start,
				 u64 offset, u32 bytes)
{
	return (struct disk_cost) {
		.transfer = SSD_REQUEST_NS + (u64)bytes * SSD_NS_PER_BYTE,
	};
}

static struct disk_cost ram_cost(const struct disk_position *at, u64 start,
				 u64 offset, u32 bytes)
{
	return (struct disk_cost) {};
}

static const struct disk_model models[] = {
	{ .name = "hdd", .cost = hdd_cost, .rotational = true },
	{ .name = "ssd", .cost = ssd_cost },
	{ .name = "ram", .cost = ram_cost },
};

const struct disk_model *disk_model_find(const char *name)
{
	for (int i = 0; i < ARRAY_SIZE(models); i++)
		if (!strcmp(name, models[i].name))
			return &models[i];
	return NULL;
}
