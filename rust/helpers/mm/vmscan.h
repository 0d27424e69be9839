/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/vmscan.c: reclaims within some frames, from the LRU lists or from a list of folios. */
#ifdef CONFIG_PAGEWRIGHT

#include "allocator.h"

/* Pressure is reported to listeners only. Sockets need none of the frames, and are not throttled. */
#if LINUX_VERSION_MAJOR >= 7
#define shrink_chosen(args...)			shrink_folio_list(args, NULL)
#define count_in_lruvec				mod_lruvec_state
#define count_by_type				mod_lruvec_state
#define count_in_machine(item, pages)		do { } while (0)
#define report_pressure(memcg, args...)		vmpressure(GFP_KERNEL, 0, memcg, true, args)
#else
#define shrink_chosen				shrink_folio_list
#define count_in_lruvec(lruvec, item, pages)	do {					\
		count_vm_events(item, pages);						\
		if (lruvec_memcg(lruvec))						\
			count_memcg_events(lruvec_memcg(lruvec), item, pages);		\
	} while (0)
#define count_by_type(lruvec, item, pages)	count_vm_events(item, pages)
/* 6.12 leaves a cgroup's reclaim out of /proc/vmstat. */
#define count_in_machine			count_vm_events
#define report_pressure(memcg, args...)		vmpressure(GFP_KERNEL, memcg, true, args)
#endif

bool __pagewright_passes_over(struct pagewright_shrink *job, struct folio *folio)
{
	if (!job->is_wanted(job->closure, folio_pfn(folio)) ||
	    (!job->zones.cma && is_migrate_cma_page(&folio->page)))
		return true;
	if (folio_test_writeback(folio) || (folio_test_dirty(folio) && folio_is_file_lru(folio)))
		job->unwritten += folio_nr_pages(folio);
	return false;
}

/* shrink_lruvec(), which under the multi-gen LRU refuses to work for the root. */
static void shrink_lists(struct lruvec *lruvec, struct scan_control *sc)
{
#ifdef CONFIG_LRU_GEN
	struct blk_plug plug;

	if (lru_gen_enabled()) {
		lru_add_drain();
		blk_start_plug(&plug);
		try_to_shrink_lruvec(lruvec, sc);
		clear_mm_walk();
		blk_finish_plug(&plug);
		return;
	}
#endif
	shrink_lruvec(lruvec, sc);
}

/* shrink_node() for the subtree of @top, without slab, and with the protection that holds for @job. */
static void shrink_subtree(pg_data_t *pgdat, struct mem_cgroup *top, struct pagewright_shrink *job)
{
	struct scan_control sc = {
		.frames = job,
		.nr_to_reclaim = job->pages,
		.target_mem_cgroup = top,
		.gfp_mask = GFP_KERNEL,
		.reclaim_idx = job->zones.highest,
		.priority = job->priority,
		.force_deactivate = !job->priority,
		.may_writepage = 1,
		.may_unmap = 1,
		.may_swap = job->may_swap,
		.no_demotion = 1,
	};
	struct mem_cgroup *memcg = mem_cgroup_iter(top, NULL, NULL);

	set_task_reclaim_state(current, &sc.reclaim_state);
	prepare_scan_control(pgdat, &sc);
	sc.file_is_tiny = 0;
	if (top && !pagewright_is_own_memcg(top, job->needy)) {
		sc.target_mem_cgroup = root_mem_cgroup;
		pagewright_calculate_protection(top);
	}
	do {
		unsigned long scanned = sc.nr_scanned, freed = sc.nr_reclaimed;

		cond_resched();
		mem_cgroup_calculate_protection(sc.target_mem_cgroup, memcg);
		if (mem_cgroup_below_min(sc.target_mem_cgroup, memcg) ||
		    mem_cgroup_below_low(sc.target_mem_cgroup, memcg))
			continue;
		/* Or the first cgroup would give all the pages. */
		sc.nr_to_reclaim = freed + job->pages;
		shrink_lists(mem_cgroup_lruvec(memcg, pgdat), &sc);
		report_pressure(memcg, sc.nr_scanned - scanned, sc.nr_reclaimed - freed);
	} while ((memcg = mem_cgroup_iter(top, memcg, NULL)));
	set_task_reclaim_state(current, NULL);
	if (sc.nr_reclaimed)
		snapshot_refaults(top, pgdat);
	if (cgroup_reclaim(&sc)) {
		count_in_machine(PGSCAN_DIRECT, sc.nr_scanned);
		count_in_machine(PGSTEAL_DIRECT, sc.nr_reclaimed);
	}
	job->freed += sc.nr_reclaimed;
}

