//! Growing and shrinking an image that holds the tree.

use keelfs_tests::{keelfs, run as run_command, tool};

use crate::measure::{Bench, Round, sync_file};
use crate::trees::TREE;

pub fn run(bench: &Bench) {
    for (name, ours, theirs) in [
        ("Resize: grow from 2 to 20 GiB", "20G", "image 20G"),
        ("Resize: grow from 2 to 2000 GiB", "2000G", "image 2000G"),
        ("Resize: shrink from 2 GiB to the least", "min", "-M image"),
    ] {
        let resize = |round: &Round, is_ours: bool| {
            let image = round.image(&format!("-d {TREE}"));
            let mut command = if is_ours { keelfs() } else { tool("sh") };
            match is_ours {
                true => command.args(["resize", "image", ours]),
                false => command.arg("-ec").arg(format!("e2fsck -fp image; resize2fs {theirs}")),
            };
            round.time(|| {
                run_command(command.current_dir(round.scratch.path())).assert_success();
                sync_file(&image);
            });
        };
        let peer = "e2fsck -f, then resize2fs";
        bench.compare(name, &|it| resize(it, true), peer, &|it| resize(it, false), 1.0);
    }
}
