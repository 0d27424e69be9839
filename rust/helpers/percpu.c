// SPDX-License-Identifier: GPL-2.0-only
/* Helpers for numbers of which each CPU has its own. A pointer is a per-CPU one. */
#include "helpers.h"

#define number(pointer)	((s64 __percpu __force *)(pointer))

s64 *pagewright_percpu_alloc(size_t count)
{
	return (s64 __force *)__alloc_percpu(count * sizeof(s64), __alignof__(s64));
}

s64 pagewright_percpu_add(s64 *pointer, s64 amount)
{
	return this_cpu_add_return(*number(pointer), amount);
}

void pagewright_percpu_set(s64 *pointer, s64 value)
{
	this_cpu_write(*number(pointer), value);
}

/* The sum over all CPUs. With @clear, a number that its CPU is changing may keep its value. */
s64 pagewright_percpu_sum(s64 *pointer, bool clear)
{
	s64 sum = 0;
	int cpu;

	for_each_possible_cpu(cpu) {
		s64 *own = per_cpu_ptr(number(pointer), cpu);

		sum += clear ? xchg(own, 0) : READ_ONCE(*own);
	}
	return sum;
}

unsigned int pagewright_online_cpus(void)
{
	return num_online_cpus();
}