/* The memory cgroup that a group's pages are charged to, with a reference, or NULL. */
static struct mem_cgroup *get_memcg_of(unsigned int group)
{
	struct cgroup_subsys_state *css;

	guard(rcu)();
	css = mem_cgroup_disabled() ? NULL : css_from_id(group, &palloc_cgrp_subsys);
	return css ? mem_cgroup_from_css(cgroup_get_e_css(css->cgroup, &memory_cgrp_subsys)) : NULL;
}

bool pagewright_group_has_lists(unsigned int group)
{
	struct mem_cgroup *memcg = get_memcg_of(group);
	bool has_lists = memcg && !mem_cgroup_is_root(memcg);

	mem_cgroup_put(memcg);
	return has_lists;
}

/* Does @job on the LRU lists that have the pages of a group's subtree. */
void pagewright_shrink_group(unsigned int group, struct pagewright_shrink *job)
{
	struct mem_cgroup *top = get_memcg_of(group);
	unsigned long stall, nid;
	unsigned int flags;
	PAGEWRIGHT_SCOPE(BATCH, __scope.id = 0, __scope.recolor = false);

	if (!top && !mem_cgroup_disabled())
		return;
	flags = memalloc_noreclaim_save();
	psi_memstall_enter(&stall);
	for_each_set_bit(nid, job->zones.nodes, MAX_NUMNODES)
		if (node_state(nid, N_MEMORY))
			shrink_subtree(NODE_DATA(nid), top, job);
	psi_memstall_leave(&stall);
	memalloc_noreclaim_restore(flags);
	mem_cgroup_put(top);
}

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

	/*
	 * A folio on its way to swap is freed by a second look, once it has arrived. If it was on its
	 * way already, the first look has made it active.
	 */
	list_for_each_entry_safe(folio, next, folios, lru) {
		if (folio_test_swapcache(folio) && !folio_mapped(folio) &&
		    (ignore_references || !folio_test_active(folio)) && may_enter_fs(folio, gfp)) {
			folio_wait_writeback(folio);
			folio_clear_active(folio);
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

/* Moves the folios that were on the same LRU list as the last one, and returns their pages. */
static unsigned long take_alike(struct list_head *folios, struct list_head *alike)
{
	struct folio *last = lru_to_folio(folios), *folio, *next;
	int file = folio_is_file_lru(last);
	unsigned long pages = 0;
	struct lruvec *lruvec;

	guard(rcu)();
	lruvec = folio_lruvec(last);
	list_for_each_entry_safe(folio, next, folios, lru) {
		if (folio != last && (folio_lruvec(folio) != lruvec || folio_is_file_lru(folio) != file))
			continue;
		node_stat_sub_folio(folio, NR_ISOLATED_ANON + file);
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
		list_move(&folio->lru, alike);
		pages += folio_nr_pages(folio);
	}
	return pages;
}

/* Empties a list that isolate_folio_to_list() filled, and returns the number of pages freed. */
unsigned long pagewright_reclaim(struct list_head *folios, gfp_t gfp, bool ignore_references,
				 bool breaks_low)
{
	unsigned int flags = memalloc_noreclaim_save();
	unsigned long stall, total = 0;
	PAGEWRIGHT_SCOPE(BATCH, __scope.id = 0, __scope.recolor = false);

	psi_memstall_enter(&stall);
	while (!list_empty(folios)) {
		struct folio *last = lru_to_folio(folios);
		struct mem_cgroup *memcg = get_mem_cgroup_from_folio(last);
		struct pglist_data *pgdat = folio_pgdat(last);
		struct lruvec *lruvec = mem_cgroup_lruvec(memcg, pgdat);
		int file = folio_is_file_lru(last);
		unsigned long scanned, freed;
		LIST_HEAD(alike);

		if (breaks_low && mem_cgroup_below_low(NULL, memcg))
			memcg_memory_event(memcg, MEMCG_LOW);
		scanned = take_alike(folios, &alike);
		freed = reclaim_chosen(&alike, pgdat, gfp, ignore_references);
		count_in_lruvec(lruvec, PGSCAN_DIRECT, scanned);
		count_in_lruvec(lruvec, PGSTEAL_DIRECT, freed);
		count_by_type(lruvec, PGSCAN_ANON + file, scanned);
		count_by_type(lruvec, PGSTEAL_ANON + file, freed);
		report_pressure(memcg, scanned, freed);
		mem_cgroup_put(memcg);
		total += freed;
	}
	psi_memstall_leave(&stall);
	memalloc_noreclaim_restore(flags);
	return total;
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
