//! Others read what keelfs writes, and keelfs reads what they write.

use std::fs;

use keelfs_tests::suite::keelfs_path;

use super::{assert_same_card, convert, has_old_data, used_card};
use crate::fixtures::{Folder, noise};

#[test]
#[ignore = "needs dosfstools, mtools, sfdisk, simg2img, xz and zstd"]
fn each_format_s_own_program_reads_the_same_disk() {
    let folder = used_card();
    convert(&folder, "image out.img");
    assert_same_card(&folder, "out.img");
    assert!(has_old_data(&folder, "image") && !has_old_data(&folder, "out.img"));
    for (ending, judge) in [
        ("xz", "xz -dc $f | cmp - out.img; xz --robot -l $f | grep -P '^file\\t1\\t2\\t'"),
        ("zst", "zstd -dc $f | cmp - out.img"),
        ("gz", "gzip -dc $f | cmp - out.img; gzip -l $f | grep ' 27262976 '"),
        ("simg", "simg2img $f back; cmp back out.img"),
        ("qcow2", "qemu-img check $f; qemu-img compare -F qcow2 out.img $f"),
        ("vmdk", "qemu-img check $f; qemu-img compare -F vmdk out.img $f"),
        ("vhdx", "qemu-img check $f; qemu-img compare -F vhdx out.img $f"),
        ("vdi", "qemu-img check $f; qemu-img compare -F vdi out.img $f"),
        ("vhd", "qemu-img compare -F vpc out.img $f"),
    ] {
        convert(&folder, &format!("image out.{ending}"));
        convert(&folder, &format!("out.{ending} again --force"));
        folder.sh(&format!("f=out.{ending}; {judge}; cmp again out.img"));
    }
    convert(&folder, "out.xz plain.qcow2 --format zstd");
    convert(&folder, "out.xz unpacked.vhd");
    convert(&folder, "out.gz unpacked.qcow2");
    folder.sh("cmp plain.qcow2 out.zst; qemu-img compare -F vpc out.img unpacked.vhd
        qemu-img compare out.img unpacked.qcow2");
}

#[test]
#[ignore = "needs bzip2, img2simg, xz, zip and zstd"]
fn what_others_pack_is_unpacked_to_the_byte() {
    let folder = Folder::default();
    let disk = [noise(1, 70_000), vec![0; 300_000], b"fill".repeat(50_000), noise(2, 9000)];
    fs::write(folder.join("disk.img"), disk.concat()).unwrap();
    folder.sh("truncate -s 2M disk.img; echo read me > README");
    for pack in [
        "gzip -1 < disk.img > packed",
        "split -b 700K --filter 'bzip2 -1' disk.img > packed",
        "xz -0 -T2 --block-size 300K < disk.img > packed",
        "split -b 700K --filter 'xz -0' disk.img > packed",
        "pzstd -q < disk.img > packed",
        "zip -q - README disk.img > packed",
        "zip -q -Z bzip2 - - < disk.img | cat > packed",
        "zip -q -0 -fz a.zip disk.img; echo note | zip -qz a.zip; mv a.zip packed",
        "img2simg disk.img packed",
        "img2simg disk.img a.simg 1024; gzip a.simg; zip -q - a.simg.gz > packed",
        "qemu-img convert -O vpc -o force_size disk.img packed",
        "qemu-img convert -O vpc -o force_size,subformat=fixed disk.img a; gzip < a > packed",
        "qemu-img convert -O qcow2 -c disk.img a; xz -0 < a > packed",
        "qemu-img convert -O vmdk -o subformat=streamOptimized disk.img packed",
    ] {
        folder.sh(&format!("rm -f packed; {pack}"));
        convert(&folder, "packed out --force");
        folder.sh(&format!("cmp disk.img out # {pack}"));
    }
    let keelfs = keelfs_path();
    folder.sh(&format!(
        "zip -q - disk.img | {0} convert - a.img; gzip < disk.img | {0} convert /dev/stdin b.img
        {0} convert - c.img < disk.img; for it in a b c; do cmp disk.img $it.img; done",
        keelfs.display()
    ));
}

/// The pieces that are compressed apart have 2, 24 and 32 MiB.
#[test]
#[ignore = "needs simg2img, xz and zstd"]
fn long_holes_and_an_odd_size_come_through() {
    let folder = Folder::default();
    folder.sh("for at in 32M 100M; do truncate -s $at image; seq 1000 >> image; done");
    for (ending, program) in [("gz", "gzip"), ("zst", "zstd"), ("xz", "xz")] {
        convert(&folder, &format!("image out.{ending}"));
        folder.sh(&format!("{program} -dc out.{ending} | cmp - image"));
    }
    convert(&folder, "out.zst out.img");
    folder.sh("cmp out.img image; test $(du -k out.img | cut -f1) -lt 1100");
    folder.keelfs("convert image out.simg").assert_failure("whole blocks");
    folder.sh("truncate -s 5000000512 image");
    convert(&folder, "image out.simg");
    convert(&folder, "out.simg back");
    folder.sh("qemu-img compare image back
        test $(wc -c < back) = 5000000512");
}

#[test]
#[ignore = "needs simg2img and zstd"]
fn build_takes_the_same_endings() {
    let folder = Folder::default();
    fs::write(folder.join("disk.toml"), "seed = 'a'\n[[partition]]\nformat = 'ext4'\nsize = '8M'")
        .unwrap();
    for name in ["image", "a.img.zst", "a.simg"] {
        let mut build = folder.command(&format!("build disk.toml -o {name}"));
        keelfs_tests::run(build.env("SOURCE_DATE_EPOCH", "5000")).assert_success();
    }
    folder.sh("zstd -dc a.img.zst | cmp - image; simg2img a.simg back; cmp back image");
    assert_eq!(folder.names(), "a.img.zst a.simg back disk.toml image ");
}

#[test]
#[ignore = "needs bzip2, img2simg, xz, zip and zstd"]
fn every_command_names_the_convert_that_unpacks_an_image() {
    let folder = Folder::default();
    folder.mke2fs("1M", "-t ext2");
    for pack in ["gzip", "bzip2", "xz -0", "zstd", "pzstd", "zip -q - -"] {
        folder.sh(&format!("{pack} < image > packed"));
        for command in ["run packed ls", "run --partition 2 packed ls"] {
            folder.keelfs(command).assert_failure("unpack it with `keelfs convert ");
        }
    }
    folder.sh("img2simg image packed");
    for command in [
        "check packed",
        "trim packed",
        "resize packed 2M",
        "run --fstab packed ls",
        "run --mount 1:/boot packed ls",
        "mkfs new --from image:packed",
        "mkfs packed --force --partition 1",
    ] {
        folder.keelfs(command).assert_failure("unpack it with `keelfs convert ");
    }
    folder.sh("gzip -k image");
    for command in ["mkfs new --from packed", "mkfs new --from image.gz"] {
        folder.keelfs(command).assert_failure("`keelfs convert FILE disk.img` unpacks it");
    }
    let compared = folder.keelfs("diff image image.gz");
    assert!(compared.code == Some(2) && compared.stderr.contains("keelfs convert"), "{compared:?}");
    assert!(folder.keelfs("info packed").stdout.contains("keelfs convert"));
}
