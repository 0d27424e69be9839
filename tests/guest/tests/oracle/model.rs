// SPDX-License-Identifier: GPL-2.0-only
//! Says whether some groups' memory can fit in their bins, and if not, who may die.
//!
//! It knows nothing of how Pagewright makes room. By Hall's theorem everything fits unless some set of
//! bins is smaller than the needs of the groups that have no other bins.

use witness::Random;

/// The groups ask only for the first few bins, so that a machine is quickly filled.
pub const BINS: usize = 6;

/// A bit for each of those.
pub type Bins = u32;

pub fn list(bins: Bins) -> Vec<usize> {
    (0..BINS).filter(|bin| bins >> bin & 1 == 1).collect()
}

#[derive(Debug)]
pub struct Group {
    pub parent: Option<usize>,
    pub asked: Bins,
    pub exclusive: bool,
    /// What is left of that once others have claimed theirs.
    pub bins: Bins,
    /// The pages that it holds and that cannot be dropped.
    pub pages: usize,
    /// Those of them that cannot move either, in each bin.
    pub pinned: [usize; BINS],
}

/// How many pages a bin has.
#[derive(Clone, Copy, Debug, Default)]
pub struct Size {
    pub all: usize,
    /// Those that the kernel does not hold.
    pub for_users: usize,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Fits,
    /// Only these groups may lose a process.
    Overfull(Vec<usize>),
    /// It is too close to call.
    Unclear,
}

/// Groups of the first level, some with children, and at most one of them exclusive.
pub fn groups(random: &mut Random) -> Vec<Group> {
    let some_of = |random: &mut Random, pool: Bins| {
        let pool = list(pool);
        (0..1 + random.below(3)).fold(0, |bins, _| bins | 1 << random.pick(&pool))
    };
    let group = |parent, asked, exclusive, bins| Group {
        parent,
        asked,
        exclusive,
        bins,
        pages: 0,
        pinned: [0; BINS],
    };
    let all = (1 << BINS) - 1;
    let claimed = if random.below(2) == 0 { some_of(random, all) } else { 0 };
    let mut groups = Vec::from_iter((claimed != 0).then(|| group(None, claimed, true, claimed)));
    for _ in 0..2 + random.below(2) {
        let bins = some_of(random, all & !claimed);
        groups.push(group(None, bins | claimed & some_of(random, all), false, bins));
    }
    for parent in 0..groups.len() {
        let pool = groups[parent].bins;
        if pool.count_ones() > 1 && random.below(2) == 0 {
            for bins in [pool, some_of(random, pool), some_of(random, pool)] {
                groups.push(group(Some(parent), bins, false, bins));
            }
        }
    }
    groups
}

/// What becomes of a request by one group for so many more pages.
pub fn judge(groups: &[Group], sizes: &[Size; BINS], needy: usize, pages: usize) -> Verdict {
    let confined = |set: Bins| (0..groups.len()).filter(move |&it| groups[it].bins & !set == 0);
    let need = |set: Bins| confined(set).map(|it| groups[it].pages).sum::<usize>() + pages;
    let sum = |set: Bins, of: &dyn Fn(usize) -> usize| list(set).into_iter().map(of).sum::<usize>();
    let is_tight = |&set: &Bins| {
        let strangers = || groups.iter().filter(|group| group.bins & !set != 0);
        let pinned = sum(set, &|bin| strangers().map(|group| group.pinned[bin]).sum());
        (need(set) + pinned) * 100 > sum(set, &|bin| sizes[bin].for_users) * 85
    };
    let is_overfull = |&set: &Bins| need(set) * 100 > sum(set, &|bin| sizes[bin].all) * 105;
    let sets = || (1..1 << BINS).filter(|set| groups[needy].bins & !set == 0);
    if sets().any(|set| is_overfull(&set)) {
        let suspects = sets()
            .filter(is_tight)
            .fold(0, |all, set| confined(set).fold(all, |all: u32, group| all | 1 << group));
        Verdict::Overfull((0..groups.len()).filter(|it| suspects >> it & 1 == 1).collect())
    } else if sets().any(|set| is_tight(&set)) {
        Verdict::Unclear
    } else {
        Verdict::Fits
    }
}
