//! Nobody waits in line behind a disk command that is not theirs. The export keeps chosen replies
//! back until the test lets them go, so nothing here is timed.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use keelfs_tests::export::{Command, Export};
use keelfs_tests::suite::{shell, wait_until};
use keelfs_tests::{Outcome, Scratch, Suite, assert_clean, debugfs};
use libfs::Session;

use crate::fixtures::noise;
use crate::read_errors::last_number;

/// Enough for every server to call the disk slow.
const LATENCY: Duration = Duration::from_millis(3);
const FILES: u32 = 8;

#[derive(Default)]
struct Gate {
    is_shut: AtomicBool,
    held: AtomicU32,
}

impl Gate {
    fn await_held(&self, commands: u32) {
        wait_until("the commands are in flight", || self.held.load(SeqCst) >= commands);
    }
}

/// While the gate is shut, the commands that `is_held` picks get no reply.
fn gated(
    image: &std::path::Path,
    is_held: impl Fn(&Command) -> bool + Send + 'static,
) -> (Export, Arc<Gate>) {
    let gate = Arc::new(Gate::default());
    let seen = Arc::clone(&gate);
    let export = Export::serve_holding(image, LATENCY, move |command| {
        let gate = Arc::clone(&seen);
        (gate.is_shut.load(SeqCst) && is_held(command)).then(|| {
            gate.held.fetch_add(1, SeqCst);
            Box::new(move || !gate.is_shut.load(SeqCst)) as _
        })
    });
    (export, gate)
}

/// An image with the files `0` and up, far apart, and where each one's first block lies.
fn with_files(scratch: &Scratch) -> (PathBuf, Vec<u64>) {
    let image = scratch.mke2fs("image", "64M", "-t ext3 -b 1024");
    for file in 0..=FILES {
        let host = scratch.join(file.to_string());
        std::fs::write(&host, noise(file.into(), 2 << 20)).unwrap();
        shell(&image, &format!("put {} {file}", host.display())).assert_success();
    }
    let place = |file| last_number(&debugfs(&image, &format!("bmap {file} 0")));
    let places = (0..FILES).map(|file| place(file) * 1024).collect();
    (image, places)
}

fn assert_starts_rightly(session: &Session, file: u32) {
    let mut start = [0; 1024];
    std::io::Read::read_exact(&mut session.open(file.to_string()).unwrap(), &mut start).unwrap();
    assert_eq!(start, noise(file.into(), 2 << 20)[..1024]);
}

#[test]
fn parked_reads_overlap_hold_up_nobody_and_outlive_every_server() {
    let scratch = Scratch::new();
    let (image, places) = with_files(&scratch);
    let (export, gate) = gated(&image, move |it| places.iter().any(|place| it.reads(*place)));
    let suite = Suite::serve(&export.uri, &[]);
    let other = Session::attach(&suite.socket).unwrap();
    gate.is_shut.store(true, SeqCst);
    std::thread::scope(|scope| {
        for file in 0..FILES {
            let session = Session::attach(&suite.socket).unwrap();
            scope.spawn(move || assert_starts_rightly(&session, file));
        }
        gate.await_held(FILES);
        assert_starts_rightly(&other, FILES);
        other.write("new", "contents").and_then(|()| other.sync()).unwrap();
        let victims = ["fs-server", "block-server", "disk-driver"].map(|name| suite.pid(name));
        victims
            .into_iter()
            .for_each(|it| nix::sys::signal::kill(it, nix::sys::signal::SIGKILL).unwrap());
        gate.is_shut.store(false, SeqCst);
    });
    drop(other);
    suite.stop();
    assert_clean(&image);
}

