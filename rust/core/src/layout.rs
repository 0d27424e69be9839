// SPDX-License-Identifier: GPL-2.0-only
//! Numbers the (bin, colour) pairs so that those in any aligned block form one range.
//!
//! Flipping an address bit XORs a fixed *column* into a frame's bin and colour. The independent
//! columns, lowest address bit first, are a basis, and a frame's [`Class`] is its coordinates in
//! that basis. The bits inside an order-`k` block span the first [`Layout::depth`]`(k)` basis
//! vectors, so the block holds exactly the classes that share `class >> depth`: its *coset*.
//!
//! A map that is a table has no such order. Its values go above the coordinates of the other map,
//! and every depth is 0, so that nothing follows for a block from the class of one of its frames.

use crate::bitmap::{ones, Bitmap};
use crate::map::Span;
use crate::{
    AddressMap, Bits, Dimension, Geometry, Map, Offset, Order, OutOfMemory, Pair, Pfn, PfnRange,
    Set, Table, MAX_FUNCTIONS,
};

/// The most independent functions in both maps together.
pub const MAX_CLASS_BITS: usize = 14;

/// The most pairs of a bin and a colour where either map is a table.
pub const MAX_TABLE_PAIRS: usize = 512;

/// A label holds the bin, and above it the colour. [`Layout::solver`] keeps coordinates above both.
const LABEL_BITS: usize = 2 * MAX_FUNCTIONS;

/// Stands for one (bin, colour) pair that frames can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class(pub u16);

impl Class {
    /// The coset, of blocks of this depth, that the class is in.
    #[inline]
    pub fn coset(self, depth: Bits) -> usize {
        usize::from(self.0) >> depth
    }
}

/// Why two maps cannot be joined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LayoutError {
    /// They have this many independent functions, which is more than [`MAX_CLASS_BITS`].
    TooManyFunctions(usize),
    /// One is a table, and they give this many pairs, which is more than [`MAX_TABLE_PAIRS`].
    TooManyPairs(usize),
    /// No memory for the tables.
    OutOfMemory,
}

impl From<OutOfMemory> for LayoutError {
    fn from(_: OutOfMemory) -> LayoutError {
        LayoutError::OutOfMemory
    }
}

/// A frame's position in its window, in the coordinates that the index sorts by.
#[derive(Clone, Copy, Default)]
pub struct Position {
    /// What the position XORs into the window's class.
    pub class: u16,
    /// The position's bits that added nothing to the basis, packed.
    pub rest: u16,
}

/// What a window's address XORs into its class, for the maps that have this offset.
struct WindowBytes {
    offset: Offset,
    /// A table for each byte of the window's number that a function reaches into.
    tables: Table<[u16; 256]>,
}

/// How the maps that are tables come into a class.
struct Tabled {
    /// What each step of a table's value adds.
    strides: Pair<u16>,
    /// The tables' values, by the bits of a class that are above its coordinates.
    values: Table<Pair<u8>>,
    /// For each [`Position::class`], a bit for each of the first 64 frames of a window that has it.
    lanes: Table<u64>,
}

/// A bank map and a cache map, joined.
///
/// # Examples
///
/// ```
/// use pagewright_core::*;
///
/// let geometry = Geometry { page_shift: 12, max_order: Order(10) };
/// let map = |text: &str| map_text::parse(text.as_bytes(), geometry).unwrap();
/// let layout = Layout::new(Pair([map("13; 19"), map("12; 13")]), geometry).unwrap();
/// // The maps share bit 13, so only 8 of the 16 pairs of a bin and a colour exist.
/// assert_eq!(layout.class_count(), 8);
/// assert_eq!(layout.values(layout.class_of(Pfn(0b10))), Pair([1, 2]));
/// // A block of 16 pages spans bits 12 to 15, and so holds four classes.
/// assert_eq!(layout.depth(Order(4)).values(), 4);
/// ```
pub struct Layout {
    maps: Pair<Map>,
    tabled: Option<Tabled>,
    geometry: Geometry,
    solver: Span,
    /// The label of each basis vector.
    basis: Table<u32>,
    depths: [u8; Order::COUNT],
    positions: Table<Position>,
    /// Inverts `positions`: indexed by `class << rest_bits | rest`.
    offsets: Table<u16>,
    window_bytes: Table<WindowBytes>,
}

fn label(value: impl Fn(Dimension) -> usize) -> u64 {
    (value(Dimension::Bin) | value(Dimension::Color) << MAX_FUNCTIONS) as u64
}

