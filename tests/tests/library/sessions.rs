//! Starting, attaching and ending.

use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use keelfs_client::{Connect, Connected, SocketTransport, Transport};
use keelfs_tests::suite::keelfs_path;
use keelfs_tests::{Scratch, assert_clean, debugfs};
use keelfs_wire::admin;
use libfs::{LockKind, Session, SessionOptions};

use crate::{Fixture, assert_errno};

fn options() -> SessionOptions {
    Session::options().program(keelfs_path()).clone()
}

#[test]
fn closing_or_dropping_leaves_a_clean_unlocked_image() {
    let scratch = Scratch::new();
    let image = scratch.mke2fs("disk.img", "16M", "-t ext4");
    let fs = options().cache_bytes(16 << 20).start(&image).unwrap();
    let mut file = fs.create("/closed").unwrap();
    file.putc(b'1').unwrap();
    fs.close().unwrap();
    assert_clean(&image);
    assert_errno(file.write(b"late"), libc::ENOTCONN);

    let mut file = options().start(&image).unwrap().create("/dropped").unwrap();
    file.write_all(b"2").unwrap();
    drop(file);
    assert_clean(&image);
    assert!(debugfs(&image, "cat /dropped").ends_with('2'));

    let before = std::fs::read(&image).unwrap();
    let fs = options().read_only(true).start(&image).unwrap();
    assert_eq!(fs.read("/closed").unwrap(), b"1");
    assert_errno(fs.create("/new"), libc::EROFS);
    fs.write("/dev/null", "allowed").unwrap();
    fs.close().unwrap();
    assert!(before == std::fs::read(&image).unwrap());
}

#[test]
fn a_failure_to_start_or_attach_says_why() {
    let scratch = Scratch::new();
    let message = |result: std::io::Result<Session>| result.unwrap_err().to_string();
    let missing = scratch.join("missing");
    assert!(message(options().start(&missing)).contains("No such file"));
    assert_errno(options().start(&missing), libc::ENOENT);
    assert!(message(options().program(&missing).start("disk.img")).contains("set KEELFS"));
    assert!(message(Session::attach(&missing)).contains(missing.to_str().unwrap()));
    assert_errno(Session::attach(&missing), libc::ENOENT);
    assert_errno(options().read_only(true).attach(&missing), libc::EINVAL);
}

#[test]
fn a_session_carries_on_after_a_crash() {
    let test = Fixture::new();
    let fs = &test.fs;
    fs.create_dir("/home").unwrap();
    fs.set_current_dir("/home").unwrap();
    let mut stale = fs.create("kept").unwrap();
    stale.write_all(b"synced").unwrap();
    stale.lock(LockKind::Exclusive, ..).unwrap();
    stale.sync_all().unwrap();
    fs.connection().admin(&admin::Request::Crash { force: true }).unwrap();

    assert_errno(fs.open("kept"), libc::EBADF);
    fs.set_current_dir("/home").unwrap();
    let fresh = fs.open_mode("kept", "rw").unwrap();
    assert_errno(stale.write(b"lost"), libc::EBADF);
    drop(stale);
    assert!(fresh.try_lock(LockKind::Exclusive, ..).unwrap());
    assert_eq!(std::io::read_to_string(fresh).unwrap(), "synced");
    test.finish();
}

#[test]
fn a_lock_dies_with_its_client() {
    let test = Fixture::new();
    let socket = UnixStream::connect(&test.suite.socket).unwrap();
    let transport: Arc<dyn Transport> =
        Arc::new(SocketTransport::attach(socket.try_clone().unwrap()).unwrap());
    let doomed = options().connect(move || Ok(transport.clone())).unwrap();
    let held = doomed.create("/file").unwrap();
    held.lock(LockKind::Exclusive, ..).unwrap();
    let waiter = test.fs.create("/file").unwrap();
    assert!(!waiter.try_lock(LockKind::Exclusive, ..).unwrap());
    // This is all that the supervisor sees of a client's death.
    socket.shutdown(Shutdown::Both).unwrap();
    waiter.lock(LockKind::Exclusive, ..).unwrap();
    test.finish();
}
