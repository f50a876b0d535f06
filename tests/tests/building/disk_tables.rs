//! `keelfs build`: tables, loaders and the shipped examples, judged by the tools that it replaces.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::site::{Site, tar};

const MIB: u64 = 1 << 20;

/// The table as sfdisk reads it, which must find no fault.
#[track_caller]
fn table(site: &Site, sector_bytes: u64) -> Value {
    // Only fdisk can be told the size of a file's sectors.
    let verified =
        site.run(&format!("printf 'v\\nO\\ndump\\nq\\n' | fdisk -b {sector_bytes} image"));
    let verified = verified.assert_success();
    assert!(
        verified.stdout.contains("No errors detected") && verified.stderr.trim().is_empty(),
        "{verified:#?}"
    );
    if sector_bytes != 512 {
        return site.sh("tr -d ' ' < dump").into();
    }
    let read = site.run("sfdisk --json image").assert_success();
    assert_eq!(read.stderr, "");
    serde_json::from_str::<Value>(&read.stdout).unwrap()["partitiontable"].take()
}

/// These fields of each partition.
fn columns(table: &Value, fields: &[&str]) -> Vec<String> {
    let row = |partition: &Value| {
        let cells = fields.iter().map(|field| partition[field].to_string().replace('"', ""));
        Vec::from_iter(cells).join(" ")
    };
    table["partitions"].as_array().unwrap().iter().map(row).collect()
}

fn bytes_at(site: &Site, offset: u64, len: usize) -> Vec<u8> {
    fs::read(site.join("image")).unwrap()[offset as usize..][..len].to_vec()
}

