// SPDX-License-Identifier: GPL-2.0
/*
 * Functions for the kernel's macros and inline functions, which Rust cannot call.
 * As in the kernel's own rust/helpers, they decide nothing. bindgen reads this
 * file, so it is also their declaration.
 */
#include <linux/cacheinfo.h>
#include <linux/cpu.h>
#include <linux/cred.h>
#include <linux/highmem.h>
#include <linux/kobject.h>
#include <linux/memcontrol.h>
#include <linux/mempolicy.h>
#include <linux/mm.h>
#include <linux/pagemap.h>
#include <linux/pagewise/amsqm.h>
#include <linux/pagewise/cgroup.h>
#include <linux/pagewise/domain.h>
#include <linux/pagewise/dulo.h>
#include <linux/pagewise/folio.h>
#include <linux/pagewise/lru.h>
#include <linux/pagewise/mm.h>
#include <linux/pagewise/ncc.h>
#include <linux/pagewise/srm.h>
#include <linux/pagewise/token.h>
#include <linux/sched/cputime.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/sched/stat.h>
#include <linux/shrinker.h>
#include <linux/swap.h>
#include <linux/user_namespace.h>
#include <linux/workqueue.h>

#define HELPER(type, name, params, ...) type pw_##name params { return __VA_ARGS__; }

enum {
	PW_HZ = HZ,
	PW_PMD_ORDER = PMD_ORDER,
	PW_ZONES = MAX_NR_ZONES,
	PW_ZONE_MOVABLE = ZONE_MOVABLE,
	PW_MAX_ORDER = MAX_PAGE_ORDER,
	PW_PAGE_LRU = offsetof(struct page, lru),
	PW_FOLIO_ORDER = offsetof(struct folio, _flags_1),
	PW_FOLIO_INDEX = offsetof(struct folio, index),
#ifdef CONFIG_MEMCG
	PW_MEMCG_BATCH = MEMCG_CHARGE_BATCH,
#else
	PW_MEMCG_BATCH = 0,
#endif
	PW_MEMCG_KMEM = MEMCG_KMEM,
	PW_MEMCG_SOCK = MEMCG_SOCK,
	PW_TASK_IDLE = TASK_IDLE,
	PW_TASK_BLOCKED = TASK_UNINTERRUPTIBLE,
	PW_GFP_TARGET = (GFP_USER & ~__GFP_RECLAIM) | __GFP_MOVABLE | __GFP_THISNODE |
			__GFP_NOMEMALLOC | __GFP_NORETRY | __GFP_NOWARN,
	PW_GFP_KSWAPD = __GFP_KSWAPD_RECLAIM,
	PW_GFP_RECLAIM = __GFP_RECLAIM,
#ifdef CONFIG_X86_64_SMP
	PW_HOT_TASK = offsetof(struct pcpu_hot, current_task),
	PW_HOT_CPU = offsetof(struct pcpu_hot, cpu_number),
#endif
};

/* Locks, CPUs and time */
HELPER(void, rcu_read_lock, (void), rcu_read_lock())
HELPER(void, rcu_read_unlock, (void), rcu_read_unlock())
HELPER(int, cond_resched, (void), cond_resched())
HELPER(unsigned long, spin_lock_irqsave, (spinlock_t *lock),
	({ unsigned long flags; spin_lock_irqsave(lock, flags); flags; }))
HELPER(void, spin_unlock_irqrestore, (spinlock_t *lock, unsigned long flags),
	spin_unlock_irqrestore(lock, flags))
