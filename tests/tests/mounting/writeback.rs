//! `-o writeback`, with which the kernel caches writes.

use std::fs;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use keelfs_tests::debugfs;
use keelfs_tests::suite::wait_until;
use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use crate::fixtures::{Mount, open, with_own_descriptors};

const SHARED: &str = "-o writeback --socket socket";

#[test]
#[ignore = "needs root for FUSE"]
fn cached_writes_outlive_the_gateway_and_arrive_at_fsync() {
    with_own_descriptors(|| {
        let mut mount = Mount::new("32M", SHARED);
        let (session, mut model) = (mount.session(), Vec::new());
        let mut file =
            fs::File::options().append(true).create(true).open(mount.join("log")).unwrap();
        file.write_all(b"first\n").unwrap();
        assert_eq!(session.metadata("log").unwrap().len(), 0);
        model.extend(b"first\n");
        for line in 0..20_000 {
            writeln!(model, "{line}").and_then(|()| writeln!(file, "{line}")).unwrap();
            if line % 5000 == 0 {
                mount.kill_gateway();
            }
        }
        file.sync_all().unwrap();
        assert!(session.read("log").unwrap() == model);
        drop((file, session));
        mount.unmount();

        // The kernel must read the rest of this page through a file that was opened only to write.
        mount.mount(SHARED);
        mount.sh("printf F | dd of=log conv=notrunc").assert_success();
        mount.unmount();
        assert!(debugfs(&mount.bench.image(), "cat log").contains("\nFirst\n0\n1\n"));
    });
}

#[test]
#[ignore = "needs root for FUSE"]
fn a_full_image_is_reported_and_costs_only_the_pages_that_need_space() {
    with_own_descriptors(|| {
        let mut mount = Mount::new("8M", "-o writeback");
        let (holed, file) = (open(mount.join("holed")), open(mount.join("synced")));
        holed.write_all_at(b"old", 4096).and_then(|()| holed.sync_all()).unwrap();
        file.write_all_at(&vec![1; 8 << 20], 0).unwrap();
        assert_eq!(file.sync_all().unwrap_err().raw_os_error(), Some(libc::ENOSPC));
        holed.write_all_at(b"lost new", 4091).unwrap();
        assert_eq!(holed.sync_all().unwrap_err().raw_os_error(), Some(libc::ENOSPC));
        drop((holed, file));
        mount.sh("head -c 100000 /dev/zero | dd of=closed").assert_failure("No space left");
        mount.sh("rm synced closed; head -c 1M /dev/zero | dd of=fits conv=fsync").assert_success();
        mount.unmount_when_idle().assert_failure("some gathered writes could not be stored");
        assert!(debugfs(&mount.bench.image(), "cat holed").ends_with("\0new"));
    });
}

#[test]
#[ignore = "needs root for FUSE, and libcap2-bin"]
fn what_is_set_after_a_write_survives_its_pages() {
    let mut mount = Mount::new("16M", "-o writeback");
    let file = open(mount.join("program"));
    file.write_all_at(b"code", 0).unwrap();
    let set = "setcap cap_net_raw=p program; chmod 4755 program; touch -d @1000 program";
    mount.sh(set).assert_success();
    drop(file);
    let mut log = fs::File::options().append(true).create(true).open(mount.join("log")).unwrap();
    log.write_all(b"a\n").unwrap();
    mount.sh("chattr +a log; echo b >> log; fails sh -c 'echo no > log'").assert_success();
    log.write_all(b"c\n").and_then(|()| log.sync_all()).unwrap();
    drop(log);
    mount.unmount();
    mount.mount("");
    let found = mount.sh("getcap program; stat -c '%a %Y %s' program; cat log").assert_success();
    assert_eq!(found.stdout, "program cap_net_raw=p\n4755 1000 4\na\nb\nc\n");
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn cached_bytes_are_no_hole() {
    with_own_descriptors(|| {
        let mut mount = Mount::new("16M", "-o writeback");
        let file = open(mount.join("sparse"));
        file.write_all_at(b"data", 1 << 20).unwrap();
        assert!(lseek(&file, 0, Whence::SeekData).unwrap() <= 1 << 20);
        assert_eq!(lseek(&file, 1 << 20, Whence::SeekHole), Ok((1 << 20) + 4));
        assert_eq!(lseek(&file, 2 << 20, Whence::SeekData), Err(Errno::ENXIO));
        // `tar -S` takes a file without sectors for one hole.
        let sectors = |name| fs::metadata(mount.join(name)).unwrap().blocks();
        assert_eq!(sectors("sparse"), 1);
        file.sync_all().unwrap();
        assert_eq!(sectors("sparse"), 8);
        drop(open(mount.join("empty")));
        wait_until("an empty file has no sector", || sectors("empty") == 0);
        let reopened = open(mount.join("empty"));
        reopened.write_all_at(b"data", 0).unwrap();
        assert_eq!(sectors("empty"), 1);
        drop((file, reopened));
        mount.unmount();
    });
}

#[test]
#[ignore = "needs root for FUSE"]
fn another_client_s_change_of_size_shows_once_the_file_is_closed() {
    let mut mount = Mount::new("16M", SHARED);
    let session = mount.session();
    let shows = |name: &str, text: &str| {
        session.write(name, text).unwrap();
        wait_until("the mount shows it", || fs::read_to_string(mount.join(name)).unwrap() == text);
    };
    mount.sh("echo short > file").assert_success();
    shows("file", "much longer than before");
    mount.sh("mv file moved").assert_success();
    shows("moved", "less");
    // The kernel may still be told to forget `moved`, even while it is being opened.
    let held = open(mount.join("held"));
    session.write("held", "longer while it is open").unwrap();
    // The kernel hears of changes in batches, and the second name's comes after the file's.
    for marker in ["first", "second"] {
        assert!(!mount.join(marker).exists());
        session.write(marker, "").unwrap();
        wait_until("the kernel has been told", || mount.join(marker).exists());
    }
    let link = format!("/proc/self/fd/{}", held.as_raw_fd());
    assert_eq!(fs::read_link(link).unwrap(), mount.join("held"));
    drop(held);
    wait_until("the size is new", || fs::metadata(mount.join("held")).unwrap().len() == 23);
    drop(session);
    mount.unmount();
}
