/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Part of mm/page_alloc.c: per-CPU lists for placements. Each CPU has a few pagesets, and lends one
 * to each placement and zone that it is serving. They grow and shrink by Linux's rules for its own,
 * and are drained with those.
 */

#define PLACED_SETS	16

struct placed_set {
	/* Its lock guards all members. Lookups read them without it, and check again. */
	struct per_cpu_pages pcp;
	/* 0 while the set is not lent, and then it is empty. */
	u64 key;
	struct zone *zone;
	/* A zone_bit() for each preferred zone from which a walk has lately ended here. */
	u64 reached_from;
	/* A page has been taken since the last decay. */
	bool used;
};

struct placed_sets {
	unsigned long lent;
	struct placed_set sets[PLACED_SETS];
};

static DEFINE_PER_CPU(struct placed_sets, placed_sets);

#define for_each_lent_set(set, all)						\
	for (unsigned long __lent = READ_ONCE((all)->lent);			\
	     __lent && ((set) = &(all)->sets[__ffs(__lent)], true); __lent &= __lent - 1)

static int __init init_placed_sets(void)
{
	int cpu;

	for_each_possible_cpu(cpu) {
		for (int i = 0; i < PLACED_SETS; i++) {
			struct per_cpu_pages *pcp = &per_cpu(placed_sets, cpu).sets[i].pcp;

			spin_lock_init(&pcp->lock);
			for (int list = 0; list < NR_PCP_LISTS; list++)
				INIT_LIST_HEAD(&pcp->lists[list]);
		}
	}
	return 0;
}
early_initcall(init_placed_sets);

static __always_inline u64 zone_bit(struct zone *zone)
{
	return BIT_ULL(pagewright_id_of_zone(zone) % 64);
}

/* zone_pcp_disable() clears this, and then waits for the lock of every set. */
static __always_inline bool zone_has_lists(struct zone *zone)
{
	return READ_ONCE(raw_cpu_ptr(zone->per_cpu_pageset)->high_max);
}

/* Gives a set the part of the zone's own marks that its key names. */
static void scale_marks(struct placed_set *set)
{
	const struct per_cpu_pages *linux_set = raw_cpu_ptr(set->zone->per_cpu_pageset);
	u64 share = (set->key & (PAGEWRIGHT_KEY_WHOLE - 1)) + 1;
	struct per_cpu_pages *pcp = &set->pcp;

	pcp->high_min = max(READ_ONCE(linux_set->high_min) * share / PAGEWRIGHT_KEY_WHOLE, 4);
	pcp->high_max = max(READ_ONCE(linux_set->high_max) * share / PAGEWRIGHT_KEY_WHOLE,
			    (u64)pcp->high_min);
	pcp->batch = min(READ_ONCE(linux_set->batch), pcp->high_min / 4);
}

/* No set is taken from a placement that uses it, so one too many goes without and nothing thrashes. */
static noinline struct placed_set *lend_set(struct placed_sets *all, u64 key, struct zone *zone)
{
	unsigned long place = ffz(READ_ONCE(all->lent));
	struct placed_set *set = all->sets + place;

	if (place >= PLACED_SETS || !spin_trylock(&set->pcp.lock))
		return NULL;
	if (set->key || !zone_has_lists(zone)) {
		spin_unlock(&set->pcp.lock);
		return NULL;
	}
	WRITE_ONCE(set->key, key);
	WRITE_ONCE(set->zone, zone);
	WRITE_ONCE(set->reached_from, 0);
	set->used = false;
	set->pcp.high = set->pcp.alloc_factor = set->pcp.free_count = 0;
	scale_marks(set);
	set_bit(place, &all->lent);
	return set;
}

static void take_back_if_empty(struct placed_sets *all, struct placed_set *set)
{
	if (set->pcp.count)
		return;
	WRITE_ONCE(set->key, 0);
	clear_bit(set - all->sets, &all->lent);
}

