//! mkfs, info and trim, and choosing a partition.

use keelfs_tests::Scratch;
use keelfs_tests::sim::fat::judges::assert_sound;
use serde_json::json;

use crate::{info, sh};

const TREE: &str = "mkdir -p tree/EFI/BOOT tree/overlays; seq 200000 > tree/EFI/BOOT/BOOTX64.EFI
    echo a > tree/MLO; echo b > tree/bootcode.bin; : > tree/ssh
    for n in $(seq 300); do echo $n > \"tree/a name in the root $n\"; done
    touch -d @1500000000 tree/MLO; touch -d @5 tree/ssh";

#[test]
#[ignore = "needs fsck.vfat and mtools"]
fn each_type_is_filled_to_fit_and_the_same_in_any_time_zone() {
    let scratch = Scratch::new();
    sh(&scratch, TREE).assert_success();
    for (format, width) in [("fat", "fat12"), ("fat16", "fat16"), ("fat32", "fat32")] {
        let script = format!(
            "export SOURCE_DATE_EPOCH=1600000000
             TZ=Asia/Tokyo $K mkfs --force one --type {format} --from tree --label bootfs
             TZ=America/Lima $K mkfs --force two --type {format} --from tree --label bootfs
             cmp one two; rm -rf out; mkdir out; TZ=UTC mcopy -s -m -i one '::/*' out; diff -r tree out
             stat -c %Y out/MLO out/ssh out/bootcode.bin; mshortname -i one ::/MLO ::/bootcode.bin"
        );
        let said = sh(&scratch, &script).assert_success().stdout;
        assert_eq!(said, "1500000000\n315532800\n1600000000\n::/MLO\n::/BOOTCODE.BIN\n");
        assert_sound(&scratch.join("one"));
        let found = info(&scratch.join("one"));
        assert_eq!((&found["features"], &found["label"]), (&json!([width]), &json!("bootfs")));
        assert!(found["free_blocks"].as_u64().unwrap() >= 16);
    }
}

#[test]
fn what_fat_cannot_hold_is_an_error_that_names_it() {
    let scratch = Scratch::new();
    for (make, name, cause) in [
        ("ln -s a tree/link", "link", "no symlinks"),
        ("mkfifo tree/pipe", "pipe", "no named pipes"),
        (": > tree/a; ln tree/a tree/b", "b", "no hard links"),
        (": > tree/README; : > tree/readme", "readme", "only in case"),
        ("mkdir -p tree/d/X tree/d/x", "d/x", "only in case"),
        (": > 'tree/what?'", "what?", "cannot hold '?'"),
        ("truncate -s 4G tree/huge", "huge", "smaller than 4 GiB"),
    ] {
        sh(&scratch, &format!("rm -rf tree; mkdir tree; {make}")).assert_success();
        let failed = sh(&scratch, "$K mkfs image --type fat32 --size 40M --from tree");
        assert!(failed.assert_failure(cause).stderr.contains(&format!("{name}: ")));
        assert!(!scratch.join("image").exists());
    }
    sh(&scratch, "$K mkfs image --type fat32 --size 32M").assert_failure("33M would do");
    sh(&scratch, "$K mkfs image --type fat --label far-too-long").assert_failure("at most 11");
    sh(&scratch, "$K mkfs image --type fat --size 1M; $K resize image 2M").assert_failure("FAT");
    let copy = "rm tree/*; echo 1 > tree/A; echo 2 > tree/a; $K run image cp -r host:tree /";
    sh(&scratch, copy).assert_failure("only in case");
}

