// SPDX-License-Identifier: GPL-2.0-only
//! Turns `cma_global=` into areas. This runs before any allocator does, and allocates nothing.

use core::fmt;

use pagewright_core::text::{after_hex_prefix, digits, parse_size, trim, Quoted};
use pagewright_core::{Pfn, PfnRange};

/// The most areas that there can be.
pub const MAX_AREAS: usize = 256;

/// Physical addresses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Span {
    /// The first byte.
    pub start: u64,
    /// The byte after the last.
    pub end: u64,
}

impl Span {
    fn size(self) -> u64 {
        self.end - self.start
    }

    fn overlaps(self, other: Span) -> bool {
        self.start < other.end && other.start < self.end
    }

    /// The frames, for pages of `1 << page_shift` bytes.
    pub fn frames(self, page_shift: usize) -> PfnRange {
        let frame = |address: u64| Pfn((address >> page_shift) as usize);
        frame(self.start).until(frame(self.end))
    }
}

/// Why there are no areas. Sizes and addresses are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault<'a> {
    /// This item cannot be read.
    Syntax(&'a [u8]),
    /// This item's size or base is no multiple of this granule.
    Unaligned(&'a [u8], u64),
    /// There are more than [`MAX_AREAS`].
    TooMany,
    /// This item lies on an earlier one.
    Overlap(&'a [u8]),
    /// This item would lie at these addresses, which are not all free memory.
    NotFree(&'a [u8], Span),
    /// The first size is wanted in one piece, and the second is the longest that there is.
    NoRoom(u64, u64),
    /// The first size is wanted, and only the second can be spared.
    TooMuch(u64, u64),
    /// This item has a base, and on some boots the kernel is there.
    RandomBase(&'a [u8]),
    /// The first size is wanted in one piece, and only the second is left wherever the kernel lands.
    RandomRoom(u64, u64),
}

impl fmt::Display for Fault<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Fault::Syntax(item) => {
                write!(
                    f,
                    "{} is not [COUNTx]SIZE[@BASE] with a count and size above 0",
                    Quoted(item)
                )
            }
            Fault::Unaligned(item, granule) => {
                write!(
                    f,
                    "size and base in {} must be multiples of {}M",
                    Quoted(item),
                    granule >> 20
                )
            }
            Fault::TooMany => write!(f, "there are more than {MAX_AREAS} areas"),
            Fault::Overlap(item) => write!(f, "{} overlaps an earlier area", Quoted(item)),
            Fault::NotFree(item, Span { start, end }) => {
                write!(
                    f,
                    "{} needs {start:#x}-{end:#x}, which is not all free memory",
                    Quoted(item)
                )
            }
            Fault::NoRoom(wanted, longest) => {
                let (wanted, longest) = (wanted >> 20, longest >> 20);
                write!(
                    f,
                    "{wanted}M must be adjacent, and the longest free range has {longest}M"
                )
            }
            Fault::RandomBase(item) => {
                let item = Quoted(item);
                write!(f, "{item} has a base, and KASLR may load the kernel there; add nokaslr, or leave the base out")
            }
            Fault::RandomRoom(wanted, sure) => {
                let (wanted, sure) = (wanted >> 20, sure >> 20);
                write!(f, "{wanted}M must be adjacent, and KASLR may leave only {sure}M; add nokaslr, or ask for less")
            }
            Fault::TooMuch(wanted, spare) => {
                write!(
                    f,
                    "{}M are wanted, and the kernel can spare {}M",
                    wanted >> 20,
                    spare >> 20
                )
            }
        }
    }
}

struct Item {
    count: u64,
    size: u64,
    base: Option<u64>,
}

fn parse_item(text: &[u8]) -> Option<Item> {
    let mut halves = text.splitn(2, |&byte| byte == b'@');
    let (sizes, base) = (halves.next()?, halves.next());
    let base = base.map_or(Some(None), |base| parse_size(base).map(Some))?;
    let times = sizes
        .iter()
        .position(|byte| byte.eq_ignore_ascii_case(&b'x'));
    let (count, size) = match times.filter(|_| after_hex_prefix(sizes).is_none()) {
        Some(at) => (
            digits(&sizes[..at], 10).ok()?,
            parse_size(&sizes[at + 1..])?,
        ),
        None => (1, parse_size(sizes)?),
    };
    (count > 0 && size > 0).then_some(Item { count, size, base })
}

/// The parts of `free` that no span of `taken` covers, in no order and perhaps more than once.
fn gaps<'a>(free: &'a [Span], taken: &'a [Span]) -> impl Iterator<Item = Span> + 'a {
    free.iter().flat_map(move |range| {
        let ends = taken.iter().map(|area| area.start).chain([range.end]);
        ends.filter(|&end| range.start < end && end <= range.end)
            .map(|end| {
                let below = taken
                    .iter()
                    .filter(|area| area.start < end)
                    .map(|area| area.end);
                Span {
                    start: below.fold(range.start, u64::max).min(end),
                    end,
                }
            })
    })
}

/// The longest free range that is left wherever a kernel as large as `image` is loaded.
fn sure_room(free: &[Span], image: Span, granule: u64) -> u64 {
    // What was rounded off the free ranges, and what the kernel reserves next to itself.
    let slack = 2 * granule;
    let near = Span {
        start: image.start.saturating_sub(slack),
        end: image.end.saturating_add(slack),
    };
    let sizes = |is_near: bool| {
        let ranges = free
            .iter()
            .filter(move |range| range.overlaps(near) == is_near);
        ranges.map(|range| range.size())
    };
    let (mut longest, mut second) = (sizes(true).sum::<u64>() + image.size(), 0);
    for size in sizes(false) {
        (longest, second) = (longest.max(size), second.max(longest.min(size)));
    }
    second.max(longest.saturating_sub(near.size()) / 2)
}

/// Lays out the areas that `text` asks for, and returns them in order of address.
///
/// An item without a base follows the one before it. Those that come before any base go together,
/// as high as they fit. `free` is the free memory, in whole granules, with neighbours merged.
///
/// `random_image` is where the kernel is, if that is elsewhere on each boot. What would fit on only
/// some boots is refused on all.
pub fn plan<'a, 'b>(
    text: &'a [u8],
    free: &[Span],
    random_image: Option<Span>,
    granule: u64,
    areas: &'b mut [Span; MAX_AREAS],
) -> Result<&'b [Span], Fault<'a>> {
    // The first `floating` areas have no address yet, and lie end to end from 0.
    let (mut count, mut floating, mut next, mut placed) = (0, 0, 0, false);
    for word in trim(text).split(|&byte| byte == b',').map(trim) {
        let item = parse_item(word).ok_or(Fault::Syntax(word))?;
        if item.size % granule != 0 || item.base.is_some_and(|base| base % granule != 0) {
            return Err(Fault::Unaligned(word, granule));
        }
        if item.base.is_some() && random_image.is_some() {
            return Err(Fault::RandomBase(word));
        }
        placed |= item.base.is_some();
        next = item.base.unwrap_or(next);
        for _ in 0..item.count {
            let area = Span {
                start: next,
                end: next.saturating_add(item.size),
            };
            let holds = |range: &Span| range.start <= area.start && area.end <= range.end;
            if !placed {
                floating += 1;
            } else if areas[floating..count]
                .iter()
                .any(|other| other.overlaps(area))
            {
                return Err(Fault::Overlap(word));
            } else if !free.iter().any(holds) {
                return Err(Fault::NotFree(word, area));
            }
            *areas.get_mut(count).ok_or(Fault::TooMany)? = area;
            (count, next) = (count + 1, area.end);
        }
    }
    let areas = &mut areas[..count];

    // What is left must be enough to boot, since the kernel's own pages cannot lie in an area.
    let all: u64 = free.iter().map(|range| range.size()).sum();
    let spare = all.saturating_sub((all / 16).max(96 << 20));
    let wanted = areas
        .iter()
        .map(|area| area.size())
        .fold(0, u64::saturating_add);
    if wanted > spare {
        return Err(Fault::TooMuch(wanted, spare));
    }

    let (floating, fixed) = areas.split_at_mut(floating);
    if let Some(size) = floating.last().map(|last| last.end) {
        let sure = random_image.map(|image| sure_room(free, image, granule));
        if let Some(sure) = sure.filter(|&sure| sure < size) {
            return Err(Fault::RandomRoom(size, sure));
        }
        let top = gaps(free, fixed)
            .filter(|gap| gap.size() >= size)
            .map(|gap| gap.end)
            .max();
        let longest = || gaps(free, fixed).map(Span::size).max().unwrap_or(0);
        let base = top.ok_or_else(|| Fault::NoRoom(size, longest()))? - size;
        for area in floating {
            *area = Span {
                start: base + area.start,
                end: base + area.end,
            };
        }
    }
    pagewright_core::sort_by(areas, |area| area.start);
    Ok(areas)
}
