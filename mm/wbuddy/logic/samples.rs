// SPDX-License-Identifier: GPL-2.0-only
//! A memory controller's samples as text: `ADDRESS [WRITES]`, one a line.

use core::fmt;

use pagewright_core::text::{number, trim, Quoted};

/// Writes that were seen at one physical address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sample {
    /// The line that it came from, counted from 1.
    pub line: usize,
    /// The address, in bytes.
    pub address: u64,
    /// How many. More than a count can hold fills it.
    pub writes: u32,
}

/// A line that is not a sample, with its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error<'a> {
    /// It is not one or two numbers.
    Syntax(usize, &'a [u8]),
    /// It follows other lines and has no end, so the writer may have cut it in two.
    Cut(usize, &'a [u8]),
}

impl fmt::Display for Error<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Error::Syntax(line, text) => {
                write!(
                    f,
                    "line {line}: {} is not ADDRESS or ADDRESS WRITES",
                    Quoted(text)
                )
            }
            Error::Cut(line, text) => {
                write!(
                    f,
                    "line {line}: {} has no newline, so it may be cut short",
                    Quoted(text)
                )
            }
        }
    }
}

/// The samples in `text`. Blank lines and `#` comments are skipped.
pub fn parse(text: &[u8]) -> impl Iterator<Item = Result<Sample, Error<'_>>> + Clone {
    (1..)
        .zip(text.split_inclusive(|&byte| byte == b'\n'))
        .filter_map(|(line, whole)| {
            let text = trim(whole.split(|&byte| byte == b'#').next().unwrap_or_default());
            match text {
                b"" => None,
                _ if line > 1 && !whole.ends_with(b"\n") => Some(Err(Error::Cut(line, text))),
                _ => Some(parse_line(line, text).ok_or(Error::Syntax(line, text))),
            }
        })
}

fn parse_line(line: usize, text: &[u8]) -> Option<Sample> {
    let mut words = text
        .split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty());
    let address = number(words.next()?).ok()?;
    let writes = words
        .next()
        .map_or(Ok(1), number)
        .ok()?
        .try_into()
        .unwrap_or(u32::MAX);
    words.next().is_none().then_some(Sample {
        line,
        address,
        writes,
    })
}