HELPER(unsigned int, cpu, (void), raw_smp_processor_id())
#ifdef CONFIG_PREEMPT_RT
HELPER(unsigned int, get_cpu, (void), ({ migrate_disable(); smp_processor_id(); }))
HELPER(void, put_cpu, (void), migrate_enable())
#else
HELPER(unsigned int, get_cpu, (void), get_cpu())
HELPER(void, put_cpu, (void), ({ put_cpu(); }))
#endif
HELPER(unsigned int, nr_cpus, (void), nr_cpu_ids)
HELPER(u64, jiffies, (void), get_jiffies_64())
HELPER(bool, single_task_running, (void), single_task_running())
HELPER(void, counter_add, (long __percpu *counter, long nr), ({ this_cpu_add(*counter, nr); }))
HELPER(long, counter_of, (long __percpu *counter, unsigned int cpu),
	cpu_possible(cpu) ? READ_ONCE(*per_cpu_ptr(counter, cpu)) : 0)
HELPER(int, sysfs_create_file, (struct kobject *dir, struct kobj_attribute *attr),
	({ sysfs_attr_init(&attr->attr); sysfs_create_file(dir, &attr->attr); }))

/* Work */
HELPER(void, init_work, (struct delayed_work *work, work_func_t fn),
	({ INIT_DELAYED_WORK(work, fn); }))
HELPER(struct workqueue_struct *, ordered_queue, (bool rescuer),
	alloc_ordered_workqueue("pagewise", rescuer ? WQ_MEM_RECLAIM : WQ_FREEZABLE))
HELPER(bool, queue_work, (struct workqueue_struct *queue, struct work_struct *work),
	queue_work(queue, work))
HELPER(bool, mod_delayed_work,
	(struct workqueue_struct *queue, struct delayed_work *work, unsigned int ms),
	mod_delayed_work(queue, work, msecs_to_jiffies(ms)))

/* Nodes and zones */
HELPER(unsigned int, nr_nodes, (void), nr_node_ids)
HELPER(unsigned int, nr_memory_nodes, (void), num_node_state(N_MEMORY))
HELPER(bool, node_online, (unsigned int nid), nid < nr_node_ids && node_online(nid))
HELPER(unsigned long, node_start, (int nid), node_start_pfn(nid))
HELPER(unsigned long, node_end, (int nid), node_end_pfn(nid))
HELPER(unsigned long, total_pages, (void), totalram_pages())
HELPER(unsigned int, pageblock_order, (void), pageblock_order)
HELPER(struct zone *, zone, (int nid, int zid), &NODE_DATA(nid)->node_zones[zid])
HELPER(unsigned int, zone_id, (struct zone *zone), zone_to_nid(zone) * PW_ZONES + zone_idx(zone))
HELPER(unsigned long, zone_pages, (struct zone *zone), zone_managed_pages(zone))
HELPER(bool, zone_populated, (struct zone *zone), populated_zone(zone))
HELPER(unsigned long, zone_free, (struct zone *zone), zone_page_state(zone, NR_FREE_PAGES))
HELPER(unsigned long, zone_reserve, (struct zone *zone),
	high_wmark_pages(zone) + zone->lowmem_reserve[ZONE_MOVABLE])
HELPER(bool, zone_has_batch, (struct zone *zone, unsigned int order),
	zone_watermark_ok(zone, order, min_wmark_pages(zone) + SWAP_CLUSTER_MAX, ZONE_MOVABLE, 0))
HELPER(gfp_t, zone_gfp, (int zid),
	zid > ZONE_NORMAL ? __GFP_HIGHMEM : zid == ZONE_NORMAL ? 0 :
	zid == gfp_zone(__GFP_DMA) ? __GFP_DMA : __GFP_DMA32)
HELPER(struct page *, alloc_pages, (int nid, gfp_t gfp, unsigned int order),
	__alloc_pages_node(nid, gfp, order))
HELPER(struct folio *, alloc_folio, (int nid, gfp_t gfp, unsigned int order),
	__folio_alloc_node(gfp, order, nid))
