/* SPDX-License-Identifier: GPL-2.0-only WITH Linux-syscall-note */
#ifndef _UAPI_LINUX_CMA_GLOBAL_H
#define _UAPI_LINUX_CMA_GLOBAL_H

#include <linux/ioctl.h>
#include <linux/types.h>

/*
 * On a dma-buf from /dev/dma_heap/cma_global: stores the physical address of its first byte.
 * EPERM without CAP_SYS_ADMIN in the initial user namespace; ENOTTY on any other dma-buf.
 */
#define CMA_GLOBAL_IOCTL_PHYS	_IOR('b', 0xc0, __u64)

struct cma_global_allocation {
	__u64 len;
	/* The buffer ends at or below this physical address, unless it is 0. */
	__u64 limit;
	/* 0, or a power of two that its physical address is a multiple of if there is such a place. */
	__u64 alignment;
	/* It lies on this NUMA node, unless that is -1. */
	__s32 node;
	/* As for DMA_HEAP_IOCTL_ALLOC. */
	__u32 fd_flags;
};

/*
 * On any of the pool's heaps: returns the descriptor of a new dma-buf, which keeps to the heap's own
 * limit and node too. EINVAL on any other heap.
 */
#define CMA_GLOBAL_IOCTL_ALLOC	_IOW('H', 0xc0, struct cma_global_allocation)

#endif
