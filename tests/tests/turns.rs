//! A slice of the turns that Linux and keelfs take on one image. `examples/take_turns.rs` runs
//! them for longer.

use keelfs_tests::turns::{self, Tally};

#[test]
#[ignore = "needs root, FUSE and a loop device"]
fn linux_and_keelfs_each_find_what_the_other_left() {
    let mut tally = Tally::default();
    (0..6).for_each(|seed| turns::run(seed, &mut tally));
    println!("{tally:?}");
    assert!(tally.power_cuts > 0 && tally.tunings > 0 && tally.refusals > 0, "{tally:?}");
}
