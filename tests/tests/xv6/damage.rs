//! Damaged images: `check` finds the damage, and nothing makes it worse.

use keelfs_tests::suite::shell;

use crate::image::{FILE, INDIRECT, Image, LINKS, RISCV, ROOT, SIZE, TYPE, X86, direct};
use crate::{Served, VARIANTS, assert_refused, pattern, save};

const DIRECTORY: usize = 2;
const SMALL: usize = 3;
const LARGE: usize = 4;

type Damage = fn(&mut Image);

fn sample(block_bytes: usize) -> Image {
    let mut image = Image::new(block_bytes, 200);
    assert_eq!(image.add_directory(ROOT, "d"), DIRECTORY);
    assert_eq!(image.add_file(DIRECTORY, "small", b"small"), SMALL);
    assert_eq!(image.add_file(ROOT, "large", &pattern(20_000)), LARGE);
    image
}

fn damaged(block_bytes: usize, damage: impl FnOnce(&mut Image)) -> Image {
    let mut image = sample(block_bytes);
    damage(&mut image);
    image
}

#[test]
fn check_names_each_kind_of_damage() {
    let cases: [(Damage, &str); 20] = [
        (|it| it.set(SMALL, LINKS, 2), "inode 3 has a link count of 2, which should be 1"),
        (|it| it.set(SMALL, LINKS, 0), "inode 3 has a link count of 0, which should be 1"),
        (|it| it.set(ROOT, LINKS, 3), "inode 1 has a link count of 3, which should be 2"),
        (|it| it.set(SMALL, LINKS, 0xffff), "inode 3 has a negative count of links"),
        (|it| it.set(SMALL, TYPE, 9), "inode 3 has the unknown type 9"),
        (|it| it.set(SMALL, TYPE, 0), "\"small\" in directory 2 leads to inode 3, which is not in"),
        (|it| it.set(ROOT, TYPE, FILE), "the root is not a directory"),
        (|it| it.set(LARGE, SIZE, 1 << 20), "inode 4 has 1048576 bytes"),
        (|it| it.set(DIRECTORY, SIZE, 40), "inode 2 is a directory that ends inside an entry"),
        (|it| it.set(DIRECTORY, SIZE, 32), "inode 3 has no path from the root"),
        (|it| it.set(LARGE, direct(3), 0), "inode 4 has a hole at its block 3"),
        (|it| it.set(LARGE, INDIRECT, 5), "inode 4 points to block 5, outside the data area"),
        (|it| it.set(LARGE, direct(0), it.data), "of inode 4 has another owner too"),
        (|it| it.mark(199, true), "block 199 is marked as in use, with no owner"),
        (|it| (2..9).for_each(|block| it.mark(block, false)), "blocks 2-8 are marked as free"),
        (|it| it.name(ROOT, "large", SMALL), "\"large\" is in directory 1 twice"),
        (|it| it.name(ROOT, "a/b", SMALL), "\"a/b\" in directory 1 is not a valid name"),
        (|it| it.name(ROOT, "far", 60_000), "leads to inode 60000, which is not in use"),
        (|it| it.name(DIRECTORY, "loop", ROOT), "is a second name of directory 1"),
        (|it| it.block(it.data + 1)[16] = 2, "\"..\" in directory 2 should lead to inode 1"),
    ];
    for (index, (damage, expected)) in cases.into_iter().enumerate() {
        let image = damaged(VARIANTS[index % 2], damage);
        let problems = Served::new(&image, &["--read-only"]).problems();
        assert!(problems.iter().any(|line| line.contains(expected)), "{expected}: {problems:#?}");
    }
}

#[test]
fn no_pointer_leads_a_write_out_of_the_data_area() {
    let Image { log, table, bitmap, blocks, .. } = sample(X86);
    let cases = [
        (LARGE, 0, 1, "echo x | dd of=large conv=notrunc"),
        (LARGE, 39, table, "echo x >> large"),
        (LARGE, 20, bitmap, "rm large"),
        (SMALL, 0, log, "truncate -s 100 d/small"),
        (SMALL, 12, table, "truncate -s 9000 d/small"),
        (DIRECTORY, 0, blocks, "touch d/new"),
    ];
    for (ino, index, block, script) in cases {
        let image = damaged(X86, |image| match index {
            ..=12 => image.set(ino, direct(index), block),
            _ => image.set_number(image.pointer_offset(ino, index), 4, block),
        });
        let (_scratch, path) = save(&image);
        shell(&path, script).assert_failure(&format!("block {block}, outside the data area"));
        assert!(Image::load(&path).bytes == image.bytes, "{script}");
    }
}

