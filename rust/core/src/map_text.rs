// SPDX-License-Identifier: GPL-2.0-only
//! The text of an address map, as docs/interface.md describes it.

use core::fmt;

use crate::text::{after_hex_prefix, digits, number, NumberError, Quoted};
use crate::{AddressMap, Geometry, Offset, MAX_FUNCTIONS};

/// The longest text that is read.
pub const MAX_BYTES: usize = 4096;

/// Why a map was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MapError<'a> {
    /// The text is longer than [`MAX_BYTES`].
    TooLong,
    /// This many functions are left after reduction.
    TooManyFunctions(usize),
    /// A line, counted from 1, has a fault in this word.
    Line(usize, Fault, &'a [u8]),
}

/// What is wrong with a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// It is no number.
    NotANumber,
    /// It names a bit above 63.
    TooHigh,
    /// It names a bit for the second time in one function.
    Repeated,
    /// It is a mask of no bits.
    EmptyMask,
    /// A mask shares its function with something else.
    MaskNotAlone,
    /// A `^` has no bit on one side.
    LooseXor,
    /// Some bits of a function are joined by `^` and others are not.
    MixedXor,
    /// It starts a part of a map that has other functions for each range of addresses.
    Piecewise,
    /// An offset is malformed, or is the second.
    BadOffset,
    /// An offset is not a multiple of this many bytes.
    Unaligned(u64),
    /// The text is UTF-16.
    Utf16,
}

impl fmt::Display for MapError<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (line, fault, word) = match *self {
            MapError::TooLong => return write!(f, "the text is longer than {MAX_BYTES} bytes"),
            MapError::TooManyFunctions(count) => {
                return write!(
                    f,
                    "{count} functions are left, and the limit is {MAX_FUNCTIONS}"
                );
            }
            MapError::Line(line, fault, word) => (line, fault, word),
        };
        write!(f, "line {line}: {} ", Quoted(word))?;
        f.write_str(match fault {
            Fault::NotANumber => "is not a decimal bit number or a hex mask",
            Fault::TooHigh => "is past address bit 63",
            Fault::Repeated => "appears twice in one function",
            Fault::EmptyMask => "has no bit set",
            Fault::MaskNotAlone => "needs a line of its own, as a hex mask is a whole function",
            Fault::LooseXor => "has a ^ without a bit on each side",
            Fault::MixedXor => {
                "joins some bits with ^ and others without; a ; or a newline ends a function"
            }
            Fault::Piecewise => {
                "belongs to a piecewise map; only one set of functions for all memory is supported"
            }
            Fault::BadOffset => "should be the only offset, and read: offset N [above N]",
            Fault::Unaligned(unit) => return write!(f, "is not a multiple of {unit:#x}"),
            Fault::Utf16 => "marks UTF-16 text; save the map as UTF-8",
        })
    }
}

enum Statement {
    Function(u64),
    Offset(Offset),
}

type Parsed<'a, T> = Result<T, (Fault, &'a [u8])>;

/// Reads and reduces a map.
#[inline(never)]
pub fn parse(text: &[u8], geometry: Geometry) -> Result<AddressMap, MapError<'_>> {
    let (functions, offset) = statements(text, geometry)?;
    AddressMap::reduce(functions, offset, geometry).map_err(MapError::TooManyFunctions)
}

/// The functions as they are written, and the offset.
pub fn statements(
    text: &[u8],
    geometry: Geometry,
) -> Result<(impl Iterator<Item = u64> + Clone + '_, Offset), MapError<'_>> {
    if text.len() > MAX_BYTES {
        return Err(MapError::TooLong);
    }
    if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] = text {
        return Err(MapError::Line(1, Fault::Utf16, &text[..2]));
    }
    let parsed = pieces(text).map(move |(line, piece)| (line, piece, statement(piece, geometry)));
    let mut offset = None;
    for (line, piece, statement) in parsed.clone() {
        match statement.map_err(|(fault, word)| MapError::Line(line, fault, word))? {
            Statement::Offset(_) if offset.is_some() => {
                return Err(MapError::Line(line, Fault::BadOffset, piece));
            }
            Statement::Offset(value) => offset = Some(value),
            Statement::Function(_) => {}
        }
    }
    let functions = parsed.filter_map(|(_, _, statement)| match statement {
        Ok(Statement::Function(mask @ 1..)) => Some(mask),
        _ => None,
    });
    Ok((
        functions,
        offset
            .filter(|offset| offset.bytes != 0)
            .unwrap_or_default(),
    ))
}

