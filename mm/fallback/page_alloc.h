/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/page_alloc.c: asks the fallback policy, and carries out its verdict. */
#ifdef CONFIG_PAGEWRIGHT_FALLBACK

#include <trace/events/pagewright_fallback.h>

#include "helpers.h"

/* The caller has its page already. Linux's ALLOC_ flags are all far below this one. */
#define ALLOC_FALLBACK_SPARE	BIT(30)

static __always_inline void fallback_mark_spare(unsigned int *alloc_flags)
{
	if (fallback_active())
		*alloc_flags |= ALLOC_FALLBACK_SPARE;
}

/* Moves a partly used pageblock of the locked zone to another of the three ordinary types. */
bool pagewright_fallback_relabel(struct zone *zone, unsigned long pfn, int migratetype)
{
	struct page *page = pfn_to_online_page(pfn);
	int old;

	lockdep_assert_held(&zone->lock);
	if (!page || page_zone(page) != zone || !pageblock_aligned(pfn) ||
	    page_group_by_mobility_disabled)
		return false;
	old = get_pageblock_migratetype(page);
	if (!migratetype_is_mergeable(old) || !migratetype_is_mergeable(migratetype))
		return false;
	/* A free block that spans pageblocks has one type for all of them. */
	for (unsigned int order = pageblock_order; order <= MAX_PAGE_ORDER; order++) {
		struct page *head = page - (pfn & ((1UL << order) - 1));

		if (PageBuddy(head) && buddy_order(head) >= order)
			return false;
	}
	return move_freepages_block(zone, page, old, migratetype) >= 0;
}

static struct page *fallback_claim(struct zone *zone, unsigned int order, int migratetype,
				   unsigned int alloc_flags,
				   const struct pagewright_fallback_verdict *verdict)
{
	if (!pagewright_fallback_relabel(zone, verdict->pfn, migratetype))
		return NULL;
	if (verdict->boost && boost_watermark(zone) && (alloc_flags & ALLOC_KSWAPD))
		set_bit(ZONE_BOOSTED_WATERMARK, &zone->flags);
	return __rmqueue_smallest(zone, order, migratetype);
}

struct fallback_outcome {
	struct page *page;
	enum pagewright_fallback_action action;
};

/* A verdict that yields no page leaves the request to Linux, so no policy can make one fail. */
static noinline struct fallback_outcome ask_fallback_policy(struct zone *zone, unsigned int order,
							   int migratetype, unsigned int alloc_flags)
{
	const struct fallback_outcome to_linux = { .action = PAGEWRIGHT_FALLBACK_LINUX };
	struct page *page = NULL;
	struct pagewright_fallback_verdict verdict;
	struct pagewright_fallback_request request = {
		.zone = zone_to_nid(zone) << ZONES_SHIFT | zone_idx(zone),
		.group = pagewright_fallback_group(),
		.order = order,
		.migratetype = migratetype,
		.spare = alloc_flags & ALLOC_FALLBACK_SPARE,
		.may_fragment = !(alloc_flags & ALLOC_NOFRAGMENT),
	};

	for (unsigned int i = order; i < NR_PAGE_ORDERS; i++)
		for (int mt = 0; mt < MIGRATE_PCPTYPES; mt++)
			request.stocked[mt] |= !free_area_empty(&zone->free_area[i], mt) << i;
	if (!pagewright_fallback_hook_decide(&request, &verdict))
		return to_linux;

	switch (verdict.action) {
	case PAGEWRIGHT_FALLBACK_LINUX:
		break;
	case PAGEWRIGHT_FALLBACK_STOP:
		return request.spare ? (struct fallback_outcome) { NULL, verdict.action } : to_linux;
	case PAGEWRIGHT_FALLBACK_STEAL:
		page = __rmqueue_steal(zone, order, migratetype);
		break;
	case PAGEWRIGHT_FALLBACK_BORROW:
		if (!WARN_ON_ONCE(!migratetype_is_mergeable(verdict.migratetype)))
			page = __rmqueue_smallest(zone, order, verdict.migratetype);
		break;
	case PAGEWRIGHT_FALLBACK_CLAIM:
		page = fallback_claim(zone, order, migratetype, alloc_flags, &verdict);
		break;
	}
	trace_mm_fallback(request.group, verdict.policy, verdict.level, verdict.action, order,
			  migratetype, page ? page_to_pfn(page) : -1L);
	return page ? (struct fallback_outcome) { page, verdict.action } : to_linux;
}

/* True if the policy has settled the request, with *@page or with none. */
static __always_inline bool fallback_serves(struct zone *zone, unsigned int order, int migratetype,
					    unsigned int alloc_flags, enum rmqueue_mode *mode,
					    struct page **page)
{
	struct fallback_outcome result;

	if (!fallback_active())
		return false;
	result = ask_fallback_policy(zone, order, migratetype, alloc_flags);
	if (result.action == PAGEWRIGHT_FALLBACK_STEAL)
		*mode = RMQUEUE_STEAL;
	else if (result.action == PAGEWRIGHT_FALLBACK_BORROW)
		*mode = RMQUEUE_BORROW;
	*page = result.page;
	return result.action != PAGEWRIGHT_FALLBACK_LINUX;
}

/* A verdict to borrow holds for the rest of the refill. The kernel's types fall back on each other first. */
#define fallback_borrow_more(zone, order, migratetype) \
	__rmqueue_smallest(zone, order, fallbacks[migratetype][0])

#else
#define fallback_borrow_more(zone, order, migratetype)				NULL
#define fallback_mark_spare(alloc_flags)					do { } while (0)
#define fallback_serves(zone, order, migratetype, alloc_flags, mode, page)	false
#endif
