// SPDX-License-Identifier: GPL-2.0-only
//! The solver, on the machine that it runs on.

mod cpu;
mod kernel;
mod pages;

use std::path::Path;

use anyhow::{Context, Result};
use rustix::param::page_size;

use crate::refresh::Refreshed;
use crate::solver::{Measured, Progress, Solver, SAMPLE};
use cpu::Pinned;
use kernel::{end_of_memory, Kernel};

/// The most bytes over which a sample of this process's own pages is spread, to vary their addresses.
const SPREAD: usize = 1 << 30;

/// A table of the pages of a file in memory. Its holes are allocated, and its contents stay.
pub fn measure_file(path: &Path, progress: impl FnMut(Progress)) -> Result<Vec<u8>> {
    let mut file = pages::of_file(path)?;
    let (cpu, end) = (Pinned::here()?, file.frames());
    let mut solver = Solver::new(&mut file, cpu.geometry, 0..end, progress)?;
    solver.table(end)
}

/// Runs `work` with a solver for every frame, and the end of memory.
fn through_kernel<T>(
    mut kernel: Kernel,
    progress: impl FnMut(Progress),
    work: impl FnOnce(&mut Solver, u64) -> Result<T>,
) -> Result<T> {
    let (cpu, end) = (Pinned::here()?, end_of_memory()?);
    let own = pages::own(2 * cpu.geometry.pool())?;
    let mut solver = Solver::new(&mut kernel, cpu.geometry, pages::frames(&own)?, progress)?;
    work(&mut solver, end)
}

/// This machine's cache map. It needs root, and a table needs Pagewright in the kernel.
pub fn measure_machine(progress: impl FnMut(Progress)) -> Result<Measured> {
    if let Some(kernel) = Kernel::open()? {
        return through_kernel(kernel, progress, |solver, end| solver.map(end));
    }
    let (cpu, end) = (Pinned::here()?, end_of_memory()?);
    let count = (pages::free()? / 4).min(SPREAD / page_size());
    let mut own = pages::own(count.max(SAMPLE).max(cpu.geometry.pool()))?;
    let (frames, count) = (pages::frames(&own)?, own.frames());
    let mut solver = Solver::new(&mut own, cpu.geometry, 0..count, progress)?;
    let functions = solver.functions(0..count, |page| frames[page as usize], end)?;
    functions.map(Measured::Functions).with_context(|| {
        format!(
            "timing shows {} colours, but no XOR of address bits is sure to give them, as is usual in a virtual machine; a table of all memory needs Pagewright in the kernel ({})",
            cpu.geometry.colours,
            kernel::PATH
        )
    })
}

/// Times a sample against this machine's table, and measures again if frames have changed or are new.
pub fn refresh_machine(table: &[u8], progress: impl FnMut(Progress)) -> Result<Refreshed> {
    let kernel = Kernel::open()?.with_context(|| {
        format!("timing all memory needs Pagewright in the kernel ({})", kernel::PATH)
    })?;
    through_kernel(kernel, progress, |solver, end| solver.refresh(table, end))
}
