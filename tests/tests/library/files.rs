//! Open files: flags, offsets, buffers, descriptors and locks.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::thread;

use keelfs_tests::debugfs;
use libfs::LockKind::{Exclusive, Shared};
use libfs::{Fd, Inode, OpenOptions};

use crate::{Fixture, assert_errno, names, noise};

#[test]
fn flags_and_mode_strings() {
    let test = Fixture::new();
    let fs = &test.fs;
    for side in test.both_sides() {
        let path = &side.join("file");
        assert_errno(fs.open_mode(path, "ro"), libc::ENOENT);
        fs.open_mode(path, "wn").unwrap().write_all(b"abcdef").unwrap();
        assert_errno(fs.open_mode(path, "n"), libc::EEXIST);
        assert_errno(fs.open_mode(path, "on"), libc::EINVAL);
        fs.open_mode(path, "w").unwrap().write_all(b"XY").unwrap();
        OpenOptions::new().append(true).open(fs, path).unwrap().write_all(b"!").unwrap();
        assert_eq!(fs.read(path).unwrap(), b"XYcdef!");
        assert_errno(fs.open(path).unwrap().write(b"x"), libc::EBADF);
        assert_errno(fs.open(path).unwrap().set_len(0), libc::EINVAL);
        assert_errno(fs.create(path).unwrap().getc(), libc::EBADF);
        assert!(fs.metadata(path).unwrap().is_empty());
        assert_errno(OpenOptions::new().open(fs, path), libc::EINVAL);
        assert_errno(fs.create(&side), libc::EISDIR);
        assert_errno(fs.read(&side), libc::EISDIR);
        assert_errno(fs.read_dir(path), libc::ENOTDIR);
    }
    test.finish();
}

#[test]
fn seeking_and_holes() {
    let test = Fixture::new();
    let mut file = test.fs.open_mode("/file", "rw").unwrap();
    file.write_all(b"head").unwrap();
    for bad in [SeekFrom::Current(-5), SeekFrom::End(-5), SeekFrom::Start(u64::MAX)] {
        assert_errno(file.seek(bad), libc::EINVAL);
        assert_eq!(file.stream_position().unwrap(), 4);
    }
    assert_eq!(file.seek(SeekFrom::End((1 << 32) - 4)).unwrap(), 1 << 32);
    file.write_all(b"tail").unwrap();
    assert_eq!(file.metadata().unwrap().blocks(), 16);
    assert_eq!(file.seek_hole(0).unwrap(), Some(4096));
    assert_eq!(file.seek_data(4096).unwrap(), Some(1 << 32));
    assert_eq!(file.seek_data((1 << 32) + 4).unwrap(), None);
    let mut middle = [1; 6];
    assert_eq!(file.read_at(&mut middle, 2).unwrap(), 6);
    assert_eq!(&middle, b"ad\0\0\0\0");
    assert_eq!(io::read_to_string(file).unwrap(), "tail");
    test.finish();
}

#[test]
fn large_transfers_of_odd_sizes() {
    let test = Fixture::new();
    for len in [128 << 10, (128 << 10) + 1, 1 << 20, (9 << 20) + 17] {
        let bytes = noise(len);
        assert_eq!(test.fs.create("/big").unwrap().write_at(&bytes, 3).unwrap(), len);
        let mut back = vec![1; len + (3 << 20)];
        assert_eq!(test.fs.open("/big").unwrap().read(&mut back).unwrap(), len + 3);
        assert!(back[..3] == [0; 3] && back[3..len + 3] == bytes && back[len + 3] == 1);
    }
    let mut log = OpenOptions::new().append(true).create(true).open(&test.fs, "/log").unwrap();
    assert_eq!(log.write(&noise(3 << 20)).unwrap(), 2 << 20);
    assert_eq!(log.stream_position().unwrap(), 2 << 20);
    test.finish();
}

