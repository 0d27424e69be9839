// SPDX-License-Identifier: GPL-2.0-only
/* Serves dma_alloc_contiguous() from the pool. */
#include "helpers.h"

#include <linux/cma_global.h>
#include <linux/dma-direct.h>
#include <linux/iommu-dma.h>
#include <linux/llist.h>
#include <linux/slab.h>

struct driver_buffer {
	void *buffer;
	struct llist_node freed;
};

static bool serving;
/* By first frame. */
static DEFINE_XARRAY_FLAGS(driver_buffers, XA_FLAGS_LOCK_IRQ);
/* A driver may free where it cannot sleep, and to release a buffer sleeps. */
static LLIST_HEAD(freed_buffers);

void pagewright_cma_serve_drivers(void)
{
	smp_store_release(&serving, pagewright_buffers.allocate != NULL);
}

/* Once this returns, the pool has all that drivers had freed before. */
void pagewright_cma_finish_frees(void)
{
	static DEFINE_MUTEX(releasing);
	struct driver_buffer *held, *next;

	guard(mutex)(&releasing);
	llist_for_each_entry_safe(held, next, llist_del_all(&freed_buffers), freed) {
		pagewright_buffers.release(held->buffer);
		kfree(held);
	}
}

static void finish_frees(struct work_struct *work)
{
	pagewright_cma_finish_frees();
}
static DECLARE_WORK(releaser, finish_frees);

/* The frame past the last that @dev can reach, as dma_direct_optimal_gfp_mask() has it. */
static unsigned long reach_of(struct device *dev)
{
	u64 limit = min_not_zero(dev->coherent_dma_mask, dev->bus_dma_limit);
	phys_addr_t last = dma_to_phys(dev, limit);

	return !limit || use_dma_iommu(dev) || last == PHYS_ADDR_MAX ? ULONG_MAX : PHYS_PFN(last + 1);
}

struct page *cma_global_dma_alloc(struct device *dev, size_t size)
{
	struct pagewright_cma_wish wish = { .len = size, .for_driver = true };
	struct driver_buffer *held;
	unsigned long pfn;

	if (!smp_load_acquire(&serving))
		return NULL;
	wish.bounds[0] = wish.bounds[1] = PAGEWRIGHT_CMA_ANYWHERE;
	wish.bounds[0].limit = reach_of(dev);
	pagewright_cma_finish_frees();
	held = kmalloc(sizeof(*held), GFP_KERNEL);
	if (!held || pagewright_buffers.allocate(&wish, &held->buffer))
		goto free;
	pfn = pagewright_buffers.frame(held->buffer, 0, 1);
	if (!xa_insert_irq(&driver_buffers, pfn, held, GFP_KERNEL)) {
		pagewright_cma_reset_tags(pfn, pfn + PFN_UP(size));
		return pfn_to_page(pfn);
	}
	pagewright_buffers.release(held->buffer);
free:
	kfree(held);
	return NULL;
}

bool cma_global_dma_free(struct page *page)
{
	struct driver_buffer *held;
	unsigned long flags;

	if (!page || !xa_load(&driver_buffers, page_to_pfn(page)))
		return false;
	xa_lock_irqsave(&driver_buffers, flags);
	held = __xa_erase(&driver_buffers, page_to_pfn(page));
	xa_unlock_irqrestore(&driver_buffers, flags);
	if (!WARN_ON_ONCE(!held)) {
		llist_add(&held->freed, &freed_buffers);
		queue_work(system_dfl_wq, &releaser);
	}
	return true;
}
