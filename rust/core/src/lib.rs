// SPDX-License-Identifier: GPL-2.0-only
//! Pagewright's placement logic, free of the kernel. Cargo and Kbuild compile the same source.
//!
//! A [`Map`] gives each frame a bin or a colour. A [`Layout`] joins the two maps into one
//! [`Class`] per frame. The [`hierarchy`] turns what cgroups ask for into what they get, a
//! [`Placement`] holds the classes that this allows, and [`pick`] finds such a frame in a zone's
//! [`Index`] of free blocks.
//!
//! # Examples
//!
//! This is the worked example of `docs/architecture.md`: a machine with 32 frames, in which address
//! bits 12 and 14 choose one of four banks, and a group that may use only bin 3.
//!
//! ```
//! use pagewright_core::*;
//!
//! let geometry = Geometry { page_shift: 12, max_order: Order(3) };
//! let banks = map_text::parse(b"12; 14", geometry).unwrap();
//! let layout = share(Layout::new(Pair([banks, AddressMap::default()]), geometry).unwrap())?;
//! let memory = Pfn(0).until(Pfn(32));
//!
//! // Frames 0-1, frames 8-11 and frames 20-23 are free.
//! let mut index = Index::new(&layout, memory, Order(3), |_| true)?;
//! for (order, first) in [(1, 0), (2, 8), (2, 20)] {
//!     index.insert(MigrateType::Movable, Order(order), Pfn(first));
//! }
//!
//! let present = PresentClasses::new(&layout, layout.windows(memory))?;
//! let frames = Pair([Set::parse(b"3", 4).unwrap(), Set::below(1)]);
//! let placement = Placement::new(&layout, &present, frames, Spread::Packed)?;
//! let found = index.find_any(MigrateType::Movable, Orders::ALL, Order::PAGE, Filter::within(&placement));
//! assert_eq!(found, Some(Found { block: Pfn(20), order: Order(2), frame: Pfn(21) }));
//! # Ok::<(), OutOfMemory>(())
//! ```

#![cfg_attr(not(CONFIG_PAGEWRIGHT), no_std)]
#![forbid(unsafe_code)]

pub mod bitmap;
mod class_table;
mod group_id;
mod heap;
pub mod hierarchy;
mod index;
mod layout;
pub mod lists;
mod map;
pub mod map_text;
mod migratetype;
mod order;
mod pfn;
pub mod pick;
mod placement;
pub mod reclaim;
mod rotation;
mod scale;
pub mod set;
pub mod share;
mod sort;
pub mod tags;
pub mod text;
pub mod withheld;

pub use class_table::{ClassTable, TableError};
pub use group_id::GroupId;
pub use heap::{share, OutOfMemory, Shared, Table};
pub use index::{Filter, Found, Index, Mismatch};
pub use layout::{
    Class, Layout, LayoutError, Position, PresentClasses, MAX_CLASS_BITS, MAX_TABLE_PAIRS,
};
pub use map::{AddressMap, Dimension, Geometry, Map, Offset, Pair, MAX_FUNCTIONS};
pub use migratetype::{ListType, MigrateType};
pub use order::{Bits, Order, Orders};
pub use pfn::{Pfn, PfnRange};
pub use placement::{Frames, Placement};
pub use rotation::{Run, Spread};
pub use scale::scale;
pub use set::Set;
pub use sort::sort_by;
