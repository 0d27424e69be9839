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
 * Return: 0, or -ENXIO if @address is not in memory or wear levelling has not been used yet.
 */
int wbuddy_record_writes(phys_addr_t address, u32 writes);

void __wbuddy_copied_to(struct folio *folio, size_t offset, size_t len);

/* write(2) has copied into the page cache. */
static inline void wbuddy_copied_to(struct folio *folio, size_t offset, size_t len)
{
	if (pagewright_active())
		__wbuddy_copied_to(folio, offset, len);
}

#else

static inline int wbuddy_record_writes(phys_addr_t address, u32 writes)
{
	return -ENXIO;
}

static inline void wbuddy_copied_to(struct folio *folio, size_t offset, size_t len)
{
}

#endif

#endif /* _LINUX_WBUDDY_H */
