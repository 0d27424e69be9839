// SPDX-License-Identifier: GPL-2.0-only
/* The workers that make room in groups' frames, and waiting for them. */
#include "helpers.h"

#include <linux/psi.h>
#include <linux/sched/cputime.h>
#include <linux/wait.h>
#include <linux/workqueue.h>

static struct workqueue_struct *queue;
static DECLARE_WAIT_QUEUE_HEAD(waiters);

/* Shows the time in the cgroup's cpu.stat. The root's has all tasks' time already. */
static void charge_time(struct cgroup *cgroup, u64 time)
{
	if (cgroup->root != &cgrp_dfl_root || !cgroup_parent(cgroup))
		return;
	__cgroup_account_cputime(cgroup, time);
	__cgroup_account_cputime_field(cgroup, CPUTIME_SYSTEM, time);
}

static void run_worker(struct work_struct *work)
{
	struct pagewright_css *group = container_of(work, struct pagewright_css, worker);
	u64 before = task_sched_runtime(current);

	pagewright_hook_reclaim(group->css.id);
	charge_time(group->css.cgroup, task_sched_runtime(current) - before);
	css_put(&group->css);
}

void pagewright_init_worker(struct pagewright_css *group)
{
	INIT_WORK(&group->worker, run_worker);
}

/* Has the worker run once more from now on. False if the group is gone. */
bool pagewright_wake_worker(unsigned int group)
{
	struct cgroup_subsys_state *css;

	guard(rcu)();
	css = css_from_id(group, &palloc_cgrp_subsys);
	if (!queue || !css || !css_tryget(css))
		return false;
	if (!queue_work(queue, &container_of(css, struct pagewright_css, css)->worker))
		css_put(css);
	return true;
}

/* A task that is exiting may have SIGKILL pending, and has to wait all the same. */
void pagewright_wait_for_change(const u32 *word, u32 seen, unsigned int ms)
{
	unsigned long stall, timeout = msecs_to_jiffies(ms);

	psi_memstall_enter(&stall);
	if (current->flags & PF_EXITING)
		wait_event_timeout(waiters, READ_ONCE(*word) != seen, timeout);
	else
		wait_event_killable_timeout(waiters, READ_ONCE(*word) != seen, timeout);
	psi_memstall_leave(&stall);
}

void pagewright_wake_waiters(void)
{
	if (wq_has_sleeper(&waiters))
		wake_up_all(&waiters);
}

/* Unbound, so that the work can run beside the task that needs it, and off isolated CPUs. */
static int __init start_workers(void)
{
	queue = alloc_workqueue("palloc_reclaim",
				WQ_UNBOUND | WQ_HIGHPRI | WQ_MEM_RECLAIM | WQ_FREEZABLE | WQ_SYSFS, 0);
	return queue ? 0 : -ENOMEM;
}
subsys_initcall(start_workers);