/// The statements, with their line numbers. A closing bracket ends one, so that a list of lists on
/// one line is not taken for a single function.
fn pieces(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> + Clone {
    let text = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text);
    let text = text.strip_suffix(b"\0").unwrap_or(text);
    let newline = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    (1..)
        .zip(text.split(move |&byte| byte == newline))
        .flat_map(|(number, line)| {
            let code = line.split(|&byte| byte == b'#').next().unwrap_or(line);
            code.split(|byte| b";)]}\r".contains(byte))
                .map(move |piece| (number, piece))
        })
}

fn words(piece: &[u8]) -> impl Iterator<Item = &[u8]> {
    let separates = |byte: &u8| byte.is_ascii_whitespace() || b",^([{".contains(byte);
    piece.split(separates).filter(|word| !word.is_empty())
}

/// A blank piece is the function of no bits.
fn statement(piece: &[u8], geometry: Geometry) -> Parsed<'_, Statement> {
    if words(piece)
        .next()
        .is_some_and(|word| word.eq_ignore_ascii_case(b"offset"))
    {
        return offset(piece, geometry).map(Statement::Offset);
    }
    let starts_with = |word: &[u8], start: &[u8]| {
        word.get(..start.len())
            .is_some_and(|word| word.eq_ignore_ascii_case(start))
    };
    if let Some(word) = words(piece)
        .next()
        .filter(|word| starts_with(word, b"region") || starts_with(word, b"selector"))
    {
        return Err((Fault::Piecewise, word));
    }
    if piece.contains(&b'^') {
        for operand in piece.split(|&byte| byte == b'^') {
            match words(operand).count() {
                0 => return Err((Fault::LooseXor, piece)),
                1 => {}
                _ => return Err((Fault::MixedXor, piece)),
            }
        }
    }
    let mut function: u64 = 0;
    for word in words(piece) {
        let hex = after_hex_prefix(word);
        let bits = match (
            digits(hex.unwrap_or(word), if hex.is_some() { 16 } else { 10 }),
            hex,
        ) {
            (Err(NumberError::NotDigits), _) => Err(Fault::NotANumber),
            (Err(NumberError::TooLarge), _) | (Ok(64..), None) => Err(Fault::TooHigh),
            (Ok(bit), None) if function >> bit & 1 != 0 => Err(Fault::Repeated),
            (Ok(bit), None) => Ok(1 << bit),
            (Ok(_), Some(_)) if words(piece).nth(1).is_some() => Err(Fault::MaskNotAlone),
            (Ok(0), Some(_)) => Err(Fault::EmptyMask),
            (Ok(mask), Some(_)) => Ok(mask),
        };
        function |= bits.map_err(|fault| (fault, word))?;
    }
    Ok(Statement::Function(function))
}

fn offset(piece: &[u8], geometry: Geometry) -> Parsed<'_, Offset> {
    let window: u64 = 1 << (geometry.page_shift + geometry.max_order.index());
    let address = |word| match number(word) {
        Ok(value) if value & (window - 1) == 0 => Ok(value),
        Ok(_) => Err((Fault::Unaligned(window), word)),
        Err(_) => Err((Fault::BadOffset, piece)),
    };
    let mut words = words(piece).skip(1);
    match [words.next(), words.next(), words.next(), words.next()] {
        [Some(bytes), None, ..] => Ok(Offset {
            bytes: address(bytes)?,
            above: 0,
        }),
        [Some(bytes), Some(b"above"), Some(above), None] => Ok(Offset {
            bytes: address(bytes)?,
            above: address(above)?,
        }),
        _ => Err((Fault::BadOffset, piece)),
    }
}
