//! A file is replaced only once its successor is whole, and the image itself never is.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use keelfs_tests::judges::LoopDevice;
use keelfs_tests::suite::wait_until;
use keelfs_tests::{Suite, assert_clean, debugfs};
use tar::EntryType;

use crate::site::{Member, Site, member, tar, tar_of};

#[test]
fn a_successor_that_does_not_fit_leaves_the_old_file_and_its_space() {
    let site = Site::new();
    site.sh("mkdir -p old new; echo old > old/init; head -c 5M /dev/urandom > new/init; tar -C new -cf new.tar init");
    for kind in ["ext4", "ext2"] {
        let free =
            site.sh(&format!("keelfs mkfs image --force --type {kind} --size 4M --from old; k df"));
        for command in
            ["put new/init /init", "put new/. /", "import new.tar /", "import --layer new.tar /"]
        {
            site.run(&format!("k {command}")).assert_failure("the old one is kept");
            assert_eq!(site.find("/", "%P %s"), "init 4");
            assert_eq!(site.sh("k df"), free);
        }
    }
    site.run("head -c 100000 new.tar | k import - /").assert_failure("truncated");
    assert_eq!(site.sh("k cat /init"), "old\n");
}

#[test]
fn a_kill_in_the_middle_leaves_the_old_file_and_no_other_name() {
    let site = Site::new();
    site.sh("keelfs mkfs image --size 32M; keelfs shell image -c 'echo old > /init'");
    let archive = tar_of(&[member(&format!("init = {}", "n".repeat(4 << 20)))]);
    let suite = Suite::serve(site.join("image"), &[]);
    let free = suite.shell("df").stdout;
    let mut import = suite.command("shell");
    import.args(["-c", "import - /"]).stdin(Stdio::piped()).stderr(Stdio::null());
    let mut import = import.spawn().unwrap();
    import.stdin.as_mut().unwrap().write_all(&archive[..3 << 20]).unwrap();
    wait_until("the successor takes space", || suite.shell("df; sync").stdout != free);
    suite.kill_all();
    import.kill().unwrap();
    import.wait().unwrap();
    assert_eq!(site.sh("k cat /init"), "old\n");
    assert_eq!(site.find("/", "%P %s"), "init 4");
}

#[test]
fn a_failed_get_or_export_leaves_the_old_file_and_no_other_name() {
    let site = Site::new();
    site.sh(
        "mkdir t out; head -c 3M /dev/urandom > t/f; keelfs mkfs image --from t; echo old > out/f",
    );
    let suite = Suite::serve(site.join("image"), &[]);
    for command in ["get /f out/f", "get /f out", "get /. out", "export / out/f"] {
        let socket = suite.socket.display();
        let script = format!("ulimit -f 1024; keelfs shell --socket {socket} -c '{command}'");
        site.run(&script).assert_failure("File too large");
        assert_eq!(site.sh("rm -rf out/lost+found; ls -A out; cat out/f"), "f\nold\n", "{command}");
    }
    suite.stop();
    site.sh("ln -s out/f link; k get /f link; test -L link; cmp t/f out/f");
}

#[test]
fn a_label_stays_unless_the_source_has_one() {
    let site = Site::new();
    site.sh("keelfs mkfs image --size 8M; echo new > f; mkdir links; ln -s x links/f");
    site.write("plain.tar", tar("f = new"));
    site.write("own.tar", tar_of(&[member("f").with("SCHILY.xattr.security.selinux", "own")]));
    for (command, label) in [
        ("put f /f", "old"),
        ("put links/f /", "old"),
        ("cp -a host:f /f", "old"),
        ("cp -a host:links/f /f", "old"),
        ("import plain.tar /", "old"),
        ("import own.tar /", "own"),
    ] {
        site.sh(&format!(
            "k rm -f /f; k touch /f; k setfattr -n security.selinux -v old /f; k {command}"
        ));
        let found = debugfs(&site.join("image"), "ea_list /f");
        assert!(
            found.contains(&format!("security.selinux (3) = \"{label}\"")),
            "{command}: {found}"
        );
    }
}

#[test]
fn a_refusal_gives_its_real_cause() {
    let site = Site::new();
    site.sh("keelfs mkfs image --size 8M; keelfs shell image -c 'echo old > /f; chattr +i /f'");
    for source in ["echo new > f", "rm f; ln -s x f"] {
        site.sh(source);
        site.run("keelfs run --read-only image put f /").assert_failure("Read-only");
        site.run("keelfs run --as 7:7 image put f /").assert_failure("Permission denied");
        site.run("k put f /").assert_failure("not permitted");
    }
    assert_eq!(site.find("/", "%P %s"), "f 4");
}

