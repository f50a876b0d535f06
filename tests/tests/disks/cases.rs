//! What is said when a disk is unusual, and the disks that only QEMU makes.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use keelfs_tests::{Outcome, Scratch, run, tool};

const MIB: u64 = 1 << 20;

/// Runs a script in which `keelfs` is the program under test.
fn try_script(scratch: &Scratch, script: &str) -> Outcome {
    let script = format!("keelfs() {{ \"$0\" \"$@\"; }}; {script}");
    let program = keelfs_tests::keelfs().get_program().to_owned();
    run(tool("sh").args(["-ec", &script]).arg(program).current_dir(scratch.path()))
}

#[track_caller]
fn sh(scratch: &Scratch, script: &str) -> Outcome {
    try_script(scratch, script).assert_success()
}

/// Returns the last word of the refusal.
#[track_caller]
fn refused(scratch: &Scratch, script: &str, cause: &str) -> String {
    let before = fs::read(scratch.join("disk")).unwrap();
    let said = try_script(scratch, script).assert_failure(cause).stderr;
    assert!(fs::read(scratch.join("disk")).unwrap() == before);
    said.split_whitespace().last().unwrap().to_owned()
}

/// 32 MiB, with a volume from 1 MiB to 9.
fn partitioned(label: &str) -> Scratch {
    let scratch = Scratch::new();
    let table = format!("printf 'label: {label}\\n1M,8M\\n' | sfdisk -q --no-tell-kernel disk");
    sh(&scratch, &format!("truncate -s 32M disk; {table}; keelfs mkfs disk --partition 1 --force"));
    scratch
}

fn scribble(scratch: &Scratch, offset: u64, bytes: &[u8]) {
    File::options()
        .write(true)
        .open(scratch.join("disk"))
        .unwrap()
        .write_all_at(bytes, offset)
        .unwrap();
}

#[test]
#[ignore = "needs sfdisk"]
fn unclaimed_data_limits_a_growth_unless_it_is_forced() {
    for label in ["dos", "gpt"] {
        let scratch = partitioned(label);
        scribble(&scratch, 20 * MIB, b"firmware");
        let cause = "data at offset 20971520 that no partition holds is in the way";
        for size in ["max", "+1G"] {
            assert_eq!(refused(&scratch, &format!("keelfs resize disk {size}"), cause), "19M");
        }
        sh(&scratch, "keelfs resize disk 19M; grep -q firmware disk");
        sh(&scratch, "keelfs resize disk 100M --force; e2fsck -fn 'disk?offset=1048576'");
        assert!(sh(&scratch, "sfdisk -V disk").stdout.contains("No errors detected"));
    }
}

#[test]
#[ignore = "needs sfdisk"]
fn a_card_s_earlier_life_behind_the_last_partition_is_no_obstacle() {
    for label in ["dos", "gpt"] {
        let scratch = partitioned(label);
        scribble(&scratch, 32 * MIB, &vec![0xa5; 8 << 20]);
        let export = keelfs_tests::export::Export::serve(&scratch.join("disk"), |_| true);
        let said = sh(&scratch, &format!("keelfs resize '{}' max", export.uri.display())).stdout;
        assert!(said.contains("from 8M to 39"), "{said}");
        sh(&scratch, "e2fsck -fn 'disk?offset=1048576'");
        assert_eq!(sh(&scratch, "sfdisk -V disk").stderr, "");
    }
}

#[test]
#[ignore = "needs sfdisk"]
fn a_damaged_copy_of_a_gpt_is_reported_and_a_resize_mends_it() {
    let erase = "dd if=/dev/zero of=disk conv=notrunc";
    for (damage, trouble) in [
        (format!("{erase} seek=1 count=33"), "first copy of its GPT is damaged"),
        (format!("{erase} seek=65535 count=1"), "backup of its GPT is damaged"),
        ("truncate -s 9M disk".into(), "backup of its GPT is missing"),
    ] {
        let scratch = partitioned("gpt");
        assert_eq!(sh(&scratch, "keelfs run disk true").stderr, "");
        sh(&scratch, &damage);
        assert!(sh(&scratch, "keelfs run --read-only disk true").stderr.contains(trouble));
        assert!(sh(&scratch, "keelfs info disk").stdout.contains(trouble));
        assert!(sh(&scratch, "keelfs resize disk +1M").stderr.contains(trouble));
        assert_eq!(sh(&scratch, "keelfs run disk true; sfdisk -V disk").stderr, "");
    }
}

