// SPDX-License-Identifier: GPL-2.0-only
/* Linux's tables for a dma-buf heap, whose entries go to sys/heap.rs. */
#include "helpers.h"

#include <linux/cma_global.h>
#include <linux/device.h>
#include <linux/dma-buf.h>
#include <linux/dma-heap.h>
#include <linux/dma-mapping.h>
#include <linux/platform_device.h>
#include <linux/slab.h>
#include <uapi/linux/cma_global.h>
#include <uapi/linux/dma-heap.h>

#if LINUX_VERSION_MAJOR < 7
#include <linux/pfn_t.h>
#endif

struct pagewright_heap_ops pagewright_buffers __ro_after_init;

struct named_heap {
	struct pagewright_cma_bounds bounds;
	char name[];
};

static vm_fault_t buffer_fault(struct vm_fault *vmf)
{
	unsigned long pfn = pagewright_buffers.frame(vmf->vma->vm_private_data, vmf->pgoff, 1);

	return pfn ? vmf_insert_pfn(vmf->vma, vmf->address, pfn) : VM_FAULT_SIGBUS;
}

#ifdef CONFIG_ARCH_SUPPORTS_PMD_PFNMAP
static vm_fault_t buffer_huge_fault(struct vm_fault *vmf, unsigned int order)
{
	unsigned long start = vmf->address & PMD_MASK, pfn;
	struct vm_area_struct *vma = vmf->vma;

	if (order != PMD_ORDER || !range_in_vma(vma, start, start + PMD_SIZE))
		return VM_FAULT_FALLBACK;
	pfn = pagewright_buffers.frame(vma->vm_private_data, linear_page_index(vma, start), 1UL << order);
	if (!pfn)
		return VM_FAULT_FALLBACK;
	return insert_frame_pmd(vmf, pfn, vmf->flags & FAULT_FLAG_WRITE);
}
#else
#define buffer_huge_fault NULL
#endif

static const struct vm_operations_struct buffer_vm_ops = {
	.fault = buffer_fault,
	.huge_fault = buffer_huge_fault,
};

static int buffer_mmap(struct dma_buf *dmabuf, struct vm_area_struct *vma)
{
	if (!(vma->vm_flags & VM_MAYSHARE))
		return -EINVAL;
	vm_flags_set(vma, VM_IO | VM_PFNMAP | VM_DONTEXPAND | VM_DONTDUMP | VM_HUGEPAGE);
	vma->vm_ops = &buffer_vm_ops;
	vma->vm_private_data = dmabuf->priv;
	return pagewright_buffers.mmap(dmabuf->priv, vma, vma->vm_start, vma->vm_pgoff, vma_pages(vma));
}

int pagewright_heap_remap(struct vm_area_struct *vma, unsigned long address, unsigned long pfn,
			  unsigned long count)
{
	return remap_cached_range(vma, address, pfn, PFN_PHYS(count), vma->vm_page_prot);
}

static struct sg_table *buffer_map(struct dma_buf_attachment *attachment,
				   enum dma_data_direction direction)
{
	void *table;
	int error = pagewright_buffers.map(attachment->dmabuf->priv, attachment->dev, direction, &table);

	return error ? ERR_PTR(error) : table;
}

static void buffer_unmap(struct dma_buf_attachment *attachment, struct sg_table *table,
			 enum dma_data_direction direction)
{
	pagewright_buffers.unmap(attachment->dmabuf->priv, table);
}

int pagewright_heap_map(void *device, unsigned long pfn, unsigned long count, int direction,
			void **mapped)
{
	/* A segment's length has 32 bits. */
	const unsigned long most = UINT_MAX >> PAGE_SHIFT;
	struct sg_table *table __free(kfree) = kzalloc(sizeof(*table), GFP_KERNEL);
	struct scatterlist *segment;
	int error, i;

	if (!table || sg_alloc_table(table, DIV_ROUND_UP(count, most), GFP_KERNEL))
		return -ENOMEM;
	for_each_sgtable_sg(table, segment, i)
		sg_set_page(segment, pfn_to_page(pfn + i * most),
			    PFN_PHYS(min(most, count - i * most)), 0);
	error = dma_map_sgtable(device, table, direction, 0);
	if (error)
		sg_free_table(table);
	else
		*mapped = no_free_ptr(table);
	return error;
}

void pagewright_heap_unmap(void *device, void *table, int direction)
{
	dma_unmap_sgtable(device, table, direction, 0);
	sg_free_table(table);
	kfree(table);
}

void pagewright_heap_sync(void *device, void *table, int direction, bool for_cpu)
{
	if (for_cpu)
		dma_sync_sgtable_for_cpu(device, table, direction);
	else
		dma_sync_sgtable_for_device(device, table, direction);
}

static int buffer_begin_cpu_access(struct dma_buf *dmabuf, enum dma_data_direction direction)
{
	pagewright_buffers.sync(dmabuf->priv, direction, true);
	return 0;
}

static int buffer_end_cpu_access(struct dma_buf *dmabuf, enum dma_data_direction direction)
{
	pagewright_buffers.sync(dmabuf->priv, direction, false);
	return 0;
}

static unsigned long first_frame(struct dma_buf *dmabuf)
{
	return pagewright_buffers.frame(dmabuf->priv, 0, 1);
}

/* A contiguous buffer is in the linear map already. */
static int buffer_vmap(struct dma_buf *dmabuf, struct iosys_map *map)
{
	iosys_map_set_vaddr(map, page_address(pfn_to_page(first_frame(dmabuf))));
	return 0;
}

static void buffer_release(struct dma_buf *dmabuf)
{
	pagewright_buffers.release(dmabuf->priv);
}

