/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The hooks of palloc.fallback in the page allocator and in compaction. Each is behind one static
 * key, which is on while any cgroup has a policy other than stock.
 */
#ifndef _LINUX_PAGEWRIGHT_FALLBACK_H
#define _LINUX_PAGEWRIGHT_FALLBACK_H

#include <linux/pagewright.h>

#ifdef CONFIG_PAGEWRIGHT_FALLBACK

DECLARE_STATIC_KEY_FALSE(pagewright_fallback_key);

#define fallback_active()	static_branch_unlikely(&pagewright_fallback_key)

/* Implemented in Rust: see pagewright/mm/fallback/sys.rs. */
void pagewright_fallback_hook_tainted(unsigned int zone, unsigned long pfn);
bool pagewright_fallback_hook_postpones(void);

bool __fallback_skips_source(unsigned long pfn, int goal);

static __always_inline void fallback_stolen(struct page *page, int thief_mt)
{
	if (fallback_active() && thief_mt != MIGRATE_MOVABLE)
		pagewright_fallback_hook_tainted(pagewright_zone_id(page), page_to_pfn(page));
}

/*
 * Counting makes each page dearer under the zone lock, so per-CPU lists are filled and emptied
 * this many pages at a time. Linux's own limit is about 2,000.
 */
#define FALLBACK_BATCH	128

#define fallback_refill_size(count) \
	(fallback_active() ? min_t(unsigned long, count, FALLBACK_BATCH) : (count))

/* @freed pages have just gone, and @left are to go. The caller's per-CPU list stays locked. */
static __always_inline void fallback_relax(struct zone *zone, unsigned long *flags, int left,
					   int freed)
{
	if (fallback_active() && left > 0 && (left ^ (left + freed)) >= FALLBACK_BATCH) {
		spin_unlock_irqrestore(&zone->lock, *flags);
		spin_lock_irqsave(&zone->lock, *flags);
	}
}

/* The migration scanner returns to a pageblock for each batch, and is asked only at its start. */
#define fallback_skips_source(pfn, goal) \
	(fallback_active() && pageblock_aligned(pfn) && __fallback_skips_source(pfn, goal))

#define fallback_postpones_compaction() \
	(fallback_active() && pagewright_fallback_hook_postpones())

#else /* !CONFIG_PAGEWRIGHT_FALLBACK */

#define fallback_stolen(page, thief_mt)			do { } while (0)
#define fallback_refill_size(count)			(count)
#define fallback_relax(zone, flags, left, freed)	do { } while (0)
#define fallback_skips_source(pfn, goal)		false
#define fallback_postpones_compaction()			false

#endif /* CONFIG_PAGEWRIGHT_FALLBACK */
#endif /* _LINUX_PAGEWRIGHT_FALLBACK_H */
