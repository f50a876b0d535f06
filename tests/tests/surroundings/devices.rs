//! Tables made for sectors of 4096 bytes, and loop devices under other names.

use std::fs;
use std::os::unix::fs::FileExt;

use keelfs_tests::judges::LoopDevice;
use keelfs_tests::{run, tool};

use crate::Bench;

const DISK_BYTES: u64 = 128 << 20;

/// Makes `disk` anew with an MBR. Entries are a kind, a start and a length.
fn partition(bench: &Bench, entries: &[(u32, u32, u32)]) -> fs::File {
    let disk = fs::File::create(bench.scratch.join("disk")).unwrap();
    disk.set_len(DISK_BYTES).unwrap();
    put_record(&disk, 0, entries);
    disk
}

fn put_record(disk: &fs::File, offset: u64, entries: &[(u32, u32, u32)]) {
    let words = entries.iter().flat_map(|&(kind, start, len)| [0, kind, start, len]);
    disk.write_all_at(&Vec::from_iter(words.flat_map(u32::to_le_bytes)), offset + 446).unwrap();
    disk.write_all_at(&[0x55, 0xaa], offset + 510).unwrap();
}

fn has_volume_at(bench: &Bench, offset: u64) -> bool {
    bench.sh(&format!("e2fsck -fn 'disk?offset={offset}'")).code == Some(0)
}

#[test]
fn an_mbr_is_read_in_the_unit_that_its_partitions_show() {
    let bench = Bench::new();
    for (unit, start, number) in [(4096, 256, 1), (4096, 2048, 1), (512, 256, 1), (4096, 256, 5)] {
        let disk = partition(&bench, &[(if number == 5 { 5 } else { 0x83 }, start, 16384)]);
        let mut offset = u64::from(start) * unit;
        if number == 5 {
            put_record(&disk, offset, &[(0x83, 256, 8192)]);
            offset += 256 * unit;
        }
        bench.sh(&format!("mke2fs -qF -t ext4 -E offset={offset} disk 4M")).assert_success();
        bench.sh("$K run disk mkdir /a").assert_success();
        bench.sh(&format!("$K mkfs disk --force --partition {number}")).assert_success();
        let listing = bench.sh(&format!("debugfs -R ls 'disk?offset={offset}'")).stdout;
        assert!(listing.contains("lost+found") && !listing.contains(" a "), "{listing}");
        assert!(has_volume_at(&bench, offset));
    }
}

#[test]
fn an_empty_mbr_that_may_be_for_large_sectors_is_not_guessed_at() {
    let bench = Bench::new();
    for (start, len, has_data) in [(256, 4096, false), (2048, 30720, false), (2048, 8192, true)] {
        let offset = u64::from(start) * 4096;
        partition(&bench, &[(0x83, start, len)]).write_all_at(&[has_data.into()], offset).unwrap();
        let before = bench.sh("cksum disk").stdout;
        bench.sh("$K mkfs disk --force --partition 1").assert_failure(&format!("or at {offset}"));
        assert_eq!(bench.sh("cksum disk").stdout, before);
        bench.sh(&format!("$K mkfs disk --force --offset {offset}")).assert_success();
        let size = bench.sh("$K run disk wc -c /dev/disk").assert_success().stdout;
        assert!(
            has_volume_at(&bench, offset) && size.contains(&(len * 4096).to_string()),
            "{size}"
        );
    }
    partition(&bench, &[(0x83, 2048, 16384)]);
    bench.sh("$K mkfs disk --force --partition 1").assert_success();
    assert!(has_volume_at(&bench, 1 << 20));
}

#[test]
#[ignore = "needs root and sfdisk, for a loop device"]
fn tables_for_large_sectors_open_on_any_device_and_in_the_file() {
    for label in ["dos", "gpt"] {
        let bench = Bench::new();
        partition(&bench, &[]);
        let mut losetup = tool("losetup");
        losetup.args(["--find", "--show", "-b", "4096"]).arg(bench.scratch.join("disk"));
        let large = LoopDevice(run(&mut losetup).assert_success().stdout.trim().into());
        let device = large.0.display();
        let table =
            format!("printf 'label: {label}\\n,32M\\n' | sfdisk -q --no-tell-kernel {device}");
        bench.sh(&format!("{table} && $K mkfs {device} --force --partition 1")).assert_success();
        drop(large);
        assert!(has_volume_at(&bench, 1 << 20));
        bench.sh("$K run disk mkdir /a").assert_success();
        let small = LoopDevice::attach(&bench.scratch.join("disk"));
        bench.sh(&format!("$K run {} ls /a", small.0.display())).assert_success();
    }
}

#[test]
#[ignore = "needs root, for a loop device"]
fn a_loop_device_is_found_under_any_name() {
    let bench = Bench::new();
    let first = LoopDevice::attach(&bench.image);
    let name = first.0.to_str().unwrap();
    for preparation in ["ln a.img b.img", "rm a.img"] {
        bench.sh(&format!("{preparation}; $K run b.img touch f")).assert_failure(name);
    }
    let second = LoopDevice::attach(&bench.scratch.join("b.img"));
    bench.sh(&format!("$K run {} touch f", second.0.display())).assert_failure(name);
    drop(first);
    bench
        .sh(&format!("flock b.img $K run {} touch f", second.0.display()))
        .assert_failure("locked");
    bench.sh(&format!("$K run {} touch f", second.0.display())).assert_success();
}
