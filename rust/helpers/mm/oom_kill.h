/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/oom_kill.c: Linux's choice of victim, among the processes of some groups only. */
#ifdef CONFIG_PAGEWRIGHT

#include "allocator.h"

/* The caller holds oom_lock. */
enum pagewright_oom pagewright_oom_kill(struct pagewright_request *request,
					bool (*eligible)(void *closure, unsigned int group),
					void *closure, const char *message)
{
	struct oom_control oc = {
		.gfp_mask = request->gfp,
		.order = request->order,
		.totalpages = totalram_pages() + total_swap_pages,
		.chosen_points = LONG_MIN,
	};
	struct task_struct *process, *thread;

	lockdep_assert_held(&oom_lock);
	if (oom_killer_disabled)
		return PAGEWRIGHT_OOM_NOBODY;

	rcu_read_lock();
	for_each_process(process) {
		bool inside = false;

		for_each_thread(process, thread)
			inside |= eligible(closure, pagewright_task_group(thread));
		if (inside && oom_evaluate_task(process, &oc))
			break;
	}
	rcu_read_unlock();

	if (!oc.chosen)
		return PAGEWRIGHT_OOM_NOBODY;
	if (oc.chosen == (void *)-1UL)
		return PAGEWRIGHT_OOM_DYING;
	oom_kill_process(&oc, message);
	return PAGEWRIGHT_OOM_KILLED;
}

#endif
