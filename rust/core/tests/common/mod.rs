// SPDX-License-Identifier: GPL-2.0-only
//! Small machines, whose every frame a test can look at.
#![allow(dead_code)]

pub mod zone;

use pagewright_core::*;
use proptest::prelude::*;

/// Windows of 32 frames.
pub const SMALL: Geometry = Geometry {
    page_shift: 12,
    max_order: Order(5),
};
pub const X86: Geometry = Geometry {
    page_shift: 12,
    max_order: Order(10),
};

pub fn map(text: &str, geometry: Geometry) -> AddressMap {
    map_text::parse(text.as_bytes(), geometry).unwrap()
}

/// Up to four functions of the ten lowest frame bits, often with an offset.
pub fn any_map() -> impl Strategy<Value = AddressMap> {
    let function = prop_oneof![
        (12..22u32).prop_map(|bit| 1u64 << bit),
        (1..1024u64).prop_map(|mask| mask << 12)
    ];
    let offset = prop_oneof![Just((0, 0)), (1..8u64, 0..16u64)];
    (prop::collection::vec(function, 0..=4), offset).prop_map(|(functions, (bytes, above))| {
        let offset = Offset {
            bytes: bytes << 17,
            above: above << 17,
        };
        AddressMap::reduce(functions.into_iter(), offset, SMALL).unwrap()
    })
}

/// A frame's bin or colour, a bit at a time.
pub fn value(map: &AddressMap, pfn: Pfn) -> usize {
    let mut address = (pfn.0 as u64) << 12;
    if address >= map.offset().above {
        address = address.wrapping_sub(map.offset().bytes);
    }
    let parity = |function: u64| {
        (0..64)
            .filter(|bit| (function & address) >> bit & 1 == 1)
            .count()
            % 2
    };
    map.functions()
        .iter()
        .enumerate()
        .map(|(i, &function)| parity(function) << i)
        .sum()
}

pub fn set_of(bits: u16) -> Set {
    (0..16).filter(|bit| bits >> bit & 1 == 1).collect()
}

pub fn list(text: &str) -> Set {
    Set::parse(text.as_bytes(), 1024).unwrap()
}
