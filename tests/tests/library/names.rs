//! Paths and attributes. Most checks run on the image and on the host, where Linux answers.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use libfs::{DeviceNumber, FileType, NoFollow, Session, SetTime};

use crate::{Fixture, assert_errno, names};

#[test]
fn names_behave_as_on_linux() {
    let test = Fixture::new();
    let fs = &test.fs;
    for side in test.both_sides() {
        fs.set_current_dir(&side).unwrap();
        fs.create_dir_all("a/b/c").unwrap();
        fs.create_dir_all("a/b").unwrap();
        fs.write("a/one", "1").unwrap();
        fs.write("two", "2").unwrap();
        assert_errno(fs.create_dir_all("two/x"), libc::ENOTDIR);
        assert_errno(fs.create_dir_all("two"), libc::EEXIST);
        assert_errno(fs.rename_no_replace("two", "a/one"), libc::EEXIST);
        fs.exchange("two", "a/one").unwrap();
        assert_eq!(fs.read("two").unwrap(), b"1");
        assert_errno(fs.remove_dir("a"), libc::ENOTEMPTY);
        assert_errno(fs.set_current_dir("two"), libc::ENOTDIR);
        assert_errno(fs.copy("two", "./two"), libc::EINVAL);
        assert_errno(fs.metadata(""), libc::ENOENT);
        assert_errno(fs.metadata("x/".repeat(2048)), libc::ENAMETOOLONG);

        fs.symlink("../../two", "a/b/link").unwrap();
        fs.symlink("a/b", "short").unwrap();
        let here = fs.current_dir().unwrap();
        assert_eq!(fs.canonicalize("short/link").unwrap(), here.join("two"));
        assert_eq!(fs.canonicalize("short/c/..").unwrap(), here.join("a/b"));
        assert_eq!(fs.read_link("short").unwrap(), Path::new("a/b"));
        assert!(fs.metadata("short").unwrap().is_dir());
        assert!(fs.symlink_metadata("short/").unwrap().is_dir());
        assert_errno(fs.open(NoFollow("short/link")), libc::ELOOP);
        fs.hard_link("short", "short2").unwrap();
        assert_eq!(fs.symlink_metadata("short").unwrap().nlink(), 2);

        fs.symlink("loop", "loop").unwrap();
        assert_errno(fs.create("loop"), libc::ELOOP);
        assert_errno(fs.exists("loop"), libc::ELOOP);
        fs.symlink("made", "dangling").unwrap();
        assert!(!fs.exists("dangling").unwrap());
        assert_errno(fs.open_mode("dangling", "n"), libc::EEXIST);
        fs.write("dangling", "through").unwrap();
        assert_eq!(fs.read("made").unwrap(), b"through");

        fs.remove_dir_all("short2").unwrap();
        assert_eq!(names(fs, "a/b"), ["c", "link"]);
        fs.remove_dir_all("a").unwrap();
        assert_eq!(names(fs, "."), ["dangling", "loop", "made", "short", "two"]);
    }
    test.finish();
}

#[test]
fn attributes_behave_as_on_linux() {
    let test = Fixture::new();
    let fs = &test.fs;
    fs.set_umask(0o077);
    let late = UNIX_EPOCH + Duration::new(4_102_444_800, 123_456_789);
    for side in test.both_sides() {
        fs.set_current_dir(&side).unwrap();
        let file = fs.create("file").unwrap();
        fs.create_node("fifo", FileType::Fifo, 0o666, DeviceNumber::default()).unwrap();
        assert_eq!(fs.metadata("fifo").unwrap().mode(), 0o010600);
        fs.symlink("file", "link").unwrap();
        fs.set_permissions(&file, 0o640).unwrap();
        fs.set_len("link", 10).unwrap();
        fs.set_times("link", SetTime::At(UNIX_EPOCH), SetTime::At(late)).unwrap();
        fs.set_times(NoFollow("link"), SetTime::Now, SetTime::At(UNIX_EPOCH)).unwrap();
        fs.set_times("file", SetTime::Keep, SetTime::Keep).unwrap();
        let found = file.metadata().unwrap();
        assert_eq!((found.mode(), found.len()), (0o100640, 10));
        assert_eq!((found.accessed(), found.modified()), (UNIX_EPOCH, late));
        assert_eq!(fs.symlink_metadata("link").unwrap().modified(), UNIX_EPOCH);
        assert!(found.is_same_file(&fs.metadata("link").unwrap()));
        assert_errno(fs.access("file", 1), libc::EACCES);
        assert_errno(fs.access("missing", 0), libc::ENOENT);
    }
    // The host's temporary directory need not support extended attributes.
    fs.set_current_dir("/side").unwrap();
    fs.set_xattr("link", "user.colour", "blue").unwrap();
    assert_eq!(fs.xattr("file", "user.colour").unwrap().unwrap(), b"blue");
    assert_eq!(fs.xattr_names("file").unwrap(), ["user.colour"]);
    assert!(fs.xattr_names(NoFollow("link")).unwrap().is_empty());
    assert_errno(fs.set_xattr("file", "user.big", vec![0; 3 << 20]), libc::E2BIG);
    fs.remove_xattr("file", "user.colour").unwrap();
    assert_eq!(fs.xattr("file", "user.colour").unwrap(), None);
    assert_errno(fs.remove_xattr("file", "user.colour"), libc::ENODATA);
    test.finish();
}

