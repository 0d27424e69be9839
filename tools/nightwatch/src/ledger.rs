// SPDX-License-Identifier: GPL-2.0-only
//! Every context and every tracked chunk, and what follows from a verdict on them.

use std::collections::{BTreeMap, BTreeSet};

use crate::context::{Chunk, Context, Verdict};
use crate::settings::Cache;
use crate::sizes::{Class, Entry, SizeTable};
use crate::stack::{Recent, Stack};
use crate::Mapping;

/// Further call stacks stay open.
const MOST_CONTEXTS: usize = 16_384;
/// A switched chunk can cost two VMAs, of which a process may have 65,530.
const MOST_SWITCHED: usize = 8192;
/// The most samples of a class that are passed over in a row.
const LONGEST_SKIP: u8 = 32;
/// A mixed class turns open if, for long, over one request in this many needs the unwinder.
const UNWIND_COST: i32 = 64;
const PATIENCE: i32 = 256 * UNWIND_COST;

/// All but `skip` concern small classes only.
#[derive(Default)]
struct ClassNotes {
    contexts: Vec<usize>,
    /// Bytes that the live samples stand for.
    live: usize,
    skip: u8,
    unwinding: i32,
}

/// A part of a chunk that is to be switched.
#[derive(Debug, PartialEq)]
pub struct Move {
    pub address: usize,
    pub len: usize,
    pub to: Mapping,
}

pub struct Ledger {
    pub contexts: Vec<Context>,
    ids: BTreeMap<(Class, Option<Stack>), usize>,
    pub recent: Recent<(Class, usize)>,
    chunks: BTreeMap<usize, Chunk>,
    classes: BTreeMap<Class, ClassNotes>,
    sizes: &'static SizeTable,
    /// Contexts that have needed watching at some time.
    candidates: BTreeSet<usize>,
    /// Chunks with pages still to move, by whether they are to be restricted.
    moving: [BTreeSet<usize>; 2],
    switched: usize,
    /// Small chunks were restricted wrongly, and none is restricted any more.
    pub small_is_open: bool,
    pub has_monitor: bool,
}

impl Ledger {
    pub const fn new(sizes: &'static SizeTable) -> Ledger {
        Ledger {
            contexts: Vec::new(),
            ids: BTreeMap::new(),
            recent: Recent::new(),
            chunks: BTreeMap::new(),
            classes: BTreeMap::new(),
            sizes,
            candidates: BTreeSet::new(),
            moving: [BTreeSet::new(), BTreeSet::new()],
            switched: 0,
            small_is_open: false,
            has_monitor: false,
        }
    }

    /// The context's number. It is made if it is new.
    pub fn context(&mut self, class: Class, stack: Option<Stack>) -> usize {
        if let Some(&id) = self.ids.get(&(class, stack)) {
            return id;
        }
        if stack.is_some() && self.contexts.len() >= MOST_CONTEXTS {
            return self.context(class, None);
        }
        let id = self.contexts.len();
        self.contexts.push(Context::new(class, stack));
        self.ids.insert((class, stack), id);
        if class.is_small() && stack.is_some() {
            self.classes.entry(class).or_default().contexts.push(id);
            if self.sizes.get(class) == Entry::Restricted {
                self.sizes.set(class, Entry::Mixed);
            }
        }
        id
    }

    pub fn predict(&self, id: usize) -> Mapping {
        let context = &self.contexts[id];
        match context.class.is_small() && self.sizes.get(context.class) == Entry::Open {
            true => Mapping::Open,
            false => context.predict(),
        }
    }

    /// Whether a class is in enough use for its call stacks to matter.
    pub fn is_worth_tracing(&self, class: Class, cache: Cache) -> bool {
        let live = || self.classes.get(&class).map_or(0, |notes| notes.live);
        !class.is_small()
            || self.sizes.get(class) != Entry::Open
            || class.surely_touched(live(), cache.page) >= cache.size / 4
    }

