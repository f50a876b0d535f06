//! Reading and writing, and the limits of the format.

use keelfs_tests::suite::shell;
use libfs::{DeviceNumber, FileType, OpenOptions};

use crate::image::{Image, LINKS, Node, ROOT, SIZE, X86};
use crate::{Served, VARIANTS, assert_refused, assert_tree, file, file_max_bytes, pattern, save};

#[test]
fn reads_what_xv6_wrote_and_changes_nothing() {
    for (block_bytes, format) in VARIANTS.into_iter().zip(["xv6", "xv6-x86"]) {
        let mut image = Image::new(block_bytes, 1000);
        let (largest, directory) = (file_max_bytes(block_bytes), image.add_directory(ROOT, "many"));
        image.add_file(ROOT, "fourteen-chars", &pattern(largest));
        let names: Vec<_> = (0..150).map(|number| format!("f{number}")).collect();
        names.iter().for_each(|name| _ = image.add_file(directory, name, name.as_bytes()));

        let served = Served::new(&image, &[]);
        let fs = &served.fs;
        assert_eq!(fs.volume("/").unwrap().format, format);
        assert!(fs.read("/many/../fourteen-chars").unwrap() == pattern(largest));
        let listed = fs.read_dir("/many").unwrap().map(|it| it.unwrap().file_name().to_owned());
        assert_eq!(listed.map(|name| name.into_string().unwrap()).collect::<Vec<_>>(), names);
        assert_eq!(fs.read("/many/f149").unwrap(), b"f149");
        assert_eq!(["/", "/many"].map(|path| fs.metadata(path).unwrap().nlink()), [3, 2]);
        let free_blocks = (0..1000).filter(|block| !image.is_marked(*block)).count();
        assert_eq!(served.free(), (free_blocks as u64, 199 - 153));
        assert!(served.finish().bytes == image.bytes);
    }
}

#[test]
fn the_shell_edits_a_tree() {
    for block_bytes in VARIANTS {
        let (scratch, path) = save(&Image::new(block_bytes, 1000));
        let source = scratch.join("program");
        std::fs::write(&source, pattern(30_000)).unwrap();
        let script = format!(
            "mkdir -p a/b/c d/gone && put {} a/p && cp -a a/p d/q && ln a/p hard && rm a/p && \
             mv a/b d && rmdir d/gone && echo old > x && echo new > y && mv y x && \
             mknod console c 1 0 && touch x empty && chmod 600 x && chown 7:7 x && \
             stat -c '%a %u %Y %h' x d console",
            source.display()
        );
        let stdout = shell(&path, &script).assert_success().stdout;
        assert_eq!(stdout, "644 0 0 1\n755 0 0 3\n666 0 0 1\n");
        let directories = ["/a", "/d", "/d/b", "/d/b/c"].map(|path| (path, Node::Directory));
        let others = [
            ("/console", Node::Device(1, 0)),
            ("/d/q", file(pattern(30_000))),
            ("/empty", file("")),
            ("/hard", file(pattern(30_000))),
            ("/x", file("new\n")),
        ];
        assert_tree(&Image::load(&path).tree(), directories.into_iter().chain(others));
    }
}

#[test]
fn random_writes_and_truncates_match_a_model_through_kills() {
    for block_bytes in VARIANTS {
        // Room for the three files and little more, so that freed blocks are soon needed again.
        let largest = file_max_bytes(block_bytes);
        let image = Image::new(block_bytes, 3 * largest / block_bytes + 70);
        let served = Served::new(&image, &["--cache", "1M"]);
        let mut random = fastrand::Rng::with_seed(block_bytes as u64);
        let mut files = ["/a", "/b", "/c"].map(|path| (path, Vec::new()));
        files.iter().for_each(|(path, _)| served.fs.write(path, "").unwrap());
        for round in 0..150 {
            let (path, model) = &mut files[random.usize(..3)];
            let handle = OpenOptions::new().write(true).open(&served.fs, *path).unwrap();
            let offset = random.usize(..largest) >> random.usize(..6);
            if random.bool() {
                handle.set_len(offset as u64).unwrap();
                model.resize(offset, 0);
            } else {
                let bytes = pattern(1 + (random.usize(..largest - offset) >> random.usize(..8)));
                assert_eq!(handle.write_at(&bytes, offset as u64).unwrap(), bytes.len());
                model.resize(model.len().max(offset + bytes.len()), 0);
                model[offset..][..bytes.len()].copy_from_slice(&bytes);
            }
            if round % 25 == 24 {
                served.suite.kill(["fs-server", "block-server", "disk-driver"][round / 25 % 3]);
            }
            assert!(served.fs.read(*path).unwrap() == *model, "round {round}");
        }
        assert_tree(&served.finish().tree(), files.map(|(path, model)| (path, file(model))));
    }
}

