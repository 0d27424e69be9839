/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of helpers_heap.c: uses a buffer as a device's driver would, for KUnit. */

static int use_attachment(struct dma_buf_attachment *attachment, struct pagewright_import *seen)
{
	struct sg_table *table = dma_buf_map_attachment_unlocked(attachment, DMA_BIDIRECTIONAL);
	struct dma_buf *dmabuf = attachment->dmabuf;
	struct scatterlist *segment;
	struct iosys_map map;
	int error, i;

	if (IS_ERR(table))
		return PTR_ERR(table);
	seen->address = sg_dma_address(table->sgl);
	for_each_sgtable_dma_sg(table, segment, i)
		if (sg_dma_address(segment) == seen->address + seen->bytes)
			seen->bytes += sg_dma_len(segment);

	error = dma_buf_begin_cpu_access(dmabuf, DMA_BIDIRECTIONAL) ?:
		dma_buf_vmap_unlocked(dmabuf, &map);
	if (!error) {
		seen->kernel_address = __pa(map.vaddr);
		seen->zeroed = !memchr_inv(map.vaddr, 0, dmabuf->size);
		memset(map.vaddr, 0xa5, dmabuf->size);
		dma_buf_vunmap_unlocked(dmabuf, &map);
		error = dma_buf_end_cpu_access(dmabuf, DMA_BIDIRECTIONAL);
	}
	dma_buf_unmap_attachment_unlocked(attachment, table, DMA_BIDIRECTIONAL);
	return error;
}

/* Leaves the memory dirty, and returns once the buffer is freed. Call it from a kernel thread. */
int pagewright_heap_test_import(size_t len, struct pagewright_import *seen)
{
	struct platform_device_info info = {
		.name = "pagewright-importer",
		.id = PLATFORM_DEVID_AUTO,
		.dma_mask = DMA_BIT_MASK(64),
	};
	struct dma_buf_attachment *attachment;
	struct platform_device *device;
	struct dma_buf *dmabuf;
	int error;

	dmabuf = pagewright_buffers.allocate ? heap_allocate(NULL, len, O_RDWR, 0) :
		ERR_PTR(-ENODEV);
	if (IS_ERR(dmabuf))
		return PTR_ERR(dmabuf);
	device = platform_device_register_full(&info);
	attachment = IS_ERR(device) ? ERR_CAST(device) : dma_buf_attach(dmabuf, &device->dev);
	error = PTR_ERR_OR_ZERO(attachment);
	if (!error) {
		error = use_attachment(attachment, seen);
		dma_buf_detach(dmabuf, attachment);
	}
	platform_device_unregister(device);
	__fput_sync(dmabuf->file);
	return error;
}
