// SPDX-License-Identifier: GPL-2.0-only
//! The files that bins and colours share, and the readers and writers of those that they each have.

use core::ffi::CStr;
use core::fmt;

use kernel::prelude::*;
use pagewright_core::set::ListError;
use pagewright_core::text::{number, trim, Quoted};
use pagewright_core::{Dimension, GroupId, Set};
use pagewright_sys::files::{show_last_error, Buffer, File, Place, Refusal, Write};
use pagewright_sys::machine::{with_boot_parameter, GEOMETRY};
use pagewright_sys::refuse;
use pagewright_sys::zone_set::ZoneSet;

use super::observer::observers;
use super::settings::{self, Settings};
use crate::group::{Counter, Group};
use crate::indexes;

/// The keys of `palloc.stat`.
pub const STAT: [(&str, Counter); 13] = [
    ("placed", Counter::Placed),
    ("outside", Counter::Outside),
    ("kernel_placed", Counter::KernelPlaced),
    ("kernel_outside", Counter::KernelOutside),
    ("restricted_placed", Counter::RestrictedPlaced),
    ("restricted_spilled", Counter::RestrictedSpilled),
    ("large_refused", Counter::LargeRefused),
    ("moved", Counter::Moved),
    ("move_refused", Counter::MoveRefused),
    ("evicted", Counter::Evicted),
    ("reclaimed", Counter::Reclaimed),
    ("open_placed", Counter::InTurnPlaced),
    ("open_spilled", Counter::InTurnSpilled),
];

const EVENTS: [(&str, Counter); 7] = [
    ("full", Counter::Full),
    ("outside", Counter::Outside),
    ("restricted_spilled", Counter::RestrictedSpilled),
    ("oom", Counter::Oom),
    ("oom_kill", Counter::OomKill),
    ("node_conflict", Counter::NodeConflict),
    ("open_spilled", Counter::InTurnSpilled),
];

static FILES: [File; 6] = [
    File::new(Place::Sysfs, c"last_error").show(show_last_error),
    File::new(Place::Sysfs, c"enabled")
        .show(show_enabled)
        .store(|write| Ok(settings::set_enabled(parse_switch(write.text)?)?)),
    File::new(Place::ChildGroups, c"exclusive")
        .show(|id, out| show(out, |settings| Ok(u8::from(settings.config(id)?.exclusive))))
        .store(store_exclusive),
    File::new(Place::Groups, c"capacity").show(show_capacity),
    File::new(Place::Groups, c"stat").show(show_stat),
    File::new(Place::GroupEvents, c"events").show(|id, out| show_counters(id, out, &EVENTS)),
];

static DEBUG_FILES: [File; 1] =
    [
        File::new(Place::Debugfs, c"validate").show(|_, out| match indexes::validate() {
            Ok(zones) => Ok(writeln!(out, "ok {zones}")?),
            Err(mismatch) => Ok(writeln!(out, "{mismatch:?}")?),
        }),
    ];

pub(crate) fn register() -> Result {
    File::register(&FILES)?;
    File::register(if cfg!(CONFIG_DEBUG_VM) {
        &DEBUG_FILES
    } else {
        &[]
    })
}

/// Prints one line, from the settings.
pub fn show<T: fmt::Display + Send>(
    out: &mut dyn fmt::Write,
    value: impl FnOnce(&Settings) -> Result<T> + Send,
) -> Result {
    Ok(writeln!(out, "{}", settings::read(value)??)?)
}

/// Prints whether bins and colours apply.
pub fn show_enabled(_: GroupId, out: &mut dyn fmt::Write) -> Result {
    show(out, |settings| Ok(u8::from(settings.enabled())))
}

fn show_capacity(id: GroupId, out: &mut dyn fmt::Write) -> Result {
    // Under the mutex, the placement keeps its indexes.
    show(out, |_| {
        let zones = ZoneSet::of_group(id);
        let pages = match Group::get(id).ok_or(ENODEV)?.held_frames() {
            Some(placement) => indexes::capacity(&placement, &zones),
            None => zones.iter().map(|zone| zone.pages().managed).sum(),
        };
        Ok(pages << GEOMETRY.page_shift)
    })
}

