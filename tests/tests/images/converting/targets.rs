//! Block devices and NBD exports.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use keelfs_tests::export::{Command, Export};
use keelfs_tests::judges::LoopDevice;

use super::{assert_same_card, convert, used_card};
use crate::fixtures::{Folder, noise};

#[test]
#[ignore = "needs root, a loop device, dosfstools, mtools and sfdisk"]
fn a_device_gets_the_disk_unless_it_is_refused_untouched() {
    let folder = used_card();
    fs::write(folder.join("card"), vec![0xa5; 27 << 20]).unwrap();
    folder.sh("cp card before; gzip -k1 image; head -c -9 image.gz > cut; truncate -s 28M large");
    let device = LoopDevice::attach(&folder.join("card"));
    let name = device.0.display();
    let refused = |words: &str, cause| {
        folder
            .keelfs(&format!("convert {}", words.replace("DEVICE", &name.to_string())))
            .assert_failure(cause);
    };
    refused("image DEVICE", "--force overwrites all");
    refused("large DEVICE --force", "too small");
    refused("cut DEVICE --force", "is unchanged");
    refused("card DEVICE --force", "it is the source too");
    refused("DEVICE DEVICE --force", "it is the source too");
    refused("image DEVICE --force --format xz", "takes a raw disk");
    // As a mount holds it.
    let holder = File::options().read(true).custom_flags(libc::O_EXCL).open(&device.0).unwrap();
    refused("image DEVICE --force", "in use");
    drop(holder);
    folder.sh(&format!("cmp before {name}"));

    convert(&folder, &format!("image.gz {name} --force --bmap map"));
    assert_same_card(&folder, &name.to_string());
    convert(&folder, "image out --bmap other.map --force");
    convert(&folder, &format!("{name} back"));
    folder.sh(&format!("cmp map other.map; cmp -n 26M out back; cmp -i 26M before {name}"));
}

fn disk_and_card() -> Folder {
    let folder = Folder::default();
    fs::write(folder.image(), [noise(1, 2 << 20), vec![0; 2 << 20], noise(2, 5000)].concat())
        .unwrap();
    fs::write(folder.join("card"), vec![0xa5; 5 << 20]).unwrap();
    folder
}

#[test]
fn a_byte_that_does_not_read_back_is_found() {
    for lost in [None, Some(1_500_000), Some(3_000_000)] {
        let folder = disk_and_card();
        let card = File::options().write(true).open(folder.join("card")).unwrap();
        let export = Export::serve(&folder.join("card"), move |command| {
            if let Some(at) = lost.filter(|at| command.reads(*at)) {
                card.write_all_at(b"rot", at).unwrap();
            }
            true
        });
        let words = format!("image {} --force", export.uri.display());
        let Some(at) = lost else {
            convert(&folder, &words);
            convert(&folder, &format!("{} back", export.uri.display()));
            folder.sh("cmp -n $(wc -c < image) image card; cmp card back");
            continue;
        };
        let outcome = folder.keelfs(&format!("convert {words}"));
        outcome.assert_failure(&format!("does not read back what was written at offset {at}:"));
    }
}

#[test]
fn a_card_that_is_not_finished_has_no_table() {
    let folder = disk_and_card();
    let export = Export::serve(
        &folder.join("card"),
        |command| !matches!(command, Command::Write { offset, .. } if *offset >= 4 << 20),
    );
    let outcome = folder.keelfs(&format!("convert image {} --force", export.uri.display()));
    outcome.assert_failure("cannot write to").assert_failure("is not to be used");
    folder.sh("cmp -n 1M card /dev/zero; cmp -i 1M -n 1M card image");
}
