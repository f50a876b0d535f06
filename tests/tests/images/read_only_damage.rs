//! With `--read-only`, damage costs only the files that it touches.

use keelfs_tests::{debugfs, run};

use crate::fixtures::{FIXED_IDS, Folder, assert_same_contents};

/// 300 names fill 12 blocks. The image is also at `sound`.
fn with_many_names(options: &str) -> Folder {
    let folder = Folder::default();
    folder.sh("mkdir -p tree/d; cd tree/d; for n in $(seq 100 399); do echo $n > a-name-of-quite-some-length-$n; done");
    folder.mke2fs("8M", &format!("-t ext4 -b 1024 -g 2048 -N 2048 -d tree {FIXED_IDS} {options}"));
    folder.sh("cp image sound");
    folder
}

fn damage(folder: &Folder, commands: &str) {
    folder.sh("cp sound image; rm -rf out");
    debugfs(&folder.image(), commands);
}

#[test]
fn tables_that_no_file_needs_cost_nothing_and_still_fail_a_check() {
    let folder = with_many_names("");
    for commands in [
        "zap_block -f <8> -p 85 0",
        "clri <8>",
        "ssv journal_inum 0\nssv journal_dev 0x801",
        "set_bg 0 inode_bitmap_csum 1\nset_bg 0 checksum calc",
        "freei d",
        "set_bg 3 checksum 1",
    ] {
        damage(&folder, commands);
        folder.keelfs("run --read-only image get / out").assert_success();
        assert_same_contents(&folder.join("tree"), &folder.join("out"));
        assert_eq!(folder.keelfs("check image").code, Some(1), "{commands}");
    }
    folder.keelfs("run image mkdir new").assert_failure("group 3");
}

#[test]
fn a_bad_block_costs_only_its_own_names() {
    let folder = with_many_names("");
    for (is_indexed, block, lost) in
        [(false, 0, 1..40), (false, 5, 1..40), (true, 5, 1..40), (true, 0, 0..1)]
    {
        if is_indexed {
            folder.sh("e2fsck -fyD sound || test $? = 1");
        }
        damage(&folder, &format!("zap_block -f d -o 40 -l 1 -p 1 {block}"));
        let listed =
            folder.keelfs("run --read-only image ls d").assert_failure("wrong checksum").stdout;
        assert!(lost.contains(&(300 - listed.lines().count())), "{block}: {listed}");
        for copy in ["get d out", "cp -a d host:out"] {
            folder.sh("rm -rf out");
            folder
                .keelfs(&format!("run --read-only image {copy}"))
                .assert_failure("wrong checksum");
            assert_eq!(
                folder.sh("cd out; for name in *; do cmp $name ../tree/d/$name; echo $name; done"),
                listed
            );
        }
    }
}

#[test]
fn a_bad_inode_or_attribute_block_costs_only_itself() {
    let folder = with_many_names("-O ^filetype");
    let [first, second] =
        [100, 101].map(|number| format!("d/a-name-of-quite-some-length-{number}"));
    damage(&folder, &format!("sif {first} mode 0\nsif {second} file_acl 5"));
    for copy in ["get d out", "cp -a d host:out"] {
        folder.sh("rm -rf out");
        folder
            .keelfs(&format!("run --read-only image {copy}"))
            .assert_failure(&first)
            .assert_failure("length-101: ");
        assert_eq!(folder.sh("cat out/*"), folder.sh("seq 101 399"));
    }
}

#[test]
fn what_stops_a_start_is_named_with_the_way_out() {
    let folder = with_many_names("");
    for (commands, cause) in [
        ("clri <2>", "root"),
        ("set_bg 0 checksum 1", "descriptor of group 0"),
        ("zap_block -o 120 -l 1 -p 1 1", "superblock has a wrong checksum"),
    ] {
        damage(&folder, commands);
        for options in ["", "--read-only"] {
            let said = folder
                .keelfs(&format!("run {options} image ls"))
                .assert_failure("keelfs rescue")
                .stderr;
            assert!(said.contains(cause) || said.contains("inode 2"), "{said}");
        }
    }
}

#[test]
#[ignore = "needs root for FUSE"]
fn a_mount_lists_the_names_behind_a_bad_first_block() {
    let folder = with_many_names("");
    damage(&folder, "zap_block -f d 0");
    let listed = run(folder.command("exec --read-only image -- ls d").env("LC_ALL", "C"));
    let expected = folder.keelfs("run --read-only image ls d").stdout;
    assert!(
        listed.stderr.contains("Structure needs cleaning") && expected.lines().count() > 250,
        "{listed:?}"
    );
    assert_eq!(listed.stdout, expected);
}
