/* SPDX-License-Identifier: GPL-2.0-only */
/* Tells wear levelling of writes that dirty bits do not show. */
#ifndef _LINUX_WBUDDY_H
#define _LINUX_WBUDDY_H

#include <linux/pagewright.h>

#ifdef CONFIG_PAGEWRIGHT_WBUDDY

/**
 * wbuddy_record_writes - report a memory controller's samples
 * @address: any physical address in the frame that was written
 * @writes: the number of samples
 *
 * Context: any in which a spinlock_t can be taken, so no hard interrupt on PREEMPT_RT.
 * Return: 0, or -ENXIO if @address is not in memory that wears, or wear levelling has not been used yet.
 */
int wbuddy_record_writes(phys_addr_t address, u32 writes);

/* On while any group is levelled. */
DECLARE_STATIC_KEY_FALSE(wbuddy_counting_key);
/* On once a page table has been quiet: see pagewright/mm/wbuddy/helpers_dirty.c. */
DECLARE_STATIC_KEY_FALSE(wbuddy_quiet_key);

void __wbuddy_copied_to(struct folio *folio, size_t offset, size_t len);
void __wbuddy_dirtied(struct folio *folio);
void __wbuddy_may_write(struct mm_struct *mm, unsigned long address, bool write_fault);

/* write(2) has copied into the page cache. */
static inline void wbuddy_copied_to(struct folio *folio, size_t offset, size_t len)
{
	if (static_branch_unlikely(&wbuddy_counting_key))
		__wbuddy_copied_to(folio, offset, len);
}

static inline void wbuddy_dirtied(struct folio *folio)
{
	if (static_branch_unlikely(&wbuddy_counting_key))
		__wbuddy_dirtied(folio);
}

/* An entry of the page table for @address may be about to become writable. */
static inline void wbuddy_may_write(struct mm_struct *mm, unsigned long address, bool write_fault)
{
	if (static_branch_unlikely(&wbuddy_quiet_key))
		__wbuddy_may_write(mm, address, write_fault);
}

#else

static inline int wbuddy_record_writes(phys_addr_t address, u32 writes)
{
	return -ENXIO;
}

#define wbuddy_copied_to(folio, offset, len)		do { } while (0)
#define wbuddy_dirtied(folio)				do { } while (0)
#define wbuddy_may_write(mm, address, write_fault)	do { } while (0)

#endif

#endif /* _LINUX_WBUDDY_H */
