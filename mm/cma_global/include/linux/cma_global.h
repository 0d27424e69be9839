/* SPDX-License-Identifier: GPL-2.0-only */
/* The hooks of the contiguous heap in the boot, the DMA API, dma-buf and the buffer cache. */
#ifndef _LINUX_CMA_GLOBAL_H
#define _LINUX_CMA_GLOBAL_H

#include <linux/errno.h>
#include <linux/stddef.h>
#include <linux/types.h>

struct device;
struct dma_buf;
struct dma_heap;
struct dma_heap_ops;
struct file;
struct page;

#ifdef CONFIG_PAGEWRIGHT_CMA_GLOBAL

void cma_global_reserve(void);
gfp_t cma_global_buffer_gfp(gfp_t gfp);
struct page *cma_global_dma_alloc(struct device *dev, size_t size);
bool cma_global_dma_free(struct page *page);
bool dma_heap_exists(const char *name);
long cma_global_heap_ioctl(struct dma_heap *heap, const struct dma_heap_ops *ops, unsigned int cmd,
			   unsigned long arg);
long cma_global_ioctl(struct dma_buf *dmabuf, unsigned int cmd, unsigned long arg);
unsigned long cma_global_get_unmapped_area(struct file *file, unsigned long addr, unsigned long len,
					   unsigned long pgoff, unsigned long flags);

#else /* !CONFIG_PAGEWRIGHT_CMA_GLOBAL */

#define cma_global_reserve()			do { } while (0)
#define cma_global_buffer_gfp(gfp)		(gfp)
#define cma_global_dma_alloc(dev, size)		NULL
#define cma_global_dma_free(page)		false
#define cma_global_heap_ioctl(heap, ops, cmd, arg)	(-EINVAL)
#define cma_global_ioctl(dmabuf, cmd, arg)	(-ENOTTY)
#define cma_global_get_unmapped_area		NULL

#endif /* CONFIG_PAGEWRIGHT_CMA_GLOBAL */

#define cma_global_reserve_across_nodes()	\
	do {					\
		if (num_possible_nodes() > 1)	\
			cma_global_reserve();	\
	} while (0)

#endif /* _LINUX_CMA_GLOBAL_H */
