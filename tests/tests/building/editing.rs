//! `edit`, `lsattr` and `chattr`.

use keelfs_tests::{LoopMount, Suite, debugfs};

use crate::site::{Site, member, tar_of};

fn site() -> Site {
    let site = Site::new();
    let file = member("d/f = old\n").mode(0o4750).with("uid", "7").with("SCHILY.xattr.user.a", "b");
    site.write("in.tar", tar_of(&[file, member("link -> d/f"), member("d/.hidden")]));
    site.sh("keelfs mkfs image --size 8M --from in.tar");
    site
}

#[test]
fn an_edit_changes_the_text_and_keeps_the_rest() {
    let site = site();
    site.sh("k chattr +d /d/f; EDITOR='sed -i s/old/new/' k edit /link");
    assert_eq!(
        site.find("/", "%P %y %m %U"),
        "d d 755 0, d/.hidden f 755 0, d/f f 4750 7, link l 777 0"
    );
    let found = site.sh("k cat /d/f; k lsattr /d/f; k getfattr --only-values -n user.a /d/f");
    assert_eq!(found, "new\n------d-------e------- /d/f\nb");
    assert_eq!(
        site.sh("EDITOR='echo fresh >' k edit /new; k cat /new; k stat -c %a /new"),
        "fresh\n644\n"
    );
}

#[test]
fn an_edit_that_fails_or_changes_nothing_leaves_the_file() {
    let site = site();
    let stat = || debugfs(&site.join("image"), "stat /d/f");
    let before = stat();
    site.sh("EDITOR=true k edit /d/f");
    site.run("EDITOR='f() { echo half > $1; false; }; f' k edit /d/f")
        .assert_failure("nothing is saved");
    site.run("EDITOR=true keelfs run --read-only image edit /d/f").assert_failure("Read-only");
    site.run("EDITOR=true k edit /d").assert_failure("not a regular file");
    let grow = "mkdir tmp; TMPDIR=$PWD/tmp EDITOR='head -c 9M /dev/urandom >' k edit /d/f";
    site.run(grow).assert_failure("the old one is kept").assert_failure("kept on the host");
    assert_eq!((stat(), site.sh("cat tmp/*/f | wc -c")), (before, "9437184\n".into()));
}

#[test]
fn an_edit_spares_another_client_s_change_on_a_format_without_times() {
    let site = Site::new();
    site.sh("keelfs mkfs image --type xv6; keelfs shell image -c 'echo 1 > f'; mkdir tmp");
    let suite = Suite::serve(site.join("image"), &[]);
    let shell = format!("keelfs shell --socket {} -c", suite.socket.display());
    site.write("editor", format!("{shell} 'echo 2 > f'; echo mine >> $1"));
    site.run(&format!("TMPDIR=$PWD/tmp {shell} \"edit --with 'sh editor' f\""))
        .assert_failure("changed by someone else");
    assert_eq!(site.sh(&format!("{shell} 'cat f'; cat tmp/*/f")), "2\n1\nmine\n");
}

#[test]
fn flags_are_set_listed_and_obeyed() {
    let site = site();
    site.sh("k chattr -R +dA /d; k chattr +i -d /d/f");
    assert_eq!(site.sh("k lsattr /d"), "----i--A------e------- /d/f\n");
    assert!(debugfs(&site.join("image"), "stat /d/f").contains("Flags: 0x80090"));
    site.run("k rm /d/f").assert_failure("not permitted");
    site.run("keelfs run --as 7:0 image chattr -i /d/f").assert_failure("not permitted");
    assert_eq!(
        site.sh("k chattr = /d/f; k lsattr /d/f; k rm /d/f"),
        "--------------e------- /d/f\n"
    );
    for misuse in ["+q /d", "-e /d", "/d", "+i"] {
        assert_eq!(site.run(&format!("k chattr {misuse}")).code, Some(2), "{misuse}");
    }
}

#[test]
#[ignore = "needs root for a loop device"]
fn linux_lists_the_same_flags() {
    let site = site();
    site.sh("k chattr +suSDadAtT /d; k chattr +i /d/f");
    for options in ["-d d", "d/f d/.hidden", "-ld d"] {
        let ours = site.sh(&format!("k lsattr {options}"));
        let linux = LoopMount::new(&site.join("image"), "ro");
        assert_eq!(ours, site.sh(&format!("cd {}; lsattr {options}", linux.path().display())));
    }
}
