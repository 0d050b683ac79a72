// SPDX-License-Identifier: GPL-2.0
/*
 * The guest's side of the memory model.
 *
 * A QEMU plugin sees instructions and addresses, but no registers. This module
 * tells it the rest: where each node's memory lies, which task runs on each
 * CPU, and when to count. It knows nothing of any policy, and so also loads on
 * an unpatched kernel. qemu/model/src/protocol.rs describes the messages.
 */

#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/binfmts.h>
#include <linux/ctype.h>
#include <linux/kobject.h>
#include <linux/memory_hotplug.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/sched/signal.h>
#include <linux/sizes.h>
#include <linux/tracepoint.h>

#define PORT_MARK	0x50570001
#define LOCATE_MARK	0x50570002
#define CHUNK_PAGES	(SZ_1M / PAGE_SIZE)
#define MAX_WORKLOADS	64
#define NAME_SIZE	64

enum message {
	MSG_DATA,
	MSG_CHUNK,
	MSG_SOCKET,
	MSG_WORKLOAD,
	MSG_BEGIN,
	MSG_JOIN,
	MSG_SWITCH,
	MSG_COUNT,
	MSG_LEAVE,
	MSG_END,
	MSG_CPU,
	MSG_CONFINE,
};

static u8 port[PAGE_SIZE] __aligned(PAGE_SIZE);
/* Each task's index into names[]. */
static u8 workload_of[PID_MAX_DEFAULT];

static DEFINE_MUTEX(state_lock);	/* guards changes to what follows */
static enum { IDLE, WARM, COUNTING } state;
static char phase[NAME_SIZE];
static char names[MAX_WORKLOADS][NAME_SIZE] = { "other" };
static int nr_workloads = 1;
static DECLARE_BITMAP(confined, MAX_WORKLOADS);

/* Load from @address with an instruction whose displacement is @mark. */
#define marked_load(address, mark) do {					\
	unsigned long base = (unsigned long)(address) - (mark);		\
									\
	asm volatile("movb %c1(%0), %b0" : "+a"(base) : "i"(mark));	\
} while (0)

static void send(enum message message, u8 argument, const void *data, size_t size)
{
	const u8 *bytes = data;

	guard(irqsave)();
	while (size--)
		marked_load(&port[MSG_DATA << 8 | *bytes++], PORT_MARK);
	marked_load(&port[message << 8 | argument], PORT_MARK);
}

static u8 workload(pid_t pid)
{
	return pid < ARRAY_SIZE(workload_of) ? READ_ONCE(workload_of[pid]) : 0;
}

static void set_workload(pid_t pid, u8 index)
{
	if (pid < ARRAY_SIZE(workload_of))
		WRITE_ONCE(workload_of[pid], index);
	else if (index)
		pr_warn_once("pids from %d up count as 'other'\n", PID_MAX_DEFAULT);
}

static void announce(struct task_struct *task)
{
	u32 root;
	u8 index;

	if (READ_ONCE(state) == IDLE)
		return;
	root = task->mm ? PHYS_PFN(__pa(task->mm->pgd)) : 0;
	index = workload(task->pid);
	send(MSG_SWITCH, index, &root, sizeof(root));
	if (test_bit(index, confined))
		send(MSG_CONFINE, 0, NULL, 0);
}

static void announce_current(void *unused)
{
	announce(current);
}

static void on_switch(void *unused, bool preempt, struct task_struct *prev,
		      struct task_struct *next, unsigned int prev_state)
{
	announce(next);
}

static void on_fork(void *unused, struct task_struct *parent,
		    struct task_struct *child)
{
	set_workload(child->pid, workload(parent->pid));
}

static void on_exec(void *unused, struct task_struct *task, pid_t old_pid,
		    struct linux_binprm *program)
{
	set_workload(task->pid, workload(old_pid));
	announce(task);
}

/* Touch every MiB of memory, and say where it really is. */
static void describe_memory(int node)
{
	unsigned long pfn = round_up(node_start_pfn(node), CHUNK_PAGES);

	for (; pfn < node_end_pfn(node); pfn += CHUNK_PAGES) {
		struct page *page = pfn_to_online_page(pfn);
		u32 frame = pfn;

		if (!page || !page_is_ram(pfn) || page_to_nid(page) != node)
			continue;
		guard(irqsave)();
		marked_load(page_address(page), LOCATE_MARK);
		send(MSG_CHUNK, node, &frame, sizeof(frame));
	}
}

static void join(void *unused)
{
	send(MSG_JOIN, numa_node_id(), NULL, 0);
	announce(current);
}

static void count(void *unused)
{
	send(MSG_COUNT, 0, NULL, 0);
}

static void leave(void *unused)
{
	send(MSG_LEAVE, 0, NULL, 0);
}

static int warm(void)
{
	int node;

	if (state != IDLE)
		return -EBUSY;
	for_each_node_state(node, N_MEMORY)
		describe_memory(node);
	for_each_node_state(node, N_CPU)
		send(MSG_SOCKET, node, NULL, 0);
	for (unsigned int i = 0; i < num_online_cpus(); i++)
		send(MSG_CPU, 0, NULL, 0);
	send(MSG_BEGIN, 0, NULL, 0);
	WRITE_ONCE(state, WARM);
	on_each_cpu(join, NULL, true);
	return 0;
}

