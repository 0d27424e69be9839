// SPDX-License-Identifier: GPL-2.0-only
/* Helpers for zones and their free lists. */
#include "helpers.h"

#include <linux/memory_hotplug.h>

#include "mm/internals.h"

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

nodemask_t pagewright_ranked_nodes __read_mostly = NODE_MASK_ALL;

void pagewright_rank_node(unsigned int nid, bool ranked)
{
	if (nid < MAX_NUMNODES)
		assign_bit(nid, nodes_addr(pagewright_ranked_nodes), ranked);
}

/* A frame that is not online is on no node. */
bool pagewright_frame_is_ranked(unsigned long pfn)
{
	struct page *page = pfn_to_online_page(pfn);

	return page && node_isset(page_to_nid(page), pagewright_ranked_nodes);
}

bool pagewright_node_is_ranked(unsigned int nid)
{
	return nid < MAX_NUMNODES && node_isset(nid, pagewright_ranked_nodes);
}

unsigned int pagewright_node_ids(void)
{
	return nr_node_ids;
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

/* Takes no lock and no reference, so the answer can be stale. */
enum pagewright_frame pagewright_frame_kind(unsigned long pfn)
{
	const unsigned long list = BIT(PG_lru) | BIT(PG_swapbacked) | BIT(PG_unevictable);
	struct page *page = pfn_to_online_page(pfn);
	struct folio *folio;

	if (!page)
		return PAGEWRIGHT_FRAME_OTHER;
	folio = page_folio(page);
	if ((READ_ONCE(*page_flag_word(folio)) & list) == BIT(PG_lru))
		return PAGEWRIGHT_FRAME_CACHE;
	return folio_test_slab(folio) ? PAGEWRIGHT_FRAME_SLAB : PAGEWRIGHT_FRAME_OTHER;
}

/* The same holds here. */
bool pagewright_frame_is_free(unsigned long pfn)
{
	struct page *page = pfn_to_online_page(pfn);

	return page && is_free_buddy_page(page);
}

struct pagewright_zone_pages pagewright_zone_pages(struct zone *zone, unsigned int highest)
{
	return (struct pagewright_zone_pages) {
		.managed = zone_managed_pages(zone),
		.free = zone_page_state(zone, NR_FREE_PAGES),
		.min = zone->_watermark[WMARK_MIN],
		.low = low_wmark_pages(zone),
		.high = high_wmark_pages(zone),
		.reserve = highest < MAX_NR_ZONES ? zone->lowmem_reserve[highest] : 0,
	};
}

/* The withheld page cache of a node or of NUMA_NO_NODE, and with @free the withheld free pages. */
unsigned long __pagewright_withheld_pages(int nid, bool free)
{
	unsigned long pages = 0;
	struct zone *zone;

	for_each_populated_zone(zone) {
		if (nid != NUMA_NO_NODE && nid != zone_to_nid(zone))
			continue;
		pages += pagewright_hook_withheld_cache(pagewright_id_of_zone(zone));
		if (free)
			pages += pagewright_withheld_free(zone, true);
	}
	return pages;
}

/* For all zones, which NULL stands for, Linux does nothing if another drain is under way. */
void pagewright_drain(struct zone *zone)
{
	drain_all_pages(zone);
}

struct page *pagewright_alloc(gfp_t gfp, unsigned int order)
{
	return alloc_pages(gfp, order);
}

void pagewright_free(struct page *page, unsigned int order)
{
	/* On Linux 7, what a request yields is frozen until it is handed on. */
	if (!page_ref_count(page))
		set_page_refcounted(page);
	__free_pages(page, order);
}

unsigned long pagewright_page_pfn(struct page *page)
{
	return page_to_pfn(page);
}
