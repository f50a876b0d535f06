//! Archives as other people's tools make them, and as other people's tools read ours.

use keelfs_tests::tree::{assert_same_tree, make_awkward_tree, unlock_tree};
use keelfs_tests::{Suite, debugfs};

use crate::site::{Site, member, tar, tar_of};

#[test]
fn names_are_looked_up_in_the_images_own_accounts_wherever_those_come() {
    let site = Site::new();
    let acl = "user::rwx,user:daemon:r--,group::r-x,group:adm:r-x,mask::r-x,other::---";
    let named = [
        member("journal/").mode(0o750).with("SCHILY.acl.access", acl),
        member("by-name").mode(0o4755).with("uname", "daemon").with("gname", "adm"),
        member("by-number").with("uid", "5").with("uname", "daemon").with("gname", "wheel"),
    ];
    let accounts =
        [member("etc/passwd = daemon:x:770:1::/:"), member("etc/group = adm:x:990:\nwheel:x:10:")];
    site.write("named.tar", tar_of(&named));
    site.write("accounts.tar", tar_of(&accounts));
    site.write("both.tar", tar_of(&[&named[..], &accounts].concat()));
    for script in [
        "keelfs mkfs image --from both.tar",
        "keelfs mkfs image --force --from named.tar --from accounts.tar",
        "keelfs mkfs image --force --from accounts.tar; k import named.tar /",
    ] {
        assert_eq!(site.warnings(script), "");
        assert_eq!(site.sh("k stat -c '%a %u:%g' /by-name /by-number"), "4755 770:990\n755 5:0\n");
        let stored = site.sh("k getfattr -e hex -n system.posix_acl_access /journal");
        assert!(
            stored.contains("0200040002030000") && stored.contains("08000500de030000"),
            "{stored}"
        );
    }
    // The host has both names.
    site.run("keelfs mkfs other --from named.tar").assert_failure("user:daemon:r--");
}

#[test]
fn an_attribute_without_a_namespace_is_a_warning() {
    let site = Site::new();
    let file = member("f = x").with("SCHILY.xattr.com.apple.ResourceFork", &"r".repeat(70_000));
    let file = file
        .with("LIBARCHIVE.xattr.com.apple.provenance", "AQAA")
        .with("LIBARCHIVE.xattr.user.a", "Yg");
    site.write("mac.tar", tar_of(&[file]));
    let warnings = site.warnings("keelfs mkfs image --from mac.tar");
    assert!(
        warnings.contains("com.apple.provenance") && warnings.contains("ResourceFork"),
        "{warnings}"
    );
    assert!(debugfs(&site.join("image"), "ea_list /f").contains("user.a (1) = \"b\""));
}

#[test]
fn export_compresses_as_the_name_promises_or_refuses() {
    let site = Site::new();
    site.write("in.tar", tar("f = text"));
    site.sh("keelfs mkfs image --from in.tar");
    for (name, magic) in [("a.TGZ", 0x1f), ("a.tar.xz", 0xfd), ("a.txz", 0xfd), ("a.tar.bz2", b'B')]
    {
        assert_eq!(
            site.sh(&format!("k export / {name}; k import - /{name} < {name}; k cat /{name}/f")),
            "text"
        );
        assert_eq!(std::fs::read(site.join(name)).unwrap()[0], magic);
        site.run(&format!("head -c -3 {name} > cut; k import cut /cut"))
            .assert_failure("truncated");
    }
    for name in ["a.tar.lz4", "a.tar.lzma", "a.tar.Z", "a.zip"] {
        site.run(&format!("k export / {name}")).assert_failure("cannot write");
        assert!(!site.join(name).exists());
    }
}

#[test]
fn a_file_of_the_hosts_sys_is_copied() {
    let site = Site::new();
    site.sh("f=/sys/devices/system/cpu/online; keelfs mkfs image --size 8M; k put $f /f; k cat /f | cmp - $f");
}

