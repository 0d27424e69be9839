/* SPDX-License-Identifier: GPL-2.0-only */
/* Part of mm/gup.c: pages that a program's preference has scattered are gathered before a long pin. */
#ifdef CONFIG_PAGEWRIGHT

#include "allocator.h"

/*
 * True if there were any, and then all the pages have been unpinned. Each loses its preference
 * whether or not it moves, so the next attempt pins it where it is.
 */
static bool pagewright_gather_before_pin(struct pages_or_folios *pofs)
{
	bool found = false;
	LIST_HEAD(folios);
	long i = 0;

	for (struct folio *folio = pofs_get_folio(pofs, i); folio; folio = pofs_next_folio(folio, pofs, &i)) {
		if (!pagewright_is_scattered(folio))
			continue;
		if (!found)
			lru_add_drain_all();
		found = true;
		pagewright_hook_drop_preference(folio_pfn(folio));
		if (folio_test_lru(folio))
			isolate_folio_to_list(folio, &folios);
	}
	if (found) {
		pofs_unpin(pofs);
		pagewright_migrate_to_stay(&folios);
	}
	return found;
}

#else
#define pagewright_gather_before_pin(pofs)	false
#endif