/// The counts of a group and its descendants, past and present.
pub fn totals<const N: usize>(id: GroupId, keys: &[(&str, Counter); N]) -> Result<[u64; N]> {
    // Under the mutex, no group hands its counts to its parent meanwhile.
    settings::read(|settings| {
        let members = settings.subtree(id)?;
        let groups = members.iter().filter_map(|&id| Group::get(id));
        Ok(keys.map(|(_, counter)| groups.clone().map(|group| group.counted(counter)).sum()))
    })?
}

fn show_counters<const N: usize>(
    id: GroupId,
    out: &mut dyn fmt::Write,
    keys: &[(&str, Counter); N],
) -> Result {
    Ok(keys
        .iter()
        .zip(totals(id, keys)?)
        .try_for_each(|((key, _), sum)| writeln!(out, "{key} {sum}"))?)
}

fn show_stat(id: GroupId, out: &mut dyn fmt::Write) -> Result {
    show_counters(id, out, &STAT)?;
    let mut lines = Buffer::default();
    settings::read(|settings| {
        let subtree = settings.subtree(id)?;
        observers().try_for_each(|observer| observer.stat(&subtree, &mut lines))
    })??;
    Ok(write!(out, "{lines}")?)
}

/// Reads a decimal number, or a hexadecimal one after `0x`.
pub fn parse_number(text: &[u8]) -> Result<u64, Refusal> {
    number(trim(text)).map_err(|_| refuse!(EINVAL, "{} is not a 64-bit number", Quoted(trim(text))))
}

pub(crate) fn parse_switch(text: &[u8]) -> Result<bool, Refusal> {
    match trim(text) {
        b"0" => Ok(false),
        b"1" => Ok(true),
        other => Err(refuse!(EINVAL, "{} is neither 0 nor 1", Quoted(other))),
    }
}

fn store_exclusive(write: &Write<'_>) -> Result<(), Refusal> {
    let exclusive = parse_switch(write.text)?;
    settings::change_config(write.group, write.privileged, |config, _| {
        config.exclusive = exclusive;
        Ok(())
    })
}

/// Stores a list of this dimension in the part of the group's config that `field` names.
pub fn store_list(
    write: &Write<'_>,
    dimension: Dimension,
    field: fn(&mut pagewright_core::hierarchy::GroupConfig) -> &mut Set,
) -> Result<(), Refusal> {
    settings::change_config(write.group, write.privileged, |config, layout| {
        let count = layout.maps()[dimension].count();
        let list = Set::parse(write.text, count);
        let asks_for_some = !matches!(list, Ok(Set::EMPTY) | Err(ListError::Syntax(_)));
        if dimension == Dimension::Color && count == 1 && asks_for_some {
            return Err(refuse!(
                ERANGE,
                "this machine has no colours until it has a cache map, which `pagectl map measure --cache` finds"
            ));
        }
        *field(config) = list.map_err(|error| match error {
            ListError::Range(..) => refuse!(ERANGE, "{error}"),
            ListError::Syntax(_) => refuse!(EINVAL, "{error}"),
        })?;
        Ok(())
    })
}

/// Gives `store` the value of each of these boot parameters that is set. A bad one is reported, and
/// the boot goes on.
pub fn take_boot_parameters(names: &[&CStr], store: impl Fn(&[u8]) -> Result<(), Refusal>) {
    for name in names {
        if let Some(Err(refusal)) = with_boot_parameter(name, &store) {
            let name = name.to_str().unwrap_or_default();
            refusal.record(format_args!("boot parameter {name}"));
            pr_err!(
                "ignoring boot parameter {}\n",
                format_args!("{name}: {refusal}")
            );
        }
    }
}
