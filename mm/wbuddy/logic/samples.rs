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

/// A line that is not one or two numbers, with its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error<'a>(pub usize, pub &'a [u8]);

impl fmt::Display for Error<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (line, text) = (self.0, Quoted(self.1));
        write!(f, "line {line}: {text} is not ADDRESS or ADDRESS WRITES")
    }
}

/// The samples in `text`. Blank lines and `#` comments are skipped.
pub fn parse(text: &[u8]) -> impl Iterator<Item = Result<Sample, Error<'_>>> + Clone {
    (1..)
        .zip(text.split_inclusive(|&byte| byte == b'\n'))
        .filter_map(|(line, whole)| {
            let text = trim(whole.split(|&byte| byte == b'#').next().unwrap_or_default());
            (!text.is_empty()).then(|| parse_line(line, text).ok_or(Error(line, text)))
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