#[test]
fn a_bitmap_that_calls_the_tables_free_is_not_believed() {
    let mut image = sample(RISCV);
    (0..image.data).for_each(|block| image.mark(block, false));
    let (_scratch, path) = save(&image);
    shell(&path, "cat /dev/zero > fill").assert_failure("out of blocks");
    let mut image = Image::load(&path);
    (0..image.data).for_each(|block| image.mark(block, true));
    assert_eq!(image.tree().len(), 4);
}

#[test]
fn an_orphan_is_kept_if_reclaiming_it_would_harm_a_file() {
    let shares_a_block: Damage = |image| {
        let orphan = image.make(FILE, b"x");
        image.set(orphan, direct(0), image.get(SMALL, direct(0)));
    };
    let cases: [(Damage, &str); 3] = [
        (|it| it.set(LARGE, LINKS, 0), "inode 4 has a name, but a link count of 0"),
        (|it| it.set(ROOT, LINKS, 0), "inode 1 has a name, but a link count of 0"),
        (shares_a_block, "two owners"),
    ];
    for (damage, cause) in cases {
        let image = damaged(RISCV, damage);
        let (_scratch, path) = save(&image);
        shell(&path, "touch new").assert_failure(cause);
        assert!(Image::load(&path).bytes == image.bytes);
    }
}

#[test]
fn a_hole_or_a_loop_is_an_error_and_the_rest_can_be_read() {
    let image = damaged(X86, |image| {
        image.set(LARGE, INDIRECT, 0);
        image.name(DIRECTORY, "loop", DIRECTORY);
    });
    let served = Served::new(&image, &[]);
    assert_refused(served.fs.read("/large"), libc::EUCLEAN, "has a hole at its block 12");
    assert_refused(served.fs.metadata("/d/loop"), libc::EUCLEAN, "not its parent");
    assert_refused(served.fs.write("/new", ""), libc::EROFS, "has a hole");
    assert_eq!(served.fs.read("/d/small").unwrap(), b"small");
}

#[test]
fn an_image_that_cannot_be_opened_says_why_and_is_not_written() {
    fn log_block(image: &mut Image, home: usize) {
        image.set_number(image.log * image.block_bytes, 8, home << 32 | 1);
    }
    let cases: [(usize, Damage, &str); 9] = [
        (RISCV, |it| it.bytes.truncate(100_000), "truncated: it has 100000 bytes"),
        (RISCV, |it| it.bytes.truncate(1028), "truncated: it has 1028 bytes"),
        (X86, |it| it.bytes.truncate(600), "truncated: it has 600 bytes"),
        (RISCV, |it| it.set_number(RISCV + 12, 4, 5000), "superblock does not leave room"),
        (X86, |it| it.set_number(X86 + 8, 4, 5000), "has no superblock"),
        (X86, |it| it.set_number(2 * X86, 4, 30), "the log claims to hold 30 blocks"),
        (RISCV, |it| log_block(it, 1), "the log holds block 1,"),
        (X86, |it| log_block(it, 31), "the log holds block 31,"),
        (RISCV, |it| log_block(it, 200), "the log holds block 200,"),
    ];
    for (block_bytes, damage, cause) in cases {
        let image = damaged(block_bytes, damage);
        let (_scratch, path) = save(&image);
        shell(&path, "ls").assert_failure(cause);
        assert!(std::fs::read(&path).unwrap() == image.bytes, "{cause}");
    }
}

#[test]
fn a_log_too_small_for_a_rename_makes_the_volume_read_only() {
    let served = Served::new(&damaged(RISCV, |it| it.set_number(RISCV + 16, 4, 10)), &[]);
    assert_refused(served.fs.write("/new", ""), libc::EROFS, "log is too small");
    assert_eq!(served.fs.read("/d/small").unwrap(), b"small");
}

#[test]
fn random_damage_kills_no_server() {
    const SCRIPT: &str = "ls -lR; cat large d/small; echo x >> large; truncate -s 30000 d/small; \
                          mkdir d/e; mv d/e e; mv large d/small; rm -r d";
    for seed in 0..24 {
        let (mut random, mut image) = (fastrand::Rng::with_seed(seed), sample(X86));
        let places = [
            (image.inode_offset(ROOT), 4 * 64),
            (image.bitmap * X86, 16),
            (image.data * X86, 64),
            ((image.data + 1) * X86, 48),
            (image.get(LARGE, INDIRECT) * X86, 128),
        ];
        for _ in 0..2 {
            let (start, len) = random.choice(places).unwrap();
            image.bytes[start + 2 * random.usize(..len / 2)] = random.u8(..) >> random.u8(..8);
        }
        let served = Served::new(&image, &[]);
        served.problems();
        assert!(matches!(served.suite.shell(SCRIPT).code, Some(0 | 1)), "seed {seed}");
        assert_eq!(served.suite.service("fs-server")["restarts"], 0, "seed {seed}");
        assert!(served.crash().bytes[..2 * X86] == image.bytes[..2 * X86], "seed {seed}");
    }
}
