/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/compaction.c: shares its rule for locked pages. */
#ifdef CONFIG_PAGEWRIGHT

#include "allocator.h"

bool pagewright_may_move_unevictable(void)
{
	return READ_ONCE(sysctl_compact_unevictable_allowed);
}

#endif
