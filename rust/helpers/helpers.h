/* SPDX-License-Identifier: GPL-2.0-only */
/* All the C that rust/sys may call. Bindgen reads this file. */
#ifndef _PAGEWRIGHT_HELPERS_H
#define _PAGEWRIGHT_HELPERS_H

#include <linux/seq_file.h>
#include <linux/swap.h>

#include "mm/allocator.h"

/* Macros that bindgen cannot evaluate. */
enum {
	PAGEWRIGHT_MAX_ORDER = MAX_PAGE_ORDER,
	PAGEWRIGHT_ZONE_IDS = MAX_NUMNODES << ZONES_SHIFT,
	PAGEWRIGHT_ZONES_SHIFT = ZONES_SHIFT,
	PAGEWRIGHT_NODE_WORDS = BITS_TO_LONGS(MAX_NUMNODES),
	PAGEWRIGHT_SWAP_TYPES = MAX_SWAPFILES,
	PAGEWRIGHT_MIGRATE_UNMOVABLE = MIGRATE_UNMOVABLE,
	PAGEWRIGHT_MIGRATE_MOVABLE = MIGRATE_MOVABLE,
	PAGEWRIGHT_MIGRATE_RECLAIMABLE = MIGRATE_RECLAIMABLE,
	PAGEWRIGHT_MIGRATE_HIGHATOMIC = MIGRATE_HIGHATOMIC,
#ifdef CONFIG_CMA
	PAGEWRIGHT_MIGRATE_CMA = MIGRATE_CMA,
#else
	PAGEWRIGHT_MIGRATE_CMA = MIGRATE_TYPES,
#endif
	PAGEWRIGHT_GFP_KERNEL = GFP_KERNEL,
	PAGEWRIGHT_GFP_USER = GFP_HIGHUSER_MOVABLE,
	PAGEWRIGHT_GFP_HUGE = GFP_TRANSHUGE_LIGHT,
	PAGEWRIGHT_GFP_MOVABLE = __GFP_MOVABLE,
	PAGEWRIGHT_GFP_HARDWALL = __GFP_HARDWALL,
	PAGEWRIGHT_GFP_HIGHMEM = __GFP_HIGHMEM,
	PAGEWRIGHT_GFP_WAKE = __GFP_KSWAPD_RECLAIM,
	PAGEWRIGHT_GFP_BLOCK = __GFP_DIRECT_RECLAIM,
	PAGEWRIGHT_GFP_IO = __GFP_IO,
	PAGEWRIGHT_GFP_FS = __GFP_FS,
	PAGEWRIGHT_GFP_NORETRY = __GFP_NORETRY,
	PAGEWRIGHT_GFP_MAYFAIL = __GFP_RETRY_MAYFAIL,
	PAGEWRIGHT_GFP_NOFAIL = __GFP_NOFAIL,
	PAGEWRIGHT_GFP_NOWARN = __GFP_NOWARN,
	PAGEWRIGHT_GFP_THISNODE = __GFP_THISNODE,
};

/* machine.c */
void pagewright_rcu_lock(void);
void pagewright_rcu_unlock(void);
void pagewright_cpus_lock(void);
void pagewright_cpus_unlock(void);
void pagewright_set_key(struct static_key_false *key, bool on);
void pagewright_set_active(bool active);
void pagewright_set_placing(bool placing);
void pagewright_set_mirrored(bool mirrored);
void pagewright_set_withheld(bool withheld);
void pagewright_set_owning(bool owning);
void pagewright_set_balancing(bool balancing);
void pagewright_cond_resched(void);
void pagewright_sleep_killable(unsigned int ms);
u64 pagewright_now_ms(void);
bool pagewright_task_is_dying(void);
u32 pagewright_task_user(void);
bool pagewright_task_is_real_time(void);
bool pagewright_task_is_exiting(void);
bool pagewright_task_can_back_out(void);
bool pagewright_oom_trylock(void);
void pagewright_oom_unlock(void);
char *pagewright_boot_parameter(const char *name);

enum pagewright_hotplug {
	PAGEWRIGHT_COMING,
	PAGEWRIGHT_CAME,
	PAGEWRIGHT_LEAVING,
	PAGEWRIGHT_GONE,
};

int pagewright_hook_memory_changes(unsigned int step, unsigned int zone, unsigned long start,
				   unsigned long end);

