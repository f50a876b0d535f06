//! Slices of the seeded tests.

use keelfs_tests::sim::fat;

#[test]
fn kills_are_invisible() {
    let mut tally = fat::crashes::Tally::default();
    (100..106).for_each(|seed| fat::crashes::run(seed, 0, &mut tally));
    assert!(tally.kills > 100 && tally.refusals > 10, "{tally:?}");
}

#[test]
#[ignore = "needs fsck.vfat and mtools"]
fn a_power_cut_costs_nothing_that_was_synced() {
    let mut tally = fat::crashes::Tally::default();
    (0..6).for_each(|seed| fat::crashes::run(seed, 10, &mut tally));
    assert_eq!(tally.power_cuts, 60);
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn keelfs_and_mtools_take_turns() {
    let mut tally = fat::turns::Tally::default();
    (0..10).for_each(|seed| fat::turns::run(seed, 2, &mut tally));
    assert!(tally.theirs > 200 && tally.refusals > 10, "{tally:?}");
}
