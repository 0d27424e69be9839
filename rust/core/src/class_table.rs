// SPDX-License-Identifier: GPL-2.0-only
//! A map that lists the bin or colour of every frame, for memory that no XOR function describes.

use core::fmt;

use crate::text::{digits, trim};
use crate::{Geometry, OutOfMemory, Pfn, Table};

/// The word that starts a table's text.
const KEYWORD: &[u8] = b"table ";
/// In that text, class 0 is this character and the others follow it in ASCII.
const FIRST_DIGIT: u8 = b'0';
const UNKNOWN_DIGIT: u8 = b'.';

/// Why a table was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableError {
    /// This frame has this class, which is past [`ClassTable::MAX_CLASSES`].
    TooManyClasses(Pfn, u8),
    /// No frame has the first class, although the second is in use.
    Gap(usize, usize),
    /// Every frame is unknown.
    NothingKnown,
    /// The table has the first number of frames, and the machine's memory ends at the second.
    WrongSize(usize, Pfn),
    /// The first line of the text is not the keyword and a number.
    BadHeading,
    /// The text has the first number of frames, and its first line announces the second.
    WrongLength(usize, usize),
    /// No memory for it.
    OutOfMemory,
}

impl From<OutOfMemory> for TableError {
    fn from(_: OutOfMemory) -> TableError {
        TableError::OutOfMemory
    }
}

impl fmt::Display for TableError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            TableError::TooManyClasses(pfn, class) => write!(
                f,
                "frame {pfn} has class {class}, and the limit is {} classes",
                ClassTable::MAX_CLASSES
            ),
            TableError::Gap(missing, last) => write!(
                f,
                "the table is damaged: it uses class {last}, but no frame has class {missing}"
            ),
            TableError::NothingKnown => f.write_str("the table gives no frame a class"),
            TableError::WrongSize(frames, end) => write!(
                f,
                "the table is for another size of memory: it has {frames} frames, and this machine has {end}"
            ),
            TableError::BadHeading => f.write_str("the first line should read: table FRAMES"),
            TableError::WrongLength(given, announced) => write!(
                f,
                "the table has {given} frames, and its first line announces {announced}"
            ),
            TableError::OutOfMemory => f.write_str("there is no memory for the table"),
        }
    }
}

/// The bin or colour of each frame, from frame 0. A frame whose class is unknown, or that lies past
/// the end, has the value [`ClassTable::count`], which no group can ask for.
///
/// # Examples
///
/// ```
/// use pagewright_core::{ClassTable, Geometry, Order, Pfn};
///
/// let geometry = Geometry { page_shift: 12, max_order: Order(10) };
/// let table = ClassTable::new([1, 0, 255, 1].into_iter(), geometry).unwrap();
/// assert_eq!(table.count(), 2);
/// assert_eq!([0, 1, 2, 9].map(|pfn| table.value(Pfn(pfn))), [1, 0, 2, 2]);
/// assert_eq!(table.to_string(), "table 4\n10.1\n");
/// ```
pub struct ClassTable {
    geometry: Geometry,
    count: u8,
    values: Table<u8>,
    /// For every 64 frames, a word for each bit of their values.
    planes: Table<u64>,
    bits: usize,
}

impl ClassTable {
    /// The most classes in a table.
    pub const MAX_CLASSES: usize = 64;
    /// In a table's file, the byte of a frame whose class is unknown.
    pub const UNKNOWN: u8 = 255;

    /// Checks the bytes of a table's file.
    pub fn new(
        bytes: impl Iterator<Item = u8>,
        geometry: Geometry,
    ) -> Result<ClassTable, TableError> {
        let (mut values, mut used) = (Table::collect(bytes)?, 0u64);
        for (pfn, &class) in values.iter().enumerate() {
            if class != ClassTable::UNKNOWN {
                used |= (1u64.checked_shl(class.into()))
                    .ok_or(TableError::TooManyClasses(Pfn(pfn), class))?;
            }
        }
        let last = used.checked_ilog2().ok_or(TableError::NothingKnown)? as usize;
        let count = used.trailing_ones() as usize;
        if count <= last {
            return Err(TableError::Gap(count, last));
        }
        (values.iter_mut()).for_each(|value| *value = (*value).min(count as u8));
        let bits = count.ilog2() as usize + 1;
        let planes = Table::build(values.len().div_ceil(64) * bits, |plane| {
            let value = |i: usize| values.get(plane / bits * 64 + i).copied();
            let bit = |i: usize| value(i).unwrap_or(count as u8) >> (plane % bits) & 1;
            (0..64).fold(0, |word, i| word | u64::from(bit(i)) << i)
        })?;
        Ok(ClassTable {
            geometry,
            count: count as u8,
            values,
            planes,
            bits,
        })
    }

