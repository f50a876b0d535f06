//! verity, encrypt and casefold: only the files and directories that use them are refused.

use keelfs_client::Connected;
use keelfs_tests::{LoopMount, debugfs};
use keelfs_wire::file::{Creation, Handle, Node, OpenFlags, Place, Request};

use crate::fixtures::Folder;

/// The flags are set by hand: few kernels have all three features.
fn guarded_image() -> Folder {
    let folder = Folder::default();
    folder.sh("mkdir -p tree/folded/sub tree/secret tree/plain; echo old > tree/folded/File
        head -c 5000 /dev/zero | tr '\\0' v > tree/sealed
        truncate -s 64K tree/sealed; yes merkle | head -c 8192 >> tree/sealed");
    folder.mke2fs("16M", "-t ext4 -b 4096 -O verity,encrypt,casefold,^metadata_csum -d tree");
    folder.sh("{ printf '\\1\\1\\4\\0'; yes k | head -c 24; } > context");
    let context = folder.join("context");
    debugfs(
        &folder.image(),
        &format!(
            "sif sealed size 5000\nsif sealed flags 0x180000\nsif folded flags 0x40080000\n\
             sif secret flags 0x80800\nea_set -f {} secret user.c",
            context.display()
        ),
    );
    // debugfs has no name for the prefix of an encryption context, which is number 9.
    let mut bytes = std::fs::read(folder.image()).unwrap();
    let header = [0, 0, 2, 0xea, 1, 1];
    let at = bytes.windows(header.len()).position(|it| it == header).unwrap();
    bytes[at + 5] = 9;
    std::fs::write(folder.image(), bytes).unwrap();
    folder.assert_clean();
    folder
}

fn merkle_tree(folder: &Folder, name: &str) -> String {
    folder.sh(&format!(
        "dd if=image bs=4096 count=2 status=none skip=$(debugfs -R 'bmap {name} 16' image)"
    ))
}

#[test]
fn a_verity_file_keeps_its_contents_and_is_otherwise_ordinary() {
    let folder = guarded_image();
    for line in [
        "echo x >> sealed",
        ": > sealed",
        "truncate -s 1 sealed",
        "dd if=folded/File of=sealed conv=notrunc",
    ] {
        folder.shell(line).assert_failure("verity");
    }
    folder
        .shell("chmod 600 sealed; touch sealed; ln sealed twin; mv sealed plain/moved; rm twin")
        .assert_success();
    folder.keelfs("trim image").assert_success();
    assert_eq!(folder.shell("cat plain/moved").assert_success().stdout, "v".repeat(5000));
    assert_eq!(merkle_tree(&folder, "plain/moved"), "merkle\n".repeat(2000)[..8192]);
    folder.assert_clean();
    folder.shell("rm plain/moved").assert_success();
    folder.assert_clean();
}

#[test]
fn nothing_is_made_in_an_encrypted_directory() {
    let folder = guarded_image();
    for line in [
        "touch secret/a",
        "mkdir secret/a",
        "ln -s b secret/a",
        "mv sealed secret/a",
        "put context secret/a",
    ] {
        folder.shell(line).assert_failure("encrypt");
    }
    let suite = keelfs_tests::Suite::serve(folder.image(), &[]);
    let session = libfs::Session::attach(&suite.socket).unwrap();
    let mut channel = session.connection().further_channel().unwrap();
    let unnamed = channel.call(Request::Open {
        at: Place { base: Node::Root, path: b"secret", follow: true },
        handle: Handle(0),
        flags: OpenFlags::WRITE | OpenFlags::UNNAMED,
        create: Some(Creation { permissions: 0o600, umask: 0, owner: None }),
    });
    assert_eq!(unnamed.unwrap_err().errno(), keelfs_base::Errno::ENOKEY);
    suite.stop();
    folder
        .shell("chmod 700 secret; setfattr -n user.a -v b secret; mv secret hidden; mkdir new")
        .assert_success();
    folder.assert_clean();
}

#[test]
fn a_casefold_directory_keeps_its_entries_and_its_files_can_be_written() {
    let folder = guarded_image();
    for line in [
        "touch folded/a",
        "mkdir folded/a",
        "rm folded/File",
        "rm folded/FILE",
        "mv folded/File a",
        "mv sealed folded/file",
        "rmdir folded/sub",
    ] {
        folder.shell(line).assert_failure("casefold");
    }
    folder
        .shell("echo new > folded/FILE; echo in > folded/sub/a; mv folded plain")
        .assert_success();
    let read = folder.shell("cat plain/folded/File plain/folded/SUB/a; ls plain/folded");
    assert_eq!(read.assert_success().stdout, "new\nin\nFile\nsub\n");
    folder.assert_clean();
}

#[test]
#[ignore = "needs root, a loop device and a kernel with encryption"]
fn what_linux_has_encrypted_survives_edits_and_a_trim() {
    let folder = Folder::with_tree();
    folder.mke2fs("32M", "-t ext4 -b 4096 -O encrypt");
    // The key lives in a keyring of this one shell.
    let with_key = |script: &str| {
        let mount = LoopMount::new(&folder.image(), "rw");
        let at = mount.path().display();
        folder.sh(&format!(
            "e4crypt new_session > /dev/null; mkdir -p {at}/secret
             echo word | e4crypt add_key -S 0x1234 {at}/secret > /dev/null; at={at}; {script}"
        ))
    };
    with_key(
        "cp -a tree/files $at/secret; cp tree/files/large $at/secret/out; mv $at/secret/out $at
        cp tree/files/large $at/secret/doomed; mv $at/secret/doomed $at",
    );
    folder.shell("echo x >> out").assert_failure("encrypt");
    folder.shell("put tree/files plain; rm doomed; chmod 600 out; mv out plain").assert_success();
    folder.keelfs("trim image").assert_success();
    folder.assert_clean();
    with_key(
        "diff -r --no-dereference tree/files $at/secret/files; cmp tree/files/large $at/plain/out",
    );
}
