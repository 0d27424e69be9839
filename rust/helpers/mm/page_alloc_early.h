/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/page_alloc.c: what it calls before page_alloc_open.h has defined it. */
#ifdef CONFIG_PAGEWRIGHT

static struct page *rmqueue_open_smallest(struct zone *zone, unsigned int order, int mt);
static struct page *rmqueue_open_claim(struct zone *zone, int order, int least, int mt,
				       unsigned int alloc_flags);
static struct page *rmqueue_open_steal(struct zone *zone, int order, int mt);
static int rmqueue_open_runs(struct zone *zone, int count, struct list_head *list, int mt,
			     unsigned int alloc_flags);
static int free_run(struct zone *zone, struct list_head *list, int count);

#else
#define rmqueue_open_runs(zone, count, list, mt, alloc_flags)	0
#define free_run(zone, list, count)				0
#define rmqueue_open_smallest(zone, order, mt)			NULL
#define rmqueue_open_claim(zone, order, least, mt, alloc_flags)	NULL
#define rmqueue_open_steal(zone, order, mt)			NULL
#endif
