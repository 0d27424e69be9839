/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * What Linux's own files call. Each hook is behind a static key, which stays off until a cgroup
 * or a mapping asks for placement, and is empty without CONFIG_PAGEWRIGHT.
 */
#ifndef _LINUX_PAGEWRIGHT_H
#define _LINUX_PAGEWRIGHT_H

#include <linux/fs.h>
#include <linux/jump_label.h>
#include <linux/migrate.h>
#include <linux/mm.h>
#include <linux/pagewright_series.h>
#include <linux/sched.h>

#ifdef CONFIG_PAGEWRIGHT

DECLARE_STATIC_KEY_FALSE(pagewright_key);
/* On once any page may have a placement or a colouring, until the first key goes off. */
DECLARE_STATIC_KEY_FALSE(pagewright_placing_key);
/* On while anything mirrors the free lists: see rust/engine/mirror.rs. */
DECLARE_STATIC_KEY_FALSE(pagewright_mirrored_key);
/* On while exclusive groups withhold frames from everyone else: see rust/engine/withheld.rs. */
DECLARE_STATIC_KEY_FALSE(pagewright_withheld_key);

/* Off while the hooks are on only for preferences. Plain pages then need no owners. */
extern bool pagewright_owning;
/* On while mappings keep to some colours: see rust/engine/alloc/balance.rs. */
extern bool pagewright_balancing;

#define pagewright_active()	static_branch_unlikely(&pagewright_key)
#define pagewright_places()	static_branch_unlikely(&pagewright_placing_key)
#define pagewright_mirrored()	static_branch_unlikely(&pagewright_mirrored_key)
#define pagewright_withholds()	static_branch_unlikely(&pagewright_withheld_key)

#ifdef CONFIG_PAGEWRIGHT_COLORMAP
#define VM_COLOR_SPREAD		_BITUL(57)	/* Pages go round the colours that are not restricted */
#else
#define VM_COLOR_SPREAD		VM_NONE
#endif

/* Bits of mm->flags, above Linux's own. */
#define MMF_COLOR_SHELTER	56	/* See PR_COLOR_SHELTER */
#define MMF_MOVING		57	/* See LiveMm::moving() in rust/sys/mm.rs */
#define MMF_MOVING_TURN		58	/* Tells one batch of those moves from the next */
#define MMF_HAS_QUIET_TABLES	59	/* Some page table may be quiet: see mm/wbuddy/helpers_dirty.c */
/* On 6.12 MMF_INIT_MASK is sign-extended, so a new address space would inherit these. */
#define MMF_PAGEWRIGHT_MASK	GENMASK(MMF_HAS_QUIET_TABLES, MMF_COLOR_SHELTER)

/* See MappingKind in rust/sys/mm.rs. */
enum pagewright_mapping_kind {
	PAGEWRIGHT_MAPPING_SHARED,
	PAGEWRIGHT_MAPPING_ORDINARY,
	PAGEWRIGHT_MAPPING_SHELTERED,
	PAGEWRIGHT_MAPPING_RESTRICTED,
	PAGEWRIGHT_MAPPING_SPREAD,
};

/* vma_is_anon_shmem() is also true of a memfd or a deleted file, which may be anyone's. */
static inline bool pagewright_is_shared_anon(struct vm_area_struct *vma)
{
	return vma_is_anon_shmem(vma) && IS_PRIVATE(file_inode(vma->vm_file));
}

static inline u8 pagewright_mapping_kind(struct vm_area_struct *vma)
{
	if (unlikely(vma->vm_flags & (VM_COLOR_RESTRICT | VM_COLOR_SPREAD | VM_MAYSHARE))) {
		if (vma->vm_flags & VM_COLOR_RESTRICT)
			return PAGEWRIGHT_MAPPING_RESTRICTED;
		if (vma->vm_flags & VM_COLOR_SPREAD)
			return PAGEWRIGHT_MAPPING_SPREAD;
		if (!pagewright_is_shared_anon(vma))
			return PAGEWRIGHT_MAPPING_SHARED;
	}
	return PAGEWRIGHT_MAPPING_ORDINARY + test_bit(MMF_COLOR_SHELTER, mm_flag_word(vma->vm_mm));
}

/* The members of struct pagewright_scope that each kind fills in. */
enum pagewright_scope_kind {
	PAGEWRIGHT_SCOPE_VMA,		/* mm, index, mapping */
	PAGEWRIGHT_SCOPE_SWAP_PTE,	/* the same, and entry */
	PAGEWRIGHT_SCOPE_SWAP_SLOT,	/* entry */
	PAGEWRIGHT_SCOPE_SWAP_SHMEM,	/* entry */
	PAGEWRIGHT_SCOPE_MM,		/* mm */
	PAGEWRIGHT_SCOPE_GROUP,		/* id */
	PAGEWRIGHT_SCOPE_PAGE_CACHE,
	PAGEWRIGHT_SCOPE_MOVE,		/* pfn, index, reason, refused */
	PAGEWRIGHT_SCOPE_BATCH,		/* id, recolor */
	PAGEWRIGHT_SCOPE_COMPACTION,	/* last_resort */
	PAGEWRIGHT_SCOPE_EXEMPT,
};

