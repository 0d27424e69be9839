/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/page_alloc.c: takes a freed page to its placement's set, or straight to its zone. */

/*
 * Frees the last page of a list of single pages of the locked zone, and returns how many went. If
 * up to @count of the last fill a block they go as one, which spares the mirrors all the merges.
 */
static noinline int free_run(struct zone *zone, struct list_head *list, int count)
{
	struct page *last = list_last_entry(list, struct page, pcp_list), *page = last;
	unsigned long pfn = page_to_pfn(last), differing = 0;
	struct list_head *first = list->prev;
	unsigned int order = 0;
	int mt;

	count = min_t(int, count, PAGEWRIGHT_RUN_PAGES);
	for (int seen = 1; seen < count && !list_is_first(&page->pcp_list, list); seen++) {
		page = list_prev_entry(page, pcp_list);
		differing |= page_to_pfn(page) ^ pfn;
		if (differing >= PAGEWRIGHT_RUN_PAGES)
			break;
		if (differing == seen && is_power_of_2(seen + 1)) {
			order = ilog2(seen + 1);
			first = &page->pcp_list;
		}
	}
	__list_del(first->prev, list);
	pfn = ALIGN_DOWN(pfn, 1UL << order);
	page = pfn_to_page(pfn);
	mt = get_pfnblock_migratetype(page, pfn);
	__free_one_page(page, pfn, zone, order, mt, FPI_NONE);
	trace_mm_page_pcpu_drain(page, order, mt);
	return 1 << order;
}

/* Where the last pages went. Successive ones mostly go the same way, under one hold of a lock. */
struct diversion {
	u64 key;
	struct zone *zone;
	/* Locked, or NULL. */
	struct placed_set *set;
	/* Single pages for the zone itself. */
	struct list_head direct;
};

static noinline void free_direct(struct zone *zone, struct list_head *pages)
{
	guard(spinlock_irqsave)(&zone->lock);
	while (!list_empty(pages))
		__count_vm_events(PGFREE, free_run(zone, pages, INT_MAX));
}

static __always_inline void end_diversion(struct diversion *to)
{
	if (to->set)
		spin_unlock(&to->set->pcp.lock);
	if (!list_empty(&to->direct))
		free_direct(to->zone, &to->direct);
}

/* Frames that we have just emptied are wanted in the buddy lists. */
static __always_inline bool is_making_room(void)
{
	return unlikely(current->pagewright_scope) && in_task() &&
	       current->pagewright_scope->kind == PAGEWRIGHT_SCOPE_BATCH;
}

/* Takes a prepared page that has this key. */
static __always_inline void divert(struct diversion *to, struct page *page, unsigned int order,
				   u64 key)
{
	unsigned long pfn = page_to_pfn(page);
	struct zone *zone = page_zone(page);
	int mt = get_pfnblock_migratetype(page, pfn);

	if (order)
		return free_one_page(zone, page, pfn, order, FPI_NONE);
	if (key != to->key || zone != to->zone) {
		end_diversion(to);
		to->key = key;
		to->zone = zone;
		pcpu_task_pin();
		to->set = key == PAGEWRIGHT_KEY_ZONE ? NULL :
			lock_set(this_cpu_ptr(&placed_sets), key, zone);
		pcpu_task_unpin();
	}
	if (to->set && !is_migrate_isolate(mt))
		free_to_set(to->set, page, mt < MIGRATE_PCPTYPES ? mt : MIGRATE_MOVABLE);
	else
		list_add(&page->pcp_list, &to->direct);
}

static __always_inline u64 key_of_freed(struct page *page, unsigned int order, bool making_room)
{
	u64 key = pagewright_hook_freed(page_to_pfn(page), order);

	return making_room ? PAGEWRIGHT_KEY_ZONE : key;
}

/* A block of an order that no list takes still has to lose its owner. */
void __pagewright_free_unlisted(struct page *page, unsigned int order)
{
	guard(rcu)();
	pagewright_hook_freed(page_to_pfn(page), order);
}

/* Takes a prepared page, unless it may go to Linux's lists. */
bool __pagewright_free_page(struct page *page, unsigned int order)
{
	struct diversion to __uninitialized;
	unsigned long __maybe_unused UP_flags;
	u64 key;

	rcu_read_lock();
	key = key_of_freed(page, order, is_making_room());
	rcu_read_unlock();
	if (key == PAGEWRIGHT_KEY_NONE)
		return false;
	to = (struct diversion) { .direct = LIST_HEAD_INIT(to.direct) };
	pcp_trylock_prepare(UP_flags);
	divert(&to, page, order, key);
	end_diversion(&to);
	pcp_trylock_finish(UP_flags);
	return true;
}

/* The same for a batch, whose ->private fields are the orders. What is taken leaves the batch. */
void __pagewright_free_folios(struct folio_batch *folios)
{
	struct diversion to = { .direct = LIST_HEAD_INIT(to.direct) };
	unsigned long __maybe_unused UP_flags;
	bool making_room = is_making_room();
	unsigned int kept = 0;

	guard(rcu)();
	pcp_trylock_prepare(UP_flags);
	for (unsigned int i = 0; i < folios->nr; i++) {
		struct folio *folio = folios->folios[i];
		unsigned int order = (unsigned long)folio->private;
		u64 key = key_of_freed(&folio->page, order, making_room);

		if (key == PAGEWRIGHT_KEY_NONE) {
			folios->folios[kept++] = folio;
			continue;
		}
		folio->private = NULL;
		divert(&to, &folio->page, order, key);
	}
	end_diversion(&to);
	pcp_trylock_finish(UP_flags);
	folios->nr = kept;
}
