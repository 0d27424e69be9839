// SPDX-License-Identifier: GPL-2.0-only
/* Helpers for wear levelling: dirty bits, the worker thread, and the ways in for counts. */
#include "helpers.h"

#include <linux/freezer.h>
#include <linux/kthread.h>
#include <linux/pagewalk.h>
#include <linux/sched/cputime.h>
#include <linux/wbuddy.h>
#include <asm/tlbflush.h>

#ifdef CONFIG_ARM64_CONTPTE
#define CLEANED_TOGETHER	CONT_PTE_SIZE
#else
#define CLEANED_TOGETHER	PAGE_SIZE
#endif

struct dirty_walk {
	void (*written)(void *closure, unsigned long pfn, unsigned long count);
	void *closure;
	unsigned long next;
};

/*
 * The folio takes over the dirty state, as when a page is unmapped. The entry stays writable, so
 * writeback still has to protect it. The TLB is flushed before the page table is unlocked: whoever
 * then finds a clean entry can rely on the next write to dirty it.
 */
static bool keep_dirty(struct folio *folio)
{
	if (!folio || folio_is_zone_device(folio))
		return false;
	if (!folio_test_dirty(folio))
		folio_mark_dirty(folio);
	return true;
}

static void take_dirty_pmd(struct mm_walk *walk, pmd_t *pmd, unsigned long address)
{
#ifdef CONFIG_TRANSPARENT_HUGEPAGE
	struct dirty_walk *state = walk->private;
	pmd_t entry = pmdp_get(pmd);

	address &= HPAGE_PMD_MASK;
	if (!pmd_present(entry) || !pmd_dirty(entry) || !pmd_write(entry) ||
	    !keep_dirty(vm_normal_folio_pmd(walk->vma, address, entry)))
		return;
	set_pmd_at(walk->mm, address, pmd, pmd_mkclean(pmdp_invalidate(walk->vma, address, pmd)));
	if (state->written)
		state->written(state->closure, pmd_pfn(entry), HPAGE_PMD_NR);
#endif
}

static void take_dirty_ptes(struct mm_walk *walk, pte_t *pte, unsigned long address,
			    unsigned long end)
{
	struct dirty_walk *state = walk->private;
	unsigned long first = 0, past = 0, count;

	for (; address < end; pte += count, address += count * PAGE_SIZE) {
		pte_t entry = ptep_get(pte);

		/* arm64's contiguous entries have one dirty state, and are cleaned together. */
		count = min_t(unsigned long, pte_batch_hint(pte, entry), PFN_DOWN(end - address));
		if (!pte_dirty(entry) || !pte_present(entry) || !pte_write(entry) ||
		    !keep_dirty(vm_normal_folio(walk->vma, address, entry)))
			continue;
		clear_young_dirty_ptes(walk->vma, address, pte, count, CYDP_CLEAR_DIRTY);
		first = past ? first : address;
		past = address + count * PAGE_SIZE;
		if (state->written)
			state->written(state->closure, pte_pfn(entry), count);
	}
	if (past)
		flush_tlb_range(walk->vma, ALIGN_DOWN(first, CLEANED_TOGETHER),
				ALIGN(past, CLEANED_TOGETHER));
}

static int take_dirty(pmd_t *pmd, unsigned long address, unsigned long end, struct mm_walk *walk)
{
	struct dirty_walk *state = walk->private;
	spinlock_t *lock = pmd_trans_huge_lock(pmd, walk->vma);
	pte_t *pte;

	if (lock) {
		take_dirty_pmd(walk, pmd, address);
		spin_unlock(lock);
	} else if ((pte = pte_offset_map_lock(walk->mm, pmd, address, &lock))) {
		take_dirty_ptes(walk, pte, address, end);
		pte_unmap_unlock(pte, lock);
	}
	state->next = end;
	cond_resched();
	return mmap_lock_is_contended(walk->mm);
}

/* Drivers and shadow stacks give the dirty bit meanings of their own. */
static int skips(unsigned long start, unsigned long end, struct mm_walk *walk)
{
	unsigned long flags = walk->vma->vm_flags;

	return !(flags & VM_WRITE) || vma_is_dax(walk->vma) ||
	       (flags & (VM_IO | VM_PFNMAP | VM_MIXEDMAP | VM_HUGETLB | VM_SHADOW_STACK));
}

/* Clears the dirty bits of @mm, and shows their frames to @written, if given, under a spinlock. */
int pagewright_wear_take_dirty(struct mm_struct *mm,
			       void (*written)(void *closure, unsigned long pfn, unsigned long count),
			       void *closure)
{
	static const struct mm_walk_ops ops = {
		.pmd_entry = take_dirty,
		.test_walk = skips,
		.walk_lock = PGWALK_RDLOCK,
	};
	struct dirty_walk state = { written, closure };
	int stopped;

	do {
		if (mmap_read_lock_killable(mm))
			return -EINTR;
		stopped = walk_page_range(mm, state.next, TASK_SIZE_MAX, &ops, &state);
		mmap_read_unlock(mm);
	} while (stopped > 0 && state.next < TASK_SIZE_MAX);
	return 0;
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