/* Copy the one word that @text should hold. */
static int parse_name(char name[NAME_SIZE], const char *text)
{
	size_t size = 0;

	text = skip_spaces(text);
	while (isascii(text[size]) && isgraph(text[size]))
		size++;
	if (!size || size >= NAME_SIZE || *skip_spaces(text + size))
		return -EINVAL;
	strscpy(name, text, size + 1);
	return 0;
}

/* Whatever was simulated since the last stop becomes the warm-up. */
static int start(const char *name)
{
	int err = parse_name(phase, name);

	if (!err && state == IDLE)
		err = warm();
	if (err)
		return err;
	WRITE_ONCE(state, COUNTING);
	on_each_cpu(count, NULL, true);
	return 0;
}

static int stop(void)
{
	if (state == IDLE)
		return -EINVAL;
	on_each_cpu(leave, NULL, true);
	for (int i = 0; i < nr_workloads; i++)
		send(MSG_WORKLOAD, i, names[i], strlen(names[i]));
	send(MSG_END, 0, phase, state == COUNTING ? strlen(phase) : 0);
	WRITE_ONCE(state, IDLE);
	return 0;
}

static ssize_t control_store(struct kobject *kobj, struct kobj_attribute *attr,
			     const char *text, size_t size)
{
	size_t prefix = str_has_prefix(text, "start ");
	int err = -EINVAL;

	guard(mutex)(&state_lock);
	if (prefix)
		err = start(text + prefix);
	else if (sysfs_streq(text, "warm"))
		err = warm();
	else if (sysfs_streq(text, "stop"))
		err = stop();
	return err ?: size;
}

/* The index of the label in @text, which may be a new one. Under state_lock. */
static int find_label(const char *text)
{
	char name[NAME_SIZE];
	int index = 0;

	if (parse_name(name, text))
		return -EINVAL;
	while (index < nr_workloads && strcmp(names[index], name))
		index++;
	if (index == MAX_WORKLOADS)
		return -ENOSPC;
	if (index == nr_workloads)
		strscpy(names[nr_workloads++], name);
	return index;
}

static ssize_t confine_store(struct kobject *kobj, struct kobj_attribute *attr,
			     const char *text, size_t size)
{
	int index;

	guard(mutex)(&state_lock);
	index = find_label(text);
	if (index < 0)
		return index;
	set_bit(index, confined);
	on_each_cpu(announce_current, NULL, true);
	return size;
}

static ssize_t workload_store(struct kobject *kobj, struct kobj_attribute *attr,
			      const char *text, size_t size)
{
	struct task_struct *thread;
	int index;

	guard(mutex)(&state_lock);
	index = find_label(text);
	if (index < 0)
		return index;

	rcu_read_lock();
	for_each_thread(current, thread)
		set_workload(thread->pid, index);
	rcu_read_unlock();
	on_each_cpu(announce_current, NULL, true);
	return size;
}

static struct kobj_attribute control_attr = __ATTR_WO(control);
static struct kobj_attribute workload_attr = __ATTR_WO(workload);
static struct kobj_attribute confine_attr = __ATTR_WO(confine);
static struct attribute *attrs[] = {
	&control_attr.attr, &workload_attr.attr, &confine_attr.attr, NULL
};
static const struct attribute_group group = { .name = KBUILD_MODNAME, .attrs = attrs };

/* The scheduler's tracepoints are not exported, so they are found by name. */
static struct hook {
	const char *name;
	void *function;
	struct tracepoint *attached;
} hooks[] = {
	{ "sched_switch", on_switch },
	{ "sched_process_fork", on_fork },
	{ "sched_process_exec", on_exec },
};

static void attach(struct tracepoint *tracepoint, void *data)
{
	struct hook *hook = data;

	if (!strcmp(tracepoint->name, hook->name) &&
	    !tracepoint_probe_register(tracepoint, hook->function, NULL))
		hook->attached = tracepoint;
}

static void detach_all(void)
{
	for (struct hook *hook = hooks; hook < hooks + ARRAY_SIZE(hooks); hook++)
		if (hook->attached)
			tracepoint_probe_unregister(hook->attached, hook->function, NULL);
	tracepoint_synchronize_unregister();
}

static int __init probe_init(void)
{
	int err = 0;

	for (struct hook *hook = hooks; hook < hooks + ARRAY_SIZE(hooks); hook++) {
		for_each_kernel_tracepoint(attach, hook);
		if (!hook->attached) {
			pr_err("cannot attach to the %s tracepoint\n", hook->name);
			err = -ENODEV;
		}
	}
	err = err ?: sysfs_create_group(kernel_kobj, &group);
	if (err)
		detach_all();
	return err;
}
module_init(probe_init);

static void __exit probe_exit(void)
{
	sysfs_remove_group(kernel_kobj, &group);
	stop();
	detach_all();
}
module_exit(probe_exit);

MODULE_DESCRIPTION("Tells QEMU's memory model about nodes, tasks and phases");
MODULE_LICENSE("GPL");
