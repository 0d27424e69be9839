/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/compaction.c: asks the fallback policy how hard direct compaction tries. */
#ifdef CONFIG_PAGEWRIGHT_FALLBACK

#include "helpers.h"

#define fallback_asks(hook, goal, gfp) \
	(fallback_active() && hook(pagewright_fallback_group(), goal, (gfp) & __GFP_RETRY_MAYFAIL))
#define fallback_insists(goal, gfp)	fallback_asks(pagewright_fallback_hook_insists, goal, gfp)
#define fallback_drains(goal, gfp)	fallback_asks(pagewright_fallback_hook_drains, goal, gfp)

/* Whether a scan that has ended with @status is followed by another, of priority *@again. */
static bool fallback_rescans(struct zone *zone, unsigned int goal, gfp_t gfp, enum compact_priority prio,
			     enum compact_result status, enum compact_priority *again)
{
	enum pagewright_fallback_rescan rescan;

	if (!fallback_active() || prio == COMPACT_PRIO_ASYNC ||
	    (status != COMPACT_PARTIAL_SKIPPED && status != COMPACT_COMPLETE))
		return false;
	rescan = pagewright_fallback_hook_rescan(pagewright_fallback_group(), goal, gfp & __GFP_RETRY_MAYFAIL,
						 status == COMPACT_COMPLETE, prio == MIN_COMPACT_PRIORITY);
	if (rescan == PAGEWRIGHT_RESCAN_WHOLE_ZONE)
		__reset_isolation_suitable(zone);
	*again = rescan == PAGEWRIGHT_RESCAN_LAST_RESORT ? MIN_COMPACT_PRIORITY : prio;
	return rescan != PAGEWRIGHT_RESCAN_NONE;
}

#else
#define fallback_insists(goal, gfp)				false
#define fallback_drains(goal, gfp)				false
#define fallback_rescans(zone, goal, gfp, prio, status, again)	(*(again) = (prio), false)
#endif
