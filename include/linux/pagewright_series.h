/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * What differs between Linux 6.12 and Linux 7 in the headers that all helpers use. Where only a name
 * has changed, the helpers use the new one and 6.12 learns it here. The page allocator's own
 * differences are in rust/helpers/mm/page_alloc_series.h.
 */
#ifndef _LINUX_PAGEWRIGHT_SERIES_H
#define _LINUX_PAGEWRIGHT_SERIES_H

#include <linux/mm.h>
#include <linux/version.h>

/* Neither series has a way to try the locks that a writer takes. */
static inline bool mmap_write_trylock(struct mm_struct *mm)
{
	if (!down_write_trylock(&mm->mmap_lock))
		return false;
	mm_lock_seqcount_begin(mm);
	return true;
}

/* vma_start_write(), unless a fault holds the VMA's lock. */
static inline bool vma_start_write_trylock(struct vm_area_struct *vma)
{
	bool is_free = true;

	mmap_assert_write_locked(vma->vm_mm);
#if defined(CONFIG_PER_VMA_LOCK) && LINUX_VERSION_MAJOR >= 7
	is_free = atomic_cmpxchg(&vma->vm_refcnt.refs, 1, 1 | VM_REFCNT_EXCLUDE_READERS_FLAG) == 1;
	if (is_free) {
		WRITE_ONCE(vma->vm_lock_seq, vma->vm_mm->mm_lock_seq.sequence);
		atomic_set_release(&vma->vm_refcnt.refs, 1);
	}
#elif defined(CONFIG_PER_VMA_LOCK)
	is_free = down_write_trylock(&vma->vm_lock->lock);
	if (is_free) {
		WRITE_ONCE(vma->vm_lock_seq, vma->vm_mm->mm_lock_seq.sequence);
		up_write(&vma->vm_lock->lock);
	}
#endif
	return is_free;
}

#if LINUX_VERSION_MAJOR >= 7

#define mm_flag_word(mm)			ACCESS_PRIVATE(&(mm)->flags, __mm_flags)
#define page_flag_word(page)			(&(page)->flags.f)
#define folio_has_movable_ops(folio)		page_has_movable_ops(&(folio)->page)
/* Neither kind has a reference count. */
#define folio_is_kmalloc(folio)			(folio_test_slab(folio) || PageLargeKmalloc(&(folio)->page))
#define alloc_cma_range(start, end, gfp)	alloc_contig_range(start, end, ACR_FLAGS_CMA, gfp)
#define pte_take_young(vma, address, pte)	test_and_clear_young_ptes_notify(vma, address, pte, 1)
#define pmd_take_young				pmdp_test_and_clear_young_notify
#define insert_frame_pmd			vmf_insert_pfn_pmd
#define remap_cached_range			remap_pfn_range
#define small_unmapped_area			mm_get_unmapped_area
#define huge_unmapped_area(args...)		thp_get_unmapped_area_vmaflags(args, EMPTY_VMA_FLAGS)
#define SHMEM_NORESERVE				mk_vma_flags(VMA_NORESERVE_BIT)
#define WQ_ON_EACH_CPU				WQ_PERCPU

#else

#define mm_flag_word(mm)			(&(mm)->flags)
#define page_flag_word(page)			(&(page)->flags)
/* A slab's mapping means something else. */
#define folio_has_movable_ops(folio)		(!folio_test_slab(folio) && __folio_test_movable(folio))
#define folio_is_kmalloc(folio)			folio_test_slab(folio)
#define alloc_cma_range(start, end, gfp)	alloc_contig_range(start, end, MIGRATE_CMA, gfp)
#define pte_take_young				ptep_clear_young_notify
#define pmd_take_young				pmdp_clear_young_notify
#define insert_frame_pmd(vmf, pfn, write)	vmf_insert_pfn_pmd(vmf, pfn_to_pfn_t(pfn), write)
/* Ordinary cached memory has no memory type to track. */
#define remap_cached_range			remap_pfn_range_notrack
#define small_unmapped_area(args...)		mm_get_unmapped_area(current->mm, args)
#define huge_unmapped_area(args...)		thp_get_unmapped_area_vmflags(args, 0)
#define SHMEM_NORESERVE				VM_NORESERVE
#define WQ_ON_EACH_CPU				0

#define folio_maybe_mapped_shared		folio_likely_mapped_shared
#define system_dfl_wq				system_unbound_wq

#endif
#endif /* _LINUX_PAGEWRIGHT_SERIES_H */
