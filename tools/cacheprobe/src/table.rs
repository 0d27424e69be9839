// SPDX-License-Identifier: GPL-2.0-only
//! Tables: a byte for each frame, which is its class.

/// The class of a frame whose colour is not known.
pub const UNKNOWN: u8 = 255;
/// The most classes in a table.
pub const MAX_CLASSES: usize = 64;

/// How many frames each class has, up to the highest that has any.
pub fn class_sizes(table: &[u8]) -> Vec<usize> {
    let mut sizes = vec![0; usize::from(UNKNOWN) + 1];
    table.iter().for_each(|&class| sizes[usize::from(class)] += 1);
    sizes.pop();
    sizes.truncate(sizes.iter().rposition(|&size| size > 0).map_or(0, |last| last + 1));
    sizes
}

/// Numbers the classes in the order of their first frames.
pub fn number_canonically(table: &mut [u8]) {
    let (mut numbers, mut next) = ([None; MAX_CLASSES], 0);
    for class in table.iter_mut().filter(|class| **class != UNKNOWN) {
        *class = *numbers[usize::from(*class)].get_or_insert_with(|| {
            next += 1;
            next - 1
        });
    }
}
