// SPDX-License-Identifier: GPL-2.0-only
//! Bit masks where a list belongs. Bao and resctrl take colours as a mask, and TOML would read
//! `0x0F` as the one colour 15.

use pagewright_core::{Dimension, Set};

/// If `word` is a hexadecimal, octal or binary number, a refusal that gives both of its readings.
pub fn refusal(word: &str, dimension: Dimension) -> Option<String> {
    let (prefix, digits) = word.split_at_checked(2)?;
    let radix = match prefix {
        "0x" | "0X" => 16,
        "0o" => 8,
        "0b" => 2,
        _ => return None,
    };
    let number = u128::from_str_radix(&digits.replace('_', ""), radix).ok()?;
    let bits: Set = (0..u128::BITS as usize).filter(|bit| number >> bit & 1 == 1).collect();
    let as_mask = match bits.is_empty() {
        true => format!("a mask of no {dimension}s, which no group can have"),
        false => format!("a mask of {dimension}s {bits} (write \"{bits}\")"),
    };
    Some(format!("{word} could mean {dimension} {number} (write {number}), or {as_mask}"))
}
