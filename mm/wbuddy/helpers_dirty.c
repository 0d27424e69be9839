// SPDX-License-Identifier: GPL-2.0-only
/*
 * Helpers that find writes in page tables. A table whose entries have all been write-protected is
 * quiet, and the walk passes over it. Whatever makes an entry writable again ends that.
 */
#include "helpers.h"

#include <linux/delay.h>
#include <linux/mmu_notifier.h>
#include <linux/pagewalk.h>
#include <linux/rmap.h>
#include <linux/swapops.h>
#include <linux/wbuddy.h>
#include <asm/tlbflush.h>

/* Flags of a page table's own page, which Linux neither uses there nor checks when it is freed. */
#define TABLE_QUIET		PG_reclaim
#define TABLE_WRITTEN		PG_dirty	/* a walk has found a write since the last quietening */
#define TABLE_PROTECTED		PG_workingset	/* it has been quiet */

#ifdef CONFIG_ARM64_CONTPTE
#define CLEANED_TOGETHER	CONT_PTE_SIZE
#else
#define CLEANED_TOGETHER	PAGE_SIZE
#endif

#ifdef CONFIG_ARM64
#define dirtying_faults()	(!cpus_have_cap(ARM64_HW_DBM))
#define cpus_to_flush(mm)	num_online_cpus()
#else
#define dirtying_faults()	false
#define cpus_to_flush(mm)	cpumask_weight(mm_cpumask(mm))
#endif

DEFINE_STATIC_KEY_FALSE(wbuddy_quiet_key);
static DEFINE_PER_CPU(struct pagewright_wear_induced, induced);

struct dirty_walk {
	void (*written)(void *closure, unsigned long pfn, unsigned long count);
	void *closure;
	unsigned long turn, turns;
	unsigned long next;
};

/* The page of the table that an entry leads to, or NULL. */
static struct page *table_of_pmd(pmd_t *pmd)
{
	pmd_t entry = pmdp_get_lockless(pmd);

	return pmd_present(entry) && !pmd_leaf(entry) && !pmd_trans_huge(entry) && !pmd_bad(entry) ?
		pmd_page(entry) : NULL;
}

static struct page *table_of_pud(struct mm_struct *mm, pud_t *pud)
{
	pud_t entry = pudp_get(pud);

	return !mm_pmd_folded(mm) && pud_present(entry) && !pud_leaf(entry) && !pud_bad(entry) ?
		pud_page(entry) : NULL;
}

static bool has(struct page *table, int flag)
{
	return table && test_bit(flag, page_flag_word(table));
}

static void put_flag(struct page *table, int flag, bool value)
{
	if (table && has(table, flag) != value)
		assign_bit(flag, page_flag_word(table), value);
}

static noinline void end_quiet(struct mm_struct *mm, unsigned long address, bool write_fault)
{
	pgd_t *pgd = pgd_offset(mm, address);
	p4d_t *p4d = pgd_present(*pgd) ? p4d_offset(pgd, address) : NULL;
	pud_t *pud = p4d && p4d_present(*p4d) ? pud_offset(p4d, address) : NULL;
	struct page *table;

	if (!pud || !pud_present(*pud) || pud_leaf(*pud))
		return;
	put_flag(table_of_pud(mm, pud), TABLE_QUIET, false);
	/* khugepaged frees page tables under RCU alone. */
	guard(rcu)();
	table = table_of_pmd(pmd_offset(pud, address));
	put_flag(table, TABLE_QUIET, false);
	if (write_fault && has(table, TABLE_PROTECTED))
		this_cpu_inc(induced.faults);
}

void __wbuddy_may_write(struct mm_struct *mm, unsigned long address, bool write_fault)
{
	if (test_bit(MMF_HAS_QUIET_TABLES, mm_flag_word(mm)))
		end_quiet(mm, address, write_fault);
}

struct pagewright_wear_induced pagewright_wear_take_induced(void)
{
	static struct pagewright_wear_induced before;
	struct pagewright_wear_induced now = {}, since;
	int cpu;

	for_each_possible_cpu(cpu) {
		now.shootdowns += READ_ONCE(per_cpu(induced, cpu).shootdowns);
		now.faults += READ_ONCE(per_cpu(induced, cpu).faults);
	}
	since.shootdowns = now.shootdowns - xchg(&before.shootdowns, now.shootdowns);
	since.faults = now.faults - xchg(&before.faults, now.faults);
	return since;
}

static void count_flush(struct mm_struct *mm)
{
	this_cpu_add(induced.shootdowns, min(cpus_to_flush(mm), num_online_cpus() - 1));
}

static void flush(struct vm_area_struct *vma, unsigned long first, unsigned long past)
{
	flush_tlb_range(vma, ALIGN_DOWN(first, CLEANED_TOGETHER), ALIGN(past, CLEANED_TOGETHER));
	count_flush(vma->vm_mm);
}