#[test]
#[ignore = "needs sfdisk, dosfstools and mtools"]
fn a_partition_is_filled_and_nothing_else_changes() {
    let scratch = Scratch::new();
    let script = "head -c 42M /dev/zero | tr '\\0' Z > disk
        printf '2048,70001,c\\n75000,8000,83\\n' | sfdisk -q --no-tell-kernel disk; cp disk before
        $K mkfs disk --partition 1 --force --type fat32 --from tree --uuid 1234-abcd --label ESP
        $K shell --partition 1 disk -c 'echo alone > /ssh'
        $K shell --partition 1 disk -c 'cat /dev/zero > /filler' 2> /dev/null || true
        cmp -n 1M disk before; cmp -i $((72049 * 512)) disk before
        $K mkfs disk --partition 2 --force --type ext4
        $K run disk ls /; $K run --partition 1 disk cat /SSH
        dd if=disk of=part skip=2048 count=70001 status=none; minfo -i part | grep 'hidden\\|big size'";
    let said = sh(&scratch, &format!("{TREE}\n{script}")).assert_success().stdout;
    assert_eq!(said, "lost+found\nalone\nhidden sectors: 2048\nbig size: 70001 sectors\n");
    assert_sound(&scratch.join("part"));
    let first = &info(&scratch.join("disk"))["partitions"][0];
    assert_eq!((&first["label"], &first["uuid"]), (&json!("ESP"), &json!("1234-ABCD")));
}

#[test]
fn the_tables_and_directories_are_no_holes_in_the_host_file() {
    use std::os::unix::fs::MetadataExt;
    let scratch = Scratch::new();
    sh(&scratch, "$K mkfs image --type fat32 --size 1G").assert_success();
    assert!(scratch.join("image").metadata().unwrap().blocks() * 512 > 2 * 4 * 260_000);
}

#[test]
fn trim_leaves_no_trace_of_deleted_files() {
    let scratch = Scratch::new();
    let script = "$K mkfs image --type fat16 --size 20M
        yes secret | head -c 100000 > data
        $K shell image -c 'mkdir -p /d/e; cp host:data /d/e/XSECRET; cp host:data /d/cut; sync
            rm /d/e/XSECRET; truncate -s 3 /d/cut'
        grep -aqi secret image; $K trim image > /dev/null
        if grep -aqi secret image; then exit 1; fi; $K check image > /dev/null; $K run image cat /d/cut";
    assert_eq!(sh(&scratch, script).assert_success().stdout, "sec");
}

#[test]
fn fat_is_chosen_only_if_the_disk_has_nothing_else() {
    let scratch = Scratch::new();
    let script = r#"printf 'table="mbr"\n[[partition]]\nformat="fat"\nsize="4M"\n' > disk.toml
        $K build disk.toml -o alone; $K run alone touch /ssh
        printf '[[partition]]\nformat="ext4"\nsize="8M"\n' >> disk.toml; $K build disk.toml -o zeroed
        head -c 5M zeroed > cut; dd if=/dev/zero of=zeroed bs=1K seek=5121 count=1 conv=notrunc
        cp cut extended; printf '\005' | dd of=extended bs=1 seek=466 conv=notrunc
        cp extended blank; truncate -s 13M blank"#;
    sh(&scratch, script).assert_success();
    for disk in ["zeroed", "cut", "extended", "blank"] {
        for command in ["check $D", "run $D touch /ssh", "run --fstab $D touch /ssh"] {
            sh(&scratch, &format!("D={disk}; $K {command}")).assert_failure("no partition holds");
        }
        let listed = sh(&scratch, &format!("$K run --partition 1 {disk} ls"));
        assert_eq!(listed.assert_success().stdout, "");
    }
}

#[test]
fn names_and_contents_are_not_taken_for_another_format() {
    let scratch = Scratch::new();
    let script =
        "mkdir t; for n in $(seq 10 99); do for e in a b c d e; do : > t/acd001$n.$e; done; done
        $K mkfs names --type fat16 --size 20M --from t; $K run names ls | wc -l
        rm t/*; yes _BHRfS_M | tr -d '\\n' | head -c 100000 > t/data
        $K mkfs data --type fat12 --size 1M --from t; $K run data ls";
    assert_eq!(sh(&scratch, script).assert_success().stdout, "450\ndata\n");
}
