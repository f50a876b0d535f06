//! Which partition goes where, and the warning when one is left out.

use std::fs;

use keelfs_tests::suite::wait_until;
use keelfs_tests::{Suite, run, tool};

use crate::card::{BOOT, BOOT_UUID, Card, DATA, FSTAB, ROOT};

fn set_fstab(card: &Card, text: &str) {
    fs::write(card.scratch.join("fstab"), text).unwrap();
    card.shell("--partition 2", "cp host:fstab /etc/fstab").assert_success();
}

/// Each mount as `PARTITION on DIRECTORY (ACCESS)`, and the warnings.
#[track_caller]
fn mounts(card: &Card, options: &str) -> (String, String) {
    let outcome = card.shell(options, "mount").assert_success();
    let lines = outcome.stdout.lines().skip(1).map(|line| {
        let (place, rest) = line.split_once("disk:").unwrap().1.split_once(" type ").unwrap();
        format!("{place} {}", rest.split(' ').nth(1).unwrap())
    });
    (Vec::from_iter(lines).join(", "), outcome.stderr)
}

#[test]
fn fstab_names_a_partition_in_every_way() {
    let card = Card::new("");
    for name in [
        &format!("UUID={}", BOOT_UUID.to_uppercase()),
        "LABEL=\"boot\"",
        "PARTUUID=5EED0001-01",
        "/dev/mmcblk0p1",
        "/dev/vda1",
        "/dev/disk/by-label/boot",
    ] {
        set_fstab(&card, &format!("{name} /boot ext2 defaults 0 2\n"));
        assert_eq!(
            mounts(&card, "--partition 2 --fstab"),
            ("1 on /boot (rw)".into(), "".into()),
            "{name}"
        );
    }
}

#[test]
#[ignore = "needs sfdisk"]
fn a_gpt_s_names_and_ids_count_too() {
    let id = "0FC63DAF-0000-4000-8000-000000000003";
    let card = Card::new(format!("PARTLABEL=my\\040boot /boot auto\nPARTUUID={id} /srv/data auto"));
    let script = card.scratch.join("table");
    fs::write(&script, format!("label: gpt\nstart=1M,size=16M,name=\"my boot\"\n17M,32M\nstart=49M,size=16M,uuid={id}\n")).unwrap();
    let mut sfdisk = tool("sfdisk");
    run(sfdisk.arg("--no-tell-kernel").arg(&card.disk).stdin(fs::File::open(script).unwrap()))
        .assert_success();
    assert_eq!(mounts(&card, "--fstab").0, "1 on /boot (rw), 3 on /srv/data (rw)");
}

#[test]
fn lines_are_taken_as_a_booting_system_takes_them() {
    let card = Card::new("");
    card.shell("--partition 1", "mkdir /efi").assert_success();
    card.shell("--partition 2", "mkdir '/a b'; ln -s /../../srv/data /link; ln -s / /top")
        .assert_success();
    for (fstab, expected, warning) in [
        (
            "LABEL=data /boot/efi auto\nLABEL=boot /boot auto",
            "1 on /boot (rw), 3 on /boot/efi (rw)",
            "",
        ),
        ("LABEL=boot /boot auto\nLABEL=data /boot/ auto", "3 on /boot (rw)", ""),
        (
            "LABEL=boot /a\\040b auto ro\nLABEL=data /link auto",
            "1 on /a b (ro), 3 on /srv/data (rw)",
            "",
        ),
        ("LABEL=boot /boot auto noauto\nLABEL=data none swap\n/boot /srv none bind", "", ""),
        ("LABEL=boot /boot auto\nLABEL=boot /srv auto", "1 on /boot (rw)", "in the tree already"),
        ("/dev/sda2 / ext4\n/dev/sdb1 /boot ext2", "", "/dev/sdb1 is no partition of this disk"),
        ("/dev/sda1 /boot vfat", "", "no partition of this disk"),
        ("LABEL=boot /missing auto nofail", "", "No such file"),
        ("/dev/sda1 /srv auto nofail\nPARTUUID=5eed0001-01 /boot auto", "1 on /boot (rw)", "sda1"),
        ("LABEL=boot /boot auto\nLABEL=nosuch /boot auto nofail", "1 on /boot (rw)", "nosuch"),
        ("LABEL=boot /boot auto\nLABEL=data /boot auto nofail", "3 on /boot (rw)", ""),
        (
            "LABEL=boot /boot auto\nLABEL=data /srv auto\n/dev/sda1 /srv auto nofail",
            "1 on /boot (rw), 3 on /srv (rw)",
            "sda1",
        ),
    ] {
        set_fstab(&card, fstab);
        let (found, said) = mounts(&card, "--partition 2 --fstab");
        assert_eq!(found, expected, "{fstab}");
        assert!(said.contains(warning) && said.is_empty() == warning.is_empty(), "{fstab}: {said}");
    }
    for (fstab, cause) in [
        ("\nLABEL=boot /missing auto", "line 2: /missing: No such file"),
        ("LABEL=boot /etc/fstab auto", "Not a directory"),
        ("LABEL=boot /top auto", "would cover the volume at /"),
        ("LABEL=boot /link auto\nLABEL=data /srv auto", "would cover the volume at /srv/data"),
        ("LABEL=boot /boot\\000 auto", "NUL"),
        (&"#".repeat((1 << 20) + 1), "1 MiB"),
    ] {
        set_fstab(&card, fstab);
        card.shell("--fstab", "true").assert_failure(cause);
    }
    set_fstab(&card, "LABEL=boot /boot auto ro");
    let before = fs::read(card.extract(BOOT)).unwrap();
    card.shell("--fstab", "touch /boot/x").assert_failure("only");
    assert!(before == fs::read(card.extract(BOOT)).unwrap());
    card.format(DATA, "-t ext4 -L boot");
    card.shell("--fstab", "true").assert_failure("fits partitions 1 and 3");
    card.shell("--partition 2", "rm /etc/fstab; mkfifo /etc/fstab").assert_success();
    card.shell("--fstab", "true").assert_failure("not a regular file");
    card.assert_clean(&[BOOT, ROOT, DATA]);
}

