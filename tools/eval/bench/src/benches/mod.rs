// SPDX-License-Identifier: GPL-2.0-only
//! The benchmarks. To add one, write a file that defines `pub const BENCH` and name it below.

macro_rules! benches {
    ($($name:ident,)*) => {
        $(mod $name;)*
        pub const ALL: &[&crate::harness::Bench] = &[$(&$name::BENCH),*];
    };
}

benches! {
    cma,
    cma_busy,
    fault,
    fragmentation,
    isolation,
    large,
    latency,
    nightwatch,
    nightwatch_accuracy,
    nightwatch_overhead,
    reclaim,
    rig,
    wear,
    wear_cost,
    withheld,
}