impl Layout {
    /// Joins `maps`.
    pub fn new(maps: Pair<impl Into<Map>>, geometry: Geometry) -> Result<Layout, LayoutError> {
        let maps: Pair<Map> = Pair(maps.0.map(Into::into));
        let has_table = maps.0.iter().any(|map| map.table().is_some());
        let pairs = maps.0.iter().map(Map::count).product();
        if has_table && pairs > MAX_TABLE_PAIRS {
            return Err(LayoutError::TooManyPairs(pairs));
        }
        let mut layout = Layout::of_functions(Pair::build(|d| maps[d].linear()), geometry)?;
        layout.maps = maps;
        if has_table {
            (layout.tabled, layout.depths) = (Some(layout.join_tables()?), [0; Order::COUNT]);
        }
        Ok(layout)
    }

    fn join_tables(&self) -> Result<Tabled, OutOfMemory> {
        let [bins, colors] =
            (self.maps.0.each_ref()).map(|map| map.table().map_or(1, |_| map.values()));
        let lane = |class: usize| {
            let has = |&offset: &usize| usize::from(self.position(Pfn(offset)).class) == class;
            (0..64)
                .filter(has)
                .fold(0, |word, offset| word | 1 << offset)
        };
        Ok(Tabled {
            strides: Pair([1, bins as u16].map(|stride| stride << self.basis.len())),
            values: Table::build(bins * colors, |i| {
                Pair([(i % bins) as u8, (i / bins) as u8])
            })?,
            lanes: Table::build(64, lane)?,
        })
    }

    fn of_functions(maps: Pair<AddressMap>, geometry: Geometry) -> Result<Layout, LayoutError> {
        let (solver, depths) = (Span::new(), [0; Order::COUNT]);
        let (basis, positions, offsets) = (Table::new(), Table::new(), Table::new());
        let mut layout = Layout {
            maps: Pair(maps.0.map(Map::from)),
            tabled: None,
            geometry,
            solver,
            basis,
            depths,
            positions,
            offsets,
            window_bytes: Table::new(),
        };
        let in_step = maps[Dimension::Bin].offset() == maps[Dimension::Color].offset();
        let mut steps: Table<Position> = Table::new();
        for bit in 0..64 - geometry.page_shift {
            let column = label(|d| maps[d].linear(1 << (bit + geometry.page_shift)));
            if bit < geometry.max_order.index() {
                let rest = if layout.extend(column)? {
                    0
                } else {
                    1 << (bit - usize::from(layout.depths[bit]))
                };
                steps.push(Position {
                    class: layout.solve(column).0,
                    rest,
                })?;
                layout.depths[bit + 1] = layout.basis.len() as u8;
            } else if in_step {
                layout.extend(column)?;
            } else {
                // Under different offsets, the two maps see unrelated window numbers.
                layout.extend(column % (1 << MAX_FUNCTIONS))?;
                layout.extend(column >> MAX_FUNCTIONS << MAX_FUNCTIONS)?;
            }
        }
        if layout.basis.len() > MAX_CLASS_BITS {
            return Err(LayoutError::TooManyFunctions(layout.basis.len()));
        }
        let add = |sum: Position, bit: usize| Position {
            class: sum.class ^ steps[bit].class,
            rest: sum.rest | steps[bit].rest,
        };
        let window = geometry.max_order.pages();
        layout.positions = Table::build(window, |i| ones(i as u64).fold(Position::default(), add))?;
        layout.offsets = Table::build(window, |_| 0)?;
        let rest_bits = layout.rest_bits(Order::PAGE);
        for (offset, position) in layout.positions.iter().enumerate() {
            let key = usize::from(position.class) << rest_bits | usize::from(position.rest);
            layout.offsets[key] = offset as u16;
        }
        for together in Dimension::BOTH.chunks(if in_step { 2 } else { 1 }) {
            let bytes = layout.tabulate(together)?;
            if !bytes.tables.is_empty() {
                layout.window_bytes.push(bytes)?;
            }
        }
        Ok(layout)
    }

    fn window_shift(&self) -> u32 {
        self.geometry.page_shift as u32 + self.geometry.max_order.0
    }