static bool wears(struct folio *folio)
{
	return folio && !folio_is_zone_device(folio) &&
	       node_isset(folio_nid(folio), pagewright_ranked_nodes);
}

/*
 * The folio takes over the dirty state, as when a page is unmapped. The entry stays writable, so
 * writeback still has to protect it. The TLB is flushed before the page table is unlocked: whoever
 * then finds a clean entry can rely on the next write to dirty it.
 */
static void show_write(struct mm_walk *walk, struct folio *folio, unsigned long pfn,
		       unsigned long count)
{
	struct dirty_walk *state = walk->private;

	if (state->written)
		state->written(state->closure, pfn, count);
	if (!folio_test_dirty(folio))
		folio_mark_dirty(folio);
	if (dirtying_faults())
		this_cpu_inc(induced.faults);
}

static bool take_dirty_pmd(struct mm_walk *walk, pmd_t *pmd, unsigned long address)
{
#ifdef CONFIG_TRANSPARENT_HUGEPAGE
	pmd_t entry = pmdp_get(pmd);
	struct folio *folio;

	address &= HPAGE_PMD_MASK;
	if (!pmd_present(entry) || !pmd_dirty(entry) || !pmd_write(entry))
		return false;
	folio = vm_normal_folio_pmd(walk->vma, address, entry);
	if (wears(folio)) {
		show_write(walk, folio, pmd_pfn(entry), HPAGE_PMD_NR);
		set_pmd_at(walk->mm, address, pmd, pmd_mkclean(pmdp_invalidate(walk->vma, address, pmd)));
		count_flush(walk->mm);
		return true;
	}
#endif
	return false;
}

/* arm64's contiguous entries have one state, and are changed together. */
static unsigned long batch_at(pte_t *pte, pte_t entry, unsigned long address, unsigned long end)
{
	unsigned long count = pte_batch_hint(pte, entry);

	return count == 1 ? 1 : min(count, PFN_DOWN(end - address));
}

/* vm_normal_folio(), without the call where that has nothing to look into. */
static struct folio *folio_of(struct vm_area_struct *vma, unsigned long address, pte_t entry)
{
	if (IS_ENABLED(CONFIG_ARCH_HAS_PTE_SPECIAL) && !pte_special(entry))
		return page_folio(pte_page(entry));
	return vm_normal_folio(vma, address, entry);
}

static bool take_dirty_ptes(struct mm_walk *walk, pte_t *pte, unsigned long address,
			    unsigned long end)
{
	unsigned long first = 0, past = 0, count;

	for (; address < end; pte += count, address += count * PAGE_SIZE) {
		pte_t entry = ptep_get(pte);
		struct folio *folio;

		count = batch_at(pte, entry, address, end);
		if (!pte_dirty(entry) || !pte_present(entry) || !pte_write(entry))
			continue;
		folio = folio_of(walk->vma, address, entry);
		if (!wears(folio))
			continue;
		show_write(walk, folio, pte_pfn(entry), count);
		clear_young_dirty_ptes(walk->vma, address, pte, count, CYDP_CLEAR_DIRTY);
		first = past ? first : address;
		past = address + count * PAGE_SIZE;
	}
	if (past)
		flush(walk->vma, first, past);
	return past;
}

/* Whether the walk passes over a table. It does not when their turn has come to these addresses. */
static bool stays_quiet(struct mm_walk *walk, struct page *table, unsigned long address)
{
	struct dirty_walk *state = walk->private;

	if (!has(table, TABLE_QUIET))
		return false;
	if ((address >> 30) % state->turns != state->turn)
		return true;
	put_flag(table, TABLE_QUIET, false);
	return false;
}

static int skip_quiet(pud_t *pud, unsigned long address, unsigned long end, struct mm_walk *walk)
{
	if (stays_quiet(walk, table_of_pud(walk->mm, pud), address))
		walk->action = ACTION_CONTINUE;
	return 0;
}

static int take_dirty(pmd_t *pmd, unsigned long address, unsigned long end, struct mm_walk *walk)
{
	struct dirty_walk *state = walk->private;
	bool written = false;
	spinlock_t *lock;
	pte_t *pte;

	scoped_guard(rcu)
		if (stays_quiet(walk, table_of_pmd(pmd), address))
			return 0;
	if ((lock = pmd_trans_huge_lock(pmd, walk->vma))) {
		written = take_dirty_pmd(walk, pmd, address);
		spin_unlock(lock);
	} else if ((pte = pte_offset_map_lock(walk->mm, pmd, address, &lock))) {
		written = take_dirty_ptes(walk, pte, address, end);
		if (written)
			put_flag(table_of_pmd(pmd), TABLE_WRITTEN, true);
		pte_unmap_unlock(pte, lock);
	}
	if (written && !mm_pmd_folded(walk->mm))
		put_flag(virt_to_page(pmd), TABLE_WRITTEN, true);
	state->next = end;
	cond_resched();
	return mmap_lock_is_contended(walk->mm);
}

