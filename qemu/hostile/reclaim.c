// SPDX-License-Identifier: GPL-2.0
/*
 * Hostile answers in reclaim: useless victims, and protection for everyone.
 */
#include <linux/mm.h>
#include <linux/pagewise/reclaim.h>
#include <linux/pagewise/token.h>
#include <linux/random.h>

#include "hostile.h"

#define TAKE_ANYTHING	(PAGEWISE_TAKE_ACTIVE | PAGEWISE_TAKE_ANY_TAG)
#define NR_GUESSES	256
#define NR_STUCK	8

/* Any frame at all: free, the kernel's, another cgroup's, the tail of a folio. */
static void propose_wrong(void *data, struct pagewise_reclaim *rc)
{
	struct pagewise_folio_info info;

	/* Only so can a real policy, which is on beside this one, be rejected. */
	if (hostile_frame_amsqm)
		rc->proposals->serving = BIT(PAGEWISE_PROPOSER_AMSQM);

	for (int i = 0; i < NR_GUESSES; i++) {
		unsigned long pfn = get_random_u32_below(totalram_pages());

		if (hostile_impossible)
			pfn = ~pfn;
		pagewise_reclaim_age(rc, pfn, &info);
		pagewise_reclaim_take(rc, pfn, 0, TAKE_ANYTHING);
	}
}

static int start_wrong(void)
{
	static const struct pagewise_proposer proposer = { .propose = propose_wrong };

	return pagewise_proposer_register(PAGEWISE_PROPOSER_DULO, &proposer);
}

static void stop_wrong(void)
{
	pagewise_proposer_unregister(PAGEWISE_PROPOSER_DULO);
}

const struct hostile_mode hostile_wrong_pages = {
	"wrong_pages", PAGEWISE_DULO, start_wrong, stop_wrong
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

static int start_stuck(void)
{
	static const struct pagewise_proposer proposer = { .propose = propose_stuck };

	return pagewise_proposer_register(PAGEWISE_PROPOSER_DULO, &proposer);
}

static void stop_stuck(void)
{
	pagewise_proposer_unregister(PAGEWISE_PROPOSER_DULO);
	for (int i = 0; i < NR_STUCK; i++) {
		if (stuck[i])
			folio_put(stuck[i]);
	}
}

const struct hostile_mode hostile_stuck_pages = {
	"stuck_pages", PAGEWISE_DULO, start_stuck, stop_stuck
};

static void protect_all(void *data, const struct pagewise_token_domain *domain,
			const struct pagewise_token_job *jobs,
			struct pagewise_token_order *orders, unsigned int nr)
{
	for (unsigned int i = 0; i < nr; i++) {
		orders[i].keep = true;
		orders[i].protect = true;
		if (hostile_impossible)
			orders[i].walk = U32_MAX;
	}
}

static int start_protecting(void)
{
	return pagewise_token_start(protect_all, NULL);
}

const struct hostile_mode hostile_protects_all = {
	"protects_all", PAGEWISE_TOKEN, start_protecting, pagewise_token_stop
};
