//! Replacing a file of the host does not change who may open it.

use std::io::Write;
use std::process::Stdio;

use crate::site::{Site, member, tar_of};

/// Each replaces the image `out/old` with a new file.
const REPLACERS: [&str; 3] = [
    "keelfs mkfs out/old --force --size 8M",
    "keelfs resize out/old 8M",
    "keelfs run --read-only image export / out/old",
];

fn site() -> Site {
    let site = Site::new();
    site.sh("mkdir t out; echo new > t/f; chmod 640 t/f; keelfs mkfs image --from t");
    site
}

const FRESH: &str = "rm -f out/old; keelfs mkfs out/old --size 16M";

#[test]
fn a_kill_of_mkfs_leaves_the_old_file_and_no_other_name() {
    let site = site();
    site.sh("echo old > out/old");
    let archive = tar_of(&[member(&format!("f = {}", "n".repeat(4 << 20)))]);
    let mut mkfs = site.command("exec keelfs mkfs out/old --force --size 16M --from -");
    let mut mkfs = mkfs.stdin(Stdio::piped()).spawn().unwrap();
    // A pipe holds far less, so the copy has begun.
    mkfs.stdin.as_mut().unwrap().write_all(&archive[..3 << 20]).unwrap();
    mkfs.kill().unwrap();
    mkfs.wait().unwrap();
    assert_eq!(site.sh("ls -A out; cat out/old"), "old\nold\n");
}

#[test]
#[ignore = "needs root, setfacl and setfattr"]
fn the_owner_the_mode_the_acl_and_the_attributes_stay() {
    let site = site();
    site.sh("setfacl -d -m u:77:rwx out");
    let show = "getfacl -n out/old; getfattr -d -m - out/old; stat -c %a out/old";
    for acl in ["-b", "-b -m u:1234:rw,g::-,g:55:r"] {
        for command in REPLACERS {
            site.sh(&format!(
                "{FRESH}; chown 12:34 out/old; setfacl {acl} out/old; chmod 660 out/old
                 setfattr -n user.origin -v kept out/old; setfattr -n trusted.t -v too out/old"
            ));
            let (before, inode) = (site.sh(show), site.sh("stat -c %i out/old"));
            assert_eq!(site.warnings(command), "");
            assert_eq!(site.sh(show), before, "{command}");
            assert_ne!(site.sh("stat -c %i out/old"), inode, "{command}");
        }
    }
}

#[test]
#[ignore = "needs setfacl and setfattr"]
fn get_gives_the_mode_of_its_source_and_keeps_other_attributes_like_cp() {
    let site = site();
    site.sh("setfacl -d -m u:77:rwx out");
    let show = "getfacl -cn out/f; getfattr -d out/f; cat out/f";
    let old = "rm -f out/f; echo old > out/f; setfattr -n user.origin -v kept out/f";
    let wanted = site.sh(&format!("{old}; cp -a t/f out; {show}"));
    assert!(wanted.contains("user.origin") && !wanted.contains("77"), "{wanted}");
    for command in ["get /f out/f", "get /f out"] {
        assert_eq!(site.sh(&format!("{old}; k {command}; {show}")), wanted, "{command}");
    }
}

#[test]
#[ignore = "needs root, setpriv and setfacl"]
fn a_user_who_cannot_keep_the_owner_opens_the_file_to_nobody_new() {
    let site = site();
    keelfs_tests::suite::copy_keelfs_to(&site.join("keelfs"));
    site.sh("chmod 755 . keelfs; chmod 777 out");
    // The old owner, and members of the old group, the new, a named one, two of them, and none.
    let probe = r#"for who in 12:9 7:34 7:500 7:55 7:55,500 7:9; do for how in r w; do
        setpriv --reuid=${who%:*} --regid=9 --groups=${who#*:} test -$how out/old && echo $who $how
    done; done; true"#;
    let cases = [
        ("500:34", "u::rw,g::r,o::-", "500", "600 500:500"),
        ("500:34", "u::rw,g::-,o::r", "500", "600 500:500"),
        ("500:34", "u::rw,g::rw,o::r", "500", "644 500:500"),
        ("12:34", "u::rw,g::rw,o::-", "34", "660 500:34"),
        ("12:34", "u::r,g::rw,o::-", "34", "440 500:34"),
        ("12:34", "u::rw,u:500:rw,g::r,g:55:-,o::r", "500", "664 500:500"),
    ];
    let commands = REPLACERS.into_iter().cycle();
    for ((owner, acl, groups, wanted), command) in cases.into_iter().zip(commands) {
        site.sh(&format!("{FRESH}; chown {owner} out/old; setfacl --set {acl} out/old"));
        let before = site.sh(probe);
        let said = site
            .warnings(&format!("setpriv --reuid=500 --regid=500 --groups={groups} ./{command}"));
        assert!(said.contains("only root could give it its old owner"), "{command}: {said}");
        assert_eq!(site.sh("stat -c '%a %u:%g' out/old").trim(), wanted, "{command}, {acl}");
        for right in site.sh(probe).lines() {
            assert!(before.lines().any(|it| it == right), "{command}, {acl}: {right} is new");
        }
    }
}

#[test]
#[ignore = "needs root"]
fn get_keeps_the_old_file_if_the_new_one_cannot_have_its_attributes() {
    let site = site();
    // debugfs stores what Linux refuses.
    site.sh("echo old > out/f");
    site.sh("debugfs -w -R 'ea_set /f security.capability x' image");
    for command in ["get /f out", "get /f out/f"] {
        site.run(&format!("k {command}")).assert_failure("attribute security.capability");
    }
    assert_eq!(site.sh("ls -A out; cat out/f"), "f\nold\n");
}