    /// Notes how a request of a mixed class found its context.
    pub fn count_lookup(&mut self, class: Class, unwound: bool) {
        let notes = self.classes.entry(class).or_default();
        notes.unwinding = (notes.unwinding + if unwound { UNWIND_COST } else { -1 }).max(0);
        if notes.unwinding > PATIENCE {
            self.sizes.set(class, Entry::Open);
        }
    }

    pub fn insert(&mut self, address: usize, chunk: Chunk, cache: Cache) {
        let context = &mut self.contexts[chunk.context];
        context.add(&chunk);
        if context.class.is_small() {
            self.classes.entry(context.class).or_default().live += chunk.weight;
        }
        if context.needs_watching(cache) {
            self.candidates.insert(chunk.context);
        }
        self.chunks.insert(address, chunk);
    }

    pub fn get(&self, address: usize) -> Option<&Chunk> {
        self.chunks.get(&address)
    }

    pub fn remove(&mut self, address: usize, cache: Cache) -> Option<Chunk> {
        let chunk = self.chunks.remove(&address)?;
        self.switched -= usize::from(chunk.switched);
        if chunk.moved < chunk.len {
            self.moving[chunk.mapping as usize].remove(&address);
        }
        let context = &mut self.contexts[chunk.context];
        context.remove(&chunk);
        let class = context.class;
        let harmless = chunk.len < cache.size / 2
            && !context.needs_watching(cache)
            && context.verdicts[0] != Some(Verdict::Polluter);
        let notes = self.classes.entry(class).or_default();
        if class.is_small() {
            notes.live -= chunk.weight;
        }
        // A chunk that dies without having mattered confirms that open was right.
        if harmless && self.sizes.get(class) == Entry::Open {
            notes.skip = (notes.skip * 2).clamp(1, LONGEST_SKIP);
            self.sizes.skip(class, notes.skip);
        }
        Some(chunk)
    }

    pub fn to_watch(&self, cache: Cache) -> impl Iterator<Item = (usize, &Context)> {
        let candidates = self.candidates.iter().map(|&id| (id, &self.contexts[id]));
        candidates.filter(move |(_, context)| context.needs_watching(cache))
    }

    /// A context's chunks, in the order of their addresses.
    pub fn chunks_of(&self, id: usize) -> impl Iterator<Item = (usize, &Chunk)> {
        self.chunks.iter().filter(move |(_, chunk)| chunk.context == id).map(|(&at, c)| (at, c))
    }

    /// Applies a verdict to a context, to its chunks and to the size table.
    pub fn judge(&mut self, id: usize, verdict: Verdict) {
        let context = &mut self.contexts[id];
        context.judge(verdict);
        let mut reopened = false;
        for (&address, chunk) in self.chunks.iter_mut().filter(|(_, chunk)| chunk.context == id) {
            let has_room = chunk.switched || self.switched < MOST_SWITCHED;
            if (has_room || verdict != Verdict::Polluter) && context.judge_chunk(chunk) {
                self.switched += usize::from(!chunk.switched);
                chunk.switched = true;
                self.moving[1 - chunk.mapping as usize].remove(&address);
                self.moving[chunk.mapping as usize].insert(address);
                reopened |= chunk.mapping == Mapping::Open;
            }
        }
        let class = context.class;
        if class.is_small() {
            self.small_is_open |= reopened;
            self.fill_size_table();
        }
    }

    fn fill_size_table(&mut self) {
        let mut in_use = false;
        for (&class, notes) in &self.classes {
            let restricts = |&&id: &&usize| self.contexts[id].predict() == Mapping::Restricted;
            let entry = match notes.contexts.iter().filter(restricts).count() {
                0 => Entry::Open,
                _ if self.small_is_open || notes.unwinding > PATIENCE => Entry::Open,
                all if all == notes.contexts.len() => Entry::Restricted,
                _ => Entry::Mixed,
            };
            self.sizes.set(class, entry);
            if entry != Entry::Open {
                self.sizes.skip(class, 0);
                in_use = true;
            }
        }
        self.sizes.set_in_use(in_use);
    }

