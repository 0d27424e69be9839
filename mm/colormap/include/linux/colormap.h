/* SPDX-License-Identifier: GPL-2.0-only */
/* The hooks of restricted mappings in mmap(), madvise() and prctl(). */
#ifndef _LINUX_COLORMAP_H
#define _LINUX_COLORMAP_H

#include <linux/mm.h>
#include <linux/mman.h>
#include <uapi/linux/colormap.h>

#ifdef CONFIG_PAGEWRIGHT_COLORMAP

/* Implemented in Rust: see pagewright/mm/colormap/sys.rs. */
int colormap_hook_mmap(bool anonymous);
int colormap_prctl(unsigned long addresses, unsigned long count, unsigned long states,
		   unsigned long reserved);

int colormap_before_advice(struct mm_struct *mm, unsigned long start, unsigned long end,
			   int behavior);
int colormap_advise_vma(struct vm_area_struct *vma, unsigned long *flags, int behavior);
int colormap_after_advice(struct mm_struct *mm, unsigned long start, unsigned long end,
			  int behavior, int error);

static inline bool colormap_is_advice(int behavior)
{
	return behavior == MADV_COLOR_RESTRICT || behavior == MADV_COLOR_OPEN;
}

static inline int colormap_before_mmap(unsigned long flags)
{
	if (likely(!(flags & MAP_COLOR_RESTRICT)))
		return 0;
	return colormap_hook_mmap((flags & (MAP_ANONYMOUS | MAP_HUGETLB)) == MAP_ANONYMOUS);
}

#else /* !CONFIG_PAGEWRIGHT_COLORMAP */

#define colormap_is_advice(behavior)				false
#define colormap_before_mmap(flags)				0
#define colormap_before_advice(mm, start, end, behavior)	0
#define colormap_advise_vma(vma, flags, behavior)		(-EINVAL)
#define colormap_after_advice(mm, start, end, behavior, error)	(error)
#define colormap_prctl(addresses, count, states, reserved)	(-EINVAL)

#endif /* CONFIG_PAGEWRIGHT_COLORMAP */
#endif /* _LINUX_COLORMAP_H */
