//! `keelfs build`: one tree, split among partitions.

use std::cell::{Cell, RefCell};

use keelfs::transfer::Stage;
use keelfs::{Build, Monitor};
use keelfs_tests::suite::keelfs_path;
use keelfs_tests::tree::{assert_same_tree, make_awkward_tree, unlock_tree};

use crate::site::{Site, member, tar, tar_of};

const ROOT: u64 = 1 << 20;
const USR: u64 = 20 << 20;
const TWO: &str =
    "[[partition]]; mount = '/'; size = '16M'; [[partition]]; mount = '/usr'; offset = '20M'";

/// The names in a directory, with a slash after those of directories.
fn names(site: &Site, offset: u64, directory: &str) -> String {
    let listed = site.debugfs_at(offset, &format!("ls -p {directory}"));
    let fields =
        listed.lines().map(|line| Vec::from_iter(line.split('/'))).filter(|it| it.len() > 5);
    let named = fields.filter(|it| !["", ".", "..", "lost+found"].contains(&it[5]));
    let mut names: Vec<_> = named
        .map(|it| format!("{}{}", it[5], if it[2].starts_with("04") { "/" } else { "" }))
        .collect();
    names.sort();
    names.join(" ")
}

/// The words of debugfs's `stat`.
fn stat(site: &Site, offset: u64, path: &str) -> String {
    Vec::from_iter(site.debugfs_at(offset, &format!("stat {path}")).split_whitespace()).join(" ")
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "not all of {parts:?} in {text}");
}

#[test]
fn each_entry_goes_to_the_nearest_mount_point_above_it_from_a_pipe() {
    let site = Site::new();
    let members = ["etc/a = 1", "usr/bin/sh = 2", "usr2/b = 3", "usr/local/c = 4", "etc/d = 5"];
    site.write(
        "in.tar",
        tar_of(&[&members.map(member)[..], &[member("usr/").mode(0o751)]].concat()),
    );
    let spec = format!("from = '-'; {TWO}; [[partition]]; mount = '/usr/local/'; offset = '40M'");
    site.write("disk.toml", (spec + "; [[partition]]; mount = '/srv/new'").replace("; ", "\n"));
    assert_eq!(site.warnings("umask 077; gzip < in.tar | keelfs build disk.toml -o image"), "");
    assert_eq!(names(&site, ROOT, "/"), "etc/ srv/ usr/ usr2/");
    assert_eq!([names(&site, ROOT, "etc"), names(&site, ROOT, "usr")], ["a d", ""]);
    assert_eq!([names(&site, USR, "/"), names(&site, USR, "local")], ["bin/ local/", ""]);
    assert_eq!(site.debugfs_at(40 << 20, "cat c"), "4");
    assert_has(&stat(&site, USR, "/"), &["Mode: 0751"]);
    assert_has(&stat(&site, ROOT, "/srv/new"), &["Mode: 0755"]);
}

#[test]
fn a_mounted_partition_keeps_all_that_a_single_volume_does() {
    let site = Site::new();
    std::fs::create_dir_all(site.join("tree/usr")).unwrap();
    make_awkward_tree(&site.join("tree/usr/top"));
    site.write("disk.toml", format!("from = 'tree'; {TWO}").replace("; ", "\n"));
    site.sh("keelfs build disk.toml -o image; keelfs run --partition 2 image get /top copy");
    site.ext_at(USR);
    assert_same_tree(&site.join("tree/usr/top"), &site.join("copy"));
    ["tree", "copy"].into_iter().for_each(|top| unlock_tree(&site.join(top)));
}

#[test]
fn overlays_follow_symlinks_from_one_partition_into_another() {
    let site = Site::new();
    site.write(
        "base.tar",
        tar("lib -> usr/lib, run/, usr/lib/old = 1, usr/run -> /run, usr/up -> ../lib"),
    );
    site.write("over.tar", tar("lib/, lib/old = 2, usr/run/, usr/run/pid = 3, usr/up/far = 4"));
    site.write("own/lib/own", "5");
    let spec = format!("from = ['base.tar', 'over.tar']; {TWO}; from = 'own'");
    assert_eq!(site.build(&spec).assert_success().stderr, "");
    assert_eq!([names(&site, ROOT, "/"), names(&site, ROOT, "run")], ["lib run/ usr/", "pid"]);
    assert_eq!([names(&site, USR, "/"), names(&site, USR, "lib")], ["lib/ run up", "far old own"]);
    assert_eq!(site.debugfs_at(USR, "cat lib/old"), "2");
}

