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

#endif