static const struct dma_buf_ops buffer_ops = {
	.map_dma_buf = buffer_map,
	.unmap_dma_buf = buffer_unmap,
	.begin_cpu_access = buffer_begin_cpu_access,
	.end_cpu_access = buffer_end_cpu_access,
	.mmap = buffer_mmap,
	.vmap = buffer_vmap,
	.release = buffer_release,
};

long cma_global_ioctl(struct dma_buf *dmabuf, unsigned int cmd, unsigned long arg)
{
	u64 address;

	if (dmabuf->ops != &buffer_ops || cmd != CMA_GLOBAL_IOCTL_PHYS)
		return -ENOTTY;
	if (!capable(CAP_SYS_ADMIN))
		return -EPERM;
	address = PFN_PHYS(first_frame(dmabuf));
	return put_user(address, (u64 __user *)arg);
}

/* Lines our buffers' addresses up with their frames. Other dma-bufs go where Linux would put them. */
unsigned long cma_global_get_unmapped_area(struct file *file, unsigned long addr, unsigned long len,
					   unsigned long pgoff, unsigned long flags)
{
	struct dma_buf *dmabuf = file->private_data;
	bool ours = dmabuf->ops == &buffer_ops;

	if (!IS_ENABLED(CONFIG_TRANSPARENT_HUGEPAGE) || addr || !(ours || IS_ALIGNED(len, PMD_SIZE)))
		return small_unmapped_area(file, addr, len, pgoff, flags);
	if (ours)
		pgoff += first_frame(dmabuf);
	return huge_unmapped_area(file, addr, len, pgoff, flags);
}

static struct dma_buf *export_buffer(const struct pagewright_cma_wish *wish, u32 fd_flags)
{
	struct dma_buf_export_info export = {
		.exp_name = "cma_global",
		.ops = &buffer_ops,
		.size = wish->len,
		.flags = fd_flags,
	};
	struct dma_buf *dmabuf;
	int error;

	pagewright_cma_finish_frees();
	error = pagewright_buffers.allocate(wish, &export.priv);
	if (error)
		return ERR_PTR(error);
	dmabuf = dma_buf_export(&export);
	if (IS_ERR(dmabuf))
		pagewright_buffers.release(export.priv);
	return dmabuf;
}

static struct pagewright_cma_wish wish_of(struct dma_heap *heap, size_t len)
{
	struct named_heap *named = heap ? dma_heap_get_drvdata(heap) : NULL;

	return (struct pagewright_cma_wish) {
		.len = len,
		.bounds = { PAGEWRIGHT_CMA_ANYWHERE, named ? named->bounds : PAGEWRIGHT_CMA_ANYWHERE },
	};
}

static struct dma_buf *heap_allocate(struct dma_heap *heap, unsigned long len, u32 fd_flags,
				     u64 heap_flags)
{
	struct pagewright_cma_wish wish = wish_of(heap, len);

	return export_buffer(&wish, fd_flags);
}

static const struct dma_heap_ops heap_ops = { .allocate = heap_allocate };

long cma_global_heap_ioctl(struct dma_heap *heap, const struct dma_heap_ops *ops, unsigned int cmd,
			   unsigned long arg)
{
	struct cma_global_allocation asked;
	struct pagewright_cma_wish wish;
	struct dma_buf *dmabuf;
	int fd;

	if (ops != &heap_ops || cmd != CMA_GLOBAL_IOCTL_ALLOC)
		return -EINVAL;
	if (copy_from_user(&asked, (void __user *)arg, sizeof(asked)))
		return -EFAULT;
	if (!PAGE_ALIGN(asked.len) || asked.fd_flags & ~DMA_HEAP_VALID_FD_FLAGS ||
	    asked.node < NUMA_NO_NODE || asked.alignment & (asked.alignment - 1) ||
	    asked.alignment > PAGE_SIZE << MAX_PAGE_ORDER)
		return -EINVAL;
	wish = wish_of(heap, PAGE_ALIGN(asked.len));
	wish.bounds[0].limit = asked.limit ? PHYS_PFN(asked.limit) : ULONG_MAX;
	wish.bounds[0].node = asked.node;
	wish.alignment = asked.alignment ? get_order(asked.alignment) : 0;
	dmabuf = export_buffer(&wish, asked.fd_flags);
	if (IS_ERR(dmabuf))
		return PTR_ERR(dmabuf);
	fd = dma_buf_fd(dmabuf, asked.fd_flags);
	if (fd < 0)
		dma_buf_put(dmabuf);
	return fd;
}

int pagewright_heap_register(const struct pagewright_heap_ops *ops)
{
	if (system_state >= SYSTEM_FREEING_INITMEM || pagewright_buffers.allocate)
		return -EEXIST;
	pagewright_buffers = *ops;
	return 0;
}

int pagewright_heap_add(const char *name, size_t len, struct pagewright_cma_bounds bounds)
{
	struct named_heap *named __free(kfree) = kzalloc(struct_size(named, name, len + 1), GFP_KERNEL);
	struct dma_heap_export_info export = { .ops = &heap_ops, .priv = named };
	int error;

	if (!named || !pagewright_buffers.allocate)
		return named ? -ENODEV : -ENOMEM;
	named->bounds = bounds;
	export.name = memcpy(named->name, name, len);
	/* dma_heap_add() would warn before it noticed. */
	if (dma_heap_exists(export.name))
		return -EEXIST;
	error = PTR_ERR_OR_ZERO(dma_heap_add(&export));
	if (!error)
		named = NULL;
	return error;
}

#ifdef CONFIG_PAGEWRIGHT_KUNIT_TEST
#include "helpers_kunit.h"
#endif