#[test]
fn a_full_image_keeps_what_was_counted_and_names_the_cause() {
    let test = Fixture::with_layout("-t ext4 -N 32");
    let bytes = noise(40 << 20);
    let mut file = test.fs.create("/big").unwrap();
    let written = file.write(&bytes).unwrap();
    assert!(written > 16 << 20 && written < 32 << 20, "{written}");
    assert_errno(file.write_all(&bytes[written..]), libc::ENOSPC);
    assert!(test.fs.read("/big").unwrap()[..written] == bytes[..written]);
    file.set_len(0).unwrap();

    let error = (0..100).find_map(|number| test.fs.create(format!("/{number}")).err()).unwrap();
    assert!(error.to_string().contains("inodes"), "{error}");
    assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    assert_eq!(libfs::errno(&error), Some(libc::ENOSPC));
    test.finish();
}

#[test]
fn bytes_are_buffered_and_mix_with_other_calls() {
    let test = Fixture::new();
    let (fs, other) = (&test.fs, test.another_client());
    let bytes = noise(50_000);
    let before = test.requests();
    let mut file = fs.open_mode("/file", "rw").unwrap();
    bytes.iter().for_each(|byte| file.putc(*byte).unwrap());
    file.rewind().unwrap();
    assert!(std::iter::from_fn(|| file.getc().unwrap()).eq(bytes));
    assert!((26..60).contains(&(test.requests() - before)), "{}", test.requests() - before);

    for side in test.both_sides() {
        fs.write(side.join("mixed"), "abcdef").unwrap();
        let mut file = fs.open_mode(side.join("mixed"), "rw").unwrap();
        assert_eq!(file.getc().unwrap(), Some(b'a'));
        file.putc(b'B').unwrap();
        assert_eq!(file.getc().unwrap(), Some(b'c'));
        file.write_all(b"D").unwrap();
        file.putc(b'E').unwrap();
        assert_eq!(io::read_to_string(&file).unwrap(), "f");
        assert_eq!(fs.read(side.join("mixed")).unwrap(), b"aBcDEf");
    }

    let flushes: [fn(&libfs::Session, &libfs::File); 4] = [
        |_, mut file| assert_eq!(file.stream_position().unwrap(), 1),
        |_, file| file.sync_all().unwrap(),
        |fs, _| fs.sync().unwrap(),
        |_, file| file.clone().close().unwrap(),
    ];
    for flush in flushes {
        let file = fs.create("/held").unwrap();
        file.putc(b'x').unwrap();
        assert_eq!(other.read("/held").unwrap(), b"");
        flush(fs, &file);
        assert_eq!(other.read("/held").unwrap(), b"x");
    }
    fs.create("/held").unwrap().putc(b'y').unwrap();
    assert_eq!(other.read("/held").unwrap(), b"y");
    test.finish();
}

#[test]
fn create_stat_and_unlink_are_one_request_each() {
    let test = Fixture::new();
    let start = test.requests();
    let overhead = test.requests() - start;
    for number in 0..300 {
        let path = format!("/{number}");
        test.fs.create(&path).unwrap();
        test.fs.metadata(&path).unwrap();
        test.fs.remove_file(&path).unwrap();
    }
    // The fourth is the close, which nobody waits for.
    assert_eq!(test.requests() - start - 2 * overhead, 300 * 4);

    // More closes in a row than the ring has slots.
    let files: Vec<_> = (0..300).map(|_| test.fs.create_unnamed("/").unwrap()).collect();
    let free_inodes = test.fs.volume("/").unwrap().free_inodes;
    drop(files);
    assert_eq!(test.fs.volume("/").unwrap().free_inodes, free_inodes + 300);
    test.finish();
}

