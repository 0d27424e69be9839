/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/page_alloc.c: takes the frames that a picker names out of their free block. */
#ifdef CONFIG_PAGEWRIGHT

#include "allocator.h"
#include "page_alloc_series.h"

/* A picker is not trusted with the free lists. */
static __always_inline bool choice_is_valid(struct zone *zone, unsigned int order,
					    const struct pagewright_choice *choice)
{
	struct page *block = pfn_to_page(choice->block);

	return zone_spans_pfn(zone, choice->block) && PageBuddy(block) &&
	       page_zone(block) == zone && buddy_order(block) == choice->order &&
	       order + choice->run_order <= choice->order &&
	       choice->run_order <= PAGEWRIGHT_RUN_ORDER &&
	       IS_ALIGNED(choice->frame, 1UL << order) &&
	       (choice->frame ^ choice->block) >> choice->order == 0 &&
	       (!choice->claim || choice->order >= pageblock_order);
}

/* expand(), except that the part which is kept need not be the first. */
static __always_inline struct page *carve(struct zone *zone,
					  const struct pagewright_zone_request *request,
					  const struct pagewright_choice *choice, unsigned int wanted)
{
	struct page *page = pfn_to_page(choice->block);
	int mt = get_pfnblock_migratetype(page, choice->block);
	unsigned int order = choice->order;
	int change = -(1 << order);

	if (WARN_ON_ONCE(!migratetype_is_mergeable(mt) &&
			 !(is_migrate_cma(mt) && request->free_cma && !choice->claim)))
		return NULL;
	__del_page_from_free_list(page, zone, order, mt);
	if (choice->claim) {
		/* Both types are mergeable, and account_freepages() counts those alike. */
		mt = request->migratetype;
		change_pageblock_range(page, order, mt);
	}
	while (order-- > wanted) {
		struct page *spare = page + (1 << order);

		if (choice->frame & (1UL << order))
			swap(page, spare);
		if (set_page_guard(zone, spare, order))
			continue;
		__add_to_free_list(spare, zone, order, mt, false);
		set_buddy_order(spare, order);
		change += 1 << order;
	}
	account_freepages(zone, change, mt);
	return page;
}

static __always_inline struct pagewright_zone_request
zone_request(struct zone *zone, unsigned int order, int migratetype, unsigned int alloc_flags)
{
	struct pagewright_zone_request request = {
		.zone = pagewright_id_of_zone(zone),
		.order = order,
		.block_order = pageblock_order,
		.migratetype = migratetype,
		.may_fragment = !(alloc_flags & ALLOC_NOFRAGMENT),
		.managed = zone_managed_pages(zone),
		.free = zone_page_state(zone, NR_FREE_PAGES),
		.wanted = 1,
	};

#ifdef CONFIG_CMA
	/* The counter lags by a per-CPU delta, so it can read 0 while CMA has free pages. */
	if ((alloc_flags & ALLOC_CMA) && zone->cma_pages)
		request.free_cma = zone_page_state(zone, NR_FREE_CMA_PAGES) ?: 1;
#endif
	return request;
}

static noinline struct page *take_block(struct zone *zone, unsigned int order, int migratetype,
					unsigned int alloc_flags, struct pagewright_picker *picker)
{
	struct pagewright_zone_request request = zone_request(zone, order, migratetype, alloc_flags);
	struct pagewright_choice choice __uninitialized;

	guard(spinlock_irqsave)(&zone->lock);
	if (!picker->pick(picker->closure, &request, &choice) ||
	    WARN_ON_ONCE(!choice_is_valid(zone, order, &choice)))
		return NULL;
	return carve(zone, &request, &choice, order);
}

/* rmqueue_bulk() for single pages, until the picker stops. The last run may go past @count. */
static noinline int take_batch(struct zone *zone, int migratetype, unsigned int alloc_flags,
			       struct pagewright_picker *picker, int count, struct list_head *list)
{
	struct pagewright_zone_request request = zone_request(zone, 0, migratetype, alloc_flags);
	struct pagewright_choice choice __uninitialized;

	request.wanted = count;
	guard(spinlock_irqsave)(&zone->lock);
	while (request.taken < count && picker->pick(picker->closure, &request, &choice) &&
	       !WARN_ON_ONCE(!choice_is_valid(zone, 0, &choice))) {
		struct page *run = carve(zone, &request, &choice, choice.run_order);
		unsigned long mask = (1UL << choice.run_order) - 1;
		u64 steps = choice.run_steps << PAGEWRIGHT_RUN_ORDER;

		if (!run)
			break;
		for (int i = 0; i <= mask; i++, steps >>= PAGEWRIGHT_RUN_ORDER)
			list_add_tail(&run[(choice.frame ^ steps) & mask].pcp_list, list);
		request.taken += mask + 1;
	}
	return request.taken;
}

/* A bad page is leaked, as in rmqueue(), and the caller's slow path tries again. */
static __always_inline bool count_picked(struct zone *preferred_zone, struct zone *zone,
					 struct page *page, unsigned int order)
{
	if (check_new_pages(page, order))
		return false;
	__count_zid_vm_events(PGALLOC, page_zonenum(page), 1 << order);
	zone_statistics(preferred_zone, zone, 1);
	return true;
}

#include "page_alloc_common.h"
#include "page_alloc_sets.h"
#include "page_alloc_free.h"

static __always_inline bool pagewright_picks(const struct alloc_context *ac, struct zone *zone)
{
	struct pagewright_picker *picker = pagewright_active() ? ac->picker : NULL;

	return picker && (!picker->ranked_only || node_isset(zone_to_nid(zone), pagewright_ranked_nodes));
}

/* Stands in for rmqueue(), whose per-CPU lists know nothing of placement. */
static noinline struct page *rmqueue_picked(struct zone *preferred_zone, struct zone *zone,
					    unsigned int order, unsigned int alloc_flags,
					    const struct alloc_context *ac)
{
	struct pagewright_picker *picker = ac->picker;
	struct page *page = picker->key != PAGEWRIGHT_KEY_NONE ?
		rmqueue_set(preferred_zone, zone, ac->migratetype, alloc_flags, picker) :
		take_block(zone, order, ac->migratetype, alloc_flags, picker);

	picker->ranked_only = false;
	return page && count_picked(preferred_zone, zone, page, order) ? page : NULL;
}

/* Stands in for compaction's free scanner. The caller prepares the page. */
struct page *pagewright_isolate_picked(struct zone *zone, unsigned int order,
				       struct pagewright_picker *picker)
{
	if (!zone_watermark_ok(zone, 0, zone->_watermark[WMARK_MIN] + (1UL << order), 0, ALLOC_CMA))
		return NULL;
	return take_block(zone, order, MIGRATE_MOVABLE, 0, picker);
}

#else
#define pagewright_picks(ac, zone)					false
#define rmqueue_picked(preferred_zone, zone, order, alloc_flags, ac)	NULL
#endif
