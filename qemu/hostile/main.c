// SPDX-License-Identifier: GPL-2.0
/*
 * A hostile policy, for tests only. It takes the name and hook of one real
 * policy, which must be off, and misbehaves there until the watchdog rejects it.
 */
#include <linux/module.h>
#include <linux/string.h>

#include "hostile.h"

static const struct hostile_mode *const modes[] = {
	&hostile_wrong_pages,
	&hostile_stuck_pages,
	&hostile_protects_all,
	&hostile_never_frees,
	&hostile_wrong_replica,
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
MODULE_PARM_DESC(running, "Whether the client is registered");

int hostile_amsqm;

static const struct hostile_mode *mode;
static struct pagewise_client client;
static DEFINE_MUTEX(running_lock);

static void hostile_stop(void)
{
	guard(mutex)(&running_lock);
	if (!running)
		return;
	pagewise_unregister(mode->hook, &client);
	if (mode->clean_up)
		mode->clean_up();
	running = false;
}

/* The chain reports the rejection of any policy. */
static int hostile_notify(struct notifier_block *block, unsigned long action, void *data)
{
	char why[PAGEWISE_REASON_LEN];

	if (pagewise_rejection(client.policy, why))
		hostile_stop();
	return NOTIFY_OK;
}

static struct notifier_block listener = { .notifier_call = hostile_notify };

static int __init hostile_init(void)
{
	int policy, err;

	for (int i = 0; i < ARRAY_SIZE(modes); i++) {
		if (!strcmp(modes[i]->name, mode_name))
			mode = modes[i];
	}
	if (!mode)
		return -EINVAL;

	hostile_amsqm = pagewise_policy("amsqm");
	if (hostile_amsqm < 0)
		return hostile_amsqm;
	policy = pagewise_policy(mode->policy);
	if (policy < 0)
		return policy;
	client.policy = policy;
	client.ops = mode->ops;

	pagewise_pardon(policy);
	err = blocking_notifier_chain_register(&pagewise_watchdog, &listener);
	if (err)
		return err;
	scoped_guard(mutex, &running_lock) {
		err = pagewise_register(mode->hook, &client);
		running = !err;
	}
	if (err)
		blocking_notifier_chain_unregister(&pagewise_watchdog, &listener);
	return err;
}
module_init(hostile_init);

static void __exit hostile_exit(void)
{
	blocking_notifier_chain_unregister(&pagewise_watchdog, &listener);
	hostile_stop();
}
module_exit(hostile_exit);

MODULE_DESCRIPTION("A hostile Pagewise policy, for tests");
MODULE_LICENSE("GPL");
