//! Building an image of a tree, and getting the tree back, without a mount.

use keelfs_tests::suite::keelfs_path;
use keelfs_tests::{keelfs, run as run_command, tool};

use crate::measure::{Bench, Round, median, sync_file, timed};
use crate::mounts::shell;

pub const TREE: &str = "/usr/include";
const PUTS: usize = 50;

pub fn run(bench: &Bench) {
    let ours = |round: &Round| {
        let image = round.scratch.join("image");
        round.time(|| {
            run_command(keelfs().arg("mkfs").arg(&image).args(["--size", "2G", "--from", TREE]))
                .assert_success();
        });
    };
    let peer = |round: &Round| round.time(|| sync_file(&round.image(&format!("-d {TREE}"))));
    bench.compare("`mkfs --from /usr/include`", &ours, "mke2fs -d, then sync", &peer, 0.67);
    let peer = |round: &Round| {
        shell(&format!("tar -cf tree.tar -C {TREE} ."), round.scratch.path());
        round.time(|| shell("cp --reflink=never tree.tar copy; sync copy", round.scratch.path()));
    };
    bench.compare("`mkfs --from /usr/include`", &ours, "cp of its tar, then sync", &peer, 2.0);

    let put = |round: &Round, command: &str| {
        round.image("");
        shell("echo hello > small", round.scratch.path());
        let script = format!("for name in $(seq {PUTS}); do {command}; done");
        round.time(|| shell(&script, round.scratch.path()));
    };
    let ours = format!("{} run image put small /$name", keelfs_path().display());
    bench.compare(
        &format!("{PUTS} small `put`s, each from start to exit"),
        &|it| put(it, &ours),
        "debugfs, then sync",
        &|it| put(it, "PATH=$PATH:/sbin debugfs -w -R \"write small $name\" image; sync image"),
        2.0,
    );

    let extract = |round: &Round, is_ours: bool| {
        let (image, out) = (round.image(&format!("-d {TREE}")), round.scratch.join("out"));
        std::fs::create_dir(&out).unwrap();
        let mut command = if is_ours { keelfs() } else { tool("debugfs") };
        match is_ours {
            true => command.arg("run").arg(&image).args(["get", "/."]).arg(&out),
            false => command.arg("-R").arg(format!("rdump / {}", out.display())).arg(&image),
        };
        round.time(|| drop(run_command(&mut command).assert_success()));
        run_command(
            tool("diff").args(["-r", "--no-dereference", "-x", "lost+found", TREE]).arg(&out),
        )
        .assert_success();
    };
    bench.compare(
        "`get` of that tree",
        &|it| extract(it, true),
        "debugfs rdump",
        &|it| extract(it, false),
        0.6,
    );

    for (size, limit) in [("2G", 20.0), ("4T", 100.0)] {
        let name = format!("Start, `ls /` and exit, on a {size} image");
        if bench.wants(&name) {
            let round = Round::new(false);
            let image = round.scratch.mke2fs(
                "image",
                size,
                "-t ext4 -E lazy_itable_init,lazy_journal_init",
            );
            let list = || {
                drop(
                    run_command(keelfs().arg("run").arg(&image).args(["ls", "/"])).assert_success(),
                )
            };
            bench.figure(
                &name,
                median((0..21).map(|_| timed(list).as_secs_f64() * 1e3).collect()),
                "ms",
                limit,
            );
        }
    }
}
