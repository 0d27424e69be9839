// SPDX-License-Identifier: GPL-2.0-only
//! Address maps, and their reduction over GF(2) to what page placement can control.

use core::fmt;
use core::ops::{Index, IndexMut};

use crate::bitmap::ones;
use crate::{ClassTable, Order, Shared};

/// The most functions that a map has after reduction.
pub const MAX_FUNCTIONS: usize = 10;

/// The sizes that the buddy allocator works in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// A page has `1 << page_shift` bytes.
    pub page_shift: usize,
    /// The order of the largest free block, below [`Order::COUNT`]. Such an aligned block is a
    /// *window*.
    pub max_order: Order,
}

/// What a map tells apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dimension {
    /// DRAM banks.
    Bin,
    /// Sets of the last-level cache.
    Color,
}

impl Dimension {
    /// Both dimensions.
    pub const BOTH: [Dimension; 2] = [Dimension::Bin, Dimension::Color];
}

impl fmt::Display for Dimension {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Dimension::Bin => "bin",
            Dimension::Color => "colour",
        })
    }
}

/// A value for each [`Dimension`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pair<T>(pub [T; 2]);

impl<T> Pair<T> {
    /// Makes both values.
    pub fn build(value: impl FnMut(Dimension) -> T) -> Pair<T> {
        Pair(Dimension::BOTH.map(value))
    }
}

impl<T> Index<Dimension> for Pair<T> {
    type Output = T;

    fn index(&self, dimension: Dimension) -> &T {
        &self.0[dimension as usize]
    }
}

impl<T> IndexMut<Dimension> for Pair<T> {
    fn index_mut(&mut self, dimension: Dimension) -> &mut T {
        &mut self.0[dimension as usize]
    }
}

/// What gives each frame its bin, or its colour.
#[derive(Clone)]
pub enum Map {
    /// XOR functions of the address.
    Functions(AddressMap),
    /// A list of all frames.
    Table(Shared<ClassTable>),
}

impl Map {
    /// How many bins or colours there are.
    pub fn count(&self) -> usize {
        match self {
            Map::Functions(map) => map.count(),
            Map::Table(table) => table.count(),
        }
    }

    /// The bin or colour of a physical address, or [`Map::count`] where a table does not know it.
    pub fn of(&self, address: u64) -> usize {
        match self {
            Map::Functions(map) => map.of(address),
            Map::Table(table) => table.of(address),
        }
    }

    /// How many results [`Map::of`] has.
    pub fn values(&self) -> usize {
        self.count() + usize::from(self.table().is_some())
    }

    /// Its functions, of which a table has none.
    pub fn linear(&self) -> AddressMap {
        match self {
            Map::Functions(map) => *map,
            Map::Table(_) => AddressMap::default(),
        }
    }

    /// The table, if it is one.
    #[inline]
    pub fn table(&self) -> Option<&ClassTable> {
        match self {
            Map::Functions(_) => None,
            Map::Table(table) => Some(table),
        }
    }
}

impl Default for Map {
    fn default() -> Map {
        AddressMap::default().into()
    }
}

impl From<AddressMap> for Map {
    fn from(map: AddressMap) -> Map {
        Map::Functions(map)
    }
}

impl PartialEq for Map {
    fn eq(&self, other: &Map) -> bool {
        match (self, other) {
            (Map::Functions(a), Map::Functions(b)) => a == b,
            (Map::Table(a), Map::Table(b)) => Shared::ptr_eq(a, b) || **a == **b,
            _ => false,
        }
    }
}

/// The text that brings the map back when it is written to the kernel's file.
impl fmt::Display for Map {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Map::Functions(map) => map.fmt(f),
            Map::Table(table) => (**table).fmt(f),
        }
    }
}

/// What a memory controller subtracts from an address before it applies the functions.
/// Both numbers are multiples of the window's size, so a map is linear inside each window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offset {
    /// The amount.
    pub bytes: u64,
    /// Lower addresses are left alone.
    pub above: u64,
}

impl Offset {
    /// The address that the functions see.
    #[inline]
    pub(crate) fn apply(self, address: u64) -> u64 {
        address.wrapping_sub(if address >= self.above { self.bytes } else { 0 })
    }
}

