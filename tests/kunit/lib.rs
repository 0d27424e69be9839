// SPDX-License-Identifier: GPL-2.0-only
//! KUnit suites: placement against the live allocator.

#![deny(unsafe_code)]

#[cfg(CONFIG_PAGEWRIGHT_CMA_GLOBAL)]
mod cma_global;
// Its stage is the 16 MiB DMA zone, which only x86 has.
#[cfg(all(CONFIG_PAGEWRIGHT_FALLBACK, CONFIG_X86))]
mod fallback;
mod fixture;
#[cfg(not(linux_6))]
mod nolock;
mod placement;
#[cfg(CONFIG_PAGEWRIGHT_WBUDDY)]
mod wbuddy;
