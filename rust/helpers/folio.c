// SPDX-License-Identifier: GPL-2.0-only
/* Helpers for finding folios by frame, and for moving them. */
#include "helpers.h"

#include <linux/memory_hotplug.h>
#include <linux/mm_inline.h>
#include <linux/sched/mm.h>
#include <linux/writeback.h>

#include <internal.h>

/* Takes a reference to the LRU folio that has @pfn in it, if there is one. */
bool pagewright_folio_get(unsigned long pfn, struct pagewright_folio *facts)
{
	struct page *page = pfn_to_online_page(pfn);
	struct folio *folio;

	if (!page)
		return false;
	/* Without a reference, page_folio() can be stale, and folio_test_lru() would object. */
	folio = page_folio(page);
	if (!test_bit(PG_lru, &folio->flags) || !folio_try_get(folio))
		return false;
	if (page_folio(page) != folio || !folio_test_lru(folio)) {
		folio_put(folio);
		return false;
	}
	*facts = (struct pagewright_folio) {
		.folio = folio,
		.pfn = folio_pfn(folio),
		.order = folio_order(folio),
		.anon = folio_test_anon(folio),
		.file = !folio_test_anon(folio) && !folio_test_swapbacked(folio),
		.needs_swap = folio_test_swapbacked(folio) && !folio_test_swapcache(folio),
		.unwritten = folio_test_dirty(folio) || folio_test_writeback(folio),
		.unevictable = folio_test_unevictable(folio),
	};
	return true;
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
				   u16 avoid, bool spread)
{
	unsigned int moved = 0;
	PAGEWRIGHT_SCOPE(BATCH, __scope.id = avoid, __scope.spread = spread);

	gfp |= __GFP_MOVABLE | __GFP_NOWARN | __GFP_NOMEMALLOC;
	migrate_pages(folios, target_on_same_node, NULL, (__force unsigned long)gfp, mode,
		      MR_SYSCALL, &moved);
	putback_movable_pages(folios);
	return moved;
}

/*
 * Empties @folios, and returns the number of pages moved. With @in_reclaim the caller is an
 * allocation and may hold any folio's lock, so this waits no more than direct compaction does.
 */
unsigned long pagewright_migrate(struct list_head *folios, bool in_reclaim, u16 avoid, bool spread)
{
	unsigned long moved;
	unsigned int flags;

	if (!in_reclaim)
		return migrate_batch(folios, GFP_KERNEL | __GFP_RETRY_MAYFAIL, MIGRATE_SYNC, avoid,
				     spread);
	flags = memalloc_noreclaim_save();
	moved = migrate_batch(folios, GFP_NOWAIT | __GFP_THISNODE, MIGRATE_SYNC_LIGHT, avoid, spread);
	memalloc_noreclaim_restore(flags);
	return moved;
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

bool pagewright_swap_has_room(void)
{
	return get_nr_swap_pages() > 0;
}
