//! keelfs against itself: larger, fuller, on fewer cores, and with more clients.

use std::io::Write;
use std::time::Duration;

use keelfs_tests::{Scratch, Suite, keelfs, run as run_command, tool};
use libfs::Session;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::library::{create_stat_unlink, with_session};
use crate::measure::{Bench, Round, descendants, timed};
use crate::trees::TREE;

const FILES: usize = 40_000;

fn large_directories(bench: &Bench) {
    // Scaled to a million files, so that the ratio is that of the cost of one operation.
    let fill = |round: &Round, directories: usize, entries: usize| {
        with_session(round, &round.image("-N 1100000"), |session| {
            let work = |name: String| {
                session.create_dir(&name).unwrap();
                create_stat_unlink(session, &name, entries);
            };
            let time =
                timed(|| (0..directories).map(|number| format!("/d{number}")).for_each(work));
            time * (1_000_000 / (directories * entries)) as u32
        });
    };
    let (large, small) = (|it: &Round| fill(it, 1, 1_000_000), |it: &Round| fill(it, 10, 10_000));
    let name = "Scale: create, stat and unlink 1,000,000 in one directory";
    bench.compare(name, &large, "10,000 in each, scaled up", &small, 2.0);
}

fn large_trees(bench: &Bench) {
    let name = "Scale: `mkfs --from` ten trees";
    if !bench.wants(name) {
        return;
    }
    let trees = Scratch::new();
    for copy in 0..10 {
        run_command(tool("cp").args(["-a", TREE]).arg(trees.join(copy.to_string())))
            .assert_success();
    }
    let build = |round: &Round, from: &str| {
        let mut command = keelfs();
        command.arg("mkfs").arg(round.scratch.join("image")).args(["--size", "4G", "--from"]);
        round.time(|| drop(run_command(command.arg(trees.join(from))).assert_success()));
    };
    bench.compare(name, &|it| build(it, ""), "one tree", &|it| build(it, "0"), 12.0);
}

/// Frees the blocks of one file, and perhaps its inode.
type Release = fn(&Session, String) -> std::io::Result<()>;

/// Leaves a volume 95% full, with its free space in holes of one small file each.
fn fragment(session: &Session, release: Release) {
    let mut files = 0;
    while session.write(format!("/fill{files}"), [1; 16 << 10]).is_ok() {
        files += 1;
    }
    (0..files).step_by(20).for_each(|number| release(session, format!("/fill{number}")).unwrap());
    session.sync().unwrap();
}

fn full_images(bench: &Bench) {
    let allocate = |round: &Round, release: Option<Release>| {
        let image = round.scratch.mke2fs("image", "1G", "-t ext4 -N 100000");
        if let Some(release) = release {
            with_session(round, &image, |it| timed(|| fragment(it, release)));
        }
        with_session(round, &image, |session| {
            session.create_dir("/new").unwrap();
            let write = |number| session.create(format!("/new/{number}"))?.write_all(&[2; 4096]);
            // Without the sync, which measures the disk's speed at scattered writes.
            timed(|| (0..10_000).try_for_each(write).unwrap())
        });
    };
    let cases: [(&str, Release); 2] = [
        ("free blocks", |session, path| session.set_len(path, 0)),
        ("free blocks and inodes", |session, path| session.remove_file(path)),
    ];
    for (what, release) in cases {
        let name = format!("Scale: 10,000 small files, 95% full, {what} scattered");
        let (full, empty) =
            (|it: &Round| allocate(it, Some(release)), |it: &Round| allocate(it, None));
        bench.compare(&name, &full, "an empty image", &empty, 1.25);
    }
}

fn crowded_cores(bench: &Bench) {
    let clients = |round: &Round, clients: usize| {
        let (image, mut part) = (round.image(""), Duration::ZERO);
        round.time(|| {
            let suite = Suite::serve(&image, &[]);
            let work = |number: usize| {
                let (session, name) =
                    (Session::attach(&suite.socket).unwrap(), format!("/d{number}"));
                session.create_dir(&name).unwrap();
                create_stat_unlink(&session, &name, FILES / clients);
            };
            part = timed(|| {
                std::thread::scope(|scope| {
                    (0..clients).for_each(|it| drop(scope.spawn(move || work(it))))
                })
            });
            suite.stop();
        });
        round.report(part);
    };
    bench.compare(
        "Crowd: 8 busy clients",
        &|it| clients(it, 8),
        "1 client, same work",
        &|it| clients(it, 1),
        3.0,
    );

    let on_one_core = |round: &Round| {
        let (this, mut one) = (Pid::from_raw(0), CpuSet::new());
        let all = sched_getaffinity(this).unwrap();
        one.set((0..CpuSet::count()).find(|core| all.is_set(*core).unwrap()).unwrap()).unwrap();
        sched_setaffinity(this, &one).unwrap();
        clients(round, 1);
        sched_setaffinity(this, &all).unwrap();
    };
    bench.compare(
        "Crowd: everything on one core",
        &on_one_core,
        "all cores",
        &|it| clients(it, 1),
        3.0,
    );
}

fn idle(bench: &Bench) {
    let name = "Idle CPU, over 10 s";
    if !bench.wants(name) {
        return;
    }
    let round = Round::new(false);
    let suite = Suite::serve(round.image(""), &[]);
    let nanoseconds = || {
        let tasks = |pid| std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        let of = |task: std::fs::DirEntry| {
            let stat = std::fs::read_to_string(task.path().join("schedstat")).unwrap();
            stat.split(' ').next().unwrap().parse::<f64>().unwrap()
        };
        descendants(std::process::id()).into_iter().flat_map(tasks).map(of).sum::<f64>()
    };
    let before = nanoseconds();
    let waited = timed(|| std::thread::sleep(Duration::from_secs(10)));
    bench.figure(name, (nanoseconds() - before) / waited.as_nanos() as f64 * 100.0, "%", 0.5);
    suite.stop();
}

pub fn run(bench: &Bench) {
    large_directories(bench);
    large_trees(bench);
    full_images(bench);
    crowded_cores(bench);
    idle(bench);
}
