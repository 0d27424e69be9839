/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/oom_kill.c: says which processes Linux may kill for some frames. */
#ifdef CONFIG_PAGEWRIGHT

#include <linux/pagewalk.h>

#include "allocator.h"

struct victims {
	bool (*eligible)(void *closure, unsigned int group);
	void *closure;
	/* NULL if it is the machine that is full. */
	const char *message;
};

static bool is_among(struct task_struct *process, const struct victims *victims)
{
	struct task_struct *thread;

	guard(rcu)();
	for_each_thread(process, thread)
		if (victims->eligible(victims->closure, pagewright_task_group(thread)))
			return true;
	return false;
}

/* Those whose death would free the frames that are short, if not all would. oom_lock guards it. */
static const struct victims *only_victims;

bool pagewright_oom_eligible(struct task_struct *process)
{
	return !only_victims || is_among(process, only_victims);
}

/* Prints the line that names the victim, if it is not the machine that is full. */
bool pagewright_oom_reports(struct task_struct *victim)
{
	if (!only_victims || !only_victims->message)
		return false;
	pr_info("oom-kill:constraint=CONSTRAINT_PALLOC,task=%s,pid=%d,uid=%d\n", victim->comm,
		victim->pid, from_kuid(&init_user_ns, task_uid(victim)));
	return true;
}

/*
 * Linux stops waiting for a victim before that has freed its page tables, and would then kill another.
 * So we wait for the last that had many: one for the machine, and one for a group's frames.
 */
static struct last_victim {
	struct mm_struct *mm;
	unsigned int group;
	unsigned long until;
} last_victims[2];

static void remember_victim(struct task_struct *process, const struct victims *victims)
{
	struct last_victim *last = &last_victims[!!victims->message];
	struct task_struct *thread = find_lock_task_mm(process);
	struct mm_struct *mm;

	if (!thread)
		return;
	mm = mm_pgtables_bytes(thread->mm) >= SZ_1M ? thread->mm : NULL;
	if (mm) {
		mmgrab(mm);
		swap(last->mm, mm);
		last->group = pagewright_task_group(thread);
		last->until = jiffies + 5 * HZ;
	}
	task_unlock(thread);
	if (mm)
		mmdrop(mm);
}

static bool awaits_last_victim(const struct victims *victims)
{
	struct last_victim *last = &last_victims[!!victims->message];

	if (!last->mm || !time_before(jiffies, last->until) ||
	    (victims->message && !victims->eligible(victims->closure, last->group)))
		return false;
	if (!mm_pgtables_bytes(last->mm)) {
		/* They reach the page allocator through RCU. */
		rcu_barrier();
		last->until = jiffies;
	}
	return true;
}

static void select_among(struct oom_control *oc, const struct victims *victims)
{
	lockdep_assert_held(&oom_lock);
	if (!is_sysrq_oom(oc) && awaits_last_victim(victims)) {
		oc->chosen = (void *)-1UL;
		return;
	}
	only_victims = victims;
	select_bad_process(oc);
	only_victims = NULL;
}

/* Kills the chosen process, and those of @victims that memory.oom.group ties to it. */
static enum pagewright_oom kill_among(struct oom_control *oc, const struct victims *victims)
{
	if (!oc->chosen)
		return PAGEWRIGHT_OOM_NOBODY;
	if (oc->chosen == (void *)-1UL)
		return PAGEWRIGHT_OOM_DYING;
	pagewright_trace_kill(oc->chosen);
	remember_victim(oc->chosen, victims);
	only_victims = victims;
	oom_kill_process(oc, victims->message ?: "Out of memory");
	only_victims = NULL;
	return PAGEWRIGHT_OOM_KILLED;
}

/* For frames that are full. The caller holds oom_lock. */
enum pagewright_oom pagewright_oom_kill(struct pagewright_request *request,
					bool (*eligible)(void *closure, unsigned int group),
					void *closure, const char *message)
{
	struct victims victims = { eligible, closure, message };
	struct oom_control oc = {
		.gfp_mask = request->gfp,
		.order = request->order,
		.totalpages = totalram_pages() + total_swap_pages,
		/* Like a cpuset's, this shortage is not the machine's: only panic_on_oom=2 applies. */
		.constraint = CONSTRAINT_CPUSET,
	};

	if (oom_killer_disabled)
		return PAGEWRIGHT_OOM_NOBODY;
	check_panic_on_oom(&oc);
	select_among(&oc, &victims);
	return kill_among(&oc, &victims);
}

