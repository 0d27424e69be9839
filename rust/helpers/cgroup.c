// SPDX-License-Identifier: GPL-2.0-only
/* The palloc controller. Rust keeps all of a group's state, under its css id. */
#include "helpers.h"

#include <linux/hash.h>
#include <linux/sched/mm.h>
#include <linux/slab.h>
#include <linux/task_work.h>

#ifdef CONFIG_CPUSETS
#include <../kernel/cgroup/cpuset-internal.h>
#endif

static void settle_later(struct work_struct *work)
{
	struct pagewright_css *group = container_of(work, struct pagewright_css, later);

	pagewright_hook_group_settles(group->css.id);
	css_put(&group->css);
}

/* Takes over a reference. */
static void queue_settling(struct cgroup_subsys_state *css)
{
	if (!queue_work(system_dfl_wq, &container_of(css, struct pagewright_css, css)->later))
		css_put(css);
}

void pagewright_group_settle_soon(unsigned int group)
{
	struct cgroup_subsys_state *css;

	guard(rcu)();
	css = css_from_id(group, &palloc_cgrp_subsys);
	if (css && css_tryget(css))
		queue_settling(css);
}

static void settle_on_return(struct callback_head *head)
{
	struct cgroup_subsys_state *css = &container_of(head, struct pagewright_css, on_return)->css;

	if (pagewright_hook_group_settles(css->id))
		queue_settling(css);
	else
		css_put(css);
}

static struct cgroup_subsys_state *palloc_css_alloc(struct cgroup_subsys_state *parent)
{
	struct pagewright_css *group = kzalloc(sizeof(*group), GFP_KERNEL);

	if (!group)
		return ERR_PTR(-ENOMEM);
	pagewright_init_worker(group);
	init_task_work(&group->on_return, settle_on_return);
	INIT_WORK(&group->later, settle_later);
	return &group->css;
}

static int palloc_css_online(struct cgroup_subsys_state *css)
{
	return css->parent ? pagewright_hook_group_added(css->id, css->parent->id) : 0;
}

/* Unlike css_offline(), this and the task work run before rmdir returns. */
static void palloc_css_killed(struct cgroup_subsys_state *css)
{
	struct pagewright_css *group = container_of(css, struct pagewright_css, css);

	if (!pagewright_hook_group_removed(css->id))
		return;
	css_get(css);
	if ((current->flags & PF_KTHREAD) || task_work_add(current, &group->on_return, TWA_RESUME))
		queue_settling(css);
}

static void palloc_css_free(struct cgroup_subsys_state *css)
{
	pagewright_hook_group_freed(css->id);
	kfree(container_of(css, struct pagewright_css, css));
}

static void palloc_attach(struct cgroup_taskset *tasks)
{
	struct cgroup_subsys_state *css, *last = NULL;
	struct task_struct *task;

	cgroup_taskset_for_each(task, css, tasks) {
		if (css != last && pagewright_places())
			pagewright_hook_group_entered(css->id);
		last = css;
	}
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
	.attach = palloc_attach,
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

/* The zones that the group's cpuset lets its user pages have. */
void pagewright_group_zones(unsigned int group, struct pagewright_zones *zones)
{
	nodemask_t nodes = node_states[N_MEMORY];

#ifdef CONFIG_CPUSETS
	scoped_guard(rcu) {
		struct cgroup_subsys_state *css = css_from_id(group, &palloc_cgrp_subsys);
		struct cpuset *set = css ? css_cs(cgroup_e_css(css->cgroup, &cpuset_cgrp_subsys)) : NULL;

		/* A new cpuset of version 1 has no nodes, and takes no tasks until it has. */
		if (set && nodes_intersects(nodes, set->effective_mems))
			nodes_and(nodes, nodes, set->effective_mems);
	}
#endif
	*zones = (struct pagewright_zones) { .highest = ZONE_MOVABLE, .cma = true };
	bitmap_copy(zones->nodes, nodes_addr(nodes), MAX_NUMNODES);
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
		/* The last user tears it down, which can wait for the process's own I/O. */
		mmput_async(mm);
	}
	css_task_iter_end(&tasks);
	css_put(css);
}