#[test]
fn duplicates_share_an_offset_and_take_the_lowest_descriptor() {
    let test = Fixture::new();
    let fs = &test.fs;
    fs.write("/file", "abcdef").unwrap();
    let next = |fd| fs.descriptor(fd).unwrap().getc().unwrap().unwrap();
    let first = fs.add_descriptor(fs.open("/file").unwrap()).unwrap();
    let separate = fs.add_descriptor(fs.open("/file").unwrap()).unwrap();
    assert_eq!([first, separate, fs.dup(first).unwrap()], [Fd(3), Fd(4), Fd(5)]);
    fs.dup2(first, Fd(9)).unwrap();
    fs.dup2(first, first).unwrap();
    assert_eq!([first, Fd(5), separate, Fd(9)].map(next), *b"abac");

    let child = fs.fork();
    fs.close_descriptor(first).unwrap();
    assert_errno(fs.close_descriptor(first), libc::EBADF);
    assert_eq!(child.descriptor(first).unwrap().getc().unwrap(), Some(b'd'));
    assert_eq!(fs.dup(Fd(9)).unwrap(), first);
    assert_errno(fs.dup2(Fd(7), first), libc::EBADF);
    assert_errno(fs.dup2(first, Fd(u32::MAX)), libc::EBADF);
    assert_eq!(next(first), b'e');
    test.finish();
}

#[test]
fn appends_from_many_clients_land_whole() {
    const RECORD_BYTES: usize = 150_001;
    let test = Fixture::new();
    thread::scope(|scope| {
        for letter in *b"abcd" {
            let fs = if letter < b'c' { test.fs.clone() } else { test.another_client() };
            scope.spawn(move || {
                let mut log =
                    OpenOptions::new().append(true).create(true).open(&fs, "/log").unwrap();
                (0..20).for_each(|_| log.write_all(&vec![letter; RECORD_BYTES]).unwrap());
            });
        }
    });
    let log = test.fs.read("/log").unwrap();
    assert_eq!(log.len(), 80 * RECORD_BYTES);
    assert!(log.chunks(RECORD_BYTES).all(|record| record.iter().all(|byte| *byte == record[0])));
    test.finish();
}

#[test]
fn files_by_number_and_without_a_name() {
    let test = Fixture::new();
    let fs = &test.fs;
    let mut file = fs.create_unnamed("/").unwrap();
    file.write_all(b"late").unwrap();
    assert_eq!((file.metadata().unwrap().nlink(), names(fs, "/").len()), (0, 1));
    test.suite.kill("fs-server");
    fs.hard_link(&file, "/named").unwrap();
    assert_eq!(fs.read(Inode(file.ino())).unwrap(), b"late");
    for free in [0, 500, 1 << 40] {
        assert_errno(fs.open(Inode(free)), libc::ESTALE);
    }
    fs.sync().unwrap();
    test.suite.stop();
    assert!(debugfs(&test.image, &format!("ncheck {}", file.ino())).contains("/named"));
    assert_errno(file.metadata(), libc::ENOTCONN);
}

#[test]
fn locks_conflict_wait_and_survive_a_restart() {
    let test = Fixture::new();
    for side in test.both_sides() {
        let [first, second] = [(); 2].map(|()| test.fs.open_mode(side.join("f"), "rw").unwrap());
        first.lock(Shared, ..).unwrap();
        assert!(second.try_lock(Shared, 5..).unwrap());
        assert!(!second.try_lock(Exclusive, 5..6).unwrap());
        first.unlock(5..=5).unwrap();
        assert!(second.try_lock(Exclusive, 5..6).unwrap());
        assert!(!second.try_lock(Exclusive, 5..7).unwrap());
        assert_errno(second.lock(Shared, 5..5), libc::EINVAL);
    }

    let holder = test.another_client().open_mode("/f", "rw").unwrap();
    holder.lock(Exclusive, ..).unwrap();
    test.suite.kill("fs-server");
    let waiter = test.fs.open_mode("/f", "rw").unwrap();
    assert!(!waiter.try_lock(Shared, ..).unwrap());
    let waiter = thread::spawn(move || waiter.lock(Exclusive, ..));
    // The waiter does not keep the session from its other threads.
    (0..200).for_each(|_| test.fs.write("/busy", "x").unwrap());
    assert!(!waiter.is_finished());
    drop(holder);
    waiter.join().unwrap().unwrap();
    test.finish();
}
