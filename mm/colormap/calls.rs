// SPDX-License-Identifier: GPL-2.0-only
//! What programs call: the `mmap` flags, the advice, the two `prctl`s and the timer.

use core::ops::Range;

use kernel::prelude::*;
use kernel::uaccess::{UserPtr, UserSlice};
use pagewright::cgroup::restricting;
use pagewright::migrate::recolor;
use pagewright::pollution;
use pagewright_core::Table;

use pagewright_sys::mm::LiveMm;

use crate::sys::{self, ColorHooks, Work, TEST_ACCESSED_MAX};
use crate::{mappings, shelter, timer};

struct Calls;

sys::export_hooks!(Calls);

impl ColorHooks for Calls {
    /// A file's pages are shared with every other reader, and hugetlb's span all colours.
    fn before_switch(anonymous: bool) -> Result {
        if !anonymous {
            return Err(EINVAL);
        }
        match Calls::has_colors() {
            true => mappings::start(),
            false => Ok(()),
        }
    }

    fn has_colors() -> bool {
        pollution::colors() > 1
    }

    fn count(users: isize) {
        mappings::count(users);
    }

    fn switched(mm: LiveMm<'_>, addresses: Range<usize>) -> Result {
        match restricting::is_ready() {
            true => recolor::switched_range(mm, addresses),
            false => Ok(()),
        }
    }

    fn test_accessed(addresses: UserPtr, count: usize, states: UserPtr, reserved: usize) -> Result {
        match count {
            _ if reserved != 0 => return Err(EINVAL),
            0 => return Ok(()),
            1..=TEST_ACCESSED_MAX => {}
            _ => return Err(E2BIG),
        }
        let mut reader = UserSlice::new(addresses, count * core::mem::size_of::<u64>()).reader();
        let (mut pages, mut answers) = (Table::build(count, |_| 0)?, Table::build(count, |_| 0)?);
        for page in pages.iter_mut() {
            *page = reader.read()?;
        }
        // The first write finds a bad buffer before any state has been cleared and so lost.
        let answer = |answers: &[u8]| UserSlice::new(states, count).writer().write_slice(answers);
        answer(&answers)?;
        sys::test_accessed(&pages, &mut answers)?;
        answer(&answers)
    }

    fn shelter(on: usize, reserved: usize) -> Result {
        match (on, reserved) {
            (0 | 1, 0) => shelter::set(on == 1),
            _ => Err(EINVAL),
        }
    }

    fn time(request: &[u8], ticks: &mut [u32]) -> Result<usize> {
        timer::time(request, ticks)
    }

    fn work(work: Work) {
        match work {
            Work::Shelter => shelter::all(),
            Work::Stop => mappings::stop(),
        }
    }
}
