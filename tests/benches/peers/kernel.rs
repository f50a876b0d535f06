//! The mount beside Linux's ext4 on a loop device, from mounting until the image is durable.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use keelfs_tests::{LoopMount, Scratch, keelfs};

use crate::library::{append_to_host, read_large, write_large, write_large_to_host};
use crate::measure::{Bench, Round, missing_root, sync_file};
use crate::mounts::{missing, shell, with_fuse};
use crate::trees::TREE;

type Work<'a> = &'a dyn Fn(&Path);

const BLOCK: [u8; 4096] = [7; 4096];

fn large(root: &Path) -> File {
    File::options().read(true).write(true).open(root.join("large")).unwrap()
}

fn at_random(root: &Path, transfer: impl Fn(&File, u64)) {
    let (file, mut rng) = (large(root), fastrand::Rng::with_seed(1));
    (0..20_000).for_each(|_| transfer(&file, rng.u64(..512 * 256) * 4096));
    file.sync_all().unwrap();
}

fn append_in_threads(root: &Path) {
    std::thread::scope(|scope| {
        for thread in 0..8 {
            let file = File::create(root.join(format!("log{thread}"))).unwrap();
            let append =
                move |at: u64| file.write_all_at(&BLOCK, at * 4096).and_then(|()| file.sync_all());
            scope.spawn(|| (0..200).try_for_each(append).unwrap());
        }
    });
}

fn row(bench: &Bench, name: &str, target: f64, prepare: Work, work: Work) {
    row_with(&[], bench, name, target, prepare, work);
}

fn row_with(options: &[&str], bench: &Bench, name: &str, target: f64, prepare: Work, work: Work) {
    let name = format!("Kernel: {name}");
    if !bench.can_run(&name, missing_root().or(missing())) {
        return;
    }
    let prepared = |round: &Round| {
        let image = round.image("");
        prepare(LoopMount::new(&image, "rw").path());
        image
    };
    let ours = |round: &Round| {
        let image = prepared(round);
        round.time(|| {
            with_fuse(round, keelfs().arg("mount").args(options).arg(&image), work);
            sync_file(&image);
        });
    };
    let peer = |round: &Round| {
        let image = prepared(round);
        round.time(|| {
            work(LoopMount::new(&image, "rw").path());
            sync_file(&image);
        });
    };
    bench.compare(&name, &ours, "Linux ext4 on loop", &peer, target);
}

pub fn run(bench: &Bench) {
    let sources = Scratch::new();
    shell(&format!("tar -cf tree.tar -C {TREE} ."), sources.path());
    let script = format!("mkdir tree; tar -C tree -xf {}", sources.join("tree.tar").display());
    let untar: Work = &|it| shell(&script, it);
    let (nothing, write): (Work, Work) = (&|_| {}, &|it| write_large_to_host(&it.join("large")));
    row(bench, "untar the tree", 1.4, nothing, untar);
    row(bench, "read the tree", 1.2, untar, &|it| shell("tar -cf - . | wc -c", it));
    row(bench, "remove the tree", 1.3, untar, &|it| shell("rm -r tree", it));
    row(bench, "create 10,000 files", 1.4, nothing, &|it| {
        (0..10_000)
            .for_each(|number| drop(File::create(it.join(format!("file{number}"))).unwrap()));
    });
    row(bench, "write 512 MiB and fsync", 1.0, nothing, write);
    row(bench, "overwrite it and fsync", 1.5, write, &|it| {
        let file = large(it);
        write_large(&file);
        file.sync_all().unwrap();
    });
    row(bench, "read it", 2.0, write, &|it| read_large(large(it)));
    row(bench, "20,000 random reads", 1.1, write, &|it| {
        at_random(it, |file, offset| file.read_exact_at(&mut [0; 4096], offset).unwrap());
    });
    row(bench, "20,000 random writes", 1.3, write, &|it| {
        at_random(it, |file, offset| file.write_all_at(&BLOCK, offset).unwrap());
    });
    let name = "100,000 writes of 100 bytes, `-o writeback`";
    row_with(&["-o", "writeback"], bench, name, 2.0, nothing, &|it| {
        let file = File::create(it.join("log")).unwrap();
        (0..100_000).for_each(|at| file.write_all_at(&BLOCK[..100], at * 100).unwrap());
    });
    row(bench, "500 × (append 4 KiB, fsync)", 1.0, nothing, &|it| append_to_host(&it.join("log")));
    row(bench, "8 threads with 200 of those", 1.0, nothing, &append_in_threads);
}
