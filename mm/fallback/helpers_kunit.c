// SPDX-License-Identifier: GPL-2.0-only
/* Pages that can be migrated, for KUnit, which has no process to map any. */
#include "helpers.h"

#include <linux/file.h>
#include <linux/shmem_fs.h>

/* An empty tmpfs file, or NULL. */
struct file *pagewright_fallback_test_file(unsigned long pages)
{
	struct file *file = shmem_kernel_file_setup("kunit", pages << PAGE_SHIFT, SHMEM_NORESERVE);

	return IS_ERR(file) ? NULL : file;
}

/* The frame of a page, which is made if need be, or an errno. */
long pagewright_fallback_test_frame(struct file *file, unsigned long index)
{
	struct folio *folio = shmem_read_folio(file->f_mapping, index);
	long pfn;

	if (IS_ERR(folio))
		return PTR_ERR(folio);
	pfn = page_to_pfn(folio_file_page(folio, index));
	folio_put(folio);
	return pfn;
}

void pagewright_fallback_test_close(struct file *file)
{
	__fput_sync(file);
}
