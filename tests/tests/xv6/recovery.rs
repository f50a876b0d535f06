//! The log, orphans, and work that is too large for one transaction.

use crate::image::{DIRECTORY, FILE, Image, ROOT, SIZE, X86};
use crate::{Served, VARIANTS, assert_refused, assert_tree, file, pattern};

#[test]
fn a_committed_log_is_installed_or_if_read_only_shown() {
    for block_bytes in VARIANTS {
        let mut image = Image::new(block_bytes, 1000);
        let mut next = image.clone();
        // With the indirect block, the inodes, the bitmap and the root, this fills the log.
        let contents = pattern(25 * block_bytes);
        next.add_file(ROOT, "logged", &contents);
        image.commit(next);
        assert_eq!(image.logged(), 29);

        let served = Served::new(&image, &["--read-only"]);
        assert!(served.fs.read("/logged").unwrap() == contents);
        assert_eq!(served.problems(), [""; 0]);
        assert!(served.crash().bytes == image.bytes);

        assert_tree(&Served::new(&image, &[]).finish().tree(), [("/logged", file(contents))]);

        image.set_number(image.log * block_bytes, 4, 0);
        assert!(Served::new(&image, &[]).finish().tree().is_empty());
    }
}

#[test]
fn after_a_crash_xv6_can_install_our_log_and_we_reclaim_the_open_file() {
    for block_bytes in VARIANTS {
        let served = Served::new(&Image::new(block_bytes, 1000), &[]);
        served.fs.write("/open", pattern(20_000)).unwrap();
        let _open = served.fs.open("/open").unwrap();
        served.fs.remove_file("/open").unwrap();
        served.fs.write("/synced", pattern(9000)).unwrap();
        served.fs.sync().unwrap();
        let (crashed, expected) = (served.crash(), [("/synced", file(pattern(9000)))]);
        assert_ne!(crashed.logged(), 0);

        let mut booted = crashed.clone();
        booted.install_log();
        let (tree, orphans) = booted.inspect();
        assert_tree(&tree, expected.clone());
        assert_eq!(orphans.len(), 1);
        assert_tree(&Served::new(&crashed, &[]).finish().tree(), expected);
    }
}

#[test]
fn orphans_and_a_half_done_truncate_are_finished() {
    for block_bytes in VARIANTS {
        let mut image = Image::new(block_bytes, 1000);
        let cut = image.add_file(ROOT, "cut", &pattern(40_000));
        image.set(cut, SIZE, 700);
        image.make(FILE, &pattern(50_000));
        let directory = image.make(DIRECTORY, b"");
        image.name(directory, ".", directory);
        image.name(directory, "..", ROOT);
        assert_eq!(image.inspect().1.len(), 3);
        assert!(Served::new(&image, &["--read-only"]).finish().bytes == image.bytes);

        let served = Served::new(&image, &[]);
        served.fs.set_len("/cut", 9000).unwrap();
        let expected = [pattern(700), vec![0; 8300]].concat();
        assert_tree(&served.finish().tree(), [("/cut", file(expected))]);
    }
}

#[test]
fn every_failpoint_is_invisible() {
    let served = Served::new(&Image::new(X86, 1000), &[]);
    served.fs.write("/unlinked", "still here").unwrap();
    let unlinked = served.fs.open("/unlinked").unwrap();
    served.fs.remove_file("/unlinked").unwrap();
    let points = [
        "before-publish",
        "after-publish",
        "before-commit-record",
        "after-commit-record",
        "mid-checkpoint",
        "before-flush",
    ];
    for point in points {
        let script = format!("failpoint {point} && echo {point} >> log && sync");
        served.suite.shell(&script).assert_success();
    }
    for (service, restarts) in [("fs-server", 2), ("block-server", 3), ("disk-driver", 1)] {
        assert_eq!(served.suite.service(service)["restarts"], restarts, "{service}");
    }
    assert_eq!(served.fs.read(&unlinked).unwrap(), b"still here");
    assert_tree(&served.finish().tree(), [("/log", file(points.join("\n") + "\n"))]);
}

/// More blocks of the bitmap than the log holds.
const GROUPS: usize = 36;
const GROUP_BLOCKS: usize = 8 * X86;

/// A file of 140 blocks that lie under every block of the bitmap in turn.
fn scattered_image() -> Image {
    let mut image = Image::new(X86, GROUPS * GROUP_BLOCKS);
    let ino = image.add_file(ROOT, "f", &pattern(140 * X86));
    for index in 0..140 {
        let at = image.pointer_offset(ino, index);
        let (old, new) = (image.number(at, 4), index % GROUPS * GROUP_BLOCKS + 1000 + index);
        let contents = image.block(old).to_vec();
        image.block(new).copy_from_slice(&contents);
        image.mark(old, false);
        image.mark(new, true);
        image.set_number(at, 4, new);
    }
    image
}

#[test]
fn freeing_that_outgrows_the_log_can_be_cut_short() {
    let image = scattered_image();
    for size in [Some(5000), None] {
        let served = Served::new(&image, &[]);
        match size {
            Some(size) => served.fs.set_len("/f", size as u64).unwrap(),
            None => served.fs.remove_file("/f").unwrap(),
        }
        // When this is answered every step is published, but the last are still in the open
        // transaction.
        keelfs_client::admin::check(&served.fs).unwrap();
        let (crashed, expected) = (served.crash(), size.map(|size| ("/f", file(pattern(size)))));
        let mut booted = crashed.clone();
        booted.install_log();
        assert_tree(&booted.inspect().0, expected.clone());
        assert_tree(&Served::new(&crashed, &[]).finish().tree(), expected);
    }
}

#[test]
fn scattered_free_space_is_used_within_the_log() {
    // Three free blocks under each block of the bitmap. The rest belong to nobody.
    let mut image = Image::new(X86, GROUPS * GROUP_BLOCKS);
    let taken = (image.data + 1..image.blocks).filter(|it| it % GROUP_BLOCKS < GROUP_BLOCKS - 3);
    taken.clone().for_each(|block| image.mark(block, true));
    let served = Served::new(&image, &[]);
    let handle = served.fs.create("/f").unwrap();
    assert_refused(handle.set_len(100 * X86 as u64), libc::ENOSPC, "too scattered");
    handle.set_len(68 * X86 as u64).unwrap();
    assert_eq!(handle.write_at(&pattern(39 * X86), 68 * X86 as u64).unwrap(), 39 * X86);
    assert_eq!(served.free().0, 0);
    served.fs.sync().unwrap();

    let mut image = served.crash();
    image.install_log();
    taken.for_each(|block| image.mark(block, false));
    assert_tree(&image.tree(), [("/f", file([vec![0; 68 * X86], pattern(39 * X86)].concat()))]);
}
