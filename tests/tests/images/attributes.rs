//! Extended attributes as others store them: in the inode, in a block, and in a shared block.

use keelfs_tests::tree::assert_same_tree;
use keelfs_tests::{LoopMount, debugfs};

use crate::fixtures::Folder;

/// `u::rw,u:100000:r,g::r,m::r,o::-` in the form of Linux's system calls.
fn acl() -> Vec<u8> {
    let entries: [(u16, u16, u32); 5] =
        [(1, 6, !0), (2, 4, 100_000), (4, 4, !0), (0x10, 4, !0), (0x20, 0, !0)];
    let encode = |(tag, bits, id): (u16, u16, u32)| {
        (u64::from(id) << 32 | u64::from(bits) << 16 | u64::from(tag)).to_le_bytes()
    };
    [2, 0, 0, 0].into_iter().chain(entries.into_iter().flat_map(encode)).collect()
}

#[test]
fn a_shared_block_is_copied_before_it_changes_and_freed_by_its_last_user() {
    let folder = Folder::default();
    folder.sh("mkdir tree; touch tree/a tree/b tree/c");
    folder.mke2fs("4M", "-t ext2 -b 1024 -I 128 -d tree");
    let stat = debugfs(&folder.image(), "ea_set a user.colour red\nstat a");
    let block = stat.split("File ACL: ").nth(1).unwrap().split_whitespace().next().unwrap();
    let share =
        ["b", "c"].map(|name| format!("sif {name} file_acl {block}\nsif {name} blocks 2\n"));
    debugfs(&folder.image(), &format!("{}zap_block -o 4 -l 1 -p 3 {block}", share.concat()));
    folder.assert_clean();

    folder.shell("setfattr -n user.colour -v blue a; rm b").assert_success();
    folder.assert_clean();
    let values = debugfs(&folder.image(), "ea_get a user.colour\nea_get c user.colour");
    assert!(values.split_once("blue").unwrap().1.contains("red"), "{values}");
    folder.shell("rm a c").assert_success();
    folder.assert_clean();
}

#[test]
#[ignore = "needs root and a loop device"]
fn labels_capabilities_and_acls_cross_to_linux_and_back() {
    let capability = [&[1, 0, 0, 2, 0, 0x20][..], &[0; 14]].concat();
    for options in ["-t ext4", "-t ext4 -O inline_data", "-t ext4 -I 128", "-t ext3 -I 128"] {
        let folder = Folder::default();
        folder.mke2fs("16M", options);
        let mount = LoopMount::new(&folder.image(), "rw");
        let top = mount.path().display().to_string();
        folder.sh(&format!("mkdir {top}/old; for n in 1 2 3 4; do echo $n > {top}/old/$n; done"));
        for path in ["1", "2", "3", "4"].map(|name| mount.join("old").join(name)) {
            xattr::set(&path, "security.selinux", b"system_u:object_r:bin_t:s0\0").unwrap();
            xattr::set(&path, "security.capability", &capability).unwrap();
            xattr::set(&path, "system.posix_acl_access", &acl()).unwrap();
            xattr::set(&path, "user.é", &[7; 300]).unwrap();
            xattr::set(&path, "trusted.empty", b"").unwrap();
        }
        xattr::set(mount.join("old"), "system.posix_acl_default", &acl()).unwrap();
        folder.sh(&format!("cp -a {top}/old expected"));
        drop(mount);
        folder.assert_clean();

        let script = "cp -a old new; get old got; setfattr -n user.é -v new old/1; rm old/2";
        folder.shell(&script.replace("; ", "\n")).assert_success();
        folder.assert_clean();
        let mount = LoopMount::new(&folder.image(), "ro");
        assert_same_tree(&folder.join("expected"), &folder.join("got"));
        assert_same_tree(&folder.join("expected"), &mount.join("new"));
        assert_eq!(xattr::get(mount.join("old/1"), "user.é").unwrap().unwrap(), b"new");
        assert_eq!(xattr::get(mount.join("old/3"), "user.é").unwrap().unwrap(), [7; 300]);
    }
}
