// SPDX-License-Identifier: GPL-2.0-only
/* Times loads from any frames, for timer.rs. The loads may fault, which only Linux's macros allow. */
#include "helpers.h"

#include <linux/kernfs.h>
#include <linux/memblock.h>
#include <linux/memory_hotplug.h>
#include <linux/slab.h>
#include <linux/timex.h>
#include <linux/uaccess.h>

#include "../../rust/helpers/helpers.h"

#define LINE	64
#define LINES	(PAGE_SIZE / LINE)

/* It passes over what /proc/kcore does, and over what the allocator never hands out. */
static unsigned long address_of(unsigned long pfn)
{
	struct page *page = pfn < max_pfn ? pfn_to_online_page(pfn) : NULL;

	if (!page || PageReserved(page) || PageOffline(page) || is_page_hwpoison(page) ||
	    pfn_is_unaccepted_memory(pfn))
		return 0;
	return (unsigned long)page_address(page);
}

/*
 * Until its first write, a virtual machine's frame may be the host's page of zeroes, and has that
 * page's colour. So a free frame gets its own first byte written back.
 */
static void populate(unsigned long address)
{
	struct page *page = virt_to_page((void *)address);
	struct zone *zone = page_zone(page);
	unsigned long flags;
	u8 byte;

	spin_lock_irqsave(&zone->lock, flags);
	if (is_free_buddy_page(page) && !copy_from_kernel_nofault(&byte, (void *)address, 1))
		copy_to_kernel_nofault((void *)address, &byte, 1);
	spin_unlock_irqrestore(&zone->lock, flags);
}

static void read_frames(const u64 *addresses, size_t count)
{
	pagefault_disable();
	for (size_t i = 0; i < count; i++) {
		for (size_t line = 0; addresses[i] && line < LINES; line++) {
			u8 byte;

			__get_kernel_nofault(&byte, (u8 *)addresses[i] + line * LINE, u8, next);
		}
next:;
	}
	pagefault_enable();
}

static __always_inline cycles_t counter(void)
{
	cycles_t now;

	rmb();
	now = get_cycles();
	rmb();
	return now;
}

/* Each load waits for the one before, in an order that no prefetcher follows. */
static u32 chase(unsigned long address)
{
	unsigned long zero = 0, carried = 0;
	cycles_t start;

	OPTIMIZER_HIDE_VAR(zero);
	start = counter();
	for (size_t step = 0; step < LINES; step++) {
		size_t line = (step * 37 + 11) % LINES;
		u8 byte;

		line = (line ^ line >> 3) * 29 % LINES;
		__get_kernel_nofault(&byte, (u8 *)address + line * LINE + carried, u8, unreadable);
		carried = byte & zero;
	}
	return min_t(u64, counter() - start, U32_MAX - 1);
unreadable:
	return U32_MAX;
}

/* @frames has @targets and then the evictors, and is overwritten. */
void pagewright_time_frames(u64 *frames, size_t targets, size_t count, unsigned int passes, u32 *ticks)
{
	get_online_mems();
	page_offline_freeze();
	for (size_t i = 0; i < count; i++) {
		frames[i] = address_of(frames[i]);
		if (frames[i])
			populate(frames[i]);
	}
	read_frames(frames, targets);
	while (passes--) {
		read_frames(frames + targets, count - targets);
		cond_resched();
	}
	pagefault_disable();
	for (size_t i = 0; i < targets; i++)
		ticks[i] = frames[i] ? chase(frames[i]) : U32_MAX;
	pagefault_enable();
	page_offline_thaw();
	put_online_mems();
}

/* What the last write through a descriptor found. kernfs serialises its readers and writers. */
struct reply {
	size_t count;
	u32 ticks[COLORMAP_TIMER_TARGETS];
};

static int open_timer(struct kernfs_open_file *of)
{
	of->priv = kzalloc(sizeof(struct reply), GFP_KERNEL);
	return of->priv ? 0 : -ENOMEM;
}

static void release_timer(struct kernfs_open_file *of)
{
	kfree(of->priv);
}

static ssize_t write_timer(struct kernfs_open_file *of, char *bytes, size_t len, loff_t offset)
{
	struct reply *reply = of->priv;
	int count = colormap_hook_time(bytes, len, reply->ticks);

	reply->count = max(count, 0);
	return count < 0 ? count : len;
}

static ssize_t read_timer(struct kernfs_open_file *of, char *bytes, size_t len, loff_t offset)
{
	struct reply *reply = of->priv;

	return memory_read_from_buffer(bytes, len, &offset, reply->ticks, reply->count * sizeof(u32));
}

/* For root alone, as the frames in pagemap are. */
int pagewright_add_timer_file(void)
{
	static const struct kernfs_ops ops = {
		.open = open_timer,
		.release = release_timer,
		.read = read_timer,
		.write = write_timer,
		.atomic_write_len = SZ_64K,
	};

	return pagewright_add_kernfs_file("cache_timer", 0600, &ops, NULL);
}
