//! Pipes of all three kinds, and the interruption of calls that block.

use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use libfs::{DeviceNumber, Fd, File, FileType, LockKind, OpenOptions, Session};

use crate::{Fixture, assert_errno, noise};

fn make_fifo(fs: &Session, path: PathBuf) -> PathBuf {
    fs.create_node(&path, FileType::Fifo, 0o600, DeviceNumber::default()).unwrap();
    path
}

fn connect(reader: &Session, writer: &Session, fifo: &Path) -> (File, File) {
    thread::scope(|scope| {
        let writer = scope.spawn(|| writer.create(fifo).unwrap());
        (reader.open(fifo).unwrap(), writer.join().unwrap())
    })
}

/// Runs `check` on a pipe without a name, one in the image and one on the host.
fn with_each_pipe(check: impl Fn(File, File)) {
    let test = Fixture::new();
    let (reader, writer) = test.fs.pipe().unwrap();
    check(reader, writer);
    for side in test.both_sides() {
        let (reader, writer) = connect(&test.fs, &test.fs, &make_fifo(&test.fs, side.join("fifo")));
        check(reader, writer);
    }
    test.finish();
}

#[test]
fn a_pipe_carries_more_than_it_holds_and_then_ends() {
    with_each_pipe(|mut reader, mut writer| {
        assert_errno(reader.rewind(), libc::ESPIPE);
        assert_eq!(reader.metadata().unwrap().file_type(), FileType::Fifo);
        let writer = thread::spawn(move || writer.write_all(&noise(1_000_003)));
        let mut received = vec![reader.getc().unwrap().unwrap()];
        reader.read_to_end(&mut received).unwrap();
        assert!(received == noise(1_000_003));
        writer.join().unwrap().unwrap();
    });
}

#[test]
fn a_blocked_writer_gets_epipe() {
    with_each_pipe(|reader, mut writer| {
        let writer = thread::spawn(move || io::copy(&mut io::repeat(1), &mut writer));
        assert_eq!(reader.getc().unwrap(), Some(1));
        drop(reader);
        assert_errno(writer.join().unwrap(), libc::EPIPE);
    });
}

#[test]
fn small_writes_stay_whole() {
    const RECORD_BYTES: usize = 4001;
    with_each_pipe(|reader, writer| {
        for letter in *b"abc" {
            let mut writer = writer.clone();
            thread::spawn(move || {
                (0..100).try_for_each(|_| writer.write_all(&[letter; RECORD_BYTES]))
            });
        }
        drop(writer);
        let mut received = Vec::new();
        io::BufReader::with_capacity(777, reader)
            .bytes()
            .for_each(|byte| received.push(byte.unwrap()));
        assert_eq!(received.len(), 300 * RECORD_BYTES);
        assert!(received.chunks(RECORD_BYTES).all(|record| record == [record[0]; RECORD_BYTES]));
    });
}

#[test]
fn a_named_pipe_is_bounded_and_need_not_block() {
    let test = Fixture::new();
    let fifo = make_fifo(&test.fs, "/fifo".into());
    let open = |reads: bool| {
        OpenOptions::new().read(reads).write(!reads).nonblocking(true).open(&test.fs, &fifo)
    };
    assert_errno(open(false), libc::ENXIO);
    let (mut reader, mut writer) = (open(true).unwrap(), open(false).unwrap());
    assert_errno(reader.read(&mut [0]), libc::EAGAIN);
    assert_eq!(writer.write(&noise(100_000)).unwrap(), 65_536);
    assert_errno(writer.write(b"x"), libc::EAGAIN);
    test.finish();
}

#[test]
fn a_named_pipe_flows_between_clients_through_restarts() {
    let test = Fixture::new();
    let fifo = make_fifo(&test.fs, "/fifo".into());
    let (mut reader, mut writer) = connect(&test.fs, &test.another_client(), &fifo);
    let writer = thread::spawn(move || writer.write_all(&noise(1 << 20)));
    let mut received = Vec::new();
    for service in ["fs-server", "block-server", "fs-server", "disk-driver"] {
        (&reader).take(200_000).read_to_end(&mut received).unwrap();
        test.suite.kill(service);
    }
    reader.read_to_end(&mut received).unwrap();
    assert!(received == noise(1 << 20));
    writer.join().unwrap().unwrap();
    test.finish();
}

#[test]
fn a_named_pipe_joins_another_process_and_its_console() {
    let test = Fixture::new();
    let fifo = make_fifo(&test.fs, "/fifo".into());
    thread::scope(|scope| {
        let reader = scope.spawn(|| test.suite.shell("cat /fifo > /dev/console"));
        test.fs.write(&fifo, "across\n").unwrap();
        assert_eq!(reader.join().unwrap().assert_success().stdout, "across\n");
    });
    test.finish();
}

#[test]
fn an_interruption_stops_every_wait_but_only_in_the_foreground() {
    let test = Fixture::new();
    let fs = &test.fs;
    let holder = fs.create("/locked").unwrap();
    holder.lock(LockKind::Exclusive, ..).unwrap();
    let fifos = test.both_sides().map(|side| make_fifo(fs, side.join("fifo")));
    let idle = make_fifo(fs, "/idle".into());
    let ((empty, mut writer), (_reader, full)) = (fs.pipe().unwrap(), fs.pipe().unwrap());
    let background = fs.fork_background();
    background.set_descriptor(Fd::STDIN, empty.clone()).unwrap();

    thread::scope(|scope| {
        let survivor = scope.spawn(|| background.descriptor(Fd::STDIN)?.getc());
        let mut blocked = vec![
            scope.spawn(|| empty.getc().map(drop)),
            scope.spawn(|| (&full).write_all(&noise(100_000))),
            scope.spawn(|| fs.fork().create("/locked")?.lock(LockKind::Exclusive, ..)),
            scope.spawn(|| fs.open_mode(&idle, "rw")?.getc().map(drop)),
            scope.spawn(|| fs.copy("/dev/zero", "/dev/null").map(drop)),
            scope.spawn(|| fs.read(&fifos[0]).map(drop)),
        ];
        blocked.push(scope.spawn(|| fs.create(&fifos[1]).map(drop)));
        // The outcome is the same if a thread has yet to block.
        thread::sleep(Duration::from_millis(100));
        fs.interrupter().interrupt();
        blocked.into_iter().for_each(|thread| assert_errno(thread.join().unwrap(), libc::EINTR));
        fs.interrupter().clear();
        writer.write_all(b"x").unwrap();
        assert_eq!(survivor.join().unwrap().unwrap(), Some(b'x'));
    });
    test.finish();
}