/* Drivers and shadow stacks give the dirty bit meanings of their own. */
static int skips(unsigned long start, unsigned long end, struct mm_walk *walk)
{
	unsigned long flags = walk->vma->vm_flags;

	return !(flags & VM_WRITE) || vma_is_dax(walk->vma) ||
	       (flags & (VM_IO | VM_PFNMAP | VM_MIXEDMAP | VM_HUGETLB | VM_SHADOW_STACK));
}

/*
 * A process can hold its own locks for as long as it likes, so the sampler only tries them. It is
 * @patient for some milliseconds where it has just let a waiter in, which is most likely done soon.
 */
static bool try_lock(struct mm_struct *mm, bool write, bool patient)
{
	for (int naps = patient ? 20 : 0; !(write ? mmap_write_trylock(mm) : mmap_read_trylock(mm)); ) {
		if (!naps--)
			return false;
		usleep_range(100, 200);
	}
	return true;
}

/* Clears the dirty bits of @mm, and shows their frames to @written, if given, under a spinlock. */
int pagewright_wear_take_dirty(struct mm_struct *mm, unsigned long turn, unsigned long turns,
			       void (*written)(void *closure, unsigned long pfn, unsigned long count),
			       void *closure)
{
	static const struct mm_walk_ops ops = {
		.pud_entry = skip_quiet,
		.pmd_entry = take_dirty,
		.test_walk = skips,
		.walk_lock = PGWALK_RDLOCK,
	};
	struct dirty_walk state = { written, closure, turn, turns };
	int stopped;

	do {
		if (!try_lock(mm, false, state.next || !(current->flags & PF_KTHREAD)))
			return -EBUSY;
		stopped = walk_page_range(mm, state.next, TASK_SIZE_MAX, &ops, &state);
		mmap_read_unlock(mm);
	} while (stopped > 0 && state.next < TASK_SIZE_MAX);
	return 0;
}

/* A write fault would split a huge page of a file, so only anonymous ones are protected. */
static bool protect_pmd(struct vm_area_struct *vma, pmd_t *pmd, unsigned long address, bool idle)
{
#ifdef CONFIG_TRANSPARENT_HUGEPAGE
	pmd_t entry = pmdp_get(pmd);

	if (!pmd_present(entry))
		return false;
	if (!pmd_write(entry) || !wears(vm_normal_folio_pmd(vma, address, entry)))
		return true;
	if (!idle || pmd_dirty(entry) || !vma_is_anonymous(vma))
		return false;
	pmdp_set_wrprotect(vma->vm_mm, address, pmd);
	flush(vma, address, address + PMD_SIZE);
#endif
	return true;
}

static bool protect_ptes(struct vm_area_struct *vma, pte_t *pte, unsigned long start)
{
	unsigned long end = start + PMD_SIZE, count;
	bool quiet = true, changed = false;

	for (unsigned long address = start; address < end; pte += count, address += count * PAGE_SIZE) {
		pte_t entry = ptep_get(pte);

		count = batch_at(pte, entry, address, end);
		if (!pte_present(entry) || !pte_write(entry) ||
		    !wears(vm_normal_folio(vma, address, entry)))
			continue;
		if (pte_dirty(entry)) {
			quiet = false;
			break;
		}
		wrprotect_ptes(vma->vm_mm, address, pte, count);
		changed = true;
	}
	if (changed)
		flush(vma, start, end);
	return quiet;
}

/* Whether all that @pmd maps is quiet now. With @idle, nothing near it has been written. */
static bool quieten_pmd(struct vm_area_struct *vma, pmd_t *pmd, unsigned long address, bool idle)
{
	struct page *table;
	spinlock_t *lock;
	bool quiet;
	pte_t *pte;

	if ((lock = pmd_trans_huge_lock(pmd, vma))) {
		quiet = protect_pmd(vma, pmd, address, idle);
		spin_unlock(lock);
		return quiet;
	}
	pte = pte_offset_map_lock(vma->vm_mm, pmd, address, &lock);
	if (!pte)
		return pmd_none(pmdp_get(pmd));
	table = table_of_pmd(pmd);
	quiet = has(table, TABLE_QUIET) || (!has(table, TABLE_WRITTEN) && protect_ptes(vma, pte, address));
	put_flag(table, TABLE_WRITTEN, false);
	if (quiet) {
		put_flag(table, TABLE_PROTECTED, true);
		put_flag(table, TABLE_QUIET, true);
	}
	pte_unmap_unlock(pte, lock);
	return quiet;
}

