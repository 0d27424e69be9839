/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/vmscan.c: reclaims chosen folios, and slab, for a placement. */
#ifdef CONFIG_PAGEWRIGHT

#include "allocator.h"

#if LINUX_VERSION_MAJOR >= 7
#define shrink_chosen(args...)	shrink_folio_list(args, NULL)
#else
#define shrink_chosen		shrink_folio_list
#endif

/* Empties @folios, which are all on @pgdat. */
static unsigned long reclaim_chosen(struct list_head *folios, struct pglist_data *pgdat, gfp_t gfp,
				    bool ignore_references)
{
	struct scan_control sc = {
		.gfp_mask = gfp,
		.priority = DEF_PRIORITY,
		.may_writepage = 1,
		.may_unmap = 1,
		.may_swap = 1,
		.no_demotion = 1,
	};
	struct folio *folio, *next;
	struct reclaim_stat stat;
	unsigned long freed = shrink_chosen(folios, pgdat, &sc, &stat, ignore_references);

	/* A folio on its way to swap is freed by a second look, once it has arrived. */
	list_for_each_entry_safe(folio, next, folios, lru) {
		if (folio_test_swapcache(folio) && !folio_mapped(folio) &&
		    !folio_test_active(folio) && may_enter_fs(folio, gfp)) {
			folio_wait_writeback(folio);
			continue;
		}
		list_del(&folio->lru);
		folio_putback_lru(folio);
	}
	freed += shrink_chosen(folios, pgdat, &sc, &stat, ignore_references);
	list_for_each_entry_safe(folio, next, folios, lru) {
		list_del(&folio->lru);
		folio_putback_lru(folio);
	}
	return freed;
}

/* Empties a list that isolate_folio_to_list() filled, and returns the number of pages freed. */
unsigned long pagewright_reclaim(struct list_head *folios, gfp_t gfp, bool ignore_references)
{
	unsigned int flags = memalloc_noreclaim_save();
	unsigned long stall, freed = 0;
	PAGEWRIGHT_SCOPE(BATCH, __scope.id = 0, __scope.recolor = false);

	psi_memstall_enter(&stall);
	while (!list_empty(folios)) {
		struct pglist_data *pgdat = folio_pgdat(lru_to_folio(folios));
		struct folio *folio, *next;
		LIST_HEAD(same_node);

		list_for_each_entry_safe(folio, next, folios, lru) {
			if (folio_pgdat(folio) != pgdat)
				continue;
			node_stat_sub_folio(folio, NR_ISOLATED_ANON + folio_is_file_lru(folio));
			/* mlock() may have come between the caller's look and the isolation. */
			if (folio_test_unevictable(folio)) {
				list_del(&folio->lru);
				folio_putback_lru(folio);
				continue;
			}
			folio_clear_active(folio);
			/* Or the multi-gen LRU would keep it without a look at its page tables. */
			if (lru_gen_enabled())
				folio_clear_referenced(folio);
			list_move(&folio->lru, &same_node);
		}
		freed += reclaim_chosen(&same_node, pgdat, gfp, ignore_references);
	}
	psi_memstall_leave(&stall);
	memalloc_noreclaim_restore(flags);
	return freed;
}

/* Has the shrinkers scan about one object in 2^@priority, and waits until those are free. */
void pagewright_shrink_slab(int nid, int priority)
{
	struct mem_cgroup *memcg;
	unsigned int flags;

	if (nid < 0 || nid >= MAX_NUMNODES || !node_state(nid, N_MEMORY))
		return;
	flags = memalloc_noreclaim_save();
	memcg = mem_cgroup_iter(NULL, NULL, NULL);
	do {
		mem_cgroup_calculate_protection(NULL, memcg);
		if (!mem_cgroup_below_min(NULL, memcg))
			shrink_slab(GFP_KERNEL, nid, memcg, priority);
	} while ((memcg = mem_cgroup_iter(NULL, memcg, NULL)));
	memalloc_noreclaim_restore(flags);
	rcu_barrier();
}

#endif
