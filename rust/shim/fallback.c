// SPDX-License-Identifier: GPL-2.0-only
/* Shims for palloc.fallback: its key, its worker, and looking into and emptying a pageblock. */
#include "shim.h"

#include <linux/irq_work.h>
#include <linux/memory_hotplug.h>
#include <linux/workqueue.h>

#include <internal.h>

#define CREATE_TRACE_POINTS
#include <trace/events/pagewright_fallback.h>

DEFINE_STATIC_KEY_FALSE(pagewright_fallback_key);

void pagewright_fallback_set_active(bool active)
{
	if (active)
		static_branch_enable_cpuslocked(&pagewright_fallback_key);
	else
		static_branch_disable_cpuslocked(&pagewright_fallback_key);
}

unsigned int pagewright_fallback_block_order(void)
{
	return pageblock_order;
}

/* The id of the group that is allocating or compacting. An interrupt is the root's. */
unsigned int pagewright_fallback_group(void)
{
	struct pagewright_scope *scope = current->pagewright_scope;

	if (!in_task())
		return init_css_set.subsys[palloc_cgrp_id]->id;
	if (scope && scope->kind == PAGEWRIGHT_SCOPE_GROUP)
		return scope->id;
	return pagewright_task_group(current);
}

bool __fallback_skips_source(unsigned long pfn, int goal)
{
	return pagewright_fallback_hook_skips(pagewright_fallback_group(), pfn, goal);
}

static struct workqueue_struct *queue;

static void run_worker(struct work_struct *work)
{
	pagewright_fallback_hook_work();
}
static DECLARE_WORK(worker, run_worker);

static void queue_worker(struct irq_work *work)
{
	queue_work(queue, &worker);
}
static DEFINE_IRQ_WORK(alarm, queue_worker);

/* The worker runs on the CPU that made the claim and ahead of its task, which so cannot outrun it. */
int pagewright_fallback_start(void)
{
	queue = alloc_workqueue("pagewright_evacuate", WQ_HIGHPRI | WQ_CPU_INTENSIVE | WQ_FREEZABLE, 1);
	return queue ? 0 : -ENOMEM;
}

/* Safe under the zone lock, where queue_work() is not. */
void pagewright_fallback_wake(void)
{
	if (queue)
		irq_work_queue(&alarm);
}

void pagewright_fallback_flush(void)
{
	irq_work_sync(&alarm);
	flush_work(&worker);
}

/* The migratetype of the pageblock around @pfn, or -1. */
int pagewright_fallback_migratetype(unsigned long pfn)
{
	struct page *page = pfn_to_online_page(pfn);

	return page ? get_pageblock_migratetype(page) : -1;
}

/* Takes no lock and no reference, so a page that is changing hands can be miscounted. */
void pagewright_fallback_count(unsigned long pfn, bool until_kernel,
			       struct pagewright_fallback_census *census)
{
	struct page *first = pfn_to_online_page(pageblock_start_pfn(pfn));

	*census = (struct pagewright_fallback_census) {};
	for (unsigned long i = 0; first && i < pageblock_nr_pages; i++) {
		struct page *page = first + i;
		struct folio *folio = page_folio(page);

		if (test_bit(PG_lru, &folio->flags)) {
			census->user++;
		} else if (PageBuddy(page)) {
			unsigned int order = buddy_order_unsafe(page);

			if (order <= MAX_PAGE_ORDER)
				i += (1UL << order) - 1;
		} else if (folio_test_slab(folio) || PageTable(&folio->page) ||
			   test_bit(PG_reserved, &folio->flags)) {
			census->kernel++;
		} else if (READ_ONCE(folio->mapping) || folio_test_hugetlb(folio)) {
			census->user++;
		} else if (folio_ref_count(folio)) {
			census->kernel++;
		}
		if (until_kernel && census->kernel)
			return;
	}
}

/*
 * A target outside the kernel's pageblocks, from memory that is free anyway. Per-CPU lists can
 * still hold a few pages of a block that has been claimed since.
 */
static struct folio *evacuation_target(struct folio *src, unsigned long unused)
{
	struct migration_target_control control = {
		.nid = folio_nid(src),
		.gfp_mask = GFP_NOWAIT | __GFP_HARDWALL | __GFP_MOVABLE | __GFP_THISNODE |
			    __GFP_NOMEMALLOC,
		.reason = MR_COMPACTION,
	};

	for (int tries = 0; tries < 16; tries++) {
		struct folio *dst = alloc_migration_target(src, (unsigned long)&control);

		if (!dst || is_migrate_movable(get_pageblock_migratetype(&dst->page)))
			return dst;
		folio_put(dst);
	}
	return NULL;
}

/* Moves what it can out of the pageblock around @pfn, and returns the number of pages. */
unsigned long pagewright_fallback_evacuate(unsigned long pfn)
{
	unsigned long start = pageblock_start_pfn(pfn), end = pageblock_end_pfn(pfn), total = 0;
	struct page *page = pfn_to_online_page(start);
	struct compact_control cc = {
		.order = -1,
		.mode = MIGRATE_SYNC_LIGHT,
		.gfp_mask = GFP_KERNEL,
		.ignore_skip_hint = true,
		.no_set_skip_hint = true,
	};

	if (!page)
		return 0;
	cc.zone = page_zone(page);
	if (!zone_spans_pfn(cc.zone, start) || !zone_spans_pfn(cc.zone, end - 1))
		return 0;
	INIT_LIST_HEAD(&cc.migratepages);
	lru_add_drain();
	for (pfn = start; pfn < end; pfn = cc.migrate_pfn) {
		unsigned int moved = 0;
		int error;

		cc.nr_migratepages = 0;
		cc.migrate_pfn = end;
		error = isolate_migratepages_range(&cc, pfn, end);
		if (!error)
			error = migrate_pages(&cc.migratepages, evacuation_target, NULL, 0, cc.mode,
					      MR_COMPACTION, &moved);
		putback_movable_pages(&cc.migratepages);
		total += moved;
		if (error < 0 || cc.migrate_pfn <= pfn)
			break;
	}
	/* The old frames merge only once they have left this CPU's lists. */
	if (total)
		lru_add_drain_cpu_zone(cc.zone);
	trace_mm_fallback_evacuate(start, total);
	return total;
}
