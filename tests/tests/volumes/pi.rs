//! A Raspberry Pi's card: FAT to boot from, mounted in an ext4 root.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use std::sync::Mutex;

use keelfs_tests::sim::fat::judges::{assert_sound, seen_by_mtools};
use keelfs_tests::{keelfs, run, tool};

use crate::card::{BOOT, Card, ROOT};
use crate::mounts::status;
use crate::servers::under_fire;

fn pi_card(boot: &str) -> Card {
    let card = Card::new(format!("{boot} /boot/firmware vfat defaults 0 2\n"));
    let mut mkfs = tool("mkfs.vfat");
    mkfs.args("-i 1a2b3c4d -n BOOTFS --offset 2048".split(' ')).arg(&card.disk).arg("16384");
    run(&mut mkfs).assert_success();
    card.shell("--partition 2", "mkdir /boot/firmware").assert_success();
    card
}

fn sh(card: &Card, script: &str) {
    run(tool("sh").args(["-ec", script]).current_dir(card.scratch.path())).assert_success();
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn only_the_fat_s_part_of_a_tree_has_its_limits() {
    for name in ["UUID=1A2B-3C4D", "LABEL=BOOTFS", "/dev/mmcblk0p1"] {
        pi_card(name)
            .shell("--fstab", "mount | grep 'disk:1 on /boot/firmware type fat'")
            .assert_success();
    }
    let card = pi_card("PARTUUID=5eed0001-01");
    sh(&card, "mkdir -p t/boot/firmware/d t/opt; cd t; touch opt/a opt/A boot/firmware/d/b; tar -cf ../good.tar .
        touch boot/firmware/d/B; tar -cf ../bad.tar .");
    card.shell(
        "--fstab",
        "import good.tar /; echo x > /x; mv /x /boot/firmware; cat /boot/firmware/D/../X",
    )
    .assert_success();
    card.shell("--fstab", "import bad.tar /").assert_failure("only in case");
    assert_eq!([card.names(ROOT, "/opt"), card.names(ROOT, "/boot/firmware")], ["A a", ""]);
    assert_sound(&card.extract(BOOT));
    assert_eq!(seen_by_mtools(&card.extract(BOOT)).len(), 3);
}

#[test]
#[ignore = "needs root, FUSE, dpkg, dosfstools and mtools"]
fn dpkg_fills_the_boot_partition_while_servers_are_killed() {
    let card = pi_card("PARTUUID=5eed0001-01");
    sh(
        &card,
        r#"mkdir -p p/DEBIAN p/boot/firmware/overlays p/opt system/var/lib/dpkg system/tmp
        printf 'Package: firmware\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: boots\n' > p/DEBIAN/control
        for i in $(seq 20); do seq $i 3000 > p/boot/firmware/overlays/overlay-$i.dtbo; seq $i > p/opt/$i; done
        seq 200000 > p/boot/firmware/kernel8.img; dpkg-deb -Zgzip --root-owner-group -b p system/firmware.deb
        for name in dpkg dpkg-deb dpkg-split sh rm tar; do
            cp -L --parents /usr/bin/$name $(ldd /usr/bin/$name | grep -o '/[^ ]*') system
        done"#,
    );
    card.shell("--partition 2", "put system/. /").assert_success();
    let script = "echo; while read line; do { dpkg --force-bad-path -P firmware &&
        dpkg --force-bad-path -i /firmware.deb; } >&2; echo $?; done";
    let mut command = keelfs();
    command.current_dir(card.scratch.path()).stdin(Stdio::piped()).stdout(Stdio::piped());
    command.args("exec disk --partition 2 --fstab --chroot --socket socket -- sh -c".split(' '));
    let log = card.scratch.join("log");
    let mut exec = command.arg(script).stderr(fs::File::create(&log).unwrap()).spawn().unwrap();
    let mut statuses = BufReader::new(exec.stdout.take().unwrap()).lines().map_while(Result::ok);
    assert!(statuses.next().is_some(), "{}", fs::read_to_string(&log).unwrap());
    let pipes = Mutex::new((exec.stdin.take().unwrap(), statuses));
    let install = || {
        let (input, statuses) = &mut *pipes.lock().unwrap();
        input.write_all(b"\n").unwrap();
        assert_eq!(statuses.next().as_deref(), Some("0"), "{}", fs::read_to_string(&log).unwrap());
    };
    under_fire(|| status(&card.scratch.join("socket")), install);
    drop(pipes);
    assert!(exec.wait().unwrap().success());

    card.assert_clean(&[ROOT]);
    assert_eq!(
        [card.names(ROOT, "/boot/firmware"), card.debugfs(ROOT, "cat /opt/2")],
        ["", "1\n2\n"]
    );
    assert_sound(&card.extract(BOOT));
    let seen = seen_by_mtools(&card.extract(BOOT));
    assert_eq!(seen.len(), 22);
    for (path, contents) in seen {
        let packaged = fs::read(card.scratch.join(format!("p/boot/firmware/{path}"))).ok();
        assert!(contents.as_deref() == packaged.as_ref(), "{path}");
    }
}
