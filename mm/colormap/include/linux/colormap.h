/* SPDX-License-Identifier: GPL-2.0-only */
/* The hooks of restricted and spread mappings in mmap(), madvise(), prctl() and fork(). */
#ifndef _LINUX_COLORMAP_H
#define _LINUX_COLORMAP_H

#include <linux/mm.h>
#include <linux/mman.h>
#include <linux/pagewright.h>
#include <uapi/linux/colormap.h>

#ifdef CONFIG_PAGEWRIGHT_COLORMAP

/* Implemented in Rust: see pagewright/mm/colormap/sys.rs. */
int colormap_hook_mmap(bool anonymous);
bool colormap_hook_has_colors(void);
void colormap_hook_count(int users);
int colormap_prctl_shelter(unsigned long on, unsigned long reserved);
int colormap_prctl(unsigned long addresses, unsigned long count, unsigned long states,
		   unsigned long reserved);

int colormap_before_advice(struct mm_struct *mm, unsigned long start, unsigned long end,
			   int behavior);
int colormap_advise_vma(struct vm_area_struct *vma, unsigned long *flags, int behavior);
int colormap_after_advice(struct mm_struct *mm, unsigned long start, unsigned long end,
			  int behavior, int error);

static inline bool colormap_is_advice(int behavior)
{
	return behavior >= MADV_COLOR_RESTRICT && behavior <= MADV_COLOR_SPREAD;
}

/* A VMA's flags change from @old to @new. They are 0 before it is made, and after it is freed. */
static inline void colormap_recount(vm_flags_t old, vm_flags_t new)
{
	vm_flags_t either = VM_COLOR_RESTRICT | VM_COLOR_SPREAD;

	if (unlikely((old | new) & either))
		colormap_hook_count(!!(new & either) - !!(old & either));
}

static inline void colormap_end_call(bool *counted)
{
	if (unlikely(*counted))
		colormap_hook_count(-1);
}

/* Counts the system call as such a VMA until it returns, if it may make one. */
#define COLORMAP_CALL(may_make) \
	bool __counted __cleanup(colormap_end_call) = unlikely(may_make) && (colormap_hook_count(1), true)

/* On a machine without colours, this takes ours out of the flags. */
static inline int colormap_before_mmap(unsigned long *asked)
{
	unsigned long both = MAP_COLOR_RESTRICT | MAP_COLOR_SPREAD, flags = *asked;

	if (likely(!(flags & both)))
		return 0;
	if ((flags & both) == both)
		return -EINVAL;
	if (!colormap_hook_has_colors())
		*asked &= ~both;
	return colormap_hook_mmap((flags & (MAP_ANONYMOUS | MAP_HUGETLB)) == MAP_ANONYMOUS);
}

static inline void colormap_fork(struct mm_struct *mm, struct mm_struct *oldmm)
{
	if (test_bit(MMF_COLOR_SHELTER, mm_flag_word(oldmm)))
		set_bit(MMF_COLOR_SHELTER, mm_flag_word(mm));
}

#else /* !CONFIG_PAGEWRIGHT_COLORMAP */

#define colormap_is_advice(behavior)				false
#define colormap_recount(old, new)				do { } while (0)
#define COLORMAP_CALL(may_make)					do { } while (0)
#define colormap_before_mmap(flags)				0
#define colormap_before_advice(mm, start, end, behavior)	0
#define colormap_advise_vma(vma, flags, behavior)		(-EINVAL)
#define colormap_after_advice(mm, start, end, behavior, error)	(error)
#define colormap_fork(mm, oldmm)				do { } while (0)
#define colormap_prctl_shelter(on, reserved)			(-EINVAL)
#define colormap_prctl(addresses, count, states, reserved)	(-EINVAL)

#endif /* CONFIG_PAGEWRIGHT_COLORMAP */
#endif /* _LINUX_COLORMAP_H */