/* percpu.c */
s64 *pagewright_percpu_alloc(size_t count);
s64 pagewright_percpu_add(s64 *pointer, s64 amount);
void pagewright_percpu_set(s64 *pointer, s64 value);
s64 pagewright_percpu_sum(s64 *pointer, bool clear);
unsigned int pagewright_online_cpus(void);

/* zone.c */
struct pagewright_zone_pages {
	unsigned long managed;
	unsigned long free;
	unsigned long min;
	unsigned long low;
	unsigned long high;
	unsigned long reserve;		/* what is kept from requests that could use a higher zone */
};

enum pagewright_frame {
	PAGEWRIGHT_FRAME_CACHE,		/* on an LRU list of file pages */
	PAGEWRIGHT_FRAME_SLAB,
	PAGEWRIGHT_FRAME_OTHER,
};

struct pagewright_zone_pages pagewright_zone_pages(struct zone *zone, unsigned int highest);
enum pagewright_frame pagewright_frame_kind(unsigned long pfn);
bool pagewright_frame_is_free(unsigned long pfn);
struct zone *pagewright_zone(unsigned int id);
void pagewright_rank_node(unsigned int nid, bool ranked);
bool pagewright_frame_is_ranked(unsigned long pfn);
bool pagewright_node_is_ranked(unsigned int nid);
unsigned int pagewright_node_ids(void);
unsigned long pagewright_zone_lock(struct zone *zone);
void pagewright_zone_unlock(struct zone *zone, unsigned long flags);
int pagewright_free_block_at(struct zone *zone, unsigned long pfn, int *mt);
unsigned long pagewright_next_free_block(struct zone *zone, unsigned int order, int mt,
					 unsigned long after);
unsigned int pagewright_pageblock_order(void);
bool pagewright_frame_is_online(unsigned long pfn);
void pagewright_drain(struct zone *zone);
struct page *pagewright_alloc(gfp_t gfp, unsigned int order);
void pagewright_free(struct page *page, unsigned int order);
unsigned long pagewright_page_pfn(struct page *page);

/* folio.c */
struct pagewright_folio {
	struct folio *folio;
	unsigned long pfn;
	unsigned int order;
	bool anon;
	bool file;			/* page cache that a file backs, so not tmpfs */
	bool lru;
	bool unwritten;			/* dirty, or under writeback */
	bool unevictable;
	bool pinned;
};

/* What reclaim asks of a folio besides. */
struct pagewright_folio_use {
	bool swap_backed;
	bool can_swap;
	bool idle;
	bool mapped;
	bool cma;
	bool below_min;
	bool below_low;
};

bool pagewright_folio_get(unsigned long pfn, bool lru_only, struct pagewright_folio *facts);
struct pagewright_folio_use pagewright_folio_use(struct folio *folio, unsigned int group);
bool pagewright_folio_split(struct folio *folio);
void pagewright_putback_unevictable(struct list_head *folios);
unsigned long pagewright_evict(struct list_head *folios, u32 avoid);
void pagewright_folio_put(struct folio *folio);
bool pagewright_folio_isolate(struct folio *folio, struct list_head *list);
void pagewright_putback(struct list_head *folios);
unsigned long pagewright_migrate(struct list_head *folios, bool in_reclaim, bool recolor);
void pagewright_drain_lru(bool all_cpus);
void pagewright_start_writeback(void);

/* hooks.c */
void pagewright_scope_enter_group(struct pagewright_scope *scope, u16 group);
void pagewright_scope_leave(struct pagewright_scope *scope);
unsigned long pagewright_swap_slot(swp_entry_t entry, unsigned int *type);
bool pagewright_hook_constrains(unsigned int group);
bool pagewright_hook_fits(unsigned int group, unsigned int order, bool sheltered);
bool pagewright_hook_may_collapse(unsigned long pfn, unsigned int group);
bool pagewright_hook_must_split(unsigned long pfn, unsigned int order);
void pagewright_hook_moved(unsigned long from, unsigned long to, unsigned int order);

struct pagewright_compaction {
	int goal;			/* an order, or -1 for as many free pageblocks as can be had */
	unsigned int fragmentation;	/* without a goal: extfrag_for_order() of a pageblock */
	bool last_resort;
};

