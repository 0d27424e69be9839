/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of drivers/dma-buf/dma-heap.c: tells which names are taken. */
#ifdef CONFIG_PAGEWRIGHT_CMA_GLOBAL

bool dma_heap_exists(const char *name)
{
	struct dma_heap *heap;

	guard(mutex)(&heap_list_lock);
	list_for_each_entry(heap, &heap_list, list)
		if (!strcmp(heap->name, name))
			return true;
	return false;
}

#endif
