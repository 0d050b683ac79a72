// SPDX-License-Identifier: GPL-2.0
/*
 * Hostile answers about new pages: replicas that are never given back, random
 * folio sizes, and random colours from a pool that only grows.
 */
#include <linux/mm.h>
#include <linux/pagewise/amsqm.h>
#include <linux/pagewise/ncc.h>
#include <linux/pagewise/srm.h>
#include <linux/percpu.h>
#include <linux/random.h>

#include "hostile.h"

#define ABSURD		0x7654321
#define NR_COLORS	64

static DEFINE_PER_CPU(long, ignored);

static bool coin(void)
{
	return get_random_u8() & 1;
}

static bool yes(void)
{
	return true;
}

static enum pagewise_ncc_verdict copy_read(u32 *history, bool amid_writes)
{
	return hostile_impossible ? ABSURD : PAGEWISE_NCC_COPY_NOW;
}

static enum pagewise_ncc_verdict copy_map(u32 *history, enum pagewise_ncc_use use)
{
	return copy_read(history, false);
}

static u32 written(u32 history)
{
	return 0;
}

static bool admit(void *data, unsigned int nid, unsigned long spare)
{
	return true;
}

static int insert(void *data, unsigned int nid, unsigned long pfn, u32 history)
{
	return 0;
}

static u32 removed(void *data, unsigned int nid, u32 handle, u32 hits,
		   enum pagewise_ncc_cause cause)
{
	return 0;
}

static unsigned long give_none(void *data, unsigned int nid, unsigned long wanted)
{
	return 0;
}

static unsigned long no_victim(void *data, unsigned int nid)
{
	return 0;
}

static bool rescue(unsigned long pages, unsigned long copies, u32 idle_ms)
{
	return true;
}

static int start_hoarding(void)
{
	static struct pagewise_ncc_ops ops = {
		.remote_read = copy_read,
		.may_map = yes,
		.remote_map = copy_map,
		.written = written,
		.admit = admit,
		.insert = insert,
		.remove = removed,
		.pressure = give_none,
		.victim = no_victim,
		.rescue = rescue,
	};

	for (int i = 0; i < PAGEWISE_NCC_NR_EVENTS; i++)
		ops.counters[i] = &ignored;
	return pagewise_ncc_register(&ops, NULL);
}

const struct hostile_mode hostile_never_frees = {
	"never_frees", PAGEWISE_NCC, start_hoarding, pagewise_ncc_unregister
};

static bool huge_fault(void *data, struct mm_struct *mm, unsigned long addr, bool prefault)
{
	return !hostile_impossible && coin();
}

static unsigned int anon_fault(void *data, struct mm_struct *mm, unsigned long addr,
			       unsigned int max_order, bool whole)
{
	return hostile_impossible ? ABSURD : get_random_u32_below(max_order + 1);
}

static unsigned int swap_fault(void *data, struct mm_struct *mm, unsigned long addr, bool major)
{
	return get_random_u32_below(4);
}

static void resume(void *data, struct mm_struct *mm)
{
}

/* Claims to have freed all that reclaim wants, and frees nothing. */
static unsigned long relieve(void *data, struct mem_cgroup *memcg, int priority,
			     unsigned long nr_to_reclaim)
{
	return hostile_impossible ? nr_to_reclaim : 0;
}

static bool swap_split(void *data, unsigned int order)
{
	return coin();
}

static int start_sizing(void)
{
	static const struct pagewise_amsqm_ops ops = {
		.huge_fault = huge_fault,
		.anon_fault = anon_fault,
		.swap_fault = swap_fault,
		.resume = resume,
		.relieve = relieve,
		.swap_split = swap_split,
	};

	return pagewise_amsqm_register(&ops, NULL);
}

const struct hostile_mode hostile_wrong_sizes = {
	"wrong_sizes", PAGEWISE_AMSQM, start_sizing, pagewise_amsqm_unregister
};

static struct pagewise_srm_choice place(void *data, struct pagewise_srm_pool *pool,
					const struct pagewise_srm_request *request)
{
	pagewise_srm_sweep(pool, NR_COLORS, false);
	return (struct pagewise_srm_choice) {
		.color = hostile_impossible ? ABSURD : get_random_u32_below(NR_COLORS),
		.exchange = get_random_u8() ? 0 : NR_COLORS,
	};
}

static bool small_folios(void *data, bool possible)
{
	return coin();
}

static bool reread(void *data, unsigned long file, unsigned long size)
{
	return true;
}

static void count(void *data, enum pagewise_srm_event event, unsigned long pages)
{
}

static int start_coloring(void)
{
	static const struct pagewise_srm_ops ops = {
		.place = place,
		.small_folios = small_folios,
		.reread = reread,
		.count = count,
	};

	return pagewise_srm_register(&ops, NR_COLORS);
}

const struct hostile_mode hostile_wrong_colors = {
	"wrong_colors", PAGEWISE_SRM, start_coloring, pagewise_srm_unregister
};