bool pagewright_hook_compaction_target(struct zone *zone, unsigned long pfn, unsigned int order,
				       const struct pagewright_compaction *why,
				       struct page **target);
void pagewright_hook_swapped(unsigned long pfn, unsigned int order, unsigned int type,
			     unsigned long offset);
int pagewright_hook_swap_resize(unsigned int type, unsigned long slots);

/* pagewalk.c */
struct pagewright_mapped {
	unsigned long pfn;
	unsigned long count;
	unsigned long address;
	pgoff_t index;
	unsigned int order;		/* of the folio that the pages are part of */
	u8 mapping;			/* enum pagewright_mapping_kind */
	bool anon;
	bool shared_anon;
	bool exclusive;
};

unsigned int pagewright_mm_group(struct mm_struct *mm);
int pagewright_walk_mm(struct mm_struct *mm, unsigned long start, unsigned long end,
		       bool (*visit)(void *closure, const struct pagewright_mapped *pages),
		       void *closure, struct list_head *isolated);
int pagewright_mm_begin_moves(struct mm_struct *mm);
void pagewright_mm_end_moves(struct mm_struct *mm);
int pagewright_mm_wait_for_moves(struct mm_struct *mm);

/* cgroup.c */
void pagewright_group_path(unsigned int group, char *buf, size_t size);
void pagewright_group_notify(unsigned int group);
void pagewright_group_zones(unsigned int group, struct pagewright_zones *zones);
void pagewright_group_for_each_mm(unsigned int group,
				  bool (*visit)(void *closure, struct mm_struct *mm), void *closure);
void pagewright_group_settle_soon(unsigned int group);
int pagewright_hook_group_added(unsigned int group, unsigned int parent);
void pagewright_hook_group_entered(unsigned int group);
bool pagewright_hook_group_removed(unsigned int group);
int pagewright_hook_group_settles(unsigned int group);
void pagewright_hook_group_freed(unsigned int group);

struct pagewright_css {
	struct cgroup_subsys_state css;
	struct cgroup_file events;
	/* Two ways to call pagewright_hook_group_settles() once cgroup_mutex is free. */
	struct callback_head on_return;
	struct work_struct later;
	struct work_struct worker;
};

/* worker.c */
void pagewright_init_worker(struct pagewright_css *group);
bool pagewright_wake_worker(unsigned int group);
void pagewright_wait_for_change(const u32 *word, u32 seen, unsigned int ms);
void pagewright_wake_waiters(void);
void pagewright_hook_reclaim(unsigned int group);

/* trace.c */
void pagewright_trace_wait(unsigned int group, unsigned int order);
void pagewright_trace_outside(unsigned int group, unsigned long pages);
void pagewright_trace_make_room(unsigned int group, unsigned int level, unsigned long freed);

/* settings.c */
void pagewright_settings_lock(void);
bool pagewright_settings_trylock(void);
void pagewright_settings_unlock(void);
bool pagewright_task_is_trusted(void);
void pagewright_run_aside(void (*run)(void *closure), void *closure);

/* files.c */
enum {
	PAGEWRIGHT_FILE_READ = 1,
	PAGEWRIGHT_FILE_WRITE = 2,
	PAGEWRIGHT_FILE_NOT_ON_ROOT = 4,
	PAGEWRIGHT_FILE_EVENTS = 8,
};

int pagewright_add_cgroup_file(const char *name, unsigned int flags, const void *file);
int pagewright_add_kernfs_file(const char *name, umode_t mode, const struct kernfs_ops *ops,
			       void *data);
int pagewright_add_sysfs_file(const char *name, unsigned int flags, const void *file);
int pagewright_add_debugfs_file(const char *name, unsigned int flags, const void *file);
void pagewright_file_print(struct seq_file *seq, const u8 *text, size_t len);
int pagewright_hook_file_show(const void *file, unsigned int group, struct seq_file *seq);
int pagewright_hook_file_store(const void *file, unsigned int group, bool privileged,
			       const u8 *text, size_t len, loff_t offset, void **draft);
void pagewright_hook_file_release(void *draft);

/* kunit.c */
void pagewright_kunit_fail(const char *message);
struct page *pagewright_kunit_alloc_nolock(void);
void pagewright_kunit_free_nolock(struct page *page, unsigned int order);

#endif
