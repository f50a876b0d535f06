//! `keelfs mkfs --type xv6`, and `keelfs check`.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use keelfs_tests::{Scratch, keelfs, run};

use crate::image::{Image, LINKS, Node, RISCV, ROOT, Tree, X86};
use crate::{assert_tree, file, pattern};

fn mkfs(image: &Path, options: &str) -> Command {
    let mut command = keelfs();
    command.arg("mkfs").arg(image).args(options.split_whitespace());
    command
}

#[test]
fn an_empty_image_has_xv6s_usual_shape_and_passes_check() {
    for (format, block_bytes, blocks) in [("xv6", RISCV, 2000), ("xv6-x86", X86, 1000)] {
        let scratch = Scratch::new();
        let path = scratch.join("fs.img");
        run(mkfs(&path, "--type").arg(format)).assert_success();
        let mut image = Image::load(&path);
        assert_eq!((image.block_bytes, image.blocks, image.inodes), (block_bytes, blocks, 200));
        assert_eq!((image.bytes.len(), image.table - image.log), (blocks * block_bytes, 31));
        assert!(image.tree().is_empty());
        run(keelfs().arg("check").arg(&path)).assert_success();

        image.set(ROOT, LINKS, 5);
        fs::write(&path, &image.bytes).unwrap();
        let outcome = run(keelfs().arg("check").arg(&path));
        assert!(outcome.code == Some(1) && outcome.stdout.contains("count of 5"), "{outcome:#?}");
    }
}

/// More files and more blocks than either usual size has. Most of the blocks are holes.
fn write_source(root: &Path) -> Tree {
    let mut tree = Tree::from([("/many".to_owned(), Node::Directory)]);
    fs::create_dir_all(root.join("many")).unwrap();
    for number in 0..800 {
        fs::write(root.join(format!("many/{number}")), pattern(number % 3)).unwrap();
        tree.insert(format!("/many/{number}"), file(pattern(number % 3)));
    }
    for number in 0..30 {
        let sparse = fs::File::create(root.join(format!("sparse{number}"))).unwrap();
        sparse.write_all_at(b"x", 40_000).unwrap();
        sparse.set_len(70_000).unwrap();
        let contents = [&[0; 40_000][..], b"x", &[0; 29_999]].concat();
        tree.insert(format!("/sparse{number}"), file(contents));
    }
    tree
}

#[test]
fn an_automatic_size_fits_the_tree_and_the_bytes_can_be_reproduced() {
    let scratch = Scratch::new();
    let (source, path) = (scratch.join("source"), scratch.join("fs.img"));
    let tree = write_source(&source);
    for format in ["xv6", "xv6-x86"] {
        let [first, second] = ["1M", "64M"].map(|cache| {
            let options = format!("--force --size auto --cache {cache} --type {format} --from");
            run(mkfs(&path, &options).arg(&source).env("SOURCE_DATE_EPOCH", "1")).assert_success();
            Image::load(&path)
        });
        assert_tree(&first.tree(), tree.clone());
        assert!(first.bytes == second.bytes);
        let free = (0..first.blocks).filter(|block| !first.is_marked(*block)).count();
        assert!((1..first.blocks / 5).contains(&free), "{free} of {} are free", first.blocks);
    }
}

#[test]
fn what_is_impossible_makes_no_image() {
    let scratch = Scratch::new();
    let (source, path) = (scratch.join("source"), scratch.join("fs.img"));
    for (options, cause) in [
        ("--size 40K", "needs at least 49152 bytes"),
        ("--size 33G", "at most 32 GiB"),
        ("--inodes 65536", "can hold 65535 files"),
        ("--label root", "--label does not apply to xv6"),
    ] {
        run(mkfs(&path, options).args(["--type", "xv6"])).assert_failure(cause);
    }
    fs::create_dir(&source).unwrap();
    fs::write(source.join("a-name-that-is-long"), "").unwrap();
    fs::write(source.join("too-large"), pattern(300_000)).unwrap();
    std::os::unix::fs::symlink("too-large", source.join("link")).unwrap();
    run(mkfs(&path, "--type xv6 --from").arg(&source))
        .assert_failure("a-name-that-is-long: File name too long")
        .assert_failure("too-large: File too large")
        .assert_failure("xv6 has no symbolic links");
    assert!(!path.exists());
}