#[test]
#[ignore = "needs bsdtar, bzip2, cpio, xz and zstd"]
fn other_tools_make_what_we_read_and_read_what_we_make() {
    let site = Site::new();
    make_awkward_tree(&site.join("tree"));
    // cpio has neither holes nor fractions, and its times are from 1970 to 2106.
    site.sh(
        "cd tree; rm sparse hole large; touch e1; ln e1 e2; find . -exec touch -h -d @1000 {} +",
    );
    let list = "find . -print0 | sort -z |";
    for make in [
        format!("{list} cpio -0o -H newc"),
        format!("{list} cpio -0o -H crc | xz -0"),
        "find . -depth -print0 | cpio -0o -H newc | gzip -1".into(),
        "bsdtar --format newc -cjf - .".into(),
        "echo . | cpio -o -H newc; bsdtar --format newc -cf - . | zstd".into(),
        "echo . | cpio -o -H newc | gzip; bsdtar --format newc -cf - .".into(),
        "bsdtar --zstd -cf - . | cat".into(),
        "tar -c . | split -b 1M --filter 'bzip2 -1'".into(),
        "tar -c . | split -b 1M --filter 'xz -0'".into(),
    ] {
        site.sh(&format!(
            "(cd tree; {make}) > in; keelfs mkfs image --force --from in; k get / copy"
        ));
        assert_same_tree(&site.join("tree"), &site.join("copy"));
        unlock_tree(&site.join("copy"));
        site.sh("rm -r copy");
    }
    unlock_tree(&site.join("tree"));
    site.sh("k touch /$(printf '\\351%.0s' $(seq 120)); k rm -r /many; k export / out.tar.xz; xz -t out.tar.xz");
    assert_eq!(site.warnings("LC_ALL=C.UTF-8 bsdtar -tf out.tar.xz"), "");
    site.run("echo in | cpio -o -H odc | k import - /").assert_failure("cpio -H newc");
    for pack in ["zstd --long=31", "xz --lzma2=preset=0,dict=200MiB"] {
        let refused = site.run(&format!("tar -c in | {pack} > wide; k import wide /"));
        assert!(!refused.assert_failure("128 MiB of memory").stderr.contains("damaged"));
    }
}

#[test]
#[ignore = "needs fakeroot, attr and libcap2-bin"]
fn what_fakeroot_pretends_is_kept() {
    let site = Site::new();
    let pretend = "chown 7:8 t/ping; setcap cap_net_raw+ep t/ping; setfattr -hn security.selinux -v label t/link; mknod t/null c 1 3";
    let copy = "keelfs mkfs image --from t; keelfs run image put t /put; keelfs run image cp -a host:t /cp";
    site.sh(&format!(
        "mkdir t; echo x > t/ping; ln -s ping t/link; fakeroot sh -ec '{pretend}; {copy}'"
    ));
    assert_eq!(site.sh("getfattr -hdm - t/ping t/link"), "");
    for top in ["", "/put", "/cp"] {
        let found =
            debugfs(&site.join("image"), &format!("ea_list {top}/ping\nea_list {top}/link"));
        assert!(found.contains("security.capability") && found.contains("label"), "{top}: {found}");
        let found =
            site.sh(&format!("k stat -c %u:%g {top}/ping; k stat -c '%F %t:%T' {top}/null"));
        assert_eq!(found, "7:8\ncharacter special file 1:3\n");
    }
}

