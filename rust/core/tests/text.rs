// SPDX-License-Identifier: GPL-2.0-only
//! The text of maps and lists.

mod common;

use std::collections::BTreeSet;

use common::*;
use pagewright_core::map_text::{parse, Fault, MapError};
use pagewright_core::set::ListError;
use pagewright_core::text::{parse_limit, Line};
use pagewright_core::*;
use proptest::prelude::*;

#[test]
fn every_spelling_gives_the_same_map() {
    for text in [
        "13 17\n14 18",
        "13,17;14,18;",
        "13^17\n14 ^ 18\n",
        "0x22000\n0X44000\n",
        "\u{feff}# Haswell; one DIMM\r\n\r\n\t13  17 # first\r\n  (14, 18)\r\n",
        "[[13, 17], [14, 18]]",
        "13 17\r14 18\r",
        "13 17; 14 18; 13 14 17 18; 6\0",
    ] {
        assert_eq!(map(text, X86).to_string(), "13 17\n14 18\n", "{text:?}");
    }
}

#[test]
fn bits_inside_the_page_are_cancelled_and_never_masked() {
    assert_eq!(map("6 13; 20; 6 14; 7 15", X86).to_string(), "20\n13 14\n");
}

#[test]
fn offsets_and_high_bits_count() {
    let zen = map("33 40\noffset 0x20000000 above 0x100000000", X86);
    assert_eq!(
        [0x2_0000_0000, 0x2_2000_0000, 0x100_2000_0000, 0].map(|a| zen.of(a)),
        [0, 1, 1, 0]
    );
    assert_eq!(map("29; offset 0x20000000", X86).of(0x2000_0000), 0);
}

#[test]
fn a_fault_is_named_with_its_line() {
    for (text, fault) in [
        ("12\n1x", Fault::NotANumber),
        ("12\n-3", Fault::NotANumber),
        ("12\n64", Fault::TooHigh),
        ("12\n0x10000000000000000", Fault::TooHigh),
        ("12\n13 13", Fault::Repeated),
        ("12\n0x0", Fault::EmptyMask),
        ("12\n0x2000 14", Fault::MaskNotAlone),
        ("12\n13 ^", Fault::LooseXor),
        ("12\n(13) ^ (17)", Fault::LooseXor),
        ("12\n13^17, 14^18", Fault::MixedXor),
        ("12\n13 17 ^ 21", Fault::MixedXor),
        ("# Piecewise\nregion\nselector 0 6\n14 19", Fault::Piecewise),
        ("12\nSelector 1 16", Fault::Piecewise),
        ("12\noffset", Fault::BadOffset),
        ("offset 0x400000\noffset 0x400000", Fault::BadOffset),
        ("12\noffset 0x1000", Fault::Unaligned(4 << 20)),
    ] {
        assert!(
            matches!(parse(text.as_bytes(), X86), Err(MapError::Line(2, f, _)) if f == fault),
            "{text:?}"
        );
    }
    assert!(matches!(
        parse(b"\xff\xfe1\x002\x00", X86),
        Err(MapError::Line(1, Fault::Utf16, _))
    ));
}

#[test]
fn the_limits_are_exact() {
    let bits = |range: std::ops::Range<u32>| range.map(|bit| format!("{bit};")).collect::<String>();
    assert_eq!(map(&bits(6..22), X86).count(), 1024);
    assert_eq!(
        parse(bits(12..23).as_bytes(), X86),
        Err(MapError::TooManyFunctions(11))
    );
    assert!(parse(&[b' '; 4096], X86).is_ok());
    assert_eq!(parse(&[b' '; 4097], X86), Err(MapError::TooLong));
    let join = |end| {
        Layout::new(
            Pair([map(&bits(12..22), X86), map(&bits(18..end), X86)]),
            X86,
        )
        .err()
    };
    assert_eq!(
        (join(26), join(27)),
        (None, Some(LayoutError::TooManyFunctions(15)))
    );
}

#[test]
fn lists_follow_cpuset() {
    let read = |text: &'static str| Set::parse(text.as_bytes(), 16).map(|set| set.to_string());
    for (text, set) in [
        ("0-3,8\n", "0-3,8"),
        (" 2, 1 ,", "1-2"),
        ("inherit\r\n", ""),
        ("0-N:2/8", "0-1,8-9"),
        ("all", "0-15"),
    ] {
        assert_eq!(read(text).unwrap(), set);
    }
    for text in ["3-1", "1-", "-1", "a", "0-3:0/2", "0-3:1", "1.5"] {
        assert!(matches!(read(text), Err(ListError::Syntax(_))), "{text}");
    }
    for text in ["16", "0-16", "99999999999999999999999"] {
        assert!(matches!(read(text), Err(ListError::Range(..))), "{text}");
    }
}

#[test]
fn a_long_line_is_cut_between_characters() {
    let line = Line::new(format_args!("{}", "é".repeat(400)));
    assert_eq!(line.to_string(), "é".repeat(159));
    assert_eq!(line.as_c_str().to_bytes().len(), 318);
}

fn span(functions: &[u64]) -> BTreeSet<u64> {
    functions.iter().fold([0].into(), |all: BTreeSet<u64>, f| {
        all.iter().flat_map(|sum| [*sum, sum ^ f]).collect()
    })
}

fn any_text() -> impl Strategy<Value = Vec<u8>> {
    let piece =
        "[0-9]{1,2}|0x[0-9a-f]{0,17}|offset |above |0x400000|inherit|[-:/N ,^;#()\\[\\]\r\n]| |\n";
    let plausible =
        prop::collection::vec(piece, 0..24).prop_map(|pieces| pieces.concat().into_bytes());
    prop_oneof![4 => plausible, 1 => prop::collection::vec(any::<u8>(), 0..64)]
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(20_000))]

    /// No text panics a parser. What is accepted reads back the same, and a refusal is one plain line.
    #[test]
    fn fuzzing_the_parsers(text in any_text()) {
        let plain = |message: String| message.bytes().all(|byte| (b' '..=b'~').contains(&byte));
        match parse(&text, X86) {
            Ok(parsed) => prop_assert_eq!(map(&parsed.to_string(), X86), parsed),
            Err(error) => prop_assert!(plain(error.to_string())),
        }
        match Set::parse(&text, 100) {
            Ok(set) => prop_assert_eq!(list(&set.to_string()), set),
            Err(error) => prop_assert!(plain(error.to_string())),
        }
    }

    #[test]
    fn reduction_keeps_exactly_the_combinations_above_the_page(masks in prop::collection::vec(0..256u64, 0..7)) {
        let functions: Vec<u64> = masks.iter().map(|mask| mask << 9).collect();
        let reduced = AddressMap::reduce(functions.iter().copied(), Offset::default(), X86).unwrap();
        let expected: BTreeSet<u64> = span(&functions).into_iter().filter(|f| f % 4096 == 0).collect();
        prop_assert_eq!(reduced.count(), expected.len());
        prop_assert_eq!(span(reduced.functions()), expected);
    }
}

#[test]
fn limits_are_written_as_for_memory_max() {
    let good = [
        ("max\n", u64::MAX),
        ("0", 0),
        (" 64m\r\n", 64 << 20),
        ("0x1e", 30),
        ("1E", 1 << 60),
    ];
    for (text, bytes) in good {
        assert_eq!(parse_limit(text.as_bytes()), Some(bytes), "{text}");
    }
    for text in ["-1", "M", "1.5G", "64MB", "16E", "1 2"] {
        assert_eq!(parse_limit(text.as_bytes()), None, "{text}");
    }
}