#[test]
fn a_link_to_a_file_that_was_not_replaced_replaces_nothing() {
    let site = Site::new();
    site.write("old.tar", tar("a = old a, b = old b"));
    site.write("new.tar", tar("a = new, b => a"));
    site.sh("keelfs mkfs image --from old.tar; k chattr +a /a");
    site.run("k import new.tar /").assert_failure("/b: kept");
    assert_eq!(site.sh("k cat /a /b"), "old aold b");
}

const OVERWRITES: [&str; 11] = [
    "get /f NAME",
    "export / NAME",
    "cp /f host:NAME",
    "cp -f /f host:NAME",
    "cp -a /f host:NAME",
    "dd if=/f of=host:NAME conv=notrunc",
    "echo x > host:NAME",
    "echo x >> host:NAME",
    "cat /f 2> host:NAME",
    "truncate -s 0 host:NAME",
    "echo x | cp /dev/stdin host:NAME",
];

#[test]
fn nothing_writes_over_the_served_image_under_any_name() {
    let site = Site::new();
    site.sh("keelfs mkfs image --size 8M; ln image hard; ln -s image soft");
    site.sh("keelfs shell image -c 'echo x > /f; mkdir /d /e; cp /f /d/hard; ln -s x /e/image'");
    let before = site.join("image").metadata().unwrap().ino();
    let suite = Suite::serve(site.join("image"), &[]);
    let each = ["image", "hard", "soft"].map(|name| OVERWRITES.map(|it| it.replace("NAME", name)));
    let others = [
        "get /d/. .",
        "get /e/. .",
        "cp -a /e/image host:.",
        "mv /f host:image",
        "ln -sf x host:image",
    ];
    for command in each.as_flattened().iter().map(String::as_str).chain(others) {
        let script = format!("keelfs shell --socket {} -c '{command}'", suite.socket.display());
        site.run(&script).assert_failure("it is the image itself");
    }
    suite.stop();
    site.run("k cat /f >> image").assert_failure("it is the image itself");
    site.run("keelfs run --read-only image export / hard").assert_failure("it is the image itself");
    let after = site.join("image").metadata().unwrap();
    assert_eq!((after.ino(), after.len(), after.nlink()), (before, 8 << 20, 2));

    assert_eq!(
        site.warnings("k put . /copy").matches("left out: it is the image itself").count(),
        2
    );
    assert_eq!(site.find("/copy", "%P"), "soft");
}

#[test]
#[ignore = "needs root for a loop device"]
fn a_served_device_and_the_file_behind_it_are_spared() {
    let site = Site::new();
    site.sh("keelfs mkfs image --size 8M; keelfs shell image -c 'echo x > /f'");
    let device = LoopDevice::attach(&site.join("image"));
    let name = device.0.to_str().unwrap();
    site.sh(&format!("mknod twin b $(stat -c '%Hr %Lr' {name})"));
    for command in [name, "twin", "image"]
        .iter()
        .flat_map(|name| OVERWRITES.map(|it| it.replace("NAME", name)))
    {
        site.run(&format!("keelfs shell {name} -c '{command}'"))
            .assert_failure("it is the image itself");
    }
    drop(device);
    assert_eq!(site.find("/", "%P"), "f");
}

#[test]
fn an_archive_whose_checksum_is_wrong_replaces_and_deletes_nothing() {
    let site = Site::new();
    site.write("old.tar", crate::site::tar("init = old, gone"));
    site.write("file.tar", crate::site::tar("init = new"));
    site.write("layer.tar", crate::site::tar(".wh.gone"));
    site.sh("keelfs mkfs image --from old.tar; gzip file.tar layer.tar");
    for (name, option) in [("file.tar.gz", ""), ("layer.tar.gz", "--layer")] {
        let mut bytes = std::fs::read(site.join(name)).unwrap();
        *bytes.iter_mut().nth_back(7).unwrap() ^= 1;
        site.write("damaged", bytes);
        site.run(&format!("k import {option} damaged /")).assert_failure("checksum");
        assert_eq!(site.sh("k cat /gone /init"), "old");
    }
    site.sh("k import file.tar.gz /; k import --layer layer.tar.gz /");
    assert_eq!((site.find("/", "%P"), site.sh("k cat /init")), ("init".into(), "new".into()));
}

