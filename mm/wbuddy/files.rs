// SPDX-License-Identifier: GPL-2.0-only
//! `/sys/kernel/mm/palloc/wear`.

use core::fmt;

use kernel::page::PAGE_SHIFT;
use kernel::prelude::*;
use pagewright::cgroup::files::{parse_number, take_boot_parameters};
use pagewright_core::text::{trim, Quoted};

use pagewright_core::{GroupId, Pfn, PfnRange, Set, Table};
use pagewright_sys::files::{File, Place, Refusal, Write};
use pagewright_sys::machine::cond_resched;
use pagewright_sys::{ranked, refuse};

use pagewright_sys::zone::{drain_placed_pages, frame_is_online};

use crate::knobs::{EXCHANGE_PAGES, SAMPLE_MS, SAMPLE_PAGES, SAMPLE_PERMILLE, SLACK, THRESHOLD};
use crate::logic::samples;
use crate::records::{self, WINDOW};
use crate::sys::add_counts_file;
use crate::{groups, round, sampler, stat, suggestions, trees};

macro_rules! knob_file {
    ($name:literal, $knob:ident) => {
        File::new(Place::Sysfs, $name)
            .show(|_, out| Ok(writeln!(out, "{}", $knob.get())?))
            .store(|write| $knob.set(parse_number(write.text)?))
    };
}

static FILES: [File; 11] = [
    knob_file!(c"wear/sample_ms", SAMPLE_MS),
    knob_file!(c"wear/sample_pages", SAMPLE_PAGES),
    knob_file!(c"wear/sample_permille", SAMPLE_PERMILLE),
    knob_file!(c"wear/threshold", THRESHOLD),
    knob_file!(c"wear/exchange_pages", EXCHANGE_PAGES).store(store_exchange_pages),
    File::new(Place::Sysfs, c"wear/nodes")
        .show(|_, out| Ok(writeln!(out, "{}", ranked::nodes())?))
        .store(|write| store_nodes(write.text)),
    knob_file!(c"wear/slack", SLACK),
    File::new(Place::Sysfs, c"wear/run").store(store_run),
    File::new(Place::Sysfs, c"wear/samples")
        .store(|write| store_samples(write.text))
        .in_lines(),
    File::new(Place::Sysfs, c"wear/frames").show(show_frames),
    File::new(Place::Sysfs, c"wear/stat").show(|_, out| stat::show(out)),
];

static DEBUG_FILES: [File; 1] =
    [
        File::new(Place::Debugfs, c"validate_wear").show(|_, out| match trees::validate() {
            Ok(zones) => Ok(writeln!(out, "ok {zones}")?),
            Err(flaw) => Ok(writeln!(out, "{flaw:?}")?),
        }),
    ];

pub(crate) fn register() -> Result {
    File::register(&FILES)?;
    add_counts_file()?;
    take_boot_parameters(&[c"palloc.wear_nodes"], store_nodes);
    File::register(if cfg!(CONFIG_DEBUG_VM) {
        &DEBUG_FILES
    } else {
        &[]
    })
}

fn store_exchange_pages(write: &Write<'_>) -> Result<(), Refusal> {
    let before = EXCHANGE_PAGES.get();
    EXCHANGE_PAGES.set(parse_number(write.text)?)?;
    Ok(suggestions::prepare(EXCHANGE_PAGES.get())
        .inspect_err(|_| _ = EXCHANGE_PAGES.set(before.into()))?)
}

/// A node may be named before it has any memory.
fn store_nodes(text: &[u8]) -> Result<(), Refusal> {
    let all = Set::below(ranked::node_ids());
    let nodes = match trim(text) {
        b"" | b"all" => all,
        list => Set::parse(list, ranked::node_ids()).map_err(|_| {
            refuse!(
                EINVAL,
                "{} is neither all nor a list of nodes from {all}",
                Quoted(list)
            )
        })?,
    };
    Ok(groups::set_nodes(&nodes)?)
}

fn store_run(write: &Write<'_>) -> Result<(), Refusal> {
    match trim(write.text) {
        b"1" => Ok(round::run_now()?),
        other => Err(refuse!(EINVAL, "{} is not 1", Quoted(other))),
    }
}

