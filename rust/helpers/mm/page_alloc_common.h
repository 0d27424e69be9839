/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Part of mm/page_alloc.c: the three steps of __rmqueue() while frames are withheld. They keep
 * Linux's order of lists and its rule for claiming a pageblock, but see only the blocks that have a
 * common part of the wanted order.
 */

static bool find_common(struct zone *zone, int mt, unsigned int order, unsigned int least,
			unsigned int most, struct pagewright_choice *choice)
{
	return pagewright_hook_common_block(pagewright_id_of_zone(zone), mt, order, least, most, choice) &&
	       !WARN_ON_ONCE(!choice_is_valid(zone, order, choice));
}

static noinline struct page *carve_common(struct zone *zone, unsigned int order, int mt,
					  const struct pagewright_choice *choice)
{
	struct pagewright_zone_request request = {
		.migratetype = mt,
		.free_cma = is_migrate_cma(mt),
	};

	return carve(zone, &request, choice, order);
}

/* A block of exactly @size, of a migratetype that @mt falls back on. Returns that type, or -1. */
static int find_common_fallback(struct zone *zone, int mt, unsigned int order, unsigned int size,
				struct pagewright_choice *choice)
{
	for (int i = 0; i < MIGRATE_PCPTYPES - 1; i++)
		if (!free_area_empty(&zone->free_area[size], fallbacks[mt][i]) &&
		    find_common(zone, fallbacks[mt][i], order, size, size, choice))
			return fallbacks[mt][i];
	return -1;
}

static noinline struct page *rmqueue_common_smallest(struct zone *zone, unsigned int order, int mt)
{
	struct pagewright_choice choice __uninitialized;
	struct page *page;

	if (!find_common(zone, mt, order, order, MAX_PAGE_ORDER, &choice))
		return NULL;
	page = carve_common(zone, order, mt, &choice);
	if (page)
		trace_mm_page_alloc_zone_locked(page, order, mt,
						pcp_allowed_order(order) && mt < MIGRATE_PCPTYPES);
	return page;
}

static noinline struct page *rmqueue_common_claim(struct zone *zone, int order, int least, int mt,
						  unsigned int alloc_flags)
{
	for (int size = MAX_PAGE_ORDER; size >= least && should_try_claim_block(size, mt); size--) {
		struct pagewright_choice choice __uninitialized;
		int from = find_common_fallback(zone, mt, order, size, &choice);
		struct page *page;

		if (from < 0)
			continue;
		choice.claim = size >= pageblock_order;
		page = choice.claim ? carve_common(zone, order, mt, &choice) :
			try_to_claim_block(zone, pfn_to_page(choice.block), size, order, mt, from,
					   alloc_flags);
		if (page) {
			trace_mm_page_alloc_extfrag(page, order, size, mt, from);
			return page;
		}
	}
	return NULL;
}

static noinline struct page *rmqueue_common_steal(struct zone *zone, int order, int mt)
{
	for (int size = order; size <= MAX_PAGE_ORDER; size++) {
		struct pagewright_choice choice __uninitialized;
		int from = find_common_fallback(zone, mt, order, size, &choice);
		struct page *page = from < 0 ? NULL : carve_common(zone, order, mt, &choice);

		if (page) {
			trace_mm_page_alloc_extfrag(page, order, size, mt, from);
			return page;
		}
	}
	return NULL;
}

/* The block from which __rmqueue_smallest() would take a single page. */
static __always_inline bool first_free_block(struct zone *zone, int mt,
					     struct pagewright_choice *choice)
{
	for (choice->order = 0; choice->order < NR_PAGE_ORDERS; choice->order++) {
		struct page *page = get_page_from_free_area(&zone->free_area[choice->order], mt);

		if (page) {
			choice->block = page_to_pfn(page);
			return true;
		}
	}
	return false;
}

/* Starts rmqueue_bulk()'s list of single pages, a run at a time, from the first list in turn. */
static noinline int rmqueue_runs(struct zone *zone, int count, struct list_head *list, int mt,
				 unsigned int alloc_flags)
{
	unsigned int id = pagewright_id_of_zone(zone), group = pagewright_task_group(current);
	struct pagewright_choice choice __uninitialized;
	int taken = 0;

#ifdef CONFIG_CMA
	if ((alloc_flags & ALLOC_CMA) && zone_page_state(zone, NR_FREE_CMA_PAGES) >
					 zone_page_state(zone, NR_FREE_PAGES) / 2)
		mt = MIGRATE_CMA;
#endif
	while (taken < count && first_free_block(zone, mt, &choice) &&
	       pagewright_hook_next_run(id, group, mt, count - taken, &choice) &&
	       !WARN_ON_ONCE(!choice_is_valid(zone, 0, &choice))) {
		struct page *page = carve_common(zone, choice.run_order, mt, &choice);

		if (!page)
			break;
		trace_mm_page_alloc_zone_locked(page, choice.run_order, mt, true);
		for (int i = 0; i < 1 << choice.run_order; i++)
			list_add_tail(&page[i].pcp_list, list);
		taken += 1 << choice.run_order;
	}
	return taken;
}