#[test]
#[ignore = "needs sfdisk"]
fn a_loader_in_the_first_gpt_stays_even_by_force() {
    let scratch = partitioned("gpt");
    scribble(&scratch, 8 << 10, &b"loader".repeat(4000));
    refused(&scratch, "keelfs resize disk +1M --force", "offset 8192 that no partition holds");
}

#[test]
#[ignore = "needs sfdisk"]
fn info_gives_the_ids_that_util_linux_gives() {
    for label in ["dos", "gpt"] {
        let scratch = partitioned(label);
        let info = sh(&scratch, "keelfs info --json disk").stdout;
        let info: serde_json::Value = serde_json::from_str(&info).unwrap();
        let theirs = sh(&scratch, "blkid -p -s PTUUID -o value disk; partx -g -o UUID disk").stdout;
        assert_eq!([&info["id"], &info["partitions"][0]["id"]][..], Vec::from_iter(theirs.lines()));
        assert_eq!(info["partitions"][0]["type_name"], "Linux");
    }
}

#[test]
#[ignore = "needs sfdisk"]
fn a_volume_at_the_start_of_a_disk_does_not_grow_over_a_partition_behind_it() {
    let scratch = Scratch::new();
    sh(&scratch, "keelfs mkfs disk --size 8M; truncate -s 16M disk");
    sh(&scratch, "echo 12M,2M,c | sfdisk -q --no-tell-kernel --wipe never disk");
    assert_eq!(refused(&scratch, "keelfs resize disk 20M", "partition 1 is in the way"), "12M");
    sh(&scratch, "keelfs resize disk min; test $(stat -c %s disk) = 16777216");
    sh(
        &scratch,
        "keelfs mkfs fat --type fat12 --size 2M; dd if=fat of=disk bs=1M seek=12 conv=notrunc
        test -z \"$(keelfs run disk chmod 700 / 2>&1)\"; cmp -i 0:12M -n 2M fat disk",
    );
}

#[test]
#[ignore = "needs fdisk"]
fn blocks_are_no_smaller_than_sectors() {
    let scratch = Scratch::new();
    sh(&scratch, r"truncate -s 32M disk; printf 'g\nn\n1\n256\n+16M\nw\n' | fdisk -b 4096 disk");
    let mkfs = "keelfs mkfs disk --partition 1 --force";
    refused(&scratch, &format!("{mkfs} --block-size 1024"), "sectors of 4096");
    sh(&scratch, &format!("{mkfs}; dumpe2fs -h 'disk?offset=1048576' | grep 'Block size: *4096'"));
}

#[test]
#[ignore = "needs fdisk"]
fn an_offset_tells_which_sectors_a_blank_mbr_counts() {
    let scratch = Scratch::new();
    sh(&scratch, r"truncate -s 32M disk; printf 'o\nn\np\n1\n256\n+8M\nw\n' | fdisk -b 4096 disk");
    refused(&scratch, "keelfs mkfs disk --partition 1 --force", "choose with --offset");
    sh(&scratch, "keelfs mkfs disk --offset 1M --force");
    sh(&scratch, "dumpe2fs -h 'disk?offset=1048576' | grep 'Block size: *4096'");
}

#[test]
#[ignore = "needs sfdisk"]
fn a_backup_superblock_does_not_tell_which_sectors_an_mbr_counts() {
    let scratch = Scratch::new();
    // With sectors of 4096 bytes, partition 1 would start at the backup in group 3 of partition 2.
    sh(
        &scratch,
        r"truncate -s 16M disk; printf '2048,2048\n4096,16384\n' | sfdisk -q --no-tell-kernel disk
        mke2fs -qF -b 1024 -g 2048 -E offset=2097152 disk 8M
        dd if=/dev/zero of=disk bs=1K seek=2049 count=1 conv=notrunc
        keelfs repair disk --partition 2; e2fsck -fn 'disk?offset=2097152'",
    );
}