HELPER(void, drain_lru, (void), lru_add_drain())
HELPER(void, drain_all_lrus, (void), lru_add_drain_all())
HELPER(void, drain_zone, (struct zone *zone), lru_add_drain_cpu_zone(zone))
HELPER(void *, kvzalloc_node, (size_t size, int nid), kvzalloc_node(size, GFP_KERNEL, nid))
HELPER(void *, page_on_node, (int nid),
	({ struct page *page = alloc_pages_node(nid, __GFP_NOWARN | __GFP_NOMEMALLOC, 0);
	page ? page_address(page) : NULL; }))
HELPER(void, free_page, (void *address), free_page((unsigned long)address))

/* Fill in cache number @index of the first online CPU, if it has so many. */
bool pw_cache(unsigned int index, unsigned int (*cache)[4])
{
	struct cpu_cacheinfo *info;
	struct cacheinfo *leaf;

	guard(cpus_read_lock)();
	info = get_cpu_cacheinfo(cpumask_first(cpu_online_mask));
	if (!info->info_list || index >= info->num_leaves)
		return false;
	leaf = &info->info_list[index];
	(*cache)[0] = leaf->type & (CACHE_TYPE_DATA | CACHE_TYPE_UNIFIED) ? leaf->level : 0;
	(*cache)[1] = leaf->ways_of_associativity;
	(*cache)[2] = leaf->number_of_sets;
	(*cache)[3] = leaf->coherency_line_size;
	return true;
}

/* Cgroups */
HELPER(bool, applies_to_task, (u32 policy, struct task_struct *task),
	pagewise_applies(policy, task, task))
HELPER(bool, applies_to_mm, (u32 policy, struct mm_struct *mm), pagewise_applies(policy, mm, mm))
HELPER(bool, applies_to_folio, (u32 policy, struct folio *folio),
	pagewise_applies(policy, folio, folio))
HELPER(bool, applies_to_memcg, (u32 policy, struct mem_cgroup *memcg),
	pagewise_applies(policy, memcg, memcg))
HELPER(struct mem_cgroup *, lruvec_memcg, (struct lruvec *lruvec), lruvec_memcg(lruvec))
HELPER(struct mem_cgroup *, memcg_parent, (struct mem_cgroup *memcg), parent_mem_cgroup(memcg))
HELPER(void, memcg_put, (struct mem_cgroup *memcg), mem_cgroup_put(memcg))
HELPER(void, memcg_flush, (struct mem_cgroup *memcg), mem_cgroup_flush_stats(memcg))
HELPER(bool, mm_within, (struct mm_struct *mm, struct mem_cgroup *memcg),
	mm_match_cgroup(mm, memcg))
#ifdef CONFIG_MEMCG
HELPER(void, memcg_get, (struct mem_cgroup *memcg), css_get(&memcg->css))
HELPER(unsigned long, memcg_limit, (struct mem_cgroup *memcg),
	min(READ_ONCE(memcg->memory.max), READ_ONCE(memcg->memory.high)))
HELPER(unsigned long, memcg_used, (struct mem_cgroup *memcg), page_counter_read(&memcg->memory))
HELPER(u64, memcg_id, (struct mem_cgroup *memcg), memcg ? cgroup_id(memcg->css.cgroup) : 0)
HELPER(bool, mm_in, (struct mm_struct *mm, struct mem_cgroup *memcg),
	({ guard(rcu)(); !memcg || mem_cgroup_from_task(rcu_dereference(mm->owner)) == memcg; }))
HELPER(bool, folio_within, (struct folio *folio, struct mem_cgroup *memcg),
	({ guard(rcu)(); struct mem_cgroup *own = folio_memcg_check(folio);
	own && mem_cgroup_is_descendant(own, memcg); }))
#else
HELPER(void, memcg_get, (struct mem_cgroup *memcg), (void)0)
HELPER(unsigned long, memcg_limit, (struct mem_cgroup *memcg), 0)
HELPER(unsigned long, memcg_used, (struct mem_cgroup *memcg), 0)
HELPER(u64, memcg_id, (struct mem_cgroup *memcg), 0)
HELPER(bool, mm_in, (struct mm_struct *mm, struct mem_cgroup *memcg), true)
HELPER(bool, folio_within, (struct folio *folio, struct mem_cgroup *memcg), true)
#endif

