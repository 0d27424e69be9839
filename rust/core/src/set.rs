// SPDX-License-Identifier: GPL-2.0-only
//! Sets of bins or colours, and their text in cpuset's list syntax.

use core::fmt;
use core::ops::{BitAnd, BitOr, Sub};

use crate::bitmap::ones;
use crate::text::{digits, trim, NumberError, Quoted};
use crate::MAX_FUNCTIONS;

const WORDS: usize = (1 << MAX_FUNCTIONS) / 64;

/// A set of bins or of colours.
///
/// # Examples
///
/// ```
/// use pagewright_core::Set;
///
/// let bins = Set::parse(b"0-3,8", 16).unwrap();
/// assert_eq!((Set::below(16) - bins).to_string(), "4-7,9-15");
/// assert!(Set::parse(b"16", 16).is_err());
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Set([u64; WORDS]);

/// Why a list was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ListError<'a> {
    /// This item is neither a number nor an ascending range.
    Syntax(&'a [u8]),
    /// This item reaches past the given count.
    Range(&'a [u8], usize),
}

impl fmt::Display for ListError<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            ListError::Syntax(item) => {
                write!(
                    f,
                    "{} is not a number or a rising range such as 0-3",
                    Quoted(item)
                )
            }
            ListError::Range(item, count) => {
                write!(
                    f,
                    "{} is past the map, which gives {}",
                    Quoted(item),
                    Set::below(count)
                )
            }
        }
    }
}

impl Set {
    /// The set with no members.
    pub const EMPTY: Set = Set([0; WORDS]);

    /// Every number below `count`.
    pub fn below(count: usize) -> Set {
        let word = |i: usize| match count.saturating_sub(i * 64) {
            bits @ 0..=63 => (1 << bits) - 1,
            _ => !0,
        };
        Set(core::array::from_fn(word))
    }

    /// Reads a list of numbers below `count`. `inherit` gives the empty set.
    pub fn parse(text: &[u8], count: usize) -> Result<Set, ListError<'_>> {
        let mut set = Set::EMPTY;
        let text = trim(text);
        if text != b"inherit" {
            let items = text.split(|&byte| byte == b',' || byte.is_ascii_whitespace());
            for item in items.filter(|item| !item.is_empty()) {
                set = set | parse_item(item, count)?;
            }
        }
        Ok(set)
    }

    /// Whether `member` is in the set.
    pub fn contains(&self, member: usize) -> bool {
        self.0
            .get(member / 64)
            .is_some_and(|word| word >> (member % 64) & 1 != 0)
    }

    /// Whether the set has no members.
    pub fn is_empty(&self) -> bool {
        *self == Set::EMPTY
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// The members, lowest first.
    pub fn iter(&self) -> impl Iterator<Item = usize> + '_ {
        self.0
            .iter()
            .enumerate()
            .flat_map(|(i, &word)| ones(word).map(move |bit| i * 64 + bit))
    }

    /// This set, or `other` if this one is empty.
    pub fn or(self, other: Set) -> Set {
        if self.is_empty() {
            other
        } else {
            self
        }
    }

    fn zip(self, other: Set, join: impl Fn(u64, u64) -> u64) -> Set {
        Set(core::array::from_fn(|i| join(self.0[i], other.0[i])))
    }
}

fn split_at_byte(text: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    let mut parts = text.splitn(2, |&byte| byte == separator);
    (parts.next().unwrap_or(text), parts.next())
}

/// `A`, `A-B` or `all`, where `N` is the highest number. `:USED/SIZE` after a range takes the
/// first `USED` of every `SIZE`.
fn parse_item(item: &[u8], count: usize) -> Result<Set, ListError<'_>> {
    let number = |word: &[u8]| match digits(word, 10) {
        _ if word == b"N" => Ok(count.saturating_sub(1)),
        Ok(value) => Ok(usize::try_from(value).unwrap_or(usize::MAX)),
        Err(NumberError::TooLarge) => Ok(usize::MAX),
        Err(NumberError::NotDigits) => Err(ListError::Syntax(item)),
    };
    let (range, stride) = split_at_byte(item, b':');
    let (first, last) = split_at_byte(if range == b"all" { b"0-N" } else { range }, b'-');
    let (first, last) = (number(first)?, number(last.unwrap_or(first))?);
    let (used, size) = match stride.map(|stride| split_at_byte(stride, b'/')) {
        None => (1, 1),
        Some((used, size)) => (number(used)?, number(size.unwrap_or_default())?),
    };
    if first > last || used == 0 || used > size {
        return Err(ListError::Syntax(item));
    }
    if last >= count {
        return Err(ListError::Range(item, count));
    }
    Ok((first..=last)
        .filter(|member| (member - first) % size < used)
        .collect())
}

impl FromIterator<usize> for Set {
    fn from_iter<I: IntoIterator<Item = usize>>(members: I) -> Set {
        let mut set = Set::EMPTY;
        for member in members {
            if let Some(word) = set.0.get_mut(member / 64) {
                *word |= 1 << (member % 64);
            }
        }
        set
    }
}

impl BitAnd for Set {
    type Output = Set;

    fn bitand(self, other: Set) -> Set {
        self.zip(other, |a, b| a & b)
    }
}

impl BitOr for Set {
    type Output = Set;

    fn bitor(self, other: Set) -> Set {
        self.zip(other, |a, b| a | b)
    }
}

impl Sub for Set {
    type Output = Set;

    fn sub(self, other: Set) -> Set {
        self.zip(other, |a, b| a & !b)
    }
}

impl fmt::Display for Set {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut members = self.iter().peekable();
        while let Some(first) = members.next() {
            let mut last = first;
            while members.next_if_eq(&(last + 1)).is_some() {
                last += 1;
            }
            write!(f, "{first}")?;
            if last > first {
                write!(f, "-{last}")?;
            }
            if members.peek().is_some() {
                f.write_str(",")?;
            }
        }
        Ok(())
    }
}
