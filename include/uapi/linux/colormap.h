/* SPDX-License-Identifier: GPL-2.0-only WITH Linux-syscall-note */
#ifndef _UAPI_LINUX_COLORMAP_H
#define _UAPI_LINUX_COLORMAP_H

/* mmap() flag for anonymous memory: take pages from palloc.colors.restricted. */
#define MAP_COLOR_RESTRICT	0x2000000
/* Or go round the colours that are not restricted, page by page. */
#define MAP_COLOR_SPREAD	0x1000000

/* madvise(): switch a range and move its pages. A length of 0 probes for support. */
#define MADV_COLOR_RESTRICT	240
#define MADV_COLOR_OPEN		241
#define MADV_COLOR_SPREAD	242

/*
 * prctl(PR_COLOR_SHELTER, on, 0, 0, 0)
 *
 * While restricted mappings are in use on the machine, the process's ordinary anonymous memory is
 * placed like a spread mapping, except for its large folios. A fork inherits this; exec ends it.
 */
#define PR_COLOR_SHELTER	0x50575348

/*
 * prctl(PR_COLOR_TEST_ACCESSED, const __u64 *addresses, count, __u8 *states, 0)
 *
 * For each of the caller's addresses, tells whether its page was read or written since the last
 * such call, and forgets that it was. Reclaim still sees the access.
 */
#define PR_COLOR_TEST_ACCESSED	0x50574143
#define COLOR_TEST_ACCESSED_MAX	4096	/* largest count; E2BIG past it */

/* Bits of a state. An address with no private anonymous page behind it gives 0. */
#define COLOR_PAGE_PRESENT	0x1
#define COLOR_PAGE_ACCESSED	0x2
#define COLOR_PAGE_HUGE		0x4	/* the whole huge page has one accessed bit */

#endif
