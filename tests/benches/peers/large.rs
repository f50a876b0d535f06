//! Walking a large tree, and what others feel of a large truncation.

use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;

use keelfs_tests::suite::keelfs_path;
use keelfs_tests::{Scratch, Suite, assert_clean, keelfs, run as run_command};
use libfs::{OpenOptions, Session};

use crate::measure::{Bench, Round, timed};

const DIRECTORIES: usize = 2000;
const FILES_IN_EACH: usize = 99;
const PIECES: u64 = 1 << 19;

fn fill_with_entries(image: &Path) {
    let session = Session::options().program(keelfs_path()).start(image).unwrap();
    for directory in (0..DIRECTORIES).map(|number| format!("directory{number}")) {
        session.create_dir(&directory).unwrap();
        (0..FILES_IN_EACH).for_each(|it| session.write(format!("{directory}/{it}"), "").unwrap());
    }
    session.close().unwrap();
}

fn walks(bench: &Bench) {
    let (scratch, image) = (Scratch::new(), OnceLock::new());
    let walk = |round: &Round, words: &[&str]| {
        let image = image.get_or_init(|| {
            let image = scratch.mke2fs("image", "4G", "-t ext4");
            fill_with_entries(&image);
            image
        });
        round.time(|| {
            drop(run_command(keelfs().arg("run").arg(image).args(words)).assert_success())
        });
        round.report_cpu();
    };
    for command in ["find", "du"] {
        let name = format!("Scale: `{command}` of 200,000 entries, in CPU time");
        let export = |round: &Round| walk(round, &["export", "/", "/dev/null"]);
        bench.compare(&name, &|it| walk(it, &[command, "/"]), "`export` of them", &export, 1.2);
    }
}

fn truncation(bench: &Bench) {
    let name = "Another client's longest wait while 1 GiB in 524,288 pieces is truncated";
    if !bench.wants(name) {
        return;
    }
    let scratch = Scratch::new();
    let image = scratch.mke2fs("image", "2G", "-t ext4 -b 1024");
    let suite = Suite::serve(&image, &[]);
    let [cutter, other] = [(); 2].map(|()| Session::attach(&suite.socket).unwrap());
    let file = OpenOptions::new().write(true).create(true).open(&cutter, "pieces").unwrap();
    (0..PIECES).for_each(|piece| assert_eq!(file.write_at(&[7; 1024], piece << 11).unwrap(), 1024));
    file.sync_all().unwrap();
    let mut longest = Duration::ZERO;
    std::thread::scope(|scope| {
        let cut = scope.spawn(|| file.set_len(0).unwrap());
        while !cut.is_finished() {
            longest = longest.max(timed(|| assert!(other.metadata("/").unwrap().is_dir())));
            std::thread::sleep(Duration::from_millis(1));
        }
    });
    drop((file, cutter, other));
    suite.stop();
    assert_clean(&image);
    bench.figure(name, longest.as_secs_f64() * 1000.0, "ms", 20.0);
}

pub fn run(bench: &Bench) {
    walks(bench);
    truncation(bench);
}
