// SPDX-License-Identifier: GPL-2.0
/*
 * Hostile answers in reclaim: useless victims, and protection for everyone.
 */
#include <linux/mm.h>
#include <linux/pagewise/lru.h>
#include <linux/pagewise/mm.h>
#include <linux/pagewise/token.h>
#include <linux/random.h>

#include "hostile.h"

#define TAKE_ANYTHING	(PAGEWISE_TAKE_ACTIVE | PAGEWISE_TAKE_ANY_TAG)
#define NR_GUESSES	256
#define NR_STUCK	8
#define WRITE_BATCH	32

/* Any frame at all: free, the kernel's, another cgroup's, the tail of a folio. */
static void propose_wrong(void *data, struct pagewise_reclaim *rc)
{
	struct pagewise_folio_info info;

	/* Only so can a real policy, which is on beside this one, be rejected. */
	if (hostile_frame_amsqm)
		rc->scan->serving = BIT(hostile_amsqm);

	for (int i = 0; i < NR_GUESSES; i++) {
		unsigned long pfn = get_random_u32_below(totalram_pages());

		if (hostile_impossible)
			pfn = ~pfn;
		pagewise_reclaim_inspect(rc, pfn, true, &info);
		pagewise_reclaim_take(rc, pfn, 0, TAKE_ANYTHING);
	}
}

static const struct pagewise_lru_ops wrong_ops = { .propose = propose_wrong };

const struct hostile_mode hostile_wrong_pages = {
	.name = "wrong_pages",
	.policy = "dulo",
	.hook = &pagewise_lru_hook,
	.ops = &wrong_ops,
};

/* Folios that cannot be freed, because of the reference held here. */
static struct folio *stuck[NR_STUCK];
static unsigned int next_stuck;
static DEFINE_MUTEX(stuck_lock);

static void make_stuck(struct pagewise_reclaim *rc)
{
	struct pagewise_folio_info info;
	struct folio *folio;

	if (!pagewise_reclaim_survey(rc, &info, 1))
		return;
	folio = pfn_folio(info.pfn);
	if (!folio_try_get(folio))
		return;
	swap(folio, stuck[next_stuck]);
	next_stuck = (next_stuck + 1) % NR_STUCK;
	if (folio)
		folio_put(folio);
}

static void take_stuck(struct pagewise_reclaim *rc)
{
	for (int i = 0; i < NR_STUCK; i++) {
		/* Naming a dirty file folio counts as progress, since it starts a write. */
		if (stuck[i] && (folio_test_anon(stuck[i]) ||
				 !(folio_test_dirty(stuck[i]) || folio_test_writeback(stuck[i]))))
			pagewise_reclaim_take(rc, folio_pfn(stuck[i]), 0, TAKE_ANYTHING);
	}
}

static void propose_stuck(void *data, struct pagewise_reclaim *rc)
{
	guard(mutex)(&stuck_lock);
	take_stuck(rc);
	if (!rc->nr_taken) {
		make_stuck(rc);
		take_stuck(rc);
	}
}

static void put_stuck(void)
{
	for (int i = 0; i < NR_STUCK; i++) {
		if (stuck[i])
			folio_put(stuck[i]);
	}
}

static const struct pagewise_lru_ops stuck_ops = { .propose = propose_stuck };

const struct hostile_mode hostile_stuck_pages = {
	.name = "stuck_pages",
	.policy = "dulo",
	.hook = &pagewise_lru_hook,
	.ops = &stuck_ops,
	.clean_up = put_stuck,
};

static void spare(void *data, struct mm_struct *mm, struct pagewise_domain *domain, int nid,
		  unsigned long pages)
{
	/* Saying so again would restart the watchdog's count. */
	if (!READ_ONCE(mm->pagewise.spared))
		pagewise_token_spare(mm, true);
}

static struct pagewise_token_pass always_sparing(void *data, struct pagewise_domain *domain,
						 unsigned long pages, bool exempt)
{
	return (struct pagewise_token_pass) {
		.write_batch = WRITE_BATCH,
		.sparing = true,
		.can_swap = true,
	};
}

static bool protects(void *data, struct mm_struct *mm, struct pagewise_domain *domain)
{
	return true;
}

static bool unspare(void *data, struct task_struct *task, struct mm_struct *mm)
{
	pagewise_token_spare(mm, false);
	return false;
}

static void unspare_all(void)
{
	pid_t from = 0;

	do {
		from = pagewise_list_processes(NULL, from, unspare, NULL);
	} while (from);
}

static const struct pagewise_token_ops protecting_ops = {
	.refault = spare,
	.pass = always_sparing,
	.protects = protects,
};

const struct hostile_mode hostile_protects_all = {
	.name = "protects_all",
	.policy = "token",
	.hook = &pagewise_token_hook,
	.ops = &protecting_ops,
	.clean_up = unspare_all,
};
