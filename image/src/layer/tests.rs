use super::*;
use crate::fixtures::{blank_disk, contents, scribble};

/// It does not end with a whole sector.
const SIZE: usize = 3 * (1 << 20) + 700;

#[test]
fn a_layer_reads_as_the_disk_would_and_leaves_it_alone() {
    for seed in 0..4 {
        let (mut base, mut old) = (blank_disk(SIZE as u64), vec![0; SIZE]);
        scribble(&mut base, &mut old, seed, 100);
        let (layer, mut new) = (Layer::create(None).unwrap(), old.clone());
        new.resize(SIZE + 5000, 0);
        scribble(&mut layer.over(base.clone(), new.len() as u64), &mut new, !seed, 300);

        // As the next driver gets it.
        let [data, map] = layer.descriptors().unwrap().map(File::from);
        let mut again = Layer::from_files(data, map).over(base.clone(), new.len() as u64);
        assert!(contents(&mut again) == new, "seed {seed}");
        assert!(contents(&mut base) == old, "seed {seed}");
    }
}

#[test]
fn the_changes_are_listed_in_order_and_holes_are_passed_over() {
    const FAR: u64 = 1 << 36;
    let layer = Layer::create(None).unwrap();
    let mut disk = layer.over(blank_disk(2 * FAR), 2 * FAR);
    disk.write_at(FAR + 100, b"x").unwrap();
    disk.write_at(0, &[1; 4096]).unwrap();
    disk.zero(1024, 512).unwrap();
    disk.discard(1536, 2560).unwrap();
    let mut found = Vec::new();
    let note = |extent: Extent, change| {
        found.push((extent.offset, extent.len, change));
        Ok(())
    };
    layer.for_each_change(2 * FAR, note).unwrap();
    use Change::{Discarded, Written, Zeroed};
    let expected =
        [(0, 1024, Written), (1024, 512, Zeroed), (1536, 2560, Discarded), (FAR, 512, Written)];
    assert_eq!(found, expected);
    assert!((FAR / 2..=FAR).contains(&disk.next_data(FAR / 4)));
    assert_eq!(disk.next_data(FAR + FAR / 2), 2 * FAR);
}
