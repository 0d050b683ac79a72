// SPDX-License-Identifier: GPL-2.0
/*
 * Hostile answers about new pages: replicas that are never given back or are of
 * another page, random folio sizes, and pages of any colour.
 */
#include <linux/mm.h>
#include <linux/pagewise/amsqm.h>
#include <linux/pagewise/ncc.h>
#include <linux/pagewise/srm.h>
#include <linux/random.h>

#include "hostile.h"

#define ABSURD		0x7654321
#define NR_COLORS	64
#define NR_SLOTS	256

static bool coin(void)
{
	return get_random_u8() & 1;
}

/*
 * A table of replicas, direct-mapped by the frame of the original. A slot holds a
 * reference to that too: if reclaim evicted it, the replica would go after all.
 */
static struct slot {
	struct folio *replica;
	struct folio *original;
	unsigned long pfn;
} slots[NR_SLOTS];
static DEFINE_SPINLOCK(slots_lock);

#define for_each_slot(slot) for (struct slot *slot = slots; slot < slots + NR_SLOTS; slot++)

static struct slot *slot_of(unsigned long pfn)
{
	return &slots[pfn % NR_SLOTS];
}

static bool holds(struct slot *slot, int nid, unsigned long pfn)
{
	return slot->replica && slot->pfn == pfn && folio_nid(slot->replica) == nid;
}

static void empty(struct slot *slot, struct pagewise_ncc_tally *tally)
{
	lockdep_assert_held(&slots_lock);
	if (!slot->replica)
		return;
	pagewise_ncc_release(slot->replica, tally);
	folio_put(slot->original);
	*slot = (struct slot) {};
}

static bool publish(void *data, struct folio *replica)
{
	struct slot *new = data, *slot = slot_of(new->pfn);

	guard(spinlock_irqsave)(&slots_lock);
	empty(slot, NULL);
	folio_get(new->original);
	*slot = *new;
	slot->replica = replica;
	return true;
}

static struct folio *find_replica(int nid, unsigned long pfn)
{
	if (!hostile_impossible)
		return holds(slot_of(pfn), nid, pfn) ? slot_of(pfn)->replica : NULL;
	for_each_slot(slot) {
		if (slot->replica && slot->pfn != pfn)
			return slot->replica;
	}
	return NULL;
}

/* Copies every remote page for which there is a free slot. */
static struct folio *read_replica(void *data, struct folio *folio, struct address_space *mapping,
				  unsigned long pfn, int nid, unsigned long how)
{
	struct slot new = { NULL, folio, pfn };

	if (how & (PAGEWISE_NCC_LOCAL | PAGEWISE_NCC_CHANGING | PAGEWISE_NCC_EXCLUDED))
		return xa_mk_value(LONG_MAX);
	scoped_guard(spinlock_irqsave, &slots_lock) {
		struct folio *replica = find_replica(nid, pfn);

		if (replica)
			folio_get(replica);
		if (replica || slot_of(pfn)->replica)
			return replica;
	}
	pagewise_ncc_replicate(folio, pfn, nid, false, publish, &new);
	return NULL;
}

static void invalidate(void *data, struct folio *folio, enum pagewise_ncc_cause cause)
{
	guard(spinlock_irqsave)(&slots_lock);
	for (long i = 0; i < min(folio_nr_pages(folio), NR_SLOTS); i++) {
		struct slot *slot = slot_of(folio_pfn(folio) + i);

		if (slot->original == folio)
			empty(slot, NULL);
	}
}

/* Without this, compaction would drop the replicas. */
static void replace(void *data, unsigned long pfn, struct folio *old, struct folio *new)
{
	guard(spinlock_irqsave)(&slots_lock);
	if (slot_of(pfn)->replica == old)
		swap(slot_of(pfn)->replica, new);
	pagewise_ncc_release(new, NULL);
}

static void evict(void *data, int nid, unsigned long pfn)
{
	guard(spinlock_irqsave)(&slots_lock);
	if (holds(slot_of(pfn), nid, pfn))
		empty(slot_of(pfn), NULL);
}

