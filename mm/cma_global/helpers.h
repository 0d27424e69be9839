/* SPDX-License-Identifier: GPL-2.0-only */
/* The C that sys/ may call. Bindgen reads this file. */
#ifndef _PAGEWRIGHT_CMA_GLOBAL_HELPERS_H
#define _PAGEWRIGHT_CMA_GLOBAL_HELPERS_H

#include "../../rust/helpers/helpers.h"

enum {
	/* The boot line's, and the device tree's. */
	PAGEWRIGHT_CMA_TREE_AREAS = 32,
	PAGEWRIGHT_CMA_AREAS = 256 + PAGEWRIGHT_CMA_TREE_AREAS,
#ifdef CONFIG_DMA_CMA
	PAGEWRIGHT_CMA_ALIGNMENT = CONFIG_CMA_ALIGNMENT,
#else
	PAGEWRIGHT_CMA_ALIGNMENT = 8,
#endif
	PAGEWRIGHT_CMA_HUGE_ORDER = PMD_SHIFT - PAGE_SHIFT,
};

/* helpers.c */
struct pagewright_cma_span {
	u64 start, end;
};

/* What the boot line and the device tree came to. It does not change after the core initcalls. */
struct pagewright_cma_boot {
	struct pagewright_cma_span areas[PAGEWRIGHT_CMA_AREAS];
	size_t count;
	bool hold;
	u8 complaint[320];
};

const struct pagewright_cma_boot *pagewright_cma_booted(void);
void pagewright_hook_cma_plan(const char *areas, const char *mode,
			      const struct pagewright_cma_span *free, size_t count,
			      struct pagewright_cma_span random_image, u64 granule,
			      struct pagewright_cma_boot *boot);
int pagewright_cma_node(unsigned long pfn);
bool pagewright_cma_same_zone(unsigned long pfn, unsigned long other);
int pagewright_cma_take(unsigned long start, unsigned long end);
void pagewright_cma_give_back(unsigned long start, unsigned long end);
bool pagewright_cma_frame_is_used(unsigned long pfn);
void pagewright_cma_reset_tags(unsigned long start, unsigned long end);
void pagewright_cma_zero(unsigned long start, unsigned long end);
struct cgroup_subsys_state *pagewright_cma_group_get(unsigned int *id);
void pagewright_cma_group_put(struct cgroup_subsys_state *css);

/* helpers_heap.c. A buffer is Rust's; a device is a struct device, and a table a struct sg_table. */
struct pagewright_cma_bounds {
	unsigned long limit;	/* a frame, or ULONG_MAX */
	int node;		/* or NUMA_NO_NODE */
};

struct pagewright_cma_wish {
	size_t len;
	/* The caller's, and the heap's. */
	struct pagewright_cma_bounds bounds[2];
	unsigned int alignment;	/* an order */
	bool for_driver;
};

struct pagewright_heap_ops {
	int (*allocate)(const struct pagewright_cma_wish *wish, void **buffer);
	void (*release)(void *buffer);
	/* The frame of page @index, if @count pages from there are in the buffer and aligned, or 0. */
	unsigned long (*frame)(void *buffer, unsigned long index, unsigned long count);
	int (*mmap)(void *buffer, struct vm_area_struct *vma, unsigned long address,
		    unsigned long index, unsigned long count);
	int (*map)(void *buffer, void *device, int direction, void **table);
	void (*unmap)(void *buffer, void *table);
	void (*sync)(void *buffer, int direction, bool for_cpu);
};

#define PAGEWRIGHT_CMA_ANYWHERE	((struct pagewright_cma_bounds) { ULONG_MAX, NUMA_NO_NODE })

extern struct pagewright_heap_ops pagewright_buffers;

int pagewright_heap_register(const struct pagewright_heap_ops *ops);
int pagewright_heap_add(const char *name, size_t len, struct pagewright_cma_bounds bounds);
int pagewright_heap_remap(struct vm_area_struct *vma, unsigned long address, unsigned long pfn,
			  unsigned long count);
int pagewright_heap_map(void *device, unsigned long pfn, unsigned long count, int direction,
			void **table);
void pagewright_heap_unmap(void *device, void *table, int direction);
void pagewright_heap_sync(void *device, void *table, int direction, bool for_cpu);

/* helpers_dma.c */
void pagewright_cma_serve_drivers(void);
void pagewright_cma_finish_frees(void);

/* What a driver that imports a buffer gets to see. For KUnit. */
struct pagewright_import {
	u64 address;		/* the device's, of the first segment */
	u64 bytes;		/* in the segments that follow on from it without a gap */
	u64 kernel_address;	/* the physical address behind dma_buf_vmap() */
	bool zeroed;
};

int pagewright_heap_test_import(size_t len, struct pagewright_import *seen);

#endif