static bool uses_common_frames(void *unused, unsigned int group)
{
	return !pagewright_hook_spares_group(group);
}

/* Takes off a page table that is in withheld frames, and adds the private pages that are not. */
static int count_common_pages(pmd_t *pmd, unsigned long address, unsigned long end, struct mm_walk *walk)
{
	pmd_t entry = pmdp_get_lockless(pmd);
	long *pages = walk->private;
	pte_t *first, *pte;
	spinlock_t *lock;

	if (pmd_present(entry) && pmd_trans_huge(entry)) {
		if (vma_is_anonymous(walk->vma) && !is_huge_zero_pmd(entry) &&
		    !pagewright_is_withheld(pmd_pfn(entry), PMD_ORDER))
			*pages += (end - address) >> PAGE_SHIFT;
		return 0;
	}
	first = pte_offset_map_lock(walk->mm, pmd, address, &lock);
	if (!first)
		return 0;
	if (IS_ALIGNED(address, PMD_SIZE))
		*pages -= pagewright_is_withheld(page_to_pfn(virt_to_page(first)), 0);
	for (pte = first; address < end; pte++, address += PAGE_SIZE) {
		pte_t mapped = ptep_get(pte);
		struct page *page = pte_present(mapped) ? vm_normal_page(walk->vma, address, mapped) : NULL;

		*pages += page && PageAnon(page) && !folio_maybe_mapped_shared(page_folio(page)) &&
			  !pagewright_is_withheld(page_to_pfn(page), 0);
	}
	pte_unmap_unlock(first, lock);
	cond_resched();
	return 0;
}

/* The pages that a process holds in common frames. If it is locked, its page tables stand for those. */
static long held_in_common(struct task_struct *process)
{
	static const struct mm_walk_ops ops = { .pmd_entry = count_common_pages, .walk_lock = PGWALK_RDLOCK };
	struct task_struct *thread = find_lock_task_mm(process);
	struct mm_struct *mm;
	long pages;

	if (!thread)
		return 0;
	mm = thread->mm;
	mmget(mm);
	task_unlock(thread);
	pages = mm_pgtables_bytes(mm) / PAGE_SIZE;
	if (mmap_read_trylock(mm)) {
		walk_page_range(mm, 0, TASK_SIZE_MAX, &ops, &pages);
		mmap_read_unlock(mm);
	}
	mmput_async(mm);
	return pages;
}

/*
 * Sets against the victim that has been chosen each process of an exclusive group, by what it holds
 * in common frames: page tables, and pages that it had before. True if one of those is dying already.
 */
static bool choose_among_spared(struct oom_control *oc, const struct victims *common)
{
	long most = max3(oc->chosen_points, oom_badness(oc->chosen, 0), 0L);

	for (int nr = 1;; nr++) {
		struct oom_control one = *oc;
		long points;

		one.chosen = NULL;
		one.chosen_points = LONG_MIN;
		scoped_guard(rcu) {
			struct pid *pid = find_ge_pid(nr, &init_pid_ns);
			struct task_struct *process = pid_task(pid, PIDTYPE_TGID);

			if (!pid)
				return false;
			nr = pid_nr(pid);
			if (process && !is_among(process, common) && oom_evaluate_task(process, &one))
				return true;
		}
		if (!one.chosen)
			continue;
		points = one.chosen_points > most ? min(one.chosen_points, held_in_common(one.chosen)) : 0;
		if (points > most) {
			most = points;
			swap(oc->chosen, one.chosen);
		}
		put_task_struct(one.chosen);
	}
}

/* For a machine that is full. False leaves the choice to Linux, among all processes. */
static bool pagewright_oom_in_common(struct oom_control *oc)
{
	struct victims victims = { uses_common_frames };

	if (!pagewright_withholds() || is_memcg_oom(oc))
		return false;
	select_among(oc, &victims);
	if (!oc->chosen || oc->chosen == (void *)-1UL)
		return oc->chosen;
	if (choose_among_spared(oc, &victims)) {
		put_task_struct(oc->chosen);
		return true;
	}
	kill_among(oc, &victims);
	pagewright_hook_killed_in_common();
	return true;
}

#else
#define pagewright_oom_in_common(oc)	false
#endif
