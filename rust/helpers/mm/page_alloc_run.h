/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Part of mm/page_alloc.c: each CPU keeps what is left of the last small block that a picker took
 * for single pages. It is a per-CPU list for one placement, and is drained with Linux's own.
 * Pages that were handed out together tend to be freed together, and go back as one block too.
 */

/* The lock nests outside zone->lock, and is never taken in an interrupt. */
struct frame_run {
	spinlock_t lock;
	u64 key;
	struct zone *zone;
	/* A step for each page that is left, lowest first: what it XORs into @first. */
	u64 steps;
	unsigned long first;
	/* How often a higher zone was passed over for this one since a walk last arrived here. */
	u8 skips;
};

static DEFINE_PER_CPU(struct frame_run, frame_runs) = {
	.lock = __SPIN_LOCK_UNLOCKED(frame_runs.lock),
};

static __always_inline unsigned long next_in_run(struct frame_run *run)
{
	unsigned long pfn = run->first ^ (run->steps & (PAGEWRIGHT_RUN_PAGES - 1));

	WRITE_ONCE(run->steps, run->steps >> PAGEWRIGHT_RUN_ORDER);
	return pfn;
}

static void release_run(struct frame_run *run)
{
	while (run->steps) {
		unsigned long pfn = next_in_run(run);

		free_one_page(run->zone, pfn_to_page(pfn), pfn, 0, FPI_NONE);
	}
}

static noinline struct page *start_run(struct frame_run *run, struct zone *zone, int migratetype,
				       unsigned int alloc_flags, struct pagewright_picker *picker)
{
	/* zone_pcp_disable() clears this, and then waits for the run's lock. */
	bool may_run = READ_ONCE(raw_cpu_ptr(zone->per_cpu_pageset)->high_max);
	struct pagewright_choice choice __uninitialized;

	if (!take_picked(zone, 0, migratetype, alloc_flags, picker, &choice, may_run))
		return NULL;
	if (choice.run_order) {
		release_run(run);
		run->key = picker->key;
		run->zone = zone;
		run->first = choice.frame;
		WRITE_ONCE(run->steps, choice.run_steps);
	}
	return pfn_to_page(choice.frame);
}

static __always_inline struct page *take_from_run(struct zone *zone, int migratetype,
						  unsigned int alloc_flags,
						  struct pagewright_picker *picker)
{
	/* After a move to another CPU this is still a run, and its lock still guards it. */
	struct frame_run *run = raw_cpu_ptr(&frame_runs);

	guard(spinlock)(&run->lock);
	if (run->steps && run->key == picker->key) {
		if (run->zone == zone) {
			run->skips = 0;
			return pfn_to_page(next_in_run(run));
		}
		/* This zone had nothing a moment ago, so the walk goes on to the run's. */
		if (run->zone->zone_pgdat == zone->zone_pgdat && run->zone < zone &&
		    run->skips < MAX_NR_ZONES) {
			run->skips++;
			return NULL;
		}
	}
	return start_run(run, zone, migratetype, alloc_flags, picker);
}

/* Empties the runs of @zone, or of every zone. With @force it waits for those that are starting. */
void pagewright_drain_runs(struct zone *zone, bool force)
{
	int cpu;

	for_each_possible_cpu(cpu) {
		struct frame_run *run = per_cpu_ptr(&frame_runs, cpu);

		if (!force && !READ_ONCE(run->steps))
			continue;
		guard(spinlock)(&run->lock);
		if (!zone || run->zone == zone)
			release_run(run);
	}
}

/* The largest order of a run that the first of these @count folios fill. */
static __always_inline unsigned int whole_run(struct folio **folios, unsigned int count)
{
	unsigned long first = folio_pfn(folios[0]), differing = 0;
	unsigned int order = 0;

	count = min_t(unsigned int, count, PAGEWRIGHT_RUN_PAGES);
	for (unsigned int i = 0; i < count && !folios[i]->private; i++) {
		differing |= folio_pfn(folios[i]) ^ first;
		if (differing >= PAGEWRIGHT_RUN_PAGES)
			break;
		if (differing == i && is_power_of_2(i + 1))
			order = ilog2(i + 1);
	}
	return order;
}

static noinline void free_to_buddy(struct folio *folio)
{
	unsigned int order = (unsigned long)folio->private;

	folio->private = NULL;
	free_one_page(folio_zone(folio), &folio->page, folio_pfn(folio), order, FPI_NONE);
}

/*
 * Takes the runs of placed pages, and all that is withheld, out of a prepared batch. Its ->private
 * fields are the orders.
 */
void __pagewright_free_runs(struct folio_batch *folios)
{
	unsigned int kept = 0;

	for (unsigned int i = 0, end; i < folios->nr; i = end) {
		unsigned int order = whole_run(&folios->folios[i], folios->nr - i);
		unsigned long pfn = ALIGN_DOWN(folio_pfn(folios->folios[i]), 1UL << order);
		struct page *page = pfn_to_page(pfn);

		end = i + (1 << order);
		if (order && page_zone_id(page) == page_zone_id(page + (1 << order) - 1) &&
		    pagewright_hook_is_placed(pfn)) {
			free_one_page(page_zone(page), page, pfn, order, FPI_NONE);
			continue;
		}
		while (i < end) {
			struct folio *folio = folios->folios[i++];

			if (pagewright_is_withheld(folio_pfn(folio), (unsigned long)folio->private))
				free_to_buddy(folio);
			else
				folios->folios[kept++] = folio;
		}
	}
	folios->nr = kept;
}
