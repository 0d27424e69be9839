/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/page_alloc.c: hands a request to Rust, with the ways in which it can be served. */
#ifdef CONFIG_PAGEWRIGHT

/* Hotplug has rebuilt the zonelists, so the walk may have ended in a zone that will not do. */
static noinline struct page *start_afresh(struct pagewright_request *request, struct page *page)
{
	struct alloc_context *ac = request->context;

	free_new_page(page, request->order);
	request->zonelist_cookie = zonelist_iter_sample();
	ac->preferred_zoneref = first_zones_zonelist(ac->zonelist, ac->highest_zoneidx, ac->nodemask);
	return NULL;
}

static __always_inline struct page *checked(struct pagewright_request *request, struct page *page)
{
	if (page && unlikely(check_retry_zonelist(request->zonelist_cookie)))
		return start_afresh(request, page);
	return page;
}

static __always_inline struct page *first_attempt(struct pagewright_request *request)
{
	return checked(request, get_page_from_freelist(request->alloc_gfp, request->order,
						       request->alloc_flags, request->context));
}

/* A copy of the context as __alloc_pages_slowpath() wants it, which that function may change. */
static struct alloc_context slow_context(struct pagewright_request *request)
{
	struct alloc_context ac = *(struct alloc_context *)request->context;

	ac.spread_dirty_pages = false;
	ac.nodemask = request->nodemask;
	ac.preferred_zoneref = first_zones_zonelist(ac.zonelist, ac.highest_zoneidx, ac.nodemask);
	return ac;
}

struct page *pagewright_request_first(struct pagewright_request *request)
{
	return first_attempt(request);
}

/* What Linux does when its first attempt has failed: reclaim, compaction and the OOM killer. */
struct page *pagewright_request_slow(struct pagewright_request *request, bool may_kill)
{
	gfp_t gfp = request->gfp | (may_kill ? 0 : __GFP_RETRY_MAYFAIL | __GFP_NOWARN);
	struct alloc_context ac = slow_context(request);

	return __alloc_pages_slowpath(gfp, request->order, &ac);
}

static unsigned int slow_flags(struct pagewright_request *request, const struct alloc_context *ac)
{
	return ALLOC_WMARK_MIN | ALLOC_CPUSET | (request->alloc_flags & ALLOC_CMA) |
	       flags_of_whole_request(ac);
}

struct page *pagewright_request_compact(struct pagewright_request *request,
					enum pagewright_effort effort)
{
	enum compact_priority priority = DEF_COMPACT_PRIORITY;
	struct alloc_context ac = slow_context(request);
	enum compact_result result;
	PAGEWRIGHT_SCOPE(COMPACTION, __scope.last_resort = effort == PAGEWRIGHT_COMPACT_LAST_RESORT);

	might_sleep();
	if (!zonelist_zone(ac.preferred_zoneref))
		return NULL;
	set_compact_order(&ac, request->order);
	if (effort != PAGEWRIGHT_COMPACT_USUAL) {
		priority = MIN_COMPACT_PRIORITY;
		/* So that the next request can do with less. */
		reset_isolation_suitable(zonelist_zone(ac.preferred_zoneref)->zone_pgdat);
	}
	return checked(request, __alloc_pages_direct_compact(request->gfp, request->order,
							     slow_flags(request, &ac), &ac,
							     priority, &result));
}

bool pagewright_request_prefers_ranked(struct pagewright_request *request)
{
	struct zone *zone = zonelist_zone(((struct alloc_context *)request->context)->preferred_zoneref);

	return zone && node_isset(zone_to_nid(zone), pagewright_ranked_nodes);
}

/* A single page that is waiting on this CPU's lists for @key. */
struct page *pagewright_request_listed(struct pagewright_request *request, u64 key)
{
	return checked(request, take_without_walk(key, request->alloc_gfp, request->alloc_flags,
						  request->context));
}

