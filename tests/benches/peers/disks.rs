//! Filling a FAT volume, and building a whole disk.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use keelfs_tests::sim::fat::judges::{assert_sound, mtool};
use keelfs_tests::suite::keelfs_path;
use keelfs_tests::{Scratch, assert_clean, run as run_command, tool};

use crate::measure::{Bench, Round, sync_file};
use crate::trees::TREE;

const FAT_ROWS: [(&str, &str, u32); 2] = [
    ("Disks: fill FAT32 with the tree", "whole/usr/include", 512),
    ("Disks: fill FAT32 with 60 MB of boot files", "whole/boot", 256),
];
const WHOLE_DISK: &str = "Disks: `build` a disk of both";
/// Each of the three puts 256 MiB of FAT32 at 1 MiB, and ext4 after it.
const BOOT_MEBIBYTES: u64 = 256;

const OURS: &str = r#"from = "whole"
[[partition]]
type = "esp"
size = "256M"
mount = "/boot"
[[partition]]
size = "1G"
mount = "/"
"#;
const GENIMAGE: &str = r#"image boot { vfat { extraargs = "-F 32" } size = 256M mountpoint = "/boot" }
image root { ext4 { use-mke2fs = true } size = 1G mountpoint = "/" }
image disk {
    hdimage { partition-table-type = "gpt" align = 1M }
    partition boot { image = "boot" partition-type-uuid = "U" }
    partition root { image = "root" }
}
"#;
/// It cannot split a tree, so it is given the parts.
const FSTOOL: &str = r#"[image]
size = "1282MiB"
partition_table = "gpt"
[[partitions]]
type = "esp"
size = "256MiB"
[partitions.filesystem]
type = "fat32"
source = "whole/boot"
[[partitions]]
type = "linux"
size = "1GiB"
[partitions.filesystem]
type = "ext4"
source = "root"
block_size = 4096
"#;

/// Leaves out what FAT cannot hold: symlinks, and the second of two names that differ in case.
fn copy_for_fat(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    let mut entries = Vec::from_iter(fs::read_dir(from).unwrap().map(Result::unwrap));
    entries.sort_by_key(fs::DirEntry::file_name);
    let mut seen = HashSet::new();
    for entry in entries.iter().filter(|it| seen.insert(it.file_name().to_ascii_uppercase())) {
        let (kind, copy) = (entry.file_type().unwrap(), to.join(entry.file_name()));
        if kind.is_dir() {
            copy_for_fat(&entry.path(), &copy);
        } else if kind.is_file() {
            fs::copy(entry.path(), copy).unwrap();
        }
    }
}

/// The trees, and the three descriptions of the disk. The boot files are about a Pi's.
fn make_store() -> Scratch {
    let (store, mut rng) = (Scratch::new(), fastrand::Rng::with_seed(1));
    copy_for_fat(Path::new(TREE), &store.join("root/usr/include"));
    sh(store.path(), "mkdir root/boot; cp -a root whole; mkdir whole/boot/overlays", store.path());
    let kernels = (0..4).map(|it| (format!("kernel{it}.img"), 14_500_000));
    let overlays = (0..350).map(|it| (format!("overlays/a-device-{it}.dtbo"), 1000 + 25 * it));
    for (name, len) in kernels.chain(overlays) {
        let mut bytes = vec![0; len];
        rng.fill(&mut bytes);
        fs::write(store.join("whole/boot").join(name), bytes).unwrap();
    }
    for (name, text) in [("ours.toml", OURS), ("genimage.cfg", GENIMAGE), ("fstool.toml", FSTOOL)] {
        fs::write(store.join(name), text).unwrap();
    }
    store
}

/// `$K` is keelfs, and `$OUT` is where the results go.
fn sh(folder: &Path, script: &str, out: &Path) {
    let mut shell = tool("sh");
    shell.args(["-ec", script]).current_dir(folder).env("K", keelfs_path()).env("OUT", out);
    run_command(&mut shell).assert_success();
}

fn assert_fat_holds(volume: &Path, tree: &Path) {
    assert_sound(volume);
    let copy = Scratch::new();
    run_command(mtool("mcopy", volume).args(["-s", "-n", "::/*"]).arg(copy.path()))
        .assert_success();
    run_command(tool("diff").arg("-r").arg(tree).arg(copy.path())).assert_success();
}

pub fn run(bench: &Bench) {
    if !FAT_ROWS.iter().any(|row| bench.wants(row.0)) && !bench.wants(WHOLE_DISK) {
        return;
    }
    let lacks = |program| tool(program).arg("--version").output().is_err().then_some(program);
    let (store, missing) = (make_store(), lacks("mkfs.vfat").or(lacks("mcopy")));
    let make = |round: &Round, script: &str| {
        let disk = round.scratch.join("disk");
        round.time(|| {
            sh(store.path(), script, round.scratch.path());
            sync_file(&disk);
        });
        disk
    };

    for (name, tree, mebibytes) in FAT_ROWS.into_iter().filter(|it| bench.can_run(it.0, missing)) {
        let fill =
            |round: &Round, script| assert_fat_holds(&make(round, script), &store.join(tree));
        let ours = format!("$K mkfs $OUT/disk --type fat32 --size {mebibytes}M --from {tree}");
        let peer = format!(
            "mkfs.vfat -F 32 -C $OUT/disk {}; mcopy -s -m -i $OUT/disk {tree}/* ::",
            mebibytes << 10
        );
        let peer_name = "mkfs.vfat, mcopy -s, then sync";
        bench.compare(name, &|it| fill(it, &ours), peer_name, &|it| fill(it, &peer), 1.0);
    }

    let ours = |round: &Round| {
        let disk = make(round, "$K build ours.toml --output $OUT/disk");
        let root_offset = (1 + BOOT_MEBIBYTES) << 20;
        assert_clean(Path::new(&format!("{}?offset={root_offset}", disk.display())));
        let extract = format!("dd if=disk of=boot bs=1M skip=1 count={BOOT_MEBIBYTES} conv=sparse");
        sh(round.scratch.path(), &extract, round.scratch.path());
        assert_fat_holds(&round.scratch.join("boot"), &store.join("whole/boot"));
    };
    for (program, script) in [
        ("genimage", "genimage --rootpath whole --tmppath $OUT/tmp --outputpath $OUT"),
        ("fstool", "fstool build fstool.toml -o $OUT/disk"),
    ] {
        if bench.can_run(WHOLE_DISK, missing.or(lacks(program))) {
            let peer = |round: &Round| drop(make(round, script));
            bench.compare(WHOLE_DISK, &ours, &format!("{program}, then sync"), &peer, 0.5);
        }
    }
}
