// SPDX-License-Identifier: GPL-2.0-only
/* The palloc controller. Rust keeps all of a group's state, under its css id. */
#include "helpers.h"

#include <linux/hash.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>

static struct cgroup_subsys_state *palloc_css_alloc(struct cgroup_subsys_state *parent)
{
	struct pagewright_css *group = kzalloc(sizeof(*group), GFP_KERNEL);

	return group ? &group->css : ERR_PTR(-ENOMEM);
}

static int palloc_css_online(struct cgroup_subsys_state *css)
{
	return css->parent ? pagewright_hook_group_added(css->id, css->parent->id) : 0;
}

/* Unlike css_offline(), this runs before rmdir returns. */
static void palloc_css_killed(struct cgroup_subsys_state *css)
{
	pagewright_hook_group_removed(css->id);
}

static void palloc_css_free(struct cgroup_subsys_state *css)
{
	pagewright_hook_group_freed(css->id);
	kfree(container_of(css, struct pagewright_css, css));
}

static void palloc_fork(struct task_struct *task)
{
	task->pagewright_scope = NULL;
	/* Or every short-lived process would start on the same bin. */
	task->pagewright_turn = hash_32(task->pid, 24);
}

/* The policies add their files later. Without a list, version 2 would not offer the controller. */
static struct cftype no_files_yet[1];

struct cgroup_subsys palloc_cgrp_subsys = {
	.dfl_cftypes = no_files_yet,
	.legacy_cftypes = no_files_yet,
	.css_alloc = palloc_css_alloc,
	.css_online = palloc_css_online,
	.css_killed = palloc_css_killed,
	.css_free = palloc_css_free,
	.fork = palloc_fork,
	.threaded = true,
};

void pagewright_group_path(unsigned int group, char *buf, size_t size)
{
	struct cgroup_subsys_state *css;

	guard(rcu)();
	css = css_from_id(group, &palloc_cgrp_subsys);
	if (css)
		cgroup_path(css->cgroup, buf, size);
	else
		strscpy(buf, "(removed)", size);
}

void pagewright_group_notify(unsigned int group)
{
	struct cgroup_subsys_state *css;

	guard(rcu)();
	css = css_from_id(group, &palloc_cgrp_subsys);
	if (css)
		cgroup_file_notify(&container_of(css, struct pagewright_css, css)->events);
}

/* Visits the address spaces that the group's own tasks answer for, until @visit returns false. */
void pagewright_group_for_each_mm(unsigned int group,
				  bool (*visit)(void *closure, struct mm_struct *mm), void *closure)
{
	struct cgroup_subsys_state *css;
	struct css_task_iter tasks;
	struct task_struct *task;
	bool more = true;

	scoped_guard(rcu) {
		css = css_from_id(group, &palloc_cgrp_subsys);
		if (css && !css_tryget_online(css))
			css = NULL;
	}
	if (!css)
		return;
	css_task_iter_start(css, 0, &tasks);
	while (more && (task = css_task_iter_next(&tasks))) {
		struct mm_struct *mm = get_task_mm(task);

		if (!mm)
			continue;
		if (rcu_access_pointer(mm->owner) == task)
			more = visit(closure, mm);
		mmput(mm);
	}
	css_task_iter_end(&tasks);
	css_put(css);
}
