/* SPDX-License-Identifier: GPL-2.0-only */
/* The C that sys.rs may call, besides <linux/colormap.h>. Bindgen reads this file. */
#ifndef _PAGEWRIGHT_COLORMAP_HELPERS_H
#define _PAGEWRIGHT_COLORMAP_HELPERS_H

#include <linux/colormap.h>

unsigned long pagewright_cache_way_bytes(void);
int pagewright_test_accessed(const u64 *addresses, size_t count, u8 *states);
struct mm_struct *pagewright_set_shelter(bool on);
bool pagewright_has_shelter(struct mm_struct *mm);
void pagewright_queue_color_work(bool stop, unsigned int ms);

/* Implemented in Rust: see sys.rs. */
int colormap_hook_advised(struct mm_struct *mm, unsigned long start, unsigned long end);
void colormap_hook_work(bool stop);

#endif
