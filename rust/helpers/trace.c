// SPDX-License-Identifier: GPL-2.0-only
/* The engine's tracepoints. */
#include "helpers.h"

#define CREATE_TRACE_POINTS
#include <trace/events/pagewright.h>

#define TRACE_FOR(group, event, args...)					\
	do {									\
		char path[128];							\
										\
		if (trace_mm_palloc_##event##_enabled()) {			\
			pagewright_group_path(group, path, sizeof(path));	\
			trace_mm_palloc_##event(path, args);			\
		}								\
	} while (0)

void pagewright_trace_wait(unsigned int group, unsigned int order)
{
	TRACE_FOR(group, wait, order);
}

void pagewright_trace_outside(unsigned int group, unsigned long pages)
{
	TRACE_FOR(group, outside, pages);
}

void pagewright_trace_make_room(unsigned int group, unsigned int level, unsigned long freed)
{
	TRACE_FOR(group, make_room, level, freed);
}

void pagewright_trace_kill(struct task_struct *victim)
{
	TRACE_FOR(pagewright_task_group(victim), kill, task_tgid_nr(victim));
}
