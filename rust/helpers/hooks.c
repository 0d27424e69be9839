// SPDX-License-Identifier: GPL-2.0-only
/* The hooks in migration, compaction, collapse and swap: from folios to frame numbers. */
#include "helpers.h"

#include <linux/compaction.h>
#include <linux/swapops.h>

void pagewright_scope_enter_group(struct pagewright_scope *scope, u16 group)
{
	scope->id = group;
	pagewright_enter(scope, PAGEWRIGHT_SCOPE_GROUP);
}

void pagewright_scope_leave(struct pagewright_scope *scope)
{
	pagewright_leave(scope);
}

bool __pagewright_constrains_current(void)
{
	return in_task() && !(current->flags & PF_MEMALLOC) &&
	       pagewright_hook_constrains(pagewright_task_group(current));
}

bool __pagewright_may_collapse(struct folio *folio, struct mm_struct *mm)
{
	return pagewright_hook_may_collapse(folio_pfn(folio), pagewright_mm_group(mm));
}

bool __pagewright_fits(struct mm_struct *mm, unsigned int order)
{
	return pagewright_hook_fits(pagewright_mm_group(mm), order,
				    test_bit(MMF_COLOR_SHELTER, mm_flag_word(mm)));
}

struct folio *__pagewright_new_folio(new_folio_t get, struct folio *src, unsigned long private,
				     enum migrate_reason reason)
{
	struct pagewright_scope scope = {
		.pfn = folio_pfn(src),
		.index = src->index,
		.reason = reason,
	};
	unsigned int order = folio_order(src);
	struct folio *dst;

	/* Given NULL for a large folio, migrate_pages() splits it and tries the parts. */
	if (order && pagewright_hook_must_split(scope.pfn, order))
		return NULL;
	pagewright_enter(&scope, PAGEWRIGHT_SCOPE_MOVE);
	dst = get(src, private);
	pagewright_leave(&scope);
	if (dst)
		pagewright_hook_moved(scope.pfn, folio_pfn(dst), order);
	else if (scope.refused && !order)
		return ERR_PTR(-EBUSY);
	return dst;
}

bool __pagewright_compaction_target(struct folio *src, int goal, struct page **target)
{
	struct pagewright_scope *scope = current->pagewright_scope;
	struct pagewright_scope *outer = scope ? scope->outer : NULL;
	struct pagewright_compaction why = {
		.goal = goal,
		.last_resort = outer && outer->kind == PAGEWRIGHT_SCOPE_COMPACTION && outer->last_resort,
	};

#ifdef CONFIG_COMPACTION
	if (goal < 0)
		why.fragmentation = extfrag_for_order(folio_zone(src), pageblock_order);
#endif
	if (!pagewright_hook_compaction_target(folio_zone(src), folio_pfn(src), folio_order(src),
					       &why, target))
		return false;
	if (scope && scope->kind == PAGEWRIGHT_SCOPE_MOVE)
		scope->refused = !*target;
	return true;
}

unsigned long pagewright_swap_slot(swp_entry_t entry, unsigned int *type)
{
	*type = swp_type(entry);
	return swp_offset(entry);
}

void __pagewright_swap_cache_add(struct folio *folio, swp_entry_t entry)
{
	pagewright_hook_swapped(folio_pfn(folio), folio_order(folio), swp_type(entry),
				swp_offset(entry));
}

int pagewright_swap_resize(int type, unsigned long slots)
{
	return pagewright_hook_swap_resize(type, slots);
}