#[test]
#[ignore = "needs sfdisk"]
fn a_volume_behind_the_partitions_leaves_room_for_a_lost_backup() {
    let scratch = partitioned("gpt");
    scribble(&scratch, 32 * MIB - 512, &[0; 512]);
    sh(&scratch, "keelfs mkfs disk --offset 20M --force --block-size 1024");
    // The backup takes 16.5 KiB.
    sh(&scratch, "dumpe2fs -h 'disk?offset=20971520' | grep 'Block count: *12271$'");
}

#[test]
fn a_symlink_keeps_the_promise_of_its_target_and_a_flat_extent_is_raw() {
    let scratch = Scratch::new();
    sh(&scratch, "qemu-img create -q -f qcow2 a.qcow2 8M; ln -s a.qcow2 current");
    sh(&scratch, "qemu-img create -q -f vmdk -o subformat=monolithicFlat a.vmdk 8M");
    for (name, format) in [("current", "qcow2"), ("a-flat.vmdk", "vmdk")] {
        sh(&scratch, &format!("keelfs mkfs {name} --force"));
        sh(
            &scratch,
            &format!("qemu-img convert -f {format} -O raw a.{format} raw; e2fsck -fn raw"),
        );
    }
}

#[test]
fn a_name_that_promises_a_format_gets_no_raw_image() {
    let scratch = Scratch::new();
    for name in ["a.qcow2", "a.VMDK", "a.vhd", "a.vhdx", "a.vdi", "a.img.xz", "a.simg"] {
        try_script(&scratch, &format!("keelfs mkfs {name} --size 8M")).assert_failure("name says");
        assert!(!scratch.join(name).exists());
    }
    sh(&scratch, "qemu-img create -q -f vpc disk 8M; ln -s disk dynamic.vhd");
    refused(&scratch, "keelfs mkfs dynamic.vhd --force", "qemu-img create");
}

#[test]
fn a_fixed_vhd_stays_one() {
    let scratch = Scratch::new();
    sh(
        &scratch,
        "qemu-img create -q -f vpc -o subformat=fixed,force_size disk 16M; ln -s disk a.vhd",
    );
    let is_sound = "qemu-img convert -f vpc -O raw disk raw; e2fsck -fn raw";
    for command in ["mkfs a.vhd --force", "resize disk min", "resize disk max", "trim disk"] {
        sh(&scratch, &format!("keelfs {command}; {is_sound}"));
        assert_eq!(scratch.join("disk").metadata().unwrap().len(), 16 * MIB + 512, "{command}");
    }
    assert_eq!(refused(&scratch, "keelfs resize disk +1M", "the footer of the VHD"), "16M");
    assert!(sh(&scratch, "keelfs info disk").stdout.contains("VHD, 16.0 MiB"));
}

#[test]
fn other_files_are_found_where_qemu_finds_them() {
    let scratch = Scratch::new();
    let bases = "mkdir vm store; for dir in . vm store; do keelfs mkfs $dir/base --size 8M
        keelfs shell $dir/base -c \"echo $dir > who\"; done";
    sh(&scratch, bases);
    for (make, expected) in [
        ("qemu-img create -q -f qcow2 -b base -F raw store/a; ln -s ../store/a vm/disk", "vm\n"),
        // A data file is found from the working directory.
        ("qemu-img convert -O qcow2 -o data_file=data base vm/disk; cp vm/base vm/data", ".\n"),
    ] {
        sh(&scratch, &format!("rm -f vm/disk; {make}; qemu-img convert -O raw vm/disk flat"));
        assert_eq!(sh(&scratch, "debugfs -R 'cat who' flat").stdout, expected);
        let ours = sh(&scratch, "keelfs run --read-only --allow-backing vm/disk cat who");
        assert_eq!(ours.stdout, expected);
    }
}
