// SPDX-License-Identifier: GPL-2.0-only
//! Reads `cma_global.heaps=`: further names for the pool, each with bounds of its own.

use core::fmt;

use pagewright_core::text::{digits, parse_size, trim, Quoted};
use pagewright_core::Pfn;

use super::Bounds;

/// What holds without the parameter: the names that libcamera and rpicam-apps look for.
pub const DEFAULT: &[u8] = b"linux,cma/vidbuf_cached";
/// The most names that there can be.
pub const MAX_NAMES: usize = 16;
/// The most bytes in one.
pub const MAX_LEN: usize = 63;

/// One heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name<'a> {
    /// Its file in `/dev/dma_heap`.
    pub name: &'a [u8],
    /// Where its buffers lie.
    pub bounds: Bounds,
}

/// Why the parameter is ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault<'a> {
    /// This is no name for a device.
    Name(&'a [u8]),
    /// This option cannot be read, or comes twice.
    Option(&'a [u8]),
    /// This name comes twice.
    Repeated(&'a [u8]),
    /// There are more than [`MAX_NAMES`].
    TooMany,
}

impl fmt::Display for Fault<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Fault::Name(name) => write!(
                f,
                "{} is not up to {MAX_LEN} letters, digits and any of _-,.@ that start with a letter",
                Quoted(name)
            ),
            Fault::Option(option) => write!(f, "{} is not limit=ADDRESS or node=NUMBER, each at most once", Quoted(option)),
            Fault::Repeated(name) => write!(f, "{} is given twice", Quoted(name)),
            Fault::TooMany => write!(f, "there are more than {MAX_NAMES} names"),
        }
    }
}

fn parse_item(item: &[u8], page_shift: usize) -> Result<Name<'_>, Fault<'_>> {
    let mut words = item.split(|&byte| byte == b':');
    let name = words.next().unwrap_or_default();
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-,.@".contains(byte);
    if !name.first().is_some_and(u8::is_ascii_alphabetic)
        || name.len() > MAX_LEN
        || !name.iter().all(is_plain)
    {
        return Err(Fault::Name(name));
    }
    let mut bounds = Bounds::NONE;
    for word in words {
        let limit = word.strip_prefix(b"limit=").and_then(parse_size);
        let node = word
            .strip_prefix(b"node=")
            .and_then(|number| digits(number, 10).ok());
        match (limit, node) {
            (Some(limit), _) if bounds.limit == Pfn::MAX => {
                bounds.limit = Pfn((limit >> page_shift) as usize)
            }
            (_, Some(node)) if bounds.node.is_none() => bounds.node = Some(node as usize),
            _ => return Err(Fault::Option(word)),
        }
    }
    Ok(Name { name, bounds })
}

/// The names of `NAME[:limit=ADDRESS][:node=NUMBER]/…`, if all are good. Empty text has none.
///
/// # Examples
///
/// ```
/// use cma_global_logic::names::parse;
///
/// let names: Vec<_> = parse(b"linux,cma/low:limit=1G", 12).unwrap().collect();
/// assert_eq!((names[0].name, names[1].bounds.limit.0), (&b"linux,cma"[..], 1 << 18));
/// ```
pub fn parse(text: &[u8], page_shift: usize) -> Result<impl Iterator<Item = Name<'_>>, Fault<'_>> {
    let text = trim(text);
    let items = text
        .split(|&byte| byte == b'/')
        .filter(|_| !text.is_empty());
    let items = items.map(move |item| parse_item(item, page_shift));
    for (before, item) in items.clone().enumerate() {
        let name = item?.name;
        if before == MAX_NAMES {
            return Err(Fault::TooMany);
        }
        if items
            .clone()
            .take(before)
            .flatten()
            .any(|other| other.name == name)
        {
            return Err(Fault::Repeated(name));
        }
    }
    Ok(items.flatten())
}