    /// The tables for maps that share their offset.
    fn tabulate(&self, dimensions: &[Dimension]) -> Result<WindowBytes, OutOfMemory> {
        let maps = Pair::build(|d| self.maps[d].linear());
        let functions = dimensions.iter().flat_map(|&d| maps[d].functions());
        let used = functions.fold(0, |bits, function| bits | function) >> self.window_shift();
        let class = |address: u64| {
            let value = |d: Dimension| dimensions.contains(&d).then(|| maps[d].linear(address));
            self.solve(label(|d| value(d).unwrap_or(0))).0
        };
        let bytes = (u64::BITS - used.leading_zeros()).div_ceil(8) as usize;
        let tables = Table::build(bytes, |byte| {
            core::array::from_fn(|value| class((value as u64) << (8 * byte) << self.window_shift()))
        })?;
        let offset = maps[dimensions[0]].offset();
        Ok(WindowBytes { offset, tables })
    }

    /// Adds `column` to the basis if it is independent, and tells whether it was.
    fn extend(&mut self, column: u64) -> Result<bool, OutOfMemory> {
        let independent = (self.solver.reduce(column).trailing_zeros() as usize) < LABEL_BITS;
        if independent {
            self.solver
                .insert(column | 1 << (LABEL_BITS + self.basis.len()));
            self.basis.push(column as u32)?;
        }
        Ok(independent)
    }

    fn solve(&self, label: u64) -> Class {
        Class((self.solver.reduce(label) >> LABEL_BITS) as u16)
    }

    /// The two maps.
    pub fn maps(&self) -> &Pair<Map> {
        &self.maps
    }

    /// Whether either of them is a table.
    #[inline]
    pub fn has_table(&self) -> bool {
        self.tabled.is_some()
    }

    /// The bins or colours that a group can ask for.
    pub fn named(&self, dimension: Dimension) -> Set {
        Set::below(self.maps[dimension].count())
    }

    /// Whether both the bin and the colour of a class are known.
    pub fn is_known(&self, class: Class) -> bool {
        let is_named = |d: Dimension| self.values(class)[d] < self.maps[d].count();
        !self.has_table() || Dimension::BOTH.into_iter().all(is_named)
    }

    /// The geometry that the layout was made for.
    #[inline]
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The number of classes.
    pub fn class_count(&self) -> usize {
        self.tabled.as_ref().map_or(1, |tabled| tabled.values.len()) << self.basis.len()
    }

    /// A frame's bin and colour.
    pub fn values_of(&self, pfn: Pfn) -> Pair<usize> {
        Pair::build(|d| {
            self.maps[d].of((pfn.0 as u64).wrapping_shl(self.geometry.page_shift as u32))
        })
    }

    /// A frame's class.
    #[inline]
    pub fn class_of(&self, pfn: Pfn) -> Class {
        let mut class = self.coordinates(pfn);
        if let Some(Tabled { strides, .. }) = &self.tabled {
            for d in Dimension::BOTH {
                let value = self.maps[d].table().map_or(0, |table| table.value(pfn));
                class = class.wrapping_add(strides[d].wrapping_mul(value as u16));
            }
        }
        Class(class)
    }

    /// Under a table, a bit for each frame of this class among the 64 from `first`, which is aligned.
    #[inline]
    pub fn word_of(&self, first: Pfn, class: Class) -> u64 {
        let Some(Tabled { values, lanes, .. }) = &self.tabled else {
            return 0;
        };
        let (class, bits) = (usize::from(class.0), Bits(self.basis.len() as u32));
        let Some(values) = values.get(class >> bits) else {
            return 0;
        };
        let mut word = match bits {
            Bits(0) => !0,
            _ => {
                let lane = class & bits.mask() ^ usize::from(self.coordinates(first));
                lanes.get(lane).copied().unwrap_or(0)
            }
        };
        for d in Dimension::BOTH {
            word &= (self.maps[d].table()).map_or(!0, |table| table.word_of(first, values[d]));
        }
        word
    }

    /// The part of a frame's class that functions decide.
    #[inline(always)]
    fn coordinates(&self, pfn: Pfn) -> u16 {
        let address = (pfn.0 as u64).wrapping_shl(self.geometry.page_shift as u32);
        let mut class = self.position(pfn).class;
        for WindowBytes { offset, tables } in self.window_bytes.iter() {
            let mut number = offset.apply(address).wrapping_shr(self.window_shift());
            for table in tables.iter() {
                class ^= table[usize::from(number as u8)];
                number >>= 8;
            }
        }
        class
    }

    /// A class's bin and colour.
    pub fn values(&self, class: Class) -> Pair<usize> {
        let vectors = ones(class.0.into()).filter_map(|bit| self.basis.get(bit));
        let label = vectors.fold(0, |sum, vector| sum ^ vector) as usize;
        let above = usize::from(class.0) >> self.basis.len();
        let listed = self.tabled.as_ref().and_then(|it| it.values.get(above));
        let Pair([bin, color]) = listed.copied().unwrap_or_default();
        Pair([
            label % (1 << MAX_FUNCTIONS) + usize::from(bin),
            (label >> MAX_FUNCTIONS) + usize::from(color),
        ])
    }

