// SPDX-License-Identifier: GPL-2.0-only
//! Wear levelling, with pagemap as the judge of where pages are.
// boot: --memory 160M --disk 320M

mod allocation;
mod exchange;
mod fixture;
mod idle;
mod locked;
mod race;
mod sampler;
mod unseen;