    pub fn has_moves(&self, to: Mapping) -> bool {
        !self.moving[to as usize].is_empty()
    }

    /// The next piece to switch, of at most `most` bytes. The caller does so before it unlocks.
    pub fn next_move(&mut self, to: Mapping, most: usize) -> Option<Move> {
        let start = *self.moving[to as usize].first()?;
        let chunk = self.chunks.get_mut(&start)?;
        let step =
            Move { address: start + chunk.moved, len: most.min(chunk.len - chunk.moved), to };
        chunk.moved += step.len;
        if chunk.moved == chunk.len {
            self.moving[to as usize].remove(&start);
        }
        let totals = &mut self.contexts[chunk.context].totals;
        *match to {
            Mapping::Open => &mut totals.switched_to_open,
            Mapping::Restricted => &mut totals.switched_to_restricted,
        } += step.len as u64;
        Some(step)
    }
}

#[cfg(test)]
mod tests {
    use super::Mapping::{Open, Restricted};
    use super::Verdict::{Normal, Polluter};
    use super::*;

    const MIB: usize = 1 << 20;
    const CACHE: Cache = Cache { size: MIB, page: 4096 };

    fn ledger() -> Ledger {
        Ledger::new(Box::leak(Box::new(SizeTable::new())))
    }

    fn judge_twice(ledger: &mut Ledger, id: usize, verdict: Verdict) {
        ledger.judge(id, verdict);
        ledger.judge(id, verdict);
    }

    #[test]
    fn a_move_goes_in_steps_and_ends_with_its_chunk() {
        let mut ledger = ledger();
        let id = ledger.context(Class::of(3 * MIB), Some([1; 10]));
        ledger.insert(MIB, Chunk::new(id, 3 * MIB, 3 * MIB, Open), CACHE);
        judge_twice(&mut ledger, id, Polluter);
        let step = |address, len, to| Some(Move { address, len, to });
        assert_eq!(ledger.next_move(Restricted, 2 * MIB), step(MIB, 2 * MIB, Restricted));
        judge_twice(&mut ledger, id, Normal);
        assert_eq!(ledger.next_move(Restricted, 2 * MIB), None);
        assert_eq!(ledger.next_move(Open, 2 * MIB), step(MIB, 2 * MIB, Open));
        assert!(ledger.remove(MIB, CACHE).unwrap().switched);
        assert!(!ledger.has_moves(Open));
    }

    #[test]
    fn the_size_table_answers_while_a_class_agrees() {
        let (mut ledger, class) = (ledger(), Class::of(64));
        let first = ledger.context(class, Some([1; 10]));
        judge_twice(&mut ledger, first, Polluter);
        assert_eq!(ledger.sizes.get(class), Entry::Restricted);
        assert_eq!(ledger.sizes.get(Class::of(80)), Entry::Open);
        let second = ledger.context(class, Some([2; 10]));
        assert_eq!(ledger.sizes.get(class), Entry::Mixed);
        assert_eq!([first, second].map(|id| ledger.predict(id)), [Restricted, Open]);
        (0..300).for_each(|_| ledger.count_lookup(class, true));
        assert_eq!(ledger.predict(first), Open);
    }

    #[test]
    fn a_wrongly_restricted_sample_opens_all_small_chunks_for_good() {
        let (mut ledger, class) = (ledger(), Class::of(64));
        let id = ledger.context(class, Some([1; 10]));
        judge_twice(&mut ledger, id, Polluter);
        ledger.insert(MIB, Chunk::new(id, 4096, 65536, Restricted), CACHE);
        judge_twice(&mut ledger, id, Normal);
        assert!(ledger.small_is_open);
        judge_twice(&mut ledger, id, Polluter);
        assert_eq!((ledger.predict(id), ledger.sizes.is_in_use()), (Open, false));
    }
}