#[test]
fn a_long_listing_has_each_name_once() {
    let test = Fixture::new();
    for side in test.both_sides() {
        let mut made: Vec<_> = (0..700).map(|number| format!("{number:0200}")).collect();
        made.iter().for_each(|name| test.fs.write(side.join(name), "").unwrap());
        test.fs.create_dir(side.join(OsStr::from_bytes(b"\xff\n"))).unwrap();
        made.push("\u{fffd}\n".to_owned());
        assert_eq!(names(&test.fs, &side), made);
        for entry in test.fs.read_dir(&side).unwrap().map(Result::unwrap) {
            let found = test.fs.metadata(entry.path()).unwrap();
            assert_eq!(found.file_type(), entry.file_type());
        }
        test.fs.remove_dir_all(&side).unwrap();
        assert!(!test.fs.exists(&side).unwrap());
    }
    test.finish();
}

#[test]
fn the_host_is_only_for_sessions_that_ask() {
    let test = Fixture::new();
    let (fs, plain) = (&test.fs, test.another_client());
    let [image, host] = test.both_sides().map(|side| side.join("file"));
    fs.write(&host, "secret").unwrap();
    assert_eq!(std::fs::read(test.scratch.join("side/file")).unwrap(), b"secret");
    assert_errno(plain.open(&host), libc::ENOENT);
    assert_errno(fs.rename(&host, &image), libc::EXDEV);
    assert_errno(fs.hard_link(&host, &image), libc::EXDEV);
    fs.symlink(&host, "/link").unwrap();
    assert_errno(fs.open("/link"), libc::ENOENT);
    plain.write("host:x", "inside").unwrap();
    assert_eq!(fs.read("./host:x").unwrap(), b"inside");
    assert_errno(fs.open("host:"), libc::ENOENT);
    test.finish();
}

#[test]
fn the_working_directory_follows_a_rename_and_belongs_to_one_fork() {
    let test = Fixture::new();
    test.fs.create_dir("/old").unwrap();
    let child = test.fs.fork();
    child.set_current_dir("old").unwrap();
    test.fs.rename("/old", "/new").unwrap();
    test.suite.kill("fs-server");
    child.write("file", "").unwrap();
    assert_eq!(child.current_dir().unwrap(), Path::new("/new"));
    assert_eq!(test.fs.current_dir().unwrap(), Path::new("/"));
    test.fs.remove_dir_all("/new").unwrap();
    assert_errno(child.create("file"), libc::ENOENT);
    child.set_current_dir("/").unwrap();
    test.finish();
}

#[test]
fn a_user_is_held_to_the_permissions() {
    let test = Fixture::new();
    let user = Session::options().user(1000, 100).attach(&test.suite.socket).unwrap();
    test.fs.create_dir_with_mode("/private", 0o700).unwrap();
    test.fs.create_dir("/home").unwrap();
    test.fs.set_owner("/home", Some(1000), None).unwrap();
    assert_errno(user.set_current_dir("/private"), libc::EACCES);
    assert_errno(user.create("/file"), libc::EACCES);
    assert_errno(user.open("/dev/disk"), libc::EACCES);
    user.write("/dev/null", "allowed").unwrap();
    let made = user.create("/home/file").unwrap().metadata().unwrap();
    assert_eq!((made.uid(), made.gid(), made.permissions()), (1000, 100, 0o644));
    assert_errno(user.set_owner("/home/file", Some(0), None), libc::EPERM);
    test.finish();
}
