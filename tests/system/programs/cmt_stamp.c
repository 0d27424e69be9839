// SPDX-License-Identifier: GPL-2.0-only
/*
 * usage: cmt_stamp COUNTxBYTES...
 *
 * For each argument: allocates the objects, starts each 4 KiB of them with a number that counts up
 * from FIRST_STAMP through the whole run, and prints their physical addresses on one line. They are
 * freed when a line comes in. A refusal is printed instead.
 */
#include <cmt.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#define FIRST_STAMP 0x5354414d50000000

int main(int argc, char **argv)
{
	uint64_t stamp = FIRST_STAMP, physical;

	for (int i = 1; i < argc; i++) {
		size_t count, bytes, made;
		char *objects[16];

		if (sscanf(argv[i], "%zux%zu", &count, &bytes) != 2 || count > 16)
			return 2;
		for (made = 0; made < count; made++) {
			objects[made] = cmt_malloc(bytes);
			if (!objects[made] || cmt_phys(objects[made], &physical)) {
				printf("refused %d: %s", errno, cmt_error());
				break;
			}
			for (size_t at = 0; at < bytes; at += 4096)
				*(uint64_t *)(objects[made] + at) = stamp++;
			printf("%" PRIu64 " ", physical);
		}
		printf("\n");
		fflush(stdout);
		getchar();
		while (made)
			cmt_free(objects[--made]);
		cmt_trim();
	}
	return 0;
}