/* What the current task is allocating for. Scopes live on its stack, and nest. */
struct pagewright_scope {
	struct pagewright_scope *outer;
	u8 kind;
	bool entered;
	bool memalloc;			/* PF_MEMALLOC was set on entry */
	u8 mapping;			/* enum pagewright_mapping_kind */
	bool recolor;
	bool last_resort;
	bool refused;			/* set if placement leaves the page no target */
	u32 id;
	enum migrate_reason reason;
	struct mm_struct *mm;
	pgoff_t index;
	unsigned long pfn;
	swp_entry_t entry;
};

static inline void pagewright_enter(struct pagewright_scope *scope,
				    enum pagewright_scope_kind kind)
{
	scope->outer = current->pagewright_scope;
	scope->kind = kind;
	scope->entered = true;
	scope->memalloc = current->flags & PF_MEMALLOC;
	current->pagewright_scope = scope;
}

static inline void pagewright_leave(struct pagewright_scope *scope)
{
	if (unlikely(scope->entered))
		current->pagewright_scope = scope->outer;
}

static inline void pagewright_name_page(struct pagewright_scope *scope,
					struct vm_area_struct *vma, unsigned long address)
{
	scope->mm = vma->vm_mm;
	scope->index = vma->vm_pgoff + ((address - vma->vm_start) >> PAGE_SHIFT);
	scope->mapping = pagewright_mapping_kind(vma);
}

