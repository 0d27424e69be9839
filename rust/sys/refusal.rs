// SPDX-License-Identifier: GPL-2.0-only
//! Why a request was refused, and the record of each user's last such cause.

use core::fmt;

use kernel::prelude::*;
use pagewright_core::text::Line;
use pagewright_core::{GroupId, OutOfMemory};

use crate::c;
use crate::rcu::{self, Prepared, Rcu};

/// An errno, with a sentence that names the cause.
pub struct Refusal {
    error: Error,
    cause: Option<KBox<Line>>,
}

impl Refusal {
    /// The errno for a text that is only the start of a valid one: see [`crate::files::File::in_parts`].
    pub const UNFINISHED: Error = ETOOSMALL;

    /// Use [`refuse!`](crate::refuse).
    #[inline(never)]
    pub fn new(error: Error, cause: fmt::Arguments<'_>) -> Refusal {
        Refusal {
            error,
            cause: KBox::new(Line::new(cause), GFP_KERNEL).ok(),
        }
    }

    /// The errno.
    pub fn error(&self) -> Error {
        self.error
    }

    /// Makes this the current user's last error, as met by `what`.
    pub fn record(&self, what: fmt::Arguments<'_>) {
        let (user, place) = last_error();
        place.publish(Prepared::new((user, Line::new(format_args!("{what}: {self}")))).ok());
    }
}

/// Makes a [`Refusal`] from an errno and a format string.
#[macro_export]
macro_rules! refuse {
    ($error:expr, $($cause:tt)+) => {
        $crate::files::Refusal::new($error, format_args!($($cause)+))
    };
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Some(cause) => cause.fmt(f),
            None if self.error == ENOMEM => f.write_str("the kernel is out of memory"),
            None if self.error == EINTR => f.write_str("the writer was killed"),
            None => write!(f, "{:?}", self.error),
        }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Refusal {
        Refusal { error, cause: None }
    }
}

impl From<OutOfMemory> for Refusal {
    fn from(_: OutOfMemory) -> Refusal {
        ENOMEM.into()
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Error {
        refusal.error
    }
}

/// Root has the first place to itself. Other users share the rest by their ids, and the later of two
/// that meet in one keeps it.
static LAST_ERRORS: [Rcu<(u32, Line)>; 1 + 251] = [const { Rcu::new() }; 1 + 251];

/// The current task's effective user id, and the place of that user's last error.
fn last_error() -> (u32, &'static Rcu<(u32, Line)>) {
    // SAFETY: the helper has no requirements.
    let user = unsafe { c::pagewright_task_user() };
    let shared = |other: u32| 1 + other as usize % (LAST_ERRORS.len() - 1);
    (user, &LAST_ERRORS[user.checked_sub(1).map_or(0, shared)])
}

/// Prints the current user's last error, if there has been one.
pub fn show_last_error(_: GroupId, out: &mut dyn fmt::Write) -> Result {
    let (reader, place) = last_error();
    Ok(rcu::read(|rcu| match place.get(rcu) {
        Some((user, line)) if *user == reader => writeln!(out, "{line}"),
        _ => Ok(()),
    })?)
}
