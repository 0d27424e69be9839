/* SPDX-License-Identifier: GPL-2.0-only */
/* The C that sys.rs may call. Bindgen reads this file. */
#ifndef _PAGEWRIGHT_WBUDDY_HELPERS_H
#define _PAGEWRIGHT_WBUDDY_HELPERS_H

#include "../../rust/helpers/helpers.h"

/* helpers_dirty.c */
struct pagewright_wear_induced {
	u64 shootdowns;
	u64 faults;
};

int pagewright_wear_take_dirty(struct mm_struct *mm, unsigned long turn, unsigned long turns,
			       void (*written)(void *closure, unsigned long pfn, unsigned long count),
			       void *closure);
int pagewright_wear_quieten(struct mm_struct *mm);
struct pagewright_wear_induced pagewright_wear_take_induced(void);
bool pagewright_wear_may_be_written_unseen(struct folio *folio);

/* helpers.c */
void pagewright_wear_set_counting(bool counting);
bool pagewright_wear_folio_is_held(struct folio *folio);
bool pagewright_wear_split(struct folio *folio);
void pagewright_wear_drain(void);
unsigned long pagewright_wear_task(void);
u64 pagewright_wear_now(void);
u64 pagewright_wear_cpu_time(void);
int pagewright_wear_start_worker(void);
bool pagewright_wear_sleep(u64 ns);
void pagewright_wear_wake(void);
int pagewright_wear_add_counts_file(void);

/* Implemented in Rust: see sys.rs. */
void pagewright_hook_wear_work(void);
bool pagewright_hook_wear_record(unsigned long pfn, u32 writes);
void pagewright_hook_wear_copied(unsigned int group, unsigned long pfn, unsigned long count);
void pagewright_hook_wear_dirtied(unsigned long pfn, unsigned long count);
ssize_t pagewright_hook_wear_read(u64 offset, u8 *bytes, size_t len);
int pagewright_hook_wear_write(u64 offset, const u8 *bytes, size_t len);

#endif
