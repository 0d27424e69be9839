// SPDX-License-Identifier: GPL-2.0-only
/* Helpers that only KUnit needs. */
#include "helpers.h"

#include <kunit/test-bug.h>

/* Fails without KUnit ending the test's thread, which would skip its destructors. */
void pagewright_kunit_fail(const char *message)
{
	kunit_fail_current_test("%s", message);
}

#if LINUX_VERSION_MAJOR >= 7
struct page *pagewright_kunit_alloc_nolock(void)
{
	return alloc_pages_nolock(0, NUMA_NO_NODE, 0);
}

void pagewright_kunit_free_nolock(struct page *page, unsigned int order)
{
	free_pages_nolock(page, order);
}
#endif
