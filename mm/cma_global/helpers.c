// SPDX-License-Identifier: GPL-2.0-only
/* Helpers that reserve the areas at boot, lend them to the page allocator and take pages back. */
#include "helpers.h"

#include <linux/cma.h>
#include <linux/cma_global.h>
#include <linux/efi.h>
#include <linux/memblock.h>
#include <linux/of_fdt.h>
#include <linux/of_reserved_mem.h>
#include <linux/sort.h>
#include <asm/sections.h>
#include <asm/setup.h>

#include "../../rust/helpers/mm/internals.h"

static struct pagewright_cma_boot boot __ro_after_init;
static const char *areas_text __initdata, *mode_text __initdata;

static int __init note_areas(char *text)
{
	areas_text = text ?: "";
	return 0;
}
early_param("cma_global", note_areas);

static int __init note_mode(char *text)
{
	mode_text = text ?: "";
	return 0;
}
early_param("cma_global.mode", note_mode);

const struct pagewright_cma_boot *pagewright_cma_booted(void)
{
	return &boot;
}

/* Where the kernel is, if KASLR has chosen that, and otherwise nowhere. */
static struct pagewright_cma_span __init random_image(void)
{
#if defined(CONFIG_RANDOMIZE_BASE) && defined(CONFIG_X86)
	bool is_random = boot_params.hdr.loadflags & KASLR_FLAG;
#elif defined(CONFIG_RANDOMIZE_BASE)
	/* Only the EFI stub moves the image. Without it, just the virtual address is random. */
	bool is_random = kaslr_enabled() && efi_enabled(EFI_BOOT);
#else
	bool is_random = false;
#endif

	if (!is_random)
		return (struct pagewright_cma_span){};
	return (struct pagewright_cma_span){ __pa_symbol(_text), __pa_symbol(_end) };
}

/*
 * Runs just before memblock hands over to the page allocator. With several nodes it runs earlier,
 * before each node's own tables go to the top of that node, where no area could then cross.
 */
void __init cma_global_reserve(void)
{
	static struct pagewright_cma_span free[256] __initdata;
	static bool done __initdata;
	const u64 granule = CMA_MIN_ALIGNMENT_BYTES;
	phys_addr_t start, end;
	size_t count = 0;
	u64 i;

	if (done || (!areas_text && !mode_text))
		return;
	done = true;
	/* Rounding comes before merging, which leaves out a pageblock that two nodes share. */
	for_each_free_mem_range(i, NUMA_NO_NODE, MEMBLOCK_NONE, &start, &end, NULL) {
		start = round_up(start, granule);
		end = round_down(end, granule);
		if (start >= end)
			continue;
		if (count && free[count - 1].end == start)
			free[count - 1].end = end;
		else if (count < ARRAY_SIZE(free))
			free[count++] = (struct pagewright_cma_span){ start, end };
	}
	pagewright_hook_cma_plan(areas_text, mode_text, free, count, random_image(), granule, &boot);

	for (i = 0; i < boot.count; i++) {
		u64 base = boot.areas[i].start, size = boot.areas[i].end - base;

		/* memblock may have grown its own table into the range meanwhile. */
		if (memblock_is_region_reserved(base, size) || memblock_reserve(base, size))
			goto undo;
		accept_memory(base, size);
	}
	return;
undo:
	while (i--)
		memblock_phys_free(boot.areas[i].start, boot.areas[i].end - boot.areas[i].start);
	boot.count = 0;
	strscpy((char *)boot.complaint, "cma_global: memblock could not reserve the areas",
		sizeof(boot.complaint));
}

static struct pagewright_cma_span tree_areas[PAGEWRIGHT_CMA_TREE_AREAS] __initdata;
static size_t tree_count __initdata;

/* x86 calls the regions' functions without having reserved them. */
#if defined(CONFIG_OF_RESERVED_MEM) && !defined(CONFIG_X86)
/* A bad region stays reserved. After an error Linux would free it, with what others have of it. */
static int __init note_tree_area(unsigned long node, struct reserved_mem *rmem)
{
	const char *fault = NULL;

	if (!of_get_flat_dt_prop(node, "reusable", NULL) ||
	    of_get_flat_dt_prop(node, "no-map", NULL))
		fault = "it must be reusable, and not no-map";
	else if (!IS_ALIGNED(rmem->base | rmem->size, CMA_MIN_ALIGNMENT_BYTES))
		fault = "its base and size must be multiples of a pageblock";
	else if (!memblock_is_region_memory(rmem->base, rmem->size))
		fault = "it is not all RAM";
	else if (tree_count == ARRAY_SIZE(tree_areas))
		fault = "there are too many";
	for (size_t i = 0; i < tree_count; i++)
		if (tree_areas[i].start < rmem->base + rmem->size && rmem->base < tree_areas[i].end)
			fault = "it overlaps an earlier area";
	if (fault)
		pr_err("cma_global: ignoring %s: %s\n", rmem->name, fault);
	else
		tree_areas[tree_count++] =
			(struct pagewright_cma_span){ rmem->base, rmem->base + rmem->size };
	return 0;
}

