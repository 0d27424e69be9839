// SPDX-License-Identifier: GPL-2.0-only
//! KUnit suites whose cases are Rust functions.

use pagewright_core::text::Line;

use crate::c;
use crate::files::Refusal;

/// How a case ended. Unlike a KUnit assertion, returning an error runs the case's destructors.
pub type Outcome<T = ()> = Result<T, Refusal>;

/// Ends the case with a failure unless the condition holds. A format string may follow.
#[macro_export]
macro_rules! check {
    ($condition:expr) => { $crate::check!($condition, "{}", stringify!($condition)) };
    ($condition:expr, $($why:tt)+) => {
        if !$condition {
            let (why, error) = (format_args!($($why)+), ::kernel::error::code::EINVAL);
            return Err($crate::refuse!(error, "{}:{}: {why}", module_path!(), line!()));
        }
    };
}

#[doc(hidden)]
pub fn report(outcome: Outcome) {
    if let Err(failure) = outcome {
        let message = Line::new(format_args!("{failure}"));
        // SAFETY: the message is a C string.
        unsafe { c::pagewright_kunit_fail(message.as_c_str().as_ptr().cast()) }
    }
}

#[doc(hidden)]
pub const fn case(name: &'static str, run: Option<extern "C" fn(*mut c::kunit)>) -> c::kunit_case {
    // SAFETY: all zeros is a valid case: the one that ends an array.
    let mut case: c::kunit_case = unsafe { core::mem::zeroed() };
    if let Some(run) = run {
        case.run_case = Some(run);
        case.name = name.as_ptr().cast();
    }
    case
}

#[doc(hidden)]
pub const fn suite(name: &str, cases: *mut c::kunit_case) -> c::kunit_suite {
    // SAFETY: all zeros is a valid suite, which C macros start from too.
    let mut suite: c::kunit_suite = unsafe { core::mem::zeroed() };
    let mut i = 0;
    while i < name.len() {
        suite.name[i] = name.as_bytes()[i] as _;
        i += 1;
    }
    suite.test_cases = cases;
    suite
}

/// Registers a suite of functions that return an [`Outcome`]. Start its name with `pagewright`.
#[macro_export]
macro_rules! kunit_suite {
    ($name:literal: $($case:ident),+ $(,)?) => {
        const _: () = {
            use ::core::ptr::addr_of_mut;
            use $crate::{c, kunit};

            static mut CASES: [c::kunit_case; [$(stringify!($case)),+].len() + 1] = [
                $({
                    extern "C" fn run(_: *mut c::kunit) {
                        kunit::report($case());
                    }
                    kunit::case(concat!(stringify!($case), "\0"), Some(run))
                },)+
                kunit::case("", None),
            ];
            // SAFETY: only addresses are taken; from then on the statics are KUnit's.
            #[allow(unused_unsafe)]
            static mut SUITE: c::kunit_suite = kunit::suite($name, unsafe { addr_of_mut!(CASES) }.cast());
            // SAFETY: as above.
            #[allow(unused_unsafe)]
            #[used(compiler)]
            #[link_section = ".kunit_test_suites"]
            static mut ENTRY: *mut c::kunit_suite = unsafe { addr_of_mut!(SUITE) };
        };
    };
}
