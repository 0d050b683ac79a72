/* SPDX-License-Identifier: GPL-2.0 */
#ifndef _PAGEWISE_HOSTILE_H
#define _PAGEWISE_HOSTILE_H

#include <linux/pagewise/core.h>

/* One way to misbehave, in the place of one policy. */
struct hostile_mode {
	const char *name;
	const char *policy;
	struct pagewise_hook *hook;
	const void *ops;
	/* Optional. Runs once the client has been unregistered. */
	void (*clean_up)(void);
};

/* While this is false, answers are bad, but a correct policy could give each. */
extern bool hostile_impossible;
extern bool hostile_frame_amsqm;
/* The number of the policy that is framed. */
extern int hostile_amsqm;

extern const struct hostile_mode hostile_wrong_pages, hostile_stuck_pages,
	hostile_protects_all, hostile_never_frees, hostile_wrong_replica,
	hostile_wrong_sizes, hostile_wrong_colors;

#endif /* _PAGEWISE_HOSTILE_H */
