/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/compaction.c: shares its rule for locked pages, and passes over hopeless pageblocks. */

/* Leaves the marks that a scan of the pageblock would have, so that the next run does not return. */
static inline void pass_over_source(struct compact_control *cc, struct page *page, unsigned long pfn)
{
	if (!cc->no_set_skip_hint)
		set_pageblock_skip(page);
	update_cached_migrate(cc, pfn);
}

#ifdef CONFIG_PAGEWRIGHT

#include "allocator.h"

bool pagewright_may_move_unevictable(void)
{
	return READ_ONCE(sysctl_compact_unevictable_allowed);
}

/* The scanner returns to a pageblock for each batch, and is asked only at its start. */
static inline bool pagewright_skips_source(struct compact_control *cc, struct page *page,
					   unsigned long pfn)
{
	bool for_huge_pages = cc->proactive_compaction || cc->order >= (int)pageblock_order;

	if (!for_huge_pages || !pageblock_aligned(pfn) ||
	    !pagewright_holds_block(pfn, pagewright_id_of_zone(cc->zone)))
		return false;
	pass_over_source(cc, page, pfn);
	return true;
}

/* A write to vm.compaction_proactiveness asks for a run. */
#define pagewright_postpones_compaction(pgdat) \
	(pagewright_active() && pagewright_hook_postpones(pgdat->node_id, COMPACTION_HPAGE_ORDER, \
							  pgdat->proactive_compact_trigger))

#else
#define pagewright_postpones_compaction(pgdat)	false
#define pagewright_skips_source(cc, page, pfn)	false
#endif
