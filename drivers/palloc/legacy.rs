// SPDX-License-Identifier: GPL-2.0-only
//! The original PALLOC's debugfs files, as a view of the bank map.
//!
//! Its scripts spell a map in steps: a mask, a partner for each bit, and a switch for the partners.
//! Lock order: this file's mutex, then the settings.

use core::fmt;

use kernel::new_mutex;
use kernel::prelude::*;
use kernel::sync::Mutex;
use pagewright::cgroup::files::{parse_number, show_enabled, totals, STAT};
use pagewright::cgroup::map_files::{show_map, store_map};
use pagewright::cgroup::{maps, settings};

use pagewright_core::text::{trim, Quoted};
use pagewright_core::Dimension::Bin;
use pagewright_core::{AddressMap, GroupId, Offset, MAX_FUNCTIONS};
use pagewright_sys::files::{File, Place, Refusal, Write};
use pagewright_sys::lazy::Once;
use pagewright_sys::machine::GEOMETRY;
use pagewright_sys::refuse;
use pagewright_sys::zone::drain_all_pages;

/// A map in the original's terms.
#[derive(Clone, Copy)]
struct Spelling {
    mask: u64,
    /// For each bit, the mask of those that are XORed into it.
    partners: [u64; 64],
    use_partners: bool,
}

impl Spelling {
    /// The nearest spelling of a map that was written elsewhere. Each function's lowest bit that no
    /// earlier one has taken goes in the mask.
    fn of(map: &AddressMap) -> Spelling {
        let mut spelling = Spelling {
            mask: 0,
            partners: [0; 64],
            use_partners: false,
        };
        for &function in map.functions() {
            let bit = (function & !spelling.mask).trailing_zeros() as usize;
            if let Some(partners) = spelling.partners.get_mut(bit) {
                *partners = function & !(1 << bit);
                spelling.mask |= 1 << bit;
                spelling.use_partners |= *partners != 0;
            }
        }
        spelling
    }

    #[inline(never)]
    fn map(&self, offset: Offset) -> Result<AddressMap, Refusal> {
        let partners = |bit: usize| {
            if self.use_partners {
                self.partners[bit]
            } else {
                0
            }
        };
        let bits = (0..64).filter(|bit| self.mask >> bit & 1 != 0);
        AddressMap::reduce(bits.map(|bit| 1 << bit | partners(bit)), offset, GEOMETRY).map_err(
            |count| {
                refuse!(
                    E2BIG,
                    "the mask gives {count} functions, and the limit is {MAX_FUNCTIONS}"
                )
            },
        )
    }
}

struct Legacy {
    spelling: Spelling,
    /// The map that `spelling` stands for.
    spelt: AddressMap,
    debug_level: u64,
    alloc_balance: u64,
    /// The statistics at the last `reset`.
    baseline: [u64; STAT.len()],
}

static LEGACY: Once<Mutex<Legacy>> = Once::new();

impl Legacy {
    /// Spells the map afresh if it has been written elsewhere. Its frame is large.
    #[inline(never)]
    fn follow_map(&mut self) -> Result {
        let map = settings::read(|settings| settings.layout().maps()[Bin].linear())?;
        if map != self.spelt {
            (self.spelling, self.spelt) = (Spelling::of(&map), map);
        }
        Ok(())
    }
}

fn with<R, E: From<Error>>(body: impl FnOnce(&mut Legacy) -> Result<R, E>) -> Result<R, E> {
    let mut legacy = LEGACY.get().ok_or(ENODEV)?.lock();
    legacy.follow_map()?;
    body(&mut legacy)
}

fn respell(change: impl FnOnce(&mut Spelling)) -> Result<(), Refusal> {
    with(|legacy| {
        let mut spelling = KBox::new(legacy.spelling, GFP_KERNEL).map_err(Error::from)?;
        change(&mut spelling);
        let map = spelling.map(legacy.spelt.offset())?;
        maps::set_map(Bin, map.into())?;
        (legacy.spelling, legacy.spelt) = (*spelling, map);
        Ok(())
    })
}

fn show(out: &mut dyn fmt::Write, value: fn(&Legacy) -> u64) -> Result {
    with(|legacy| Ok(writeln!(out, "{}", value(legacy))?))
}

