//! What a power cut leaves of a rename between two sectors.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use keelfs_tests::Scratch;
use keelfs_tests::sim::disk::{Access, Platter};
use keelfs_tests::sim::fat::images::{SHAPES, made_by_us};
use keelfs_tests::sim::fat::judges::{View, fsck_complaints, seen_by_mtools};
use keelfs_tests::sim::world::{Settings, World};

const CUTS_PER_FLUSH: usize = 16;

/// What fsck.vfat and mtools make of each different image that a cut can leave.
fn cuts_of(shape: usize, from: &'static str, to: &'static str) -> Vec<(String, View)> {
    let mut world = World::boot(made_by_us(SHAPES[shape]), Settings::calm());
    let (cuts, is_renaming) =
        (Rc::new(RefCell::new(Vec::<Platter>::new())), Rc::new(Cell::new(false)));
    let (found, is_wanted, mut rng) =
        (cuts.clone(), is_renaming.clone(), fastrand::Rng::with_seed(1));
    world.machine.disk.watch(move |drive, access| {
        for _ in (0..CUTS_PER_FLUSH).filter(|_| access == Access::Flush && is_wanted.get()) {
            let (cut, mut found) = (drive.cut_at_random(&mut rng), found.borrow_mut());
            if !found.contains(&cut) {
                found.push(cut);
            }
        }
        Ok(())
    });
    let renamed = world.with_session(move |session| {
        session.create_dir_all("/p/d").and(session.create_dir("/q")).unwrap();
        session.write("/p/new", [1; 3000]).and(session.write("/q/config", [2; 100])).unwrap();
        // These fill the root's first sector.
        session.write("/a long name 1", [3; 100]).unwrap();
        (0..11).for_each(|number| session.write(format!("/{number}"), "").unwrap());
        session.sync().unwrap();
        is_renaming.set(true);
        session.rename(from, to).and_then(|()| session.sync()).unwrap();
        is_renaming.set(false);
    });
    renamed.unwrap();
    let scratch = Scratch::new();
    let image = scratch.join("image");
    let judge = |cut: &Platter| {
        cut.save(&image);
        (fsck_complaints(&image).join("\n"), seen_by_mtools(&image))
    };
    cuts.take().iter().map(judge).collect()
}

#[test]
#[ignore = "needs fsck.vfat and mtools"]
fn the_two_names_of_a_small_file_share_nothing() {
    let [new, old] = [vec![1; 3000], vec![2; 100]].map(|it| Some(Rc::new(it)));
    for shape in [0, 2] {
        let mut with_both = 0;
        for (said, view) in cuts_of(shape, "/p/new", "/q/config") {
            assert!(!said.contains("share clusters") && !said.contains("Truncating"), "{said}");
            let (source, target) = (view.get("/p/new"), &view["/q/config"]);
            assert!(source.is_none_or(|it| *it == new));
            assert!(*target == new || *target == old && source.is_some());
            with_both += usize::from(*target == new && source.is_some());
        }
        assert!(with_both > 0);
    }
}

#[test]
#[ignore = "needs fsck.vfat and mtools"]
fn a_directory_with_one_name_has_the_right_parent() {
    let mut seen = Vec::new();
    for (said, view) in cuts_of(0, "/p/d", "/q/d") {
        let names = ["/p/d", "/q/d"].map(|it| view.contains_key(it));
        assert!(names == [true; 2] || !said.contains("'..'"), "{said}");
        seen.push(names);
    }
    seen.sort();
    seen.dedup();
    assert_eq!(seen, [[false, true], [true, false], [true, true]]);
}

#[test]
#[ignore = "needs fsck.vfat and mtools"]
fn the_two_names_have_different_short_names() {
    let names = ["/a long name 1", "/a long name that takes more slots"];
    let cuts = cuts_of(0, names[0], names[1]);
    assert!(cuts.iter().any(|(_, view)| names.iter().all(|name| view.contains_key(*name))));
    cuts.iter().for_each(|(said, _)| assert!(!said.contains("Duplicate"), "{said}"));
}