/// Copies only what is mapped to a card that is full of other bytes, and puts that in its place.
fn flash(site: &Site) {
    site.sh("tr '\\0' x < /dev/zero | head -c $(wc -c < image) > card
        filefrag -esb4096 image | awk -F '[:.]+' '/^ *[0-9]+:/ { print $2, $3 - $2 + 1 }' > mapped
        while read start count; do
            dd if=image of=card bs=4096 skip=$start seek=$start count=$count conv=notrunc status=none
        done < mapped
        if [ -s mapped ]; then mv card image; fi");
}

/// It must be sound, and say where it starts. Returns its files.
#[track_caller]
fn fat_at(site: &Site, offset: u64, len: u64, sector_bytes: u64) -> String {
    site.sh(&format!(
        "dd if=image of=fat bs=1M skip={} count={} conv=sparse status=none",
        offset / MIB,
        len / MIB
    ));
    keelfs_tests::sim::fat::judges::assert_sound(&site.join("fat"));
    let said = site.sh("minfo -i fat");
    assert!(said.contains(&format!("hidden sectors: {}\n", offset / sector_bytes)), "{said}");
    assert!(said.contains(&format!(" size: {} sectors", len / sector_bytes)), "{said}");
    site.sh("mdir -i fat -/ -b | sort | xargs")
}

fn build_example(name: &str, members: &str) -> Site {
    let site = Site::new();
    let examples = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples");
    site.write("rootfs.tar", tar(members));
    let script =
        format!("cp -r '{}' .; gzip < rootfs.tar > examples/rootfs.tar.gz", examples.display());
    assert_eq!(
        site.warnings(&format!("{script}; keelfs build examples/{name}.toml --output image")),
        ""
    );
    site
}

#[test]
#[ignore = "needs sfdisk, dosfstools and mtools"]
fn the_example_for_a_pi_is_a_card_that_names_its_own_root() {
    let members = "boot/vmlinuz = kernel, boot/firmware/kernel8.img => boot/vmlinuz, \
                   boot/firmware/bootcode.bin = code, etc/hostname = pi";
    let site = build_example("pi", members);
    let table = table(&site, 512);
    assert_eq!([&table["label"], &table["id"]], ["dos", "0x6b65656c"]);
    assert_eq!(columns(&table, &["start", "type"]), ["8192 c", "1056768 83"]);
    assert_eq!(
        fat_at(&site, 4 * MIB, 512 * MIB, 512),
        "::/bootcode.bin ::/cmdline.txt ::/kernel8.img\n"
    );
    assert_eq!(site.sh("mtype -i fat ::kernel8.img"), "kernel");
    assert!(site.sh("mtype -i fat ::cmdline.txt").contains(" root=PARTUUID=6b65656c-02 "));
    let fstab = "PARTUUID=6b65656c-02 / ext4 defaults 0 1\nPARTUUID=6b65656c-01 /boot/firmware vfat defaults 0 2\n";
    assert_eq!(site.debugfs_at(516 * MIB, "cat /etc/fstab"), fstab);
    let stats = site.debugfs_at(516 * MIB, "stats -h");
    let field = |name| {
        stats.lines().find_map(|it| it.strip_prefix(name)).unwrap().trim().parse::<u64>().unwrap()
    };
    assert!((field("Free blocks:") - field("Reserved block count:")) * 4096 >= 256 * MIB);
    assert_eq!(table["partitions"][1]["size"], field("Block count:") * 8);
}

#[test]
#[ignore = "needs sfdisk, dosfstools and mtools"]
fn the_example_for_uefi_has_an_esp_and_a_root_that_its_loader_names() {
    let site = build_example(
        "uefi",
        "boot/efi/EFI/BOOT/BOOTX64.EFI = loader, boot/efi/vmlinuz = kernel, etc/",
    );
    let table = table(&site, 512);
    assert_eq!((&table["label"], &table["firstlba"]), (&"gpt".into(), &34.into()));
    let expected = [
        "2048 esp C12A7328-F81F-11D2-BA4B-00A0C93EC93B",
        "526336 root 4F68BCE3-E8CD-4DB1-96E7-FBCAF984B709",
    ];
    assert_eq!(columns(&table, &["start", "name", "type"]), expected);
    let files = fat_at(&site, MIB, 256 * MIB, 512);
    assert!(files.contains("::/EFI/BOOT/BOOTX64.EFI") && files.contains("::/vmlinuz"), "{files}");
    let [esp, root] = [0, 1].map(|index| columns(&table, &["uuid"])[index].to_lowercase());
    assert!(
        site.sh("mtype -i fat ::loader/entries/linux.conf")
            .contains(&format!("root=PARTUUID={root} "))
    );
    let fstab = format!(
        "PARTUUID={root} / ext4 defaults 0 1\nPARTUUID={esp} /boot/efi vfat umask=0077 0 2\n"
    );
    assert_eq!(site.debugfs_at(257 * MIB, "cat /etc/fstab"), fstab);
}

#[test]
#[ignore = "needs sfdisk"]
fn the_array_of_a_gpt_makes_way_for_loaders_also_on_a_used_card() {
    let site = Site::new();
    let loader: Vec<u8> = (0..200_000u32).map(|at| (at % 251) as u8).collect();
    site.write("loader", &loader);
    for (disk, offset, start, first_usable, entries) in [
        ("#", 32 << 10, "#", 34, "null"),
        ("#", 8 << 10, "#", 2048, "null"),
        ("#", 1 << 10, "#", 2048, "null"),
        ("#", 8 << 10, "offset = '204K'", 16, "56"),
        ("gpt-entries = 56", 8 << 10, "#", 16, "56"),
    ] {
        let raw = "[[raw]]; file = 'loader'";
        let raw =
            format!("{raw}; offset = '{offset}B'; {raw}; offset = 0; skip = '9B'; size = '440B'");
        let spec = format!(
            "{disk}; {raw}; [[partition]]; file = 'loader'; bootable = true; name = 'é🙂'; {start}"
        );
        site.build(&spec).assert_success();
        flash(&site);
        let table = table(&site, 512);
        assert_eq!(table["firstlba"], first_usable, "{spec}");
        assert_eq!(table["table-length"].to_string().replace('"', ""), entries, "{spec}");
        assert_eq!(columns(&table, &["size", "attrs"]), ["2048 LegacyBIOSBootable"]);
        assert!(site.sh("LC_ALL=C.UTF-8 fdisk -l -o Name image").contains("é🙂"));
        let start = table["partitions"][0]["start"].as_u64().unwrap() * 512;
        assert!(
            [offset, start].iter().all(|at| bytes_at(&site, *at, loader.len()) == loader),
            "{spec}"
        );
        assert_eq!(bytes_at(&site, 0, 440), loader[9..449]);
    }
}

#[test]
#[ignore = "needs sfdisk, dosfstools and mtools"]
fn past_four_partitions_an_mbr_has_logical_ones_with_either_size_of_sector() {
    let site = Site::new();
    site.write("tree/file", "text");
    let blank = "[[partition]]; size = '1M'";
    for (scheme, sector_bytes) in [("mbr", 512), ("mbr", 4096), ("gpt", 4096)] {
        site.build(&format!(
            "table = '{scheme}'; sector = {sector_bytes}; size = '64M'; {blank}; bootable = true; {blank}; \
             type = 'swap'; {blank}; [[partition]]; format = 'fat'; size = '2M'; from = 'tree'; offset = '5M'; \
             {blank}; [[partition]]; from = 'tree'; size = 'rest'; offset = '10M'"
        ))
        .assert_success();
        flash(&site);
        let table = table(&site, sector_bytes);
        if let Some(dump) = table.as_str() {
            let last = if scheme == "mbr" {
                "7:start=2560,size=13824,"
            } else {
                "6:start=2560,size=13568,"
            };
            assert!(dump.contains(last) && dump.contains("1:start=256,size=256,"), "{dump}");
        } else {
            let expected = [
                "image1 2048 2048 83 true",
                "image2 4096 2048 82 null",
                "image3 6144 2048 83 null",
                "image4 8192 122880 f null",
                "image5 10240 4096 1 null",
                "image6 16384 2048 83 null",
                "image7 20480 110592 83 null",
            ];
            assert_eq!(columns(&table, &["node", "start", "size", "type", "bootable"]), expected);
        }
        assert_eq!(fat_at(&site, 5 * MIB, 2 * MIB, sector_bytes), "::/file\n");
        assert_eq!(site.debugfs_at(10 * MIB, "cat file"), "text");
        assert_eq!(site.sh("k cat file"), "text");
        assert_eq!(bytes_at(&site, 2 * MIB, 8192), [0; 8192]);
    }
}
