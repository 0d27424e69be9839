// SPDX-License-Identifier: GPL-2.0-only
//! Keeps the preferences of restricted and spread mappings in force for as long as there are any.

use core::sync::atomic::{AtomicBool, AtomicIsize, Ordering::SeqCst};

use kernel::prelude::*;

use super::settings::write;

/// The mappings, and the system calls that may be about to make one.
static USERS: AtomicIsize = AtomicIsize::new(0);
/// Whoever has counted a user and then finds this set can do without the mutex.
static IS_READY: AtomicBool = AtomicBool::new(false);

/// Counts users that have come or gone, in any context, and tells whether none is left.
pub fn count(users: isize) -> bool {
    USERS.fetch_add(users, SeqCst) + users == 0
}

/// Whether the preferences are in force, and stay so for a caller that has been counted.
pub fn is_ready() -> bool {
    IS_READY.load(SeqCst)
}

/// Puts them into force if there is a user, and otherwise takes them away. This sleeps.
pub fn follow_users() -> Result {
    write(|cpus, state| {
        IS_READY.store(false, SeqCst);
        let outcome = match USERS.load(SeqCst) > 0 {
            wanted if wanted == state.settings.restricting => Ok(()),
            wanted => state.flip(cpus, |settings| &mut settings.restricting, wanted),
        };
        IS_READY.store(state.settings.restricting, SeqCst);
        outcome
    })
}
