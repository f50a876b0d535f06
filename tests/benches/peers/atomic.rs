//! What `--atomic` costs.

use std::fs;
use std::path::Path;

use keelfs_tests::{assert_clean, keelfs, run as run_command};
use nix::sys::resource::{UsageWho, getrusage};

use crate::measure::{Bench, Round};
use crate::trees::TREE;

pub fn run(bench: &Bench) {
    let put = |round: &Round, options: &[&str]| {
        let (image, mut command) = (round.image(""), keelfs());
        command.arg("run").args(options).arg(&image).args(["put", TREE, "/include"]);
        round.time(|| drop(run_command(&mut command).assert_success()));
    };
    let name = "`put` of the tree with `--atomic`";
    bench.compare(name, &|it| put(it, &["--atomic"]), "without", &|it| put(it, &[]), 1.4);

    let name = "Written to the host for one line with `--atomic`, on 20 GiB that hold 5";
    if bench.wants(name) {
        let round = Round::new(false);
        let (image, noise) =
            (round.scratch.mke2fs("image", "20G", "-t ext4"), round.scratch.join("noise"));
        let mut bytes = vec![0; 256 << 20];
        fastrand::fill(&mut bytes);
        fs::write(&noise, bytes).unwrap();
        let copies = (0..20).map(|index| format!("put {} /{index}; ", noise.display()));
        shell(&image, &[], &format!("set -e; {}put {TREE} /include", String::from_iter(copies)));
        nix::unistd::sync();
        // Linux counts what a process makes dirty, in sectors, even if it is never written.
        let written = || getrusage(UsageWho::RUSAGE_CHILDREN).unwrap().block_writes();
        let before = written();
        shell(&image, &["--atomic"], "echo '#define EDITED' >> /include/stdio.h");
        bench.figure(name, (written() - before) as f64 / 2048.0, "MiB", 10.0);
        assert_clean(&image);
    }
}

fn shell(image: &Path, options: &[&str], script: &str) {
    run_command(keelfs().arg("shell").arg(image).args(options).args(["-c", script]))
        .assert_success();
}
