//! Ordinary programs on a FUSE mount, timed from mounting until the mount's process has ended.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, Stdio};

use keelfs_tests::suite::wait_until;
use keelfs_tests::{Scratch, keelfs, run as run_command, tool};

use crate::library::{append_to_host, read_large, write_large_to_host};
use crate::measure::{Bench, Round, sync_file};
use crate::trees::TREE;

pub fn missing() -> Option<&'static str> {
    let is_absent = |program| tool(program).arg("-V").output().is_err();
    let has_fuse = std::fs::File::options().read(true).write(true).open("/dev/fuse").is_ok();
    let absent = ["fuse2fs", "fusermount3"].into_iter().find(|program| is_absent(*program));
    absent.or((!has_fuse).then_some("access to /dev/fuse"))
}

/// Runs `work` on the mount that `server` makes, whose last argument is to be the directory.
pub fn with_fuse(round: &Round, server: &mut Command, work: impl FnOnce(&Path)) {
    let directory = round.scratch.join("mount");
    std::fs::create_dir_all(&directory).unwrap();
    let device = || directory.metadata().unwrap().dev();
    let host = device();
    server.arg(&directory).stdout(Stdio::null()).stderr(Stdio::null());
    let mut server = server.spawn().unwrap();
    wait_until("the mount appears", || device() != host);
    work(&directory);
    run_command(tool("fusermount3").arg("-u").arg(&directory)).assert_success();
    assert!(server.wait().unwrap().success());
}

fn on_mount(round: &Round, is_ours: bool, image_options: &str, work: &dyn Fn(&Path)) {
    let image = round.image(image_options);
    let mut command = if is_ours { keelfs() } else { tool("fuse2fs") };
    command.args(if is_ours { &["mount"][..] } else { &["-f", "-o", "fakeroot"] }).arg(&image);
    round.time(|| {
        with_fuse(round, &mut command, work);
        sync_file(&image);
    });
}

pub fn shell(script: &str, directory: &Path) {
    run_command(tool("sh").args(["-ec", script]).current_dir(directory)).assert_success();
}

pub fn run(bench: &Bench) {
    let sources = Scratch::new();
    let row =
        |name: &str, target, prepare: &str, image_from: Option<&str>, work: &dyn Fn(&Path)| {
            if bench.can_run(name, missing()) {
                shell(prepare, sources.path());
                let options = image_from
                    .map_or(String::new(), |from| format!("-d {}", sources.join(from).display()));
                let (ours, peer) = (
                    |it: &Round| on_mount(it, true, &options, work),
                    |it: &Round| on_mount(it, false, &options, work),
                );
                bench.compare(name, &ours, "fuse2fs", &peer, target);
            }
        };
    let untar = format!("tar -xf {}", sources.join("tree.tar").display());
    row("Mount: untar the tree", 0.33, &format!("tar -cf tree.tar -C {TREE} ."), None, &|it| {
        shell(&untar, it)
    });
    row("Mount: read the tree", 0.33, "", Some(TREE), &|it| shell("tar -cf - . | wc -c", it));
    row("Mount: remove the tree", 0.33, "", Some(TREE), &|it| {
        shell("mv lost+found .kept; rm -r *; mv .kept lost+found", it)
    });
    row("Mount: create 10,000 files", 0.33, "", None, &|directory| {
        (0..10_000).for_each(|number| {
            drop(std::fs::File::create(directory.join(format!("file{number}"))).unwrap())
        });
    });
    row("Mount: write 512 MiB and fsync", 0.5, "", None, &|it| {
        write_large_to_host(&it.join("large"))
    });
    let name = "Mount: read 512 MiB";
    if bench.wants(name) {
        std::fs::create_dir(sources.join("one")).unwrap();
        write_large_to_host(&sources.join("one/large"));
    }
    row(name, 0.5, "", Some("one"), &|it| {
        read_large(std::fs::File::open(it.join("large")).unwrap())
    });
    row("Mount: 500 × (append 4 KiB, fsync)", 1.0, "", None, &|it| {
        append_to_host(&it.join("log"))
    });
}
