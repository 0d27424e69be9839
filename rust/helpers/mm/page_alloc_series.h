/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/page_alloc.c: what differs there between Linux 6.12 and Linux 7. */

#if LINUX_VERSION_MAJOR >= 7

/* A new page has no reference yet. */
#define free_new_page(page, order)	__free_frozen_pages(page, order, FPI_NONE)
#define flags_of_whole_request(ac)	((ac)->alloc_flags)
/* The slow path sets this, and without it nothing is compacted. */
#define set_compact_order(ac, order)	((ac)->reclaim_compact_order = (order))
#define commit_to_set(zone, pcp, page, mt) \
	free_frozen_page_commit(zone, pcp, page, mt, 0, FPI_NONE)

/* With one CPU a trylock always succeeds. Linux then has no per-CPU lists, and we mask interrupts. */
#if defined(CONFIG_SMP) || defined(CONFIG_PREEMPT_RT)
#define pcp_trylock_prepare(flags)	((void)(flags = 0))
#define pcp_trylock_finish(flags)	((void)(flags))
#else
#define pcp_trylock_prepare(flags)	local_irq_save(flags)
#define pcp_trylock_finish(flags)	local_irq_restore(flags)
#endif
#define pcp_spin_lock_maybe_irqsave(pcp, flags) \
	do { pcp_trylock_prepare(flags); spin_lock(&(pcp)->lock); } while (0)
#define pcp_spin_unlock_maybe_irqrestore(pcp, flags) \
	do { spin_unlock(&(pcp)->lock); pcp_trylock_finish(flags); } while (0)

/* A free that may wait for no lock passes over the sets. Linux defers it if the zone is locked. */
static noinline bool free_placed_nolock(struct page *page, unsigned int order)
{
	unsigned long pfn = page_to_pfn(page);

	scoped_guard(rcu)
		if (pagewright_hook_freed(pfn, order) == PAGEWRIGHT_KEY_NONE)
			return false;
	free_one_page(page_zone(page), page, pfn, order, FPI_NOLOCK);
	return true;
}

#else

#define free_new_page(page, order)	__free_pages(page, order)
#define flags_of_whole_request(ac)	0
#define set_compact_order(ac, order)	do { } while (0)
#define commit_to_set(zone, pcp, page, mt) \
	free_unref_page_commit(zone, pcp, page, mt, 0)

#define should_try_claim_block		can_steal_fallback
#define try_to_claim_block(zone, page, size, order, mt, from, alloc_flags) \
	try_to_steal_block(zone, page, size, order, mt, alloc_flags)

#endif