/// Prints the runs of frames that are online and wear, each as its first and its last.
fn show_frames(_: GroupId, out: &mut dyn fmt::Write) -> Result {
    let mut pieces: Table<PfnRange> = Table::collect(records::memory())?;
    pagewright_core::sort_by(&mut pieces, |frames| frames.start);
    let mut pieces = pieces.iter().cloned().peekable();
    while let Some(mut run) = pieces.next() {
        while let Some(next) = pieces.next_if(|next| next.start <= run.end) {
            run.end = run.end.max(next.end);
        }
        writeln!(out, "{}-{}", run.start, run.end - 1)?;
    }
    Ok(())
}

/// Takes all of the samples in `text`, or none.
fn store_samples(text: &[u8]) -> Result<(), Refusal> {
    let (samples, end) = (samples::parse(text), records::end_of_memory());
    let frame = |address: u64| usize::try_from(address >> PAGE_SHIFT).map_or(Pfn::MAX, Pfn);
    for sample in samples.clone() {
        let samples::Sample { line, address, .. } =
            sample.map_err(|error| refuse!(EINVAL, "{error}"))?;
        if frame(address) >= end || !frame_is_online(frame(address)) {
            return Err(refuse!(
                ERANGE,
                "line {line}: there is no memory at {address:#x}"
            ));
        }
    }
    samples
        .clone()
        .flatten()
        .filter(|sample| ranked::has_frame(frame(sample.address)))
        .try_for_each(|sample| records::cover(frame(sample.address)))?;
    for sample in samples.flatten() {
        sampler::record(frame(sample.address), sample.writes);
        cond_resched();
    }
    // What was chosen ahead was chosen by the old counts.
    drain_placed_pages();
    Ok(())
}

const COUNT_BYTES: usize = core::mem::size_of::<u32>();

/// The frame at an offset of `wear/counts`, if that and the length are of whole counts.
fn first_frame(offset: u64, len: usize) -> Option<Pfn> {
    let offset = usize::try_from(offset).ok()?;
    (offset % COUNT_BYTES == 0 && len % COUNT_BYTES == 0).then_some(Pfn(offset / COUNT_BYTES))
}

pub(crate) fn read_counts(offset: u64, bytes: &mut [u8]) -> Result<usize> {
    let frames = first_frame(offset, bytes.len())
        .ok_or(EINVAL)?
        .until(records::end_of_memory());
    let len = frames.len().min(bytes.len() / COUNT_BYTES) * COUNT_BYTES;
    for (pfn, place) in frames.iter().zip(bytes.chunks_exact_mut(COUNT_BYTES)) {
        place.copy_from_slice(&records::count(pfn).to_le_bytes());
    }
    Ok(len)
}

/// Raises counts to the values in `bytes`.
pub(crate) fn write_counts(offset: u64, bytes: &[u8]) -> Result<(), Refusal> {
    let first = first_frame(offset, bytes.len())
        .ok_or_else(|| refuse!(EINVAL, "the offset and the length must be multiples of 4"))?;
    let value = |bytes: &[u8]| bytes.try_into().map_or(0, u32::from_le_bytes);
    let all = first
        .until(Pfn::MAX)
        .iter()
        .zip(bytes.chunks_exact(COUNT_BYTES).map(value));
    let (counts, end) = (
        all.filter(|&(_, count)| count > 0),
        records::end_of_memory(),
    );
    if let Some((pfn, _)) = counts
        .clone()
        .find(|&(pfn, _)| pfn >= end || !frame_is_online(pfn))
    {
        return Err(refuse!(ERANGE, "the machine has no frame {pfn}"));
    }
    let counts = counts.filter(|&(pfn, _)| ranked::has_frame(pfn));
    counts
        .clone()
        .try_for_each(|(pfn, _)| records::cover(pfn))?;
    let mut counts = counts.peekable();
    while let Some((pfn, count)) = counts.next() {
        records::frame(pfn).inspect(|frame| frame.raise(count));
        if counts.peek().map_or(true, |(next, _)| {
            next.align_down(WINDOW) != pfn.align_down(WINDOW)
        }) {
            trees::refresh(pfn);
        }
    }
    drain_placed_pages();
    Ok(())
}