/* Tasks */
HELPER(struct task_struct *, current, (void), current)
HELPER(struct pid *, current_pid, (void), get_pid(task_tgid(current)))
HELPER(pid_t, pid_nr, (struct pid *pid), pid_nr(pid))
HELPER(void, for_each_thread,
	(struct task_struct *task, void (*fn)(void *, struct task_struct *), void *data),
	({ struct task_struct *thread; guard(rcu)(); for_each_thread(task, thread) fn(data, thread); }))
HELPER(int, task_node, (struct task_struct *task), pagewise_ncc_home(cpu_to_node(task_cpu(task))))
HELPER(int, task_nice, (struct task_struct *task), task_nice(task))
HELPER(unsigned int, task_state, (struct task_struct *task), READ_ONCE(task->__state))
HELPER(u64, task_cpu_ns, (struct task_struct *task), task_sched_runtime(task))
HELPER(u64, process_cpu_ns, (struct task_struct *task),
	({ struct task_cputime times; thread_group_cputime(task, &times); times.sum_exec_runtime; }))
HELPER(const struct cred *, task_cred, (struct task_struct *task), __task_cred(task))
HELPER(void, task_lock, (struct task_struct *task), task_lock(task))
HELPER(void, task_unlock, (struct task_struct *task), task_unlock(task))
#ifdef CONFIG_NUMA
HELPER(bool, mempolicy_allows, (struct task_struct *task, int nid),
	!task->mempolicy || task->mempolicy->mode == MPOL_LOCAL ||
	node_isset(nid, task->mempolicy->nodes))
#else
HELPER(bool, mempolicy_allows, (struct task_struct *task, int nid), true)
#endif
#ifdef CONFIG_CPUSETS
HELPER(bool, cpuset_allows, (struct task_struct *task, int nid), node_isset(nid, task->mems_allowed))
#else
HELPER(bool, cpuset_allows, (struct task_struct *task, int nid), true)
#endif

/* Address spaces */
HELPER(void, mmgrab, (struct mm_struct *mm), mmgrab(mm))
HELPER(void, mmdrop, (struct mm_struct *mm), mmdrop(mm))
HELPER(bool, mm_alive, (struct mm_struct *mm),
	atomic_read(&mm->mm_users) && !test_bit(MMF_UNSTABLE, &mm->flags))
HELPER(unsigned long, mm_counter, (struct mm_struct *mm, int kind), get_mm_counter(mm, kind))
HELPER(bool, mm_trylock, (struct mm_struct *mm), mmap_read_trylock(mm))
HELPER(void, mm_unlock, (struct mm_struct *mm), mmap_read_unlock(mm))
HELPER(bool, mm_contended, (struct mm_struct *mm), mmap_lock_is_contended(mm))
HELPER(unsigned long, vma_end, (struct vm_area_struct *vma), vma->vm_end)
HELPER(unsigned long, vma_flags, (struct vm_area_struct *vma), vma->vm_flags)
HELPER(struct mm_struct *, vma_mm, (struct vm_area_struct *vma), vma->vm_mm)
HELPER(bool, vma_has_anon, (struct vm_area_struct *vma), READ_ONCE(vma->anon_vma))

/* Folios and files */
HELPER(void, folio_get, (struct folio *folio), folio_get(folio))
HELPER(bool, folio_try_get, (struct folio *folio), folio_try_get(folio))
HELPER(void, folio_put, (struct folio *folio), folio_put(folio))
HELPER(unsigned long, page_pfn, (struct page *page), page_to_pfn(page))
HELPER(int, folio_nid, (struct folio *folio), folio_nid(folio))
HELPER(unsigned int, folio_order, (struct folio *folio), folio_order(folio))
HELPER(struct zone *, folio_zone, (struct folio *folio), folio_zone(folio))
HELPER(bool, folio_anon, (struct folio *folio), folio_test_anon(folio))
HELPER(bool, folio_mapped, (struct folio *folio), folio_mapped(folio))
HELPER(struct folio *, online_folio, (unsigned long pfn),
	({ struct page *page = pfn_to_online_page(pfn); page ? page_folio(page) : NULL; }))
