//! States that only a running kernel leaves: orphans, fast commits and encrypted files.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;

use keelfs_tests::{LoopMount, debugfs};

use crate::fixtures::{Folder, assert_same_contents, digest, noise};

#[test]
fn the_orphan_list_is_finished() {
    let folder = Folder::with_tree();
    folder.mke2fs("32M", "-t ext4 -d tree");
    let number = |name| folder.shell(&format!("stat -c %i {name}")).assert_success().stdout;
    let (deleted, cut) = (number("islands"), number("files/large"));
    let script = format!(
        "sif islands links_count 0\nsif islands dtime @{cut}unlink islands\n\
         sif files/large size 5000\nssv last_orphan {deleted}"
    );
    debugfs(&folder.image(), &script);
    folder.keelfs("check image").assert_success();
    folder.sh("rm tree/islands; truncate -s 5000 tree/files/large");
    folder.assert_reads_as("tree");
    assert_eq!(folder.superblock("First orphan inode"), "");
    folder.assert_clean();
}

/// Mounts a new image, and leaves `image` as a power cut after `work` would.
fn cut_power_after<T>(folder: &Folder, options: &str, work: impl FnOnce(&LoopMount) -> T) {
    folder.mke2fs("32M", options);
    folder.sh("mv image mounted");
    let mount = LoopMount::new(&folder.join("mounted"), "rw,commit=600,noinit_itable");
    let open_files = work(&mount);
    folder.sh("cp mounted image");
    drop(open_files);
}

#[test]
#[ignore = "needs root and a loop device"]
fn orphans_that_linux_left_are_freed() {
    for feature in ["orphan_file", "^orphan_file"] {
        let folder = Folder::default();
        cut_power_after(&folder, &format!("-t ext4 -O {feature}"), |mount| {
            fs::create_dir(mount.join("folder")).unwrap();
            let mut open = vec![File::open(mount.join("folder")).unwrap()];
            fs::remove_dir(mount.join("folder")).unwrap();
            for seed in 0..300 {
                fs::write(mount.join("file"), noise(seed, 3000)).unwrap();
                open.push(File::open(mount.join("file")).unwrap());
                fs::remove_file(mount.join("file")).unwrap();
            }
            nix::unistd::syncfs(&open[0]).unwrap();
            open
        });
        let used_inodes = || {
            let report = folder.keelfs("check image").assert_success().stdout;
            report.split(' ').nth(2).unwrap().parse::<u32>().unwrap()
        };
        let before = used_inodes();
        assert_eq!(folder.keelfs("run image ls").assert_success().stdout, "lost+found\n");
        folder.assert_clean();
        assert_eq!(before - used_inodes(), 301);
        assert!(!folder.superblock("Filesystem features").contains("orphan_present"));
    }
}

#[test]
#[ignore = "needs root and a loop device"]
fn fast_commits_that_need_replay_are_refused_until_linux_has_replayed_them() {
    let folder = Folder::default();
    cut_power_after(&folder, "-t ext4 -b 4096 -O fast_commit", |mount| {
        let mut file = File::create(mount.join("file")).unwrap();
        for _ in 0..3 {
            file.write_all(b"line\n").unwrap();
            file.sync_all().unwrap();
        }
    });
    let before = digest(&folder.image());
    folder.keelfs("run image ls").assert_failure("fast_commit");
    folder.keelfs("run --read-only image ls").assert_failure("fast_commit");
    assert_eq!(digest(&folder.image()), before);
    drop(LoopMount::new(&folder.image(), "rw"));
    assert_eq!(folder.shell("cp file copy; cat copy").assert_success().stdout, "line\n".repeat(3));
    folder.assert_clean();
}

/// Gives a mounted file system a key, and an empty directory in it a policy with that key.
#[allow(unsafe_code)]
fn encrypt(directory: &File) {
    const ADD_KEY: libc::Ioctl = 0xc050_6617_u32 as _;
    const SET_POLICY: libc::Ioctl = 0x800c_6613_u32 as _;
    // `fscrypt_add_key_arg`, to be named by an identifier, and then 64 bytes of key.
    let mut key = [0u8; 80 + 64];
    (key[0], key[40]) = (2, 64);
    key[80..].copy_from_slice(&noise(4, 64));
    // SAFETY: the buffer holds the structure and the key that its length field announces.
    assert_eq!(unsafe { libc::ioctl(directory.as_raw_fd(), ADD_KEY, key.as_mut_ptr()) }, 0);
    // `fscrypt_policy_v2`, with AES-256 for contents and names.
    let policy = [&[2, 1, 4, 0, 0, 0, 0, 0], &key[8..24]].concat();
    // SAFETY: the buffer holds the whole structure, which is only read.
    assert_eq!(unsafe { libc::ioctl(directory.as_raw_fd(), SET_POLICY, policy.as_ptr()) }, 0);
}

#[test]
#[ignore = "needs root, a loop device and a kernel with fscrypt"]
fn encrypted_files_are_refused_by_name_and_the_rest_is_read() {
    let folder = Folder::with_tree();
    folder.mke2fs("32M", "-t ext4 -b 4096 -O encrypt -d tree");
    let mount = LoopMount::new(&folder.image(), "rw");
    fs::create_dir(mount.join("secret")).unwrap();
    encrypt(&File::open(mount.join("secret")).unwrap());
    let top = mount.path().display();
    folder.sh(&format!("cp -a tree/files {top}/secret; ln {top}/secret/files/large {top}/link"));
    drop(mount);
    folder.assert_clean();
    folder.keelfs("run image cat link").assert_failure("it is encrypted");
    assert!(folder.keelfs("run image ls secret").stderr.contains("it is encrypted"));
    folder.keelfs("run image get / copy").assert_failure("secret: it is encrypted");
    assert_same_contents(&folder.join("tree/files"), &folder.join("copy/files"));
}

#[test]
#[ignore = "needs root and a loop device"]
fn read_only_layouts_that_linux_filled_are_read() {
    for options in ["-b 4096 -O bigalloc -C 65536", "-b 1024 -O ea_inode", "-O ea_inode -I 128"] {
        let folder = Folder::with_tree();
        folder.mke2fs("80M", &format!("-t ext4 -N 1024 {options}"));
        let mount = LoopMount::new(&folder.image(), "rw");
        folder.sh(&format!("cp -a tree/. {}", mount.path().display()));
        let value = "v".repeat(if options.contains("ea_inode") { 60_000 } else { 2000 });
        for name in ["islands", "files", "files/large"] {
            xattr::set(mount.join(name), "user.large", value.as_bytes()).unwrap();
        }
        drop(mount);
        folder.assert_clean();
        let shown = folder.shell("getfattr -n user.large files").assert_success().stdout;
        assert!(shown.contains(&value));
        folder.shell("cmp islands host:tree/islands").assert_success();
    }
}
