/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/page_alloc.c: what it calls before page_alloc_common.h has defined it. */
#ifdef CONFIG_PAGEWRIGHT

static struct page *rmqueue_common_smallest(struct zone *zone, unsigned int order, int mt);
static struct page *rmqueue_common_claim(struct zone *zone, int order, int least, int mt,
				       unsigned int alloc_flags);
static struct page *rmqueue_common_steal(struct zone *zone, int order, int mt);
static int rmqueue_runs(struct zone *zone, int count, struct list_head *list, int mt,
			unsigned int alloc_flags);
static int free_run(struct zone *zone, struct list_head *list, int count);

/* The rest is for Linux 7. */
#if LINUX_VERSION_MAJOR >= 7
static bool free_placed_nolock(struct page *page, unsigned int order);
#endif

#define pagewright_free_nolock(page, order)	(pagewright_places() && free_placed_nolock(page, order))
#define pagewright_has_picker(ac)		((ac)->picker)
/* Between two batches Linux lets go of a pageset and takes the zone's, which a placement's is not. */
#define pagewright_is_set(pcp, zone)		((pcp) != raw_cpu_ptr((zone)->per_cpu_pageset))

#else
#define pagewright_free_nolock(page, order)			false
#define pagewright_has_picker(ac)				false
#define pagewright_is_set(pcp, zone)				false
#define rmqueue_runs(zone, count, list, mt, alloc_flags)	0
#define free_run(zone, list, count)				0
#define rmqueue_common_smallest(zone, order, mt)			NULL
#define rmqueue_common_claim(zone, order, least, mt, alloc_flags)	NULL
#define rmqueue_common_steal(zone, order, mt)			NULL
#endif