/* folio_mapped() would assert that the folio does not change meanwhile. */
HELPER(bool, unheld_mapped, (struct folio *folio),
	atomic_read(test_bit(PG_head, &folio->flags) ? &folio->_large_mapcount :
						       &folio->_mapcount) >= 0)
HELPER(bool, folio_shared, (struct folio *folio), folio_likely_mapped_shared(folio))
HELPER(bool, folio_stranded, (struct folio *folio),
	folio_test_large(folio) && folio_test_partially_mapped(folio))
HELPER(bool, folio_pinned, (struct folio *folio), folio_maybe_dma_pinned(folio))
HELPER(bool, folio_poisoned, (struct folio *folio), folio_contain_hwpoisoned_page(folio))
HELPER(bool, folio_replica, (struct folio *folio), pagewise_ncc_is_replica(folio))
HELPER(bool, folio_on, (struct folio *folio, struct lruvec *lruvec),
	folio_matches_lruvec(folio, lruvec))
HELPER(bool, page_is_zero, (struct folio *folio, unsigned long index),
	!memchr_inv(folio_address(folio) + index * PAGE_SIZE, 0, PAGE_SIZE))
HELPER(bool, folio_replica_mapped, (struct folio *folio), folio_test_replica_mapped(folio))
HELPER(struct folio *, file_folio, (struct address_space *mapping, pgoff_t index),
	({ struct folio *folio = filemap_get_folio(mapping, index); IS_ERR(folio) ? NULL : folio; }))
HELPER(unsigned long, file_pages, (struct address_space *mapping),
	PFN_UP(i_size_read(mapping->host)))
HELPER(bool, file_dirty, (struct address_space *mapping),
	xa_marked(&mapping->i_pages, PAGECACHE_TAG_DIRTY))
#ifdef CONFIG_PAGEWISE_SRM
HELPER(u32, file_tag, (struct address_space *mapping), READ_ONCE(mapping->flags) >> AS_COLORING_MIN)
HELPER(void, file_set_tag, (struct address_space *mapping, u32 tag),
	(void)set_mask_bits(&mapping->flags, ~0UL << AS_COLORING_MIN, (u64)tag << AS_COLORING_MIN))
HELPER(struct address_space *, vma_file, (struct vm_area_struct *vma),
	vma->vm_file ? vma->vm_file->f_mapping : NULL)
HELPER(bool, file_mapped, (struct address_space *mapping), mapping_mapped(mapping))
HELPER(int, file_writers, (struct address_space *mapping), atomic_read(&mapping->host->i_writecount))
HELPER(bool, file_trylock_maps, (struct address_space *mapping), i_mmap_trylock_read(mapping))
HELPER(void, file_unlock_maps, (struct address_space *mapping), i_mmap_unlock_read(mapping))
HELPER(struct vm_area_struct *, file_first_map, (struct address_space *mapping, pgoff_t index),
	vma_interval_tree_iter_first(&mapping->i_mmap, index, index))
#endif

/* Tracepoints */
#ifdef CONFIG_PAGEWISE_NCC
#include <trace/events/pagewise_ncc.h>
HELPER(void, trace_admit, (int nid, unsigned long spare, bool admitted),
	trace_pagewise_ncc_admit(nid, spare, admitted))
HELPER(void, trace_skip, (int nid, u32 reason, unsigned long pages),
	trace_pagewise_ncc_skip(nid, reason, pages))