#[test]
fn what_the_format_cannot_hold_is_refused() {
    for block_bytes in VARIANTS {
        let mut image = Image::new(block_bytes, 1000);
        image.add_file(ROOT, "f", b"kept");
        let (served, largest) = (Served::new(&image, &[]), file_max_bytes(block_bytes));
        let fs = &served.fs;
        let node =
            |kind, major| fs.create_node("/n", kind, 0o644, DeviceNumber { major, minor: 0 });
        assert_refused(fs.write("/fifteen-letters", ""), libc::ENAMETOOLONG, "14 bytes");
        assert_refused(fs.symlink("f", "/n"), libc::EPERM, "xv6 has no symbolic links");
        assert_refused(node(FileType::Fifo, 0), libc::EPERM, "xv6 has no named pipes");
        assert_refused(node(FileType::BlockDevice, 8), libc::EPERM, "xv6 has no block devices");
        assert_refused(node(FileType::CharDevice, 1 << 15), libc::EINVAL, "above 32767");
        assert_refused(fs.set_xattr("/f", "user.a", "b"), libc::EOPNOTSUPP, "extended attributes");
        let limit = format!("allows {largest} bytes");
        assert_refused(fs.set_len("/f", largest as u64 + 1), libc::EFBIG, &limit);
        assert_refused(fs.write("/large", pattern(largest + 1)), libc::EFBIG, &limit);
        let expected = [("/f", file("kept")), ("/large", file(pattern(largest)))];
        assert_tree(&served.finish().tree(), expected);
    }
}

#[test]
fn a_full_image_refuses_a_gap_whole_and_gives_its_last_block() {
    let served = Served::new(&Image::new(X86, 160), &[]);
    let (fs, empty) = (&served.fs, served.free());
    let handle = fs.create("/f").unwrap();
    handle.write_at(b"kept", 0).unwrap();
    let before = served.free();
    assert_refused(handle.set_len(70_000), libc::ENOSPC, "out of blocks");
    assert_refused(handle.write_at(b"x", 70_000), libc::ENOSPC, "out of blocks");
    assert_eq!((served.free(), fs.read("/f").unwrap()), (before, b"kept".to_vec()));

    // One of the blocks becomes the indirect block.
    let room = (empty.0 as usize - 1) * X86;
    assert_eq!(handle.write_at(&pattern(70_000), 0).unwrap(), room);
    assert_refused(fs.create_dir("/d"), libc::ENOSPC, "out of blocks");
    handle.set_len(0).unwrap();
    (0..197).for_each(|number| fs.write(format!("/{number}"), "").unwrap());
    assert_refused(fs.create("/more"), libc::ENOSPC, "out of inodes");
    assert_eq!(served.finish().tree().len(), 198);
}

#[test]
fn a_directory_grows_to_the_largest_file() {
    let mut image = Image::new(X86, 1000);
    let (ino, most) = (image.add_file(ROOT, "f", b""), file_max_bytes(X86) / 16 - 2);
    let directory = image.add_directory(ROOT, "d");
    // Just short of the indirect block.
    (0..380).for_each(|number| image.name(directory, &number.to_string(), ino));
    image.set(ino, LINKS, 381);
    let served = Served::new(&image, &[]);
    (380..most).for_each(|number| served.fs.hard_link("/f", format!("/d/{number}")).unwrap());
    assert_refused(served.fs.create_dir("/d/more"), libc::ENOSPC, "can hold 4478 names");
    served.fs.rename("/d/7", "/d/renamed").unwrap();
    assert_eq!(served.finish().tree().len(), most + 2);
}

#[test]
fn the_hole_that_xv6s_mkfs_leaves_after_a_full_root_is_filled() {
    let mut image = Image::new(X86, 1000);
    (0..30).for_each(|number| _ = image.add_file(ROOT, &number.to_string(), b""));
    image.set(ROOT, SIZE, 2 * X86);
    let served = Served::new(&image, &[]);
    assert_eq!(served.fs.read_dir("/").unwrap().count(), 30);
    assert_eq!(served.problems(), ["inode 1 has a hole at its block 1"]);
    served.fs.write("/new", "").unwrap();
    assert_eq!(served.finish().tree().len(), 31);
}
