/* SPDX-License-Identifier: GPL-2.0-only */
/* The C that sys.rs may call: helpers.c, helpers_kunit.c and page_alloc.h. Bindgen reads this file. */
#ifndef _PAGEWRIGHT_FALLBACK_HELPERS_H
#define _PAGEWRIGHT_FALLBACK_HELPERS_H

#include <linux/pagewright_fallback.h>

#include "../../rust/helpers/helpers.h"

enum {
	PAGEWRIGHT_GFP_NOWAIT = GFP_NOWAIT,
	PAGEWRIGHT_GFP_NOMEMALLOC = __GFP_NOMEMALLOC,
	PAGEWRIGHT_GFP_RECLAIMABLE = __GFP_RECLAIMABLE,
	PAGEWRIGHT_GFP_LOWEST_ZONE = __GFP_DMA | __GFP_MEMALLOC | __GFP_NOWARN,
};

/* See FallbackRequest in logic/decide.rs. */
struct pagewright_fallback_request {
	unsigned int zone;
	unsigned int group;
	unsigned int order;
	int migratetype;
	bool spare;
	bool may_fragment;
	u32 stocked[MIGRATE_PCPTYPES];
};

/* See Action there. */
enum pagewright_fallback_action {
	PAGEWRIGHT_FALLBACK_LINUX,
	PAGEWRIGHT_FALLBACK_STOP,
	PAGEWRIGHT_FALLBACK_STEAL,
	PAGEWRIGHT_FALLBACK_BORROW,	/* from migratetype */
	PAGEWRIGHT_FALLBACK_CLAIM,	/* the pageblock at pfn */
};

struct pagewright_fallback_verdict {
	enum pagewright_fallback_action action;
	int migratetype;
	unsigned long pfn;
	bool boost;			/* raise the watermarks, as Linux does when it mixes a block */
	/* For the tracepoint. */
	u8 policy;
	u8 level;
};

/* See Rescan in logic/compact.rs. */
enum pagewright_fallback_rescan {
	PAGEWRIGHT_RESCAN_NONE,
	PAGEWRIGHT_RESCAN_WHOLE_ZONE,
	PAGEWRIGHT_RESCAN_LAST_RESORT,
};

/* See PageState in logic/usage.rs. */
enum {
	PAGEWRIGHT_PAGE_LRU = 1,
	PAGEWRIGHT_PAGE_SLAB = 2,
	PAGEWRIGHT_PAGE_TABLE = 4,
	PAGEWRIGHT_PAGE_RESERVED = 8,
	PAGEWRIGHT_PAGE_MAPPING = 16,
	PAGEWRIGHT_PAGE_HUGETLB = 32,
	PAGEWRIGHT_PAGE_REFERENCED = 64,
};

struct pagewright_page_state {
	int free_order;			/* -1 unless a free block starts here */
	unsigned int flags;
};

unsigned int pagewright_fallback_group(void);
int pagewright_fallback_start(void);
void pagewright_fallback_set_active(bool active);
void pagewright_fallback_wake(void);
void pagewright_fallback_flush(void);
int pagewright_fallback_migratetype(unsigned long pfn);
bool pagewright_fallback_relabel(struct zone *zone, unsigned long pfn, int migratetype);
struct page *pagewright_fallback_online_page(unsigned long pfn);
struct pagewright_page_state pagewright_fallback_page_state(struct page *first, size_t offset);
int pagewright_fallback_isolate(struct list_head *folios, unsigned long *pfn, unsigned long end);
struct folio *pagewright_fallback_alloc_target(struct folio *src, gfp_t gfp, int *migratetype);
int pagewright_fallback_migrate(struct list_head *folios,
				struct folio *(*target)(struct folio *src, unsigned long closure),
				unsigned long closure, unsigned int *moved);
void pagewright_fallback_drain(unsigned long pfn);
void pagewright_fallback_trace_evacuation(unsigned long pfn, unsigned long moved);

struct file *pagewright_fallback_test_file(unsigned long pages);
long pagewright_fallback_test_frame(struct file *file, unsigned long index);
void pagewright_fallback_test_close(struct file *file);

/* Implemented in Rust: see sys.rs. */
bool pagewright_fallback_hook_decide(const struct pagewright_fallback_request *request,
				     struct pagewright_fallback_verdict *verdict);
bool pagewright_fallback_hook_skips(unsigned int group, unsigned long pfn, int goal);
enum pagewright_fallback_rescan pagewright_fallback_hook_rescan(unsigned int group, unsigned int goal, bool tries_hard,
								bool whole_zone, bool last_resort);
bool pagewright_fallback_hook_insists(unsigned int group, unsigned int goal, bool tries_hard);
bool pagewright_fallback_hook_drains(unsigned int group, unsigned int goal, bool tries_hard);
void pagewright_fallback_hook_work(void);

#endif
