/* SPDX-License-Identifier: GPL-2.0-only */
/* The headers that Linux keeps in mm/. */
#include <linux/version.h>

#include <internal.h>
#include <swap.h>
#if LINUX_VERSION_MAJOR >= 7
#include <mm_init.h>
#include <page_alloc.h>
#endif