    /// Whether `text` is meant as a table, rather than as functions.
    pub fn is_meant(text: &[u8]) -> bool {
        text.starts_with(KEYWORD)
    }

    /// The number of frames that a table's text announces, and the characters that follow.
    pub fn announced(text: &[u8]) -> Result<(usize, &[u8]), TableError> {
        let rest = text.strip_prefix(KEYWORD).ok_or(TableError::BadHeading)?;
        let mut lines = rest.splitn(2, |&byte| byte == b'\n');
        let frames = lines.next().and_then(|line| digits(trim(line), 10).ok());
        let frames = frames.and_then(|frames| usize::try_from(frames).ok());
        let body = lines.next().unwrap_or_default();
        Ok((
            frames.ok_or(TableError::BadHeading)?,
            body.strip_suffix(b"\n").unwrap_or(body),
        ))
    }

    /// Reads what a table prints.
    pub fn parse(text: &[u8], geometry: Geometry) -> Result<ClassTable, TableError> {
        let (frames, body) = ClassTable::announced(text)?;
        if body.len() != frames {
            return Err(TableError::WrongLength(body.len(), frames));
        }
        let class = |&digit: &u8| match digit {
            UNKNOWN_DIGIT => ClassTable::UNKNOWN,
            _ => (digit.wrapping_sub(FIRST_DIGIT)).min(ClassTable::UNKNOWN - 1),
        };
        ClassTable::new(body.iter().map(class), geometry)
    }

    /// Refuses a number of frames that is not that of memory which ends at `end`. Firmware keeps the
    /// last few pages of RAM, so a table may go on to the end of the window.
    pub fn check_size(frames: usize, end: Pfn, geometry: Geometry) -> Result<(), TableError> {
        let fits = (end..=end.align_up(geometry.max_order)).contains(&Pfn(frames));
        fits.then_some(()).ok_or(TableError::WrongSize(frames, end))
    }

    /// How many bins or colours there are.
    #[inline]
    pub fn count(&self) -> usize {
        self.count.into()
    }

    /// How many frames it lists.
    pub fn frames(&self) -> usize {
        self.values.len()
    }

    /// The bytes of its file.
    pub fn bytes(&self) -> impl Iterator<Item = u8> + '_ {
        self.values.iter().map(|&value| match value < self.count {
            true => value,
            false => ClassTable::UNKNOWN,
        })
    }

    /// A frame's bin or colour.
    #[inline]
    pub fn value(&self, pfn: Pfn) -> usize {
        self.values.get(pfn.0).copied().unwrap_or(self.count).into()
    }

    /// The same for a physical address.
    pub fn of(&self, address: u64) -> usize {
        self.value(Pfn((address >> self.geometry.page_shift) as usize))
    }

    /// A bit for each frame with this value, among the aligned 64 around `pfn`.
    #[inline]
    pub(crate) fn word_of(&self, pfn: Pfn, value: u8) -> u64 {
        let first = (pfn.0 / 64).wrapping_mul(self.bits);
        let Some(planes) = self.planes.get(first..first.wrapping_add(self.bits)) else {
            return if value == self.count { !0 } else { 0 };
        };
        let (mut word, mut value) = (!0, u64::from(value));
        for plane in planes {
            word &= plane ^ (value & 1).wrapping_sub(1);
            value >>= 1;
        }
        word
    }
}

impl PartialEq for ClassTable {
    fn eq(&self, other: &ClassTable) -> bool {
        self.count == other.count && *self.values == *other.values
    }
}

/// A line with the number of frames, and then a line with a character for each.
impl fmt::Display for ClassTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "table {}", self.frames())?;
        let mut digits = [0; 256];
        for values in self.values.chunks(digits.len()) {
            for (digit, &value) in digits.iter_mut().zip(values) {
                *digit = match value < self.count {
                    true => FIRST_DIGIT + value,
                    false => UNKNOWN_DIGIT,
                };
            }
            f.write_str(core::str::from_utf8(&digits[..values.len()]).map_err(|_| fmt::Error)?)?;
        }
        writeln!(f)
    }
}
