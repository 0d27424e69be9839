/* SPDX-License-Identifier: GPL-2.0-only */
/* The C that sys.rs may call, besides <linux/colormap.h>. Bindgen reads this file. */
#ifndef _PAGEWRIGHT_COLORMAP_HELPERS_H
#define _PAGEWRIGHT_COLORMAP_HELPERS_H

#include <linux/colormap.h>

/* What Intel's CPUID leaf 4 says of a cache. It is all zero on any other processor. */
struct colormap_cache {
	/* The span of addresses after which its sets repeat. */
	unsigned long way_bytes;
	/* The leaf's "complex cache indexing" bit. */
	bool is_hashed;
	bool is_virtual;
};

struct colormap_cache pagewright_last_level_cache(void);
int pagewright_test_accessed(const u64 *addresses, size_t count, u8 *states);
struct mm_struct *pagewright_set_shelter(bool on);
bool pagewright_has_shelter(struct mm_struct *mm);
void pagewright_queue_color_work(bool stop, unsigned int ms);

#define COLORMAP_TIMER_TARGETS	256

int pagewright_add_timer_file(void);
void pagewright_time_frames(u64 *frames, size_t targets, size_t count, unsigned int passes, u32 *ticks);

/* Implemented in Rust: see sys.rs. */
int colormap_hook_advised(struct mm_struct *mm, unsigned long start, unsigned long end);
void colormap_hook_work(bool stop);
int colormap_hook_time(const u8 *request, size_t len, u32 *ticks);

#endif
