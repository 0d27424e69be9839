// SPDX-License-Identifier: GPL-2.0-only
//! What every parser of users' text needs.

use core::fmt;

/// `text` without a UTF-8 byte order mark, a C string's terminator, or blanks around it.
pub fn trim(text: &[u8]) -> &[u8] {
    let mut text = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text);
    text = text.strip_suffix(b"\0").unwrap_or(text);
    while let [b' ' | b'\t'..=b'\r', rest @ ..] | [rest @ .., b' ' | b'\t'..=b'\r'] = text {
        text = rest;
    }
    text
}

/// Why a word is not a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NumberError {
    /// It is empty, or has a character that is not a digit.
    NotDigits,
    /// It does not fit in 64 bits.
    TooLarge,
}

/// The value of `word`, which is nothing but digits.
pub fn digits(word: &[u8], radix: u32) -> Result<u64, NumberError> {
    let digit = |byte: &u8| char::from(*byte).to_digit(radix).map(u64::from);
    if word.is_empty() || word.iter().any(|byte| digit(byte).is_none()) {
        return Err(NumberError::NotDigits);
    }
    let append = |sum: u64, next: u64| sum.checked_mul(radix.into())?.checked_add(next);
    word.iter()
        .filter_map(digit)
        .try_fold(0, append)
        .ok_or(NumberError::TooLarge)
}

/// What follows `0x`, if `word` starts so.
pub fn after_hex_prefix(word: &[u8]) -> Option<&[u8]> {
    word.strip_prefix(b"0x").or(word.strip_prefix(b"0X"))
}

/// The value of a decimal number, or of a hexadecimal one after `0x`.
pub fn number(word: &[u8]) -> Result<u64, NumberError> {
    after_hex_prefix(word).map_or_else(|| digits(word, 10), |hex| digits(hex, 16))
}

/// A number of bytes as Linux writes them: decimal or `0x`, with an optional K, M, G, T, P or E.
pub fn parse_size(word: &[u8]) -> Option<u64> {
    let (last, rest) = word.split_last()?;
    let is_digit = after_hex_prefix(word).is_some() && last.is_ascii_hexdigit();
    match b"KMGTPE"
        .iter()
        .position(|&unit| unit == last.to_ascii_uppercase())
    {
        Some(unit) if !is_digit => number(rest).ok()?.checked_mul(1 << (10 * (unit + 1))),
        _ => number(word).ok(),
    }
}

/// A limit in bytes, in the syntax of `memory.max`. No limit is `u64::MAX`.
pub fn parse_limit(text: &[u8]) -> Option<u64> {
    match trim(text) {
        b"" | b"max" => Some(u64::MAX),
        size => parse_size(size),
    }
}

/// Users' text in a message: quoted, escaped and cut short.
pub struct Quoted<'a>(pub &'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (shown, rest) = self.0.split_at(self.0.len().min(32));
        write!(
            f,
            "\"{}{}\"",
            shown.escape_ascii(),
            if rest.is_empty() { "" } else { "..." }
        )
    }
}

/// Text in a fixed buffer, for where nothing may be allocated. What does not fit is dropped.
pub struct Line {
    /// The last byte stays zero.
    bytes: [u8; 320],
    len: usize,
}

impl Line {
    /// Formats a line.
    pub fn new(text: fmt::Arguments<'_>) -> Line {
        let mut line = Line {
            bytes: [0; 320],
            len: 0,
        };
        let _ = fmt::write(&mut line, text);
        line
    }

    /// The text as a C string.
    pub fn as_c_str(&self) -> &core::ffi::CStr {
        core::ffi::CStr::from_bytes_until_nul(&self.bytes).unwrap_or_default()
    }
}

impl fmt::Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for character in text.chars() {
            let end = self.len + character.len_utf8();
            if end >= self.bytes.len() {
                return Err(fmt::Error);
            }
            character.encode_utf8(&mut self.bytes[self.len..end]);
            self.len = end;
        }
        Ok(())
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(core::str::from_utf8(&self.bytes[..self.len]).unwrap_or_default())
    }
}
