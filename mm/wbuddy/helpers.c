// SPDX-License-Identifier: GPL-2.0-only
/* Helpers for wear levelling: folios, the worker thread, and the ways in for counts. */
#include "helpers.h"

#include <linux/freezer.h>
#include <linux/kthread.h>
#include <linux/sched/cputime.h>
#include <linux/wbuddy.h>

#include "../../rust/helpers/mm/internals.h"

DEFINE_STATIC_KEY_FALSE(wbuddy_counting_key);

void pagewright_wear_set_counting(bool counting)
{
	pagewright_set_key(&wbuddy_counting_key, counting);
}

bool pagewright_wear_folio_is_held(struct folio *folio)
{
	return folio_test_mlocked(folio) || folio_test_unevictable(folio) ||
	       folio_maybe_dma_pinned(folio);
}

bool pagewright_wear_split(struct folio *folio)
{
	bool split;

	if (!IS_ENABLED(CONFIG_TRANSPARENT_HUGEPAGE) || !folio_trylock(folio))
		return false;
	split = folio_test_large(folio) && !split_folio(folio);
	folio_unlock(folio);
	return split;
}

void pagewright_wear_drain(void)
{
	migrate_disable();
	lru_add_drain();
	drain_local_pages(NULL);
	migrate_enable();
}

unsigned long pagewright_wear_task(void)
{
	return (unsigned long)current;
}

u64 pagewright_wear_now(void)
{
	return ktime_get_ns();
}

u64 pagewright_wear_cpu_time(void)
{
	return task_sched_runtime(current);
}

static DECLARE_WAIT_QUEUE_HEAD(sleeper);
static atomic_t woken;

static int work(void *unused)
{
	/* A sample lasts until this thread has the CPU again, which may be due in microseconds. */
	current->timer_slack_ns = 0;
	set_user_nice(current, MIN_NICE);
	set_freezable();
	for (;;)
		pagewright_hook_wear_work();
	return 0;
}

int pagewright_wear_start_worker(void)
{
	return PTR_ERR_OR_ZERO(kthread_run(work, NULL, "kweard"));
}

/* False if pagewright_wear_wake() has been called since the last sleep, which ends this one. */
bool pagewright_wear_sleep(u64 ns)
{
	wait_event_interruptible_hrtimeout(sleeper, atomic_read(&woken) || freezing(current),
					   min_t(u64, ns, KTIME_MAX));
	try_to_freeze();
	return !atomic_xchg(&woken, 0);
}

void pagewright_wear_wake(void)
{
	atomic_xchg(&woken, 1);
	wake_up(&sleeper);
}

int wbuddy_record_writes(phys_addr_t address, u32 writes)
{
	return pagewright_hook_wear_record(PHYS_PFN(address), writes) ? 0 : -ENXIO;
}
EXPORT_SYMBOL_GPL(wbuddy_record_writes);

void __wbuddy_copied_to(struct folio *folio, size_t offset, size_t len)
{
	if (len)
		pagewright_hook_wear_copied(pagewright_task_group(current),
					    folio_pfn(folio) + PFN_DOWN(offset),
					    PFN_UP(offset + len) - PFN_DOWN(offset));
}

void __wbuddy_dirtied(struct folio *folio)
{
	pagewright_hook_wear_dirtied(folio_pfn(folio), folio_nr_pages(folio));
}

static ssize_t read_counts(struct kernfs_open_file *of, char *bytes, size_t len, loff_t offset)
{
	return pagewright_hook_wear_read(offset, bytes, len);
}

static ssize_t write_counts(struct kernfs_open_file *of, char *bytes, size_t len, loff_t offset)
{
	return pagewright_hook_wear_write(offset, bytes, len) ?: len;
}

/* For root alone, as /proc/kpageflags is: the counts show what other users write. */
int pagewright_wear_add_counts_file(void)
{
	static const struct kernfs_ops ops = { .read = read_counts, .write = write_counts };

	return pagewright_add_kernfs_file("wear/counts", 0600, &ops, NULL);
}
