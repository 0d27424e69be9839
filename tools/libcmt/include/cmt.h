/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * libcmt: malloc for physically contiguous memory, from /dev/dma_heap/cma_global.
 *
 * Every object is contiguous, never moves, starts on a 64-byte boundary and shares no 64-byte line
 * with another. Any thread may call any function, but a signal handler may not.
 *
 * A call that fails returns NULL or -1, sets errno and leaves a reason for cmt_error(). Ordinary
 * memory is never handed out instead.
 *
 *   ENODEV  there is no heap               ENOMEM  the heap has no run that long
 *   EACCES  the heap may not be opened     EDQUOT  palloc.cma.max is reached
 *   EINVAL  a bad argument                 EBUSY   lent pages could not be moved
 *
 * A child of fork() inherits no objects: touching one raises SIGSEGV, and cmt_free() of one does
 * nothing. It can allocate its own. To share an object, take it from cmt_buffer(), dup() its
 * dma-buf and map that.
 */
#ifndef CMT_H
#define CMT_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* A size of 0 gives the smallest object. */
void *cmt_malloc(size_t size);
void *cmt_calloc(size_t count, size_t size);

/*
 * The alignment is a power of two, at most 2 MiB. It holds for the physical address too up to the
 * page size, and beyond that unless the heap is too full to align its buffers.
 */
void *cmt_aligned_alloc(size_t alignment, size_t size);

/*
 * A zeroed object at offset 0 of a dma-buf that holds nothing else. Use it for whatever a driver is
 * given by descriptor: V4L2 capture, for one, ignores offsets and writes from the buffer's start.
 */
void *cmt_buffer(size_t size);

#define CMT_ANY_NODE (-1)

/* The same, wholly on NUMA node @node, and ending at or below the physical address @limit unless that is 0. */
void *cmt_buffer_at(size_t size, int node, uint64_t limit);

/* NULL is ignored. Any other pointer that is not a live object aborts the process. */
void cmt_free(void *object);

/*
 * Returns the dma-buf that holds the byte at @address, and stores the byte's offset in it unless
 * @offset is NULL. The descriptor is the library's: do not close it, or use it after the object is
 * freed. The dma-buf holds no other object, and never will.
 *
 * It fails with EINVAL for an object that shares its dma-buf. Objects from cmt_buffer() and
 * cmt_buffer_at() never do, nor do those of more than 1 MiB.
 */
int cmt_dmabuf(const void *address, uint64_t *offset);

/*
 * The same for any object, so the dma-buf may hold other objects of this process. Whoever is given it
 * can read and write those too. Use it only for a device or a process that keeps to the offset.
 */
int cmt_dmabuf_shared(const void *address, uint64_t *offset);

/* Stores the physical address of the byte at @address. EPERM without CAP_SYS_ADMIN. */
int cmt_phys(const void *address, uint64_t *physical);

/* Returns to the kernel what the library and the calling thread keep for reuse. */
void cmt_trim(void);

/* Why this thread's last failed call failed, or "". It is valid until the next failure. */
const char *cmt_error(void);

#ifdef __cplusplus
}
#endif

#endif
