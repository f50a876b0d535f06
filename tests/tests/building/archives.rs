//! Archives as other people's tools make them, and as other people's tools read ours.

use keelfs_tests::debugfs;
use keelfs_tests::tree::{assert_same_tree, make_awkward_tree, unlock_tree};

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