#[test]
fn a_hard_link_across_partitions_is_a_copy_for_which_there_is_room() {
    let site = Site::new();
    site.sh("mkdir -p tree/boot tree/usr; seq 1200000 > tree/boot/kernel; chmod 4711 tree/boot/kernel
        ln tree/boot/kernel tree/usr/a; ln tree/usr/a tree/usr/b; tar --sort=name -C tree -cf in.tar .");
    for source in ["tree", "in.tar"] {
        site.build(&format!("from = '{source}'; {TWO}")).assert_success();
        let kernel = std::fs::read_to_string(site.join("tree/usr/a")).unwrap();
        assert!(
            site.debugfs_at(ROOT, "cat boot/kernel") == kernel
                && site.debugfs_at(USR, "cat b") == kernel
        );
        assert_has(&stat(&site, ROOT, "boot/kernel"), &["Links: 1"]);
        assert_has(&stat(&site, USR, "a"), &["Links: 2", "Mode: 04711"]);
    }
}

#[test]
fn a_copy_for_a_hard_link_has_the_owner_that_the_source_gives() {
    let site = Site::new();
    site.sh("mkdir -p tree/etc tree/usr; echo ann:x:77:77::/: > tree/etc/passwd
        echo 1 > tree/a; chmod 4700 tree/a; ln tree/a tree/usr/a
        for owner in ann:0 :77; do tar --sort=name --owner=$owner -C tree -cf $owner.tar . --force-local; done");
    let root_owned = TWO.replacen("size", "root-owned = true; size", 1);
    for (source, partitions) in [("ann:0", TWO), ("ann:0", &root_owned), (":77", &root_owned)] {
        site.build(&format!("from = '{source}.tar'; {partitions}")).assert_success();
        assert_has(&stat(&site, USR, "a"), &["User: 77", "Mode: 04700"]);
    }
}

#[test]
fn copies_for_hard_links_are_measured_as_they_are_made() {
    let site = Site::new();
    site.sh("mkdir -p tree/boot tree/usr; yes | head -c 3M > tree/boot/a
        for n in $(seq 20); do ln tree/boot/a tree/usr/$n; done");
    site.build(&format!("from = 'tree'; {TWO}; size = '16M'")).assert_success();
    assert_has(&stat(&site, USR, "1"), &["Links: 20"]);
    site.sh("truncate -s 200K tree/boot/a");
    site.build(&format!("from = 'tree'; {TWO}; format = 'xv6'")).assert_success();
    site.sh(
        "rm tree/usr/*; echo x > tree/boot/a; truncate -s 20M tree/boot/a; ln tree/boot/a tree/usr",
    );
    let boot = "[[partition]]; mount = '/boot'; format = 'fat'";
    site.build(&format!("from = 'tree'; [[partition]]; mount = '/'; {boot}")).assert_success();
    assert_has(&stat(&site, ROOT, "usr/a"), &["Size: 20971520"]);
}

#[test]
fn a_hard_link_across_partitions_gets_what_its_target_holds_by_then() {
    let site = Site::new();
    // Replacing a file twice lets its first inode be used again.
    site.sh("mkdir usr; echo OLD > a; ln a usr/l; tar -cf in.tar a usr/l
        echo NEW > a; tar -rf in.tar a; tar -rf in.tar a usr/l
        echo B > b; ln b usr/m; ln b usr/n; ln b usr/o; tar -cf links.tar b usr/m usr/n usr/o
        tar --delete -f links.tar b usr/m; tar -rf in.tar b usr/m; rm usr/m; echo OTHER > usr/m
        tar -rf in.tar usr/m; tar -rf in.tar usr/m; tar -Af in.tar links.tar");
    site.write("disk.toml", format!("from = 'in.tar'; {TWO}").replace("; ", "\n"));
    for setting in ["unset SOURCE_DATE_EPOCH", "export SOURCE_DATE_EPOCH=1600000000"] {
        site.sh(&format!("{setting}; rm -f image; keelfs build disk.toml -o image"));
        let held = ["l", "m", "n", "o"].map(|name| site.debugfs_at(USR, &format!("cat {name}")));
        assert_eq!(held.each_ref().map(|it| it.trim_end()), ["NEW", "OTHER", "B", "B"]);
        assert_has(&stat(&site, USR, "n"), &["Links: 2"]);
    }
}

#[test]
fn tables_and_names_of_users_cover_every_partition() {
    let site = Site::new();
    site.write(
        "in.tar",
        tar("usr/bin/tool = 1, usr/share/x = 2, etc/passwd = ann:x:77:7::/:/bin/sh"),
    );
    site.write("devices", "/ r -1 5 5\n/usr/bin/tool f 4755 ann 0\n/usr/null c 666 0 0 1 3\n");
    site.write("contexts", "/.* u:r:any\n/usr/bin(/.*)? u:r:bin\n");
    let spec =
        format!("from = 'in.tar'; device-table = 'devices'; file-contexts = 'contexts'; {TWO}");
    site.build(&spec).assert_success();
    assert_has(&stat(&site, USR, "bin/tool"), &["Mode: 04755", "User: 77 "]);
    assert_has(&stat(&site, USR, "share/x"), &["User: 5 "]);
    for (path, label) in [("bin/tool", "u:r:bin"), ("share/x", "u:r:any")] {
        assert_has(&site.debugfs_at(USR, &format!("ea_get -V {path} security.selinux")), &[label]);
    }
    assert_has(&stat(&site, USR, "null"), &["character special"]);
}

#[test]
fn fstab_is_written_only_when_asked_for_and_keeps_other_lines() {
    let site = Site::new();
    let old =
        "# old\n/dev/sda1 / ext2 ro 0 0\ntmpfs /tmp tmpfs defaults 0 0\n/dev/sda2\t/usr/ ext4 ro\n";
    site.write("tree/etc/fstab", old);
    site.write("data", "ready");
    let disk = "table = 'mbr'; id = '0x00c0ffee'; from = 'tree'";
    let last = "[[partition]]; file = 'data'; mount = '/my data'";
    site.build(&format!("{disk}; {TWO}; {last}")).assert_success();
    assert_eq!(site.debugfs_at(ROOT, "cat etc/fstab"), old);
    site.build(&format!("write-fstab = true; {disk}; {TWO}; mount-options = 'ro'; {last}"))
        .assert_success();
    let new = "PARTUUID=00c0ffee-01 / ext4 defaults 0 1\nPARTUUID=00c0ffee-03 /my\\040data auto defaults 0 0\n\
               PARTUUID=00c0ffee-02 /usr ext4 ro 0 2\n# old\ntmpfs /tmp tmpfs defaults 0 0\n";
    assert_eq!(site.debugfs_at(ROOT, "cat etc/fstab"), new);
    assert_eq!(names(&site, ROOT, "/"), "etc/ my data/ usr/");

    site.write("tree/etc/fstab", "tmpfs /var tmpfs rw");
    site.build(&format!("write-fstab = true; {disk}; {}", TWO.replace("/usr", "/var/log")))
        .assert_success();
    let new = "PARTUUID=00c0ffee-01 / ext4 defaults 0 1\ntmpfs /var tmpfs rw\n\
               PARTUUID=00c0ffee-02 /var/log ext4 defaults 0 2\n";
    assert_eq!(site.debugfs_at(ROOT, "cat etc/fstab"), new);
}

#[test]
fn an_entry_that_has_no_place_is_named() {
    let site = Site::new();
    site.write("in.tar", tar("usr -> opt"));
    site.build(&format!("from = 'in.tar'; {TWO}")).assert_failure("/usr: it must be a directory");
    site.write("in.tar", tar("boot/, boot/efi/x, boot/y"));
    let spec = "from = 'in.tar'; [[partition]]; mount = '/boot/efi'";
    site.build(spec).assert_failure("/boot/y: no partition that is made here holds it");
    site.write("in.tar", tar("EFI/x"));
    let fat = "from = 'in.tar'; [[partition]]; mount = '/'; format = 'fat'";
    site.build(&format!("{fat}; [[partition]]; mount = '/efi'"))
        .assert_failure("/EFI/x: the partition with mount = \"/efi\" would hide it");
    site.sh(
        "mkdir full; (cd full; seq -f %0250g 3200 | xargs touch); tar -cf in.tar full; rm -r full",
    );
    site.build(fat).assert_failure("a directory on FAT has only 65536 slots");
    site.write("in.tar", tar("usr/x"));
    let spec = format!("from = 'in.tar'; {TWO}; file = 'in.tar'");
    site.build(&spec).assert_failure("/usr/x: no partition that is made here holds it");
    assert_eq!(site.sh("ls -A"), "disk.toml\nin.tar\n");
}

#[test]
fn paths_start_at_the_file_and_the_disk_is_no_part_of_itself() {
    let site = Site::new();
    site.write("far/tree/a", "1");
    site.write("far/disk.toml", "[[partition]]\nfrom = ['image:old.img', 'tree']\n");
    site.sh("keelfs mkfs far/old.img --from far/tree; mv far/tree/a far/tree/b
        for turn in 1 2; do keelfs build far/disk.toml -o far/tree/image --force; done; mv far/tree/image .");
    assert_eq!(names(&site, ROOT, "/"), "a b");
}

#[test]
fn a_program_builds_the_same_disk_and_can_cancel_at_any_stage() {
    let site = Site::new();
    site.write("in.tar", tar("etc/a = 123, usr/b = 45"));
    site.build(&format!("from = 'in.tar'; write-fstab = true; {TWO}")).assert_success();
    let build = || {
        Build::new(site.join("disk.toml"), site.join("other"))
            .program(keelfs_path())
            .epoch(1700000000)
    };
    for stage in [Stage::Measuring, Stage::Copying] {
        let is_cancelled = Cell::new(false);
        let monitor = Monitor::new()
            .on_progress(|it| is_cancelled.set(is_cancelled.get() || it.stage == stage));
        let error = build().monitor(monitor.cancel_when(|| is_cancelled.get())).run().unwrap_err();
        assert_eq!(libfs::errno(&error), Some(libc::EINTR));
        assert_eq!(site.sh("ls -A"), "disk.toml\nimage\nin.tar\n");
    }
    let reports = RefCell::new(Vec::new());
    build().monitor(Monitor::new().on_progress(|it| reports.borrow_mut().push(*it))).run().unwrap();
    let last = *reports.borrow().last().unwrap();
    assert_eq!(
        (last.stage, last.entries, last.bytes, last.total_bytes),
        (Stage::Copying, 2, 5, Some(5))
    );
    site.sh("cmp image other");
    assert_eq!(libfs::errno(&build().run().unwrap_err()), Some(libc::EEXIST));
}
