// SPDX-License-Identifier: GPL-2.0-only
/* Helpers for finding folios by frame, and for moving them. */
#include "helpers.h"

#include <linux/memory_hotplug.h>
#include <linux/mm_inline.h>
#include <linux/sched/mm.h>
#include <linux/writeback.h>

#include "mm/internals.h"

/* Takes a reference to the folio around @pfn, if it is on an LRU list or a driver can move it. */
bool pagewright_folio_get(unsigned long pfn, bool lru_only, struct pagewright_folio *facts)
{
	struct page *page = pfn_to_online_page(pfn);
	struct folio *folio;
	bool lru;

	if (!page)
		return false;
	/* Without a reference, page_folio() can be stale, and folio_test_lru() would object. */
	folio = page_folio(page);
	lru = test_bit(PG_lru, page_flag_word(folio));
	if (!lru && (lru_only || !folio_has_movable_ops(folio)))
		return false;
	if (!folio_try_get(folio))
		return false;
	if (page_folio(page) != folio || !(lru ? folio_test_lru(folio) : folio_has_movable_ops(folio))) {
		folio_put(folio);
		return false;
	}
	*facts = (struct pagewright_folio) {
		.folio = folio,
		.pfn = folio_pfn(folio),
		.order = folio_order(folio),
		.anon = folio_test_anon(folio),
		.file = lru && !folio_test_anon(folio) && !folio_test_swapbacked(folio),
		.lru = lru,
		.unwritten = folio_test_dirty(folio) || folio_test_writeback(folio),
		.unevictable = folio_test_unevictable(folio) || folio_test_mlocked(folio),
		.pinned = lru && folio_maybe_dma_pinned(folio),
	};
	return true;
}

/* With only two generations, Linux calls both active and evicts from the older. */
static bool folio_is_idle(struct folio *folio)
{
#ifdef CONFIG_LRU_GEN
	int gen = folio_lru_gen(folio);

	if (gen >= 0) {
		struct lruvec *lruvec = folio_lruvec(folio);
		unsigned long oldest = READ_ONCE(lruvec->lrugen.min_seq[folio_is_file_lru(folio)]);

		return !folio_test_workingset(folio) &&
		       (gen == lru_gen_from_seq(oldest) || !lru_gen_is_active(lruvec, gen));
	}
#endif
	return !folio_test_active(folio);
}

/* As under memory.max, a cgroup is not protected from the needs of @group if that is in its subtree. */
bool pagewright_is_own_memcg(struct mem_cgroup *memcg, unsigned int group)
{
	struct cgroup_subsys_state *needy;

	guard(rcu)();
	needy = css_from_id(group, &palloc_cgrp_subsys);
	return needy && cgroup_is_descendant(needy->cgroup, memcg->css.cgroup);
}

static struct mem_cgroup *ancestor_at(struct mem_cgroup *memcg, int level)
{
	struct cgroup *above = memcg->css.cgroup->ancestors[level];

	return mem_cgroup_from_css(rcu_dereference(above->subsys[memory_cgrp_id]));
}

/* A cgroup's protection follows from its parent's, so those come first. */
void pagewright_calculate_protection(struct mem_cgroup *memcg)
{
	guard(rcu)();
	for (int level = 1; level < memcg->css.cgroup->level; level++) {
		struct mem_cgroup *above = ancestor_at(memcg, level);

		if (above)
			mem_cgroup_calculate_protection(NULL, above);
	}
	mem_cgroup_calculate_protection(NULL, memcg);
}

/* Nothing is protected below a cgroup of the first level that is not. */
static bool may_be_protected(struct mem_cgroup *memcg)
{
	struct mem_cgroup *top = memcg && !mem_cgroup_is_root(memcg) ? ancestor_at(memcg, 1) : NULL;

	return top && (READ_ONCE(top->memory.min) || READ_ONCE(top->memory.low));
}

/* For reclaim on behalf of @group. */
struct pagewright_folio_use pagewright_folio_use(struct folio *folio, unsigned int group)
{
	struct pagewright_folio_use use = { .cma = is_migrate_cma_page(&folio->page) };
	struct mem_cgroup *memcg;

