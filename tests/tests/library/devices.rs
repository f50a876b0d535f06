//! The device switch, the built-in devices and custom drivers.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::{Arc, Mutex};

use libfs::driver::{Call, Driver, Opening};
use libfs::{DeviceNumber, Fd, FileType};

use crate::{Fixture, assert_errno, names};

#[allow(dead_code)]
#[path = "../../../libfs/examples/counter_driver.rs"]
mod counter_driver;
#[allow(dead_code)]
#[path = "../../../libfs/examples/tree.rs"]
mod tree;

fn head(fs: &libfs::Session, path: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    fs.open(path).unwrap().take(32).read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn devices_need_no_entry_and_make_none() {
    let test = Fixture::new();
    let fs = &test.fs;
    fs.create_dir("/etc").unwrap();
    fs.symlink("../dev/null", "/etc/masked").unwrap();
    for dev_exists in [false, true] {
        if dev_exists {
            fs.create_dir("/dev").unwrap();
        }
        for path in ["/dev/null", "dev/null", "/etc/../dev//null", "/etc/masked"] {
            fs.write(path, "gone").unwrap();
            assert_eq!(fs.read(path).unwrap(), b"");
            assert_eq!(fs.metadata(path).unwrap().rdev(), DeviceNumber { major: 1, minor: 3 });
            fs.access(path, 6).unwrap();
        }
        assert_eq!(fs.exists("/dev").unwrap(), dev_exists);
    }
    assert_eq!(head(fs, "/dev/zero"), [0; 32]);
    assert_ne!(head(fs, "/dev/random"), head(fs, "/dev/urandom"));
    assert_errno(fs.write("/dev/full", "x"), libc::ENOSPC);
    assert_errno(fs.open_mode("/dev/null", "n"), libc::EEXIST);
    fs.set_current_dir("/dev").unwrap();
    fs.write("null", "gone").unwrap();
    assert!(names(fs, "/dev").is_empty());

    // Elsewhere these are ordinary names, and an entry that exists wins.
    fs.write("/etc/null", "kept").unwrap();
    fs.rename("/etc/null", "/dev/null").unwrap();
    assert_eq!(fs.read("/dev/null").unwrap(), b"kept");
    test.finish();
}

#[test]
fn a_node_reaches_only_our_drivers() {
    let test = Fixture::new();
    let fs = &test.fs;
    let make = |path, kind, major, minor| {
        fs.create_node(path, kind, 0o666, DeviceNumber { major, minor }).unwrap();
    };
    make("/zeros", FileType::CharDevice, 1, 5);
    make("/block", FileType::BlockDevice, 1, 5);
    make("/unknown", FileType::CharDevice, 61, 7);
    make("/socket", FileType::Socket, 0, 0);
    fs.write("/zeros", "gone").unwrap();
    assert_eq!(head(fs, "/zeros"), [0; 32]);
    for path in ["/block", "/unknown", "/socket"] {
        assert_errno(fs.open(path), libc::ENXIO);
    }
    assert!(fs.open("/unknown").unwrap_err().to_string().contains("61:7"));
    test.finish();
}

#[test]
fn the_raw_disk_and_the_statistics_are_read_only() {
    let test = Fixture::new();
    let mut disk = test.fs.open("/dev/disk").unwrap();
    let mut start = vec![0; 300_000];
    disk.read_exact(&mut start).unwrap();
    assert_eq!(start[1080..1082], [0x53, 0xef]);
    assert!(start[8192..] == std::fs::read(&test.image).unwrap()[8192..300_000]);
    assert_eq!(disk.seek(SeekFrom::End(-5)).unwrap(), (32 << 20) - 5);
    assert_eq!(disk.read(&mut start).unwrap(), 5);
    assert_errno(test.fs.create("/dev/disk"), libc::EROFS);

    test.suite.kill("disk-driver");
    assert!(test.fs.read_to_string("/dev/stats").unwrap().contains("\ndisk_driver_restarts 1\n"));
    assert_errno(test.fs.create("/dev/stats"), libc::EACCES);
    test.finish();
}

#[test]
fn dev_stdout_is_the_descriptor_even_over_a_link_into_proc() {
    let test = Fixture::new();
    let fs = &test.fs;
    fs.set_descriptor(Fd::STDOUT, fs.create("/output").unwrap()).unwrap();
    fs.write("/dev/stdout", "one ").unwrap();
    fs.create_dir("/dev").unwrap();
    fs.symlink("/proc/self/fd/1", "/dev/stdout").unwrap();
    fs.write("/dev/stdout", "two").unwrap();
    assert_eq!(fs.read("/output").unwrap(), b"one two");
    assert!(fs.metadata("/dev/stdout").unwrap().is_same_file(&fs.metadata("/output").unwrap()));
    test.finish();
}

struct Recorder(Arc<Mutex<Vec<String>>>);

impl Recorder {
    fn note(&self, event: String) {
        self.0.lock().unwrap().push(event);
    }
}

impl Driver for Recorder {
    type State = u32;

    fn init(&mut self) -> io::Result<()> {
        self.note("init".to_owned());
        Ok(())
    }

    fn open(&self, opening: &Opening, _: &Call) -> io::Result<u32> {
        self.note(format!("open reads={} writes={}", opening.reads(), opening.writes()));
        Ok(opening.metadata().rdev().minor)
    }

    fn write(&self, _: &u32, bytes: &[u8], _: &Call) -> io::Result<usize> {
        self.note(format!("write {}", bytes.escape_ascii()));
        Ok(bytes.len())
    }

    fn close(&self, minor: u32, _: &Call) -> io::Result<()> {
        self.note(format!("close {minor}"));
        Err(io::Error::from_raw_os_error(libc::EIO))
    }
}

#[test]
fn a_custom_driver_sees_each_call_once() {
    let test = Fixture::new();
    let (fs, events) = (&test.fs, Arc::new(Mutex::new(Vec::new())));
    let number = DeviceNumber { major: 60, minor: 9 };
    fs.register("recorder", number, Recorder(events.clone())).unwrap();
    fs.create_node("/node", FileType::CharDevice, 0o600, number).unwrap();
    let mut file = fs.fork().create("/node").unwrap();
    file.write_all(b"ab").unwrap();
    file.putc(b'c').unwrap();
    assert_errno(file.rewind(), libc::ESPIPE);
    assert_errno(file.control(1, &mut []), libc::ENOTTY);
    file.clone().close().unwrap();
    assert_errno(file.close(), libc::EIO);
    let expected = ["init", "open reads=false writes=true", "write ab", "write c", "close 9"];
    assert_eq!(*events.lock().unwrap(), expected);

    let again = |name, minor| {
        fs.register(name, DeviceNumber { major: 60, minor }, Recorder(events.clone()))
    };
    assert_errno(again("null", 1), libc::EEXIST);
    assert_errno(again("other", 9), libc::EEXIST);
    assert_errno(again("a/b", 1), libc::EINVAL);
    assert_errno(test.another_client().open("/node"), libc::ENXIO);
    test.finish();
}

#[test]
fn the_examples_work() {
    let test = Fixture::new();
    test.fs.create_dir("/top").unwrap();
    test.fs.write("/top/poem", "one\ntwo\n").unwrap();
    let mut output = Vec::new();
    counter_driver::demonstrate(&test.fs, Path::new("/top/poem"), &mut output).unwrap();
    tree::list(&test.fs, Path::new("/top"), &mut output).unwrap();
    let expected = "lines: 2\nafter a reset: 0\n\
                    040755       4096 \"/top\"\n100644          8 \"/top/poem\"\n";
    assert_eq!(String::from_utf8(output).unwrap(), expected);
    test.finish();
}