#[test]
fn an_entry_of_any_type_that_fails_leaves_the_old_file_and_the_rest_is_copied() {
    let site = Site::new();
    let big = "x".repeat(5000);
    let too_big = |line: &str| member(line).with("SCHILY.xattr.trusted.big", &big);
    let members = [
        too_big("file = new"),
        too_big("link -> t"),
        Member { kind: EntryType::Fifo, ..too_big("fifo") },
        too_big("dir/"),
        too_big("tree -> t"),
        member("user -> t").with("SCHILY.xattr.user.a", "b"),
        member("acl/").with("SCHILY.xattr.system.posix_acl_default", "malformed"),
        member("unread = new").with("mtime", "soon"),
        member("second => unread"),
        member("to-dir => tree"),
        member("last = new"),
    ];
    let names =
        ["acl", "dir", "fifo", "file", "link", "second", "to-dir/f", "tree/f", "unread", "user"];
    site.write("old.tar", tar(&names.map(|name| format!("{name} = old")).join(", ")));
    site.write("new.tar", tar_of(&members));
    for option in ["", "--layer"] {
        site.sh("keelfs mkfs image --force --size 8M --from old.tar");
        let outcome = site.run(&format!("k import {option} new.tar /"));
        assert_eq!(outcome.assert_failure("must fit one block").stderr.lines().count(), 10);
        assert_eq!(site.sh(&format!("k cat {} last", names.join(" "))), "old".repeat(10) + "new");
        assert_clean(&site.join("image"));
    }
    // The image is not full, so it is not kept as a full one is.
    site.write("big.tar", tar_of(&members[..1]));
    site.run("keelfs mkfs other --size 8M --from big.tar").assert_failure("was not made");
}

#[test]
fn a_directory_with_both_acls_replaces_a_file() {
    let site = Site::new();
    let acl = "user::r-x,user:7:r--,group::r-x,mask::r-x,other::---";
    let directory = member("d/").with("SCHILY.acl.access", acl).with("SCHILY.acl.default", acl);
    site.write("new.tar", tar_of(&[directory.with("SCHILY.xattr.user.a", "b"), member("d/f")]));
    site.sh("keelfs mkfs image --size 8M; k touch /d");
    assert_eq!(site.warnings("k import new.tar /"), "");
    assert_eq!(site.find("/", "%P %y"), "d d, d/f f");
    assert_eq!(debugfs(&site.join("image"), "ea_list /d").matches(" = ").count(), 3);
}

#[test]
fn a_file_that_outgrows_the_format_is_one_failure() {
    let site = Site::new();
    site.write("in.tar", tar(&format!("big = {}, last = new", "n".repeat(1 << 20))));
    site.sh("keelfs mkfs image --type xv6; keelfs shell image -c 'echo old > /big'");
    let said = site.run("k import in.tar /").assert_failure("/big: File too large").stderr;
    assert_eq!(said.matches("too large").count(), 1, "{said}");
    assert_eq!(site.sh("k cat /big /last"), "old\nnew");
}

#[test]
fn a_wrong_checksum_costs_no_file_whatever_the_entry_and_also_through_a_pipe() {
    let site = Site::new();
    site.write("old.tar", tar("f = old, other"));
    site.sh("keelfs mkfs image --size 8M --from old.tar");
    let tail = "t".repeat(1 << 20);
    for entry in ["f/", "f -> x", "f => other", "f = new"] {
        site.write("new", tar(&format!("{entry}, tail = {tail}")));
        site.sh("gzip -1f new");
        let mut bytes = std::fs::read(site.join("new.gz")).unwrap();
        *bytes.iter_mut().nth_back(7).unwrap() ^= 1;
        site.write("bad", bytes);
        for script in ["k import bad /", "k import - / < bad", "cat bad | k import /dev/stdin /"] {
            site.run(script).assert_failure("checksum");
            assert_eq!(site.find("/", "%P %y %s"), "f f 3, other f 0", "{entry}: {script}");
        }
    }
    // With room for the rest of the stream, for a part of it, and for none.
    let suite = Suite::serve(site.join("image"), &[]);
    for (start, warnings) in [("", 0), ("ulimit -f 300;", 1), ("TMPDIR=/nowhere", 1)] {
        let shell = format!("keelfs shell --socket {} -c", suite.socket.display());
        let said = site.warnings(&format!("{start} {shell} 'import - /' < new.gz"));
        assert_eq!(said.matches("no room to verify").count(), warnings, "{start}");
        assert_eq!(suite.shell("cat /f /tail; rm /tail").stdout, format!("new{tail}"));
    }
    suite.stop();
}

