// SPDX-License-Identifier: GPL-2.0
/*
 * A hostile policy, for tests only. It takes the hooks of one real policy,
 * which must be off, and misbehaves there until the watchdog rejects it.
 */
#include <linux/module.h>
#include <linux/pagewise/watchdog.h>
#include <linux/string.h>

#include "hostile.h"

static const struct hostile_mode *const modes[] = {
	&hostile_wrong_pages,
	&hostile_stuck_pages,
	&hostile_protects_all,
	&hostile_never_frees,
	&hostile_wrong_sizes,
	&hostile_wrong_colors,
};

static char *mode_name = "";
module_param_named(mode, mode_name, charp, 0444);
MODULE_PARM_DESC(mode, "How to misbehave");

bool hostile_impossible;
module_param_named(impossible, hostile_impossible, bool, 0644);
MODULE_PARM_DESC(impossible, "Give answers that no correct policy could");

bool hostile_frame_amsqm;
module_param_named(frame_amsqm, hostile_frame_amsqm, bool, 0644);
MODULE_PARM_DESC(frame_amsqm, "Have amsqm blamed for wrong pages");

static bool running;
module_param(running, bool, 0444);
MODULE_PARM_DESC(running, "Whether the hooks are registered");

static const struct hostile_mode *mode;
static struct pagewise_listener *listener;
static DEFINE_MUTEX(running_lock);

static void hostile_stop(void *data)
{
	guard(mutex)(&running_lock);
	if (running)
		mode->stop();
	running = false;
}

static int __init hostile_init(void)
{
	int err;

	for (int i = 0; i < ARRAY_SIZE(modes); i++) {
		if (!strcmp(modes[i]->name, mode_name))
			mode = modes[i];
	}
	if (!mode)
		return -EINVAL;

	pagewise_pardon(mode->policy);
	listener = pagewise_listen(mode->policy, hostile_stop, NULL);
	if (!listener)
		return -ENOMEM;
	scoped_guard(mutex, &running_lock) {
		err = mode->start();
		running = !err;
	}
	if (err)
		pagewise_unlisten(listener);
	return err;
}
module_init(hostile_init);

static void __exit hostile_exit(void)
{
	pagewise_unlisten(listener);
	hostile_stop(NULL);
}
module_exit(hostile_exit);

MODULE_DESCRIPTION("A hostile Pagewise policy, for tests");
MODULE_LICENSE("GPL");
