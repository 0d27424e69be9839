// SPDX-License-Identifier: GPL-2.0-only
/* Helpers for address spaces. */
#include "helpers.h"

#include <linux/mm.h>
#include <linux/pagemap.h>
#include <linux/pagewalk.h>
#include <linux/wait_bit.h>

/* The group of the task that memcg holds responsible for @mm, or 0 if that task is gone. */
unsigned int pagewright_mm_group(struct mm_struct *mm)
{
	struct task_struct *owner;

	guard(rcu)();
	owner = rcu_dereference(mm->owner);
	return owner ? pagewright_task_group(owner) : 0;
}

struct visitor {
	bool (*visit)(void *closure, const struct pagewright_mapped *pages);
	void *closure;
	struct list_head *isolated;
};

static void visit_pages(struct mm_walk *walk, struct page *page, unsigned long address,
			unsigned long count)
{
	struct visitor *visitor = walk->private;
	struct folio *folio = page_folio(page);
	struct pagewright_mapped pages = {
		.pfn = page_to_pfn(page),
		.count = count,
		.address = address,
		.index = linear_page_index(walk->vma, address),
		.order = folio_order(folio),
		.mapping = pagewright_mapping_kind(walk->vma),
		.anon = folio_test_anon(folio),
		.shared_anon = pagewright_is_shared_anon(walk->vma),
		.exclusive = !folio_maybe_mapped_shared(folio),
	};

	if (folio_is_zone_device(folio) || folio_test_ksm(folio))
		return;
	if (visitor->visit(visitor->closure, &pages) && folio_test_lru(folio))
		isolate_folio_to_list(folio, visitor->isolated);
}

static int visit_pmd(pmd_t *pmd, unsigned long address, unsigned long end, struct mm_walk *walk)
{
	spinlock_t *lock = pmd_trans_huge_lock(pmd, walk->vma);
	struct page *page;
	pte_t *first, *pte;

	if (lock) {
#ifdef CONFIG_TRANSPARENT_HUGEPAGE
		page = pmd_present(*pmd) ? vm_normal_page_pmd(walk->vma, address, *pmd) : NULL;
		if (page)
			visit_pages(walk, page + pte_index(address), address,
				    (end - address) >> PAGE_SHIFT);
#endif
		spin_unlock(lock);
	} else {
		first = pte_offset_map_lock(walk->mm, pmd, address, &lock);
		if (!first)
			return 0;
		for (pte = first; address < end; pte++, address += PAGE_SIZE) {
			pte_t entry = ptep_get(pte);

			page = pte_present(entry) ? vm_normal_page(walk->vma, address, entry) : NULL;
			if (page)
				visit_pages(walk, page, address, 1);
		}
		pte_unmap_unlock(first, lock);
	}
	cond_resched();
	return fatal_signal_pending(current) ? -EINTR : 0;
}

/*
 * Shows @visit the pages mapped in a range, under the page table lock, and isolates those for
 * which it returns true. KSM and hugetlb pages are left out. A kernel thread cannot be killed, so
 * it gets -EBUSY instead of waiting for a lock that the process can hold for as long as it likes.
 */
int pagewright_walk_mm(struct mm_struct *mm, unsigned long start, unsigned long end,
		       bool (*visit)(void *closure, const struct pagewright_mapped *pages),
		       void *closure, struct list_head *isolated)
{
	static const struct mm_walk_ops ops = { .pmd_entry = visit_pmd, .walk_lock = PGWALK_RDLOCK };
	struct visitor visitor = { visit, closure, isolated };
	int error;

	if (current->flags & PF_KTHREAD)
		error = mmap_read_trylock(mm) ? 0 : -EBUSY;
	else
		error = mmap_read_lock_killable(mm);
	if (error)
		return error;
	error = walk_page_range(mm, start, min(end, TASK_SIZE_MAX), &ops, &visitor);
	mmap_read_unlock(mm);
	return error;
}

static unsigned long moves_state(struct mm_struct *mm)
{
	/* On Linux 7 this is an array, which arm64's smp_load_acquire() does not take. */
	unsigned long *flags = mm_flag_word(mm);

	/* Pairs with the unlock in pagewright_mm_end_moves(). */
	return smp_load_acquire(flags) & (BIT(MMF_MOVING) | BIT(MMF_MOVING_TURN));
}

int pagewright_mm_begin_moves(struct mm_struct *mm)
{
	if (current->flags & PF_KTHREAD)
		return test_and_set_bit_lock(MMF_MOVING, mm_flag_word(mm)) ? -EBUSY : 0;
	return wait_var_event_killable(mm_flag_word(mm), !test_and_set_bit_lock(MMF_MOVING, mm_flag_word(mm)));
}

void pagewright_mm_end_moves(struct mm_struct *mm)
{
	smp_mb__before_atomic();
	change_bit(MMF_MOVING_TURN, mm_flag_word(mm));
	clear_bit_unlock(MMF_MOVING, mm_flag_word(mm));
	smp_mb__after_atomic();
	wake_up_var(mm_flag_word(mm));
}

int pagewright_mm_wait_for_moves(struct mm_struct *mm)
{
	unsigned long state = moves_state(mm);

	if (!(state & BIT(MMF_MOVING)))
		return 0;
	return wait_var_event_killable(mm_flag_word(mm), moves_state(mm) != state);
}