#[test]
fn reads_and_changes_pass_a_commit() {
    let scratch = Scratch::new();
    let (image, _) = with_files(&scratch);
    let (export, gate) = gated(&image, |command| matches!(command, Command::Flush));
    let suite = Suite::serve(&export.uri, &[]);
    let [syncer, other] = [(); 2].map(|()| Session::attach(&suite.socket).unwrap());
    syncer.write("first", "1").and_then(|()| syncer.sync()).unwrap();
    gate.is_shut.store(true, SeqCst);
    std::thread::scope(|scope| {
        scope.spawn(|| syncer.write("second", "2").and_then(|()| syncer.sync()).unwrap());
        gate.await_held(1);
        (0..FILES).for_each(|file| assert_starts_rightly(&other, file));
        other.write("third", "3").unwrap();
        gate.is_shut.store(false, SeqCst);
    });
    drop((syncer, other));
    suite.stop();
    assert_clean(&image);
}

#[test]
fn a_deletion_goes_on_behind_other_requests_and_its_space_counts_as_free() {
    let scratch = Scratch::new();
    let (image, _) = with_files(&scratch);
    let listed = debugfs(&image, "stat 0");
    let map = last_number(listed.rsplit_once("(IND):").unwrap().1.split_once(',').unwrap().0);
    let (export, gate) = gated(&image, move |command| command.reads(map * 1024));
    let suite = Suite::serve(&export.uri, &[]);
    let figures = |df: Outcome| -> Vec<u64> {
        df.assert_success().stdout.split_whitespace().filter_map(|it| it.parse().ok()).collect()
    };
    let free = || figures(suite.shell("df"));
    let before = free();
    gate.is_shut.store(true, SeqCst);
    suite.shell("rm 0").assert_success();
    gate.await_held(1);
    let during = free();
    gate.is_shut.store(false, SeqCst);
    suite.stop();
    assert_ne!(during, before);
    assert_eq!(during, figures(shell(&image, "df")));
    assert_clean(&image);
}

#[test]
fn a_truncation_holds_up_only_those_who_use_its_file_and_outlives_fs_server() {
    let scratch = Scratch::new();
    let (image, _) = with_files(&scratch);
    let listed = debugfs(&image, "stat 0");
    let map = last_number(listed.rsplit_once("(IND):").unwrap().1.split_once(',').unwrap().0);
    let (export, gate) = gated(&image, move |command| command.reads(map * 1024));
    let suite = Suite::serve(&export.uri, &[]);
    let [cutter, grower, other] = [(); 3].map(|()| Session::attach(&suite.socket).unwrap());
    let file = libfs::OpenOptions::new().write(true).open(&grower, "0").unwrap();
    gate.is_shut.store(true, SeqCst);
    std::thread::scope(|scope| {
        let cut = scope.spawn(|| cutter.set_len("0", 0).unwrap());
        gate.await_held(1);
        wait_until("the size has changed", || other.metadata("0").unwrap().is_empty());
        let grown = scope.spawn(|| file.set_len(2 << 20).unwrap());
        assert_starts_rightly(&other, 1);
        other.write("new", "contents").and_then(|()| other.sync()).unwrap();
        assert!(!cut.is_finished() && !grown.is_finished());
        nix::sys::signal::kill(suite.pid("fs-server"), nix::sys::signal::SIGKILL).unwrap();
        gate.is_shut.store(false, SeqCst);
    });
    assert!(other.read("0").unwrap() == vec![0; 2 << 20], "old bytes have come back");
    assert_eq!(other.metadata("0").unwrap().blocks(), 0);
    drop((file, cutter, grower, other));
    suite.stop();
    assert_clean(&image);
}

#[test]
fn a_truncation_returns_when_its_blocks_are_free_however_long_the_file_stays() {
    let scratch = Scratch::new();
    let image = scratch.mke2fs("image", "16M", "-t ext4 -b 1024");
    let suite = Suite::serve(&image, &[]);
    let session = Session::attach(&suite.socket).unwrap();
    let (file, before) = (session.create("pieces").unwrap(), session.volume("/").unwrap());
    (0..4000)
        .for_each(|piece| assert_eq!(file.write_at(b"x", (1 << 30) + (piece << 11)).unwrap(), 1));
    file.set_len(1 << 29).unwrap();
    assert_eq!(session.volume("/").unwrap().free_blocks, before.free_blocks);
    drop((file, session));
    suite.stop();
}