static noinline struct page *pick_below_low(struct pagewright_request *request,
					    struct pagewright_picker *picker, bool reserve)
{
	struct alloc_context ac = slow_context(request);
	unsigned int flags = slow_flags(request, &ac);

	if (reserve)
		flags |= ALLOC_MIN_RESERVE;
	else if (request->gfp & __GFP_KSWAPD_RECLAIM)
		wake_all_kswapds(0, request->gfp, &ac);
	ac.picker = picker;
	return checked(request, get_page_from_freelist(request->gfp, request->order, flags, &ac));
}

static noinline struct page *pick_regardless(struct pagewright_request *request,
					     struct pagewright_picker *picker)
{
	struct alloc_context ac = *(struct alloc_context *)request->context;
	struct page *page;

	ac.spread_dirty_pages = false;
	ac.picker = picker;
	page = get_page_from_freelist(request->alloc_gfp, request->order,
				      request->alloc_flags | ALLOC_NO_WATERMARKS, &ac);
	/* It is no part of the emergency reserve, and the network must not treat it so. */
	if (page)
		clear_page_pfmemalloc(page);
	return checked(request, page);
}

/* Asks @picker in each zone that is above @mark. */
struct page *pagewright_request_pick(struct pagewright_request *request,
				     struct pagewright_picker *picker, enum pagewright_watermark mark)
{
	struct alloc_context *ac = request->context;
	struct page *page;

	if (unlikely(mark != PAGEWRIGHT_WMARK_LOW))
		return mark == PAGEWRIGHT_WMARK_NONE ? pick_regardless(request, picker) :
			pick_below_low(request, picker, mark == PAGEWRIGHT_WMARK_RESERVE);
	ac->picker = picker;
	page = first_attempt(request);
	ac->picker = NULL;
	return page;
}

void pagewright_request_zones(struct pagewright_request *request, struct pagewright_zones *zones)
{
	struct alloc_context *ac = request->context;
	struct zoneref *z;
	struct zone *zone;

	*zones = (struct pagewright_zones) {
		.highest = ac->highest_zoneidx,
		.cma = request->alloc_flags & ALLOC_CMA,
	};
	for_each_zone_zonelist_nodemask(zone, z, ac->zonelist, ac->highest_zoneidx, request->nodemask)
		if (cpuset_zone_allowed(zone, request->gfp))
			__set_bit(zone_to_nid(zone), zones->nodes);
}

/* Lets the request have every node of its cpuset. False if no memory policy narrowed those. */
bool pagewright_request_forget_policy(struct pagewright_request *request)
{
	struct alloc_context *ac = request->context;

	if (!request->nodemask)
		return false;
	ac->nodemask = request->nodemask = NULL;
	request->alloc_flags |= ALLOC_CPUSET;
	ac->preferred_zoneref = first_zones_zonelist(ac->zonelist, ac->highest_zoneidx, NULL);
	return true;
}

static noinline struct page *alloc_pages_placed(gfp_t gfp, gfp_t alloc_gfp, unsigned int order,
						unsigned int alloc_flags, struct alloc_context *ac,
						nodemask_t *nodemask, unsigned int zonelist_cookie)
{
	struct task_struct *task = current;
	struct pagewright_request request = {
		.gfp = gfp,
		.order = order,
		.in_task = in_task(),
		.task_flags = task->flags,
		.group = pagewright_task_group(task),
		.turn = &task->pagewright_turn,
		.mm = task->mm,
		.scope = task->pagewright_scope,
		.alloc_gfp = alloc_gfp,
		.alloc_flags = alloc_flags,
		.zonelist_cookie = zonelist_cookie,
		.nodemask = nodemask,
		.context = ac,
	};

	return pagewright_hook_allocate(&request);
}

#else
#define alloc_pages_placed(gfp, alloc_gfp, order, alloc_flags, ac, nodemask, cookie)	NULL
#endif
