// SPDX-License-Identifier: GPL-2.0-only
/* Helpers for locks, time, the current task, the boot line and memory hotplug. */
#include "helpers.h"

#include <linux/cpu.h>
#include <linux/cred.h>
#include <linux/memory.h>
#include <linux/moduleparam.h>
#include <linux/oom.h>
#include <linux/sched/rt.h>
#include <linux/slab.h>

DEFINE_STATIC_KEY_FALSE(pagewright_key);
DEFINE_STATIC_KEY_FALSE(pagewright_placing_key);
DEFINE_STATIC_KEY_FALSE(pagewright_mirrored_key);
DEFINE_STATIC_KEY_FALSE(pagewright_withheld_key);
bool pagewright_owning __read_mostly;
bool pagewright_balancing __read_mostly;

void pagewright_rcu_lock(void)
{
	rcu_read_lock();
}

void pagewright_rcu_unlock(void)
{
	rcu_read_unlock();
}

void pagewright_cpus_lock(void)
{
	cpus_read_lock();
}

void pagewright_cpus_unlock(void)
{
	cpus_read_unlock();
}

void pagewright_set_key(struct static_key_false *key, bool on)
{
	if (on)
		static_branch_enable_cpuslocked(key);
	else
		static_branch_disable_cpuslocked(key);
}

void pagewright_set_active(bool active)
{
	pagewright_set_key(&pagewright_key, active);
}

void pagewright_set_placing(bool placing)
{
	pagewright_set_key(&pagewright_placing_key, placing);
}

void pagewright_set_mirrored(bool mirrored)
{
	pagewright_set_key(&pagewright_mirrored_key, mirrored);
}

void pagewright_set_withheld(bool withheld)
{
	pagewright_set_key(&pagewright_withheld_key, withheld);
}

void pagewright_set_owning(bool owning)
{
	WRITE_ONCE(pagewright_owning, owning);
}

void pagewright_set_balancing(bool balancing)
{
	WRITE_ONCE(pagewright_balancing, balancing);
}

void pagewright_cond_resched(void)
{
	cond_resched();
}

void pagewright_sleep_killable(unsigned int ms)
{
	schedule_timeout_killable(msecs_to_jiffies(ms));
}

u64 pagewright_now_ms(void)
{
	return jiffies64_to_msecs(get_jiffies_64() - INITIAL_JIFFIES);
}

bool pagewright_task_is_dying(void)
{
	return fatal_signal_pending(current) || (current->flags & PF_EXITING);
}

u32 pagewright_task_user(void)
{
	return from_kuid(&init_user_ns, current_euid());
}

bool pagewright_task_is_real_time(void)
{
	return rt_or_dl_task(current);
}

bool pagewright_task_is_exiting(void)
{
	return current->flags & PF_EXITING;
}

/* swapoff and KSM's unmerge ask to be the first to suffer for the memory that they take. */
bool pagewright_task_can_back_out(void)
{
	return oom_task_origin(current);
}

bool pagewright_oom_trylock(void)
{
	return mutex_trylock(&oom_lock);
}

void pagewright_oom_unlock(void)
{
	mutex_unlock(&oom_lock);
}

/* The last value that the boot line gives @name, for the caller to kfree(), or NULL. */
char *pagewright_boot_parameter(const char *name)
{
	char *line __free(kfree) = kstrdup(saved_command_line, GFP_KERNEL);
	char *rest = line ? skip_spaces(line) : "";
	char *key, *value, *last = NULL;

	while (*rest) {
		rest = next_arg(rest, &key, &value);
		if (!value && !strcmp(key, "--"))
			break;
		if (parameq(key, name))
			last = value ?: "";
	}
	return kstrdup(last, GFP_KERNEL);
}

static int __maybe_unused memory_event(struct notifier_block *block, unsigned long event, void *data)
{
	struct memory_notify *range = data;
	enum pagewright_hotplug step;

	switch (event) {
	case MEM_GOING_ONLINE:
		step = PAGEWRIGHT_COMING;
		break;
	case MEM_ONLINE:
		step = PAGEWRIGHT_CAME;
		break;
	case MEM_GOING_OFFLINE:
		step = PAGEWRIGHT_LEAVING;
		break;
	case MEM_CANCEL_ONLINE:
	case MEM_OFFLINE:
		step = PAGEWRIGHT_GONE;
		break;
	default:
		return NOTIFY_OK;
	}
	return notifier_from_errno(pagewright_hook_memory_changes(step,
			pagewright_zone_id(pfn_to_page(range->start_pfn)), range->start_pfn,
			range->start_pfn + range->nr_pages));
}

static int __init follow_memory_hotplug(void)
{
	return hotplug_memory_notifier(memory_event, DEFAULT_CALLBACK_PRI);
}
subsys_initcall(follow_memory_hotplug);