#if LINUX_VERSION_MAJOR >= 7
static const struct reserved_mem_ops tree_area_ops __refconst = { .node_init = note_tree_area };
RESERVEDMEM_OF_DECLARE(cma_global, "pagewright,cma-global", &tree_area_ops);
#else
static int __init note_own_node(struct reserved_mem *rmem)
{
	return note_tree_area(rmem->fdt_node, rmem);
}
RESERVEDMEM_OF_DECLARE(cma_global, "pagewright,cma-global", note_own_node);
#endif
#endif

static int __init by_address(const void *a, const void *b)
{
	const struct pagewright_cma_span *one = a, *other = b;

	return (one->start > other->start) - (one->start < other->start);
}

/* Nodes were not known yet when the device tree was read. */
static bool __init splits_a_pageblock(const struct pagewright_cma_span *area)
{
	for (unsigned long pfn = PHYS_PFN(area->start); pfn < PHYS_PFN(area->end); pfn += pageblock_nr_pages)
		if (!pagewright_cma_same_zone(pfn, pfn + pageblock_nr_pages - 1))
			return true;
	return false;
}

/* At the same stage as Linux's own areas, so that the watermarks allow for them. */
static int __init lend_areas(void)
{
	for (size_t i = 0; i < tree_count; i++) {
		if (splits_a_pageblock(&tree_areas[i]))
			pr_err("cma_global: ignoring the area at %#llx: two zones share one of its pageblocks\n",
			       tree_areas[i].start);
		else
			boot.areas[boot.count++] = tree_areas[i];
	}
	sort(boot.areas, boot.count, sizeof(boot.areas[0]), by_address, NULL);

	for (size_t i = 0; i < boot.count && !boot.hold; i++) {
		unsigned long pfn = PHYS_PFN(boot.areas[i].start), end = PHYS_PFN(boot.areas[i].end);

		totalcma_pages += end - pfn;
		for (; pfn < end; pfn += pageblock_nr_pages)
			init_cma_reserved_pageblock(pfn_to_page(pfn));
	}
	return 0;
}
core_initcall(lend_areas);

/*
 * A file system's journal keeps a reference on the buffers of its metadata until the next checkpoint,
 * which can be minutes away, and their folios cannot move until then.
 */
gfp_t cma_global_buffer_gfp(gfp_t gfp)
{
	if (!boot.count || boot.hold || !(gfp & __GFP_MOVABLE))
		return gfp;
	return (gfp & ~__GFP_MOVABLE) | __GFP_RECLAIMABLE;
}

int pagewright_cma_node(unsigned long pfn)
{
	return page_to_nid(pfn_to_page(pfn));
}

bool pagewright_cma_same_zone(unsigned long pfn, unsigned long other)
{
	return page_zone(pfn_to_page(pfn)) == page_zone(pfn_to_page(other));
}

/* The range lies in one zone. */
int pagewright_cma_take(unsigned long start, unsigned long end)
{
	/* Two callers cannot isolate the same pageblock at once. */
	static DEFINE_MUTEX(isolating);
	unsigned long head;
	int error;

	if (mutex_lock_killable(&isolating))
		return -EINTR;
	/* A large folio moves only if the range has its head. A stale answer does no harm. */
	head = clamp(folio_pfn(pfn_folio(start)), pageblock_start_pfn(start), start);
	error = alloc_cma_range(head, end, GFP_KERNEL | __GFP_NOWARN);
	if (!error)
		pagewright_cma_give_back(head, start);
	mutex_unlock(&isolating);
	return error;
}

/* Unlike free_contig_range(), this yields, and puts up with a scanner's passing reference. */
void pagewright_cma_give_back(unsigned long start, unsigned long end)
{
	for (unsigned long pfn = start; pfn < end; pfn++) {
		__free_page(pfn_to_page(pfn));
		if (pageblock_aligned(pfn))
			cond_resched();
	}
}

bool pagewright_cma_frame_is_used(unsigned long pfn)
{
	return page_count(pfn_to_page(pfn));
}

void pagewright_cma_reset_tags(unsigned long start, unsigned long end)
{
	for (unsigned long pfn = start; IS_ENABLED(CONFIG_KASAN) && pfn < end; pfn++)
		page_kasan_tag_reset(pfn_to_page(pfn));
}

void pagewright_cma_zero(unsigned long start, unsigned long end)
{
	pagewright_cma_reset_tags(start, end);
	memset(page_address(pfn_to_page(start)), 0, PFN_PHYS(end - start));
}

struct cgroup_subsys_state *pagewright_cma_group_get(unsigned int *id)
{
	struct cgroup_subsys_state *css = task_get_css(current, palloc_cgrp_id);

	*id = css->id;
	return css;
}

void pagewright_cma_group_put(struct cgroup_subsys_state *css)
{
	css_put(css);
}