/// Independent functions of the address bits above the page. Each is a mask whose parity gives one
/// bit of the bin or colour, the first function the lowest.
///
/// # Examples
///
/// ```
/// use pagewright_core::{map_text, Geometry, Order};
///
/// let geometry = Geometry { page_shift: 12, max_order: Order(10) };
/// // Bit 6 lies inside the page, so no choice of page controls the first function.
/// let map = map_text::parse(b"6 13; 14 18; 15 19", geometry).unwrap();
/// assert_eq!(map.count(), 4);
/// assert_eq!(map.of(1 << 14), 1);
/// assert_eq!(map.of(1 << 14 | 1 << 18 | 1 << 19), 2);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AddressMap {
    functions: [u64; MAX_FUNCTIONS],
    len: usize,
    offset: Offset,
}

impl AddressMap {
    /// Reduces `functions`. If too many remain, the error says how many.
    ///
    /// Functions without bits inside the page come first, in order. The XOR combinations of the
    /// others in which those bits cancel follow. Dependent functions are dropped.
    pub fn reduce(
        functions: impl Iterator<Item = u64> + Clone,
        offset: Offset,
        geometry: Geometry,
    ) -> Result<AddressMap, usize> {
        let in_page = (1 << geometry.page_shift) - 1;
        let mut mixed = Span::new();
        let whole = functions.clone().filter(|function| function & in_page == 0);
        let cancelled = functions
            .filter(|function| function & in_page != 0)
            .filter_map(|function| {
                let rest = mixed.reduce(function);
                if rest & in_page != 0 {
                    mixed.insert(rest);
                    return None;
                }
                Some(rest)
            });
        let mut kept = Span::new();
        let mut map = AddressMap {
            offset,
            ..AddressMap::default()
        };
        for function in whole
            .chain(cancelled)
            .filter(|&function| kept.insert(function))
        {
            if let Some(slot) = map.functions.get_mut(map.len) {
                *slot = function;
            }
            map.len += 1;
        }
        if map.len > MAX_FUNCTIONS {
            return Err(map.len);
        }
        Ok(map)
    }

    /// The functions.
    pub fn functions(&self) -> &[u64] {
        self.functions.get(..self.len).unwrap_or_default()
    }

    /// The offset.
    pub fn offset(&self) -> Offset {
        self.offset
    }

    /// How many bins or colours there are.
    pub fn count(&self) -> usize {
        1 << self.len
    }

    /// This map without its last function, if it has one.
    pub fn without_last(mut self) -> Option<AddressMap> {
        self.len = self.len.checked_sub(1)?;
        self.functions[self.len] = 0;
        Some(self)
    }

    /// The bin or colour of a physical address.
    pub fn of(&self, address: u64) -> usize {
        self.linear(self.offset.apply(address))
    }

    /// The functions' value, without the offset.
    pub(crate) fn linear(&self, address: u64) -> usize {
        let parity = |function: &u64| (function & address).count_ones() as usize & 1;
        self.functions()
            .iter()
            .rev()
            .fold(0, |value, function| value << 1 | parity(function))
    }
}

/// The text that [`crate::map_text::parse`] reads back.
impl fmt::Display for AddressMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for &function in self.functions() {
            for (i, bit) in ones(function).enumerate() {
                write!(f, "{}{bit}", if i == 0 { "" } else { " " })?;
            }
            writeln!(f)?;
        }
        match self.offset {
            Offset { bytes: 0, .. } => Ok(()),
            Offset { bytes, above: 0 } => writeln!(f, "offset {bytes:#x}"),
            Offset { bytes, above } => writeln!(f, "offset {bytes:#x} above {above:#x}"),
        }
    }
}

/// A subspace of GF(2)^64. Row `n` is zero, or its lowest set bit is `n`.
pub(crate) struct Span([u64; 64]);

impl Span {
    pub(crate) const fn new() -> Span {
        Span([0; 64])
    }

    /// Adds rows to `vector` until none can clear its lowest bit.
    #[inline]
    pub(crate) fn reduce(&self, mut vector: u64) -> u64 {
        while let Some(row @ 1..) = self.0.get(vector.trailing_zeros() as usize) {
            vector ^= row;
        }
        vector
    }

    /// Adds `vector`, and tells whether it was independent.
    pub(crate) fn insert(&mut self, vector: u64) -> bool {
        let rest = self.reduce(vector);
        self.0
            .get_mut(rest.trailing_zeros() as usize)
            .map(|row| *row = rest)
            .is_some()
    }
}
