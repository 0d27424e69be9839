// SPDX-License-Identifier: GPL-2.0-only
//! What a page would like, as opposed to what its group is guaranteed.
//!
//! A group's frames are a *guarantee*. For those, a task waits, room is made, and in the end a process
//! is killed. A [`Preference`] only takes a better frame if there is one. It never stops compaction,
//! moves or splits another's page, counts as filling frames or picks a victim, so nothing in
//! `reclaim` has a way to name one.

/// Some of a group's frames, which consecutive pages go round a colour at a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Preference {
    /// Its restricted colours.
    Restricted,
    /// Its colours that are not restricted.
    Spread,
    /// Its open colours.
    Open,
    /// All its colours, for pages that cease to be restricted.
    Released,
}

impl Preference {
    pub(crate) const ALL: [Preference; 4] = [
        Preference::Restricted,
        Preference::Spread,
        Preference::Open,
        Preference::Released,
    ];
}
