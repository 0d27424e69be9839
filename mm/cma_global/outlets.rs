// SPDX-License-Identifier: GPL-2.0-only
//! The ways into the pool: the heap, its further names, and drivers' own allocations.

use core::fmt;

use kernel::page::PAGE_SHIFT;
use kernel::prelude::*;
use pagewright_core::text::Quoted;
use pagewright_sys::machine::with_boot_parameter;
use pagewright_sys::refuse;

use crate::logic::names::{self, Name};
use crate::logic::Bounds;
use crate::pool::pool;
use crate::report::Where;
use crate::sys::heap;

const OWN_NAME: &[u8] = b"cma_global";

/// Says why a boot parameter, or a part of it, is ignored.
pub(crate) fn complain(parameter: &str, cause: impl fmt::Display) {
    refuse!(EINVAL, "{cause}").record(format_args!("boot parameter {parameter}"));
    pr_err!(
        "ignoring boot parameter {}\n",
        format_args!("{parameter}: {cause}")
    );
}

fn add_names(text: &[u8]) -> Result {
    let skip = |cause: fmt::Arguments<'_>| complain("cma_global.heaps", cause);
    let names = match names::parse(text, PAGE_SHIFT) {
        Ok(names) => names,
        Err(fault) => {
            skip(format_args!("{fault}"));
            return add_names(names::DEFAULT);
        }
    };
    for Name { name, bounds } in names {
        if pool()?.lock().longest_stretch(bounds) == 0 {
            skip(format_args!(
                "{} is left out, as no area lies{}",
                Quoted(name),
                Where(bounds)
            ));
            continue;
        }
        match heap::add(name, bounds) {
            Err(error) if error == EEXIST && bounds == Bounds::NONE => {
                pr_info!(
                    "the heap name {} is taken, and stays so\n",
                    format_args!("{}", Quoted(name))
                );
            }
            Err(error) if error == EEXIST => skip(format_args!(
                "{} is left out, as another heap has that name",
                Quoted(name)
            )),
            outcome => outcome?,
        }
    }
    Ok(())
}

/// Opens them all. There must be areas.
pub(crate) fn open() -> Result {
    heap::register::<crate::heap::Buffer>()?;
    heap::add(OWN_NAME, Bounds::NONE)?;
    with_boot_parameter(c"cma_global.dma", |word| match word {
        b"" | b"1" | b"y" | b"Y" | b"on" => heap::serve_drivers(),
        b"0" | b"n" | b"N" | b"off" => {}
        _ => complain(
            "cma_global.dma",
            format_args!("{} is neither 0 nor 1", Quoted(word)),
        ),
    });
    with_boot_parameter(c"cma_global.heaps", add_names).unwrap_or_else(|| add_names(names::DEFAULT))
}
