// SPDX-License-Identifier: GPL-2.0-only
//! KUnit suites: placement against the live allocator.

#![deny(unsafe_code)]

#[cfg(CONFIG_PAGEWRIGHT_CMA_GLOBAL)]
mod cma_global;
#[cfg(CONFIG_PAGEWRIGHT_FALLBACK)]
mod fallback;
mod fixture;
mod placement;
#[cfg(CONFIG_PAGEWRIGHT_WBUDDY)]
mod wbuddy;