#[test]
fn export_writes_the_format_that_the_name_promises_or_refuses() {
    let site = Site::new();
    site.write("in.tar", tar("TRAILER!!! = odd, d/f = text, d/hard => d/f, link -> d/f"));
    site.sh("keelfs mkfs image --from in.tar; k mkfifo /fifo");
    let format = "%P %y %m %U %n %s %l";
    for export in [
        "k export / a.cpio; cat a.cpio",
        "k export / a.CPIO.gz; gzip -dc a.CPIO.gz",
        "k export / a.cpgz; gzip -dc < a.cpgz",
        "k export -z / a.cpio; gzip -dc < a.cpio",
        "k export --format cpio / initrd.img; cat initrd.img",
        "k export --format=cpio / -",
    ] {
        assert_eq!(site.sh(&format!("({export}) > plain; head -c 6 plain")), "070701", "{export}");
        let before = site.find("/", format);
        site.sh("keelfs mkfs image --force --from plain");
        assert_eq!(site.find("/", format), before);
    }
    for operands in ["/ a.iso", "/ a.squashfs", "/ a.iso.gz", "-z / a.zip"] {
        site.run(&format!("k export {operands}")).assert_failure("cannot write");
    }
    site.sh(
        "keelfs shell image -c 'truncate -s 4G /big; ln /big /big2; setfattr -n user.a -v b /d'",
    );
    let outcome = site.run("k export / a.cpio").assert_failure("big: cpio cannot hold");
    outcome.assert_failure("big2: its other name").assert_failure("no extended attributes");
}

#[test]
#[ignore = "needs bsdtar and cpio"]
fn other_tools_unpack_our_cpio() {
    let site = Site::new();
    make_awkward_tree(&site.join("tree"));
    let times = "find . -exec touch -h -d @1000 {} +";
    site.sh(&format!(
        "(cd tree; rm sparse hole large; touch e1; ln e1 e2; truncate -s 1M gap; echo x >> gap; {times})
         keelfs mkfs image --from tree; k export / out.cpio
         cp -a --sparse=never tree/gap gap; mv gap tree; touch -d @1000 tree"
    ));
    for unpack in ["cpio -idm <", "bsdtar -xpf"] {
        // cpio restores the times of neither directories nor symlinks.
        site.sh(&format!(
            "mkdir copy; cd copy; {unpack} ../out.cpio; rmdir lost+found; chmod --reference ../tree .
             find . ! -type f -exec touch -h -d @1000 {{}} +"
        ));
        assert_same_tree(&site.join("tree"), &site.join("copy"));
        unlock_tree(&site.join("copy"));
        site.sh("rm -r copy");
    }
    unlock_tree(&site.join("tree"));
}

#[test]
fn an_owner_that_linux_cannot_use_matters_only_if_it_is_kept() {
    let site = Site::new();
    let numbers = [("a", "gid", "4294967295"), ("b", "uid", "99999999999"), ("c", "uid", "-2")];
    site.write("in.tar", tar_of(&numbers.map(|(name, key, id)| member(name).with(key, id))));
    let said = site.run("keelfs mkfs image --from in.tar").assert_failure("--root-owned").stderr;
    assert_eq!(said.matches("too large").count(), 3, "{said}");
    site.sh("keelfs mkfs image --from in.tar --root-owned");
    assert_eq!(site.find("/", "%P %U:%G"), "a 0:0, b 0:0, c 0:0");
}

#[test]
fn the_order_of_an_archive_changes_neither_the_tree_nor_much_the_work() {
    let site = Site::new();
    let paths = (1..=100).flat_map(|depth| {
        ["a", "b"].map(|top| format!("{top}{}", "/d".repeat(depth))).map(|folder| {
            let time = depth.to_string();
            [
                member("x/").with("path", &folder).with("mtime", &time),
                member("x").with("path", &format!("{folder}/f")),
            ]
        })
    });
    let alternating = Vec::from_iter(paths.flatten());
    let mut sorted = alternating.clone();
    sorted.sort_by_key(|member| member.records[0].1.as_bytes()[0]);
    let [(tree, few), (same_tree, more)] = [sorted, alternating].map(|members| {
        site.write("in.tar", tar_of(&members));
        site.sh("keelfs mkfs image --force --size 8M");
        let suite = Suite::serve(site.join("image"), &[]);
        suite.shell(&format!("import {} /", site.join("in.tar").display())).assert_success();
        let requests = suite.status()["counters"]["requests"].as_u64().unwrap();
        suite.stop();
        (site.find("/a /b", "%P %m %T@"), requests)
    });
    assert_eq!(tree, same_tree);
    assert!(few > 400 && more < 3 * few, "{few} requests in order, {more} alternating");
}
