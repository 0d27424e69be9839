// SPDX-License-Identifier: GPL-2.0-only
/* Helpers for palloc.fallback: its key, its worker, page structs, isolation and migration. */
#include "helpers.h"

#include <linux/irq_work.h>
#include <linux/memory_hotplug.h>
#include <linux/workqueue.h>

#include "../../rust/helpers/mm/internals.h"

#define CREATE_TRACE_POINTS
#include <trace/events/pagewright_fallback.h>

DEFINE_STATIC_KEY_FALSE(pagewright_fallback_key);

void pagewright_fallback_set_active(bool active)
{
	pagewright_set_key(&pagewright_fallback_key, active);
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
static DEFINE_PER_CPU(struct work_struct, worker);

static void queue_worker(struct irq_work *work)
{
	queue_work(queue, raw_cpu_ptr(&worker));
}
static DEFINE_PER_CPU(struct irq_work, alarm) = IRQ_WORK_INIT(queue_worker);

/* Each CPU has a worker. It runs ahead of the task that made the claim, which so cannot outrun it. */
int pagewright_fallback_start(void)
{
	int cpu;

	for_each_possible_cpu(cpu)
		INIT_WORK(per_cpu_ptr(&worker, cpu), run_worker);
	queue = alloc_workqueue("pagewright_evacuate",
				WQ_ON_EACH_CPU | WQ_HIGHPRI | WQ_CPU_INTENSIVE | WQ_FREEZABLE, 1);
	return queue ? 0 : -ENOMEM;
}

/* Safe under the zone lock, where queue_work() is not. */
void pagewright_fallback_wake(void)
{
	if (queue)
		irq_work_queue(raw_cpu_ptr(&alarm));
}

void pagewright_fallback_flush(void)
{
	int cpu;

	for_each_possible_cpu(cpu)
		irq_work_sync(per_cpu_ptr(&alarm, cpu));
	flush_workqueue(queue);
}

/* The migratetype of the pageblock around @pfn, or -1. */
int pagewright_fallback_migratetype(unsigned long pfn)
{
	struct page *page = pfn_to_online_page(pfn);

	return page ? get_pageblock_migratetype(page) : -1;
}

struct page *pagewright_fallback_online_page(unsigned long pfn)
{
	return pfn_to_online_page(pfn);
}

/* Takes no lock and no reference, so the tests that would assert one are spelt out. */
struct pagewright_page_state pagewright_fallback_page_state(struct page *first, size_t offset)
{
	struct page *page = first + offset;
	struct folio *folio = page_folio(page);
	unsigned long order = PageBuddy(page) ? buddy_order_unsafe(page) : ULONG_MAX;

	return (struct pagewright_page_state) {
		.free_order = order <= MAX_PAGE_ORDER ? order : -1,
		.flags = (test_bit(PG_lru, page_flag_word(folio)) ? PAGEWRIGHT_PAGE_LRU : 0) |
			 (folio_is_kmalloc(folio) ? PAGEWRIGHT_PAGE_SLAB : 0) |
			 (PageTable(&folio->page) ? PAGEWRIGHT_PAGE_TABLE : 0) |
			 (test_bit(PG_reserved, page_flag_word(folio)) ? PAGEWRIGHT_PAGE_RESERVED : 0) |
			 (READ_ONCE(folio->mapping) || folio_has_movable_ops(folio) ?
			  PAGEWRIGHT_PAGE_MAPPING : 0) |
			 (folio_test_hugetlb(folio) ? PAGEWRIGHT_PAGE_HUGETLB : 0) |
			 (folio_ref_count(folio) ? PAGEWRIGHT_PAGE_REFERENCED : 0),
	};
}

/* Isolates one batch from *@pfn on, within one pageblock, and sets *@pfn to where that stopped. */
int pagewright_fallback_isolate(struct list_head *folios, unsigned long *pfn, unsigned long end)
{
	unsigned long start = pageblock_start_pfn(*pfn);
	struct page *page = pfn_to_online_page(start);
	struct compact_control cc = {
		.order = -1,
		.mode = MIGRATE_SYNC_LIGHT,
		.gfp_mask = GFP_KERNEL,
		.ignore_skip_hint = true,
		.no_set_skip_hint = true,
		.migrate_pfn = end,
	};
	int error;

	if (!page || end != pageblock_end_pfn(*pfn))
		return -ENXIO;
	cc.zone = page_zone(page);
	if (!zone_spans_pfn(cc.zone, start) || !zone_spans_pfn(cc.zone, end - 1))
		return -ENXIO;
	INIT_LIST_HEAD(&cc.migratepages);
	error = isolate_migratepages_range(&cc, *pfn, end);
	list_splice(&cc.migratepages, folios);
	*pfn = cc.migrate_pfn;
	return error;
}

/* Not alloc_migration_target(), which reclaims and compacts for a large folio whatever @gfp says. */
struct folio *pagewright_fallback_alloc_target(struct folio *src, gfp_t gfp, int *migratetype)
{
	struct folio *dst;

	if (folio_test_hugetlb(src))
		return NULL;
	if (folio_test_large(src))
		gfp = (gfp & ~__GFP_RECLAIM) | GFP_TRANSHUGE_LIGHT;
	dst = __folio_alloc(gfp, folio_order(src), folio_nid(src), NULL);
	if (dst)
		*migratetype = get_pageblock_migratetype(&dst->page);
	return dst;
}

/* As migrate_pages(), except that pages which stay are no error. */
int pagewright_fallback_migrate(struct list_head *folios,
				struct folio *(*target)(struct folio *src, unsigned long closure),
				unsigned long closure, unsigned int *moved)
{
	int error = migrate_pages(folios, target, NULL, closure, MIGRATE_SYNC_LIGHT, MR_COMPACTION,
				  moved);

	return min(error, 0);
}

void pagewright_fallback_drain(unsigned long pfn)
{
	struct page *page = pfn_to_online_page(pfn);

	if (page)
		lru_add_drain_cpu_zone(page_zone(page));
}

void pagewright_fallback_trace_evacuation(unsigned long pfn, unsigned long moved)
{
	trace_mm_fallback_evacuate(pfn, moved);
}
