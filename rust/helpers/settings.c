// SPDX-License-Identifier: GPL-2.0-only
/* The settings mutex, and the worker that holds it in place of an unprivileged task. */
#include "helpers.h"

#include <linux/capability.h>
#include <linux/workqueue.h>

static DEFINE_MUTEX(pagewright_settings);
static struct workqueue_struct *queue;

void pagewright_settings_lock(void)
{
	mutex_lock(&pagewright_settings);
}

bool pagewright_settings_trylock(void)
{
	return mutex_trylock(&pagewright_settings);
}

void pagewright_settings_unlock(void)
{
	mutex_unlock(&pagewright_settings);
}

bool pagewright_task_is_trusted(void)
{
	return (current->flags & PF_KTHREAD) || has_capability_noaudit(current, CAP_SYS_ADMIN);
}

struct errand {
	struct work_struct work;
	void (*run)(void *closure);
	void *closure;
};

static void run_errand(struct work_struct *work)
{
	struct errand *errand = container_of(work, struct errand, work);

	errand->run(errand->closure);
}

/* Has the worker call @run, and waits until it has. */
void pagewright_run_aside(void (*run)(void *closure), void *closure)
{
	struct errand errand = { .run = run, .closure = closure };

	INIT_WORK_ONSTACK(&errand.work, run_errand);
	queue_work(queue, &errand.work);
	flush_work(&errand.work);
	destroy_work_on_stack(&errand.work);
}

/* One at a time, so that no number of tasks can take up other work's threads. */
static int __init start_queue(void)
{
	queue = alloc_ordered_workqueue("palloc_settings", 0) ?: system_dfl_wq;
	return 0;
}
subsys_initcall(start_queue);