    /// A block of this order holds `1 << depth` classes.
    #[inline]
    pub fn depth(&self, order: Order) -> Bits {
        Bits(self.depths[order.index()].into())
    }

    /// The depth of a window.
    #[inline]
    pub fn window_depth(&self) -> Bits {
        self.depth(self.geometry.max_order)
    }

    /// A window has `1 << rest_bits` blocks of this order in each of its cosets.
    pub fn rest_bits(&self, order: Order) -> Bits {
        let spare = |order: Order| order.bits() - self.depth(order);
        spare(self.geometry.max_order) - spare(order)
    }

    /// The position of a frame in its window.
    #[inline]
    pub fn position(&self, pfn: Pfn) -> Position {
        let offset = pfn.0 & self.positions.len().wrapping_sub(1);
        self.positions.get(offset).copied().unwrap_or_default()
    }

    /// The offset in a window of the position `class << rest_bits(Order::PAGE) | rest`, where the bits of
    /// `class` that no window spans are ignored.
    #[inline]
    pub fn offset(&self, key: usize) -> usize {
        self.offsets
            .get(key & self.offsets.len().wrapping_sub(1))
            .copied()
            .unwrap_or(0)
            .into()
    }

    /// The first frame of each window that `frames` reaches into.
    pub fn windows(&self, frames: PfnRange) -> impl Iterator<Item = Pfn> {
        frames.blocks(self.geometry.max_order)
    }

    /// The window-sized cosets of the frames in the window at `window`. Only a table gives several.
    fn cosets_in(&self, window: Pfn) -> impl Iterator<Item = usize> + '_ {
        let frames = if self.has_table() {
            self.geometry.max_order
        } else {
            Order::PAGE
        };
        (window.block(frames).iter()).map(|pfn| self.class_of(pfn).coset(self.window_depth()))
    }
}

/// The classes that the machine has memory in.
pub struct PresentClasses {
    depth: Bits,
    cosets: Bitmap,
}

impl PresentClasses {
    /// Counts the windows that start at `windows`.
    pub fn new(
        layout: &Layout,
        windows: impl Iterator<Item = Pfn>,
    ) -> Result<PresentClasses, OutOfMemory> {
        let depth = layout.window_depth();
        let mut cosets = Bitmap::new(layout.class_count() >> depth)?;
        for coset in windows.flat_map(|window| layout.cosets_in(window)) {
            cosets.put(coset, true);
        }
        Ok(PresentClasses { depth, cosets })
    }

    /// Whether `windows` have a class that `is_wanted`. It reads no more of them than it must.
    pub fn any(
        layout: &Layout,
        windows: impl Iterator<Item = Pfn>,
        is_wanted: impl Fn(Class) -> bool,
    ) -> Result<bool, OutOfMemory> {
        let mut seen = PresentClasses::new(layout, core::iter::empty())?;
        Ok(windows
            .flat_map(|window| layout.cosets_in(window))
            .any(|coset| {
                let is_new = !seen.cosets.get(coset);
                seen.cosets.put(coset, true);
                is_new && seen.members(coset).any(&is_wanted)
            }))
    }

    fn members(&self, coset: usize) -> impl Iterator<Item = Class> {
        (coset << self.depth..(coset + 1) << self.depth).map(|class| Class(class as u16))
    }

    /// Whether the window at `window` is like one that was counted.
    pub fn has(&self, layout: &Layout, window: Pfn) -> bool {
        layout.cosets_in(window).all(|coset| self.cosets.get(coset))
    }

    /// Whether each class here is in one of `windows` too. It reads no more of them than it must.
    pub fn are_all_in(mut self, layout: &Layout, windows: impl Iterator<Item = Pfn>) -> bool {
        let mut cosets = windows.flat_map(|window| layout.cosets_in(window));
        let mut left = self.cosets.iter().count();
        while left > 0 {
            let Some(coset) = cosets.next() else {
                return false;
            };
            left -= usize::from(self.cosets.get(coset));
            self.cosets.put(coset, false);
        }
        true
    }

    /// The classes that have memory, lowest first.
    pub fn classes(&self) -> impl Iterator<Item = Class> + '_ {
        self.cosets.iter().flat_map(|coset| self.members(coset))
    }
}
