// SPDX-License-Identifier: GPL-2.0-only
/*
 * usage: capture HEAP|libcmt BYTES FILE
 * Captures four frames of BYTES from /dev/video0 into imported buffers, and writes them to FILE.
 * With libcmt, small objects are allocated between the buffers, and must come through unchanged.
 */
#include <cmt.h>
#include <err.h>
#include <fcntl.h>
#include <linux/dma-buf.h>
#include <linux/dma-heap.h>
#include <linux/videodev2.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

enum { FRAMES = 4, NEIGHBOUR = 40000 };

#define CALL(fd, request, argument) (ioctl(fd, request, argument) ? err(1, #request) : (void)0)

static void *from_heap(const char *path, size_t bytes, int *fd)
{
	struct dma_heap_allocation_data request = { .len = bytes, .fd_flags = O_RDWR };
	void *frame;

	CALL(open(path, O_RDONLY), DMA_HEAP_IOCTL_ALLOC, &request);
	*fd = request.fd;
	frame = mmap(NULL, bytes, PROT_READ, MAP_SHARED, *fd, 0);
	if (frame == MAP_FAILED)
		err(1, "mmap");
	return frame;
}

static void *from_libcmt(size_t bytes, int *fd, char **neighbour)
{
	void *frame;

	*neighbour = cmt_malloc(NEIGHBOUR);
	frame = cmt_buffer(bytes);
	if (!*neighbour || !frame)
		errx(1, "%s", cmt_error());
	memset(*neighbour, 'n', NEIGHBOUR);
	*fd = cmt_dmabuf(frame, NULL);
	return frame;
}

int main(int argc, char **argv)
{
	struct v4l2_requestbuffers queue = {
		.count = FRAMES,
		.type = V4L2_BUF_TYPE_VIDEO_CAPTURE,
		.memory = V4L2_MEMORY_DMABUF,
	};
	struct v4l2_buffer buffer = { .type = queue.type, .memory = queue.memory };
	int camera = open("/dev/video0", O_RDWR), fds[FRAMES];
	size_t bytes = argc == 4 ? strtoul(argv[2], NULL, 10) : 0;
	FILE *out = bytes ? fopen(argv[3], "w") : NULL;
	char *frames[FRAMES], *neighbours[FRAMES] = { 0 };

	if (!out || camera < 0)
		err(1, "usage: capture HEAP|libcmt BYTES FILE");
	CALL(camera, VIDIOC_REQBUFS, &queue);
	for (int i = 0; i < FRAMES; i++) {
		frames[i] = strcmp(argv[1], "libcmt") ? from_heap(argv[1], bytes, &fds[i]) :
			from_libcmt(bytes, &fds[i], &neighbours[i]);
		buffer.index = i;
		buffer.m.fd = fds[i];
		buffer.length = 0;
		CALL(camera, VIDIOC_QBUF, &buffer);
	}
	CALL(camera, VIDIOC_STREAMON, &queue.type);
	for (int i = 0; i < FRAMES; i++) {
		struct dma_buf_sync sync = { DMA_BUF_SYNC_START | DMA_BUF_SYNC_READ };

		CALL(camera, VIDIOC_DQBUF, &buffer);
		CALL(fds[buffer.index], DMA_BUF_IOCTL_SYNC, &sync);
		fwrite(frames[buffer.index], 1, buffer.bytesused, out);
		sync.flags = DMA_BUF_SYNC_END | DMA_BUF_SYNC_READ;
		CALL(fds[buffer.index], DMA_BUF_IOCTL_SYNC, &sync);
	}
	CALL(camera, VIDIOC_STREAMOFF, &queue.type);
	for (int i = 0; i < FRAMES; i++)
		for (int at = 0; neighbours[i] && at < NEIGHBOUR; at++)
			if (neighbours[i][at] != 'n')
				errx(1, "a frame has overwritten another object");
	return fclose(out);
}
