// SPDX-License-Identifier: GPL-2.0-only
/* Lets a test in Rust fail without KUnit ending its thread, which would skip its destructors. */
#include "helpers.h"

#include <kunit/test-bug.h>

void pagewright_kunit_fail(const char *message)
{
	kunit_fail_current_test("%s", message);
}
