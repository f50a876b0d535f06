//! The fuzz targets, on seeded random input. Each must end without a panic or a hang.

use fastrand::Rng;
use keelfs_tests::sim::hostile;

/// How many of `rounds` damaged images `target` noticed.
fn noticed(rounds: u64, target: fn(&[u8]) -> bool) -> usize {
    let damage = |seed: &u64| {
        let mut rng = Rng::with_seed(*seed);
        let mut input = vec![0; 1 + 5 * rng.usize(1..8)];
        rng.fill(&mut input);
        println!("seed {seed}");
        target(&input)
    };
    (0..rounds).filter(damage).count()
}

#[test]
fn undamaged_subjects_give_no_error() {
    for choice in 0..6 {
        assert!(!hostile::damaged_image(&[choice]) && !hostile::damaged_journal(&[choice]));
    }
}

#[test]
fn damaged_images_give_errors() {
    assert!(noticed(600, hostile::damaged_image) > 100);
}

#[test]
fn damaged_fat_gives_errors() {
    assert!((0..6).all(|choice| !hostile::damaged_fat(&[choice])));
    assert!(noticed(300, hostile::damaged_fat) > 30);
}

#[test]
fn damaged_volumes_are_mended_or_left_alone() {
    let rounds = keelfs_tests::damage::seeds(0..300).end;
    assert!(noticed(rounds, hostile::repaired) > 50);
}

#[test]
fn damaged_journals_give_errors() {
    assert!(noticed(400, hostile::damaged_journal) > 60);
}

#[test]
fn a_rescue_of_damaged_images_reports_problems() {
    assert!((0..8).all(|choice| !hostile::rescued_image(&[choice])));
    let rounds = keelfs_tests::damage::seeds(0..600).end;
    assert!(noticed(rounds, hostile::rescued_image) > 100);
}

#[test]
fn damaged_vm_disks_give_errors() {
    assert!((0..5).chain([6]).all(|choice| !hostile::damaged_vm_disk(&[choice])));
    assert!(noticed(500, hostile::damaged_vm_disk) > 100);
}

#[test]
#[ignore = "needs sfdisk"]
fn damaged_partition_tables_give_errors() {
    assert!(noticed(500, hostile::damaged_partitions) > 100);
}

#[test]
fn a_client_that_sends_nonsense_harms_only_itself() {
    let attack = |seed| {
        let mut rng = Rng::with_seed(seed);
        // Small numbers are valid tags and lengths, so many of these decode.
        let mut input = vec![seed as u8];
        for _ in 0..100 {
            input.extend([31, 0, 0, rng.u8(..32)]);
            input.extend((0..28).map(|_| [0, 0, 0, 1, 1, 2, b'd', rng.u8(..)][rng.usize(..8)]));
        }
        println!("seed {seed}");
        hostile::hostile_client(&input)
    };
    assert!((0..150).map(attack).sum::<usize>() > 500);
}