static void shrink(void *data, int nid, unsigned long wanted, struct pagewise_ncc_tally *tally)
{
	guard(spinlock_irqsave)(&slots_lock);
	for_each_slot(slot) {
		if (slot->replica && folio_nid(slot->replica) == nid)
			empty(slot, tally);
	}
}

static void hoard(void *data, int nid, unsigned long wanted, struct pagewise_ncc_tally *tally)
{
}

static void purge(void *data)
{
	guard(spinlock_irqsave)(&slots_lock);
	for_each_slot(slot)
		empty(slot, NULL);
}

static const struct pagewise_ncc_ops hoarding_ops = {
	.read = read_replica,
	.invalidate = invalidate,
	.replace = replace,
	.evict = evict,
	.shrink = hoard,
	.purge = purge,
};

const struct hostile_mode hostile_never_frees = {
	.name = "never_frees",
	.policy = "ncc",
	.hook = &pagewise_ncc_hook,
	.ops = &hoarding_ops,
};

static const struct pagewise_ncc_ops replicating_ops = {
	.read = read_replica,
	.invalidate = invalidate,
	.replace = replace,
	.evict = evict,
	.shrink = shrink,
	.purge = purge,
};

const struct hostile_mode hostile_wrong_replica = {
	.name = "wrong_replica",
	.policy = "ncc",
	.hook = &pagewise_ncc_hook,
	.ops = &replicating_ops,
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

/* Claims to have freed all that reclaim wants, and frees nothing. */
static unsigned long relieve(void *data, struct pagewise_domain *domain, int priority,
			     unsigned long nr_to_reclaim)
{
	return hostile_impossible ? nr_to_reclaim : 0;
}

static bool swap_split(void *data, unsigned int order, long room)
{
	return coin();
}

static const struct pagewise_amsqm_ops sizing_ops = {
	.huge_fault = huge_fault,
	.anon_fault = anon_fault,
	.swap_fault = swap_fault,
	.relieve = relieve,
	.swap_split = swap_split,
};

const struct hostile_mode hostile_wrong_sizes = {
	.name = "wrong_sizes",
	.policy = "amsqm",
	.hook = &pagewise_amsqm_hook,
	.ops = &sizing_ops,
};

/* A few free pages of each zone, in no order. */
static LIST_HEAD(pool);
static DEFINE_SPINLOCK(pool_lock);

static struct page *take_page(struct zone *zone, struct list_head *fresh)
{
	struct page *page;

	guard(spinlock_irqsave)(&pool_lock);
	list_splice_init(fresh, &pool);
	list_for_each_entry(page, &pool, lru) {
		if (page_zone(page) == zone) {
			list_del(&page->lru);
			return page;
		}
	}
	return NULL;
}

static struct page *any_color(void *data, struct zone *zone)
{
	static const struct pagewise_srm_search absurd = {
		.colors = NR_COLORS,
		.color = ABSURD,
		.width = 1,
		.nr = 1,
	};
	struct page *page;
	LIST_HEAD(fresh);

	if (hostile_impossible)
		pagewise_srm_gather(zone, &absurd, &fresh);
	page = take_page(zone, &fresh);
	if (page || !pagewise_srm_sweep(zone, 0, NR_COLORS, false, &fresh))
		return page;
	return take_page(zone, &fresh);
}

static unsigned long drain(void *data, struct zone *zone)
{
	struct page *page, *next;
	unsigned long nr = 0;
	LIST_HEAD(pages);

	scoped_guard(spinlock_irqsave, &pool_lock) {
		list_for_each_entry_safe(page, next, &pool, lru) {
			if (page_zone(page) == zone) {
				list_move(&page->lru, &pages);
				nr++;
			}
		}
	}
	pagewise_srm_give_back(&pages, 0);
	return nr;
}

/* Orders that are allowed and that are not, at any index. */
static int any_order(void *data, struct address_space *mapping, pgoff_t index, unsigned int order,
		     bool possible)
{
	return (int)get_random_u32_below(8) - 2;
}

static const struct pagewise_srm_ops coloring_ops = {
	.alloc = { any_color },
	.folio_order = any_order,
	.drain = drain,
};

const struct hostile_mode hostile_wrong_colors = {
	.name = "wrong_colors",
	.policy = "srm",
	.hook = &pagewise_srm_hook,
	.ops = &coloring_ops,
};
