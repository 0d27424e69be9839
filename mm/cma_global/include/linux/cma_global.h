/* SPDX-License-Identifier: GPL-2.0-only */
/* The hooks of the contiguous heap in the boot and in a dma-buf's file. */
#ifndef _LINUX_CMA_GLOBAL_H
#define _LINUX_CMA_GLOBAL_H

#include <linux/errno.h>
#include <linux/stddef.h>

struct dma_buf;
struct file;

#ifdef CONFIG_PAGEWRIGHT_CMA_GLOBAL

void cma_global_reserve(void);
long cma_global_ioctl(struct dma_buf *dmabuf, unsigned int cmd, unsigned long arg);
unsigned long cma_global_get_unmapped_area(struct file *file, unsigned long addr, unsigned long len,
					   unsigned long pgoff, unsigned long flags);

#else /* !CONFIG_PAGEWRIGHT_CMA_GLOBAL */

#define cma_global_reserve()			do { } while (0)
#define cma_global_ioctl(dmabuf, cmd, arg)	(-ENOTTY)
#define cma_global_get_unmapped_area		NULL

#endif /* CONFIG_PAGEWRIGHT_CMA_GLOBAL */

#define cma_global_reserve_across_nodes()	\
	do {					\
		if (num_possible_nodes() > 1)	\
			cma_global_reserve();	\
	} while (0)

#endif /* _LINUX_CMA_GLOBAL_H */