#[test]
fn mount_options_choose_the_root_and_override_fstab() {
    let card = Card::new(FSTAB);
    for (options, expected) in [
        ("--mount 3:/boot --mount 1:/srv", "3 on /boot (rw), 1 on /srv (rw)"),
        ("--mount 2:/ --mount 3:/boot --read-only", "3 on /boot (ro)"),
        ("--offset 17M --fstab --mount 3:/boot", "3 on /boot (rw)"),
    ] {
        assert_eq!(mounts(&card, options), (expected.into(), "".into()), "{options}");
    }
    card.shell("--mount 1:/boot", "true").assert_failure("--partition N");
    card.shell("--partition 2 --mount 2:/boot", "true").assert_failure("in the tree already");
    card.shell("--partition 2 --mount 4:/boot", "true").assert_failure("no partition 4");
    for usage in ["--mount 1", "--mount 0:/boot", "--mount 1:boot"] {
        assert_eq!(card.shell(usage, "true").code, Some(2), "{usage}");
    }
}

#[test]
fn a_write_that_a_mount_will_hide_warns_once() {
    let card = Card::new(format!("{FSTAB}UUID=1234 /mnt ext4\n"));
    let warnings = |options, script| card.shell(options, script).assert_success().stderr;
    let quiet = "ls /boot; touch /etc/x /srv/x; mkdir /mnt; touch /mnt/x";
    assert_eq!(warnings("--partition 2", quiet), "");
    for script in [
        "touch /boot/a /boot/b /srv/data/c",
        "ln -s boot /l; echo more >> /l/a",
        "put fstab /boot/",
    ] {
        fs::write(card.scratch.join("fstab"), "").unwrap();
        let said = warnings("--partition 2", script);
        assert!(
            said.lines().count() == 1 && said.contains("--fstab") && said.contains("/boot"),
            "{said}"
        );
    }
    assert_eq!(warnings("--partition 2 --mount 1:/boot", "touch /boot/c"), "");
    assert_eq!([card.names(ROOT, "/boot"), card.names(BOOT, "/")], ["a b fstab", "c"]);

    let suite = Suite::serve(&card.disk, &["--partition", "2"]);
    assert_eq!(suite.status()["volumes"], serde_json::Value::Null);
    suite.shell("mkdir /srv/data/d").assert_success();
    wait_until("it warns while it serves", || suite.log().contains("--fstab"));
    suite.shell("touch /boot/e").assert_success();
    assert_eq!(suite.stop().lines().count(), 1);
}

#[test]
fn damage_that_only_the_watch_meets_leaves_the_volume_writable() {
    for damaged in ["/etc/fstab", "/boot"] {
        let card = Card::new(FSTAB);
        let damage = format!("sif {damaged} checksum 1");
        run(tool("debugfs").args(["-w", "-R", &damage]).arg(card.device(ROOT))).assert_success();
        assert_eq!(card.shell("--partition 2", "echo x > /new").assert_success().stderr, "");
        assert_eq!(card.debugfs(ROOT, "cat /new"), "x\n");
        card.shell("--partition 2", &format!("stat {damaged}")).assert_failure("read-only");
    }
}

#[test]
fn the_watch_s_requests_are_not_counted_or_traced() {
    let card = Card::new(FSTAB);
    let suite = Suite::serve(&card.disk, &["--partition", "2"]);
    assert_eq!(suite.status()["counters"]["requests"], 0);
    let session = libfs::Session::attach(&suite.socket).unwrap();
    keelfs_client::admin::start_trace(&session).unwrap();
    session.create_dir("/boot/d").unwrap();
    wait_until("it has looked", || suite.log().contains("--fstab"));
    let lines = keelfs_client::admin::stop_trace(&session).unwrap().lines;
    assert_eq!(lines.iter().filter(|it| it.contains("client ->")).count(), 1, "{lines:?}");
}
