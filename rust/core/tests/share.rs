// SPDX-License-Identifier: GPL-2.0-only
//! The restricted colours' share of the pages, whatever Linux offers.

use pagewright_core::share::Share;
use pagewright_core::Order;
use proptest::prelude::*;

/// Whether each page is in a restricted colour, if Linux would give these, in runs of up to 16.
fn served(share: Share, mut offers: &[bool]) -> Vec<bool> {
    let (mut debt, mut pages) = (0, Vec::new());
    while !offers.is_empty() {
        let count = |part: Order| offers[..part.pages()].iter().filter(|&&it| it).count();
        let (run, charge) = match share.afford(debt, Order(offers.len().min(16).ilog2()), count) {
            Some((part, charge)) => {
                let (run, rest) = offers.split_at(part.pages());
                offers = rest;
                (run, charge)
            }
            None => (&[false][..], share.charge(1, 0)),
        };
        pages.extend(run);
        debt = (debt + charge).max(0);
    }
    pages
}

proptest! {
    #[test]
    fn no_stretch_has_half_as_much_again_as_its_share(
        offers in prop::collection::vec(prop::bool::weighted(0.7), 256..1024),
        restricted in 1..64usize,
    ) {
        let pages = served(Share { restricted, colors: 8 * restricted }, &offers);
        for stretch in pages.windows(256) {
            prop_assert!(stretch.iter().filter(|&&it| it).count() <= 48);
        }
    }
}

#[test]
fn pages_that_go_round_the_colours_are_left_to_linux() {
    let offers: Vec<bool> = (0..1000).map(|page| page % 32 >= 28).collect();
    assert_eq!(
        served(
            Share {
                restricted: 4,
                colors: 32
            },
            &offers
        ),
        offers
    );
}
