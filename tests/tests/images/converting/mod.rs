//! `keelfs convert`, judged by the programs that own each format.

mod failures;
mod formats;
mod maps;
mod targets;

use std::fs;

use crate::fixtures::{Folder, noise};

/// What the free space of [`used_card`] is full of.
const OLD: &str = "left by a deleted file";

/// `image` has a loader that is mostly zeros, FAT, ext4, and a partition of no known format. The
/// volumes hold `tree`.
fn used_card() -> Folder {
    let folder = Folder::default();
    fs::create_dir(folder.join("tree")).unwrap();
    fs::write(folder.join("tree/noise"), noise(1, 300_001)).unwrap();
    fs::write(folder.join("other"), [noise(2, 5000), vec![0; 100_000]].concat()).unwrap();
    folder.sh(&format!(
        "seq 20000 > tree/text; (echo a; head -c 99999 /dev/zero; echo z) > tree/zeros
        yes '{OLD}' | head -c 4M > boot; yes '{OLD}' | head -c 18M > root
        mkfs.vfat boot; mcopy -i boot tree/* ::
        mke2fs -qF -t ext4 -b 4096 -E nodiscard,lazy_itable_init -d tree root
        truncate -s 26M image; printf 'label: gpt\\n2048,8192\\n,36864\\n,4096\\n' | sfdisk -q --no-tell-kernel image
        put() {{ dd of=image bs=64K seek=$1 conv=notrunc status=none; }}
        echo loader | put 1; put 16 < boot; put 80 < root; put 368 < other; rm boot root"
    ));
    folder
}

/// `card` is as sound as `image` of [`used_card`], and has the same files and the same other bytes.
#[track_caller]
fn assert_same_card(folder: &Folder, card: &str) {
    folder.sh(&format!(
        "cmp -n 1M image {card}; cmp -i 23M -n 3M image {card}
        get() {{ dd if={card} of=$1 bs=1M skip=$2 count=$3 status=none; }}; get boot 1 4; get root 5 18
        fsck.vfat -n boot; rm -rf fat ext; mkdir fat ext
        mcopy -i boot '::*' fat; debugfs -R 'rdump / ext' root; rmdir ext/lost+found
        diff -r tree fat; diff -r tree ext"
    ));
    keelfs_tests::assert_clean(&folder.join("root"));
}

#[track_caller]
fn convert(folder: &Folder, words: &str) {
    let outcome = folder.keelfs(&format!("convert {words}")).assert_success();
    assert_eq!((&*outcome.stdout, &*outcome.stderr), ("", ""), "{words}");
}

/// More than the ends of three files' last clusters, and what follows FAT's last cluster, can hold.
fn has_old_data(folder: &Folder, name: &str) -> bool {
    let lines = folder.sh(&format!("grep -acF '{OLD}' {name} || true"));
    lines.trim().parse::<usize>().unwrap() * OLD.len() > 8192
}
