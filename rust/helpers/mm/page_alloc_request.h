/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/page_alloc.c: hands a request to Rust, with the ways in which it can be served. */
#ifdef CONFIG_PAGEWRIGHT

/* Hotplug has rebuilt the zonelists, so the walk may have ended in a zone that will not do. */
static noinline struct page *start_afresh(struct pagewright_request *request, struct page *page)
{
	struct alloc_context *ac = request->context;

	__free_pages(page, request->order);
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

static noinline struct page *slow_attempt(struct pagewright_request *request)
{
	struct alloc_context ac = slow_context(request);

	return __alloc_pages_slowpath(request->gfp, request->order, &ac);
}

/* What Linux does on its own: reclaim, compaction and the global OOM killer included. */
struct page *pagewright_request_linux(struct pagewright_request *request)
{
	return first_attempt(request) ?: slow_attempt(request);
}

static noinline struct page *pick_from_reserve(struct pagewright_request *request,
					       struct pagewright_picker *picker)
{
	unsigned int flags = ALLOC_WMARK_MIN | ALLOC_MIN_RESERVE | ALLOC_CPUSET;
	struct alloc_context ac = slow_context(request);

	ac.picker = picker;
	flags |= request->alloc_flags & ALLOC_CMA;
	return checked(request, get_page_from_freelist(request->gfp, request->order, flags, &ac));
}

/* Asks @picker in each zone above the low watermark or, with @reserve, half the min watermark. */
struct page *pagewright_request_pick(struct pagewright_request *request,
				     struct pagewright_picker *picker, bool reserve)
{
	struct alloc_context *ac = request->context;
	struct page *page;

	if (reserve)
		return pick_from_reserve(request, picker);
	ac->picker = picker;
	page = first_attempt(request);
	ac->picker = NULL;
	return page;
}

/* The @n-th zone that can serve @request, or NULL. */
struct zone *pagewright_request_zone(struct pagewright_request *request, unsigned int n)
{
	struct alloc_context *ac = request->context;
	struct zoneref *z;
	struct zone *zone;

	for_each_zone_zonelist_nodemask(zone, z, ac->zonelist, ac->highest_zoneidx, request->nodemask)
		if (cpuset_zone_allowed(zone, request->gfp) && !n--)
			return zone;
	return NULL;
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
