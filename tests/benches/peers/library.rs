//! A program that uses libfs, beside one that uses Linux. Only the work is timed, up to the
//! sync that makes it durable; the CPU time includes starting and stopping the servers.

use std::io::{Read, Write};
use std::path::Path;
use std::time::Duration;

use keelfs_tests::suite::keelfs_path;
use keelfs_tests::{LoopMount, debugfs};
use libfs::Session;

use crate::measure::{Bench, Round, missing_root, timed};

const FILES: usize = 100_000;
const CHUNK_BYTES: usize = 1 << 20;
const CHUNKS: usize = 512;
const APPENDS: usize = 500;

/// Runs `work` on services of its own, and reports the time that it returns.
pub fn with_session(round: &Round, image: &Path, work: impl FnOnce(&Session) -> Duration) {
    let mut part = Duration::ZERO;
    round.time(|| {
        let session = Session::options().program(keelfs_path()).start(image).unwrap();
        part = work(&session);
        session.close().unwrap();
    });
    round.report(part);
}

fn with_linux(round: &Round, work: impl FnOnce(&Path)) {
    let mount = LoopMount::new(&round.image(""), "rw,noinit_itable");
    round.time(|| work(mount.path()));
}

pub fn write_large(mut file: impl Write) {
    let chunk: Vec<u8> = (0..CHUNK_BYTES).map(|index| (index % 251) as u8).collect();
    (0..CHUNKS).for_each(|_| file.write_all(&chunk).unwrap());
}

pub fn read_large(mut file: impl Read) {
    let mut chunk = vec![0; CHUNK_BYTES];
    (0..CHUNKS).for_each(|_| file.read_exact(&mut chunk).unwrap());
    assert_eq!(chunk[CHUNK_BYTES - 1], ((CHUNK_BYTES - 1) % 251) as u8);
}

pub fn write_large_to_host(path: &Path) {
    let file = std::fs::File::create(path).unwrap();
    write_large(&file);
    file.sync_all().unwrap();
}

fn write_large_to_image(session: &Session) {
    let file = session.create("/large").unwrap();
    write_large(&file);
    file.sync_all().unwrap();
}

pub fn append_to_host(path: &Path) {
    let mut file = std::fs::File::options().append(true).create(true).open(path).unwrap();
    (0..APPENDS).for_each(|_| file.write_all(&[7; 4096]).and_then(|()| file.sync_all()).unwrap());
}

pub fn create_stat_unlink(session: &Session, directory: &str, files: usize) {
    let names = || (0..files).map(|number| format!("{directory}/file{number}"));
    names().for_each(|name| drop(session.create(name).unwrap()));
    names().for_each(|name| assert!(session.metadata(name).unwrap().is_file()));
    names().for_each(|name| session.remove_file(name).unwrap());
    session.sync().unwrap();
}

fn extents(image: &Path) -> f64 {
    let lines = debugfs(image, "dump_extents -l /large");
    lines.lines().filter(|line| line.contains(" - ")).count() as f64
}

pub fn run(bench: &Bench) {
    let name = "libfs: create, stat and unlink 100,000 files";
    if bench.can_run(name, missing_root()) {
        let ours = |round: &Round| {
            with_session(round, &round.image(""), |it| timed(|| create_stat_unlink(it, "", FILES)))
        };
        let peer = |round: &Round| {
            with_linux(round, |root| {
                // Relative names, so that Linux walks no more of a path than keelfs does.
                let before = std::env::current_dir().unwrap();
                std::env::set_current_dir(root).unwrap();
                let names = || (0..FILES).map(|number| format!("file{number}"));
                names().for_each(|name| drop(std::fs::File::create(name).unwrap()));
                names().for_each(|name| assert!(std::fs::metadata(name).unwrap().is_file()));
                names().for_each(|name| std::fs::remove_file(name).unwrap());
                nix::unistd::syncfs(std::fs::File::open(".").unwrap()).unwrap();
                std::env::set_current_dir(before).unwrap();
            });
        };
        bench.compare(name, &ours, "Linux ext4 on loop", &peer, 1.0);
    }

    let ours = |round: &Round| {
        with_session(round, &round.image(""), |it| timed(|| write_large_to_image(it)))
    };
    let peer = |round: &Round| round.time(|| write_large_to_host(&round.scratch.join("large")));
    bench.compare("libfs: write 512 MiB and fsync", &ours, "a host file", &peer, 1.5);

    let ours = |round: &Round| {
        let image = round.image("");
        with_session(round, &image, |it| timed(|| write_large_to_image(it)));
        with_session(round, &image, |it| timed(|| read_large(it.open("/large").unwrap())));
    };
    let peer = |round: &Round| {
        write_large_to_host(&round.scratch.join("large"));
        round.time(|| read_large(std::fs::File::open(round.scratch.join("large")).unwrap()));
    };
    bench.compare("libfs: read 512 MiB", &ours, "a host file", &peer, 1.6);

    let name = "libfs: 500 × (append 4 KiB, fsync)";
    if bench.can_run(name, missing_root()) {
        let append = |session: &Session| {
            let mut file =
                libfs::OpenOptions::new().append(true).create(true).open(session, "/log").unwrap();
            (0..APPENDS)
                .for_each(|_| file.write_all(&[7; 4096]).and_then(|()| file.sync_all()).unwrap());
        };
        let ours = |round: &Round| with_session(round, &round.image(""), |it| timed(|| append(it)));
        let peer = |round: &Round| with_linux(round, |root| append_to_host(&root.join("log")));
        bench.compare(name, &ours, "Linux ext4 on loop", &peer, 1.0);
    }

    let name = "Extents of a 512 MiB file, against twice Linux's";
    if bench.can_run(name, missing_root()) {
        let (ours, peer) = (Round::new(false), Round::new(false));
        with_session(&ours, &ours.image(""), |it| timed(|| write_large_to_image(it)));
        with_linux(&peer, |root| write_large_to_host(&root.join("large")));
        let [ours, peer] = [ours, peer].map(|round| extents(&round.scratch.join("image")));
        bench.figure(name, ours, "extents", 2.0 * peer);
    }
}
