// SPDX-License-Identifier: GPL-2.0-only
/* Helpers for colours: the flags of VMAs and processes, a worker, the accessed bits and the cache's geometry. */
#include "helpers.h"

#include <linux/cacheinfo.h>
#include <linux/mmu_notifier.h>
#include <linux/page_idle.h>
#include <linux/pagewalk.h>
#include <linux/workqueue.h>
#include <asm/tlbflush.h>

#include "../../rust/helpers/mm/internals.h"

static bool is_anonymous(struct vm_area_struct *vma)
{
	return (vma_is_anonymous(vma) || pagewright_is_shared_anon(vma)) &&
	       !(vma->vm_flags & VM_SPECIAL);
}

/* Looks at the whole range first, so that a refusal changes no part of it. */
int colormap_before_advice(struct mm_struct *mm, unsigned long start, unsigned long end,
			   int behavior)
{
	VMA_ITERATOR(vmi, mm, untagged_addr(start));
	struct vm_area_struct *vma;
	bool anonymous = true;

	if (!colormap_is_advice(behavior))
		return 0;
	if (mmap_read_lock_killable(mm))
		return -EINTR;
	for_each_vma_range(vmi, vma, untagged_addr(end))
		anonymous &= is_anonymous(vma);
	mmap_read_unlock(mm);
	return colormap_hook_mmap(anonymous);
}

int colormap_advise_vma(struct vm_area_struct *vma, unsigned long *flags, int behavior)
{
	if (!is_anonymous(vma))
		return -EINVAL;
	*flags &= ~(VM_COLOR_RESTRICT | VM_COLOR_SPREAD);
	if (!colormap_hook_has_colors())
		return 0;
	if (behavior == MADV_COLOR_RESTRICT)
		*flags |= VM_COLOR_RESTRICT;
	if (behavior == MADV_COLOR_SPREAD)
		*flags |= VM_COLOR_SPREAD;
	return 0;
}

/* A range with a hole gets -ENOMEM, yet its VMAs have been switched. */
int colormap_after_advice(struct mm_struct *mm, unsigned long start, unsigned long end,
			  int behavior, int error)
{
	int moved = colormap_is_advice(behavior) ? colormap_hook_advised(mm, start, end) : 0;

	return error ?: moved;
}

/* Returns the caller's address space. */
struct mm_struct *pagewright_set_shelter(bool on)
{
	assign_bit(MMF_COLOR_SHELTER, mm_flag_word(current->mm), on);
	return current->mm;
}

bool pagewright_has_shelter(struct mm_struct *mm)
{
	return test_bit(MMF_COLOR_SHELTER, mm_flag_word(mm));
}

static void run_shelter(struct work_struct *work)
{
	colormap_hook_work(false);
}
static DECLARE_DELAYED_WORK(shelter_work, run_shelter);

static void run_stop(struct work_struct *work)
{
	colormap_hook_work(true);
}
static DECLARE_DELAYED_WORK(stop_work, run_stop);

void pagewright_queue_color_work(bool stop, unsigned int ms)
{
	queue_delayed_work(system_dfl_wq, stop ? &stop_work : &shelter_work, msecs_to_jiffies(ms));
}

static u8 test_accessed(struct mm_struct *mm, unsigned long address)
{
	struct vm_area_struct *vma = vma_lookup(mm, address);
	u8 state = COLOR_PAGE_PRESENT;
	struct folio_walk walk;
	struct folio *folio;
	bool young = false;

	if (!vma || !vma_is_anonymous(vma))
		return 0;
	folio = folio_walk_start(&walk, vma, address, 0);
	if (!folio)
		return 0;
	if (walk.level == FW_LEVEL_PTE) {
		young = pte_take_young(vma, address, walk.ptep);
	} else if (IS_ENABLED(CONFIG_TRANSPARENT_HUGEPAGE) && walk.level == FW_LEVEL_PMD) {
		young = pmd_take_young(vma, address & PMD_MASK, walk.pmdp);
		state |= COLOR_PAGE_HUGE;
	}
	if (young) {
		/* folio_referenced() counts this flag as it would have counted the bit. */
		folio_set_young(folio);
		folio_clear_idle(folio);
		state |= COLOR_PAGE_ACCESSED;
	}
	folio_walk_end(&walk, vma);
	return state;
}

int pagewright_test_accessed(const u64 *addresses, size_t count, u8 *states)
{
	struct mm_struct *mm = current->mm;
	u8 seen = 0;

	if (!mm)
		return -EINVAL;
	if (mmap_read_lock_killable(mm))
		return -EINTR;
	for (size_t i = 0; i < count; i++)
		seen |= states[i] = test_accessed(mm, untagged_addr(addresses[i]) & PAGE_MASK);
	/* A CPU sets the bit again only when it has to reload the entry. */
	if (seen & COLOR_PAGE_ACCESSED)
		flush_tlb_mm(mm);
	mmap_read_unlock(mm);
	return 0;
}

struct colormap_cache pagewright_last_level_cache(void)
{
	struct colormap_cache cache = {};
#ifdef CONFIG_X86
	struct cpu_cacheinfo *caches = get_cpu_cacheinfo(cpumask_first(cpu_online_mask));
	unsigned int eax, ebx, ecx, edx;
	struct cacheinfo *last;

	if (!caches->info_list || !caches->num_leaves ||
	    boot_cpu_data.x86_vendor != X86_VENDOR_INTEL || boot_cpu_data.cpuid_level < 4)
		return cache;
	last = &caches->info_list[caches->num_leaves - 1];
	cpuid_count(4, caches->num_leaves - 1, &eax, &ebx, &ecx, &edx);
	cache.way_bytes = (unsigned long)last->number_of_sets * last->coherency_line_size;
	cache.is_hashed = edx & BIT(2);
	cache.is_virtual = boot_cpu_has(X86_FEATURE_HYPERVISOR);
#endif
	return cache;
}
