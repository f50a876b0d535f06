//! Tables that are made by hand, sound and not.

use super::*;
use crate::fixtures::blank_disk;
use crate::map::Storage;
use crate::table::gpt::crc32;

const SECTORS: u64 = 200;

/// Entries are a kind, a start and a length.
fn put_record(disk: &mut impl Disk, sector: u64, entries: &[(u32, u32, u32)]) {
    let words = entries.iter().flat_map(|&(kind, start, len)| [0, kind, start, len]);
    let bytes: Vec<u8> = words.flat_map(u32::to_le_bytes).collect();
    disk.write_at(sector * 512 + 446, &bytes).unwrap();
    disk.write_at(sector * 512 + 510, &[0x55, 0xaa]).unwrap();
}

/// A GPT of one partition. `edit` changes the header and the array before their checksums.
fn put_gpt(disk: &mut impl Disk, sector: u64, unit: u64, edit: impl FnOnce(&mut [u8])) {
    let mut bytes = [0; 92 + 128];
    let array_sector = if sector == 1 { 2 } else { sector - 1 };
    let header = [(12, 92), (24, sector), (40, 3), (48, 20), (72, array_sector), (80, 1)];
    for (at, value) in header.into_iter().chain([(84, 128), (92, 1), (124, 4), (132, 9)]) {
        bytes[at..at + 4].copy_from_slice(&(value as u32).to_le_bytes());
    }
    bytes[..8].copy_from_slice(b"EFI PART");
    edit(&mut bytes);
    for (at, covered) in [(88, 92..220), (16, 0..92)] {
        let sum = crc32(&bytes[covered]) as u32;
        bytes[at..at + 4].copy_from_slice(&sum.to_le_bytes());
    }
    put_record(disk, 0, &[(0xee, 1, 199)]);
    disk.write_at(sector * unit, &bytes[..92]).unwrap();
    disk.write_at(array_sector * unit, &bytes[92..]).unwrap();
}

fn find(disk: &mut impl Disk, number: u32) -> std::result::Result<(u64, u64), String> {
    let map = DiskMap::read(disk, Storage::File, 512, 0);
    let found = locate(disk, &map, Part::Partition(number), |_| Holds::Volume, 0, false);
    found.map(|it| (it.offset / 512, it.len / 512)).map_err(|error| error.to_string())
}

#[test]
fn an_mbr_is_numbered_as_linux_does_and_checked() {
    let disk = &mut blank_disk(SECTORS * 512);
    put_record(disk, 0, &[(0x83, 10, 10), (0, 0, 0), (0x0f, 50, 100), (0x83, 190, 11)]);
    put_record(disk, 50, &[(0x83, 2, 8), (0x05, 20, 30)]);
    put_record(disk, 70, &[(0x83, 3, 9)]);
    assert_eq!([1, 5, 6].map(|it| find(disk, it)), [Ok((10, 10)), Ok((52, 8)), Ok((73, 9))]);
    assert!(find(disk, 3).unwrap_err().contains("no partition 3"));
    assert!(find(disk, 4).unwrap_err().contains("truncated"));
    put_record(disk, 50, &[(0x83, 2, 22)]);
    assert!(find(disk, 5).unwrap_err().contains("5 and 6 overlap"));
    put_record(disk, 70, &[(0x83, 3, 9), (0x05, 0, 30)]);
    assert!(find(disk, 1).unwrap_err().contains("does not end"));
}

#[test]
fn garbage_in_the_last_slots_of_a_record_changes_no_number() {
    let disk = &mut blank_disk(SECTORS * 512);
    put_record(disk, 0, &[(0x0f, 50, 100)]);
    put_record(disk, 50, &[(0x83, 2, 8), (0x05, 20, 30), (0x83, 7777, 9)]);
    // The third leaves its link's 30 sectors, and the fourth does not.
    put_record(disk, 70, &[(0x83, 3, 9), (0, 0, 0), (0x83, 25, 6), (0x83, 25, 5)]);
    disk.write_at(50 * 512 + 446 + 32, b"A").unwrap();
    assert_eq!([5, 6, 7].map(|it| find(disk, it)), [Ok((52, 8)), Ok((73, 9)), Ok((95, 5))]);
}

#[test]
fn sectors_are_the_larger_of_the_table_s_and_the_device_s() {
    for (table, device) in [(512, 4096), (4096, 512)] {
        let disk = &mut blank_disk(SECTORS * 512);
        put_gpt(disk, 1, table, |_| {});
        assert_eq!(DiskMap::read(disk, Storage::Device, device, 0).sector_bytes_at(0), 4096);
    }
}

#[test]
fn either_copy_of_a_gpt_will_do_in_either_unit() {
    for (sector, unit) in [(1, 512), (SECTORS - 1, 512), (1, 4096), (SECTORS / 8 - 1, 4096)] {
        let disk = &mut blank_disk(SECTORS * 512);
        put_gpt(disk, sector, unit, |_| {});
        assert_eq!(find(disk, 1), Ok((4 * unit / 512, 6 * unit / 512)));
        disk.write_at(sector * unit + 60, b"x").unwrap();
        assert!(find(disk, 1).unwrap_err().contains("both copies"));
    }
}

#[test]
fn a_gpt_of_nonsense_with_good_checksums_yields_nothing_outside_the_image() {
    let random = &mut fastrand::Rng::with_seed(1);
    let disk = &mut blank_disk(SECTORS * 512);
    let mut accepted = 0;
    for _ in 0..3000 {
        put_gpt(disk, 1, 512, |bytes| {
            for _ in 0..3 {
                let (start, filler) = (random.usize(8..140), [0, 0xff, random.u8(..)]);
                bytes[start..start + random.usize(1..9)].fill(filler[random.usize(..3)]);
            }
        });
        if let Ok((start, len)) = find(disk, 1) {
            assert!(start + len <= SECTORS);
            accepted += 1;
        }
    }
    assert!((1..3000).contains(&accepted));
}