fn store(write: &Write<'_>, field: fn(&mut Legacy) -> &mut u64) -> Result<(), Refusal> {
    with(|legacy| parse_number(write.text).map(|value| *field(legacy) = value))
}

fn show_control(_: GroupId, out: &mut dyn fmt::Write) -> Result {
    let (now, baseline) =
        with(|legacy| totals(GroupId::ROOT, &STAT).map(|now| (now, legacy.baseline)))?;
    for (((key, _), now), before) in STAT.iter().zip(now).zip(baseline) {
        writeln!(out, "{key} {}", now.saturating_sub(before))?;
    }
    let (bins, enabled) = settings::read(|s| (s.layout().maps()[Bin].count(), s.enabled()))?;
    writeln!(out, "enabled {}\nbins {bins}\nmap:", u8::from(enabled))?;
    show_map(out, Bin)
}

fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}

/// Carries out one line, or gives `None` if it is no command.
fn command(line: &[u8]) -> Option<Result<(), Refusal>> {
    let mut words = words(line);
    Some(
        match [
            words.next()?,
            words.next().unwrap_or(b""),
            words.next().unwrap_or(b""),
        ] {
            [b"xor", a, b] => match (parse_number(a), parse_number(b), words.next()) {
                // As in the original, a partner of 0 is none.
                (Ok(a @ 0..=63), Ok(b @ 0..=63), None) if a != b => {
                    respell(|spelling| spelling.partners[a as usize] = 1 << b & !1)
                }
                _ => Err(refuse!(
                    EINVAL,
                    "{} is not xor and two different bits up to 63",
                    Quoted(line)
                )),
            },
            [b"reset", b"", _] => {
                with(|legacy| Ok(totals(GroupId::ROOT, &STAT).map(|now| legacy.baseline = now)?))
            }
            [b"flush", b"", _] => {
                drain_all_pages();
                Ok(())
            }
            [word @ (b"enable" | b"disable"), b"", _] => {
                settings::set_enabled(word == b"enable").map_err(Into::into)
            }
            _ => return None,
        },
    )
}

/// Takes commands, one a line, or else a map. All that one descriptor has written arrives again
/// with each further write, which is harmless since every command can be repeated.
fn store_control(write: &Write<'_>) -> Result<(), Refusal> {
    let mut lines = trim(write.text)
        .split(|&byte| byte == b'\n')
        .map(trim)
        .filter(|line| !line.is_empty());
    let Some(first) = lines.next().and_then(command) else {
        return store_map(write.text, Bin);
    };
    first?;
    lines.try_for_each(|line| {
        command(line).unwrap_or_else(|| Err(refuse!(EINVAL, "{} is no command", Quoted(line))))
    })
}

static FILES: [File; 6] = [
    File::new(Place::Debugfs, c"palloc_mask")
        .show(|_, out| show(out, |legacy| legacy.spelling.mask))
        .store(|write| parse_number(write.text).and_then(|mask| respell(|s| s.mask = mask))),
    File::new(Place::Debugfs, c"use_mc_xor")
        .show(|_, out| show(out, |legacy| legacy.spelling.use_partners.into()))
        .store(|write| {
            parse_number(write.text).and_then(|on| respell(|s| s.use_partners = on != 0))
        }),
    File::new(Place::Debugfs, c"use_palloc")
        .show(show_enabled)
        .store(|write| Ok(settings::set_enabled(parse_number(write.text)? != 0)?)),
    File::new(Place::Debugfs, c"debug_level")
        .show(|_, out| show(out, |legacy| legacy.debug_level))
        .store(|write| store(write, |legacy| &mut legacy.debug_level)),
    File::new(Place::Debugfs, c"alloc_balance")
        .show(|_, out| show(out, |legacy| legacy.alloc_balance))
        .store(|write| store(write, |legacy| &mut legacy.alloc_balance)),
    File::new(Place::Debugfs, c"control")
        .show(show_control)
        .store(store_control)
        .in_parts(crate::SHOW_WHOLE),
];

pub(crate) fn register() -> Result {
    let spelt = AddressMap::default();
    let legacy = Legacy {
        spelling: Spelling::of(&spelt),
        spelt,
        debug_level: 0,
        alloc_balance: 0,
        baseline: [0; STAT.len()],
    };
    LEGACY.set(new_mutex!(legacy, "palloc_legacy"))?;
    File::register(&FILES)
}