/* Only a table that lies wholly in one mapping can be quiet. */
static int quieten_pud(pud_t *pud, unsigned long address, unsigned long end, struct mm_walk *walk)
{
	struct page *table = table_of_pud(walk->mm, pud);
	bool idle = !has(table, TABLE_WRITTEN), quiet = end - address == PUD_SIZE;
	unsigned long *next = walk->private;

	walk->action = ACTION_CONTINUE;
	if (!pud_present(*pud) || pud_leaf(*pud) || has(table, TABLE_QUIET))
		return 0;
	/* First, so that a migration which ends meanwhile has the last word. */
	put_flag(table, TABLE_QUIET, quiet);
	for (address = ALIGN(address, PMD_SIZE); address + PMD_SIZE <= end; address += PMD_SIZE) {
		if (!quieten_pmd(walk->vma, pmd_offset(pud, address), address, idle))
			put_flag(table, TABLE_QUIET, false);
		*next = address + PMD_SIZE;
		cond_resched();
		if (!IS_ENABLED(CONFIG_PREEMPT_RT) && mmap_lock_is_contended(walk->mm)) {
			put_flag(table, TABLE_QUIET, false);
			return 1;
		}
	}
	put_flag(table, TABLE_WRITTEN, false);
	*next = end;
	/* There a lock that is held for writing always looks contended. */
	return IS_ENABLED(CONFIG_PREEMPT_RT);
}

/* Whoever has locked memory has asked for no faults. A fault that is under way may last for ever. */
static int skips_quietening(unsigned long start, unsigned long end, struct mm_walk *walk)
{
	return skips(start, end, walk) || (walk->vma->vm_flags & VM_LOCKED) || end - start < PMD_SIZE ||
	       !vma_start_write_trylock(walk->vma);
}

/* The write locks keep out faults, one of which may have passed its hook already. */
int pagewright_wear_quieten(struct mm_struct *mm)
{
	static const struct mm_walk_ops ops = {
		.pud_entry = quieten_pud,
		.test_walk = skips_quietening,
		/* The mmap lock is held for writing, and skips_quietening() takes each VMA's. */
		.walk_lock = PGWALK_RDLOCK,
	};
	unsigned long next = 0;
	int stopped;

	if (!static_key_enabled(&wbuddy_quiet_key))
		static_branch_enable(&wbuddy_quiet_key);
	set_bit(MMF_HAS_QUIET_TABLES, mm_flag_word(mm));
	do {
		if (!try_lock(mm, true, next))
			return -EBUSY;
		/* A secondary MMU would go on writing, or would have to be made to fault too. */
		stopped = mm_has_notifiers(mm) ? 0 : walk_page_range(mm, next, TASK_SIZE_MAX, &ops, &next);
		mmap_write_unlock(mm);
	} while (stopped > 0 && next < TASK_SIZE_MAX);
	return 0;
}

static bool check_mapping(struct folio *folio, struct vm_area_struct *vma, unsigned long address,
			  void *unseen)
{
	DEFINE_FOLIO_VMA_WALK(walk, folio, vma, address, 0);
	bool found = (vma->vm_flags & VM_WRITE) && mm_has_notifiers(vma->vm_mm);

	while (page_vma_mapped_walk(&walk)) {
		if (walk.pte)
			found |= pte_write(ptep_get(walk.pte)) && pte_dirty(ptep_get(walk.pte));
		else if (IS_ENABLED(CONFIG_TRANSPARENT_HUGEPAGE))
			found |= pmd_write(pmdp_get(walk.pmd)) && pmd_dirty(pmdp_get(walk.pmd));
	}
	*(bool *)unseen |= found;
	return !found;
}

/*
 * File systems write their metadata in a block device's folios without a word. Any other file's
 * folio tells of its first write, and of no more while it is dirty. A guest or a device may write
 * through an MMU of its own, and a dirty entry is one that the sampler does not walk or has yet to.
 */
bool pagewright_wear_may_be_written_unseen(struct folio *folio)
{
	bool unseen = false;
	struct rmap_walk_control walk = {
		.rmap_one = check_mapping,
		.arg = &unseen,
		.anon_lock = folio_lock_anon_vma_read,
		.try_lock = true,
	};

	if (!folio_trylock(folio))
		return true;
	if (!folio_test_anon(folio) && !folio_test_swapbacked(folio))
		unseen = !folio->mapping || S_ISBLK(folio->mapping->host->i_mode) ||
			 folio_test_dirty(folio) || folio_test_writeback(folio);
	if (!unseen && folio_mapped(folio))
		rmap_walk(folio, &walk);
	folio_unlock(folio);
	return unseen || walk.contended;
}
