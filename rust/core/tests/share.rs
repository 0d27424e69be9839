// SPDX-License-Identifier: GPL-2.0-only
//! The restricted colours' share of the pages, whatever Linux offers.

use pagewright_core::share::Share;
use proptest::prelude::*;

/// Whether each page is in a restricted colour, if Linux would give these.
fn served(share: Share, offers: &[bool]) -> Vec<bool> {
    let mut debt = 0;
    let serve = |&offer: &bool| {
        let is_restricted = offer && !share.is_overdrawn(debt);
        debt = (debt + share.charge(1, is_restricted.into())).max(0);
        is_restricted
    };
    offers.iter().map(serve).collect()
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