#[test]
#[ignore = "needs cpio"]
fn a_cpio_member_with_a_wrong_checksum_fails_alone() {
    let site = Site::new();
    site.write("old.tar", tar("a = old, b = old"));
    site.sh("keelfs mkfs image --size 8M --from old.tar; printf MARK > a; printf new > b
             ls a b | cpio -o -H crc | sed s/MARK/DARK/ > bad");
    site.run("k import bad /").assert_failure("a: the archive is damaged");
    assert_eq!(site.sh("k cat /a /b"), "oldnew");
}

#[test]
fn a_link_replaces_a_file_only_if_its_own_target_was_copied() {
    let site = Site::new();
    site.write("old.tar", tar("d/to-bad = old, d/to-good = old"));
    let bad = member("bad = new").with("SCHILY.xattr.trusted.big", &"x".repeat(5000));
    let rest = ["good = new", "to-bad => bad", "to-good => good"].map(member);
    site.write("new.tar", tar_of(&[&[bad], &rest[..]].concat()));
    site.sh("keelfs mkfs image --size 8M --from old.tar");
    site.run("k import new.tar /d").assert_failure("/d/to-bad: kept");
    assert_eq!(site.sh("k cat /d/to-bad /d/to-good"), "oldnew");
}

#[test]
fn a_cpio_name_whose_data_was_refused_empties_no_file() {
    let site = Site::new();
    site.write("old.tar", tar("QQ = old, b => QQ"));
    site.sh(
        "keelfs mkfs image --size 8M --from old.tar; k export / a.cpio; sed s/QQ/../ a.cpio > bad",
    );
    site.run("k import bad /").assert_failure("b: its data belongs to another");
    assert_eq!(site.sh("k cat /b"), "old");
}

#[test]
fn a_wrong_checksum_opens_and_closes_no_directory() {
    let site = Site::new();
    site.write("old.tar", tar_of(&[member("top/"), member("top/d/").mode(0o700)]));
    site.sh("keelfs mkfs image --size 8M --from old.tar");
    let tail = member(&format!("tail = {}", "t".repeat(1 << 20)));
    site.write("new", tar_of(&[member("./").mode(0o700), member("d/").mode(0o777), tail]));
    site.sh("gzip -1 new");
    let mut bytes = std::fs::read(site.join("new.gz")).unwrap();
    *bytes.iter_mut().nth_back(7).unwrap() ^= 1;
    site.write("bad", bytes);
    site.run("k import bad /top").assert_failure("checksum");
    assert_eq!(site.find("/", "%P %m"), "top 755, top/d 700");
    site.sh("k import new.gz /top");
    assert_eq!(site.find("/", "%P %m"), "top 700, top/d 777, top/tail 755");
}

#[test]
fn a_layers_entry_that_fails_takes_nothing_from_a_directory() {
    let site = Site::new();
    let labelled = member("d/").with("SCHILY.xattr.user.a", "old");
    site.write("old.tar", tar_of(&[labelled, member("d/f")]));
    site.sh("keelfs mkfs image --size 4M --from old.tar");
    let link = |len| member("d -> x").with("linkpath", &"x".repeat(len));
    let big = member("d/").mode(0o777).with("SCHILY.xattr.user.a", &"x".repeat(5000));
    for (entry, first, cause) in [
        (link(4095), "", "too long"),
        (big, "", "must fit one block"),
        (link(200), "k dd if=/dev/zero of=/fill bs=1k || true;", "the old one is kept"),
    ] {
        site.write("new.tar", tar_of(&[entry]));
        site.run(&format!("{first} k import --layer new.tar /")).assert_failure(cause);
        assert_eq!(site.find("/d", "%P"), "f", "{cause}");
        assert!(debugfs(&site.join("image"), "ea_list /d").contains("\"old\""), "{cause}");
    }
}

#[test]
fn a_directory_that_a_layer_lists_twice_keeps_its_label() {
    let site = Site::new();
    let labelled = member("d/").with("SCHILY.xattr.security.selinux", "first");
    site.write("new.tar", tar_of(&[labelled, member("d/")]));
    site.sh("keelfs mkfs image --size 8M; k import --layer new.tar /");
    assert!(debugfs(&site.join("image"), "ea_list /d").contains("first"));
}

#[test]
fn a_link_to_its_own_name_needs_a_file_there() {
    let site = Site::new();
    site.write("new.tar", tar("f = new, f => f, gone => gone"));
    site.sh("keelfs mkfs image --size 8M");
    site.run("k import --layer new.tar /").assert_failure("cannot link to gone");
    assert_eq!(site.find("/", "%P %s"), "f 3");
}
