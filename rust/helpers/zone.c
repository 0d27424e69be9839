// SPDX-License-Identifier: GPL-2.0-only
/* Helpers for zones and their free lists. */
#include "helpers.h"

#include <linux/memory_hotplug.h>

#include <internal.h>

/* The zone with this pagewright_zone_id(), which may be empty, or NULL. */
struct zone *pagewright_zone(unsigned int id)
{
	unsigned int nid = id >> ZONES_SHIFT, index = id & ZONES_MASK;
	struct zone *zone;

	if (nid >= MAX_NUMNODES || !node_online(nid) || index >= MAX_NR_ZONES)
		return NULL;
	zone = &NODE_DATA(nid)->node_zones[index];
	/* It has no free lists, and can span terabytes. */
	return zone_is_zone_device(zone) ? NULL : zone;
}

unsigned long pagewright_zone_lock(struct zone *zone)
{
	unsigned long flags;

	spin_lock_irqsave(&zone->lock, flags);
	return flags;
}

void pagewright_zone_unlock(struct zone *zone, unsigned long flags)
{
	spin_unlock_irqrestore(&zone->lock, flags);
}

/* The order of @zone's free block that starts at @pfn, or -1. */
int pagewright_free_block_at(struct zone *zone, unsigned long pfn, int *mt)
{
	struct page *page = pfn_to_online_page(pfn);

	lockdep_assert_held(&zone->lock);
	if (!page || !PageBuddy(page) || page_zone(page) != zone)
		return -1;
	*mt = get_pageblock_migratetype(page);
	return buddy_order(page);
}

/* Walks a free list. ULONG_MAX stands before its first block and after its last. */
unsigned long pagewright_next_free_block(struct zone *zone, unsigned int order, int mt,
					 unsigned long after)
{
	struct list_head *head, *next;

	lockdep_assert_held(&zone->lock);
	if (!zone_is_initialized(zone) || order > MAX_PAGE_ORDER || mt >= MIGRATE_TYPES)
		return ULONG_MAX;
	head = &zone->free_area[order].free_list[mt];
	next = after == ULONG_MAX ? head->next : pfn_to_page(after)->buddy_list.next;
	return next == head ? ULONG_MAX : page_to_pfn(list_entry(next, struct page, buddy_list));
}

unsigned int pagewright_pageblock_order(void)
{
	return pageblock_order;
}

bool pagewright_frame_is_online(unsigned long pfn)
{
	return pfn_to_online_page(pfn);
}

void pagewright_drain(void)
{
	drain_all_pages(NULL);
}

struct page *pagewright_alloc(gfp_t gfp, unsigned int order)
{
	return alloc_pages(gfp, order);
}

void pagewright_free(struct page *page, unsigned int order)
{
	__free_pages(page, order);
}

unsigned long pagewright_page_pfn(struct page *page)
{
	return page_to_pfn(page);
}