	if (folio_has_movable_ops(folio))
		return use;
	guard(rcu)();
	memcg = folio_memcg(folio);
	use.swap_backed = folio_test_swapbacked(folio);
	use.can_swap = use.swap_backed && (folio_test_swapcache(folio) ||
		(memcg ? mem_cgroup_get_nr_swap_pages(memcg) : get_nr_swap_pages()) > 0);
	use.idle = folio_is_idle(folio);
	use.mapped = folio_mapped(folio);
	if (may_be_protected(memcg) && !pagewright_is_own_memcg(memcg, group)) {
		pagewright_calculate_protection(memcg);
		use.below_min = mem_cgroup_below_min(NULL, memcg);
		use.below_low = mem_cgroup_below_low(NULL, memcg);
	}
	return use;
}

/* The caller's reference is to the first page afterwards. A locked folio is not waited for. */
bool pagewright_folio_split(struct folio *folio)
{
	bool split;

	if (!folio_trylock(folio))
		return false;
	split = folio_test_large(folio) && !split_folio(folio);
	folio_unlock(folio);
	return split;
}

void pagewright_folio_put(struct folio *folio)
{
	folio_put(folio);
}

bool pagewright_folio_isolate(struct folio *folio, struct list_head *list)
{
	return isolate_folio_to_list(folio, list);
}

void pagewright_putback(struct list_head *folios)
{
	putback_movable_pages(folios);
}

#ifndef CONFIG_COMPACTION
/* There is no sysctl then, so this is its default. */
bool pagewright_may_move_unevictable(void)
{
	return !IS_ENABLED(CONFIG_PREEMPT_RT);
}
#endif

void pagewright_putback_unevictable(struct list_head *folios)
{
	struct folio *folio, *next;
	LIST_HEAD(locked);

	list_for_each_entry_safe(folio, next, folios, lru)
		if (folio_test_unevictable(folio) || folio_test_mlocked(folio))
			list_move(&folio->lru, &locked);
	putback_movable_pages(&locked);
}

static struct folio *target_on_same_node(struct folio *src, unsigned long gfp)
{
	struct migration_target_control control = {
		.nid = folio_nid(src),
		.gfp_mask = (__force gfp_t)gfp,
		.reason = MR_SYSCALL,
	};

	return alloc_migration_target(src, (unsigned long)&control);
}

static unsigned long migrate_batch(struct list_head *folios, gfp_t gfp, enum migrate_mode mode,
				   u32 avoid, bool recolor)
{
	unsigned int moved = 0;
	PAGEWRIGHT_SCOPE(BATCH, __scope.id = avoid, __scope.recolor = recolor);

	gfp |= __GFP_NOWARN | __GFP_NOMEMALLOC;
	migrate_pages(folios, target_on_same_node, NULL, (__force unsigned long)gfp, mode,
		      MR_SYSCALL, &moved);
	putback_movable_pages(folios);
	return moved;
}

/*
 * Empties @folios, and returns the number of pages moved. With @in_reclaim the caller is an
 * allocation and may hold any folio's lock, so this waits no more than direct compaction does.
 */
unsigned long pagewright_migrate(struct list_head *folios, bool in_reclaim, bool recolor)
{
	unsigned long moved;
	unsigned int flags;

	if (!in_reclaim)
		return migrate_batch(folios, GFP_KERNEL | __GFP_MOVABLE | __GFP_RETRY_MAYFAIL,
				     MIGRATE_SYNC, 0, recolor);
	flags = memalloc_noreclaim_save();
	moved = migrate_batch(folios, GFP_NOWAIT | __GFP_MOVABLE | __GFP_THISNODE,
			      MIGRATE_SYNC_LIGHT, 0, recolor);
	memalloc_noreclaim_restore(flags);
	return moved;
}

/*
 * The same, out of the frames of the group @avoid. It waits for no folio, whose I/O may be another
 * group's, but Linux may reclaim for the targets, on any node.
 */
unsigned long pagewright_evict(struct list_head *folios, u32 avoid)
{
	return migrate_batch(folios, GFP_KERNEL | __GFP_MOVABLE | __GFP_NORETRY, MIGRATE_ASYNC,
			     avoid, false);
}

/* The same, to where the kernel keeps pages that cannot move. */
unsigned long pagewright_migrate_to_stay(struct list_head *folios)
{
	return migrate_batch(folios, GFP_USER | __GFP_RETRY_MAYFAIL, MIGRATE_SYNC, 0, false);
}

void pagewright_drain_lru(bool all_cpus)
{
	if (all_cpus)
		lru_add_drain_all();
	else
		lru_add_drain();
}

void pagewright_start_writeback(void)
{
	wakeup_flusher_threads(WB_REASON_VMSCAN);
}