HELPER(void, trace_drop, (int nid, unsigned long pfn, u32 cause),
	trace_pagewise_ncc_drop(nid, pfn, cause))
HELPER(void, trace_promoted, (int nid, unsigned long pages),
	trace_pagewise_ncc_move(nid, PAGEWISE_NCC_PROMOTED, pages))
#endif

#ifdef CONFIG_PAGEWISE_TOKEN
#include <trace/events/pagewise_token.h>
HELPER(struct pagewise_mm *, mm_standing, (struct mm_struct *mm), &mm->pagewise)
HELPER(void, trace_handover,
	(u64 cgroup, int nid, pid_t pid, bool taken, const char *reason, size_t len),
	trace_pagewise_token_handover(cgroup, nid, pid, taken, reason, len))
HELPER(void, trace_order, (u64 cgroup, int nid, pid_t pid, bool protect, u32 pace, u32 stretch),
	trace_pagewise_token_order(cgroup, nid, pid, protect, pace, stretch))
HELPER(void, trace_walk, (u64 cgroup, int nid, pid_t pid, bool aged, unsigned long warm),
	trace_pagewise_token_walk(cgroup, nid, pid, aged, warm))
HELPER(void, trace_override, (u64 cgroup, int nid, unsigned int ms),
	trace_pagewise_token_override(cgroup, nid, ms))
#endif

#ifdef CONFIG_PAGEWISE_DULO
#include <trace/events/pagewise_dulo.h>
HELPER(void, trace_judge, (unsigned long pfn, u8 order, unsigned long sequence, u32 fate),
	trace_pagewise_dulo_judge(pfn, order, sequence, fate))
HELPER(void, trace_aside, (int nid, struct lruvec *lruvec, bool file, u32 reason),
	trace_pagewise_dulo_aside(nid, pw_memcg_id(lruvec_memcg(lruvec)), file, reason))
#endif

#ifdef CONFIG_PAGEWISE_AMSQM
#include <trace/events/pagewise_amsqm.h>
HELPER(void, trace_split, (struct mm_struct *mm, unsigned long addr, u32 order, u32 why, int ret),
	trace_pagewise_amsqm_split(mm, addr, order, why, ret))
HELPER(void, trace_victim, (struct mm_struct *mm, unsigned long addr, unsigned int pages),
	trace_pagewise_amsqm_victim(mm, addr, pages))

/* Whether the colouring hook has an active client that applies to the current task. */
bool pw_current_colored(void)
{
	struct pagewise_client *client;

	if (!pagewise_srm_on())
		return false;
	guard(rcu)();
	client = rcu_dereference(pagewise_srm_hook.clients);
	return client && READ_ONCE(client->active) &&
	       pagewise_applies(client->policy, task, current);
}
#endif

#ifdef CONFIG_PAGEWISE_SRM
#include <trace/events/pagewise_srm.h>
HELPER(void, trace_place,
	(struct zone *zone, u32 use, unsigned long index, int color, u32 more, bool in_turn),
	trace_pagewise_srm_place(zone, use, index, color, more, in_turn))
HELPER(void, trace_refill, (struct zone *zone, int color, unsigned long wanted, unsigned long got),
	trace_pagewise_srm_refill(zone, color, wanted, got))
HELPER(void, trace_drain, (struct zone *zone, unsigned long pages),
	trace_pagewise_srm_drain(zone, pages))
HELPER(void, trace_exchange, (struct zone *zone, unsigned long pages),
	trace_pagewise_srm_exchange(zone, pages))
HELPER(void, trace_sort, (struct zone *zone, unsigned long pages),
	trace_pagewise_srm_sort(zone, pages))
HELPER(void, trace_pack, (struct zone *zone, unsigned long pages),
	trace_pagewise_srm_pack(zone, pages))
HELPER(void, trace_respread, (struct address_space *mapping, unsigned long pages),
	trace_pagewise_srm_respread(mapping->host, pages))
#endif
