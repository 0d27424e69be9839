// SPDX-License-Identifier: GPL-2.0-only
//! Where pages really are, by pagemap and the other files of `/proc`.

mod intruders;
mod own;

pub use intruders::Intrusion;
pub use own::OwnPages;
