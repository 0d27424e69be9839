/* SPDX-License-Identifier: GPL-2.0-only */
/* The shims of palloc.fallback: fallback.c, fallback_kunit.c and page_alloc_fallback.h. */
#ifndef _PAGEWRIGHT_FALLBACK_H
#define _PAGEWRIGHT_FALLBACK_H

#include <linux/pagewright_fallback.h>

enum {
	PAGEWRIGHT_MIGRATE_HIGHATOMIC = MIGRATE_HIGHATOMIC,
	PAGEWRIGHT_GFP_RECLAIMABLE = __GFP_RECLAIMABLE,
	PAGEWRIGHT_GFP_LOWEST_ZONE = __GFP_DMA | __GFP_MEMALLOC | __GFP_NOWARN,
};

/* See Need in rust/core/src/fallback. */
struct pagewright_fallback_need {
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

/* What a pageblock held a moment ago, in pages. */
struct pagewright_fallback_census {
	unsigned int user;
	unsigned int kernel;
};

unsigned int pagewright_fallback_group(void);
unsigned int pagewright_fallback_block_order(void);
int pagewright_fallback_start(void);
void pagewright_fallback_set_active(bool active);
void pagewright_fallback_wake(void);
void pagewright_fallback_flush(void);
int pagewright_fallback_migratetype(unsigned long pfn);
bool pagewright_fallback_relabel(struct zone *zone, unsigned long pfn, int migratetype);
void pagewright_fallback_count(unsigned long pfn, bool until_kernel,
			       struct pagewright_fallback_census *census);
unsigned long pagewright_fallback_evacuate(unsigned long pfn);

struct file *pagewright_fallback_test_file(unsigned long pages);
long pagewright_fallback_test_frame(struct file *file, unsigned long index);
void pagewright_fallback_test_close(struct file *file);

/* Implemented in Rust: see rust/sys/fallback.rs. */
bool pagewright_fallback_hook_decide(const struct pagewright_fallback_need *need,
				     struct pagewright_fallback_verdict *verdict);
bool pagewright_fallback_hook_skips(unsigned int group, unsigned long pfn, int goal);
void pagewright_fallback_hook_work(void);

#endif