/* Enters a scope that lasts to the end of the block. FILL sets the members of its kind. */
#define PAGEWRIGHT_SCOPE(kind, fill...)						\
	struct pagewright_scope __scope __uninitialized __cleanup(pagewright_leave); \
	do {									\
		__scope.entered = false;					\
		if (pagewright_active()) {					\
			fill;							\
			pagewright_enter(&__scope, PAGEWRIGHT_SCOPE_##kind);	\
		}								\
	} while (0)

/* Whether an allocation goes through pagewright_hook_allocate(). */
static __always_inline bool pagewright_serves(unsigned int order)
{
	struct pagewright_scope *scope;

	if (!pagewright_active())
		return false;
	if (READ_ONCE(pagewright_owning) || order)
		return true;
	scope = current->pagewright_scope;
	return scope && (scope->kind == PAGEWRIGHT_SCOPE_VMA ?
			 scope->mapping >= PAGEWRIGHT_MAPPING_SHELTERED :
			 scope->kind != PAGEWRIGHT_SCOPE_PAGE_CACHE);
}

/* Implemented in Rust: see rust/sys/hooks.rs. */
void pagewright_hook_block_added(unsigned int zone, unsigned long pfn, unsigned int order, int mt);
void pagewright_hook_block_removed(unsigned int zone, unsigned long pfn, unsigned int order, int mt);
int pagewright_hook_merge_class(unsigned long pfn);
bool pagewright_hook_holds_block(unsigned long pfn, unsigned int zone);
bool pagewright_hook_is_scattered(unsigned long pfn);

/* Implemented in Rust: see rust/sys/withheld.rs. */
bool pagewright_hook_fits_common(unsigned int order);
bool pagewright_hook_is_withheld(unsigned long pfn, unsigned int order);
bool pagewright_hook_is_closed(unsigned int zone);
bool pagewright_hook_lacks_block(unsigned int zone, unsigned int order, bool cma);
unsigned long pagewright_hook_withheld_free(unsigned int zone, bool cma);
unsigned long pagewright_hook_withheld_cache(unsigned int zone);
unsigned long pagewright_hook_common_share(unsigned int zone, unsigned long pages);
bool pagewright_hook_spares_page(unsigned long pfn);
bool pagewright_hook_spares_group(unsigned int group);
void pagewright_hook_killed_in_common(void);

bool __pagewright_free_page(struct page *page, unsigned int order);
void __pagewright_free_unlisted(struct page *page, unsigned int order);
void __pagewright_free_folios(struct folio_batch *folios);
void pagewright_drain_sets(struct zone *zone, bool force);
void pagewright_drain_sets_of(int cpu, struct zone *zone);
bool pagewright_decay_sets(void);
bool __pagewright_fits(struct mm_struct *mm, unsigned int order);
bool __pagewright_constrains_current(void);
bool __pagewright_may_collapse(struct folio *folio, struct mm_struct *mm);
struct folio *__pagewright_new_folio(new_folio_t get, struct folio *src, unsigned long private,
				     enum migrate_reason reason);
bool __pagewright_compaction_target(struct folio *src, int goal, struct page **target);
void __pagewright_swap_cache_add(struct folio *folio, swp_entry_t entry);
int pagewright_swap_resize(int type, unsigned long slots);
unsigned long __pagewright_withheld_pages(int nid, bool free);
struct pagewright_shrink;
bool __pagewright_passes_over(struct pagewright_shrink *job, struct folio *folio);
bool pagewright_oom_eligible(struct task_struct *process);
bool pagewright_oom_reports(struct task_struct *victim);

static inline unsigned int pagewright_id_of_zone(struct zone *zone)
{
	return zone_to_nid(zone) << ZONES_SHIFT | zone_idx(zone);
}

static inline unsigned int pagewright_zone_id(const struct page *page)
{
	return page_to_nid(page) << ZONES_SHIFT | page_zonenum(page);
}

static __always_inline void pagewright_block_added(struct page *page, unsigned int order, int mt)
{
	if (pagewright_mirrored())
		pagewright_hook_block_added(pagewright_zone_id(page), page_to_pfn(page), order, mt);
}

static __always_inline void pagewright_block_removed(struct page *page, unsigned int order, int mt)
{
	if (pagewright_mirrored())
		pagewright_hook_block_removed(pagewright_zone_id(page), page_to_pfn(page), order, mt);
}

/* True if a prepared page has been freed elsewhere than to Linux's per-CPU lists. */
#define pagewright_free_page(page, order) \
	(pagewright_places() && __pagewright_free_page(page, order))

static inline void pagewright_free_unlisted(struct page *page, unsigned int order)
{
	if (pagewright_places())
		__pagewright_free_unlisted(page, order);
}

static inline void pagewright_free_folios(struct folio_batch *folios)
{
	if (pagewright_places())
		__pagewright_free_folios(folios);
}

/* Whether a block has a withheld frame in it. */
#define pagewright_is_withheld(pfn, order) \
	(pagewright_withholds() && pagewright_hook_is_withheld(pfn, order))

/* Whether Linux keeps blocks of this order out of withheld frames. It does if one fits elsewhere. */
#define pagewright_filters(order) \
	(pagewright_withholds() && pagewright_hook_fits_common(order))

/* Whether pagewright_hook_next_run() chooses what fills Linux's per-CPU lists of this order. */
#define pagewright_chooses_runs(order) \
	((pagewright_filters(order) || (pagewright_mirrored() && READ_ONCE(pagewright_balancing))) && \
	 !(order))

/* Whether a program's preference has put the folio where a pin would spoil a huge page of its own. */
#define pagewright_is_scattered(folio) \
	(pagewright_places() && pagewright_hook_is_scattered(folio_pfn(folio)))

#define pagewright_is_closed(zone) \
	(pagewright_withholds() && pagewright_hook_is_closed(pagewright_id_of_zone(zone)))

/* Whether the zone has no free block of this order but what is withheld. */
#define pagewright_lacks_block(zone, order, cma) \
	(pagewright_withholds() && pagewright_hook_lacks_block(pagewright_id_of_zone(zone), order, cma))

#define pagewright_withheld_free(zone, cma) \
	(pagewright_withholds() ? pagewright_hook_withheld_free(pagewright_id_of_zone(zone), cma) : 0)

/* A watermark, for the part of the zone that is not withheld. */
#define pagewright_common_mark(zone, mark) \
	(pagewright_withholds() ? pagewright_hook_common_share(pagewright_id_of_zone(zone), mark) : (mark))

/* What is left of @pages without the withheld page cache, and with @free the withheld free pages. */
#define pagewright_less_withheld(pages, nid, free) \
	((pages) - (pagewright_withholds() ? min_t(long, pages, __pagewright_withheld_pages(nid, free)) : 0))

/* Whether reclaim is for some frames, and the folio is not in them. */
#define pagewright_passes_over(sc, folio) \
	(unlikely((sc)->frames) && __pagewright_passes_over((sc)->frames, folio))

/* Whether freeing the folio would do nothing for a machine that is short of memory. */
#define pagewright_spares(sc, folio) \
	(pagewright_withholds() && !(sc)->frames && pagewright_hook_spares_page(folio_pfn(folio)))

#define pagewright_constrains_current() \
	(pagewright_active() && __pagewright_constrains_current())

/* Whether the frames of a process have a block of this order, free or not. */
#define pagewright_fits(mm, order) \
	(!pagewright_active() || __pagewright_fits(mm, order))

/* Whether a pageblock has a placed page that compaction has nowhere to move to. */
#define pagewright_holds_block(pfn, zone) \
	(pagewright_active() && pagewright_hook_holds_block(pfn, zone))

#define pagewright_may_collapse(folio, mm) \
	(!pagewright_active() || __pagewright_may_collapse(folio, mm))

/* get(), but ERR_PTR(-EBUSY) if placement leaves this one page no target. */
#define pagewright_new_folio(get, src, private, reason) \
	(pagewright_active() ? __pagewright_new_folio(get, src, private, reason) : get(src, private))

/* True if placement decides. *target is then a page off the free lists, or NULL. */
#define pagewright_compaction_target(src, goal, target) \
	(pagewright_active() && __pagewright_compaction_target(src, goal, target))

static inline void pagewright_swap_cache_add(struct folio *folio, swp_entry_t entry)
{
	if (pagewright_active())
		__pagewright_swap_cache_add(folio, entry);
}

/* memcmp_pages(), except that pages with different placements are never equal. */
static inline int pagewright_compare_pages(struct page *a, struct page *b)
{
	int order = 0;

	if (pagewright_active())
		order = pagewright_hook_merge_class(page_to_pfn(a)) -
			pagewright_hook_merge_class(page_to_pfn(b));
	return order ?: memcmp_pages(a, b);
}

#else /* !CONFIG_PAGEWRIGHT */

#define VM_COLOR_SPREAD					VM_NONE
#define MMF_PAGEWRIGHT_MASK				0UL
#define pagewright_active()				false
#define pagewright_serves(order)			false
#define pagewright_chooses_runs(order)			false
#define pagewright_is_scattered(folio)			false
#define pagewright_places()				false
#define pagewright_mirrored()				false
#define pagewright_withholds()				false
#define PAGEWRIGHT_SCOPE(kind, fill...)			do { } while (0)
#define pagewright_block_added(page, order, mt)		do { } while (0)
#define pagewright_block_removed(page, order, mt)	do { } while (0)
#define pagewright_free_page(page, order)		false
#define pagewright_free_unlisted(page, order)		do { } while (0)
#define pagewright_free_folios(folios)			do { } while (0)
#define pagewright_drain_sets(zone, force)		do { } while (0)
#define pagewright_drain_sets_of(cpu, zone)		do { } while (0)
#define pagewright_decay_sets()				false
#define pagewright_fits(mm, order)			true
#define pagewright_holds_block(pfn, zone)		false
#define pagewright_is_withheld(pfn, order)		false
#define pagewright_filters(order)			false
#define pagewright_is_closed(zone)			false
#define pagewright_lacks_block(zone, order, cma)	false
#define pagewright_withheld_free(zone, cma)		0
#define pagewright_common_mark(zone, mark)		(mark)
#define pagewright_less_withheld(pages, nid, free)	(pages)
#define pagewright_passes_over(sc, folio)		false
#define pagewright_spares(sc, folio)			false
#define pagewright_oom_eligible(process)		true
#define pagewright_oom_reports(victim)			false
#define pagewright_constrains_current()			false
#define pagewright_may_collapse(folio, mm)		true
#define pagewright_new_folio(get, src, private, reason)	get(src, private)
#define pagewright_compaction_target(src, goal, target)	false
#define pagewright_swap_cache_add(folio, entry)		do { } while (0)
#define pagewright_compare_pages(a, b)			memcmp_pages(a, b)

static inline int pagewright_swap_resize(int type, unsigned long slots)
{
	return 0;
}

#endif /* CONFIG_PAGEWRIGHT */

/* Linux 7's vm.defrag_mode. It would reclaim in vain for whole pageblocks where none is common. */
#define pagewright_defrag_mode() \
	(defrag_mode && (!pagewright_withholds() || pagewright_filters(pageblock_order)))

#define PAGEWRIGHT_FOR_VMA(vma, address) \
	PAGEWRIGHT_SCOPE(VMA, pagewright_name_page(&__scope, vma, address))
#define PAGEWRIGHT_FOR_SWAP_PTE(vma, address, swap) \
	PAGEWRIGHT_SCOPE(SWAP_PTE, pagewright_name_page(&__scope, vma, address), __scope.entry = swap)
#define PAGEWRIGHT_FOR_SWAP_SLOT(swap)	PAGEWRIGHT_SCOPE(SWAP_SLOT, __scope.entry = swap)
#define PAGEWRIGHT_FOR_SWAP_SHMEM(swap)	PAGEWRIGHT_SCOPE(SWAP_SHMEM, __scope.entry = swap)
#define PAGEWRIGHT_FOR_MM(process)	PAGEWRIGHT_SCOPE(MM, __scope.mm = process)
#define PAGEWRIGHT_FOR_PAGE_CACHE()	PAGEWRIGHT_SCOPE(PAGE_CACHE)
#define PAGEWRIGHT_EXEMPT()		PAGEWRIGHT_SCOPE(EXEMPT)

#endif /* _LINUX_PAGEWRIGHT_H */
