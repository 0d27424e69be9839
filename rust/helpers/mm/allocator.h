/* SPDX-License-Identifier: GPL-2.0-only */
/* The helpers that live inside mm/page_alloc.c, mm/vmscan.c, mm/gup.c and mm/oom_kill.c. */
#ifndef _PAGEWRIGHT_ALLOCATOR_H
#define _PAGEWRIGHT_ALLOCATOR_H

#include <linux/cgroup.h>
#include <linux/pagewright.h>

enum {
	/* The order of the longest run, and so the bits of one step in it. */
	PAGEWRIGHT_RUN_ORDER =
#include "../../core/src/run_order.in"
	,
	PAGEWRIGHT_RUN_PAGES = 1 << PAGEWRIGHT_RUN_ORDER,
};

/*
 * A key names a placement's per-CPU lists. Its low bits are the part of Linux's own marks that
 * those get, less one: see rust/core/src/lists.rs.
 */
enum {
	PAGEWRIGHT_KEY_NONE,		/* a freed page goes to Linux's lists; a picker has none */
	PAGEWRIGHT_KEY_ZONE,		/* a freed page goes to no per-CPU list */
	PAGEWRIGHT_KEY_WHOLE = 1 << 12,
};

/* One call of __alloc_pages(). */
struct pagewright_request {
	gfp_t gfp;
	unsigned int order;
	bool in_task;
	/* The current task's, and so meaningless unless in_task. */
	unsigned int task_flags;
	unsigned int group;
	unsigned int *turn;
	struct mm_struct *mm;
	struct pagewright_scope *scope;
	/* For the helpers alone. */
	gfp_t alloc_gfp;
	unsigned int alloc_flags;
	unsigned int zonelist_cookie;
	nodemask_t *nodemask;
	void *context;
};

/* What a request may take from a zone whose lock is held. */
struct pagewright_zone_request {
	unsigned int zone;
	unsigned int order;
	unsigned int block_order;
	int migratetype;
	bool may_fragment;
	unsigned long managed;
	unsigned long free;
	unsigned long free_cma;		/* 0 if the request may not use CMA */
	/* The pages that Linux would take under this hold of the lock, and those taken so far. */
	unsigned int wanted;
	unsigned int taken;
};

/* The frames from @frame, inside the free block at @block. */
struct pagewright_choice {
	unsigned long block;
	unsigned long frame;
	unsigned int order;		/* the block's */
	bool claim;			/* the block changes to the request's migratetype */
	/* In a batch: the order to take around @frame, and Run::steps() for its other pages. */
	unsigned int run_order;
	u64 run_steps;
};

struct pagewright_picker {
	bool (*pick)(void *closure, const struct pagewright_zone_request *request,
		     struct pagewright_choice *choice);
	void *closure;
	/* Single pages from the lists of this key will do, and picks fill those. */
	u64 key;
	/* Linux serves the zones that are not ranked, until a pick in one that is has failed. */
	bool ranked_only;
};

/* How far a pick may run a zone down. */
enum pagewright_watermark {
	PAGEWRIGHT_WMARK_LOW,
	PAGEWRIGHT_WMARK_MIN,		/* after waking kswapd */
	PAGEWRIGHT_WMARK_RESERVE,	/* half the min watermark */
	PAGEWRIGHT_WMARK_NONE,
};

/* See Effort in rust/sys/request.rs. */
enum pagewright_effort {
	PAGEWRIGHT_COMPACT_USUAL,
	PAGEWRIGHT_COMPACT_THOROUGH,
	PAGEWRIGHT_COMPACT_LAST_RESORT,
};

/* The zones that can serve a request. */
struct pagewright_zones {
	unsigned long nodes[BITS_TO_LONGS(MAX_NUMNODES)];
	unsigned int highest;
	bool cma;
};

/* One round of Linux's reclaim, which takes only pages in some frames. */
struct pagewright_shrink {
	bool (*is_wanted)(void *closure, unsigned long pfn);
	void *closure;
	struct pagewright_zones zones;
	unsigned int needy;		/* the group that needs the frames */
	unsigned int priority;
	unsigned long pages;
	bool may_swap;
	/* These are added to. */
	unsigned long freed;
	unsigned long unwritten;
};

enum pagewright_oom {
	PAGEWRIGHT_OOM_KILLED,
	PAGEWRIGHT_OOM_DYING,
	PAGEWRIGHT_OOM_NOBODY,
};

static inline unsigned int pagewright_task_group(struct task_struct *task)
{
	guard(rcu)();
	return task_css(task, palloc_cgrp_id)->id;
}

/* The nodes among whose frames the ranker chooses: see rust/engine/ranker.rs. */
extern nodemask_t pagewright_ranked_nodes;

bool pagewright_request_prefers_ranked(struct pagewright_request *request);
struct page *pagewright_request_first(struct pagewright_request *request);
struct page *pagewright_request_slow(struct pagewright_request *request, bool may_kill);
struct page *pagewright_request_compact(struct pagewright_request *request,
					enum pagewright_effort effort);
struct page *pagewright_request_listed(struct pagewright_request *request, u64 key);
struct page *pagewright_request_pick(struct pagewright_request *request,
				     struct pagewright_picker *picker, enum pagewright_watermark mark);
void pagewright_request_zones(struct pagewright_request *request, struct pagewright_zones *zones);
bool pagewright_request_forget_policy(struct pagewright_request *request);
struct page *pagewright_isolate_picked(struct zone *zone, unsigned int order,
				       struct pagewright_picker *picker);
unsigned long pagewright_reclaim(struct list_head *folios, gfp_t gfp, bool ignore_references,
				 bool breaks_low);
void pagewright_shrink_group(unsigned int group, struct pagewright_shrink *job);
bool pagewright_group_has_lists(unsigned int group);
bool pagewright_is_own_memcg(struct mem_cgroup *memcg, unsigned int group);
void pagewright_calculate_protection(struct mem_cgroup *memcg);
void pagewright_trace_kill(struct task_struct *victim);
unsigned long pagewright_migrate_to_stay(struct list_head *folios);
void pagewright_shrink_slab(int nid, int priority);
bool pagewright_may_move_unevictable(void);
enum pagewright_oom pagewright_oom_kill(struct pagewright_request *request,
					bool (*eligible)(void *closure, unsigned int group),
					void *closure, const char *message);

/* Implemented in Rust: see rust/sys/hooks.rs. */
struct page *pagewright_hook_allocate(struct pagewright_request *request);
bool pagewright_hook_common_block(unsigned int zone, int mt, unsigned int order, unsigned int least,
				unsigned int most, struct pagewright_choice *choice);
bool pagewright_hook_next_run(unsigned int zone, unsigned int group, int mt, unsigned int wanted,
			      struct pagewright_choice *choice);
void pagewright_hook_drop_preference(unsigned long pfn);
bool pagewright_hook_postpones(unsigned int node, unsigned int order, bool asked);
u64 pagewright_hook_freed(unsigned long pfn, unsigned int order);

#endif