/* As with Linux's lists, whoever finds the lock held goes to the zone. */
static __always_inline bool try_lock_set(struct placed_set *set, u64 key, struct zone *zone)
{
	if (!spin_trylock(&set->pcp.lock))
		return false;
	if (likely(set->key == key && set->zone == zone))
		return true;
	spin_unlock(&set->pcp.lock);
	return false;
}

/* The set for @key and @zone, locked. The task is pinned until then, so the CPU is still online. */
static __always_inline struct placed_set *lock_set(struct placed_sets *all, u64 key,
						   struct zone *zone)
{
	struct placed_set *set;

	for_each_lent_set(set, all) {
		if (READ_ONCE(set->key) != key || READ_ONCE(set->zone) != zone)
			continue;
		if (!try_lock_set(set, key, zone))
			return NULL;
		if (likely(zone_has_lists(zone)))
			return set;
		spin_unlock(&set->pcp.lock);
		return NULL;
	}
	return lend_set(all, key, zone);
}

static __always_inline struct list_head *list_in_set(struct placed_set *set, int migratetype)
{
	return &set->pcp.lists[order_to_pindex(migratetype, 0)];
}

static __always_inline struct page *take_from_set(struct placed_set *set, int migratetype)
{
	struct page *page = list_first_entry_or_null(list_in_set(set, migratetype), struct page,
						     pcp_list);

	if (likely(page)) {
		list_del(&page->pcp_list);
		set->pcp.count--;
		set->pcp.free_count >>= 1;
		set->used = true;
	}
	return page;
}

/*
 * While the zone is short, Linux gives pages back to it and forgets how long the list has had to be.
 * A worker leaves its zone just short of the high watermark, so a set gives back but remembers.
 */
static __always_inline void free_to_set(struct placed_set *set, struct page *page, int migratetype)
{
	int high = set->pcp.high;

	commit_to_set(set->zone, &set->pcp, page, migratetype);
	set->pcp.high = max(set->pcp.high, high);
}

/* rmqueue_pcplist(), where a walk of the zones has arrived. */
static struct page *rmqueue_set(struct zone *preferred_zone, struct zone *zone, int migratetype,
				unsigned int alloc_flags, struct pagewright_picker *picker)
{
	unsigned long __maybe_unused UP_flags;
	struct placed_sets *all;
	struct placed_set *set;
	struct page *page;

	pcp_trylock_prepare(UP_flags);
	pcpu_task_pin();
	all = this_cpu_ptr(&placed_sets);
	set = lock_set(all, picker->key, zone);
	pcpu_task_unpin();
	if (!set) {
		pcp_trylock_finish(UP_flags);
		return take_block(zone, 0, migratetype, alloc_flags, picker);
	}
	if (list_empty(list_in_set(set, migratetype))) {
		scale_marks(set);
		set->pcp.count += take_batch(zone, migratetype, alloc_flags, picker,
					     nr_pcp_alloc(&set->pcp, zone, 0),
					     list_in_set(set, migratetype));
	}
	page = take_from_set(set, migratetype);
	if (page)
		WRITE_ONCE(set->reached_from, set->reached_from | zone_bit(preferred_zone));
	else
		take_back_if_empty(all, set);
	spin_unlock(&set->pcp.lock);
	pcp_trylock_finish(UP_flags);
	return page;
}

/* The tests of get_page_from_freelist() that do not depend on how much is free. */
static __always_inline bool may_use_zone(struct zone *zone, struct zone *preferred_zone, gfp_t gfp,
					 unsigned int alloc_flags, const struct alloc_context *ac)
{
	if (zone != preferred_zone &&
	    (zone_idx(zone) > ac->highest_zoneidx ||
	     (ac->nodemask && !node_isset(zone_to_nid(zone), *ac->nodemask)) ||
	     ((gfp & __GFP_THISNODE) && zone->zone_pgdat != preferred_zone->zone_pgdat)))
		return false;
	return !cpusets_enabled() || !(alloc_flags & ALLOC_CPUSET) ||
	       __cpuset_zone_allowed(zone, gfp);
}

/*
 * A page from the set at which the last such walk ended. The zones before it had none for the
 * placement, and to find that out again would take each one's lock.
 */
static __always_inline struct page *take_without_walk(u64 key, gfp_t gfp, unsigned int alloc_flags,
						      const struct alloc_context *ac)
{
	struct zone *preferred_zone = zonelist_zone(ac->preferred_zoneref);
	struct placed_sets *all = raw_cpu_ptr(&placed_sets);
	unsigned long __maybe_unused UP_flags;
	struct placed_set *set;

	if (unlikely(!preferred_zone) || (ac->spread_dirty_pages && nr_online_nodes > 1))
		return NULL;
	for_each_lent_set(set, all) {
		struct zone *zone = READ_ONCE(set->zone);
		struct page *page = NULL;

		if (READ_ONCE(set->key) != key || unlikely(!zone) ||
		    !(READ_ONCE(set->reached_from) & zone_bit(preferred_zone)) ||
		    !may_use_zone(zone, preferred_zone, gfp, alloc_flags, ac))
			continue;
		pcp_trylock_prepare(UP_flags);
		if (try_lock_set(set, key, zone)) {
			page = take_from_set(set, ac->migratetype);
			spin_unlock(&set->pcp.lock);
		}
		pcp_trylock_finish(UP_flags);
		if (page && count_picked(preferred_zone, zone, page, 0)) {
			prep_new_page(page, 0, gfp, alloc_flags);
			return page;
		}
	}
	return NULL;
}

/* Frees all but @keep pages of a set of @zone, or of any zone, a few to each hold of the locks. */
static void shrink_set(struct placed_sets *all, struct placed_set *set, struct zone *zone, int keep)
{
	struct per_cpu_pages *pcp = &set->pcp;
	unsigned long UP_flags;
	int left = INT_MAX;

	while (left > 0) {
		pcp_spin_lock_maybe_irqsave(pcp, UP_flags);
		/* A drain goes on until the set is empty, or newer pages could stand in for older. */
		left = keep ? min(left, pcp->count - keep) : pcp->count;
		if (zone && set->zone != zone)
			left = 0;
		if (left > 0) {
			int step = min(left, 256);

			free_pcppages_bulk(set->zone, step, pcp, 0);
			left -= step;
		}
		take_back_if_empty(all, set);
		pcp_spin_unlock_maybe_irqrestore(pcp, UP_flags);
	}
}

void pagewright_drain_sets_of(int cpu, struct zone *zone)
{
	struct placed_sets *all = per_cpu_ptr(&placed_sets, cpu);
	struct placed_set *set;

	for_each_lent_set(set, all)
		shrink_set(all, set, zone, 0);
}

/* Empties the sets of @zone, or of every zone. With @force it waits for those that are being lent. */
void pagewright_drain_sets(struct zone *zone, bool force)
{
	int cpu;

	for_each_possible_cpu(cpu) {
		struct placed_sets *all = per_cpu_ptr(&placed_sets, cpu);

		pagewright_drain_sets_of(cpu, zone);
		for (int i = 0; force && i < PLACED_SETS; i++)
			shrink_set(all, &all->sets[i], zone, 0);
	}
}

/* decay_pcp_high(), except that a set which nobody has used is emptied. True while any is lent. */
bool pagewright_decay_sets(void)
{
	struct placed_sets *all = raw_cpu_ptr(&placed_sets);
	struct placed_set *set;

	for_each_lent_set(set, all) {
		struct per_cpu_pages *pcp = &set->pcp;
		unsigned long UP_flags;
		int keep;

		pcp_spin_lock_maybe_irqsave(pcp, UP_flags);
		pcp->high = max(pcp->high - pcp->high / 8, pcp->high_min);
		keep = set->used ? pcp->high : 0;
		set->used = false;
		WRITE_ONCE(set->reached_from, 0);
		pcp_spin_unlock_maybe_irqrestore(pcp, UP_flags);
		shrink_set(all, set, NULL, keep);
		cond_resched();
	}
	return READ_ONCE(all->lent);
}
