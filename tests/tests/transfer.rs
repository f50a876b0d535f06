//! `put`, `get`, `import` and `export`, judged by e2fsck, debugfs, GNU tar and Linux.
#![allow(clippy::unwrap_used)]

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use keelfs_tests::suite::{copy_keelfs_to, shell};
use keelfs_tests::tree::{assert_same_tree, describe_tree, make_awkward_tree, unlock_tree};
use keelfs_tests::{LoopMount, Outcome, Scratch, assert_clean, debugfs, keelfs, run, tool};
use tar::{Builder, EntryType, Header};

const NOBODY: u32 = 65534;
/// `cap_net_raw=ep`, as Linux stores it.
const CAPABILITY: [u8; 20] = [1, 0, 0, 2, 0, 0x20, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const YEAR_2100: u64 = 4_102_444_800;

/// A folder to work in, as a user who is not root if `is_ordinary`.
struct Bench {
    scratch: Scratch,
    image: PathBuf,
    is_ordinary: bool,
}

impl Bench {
    fn new(size: &str, options: &str) -> Self {
        let scratch = Scratch::new();
        Self { image: scratch.mke2fs("image", size, options), scratch, is_ordinary: false }
    }

    /// Root's build folder may be closed to others, so the program is copied.
    fn ordinary() -> Self {
        let mut bench = Self::new("64M", "-t ext4");
        bench.is_ordinary = nix::unistd::geteuid().is_root();
        if bench.is_ordinary {
            copy_keelfs_to(&bench.join("keelfs"));
            for path in [bench.scratch.path(), &bench.image] {
                chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
            }
        }
        bench
    }

    fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.scratch.join(name)
    }

    fn command(&self, words: &str) -> Command {
        let mut command = keelfs();
        if self.is_ordinary {
            command = Command::new(self.join("keelfs"));
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(self.scratch.path()).args(["run", "image"]).args(words.split(' '));
        command
    }

    fn run(&self, words: &str) -> Outcome {
        run(&mut self.command(words))
    }

    fn host(&self, script: &str) -> String {
        let mut command = tool("sh");
        run(command.current_dir(self.scratch.path()).args(["-ec", script])).assert_success().stdout
    }

    fn awkward_tree(&self) -> PathBuf {
        make_awkward_tree(&self.join("tree"));
        self.join("tree")
    }

    fn archive(&self, members: &[Member]) {
        let mut builder = Builder::new(File::create(self.join("in.tar")).unwrap());
        for member in members {
            builder.append_pax_extensions(member.records.iter().copied()).unwrap();
            let mut header = Header::new_ustar();
            header.as_old_mut().name[..member.path.len()].copy_from_slice(member.path.as_bytes());
            header.set_entry_type(member.kind);
            header.set_mode(member.mode);
            header.set_mtime(1000);
            let is_link = matches!(member.kind, EntryType::Link | EntryType::Symlink);
            let (link, data) = if is_link { (member.text, "") } else { ("", member.text) };
            header.set_link_name_literal(link).unwrap();
            header.set_size(data.len() as u64);
            header.set_device_major(1).and(header.set_device_minor(3)).unwrap();
            header.set_cksum();
            builder.append(&header, data.as_bytes()).unwrap();
        }
        builder.finish().unwrap();
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        unlock_tree(self.scratch.path());
    }
}

#[derive(Clone, Copy)]
struct Member {
    kind: EntryType,
    path: &'static str,
    /// The data, or where a link leads.
    text: &'static str,
    mode: u32,
    records: &'static [(&'static str, &'static [u8])],
}

fn member(kind: EntryType, path: &'static str, text: &'static str) -> Member {
    Member { kind, path, text, mode: 0o755, records: &[] }
}

fn file(path: &'static str, text: &'static str) -> Member {
    member(EntryType::Regular, path, text)
}

#[test]
fn put_and_get_keep_a_tree_on_every_kind_of_image() {
    for options in ["-t ext2 -b 1024 -I 256", "-t ext3 -I 256", "-t ext4 -b 4096"] {
        let bench = Bench::new("64M", options);
        let tree = bench.awkward_tree();
        bench.run("put tree /t").assert_success();
        // The second time, everything is in the way.
        bench.run("put tree/. /t").assert_success();
        assert_clean(&bench.image);
        bench.run("get /t back").assert_success();
        assert_same_tree(&tree, &bench.join("back"));
        debugfs(&bench.image, &format!("dump /t/large {}", bench.join("dumped").display()));
        assert!(fs::read(bench.join("dumped")).unwrap() == fs::read(tree.join("large")).unwrap());
    }
}

#[test]
fn archives_of_gnu_tar_are_imported_in_every_format() {
    let bench = Bench::new("128M", "-t ext4");
    let tree = bench.awkward_tree();
    for (name, options) in [("old", "0.0"), ("middle", "0.1"), ("new", "1.0 --gzip")] {
        bench.host(&format!("tar -cf in.tar -C tree -H posix --sparse-version={options} ."));
        run(bench
            .command(&format!("import - /{name}"))
            .stdin(File::open(bench.join("in.tar")).unwrap()))
        .assert_success();
        bench.run(&format!("get /{name} .")).assert_success();
        assert_same_tree(&tree, &bench.join(name));
    }
    // GNU's own format has whole seconds only, so GNU tar's reading of it is the measure.
    bench.host("tar -cSf in.tar -C tree -H gnu . && mkdir theirs && tar -xpf in.tar -C theirs");
    bench.run("import in.tar /gnu").assert_success();
    bench.run("get /gnu .").assert_success();
    assert_same_tree(&bench.join("theirs"), &bench.join("gnu"));
    assert_clean(&bench.image);
}

#[test]
fn an_export_is_read_by_gnu_tar_and_by_import() {
    let bench = Bench::new("128M", "-t ext4");
    let tree = bench.awkward_tree();
    bench.run("put tree /t").assert_success();
    run(bench.command("export /t -").stdout(File::create(bench.join("out.tar")).unwrap()))
        .assert_success();
    bench.host("mkdir theirs && tar -xpf out.tar -C theirs");
    assert_same_tree(&tree, &bench.join("theirs"));
    for (name, magic) in [("out.tar.gz", 0x1f), ("out.tar.zst", 0x28)] {
        bench.run(&format!("export /t {name}")).assert_success();
        assert_eq!(fs::read(bench.join(name)).unwrap()[0], magic);
        bench.run(&format!("import {name} /{magic}")).assert_success();
        bench.run(&format!("get /{magic} .")).assert_success();
        assert_same_tree(&tree, &bench.join(magic.to_string()));
    }
}

/// Imports, without root, what only root could make on the host.
fn import_privileged_files() -> Bench {
    let bench = Bench::ordinary();
    const ACL: &[u8] = b"user::rw-,user:77:r--,group::---,mask::r--,other::---";
    bench.archive(&[
        Member { mode: 0, ..file("closed", "secret") },
        Member {
            mode: 0o4755,
            records: &[("SCHILY.xattr.security.capability", &CAPABILITY)],
            ..file("ping", "program")
        },
        Member { mode: 0o666, ..member(EntryType::Char, "dev/null", "") },
        Member { records: &[("uid", b"100000"), ("gid", b"3000000000")], ..file("owned", "") },
        Member { records: &[("mtime", b"4102444800.123456789")], ..file("future", "") },
        Member { mode: 0o640, records: &[("SCHILY.acl.access", ACL)], ..file("shared", "") },
    ]);
    bench.run("import in.tar /").assert_success();
    assert_clean(&bench.image);
    bench
}

#[test]
fn an_ordinary_user_imports_and_exports_what_only_root_could_make() {
    let bench = import_privileged_files();
    bench.run("export / out.tar").assert_success();
    let listing = bench.host("TZ=UTC tar -tvvf out.tar --full-time --numeric-owner --acls --xattrs --xattrs-include='*' | tr -s ' '");
    for line in [
        "---------- 0/0 6 1970-01-01 00:16:40 ./closed",
        "-rwsr-xr-x* 0/0 7 1970-01-01 00:16:40 ./ping\n x: 20 security.capability",
        "crw-rw-rw- 0/0 1,3 1970-01-01 00:16:40 ./dev/null",
        "100000/3000000000 0 1970-01-01 00:16:40 ./owned",
        "2100-01-01 00:00:00.123456789 ./future",
        "user::rw-,user:77:r--,group::---,mask::r--,other::---",
    ] {
        assert!(listing.contains(line), "no {line:?} in\n{listing}");
    }
    // Like `cp -a`: a device is a failure, and a lost owner costs only the setuid bit.
    bench.run("get / out").assert_failure("out/dev/null: Operation not permitted");
    let mode = |name| bench.join(name).metadata().unwrap().mode() & 0o7777;
    assert_eq!([mode("out/ping"), mode("out/closed")], [0o755, 0]);
    assert_eq!(bench.join("out/future").metadata().unwrap().mtime(), YEAR_2100 as i64);
}

#[test]
#[ignore = "needs root for a loop device"]
fn linux_sees_what_an_ordinary_user_imported() {
    let bench = import_privileged_files();
    let linux = LoopMount::new(&bench.image, "ro");
    let stat = |name| linux.join(name).metadata().unwrap();
    assert_eq!([stat("closed").mode(), stat("ping").mode()], [0o100000, 0o104755]);
    assert_eq!(xattr::get(linux.join("ping"), "security.capability").unwrap().unwrap(), CAPABILITY);
    assert_eq!((stat("dev/null").mode(), stat("dev/null").rdev()), (0o20666, libc::makedev(1, 3)));
    assert_eq!((stat("owned").uid(), stat("owned").gid()), (100_000, 3_000_000_000));
    assert_eq!(
        (stat("future").mtime(), stat("future").mtime_nsec()),
        (YEAR_2100 as i64, 123_456_789)
    );
    bench.run("export / out.tar").assert_success();
    bench.host("mkdir theirs && tar -xpf out.tar -C theirs --xattrs --xattrs-include='*'");
    assert_same_tree(linux.path(), &bench.join("theirs"));
}

#[test]
#[ignore = "needs root for a loop device"]
fn trees_cross_to_linux_and_back() {
    for kind in ["ext2", "ext3", "ext4"] {
        let bench = Bench::new("128M", &format!("-t {kind} -I 256"));
        let tree = bench.awkward_tree();
        bench.host("cd tree && mknod disk b 259 70000 && chown -h 100000:7 disk short-link many");
        xattr::set(tree.join("large"), "security.capability", &CAPABILITY).unwrap();
        xattr::set(tree.join("short-link"), "trusted.note", b"on a link").unwrap();
        xattr::set(tree.join("many"), "user.long", &[b'\n'; 600]).unwrap();
        bench.run("put tree /ours").assert_success();
        assert_clean(&bench.image);
        let linux = LoopMount::new(&bench.image, "rw");
        assert_same_tree(&tree, &linux.join("ours"));
        run(tool("cp").arg("-a").arg(&tree).arg(linux.join("theirs"))).assert_success();
        drop(linux);
        bench.run("get /theirs back").assert_success();
        assert_same_tree(&tree, &bench.join("back"));
    }
}

#[test]
fn an_unreadable_file_is_named_and_the_rest_is_copied() {
    let bench = Bench::ordinary();
    bench.host(
        "umask 022; mkdir -p tree/shut; echo 1 >tree/a; echo 2 >tree/b; chmod 0 tree/a tree/shut",
    );
    let outcome = bench.run("put --root-owned tree /t").assert_failure("tree/a: Permission denied");
    assert!(outcome.stderr.contains("tree/shut: Permission denied"), "{outcome:?}");
    assert_eq!(bench.run("ls /t").assert_success().stdout, "b\n");
    assert!(debugfs(&bench.image, "stat /t/b").contains("User:     0   Group:     0"));
}

#[test]
fn an_archive_in_any_order_keeps_its_directories_and_its_last_word() {
    let bench = Bench::ordinary();
    const ACL: &[u8] = b"user::rwx,user:77:rwx,group::---,mask::rwx,other::---";
    let records = &[("SCHILY.acl.default", ACL)];
    bench.archive(&[
        Member { mode: 0, records, ..member(EntryType::Directory, "first/", "") },
        file("implied/file", "old"),
        file("first/late", "late"),
        file("implied/file", "new"),
        member(EntryType::Link, "implied/file", "implied/file"),
        member(EntryType::Link, "other/name", "first/late"),
    ]);
    bench.run("import in.tar /t").assert_success();
    assert!(!debugfs(&bench.image, "ea_list /t/first/late").contains("acl"));
    bench.run("get /t out").assert_success();
    let first = bench.join("out/first").metadata().unwrap();
    assert_eq!((first.mode(), first.mtime()), (0o40000, 1000));
    assert_eq!(
        bench.host("cat out/implied/file out/other/name; stat -c %h out/other/name"),
        "newlate2\n"
    );
}

#[test]
fn no_entry_of_an_archive_leaves_the_destination() {
    let bench = Bench::new("16M", "-t ext4");
    shell(&bench.image, "mkdir /outside /t; echo safe >/outside/file; ln -s /outside /t/old; ln -s /outside/file /t/trap").assert_success();
    let before = debugfs(&bench.image, "stat /outside\nstat /outside/file");
    bench.archive(&[
        file("../outside/file", "bad"),
        member(EntryType::Symlink, "new", "/outside"),
        file("new/file", "bad"),
        file("old/deeper/file", "bad"),
        member(EntryType::Directory, "old/", ""),
        member(EntryType::Link, "stolen", "../outside/file"),
        member(EntryType::Link, "stolen", "new/file"),
        member(EntryType::Link, "stolen", "/outside/file"),
        file("trap", "replaced"),
        file("/outside/file", "inside"),
    ]);
    bench.run("import in.tar /t").assert_failure("../outside/file: refused");
    assert_eq!(debugfs(&bench.image, "stat /outside\nstat /outside/file"), before);
    let outcome = bench.run("cat /outside/file /t/trap /t/outside/file").assert_success();
    assert_eq!(outcome.stdout, "safe\nreplacedinside");
    bench.run("cat /t/stolen").assert_failure("No such file");
    assert_clean(&bench.image);
}

#[test]
fn no_entry_of_an_image_leaves_the_destination() {
    let bench = Bench::new("16M", "-t ext2");
    shell(&bench.image, "mkdir -p /t/folder /t/ring; echo bad >/t/folder/file; echo new >/t/trap; echo bad >/t/XXXoutsideXfile").assert_success();
    debugfs(&bench.image, "link /t /t/ring/again");
    let mut bytes = fs::read(&bench.image).unwrap();
    let at = bytes.windows(15).position(|name| name == b"XXXoutsideXfile").unwrap();
    bytes[at..at + 15].copy_from_slice(b"../outside/file");
    fs::write(&bench.image, bytes).unwrap();
    bench.host("mkdir outside t; echo safe >outside/file");
    symlink("../outside", bench.join("t/folder")).unwrap();
    symlink("../outside/file", bench.join("t/trap")).unwrap();
    let before = describe_tree(&bench.join("outside"));
    bench.run("get /t .").assert_failure("corrupt");
    // Without the illegal name, for which the whole directory may have been refused.
    let mut bytes = fs::read(&bench.image).unwrap();
    bytes[at..at + 15].copy_from_slice(b"XXXoutsideXfile");
    fs::write(&bench.image, bytes).unwrap();
    bench
        .run("get /t .")
        .assert_failure("has more than one name")
        .assert_failure("t/folder: a file or a symlink");
    assert_eq!(describe_tree(&bench.join("outside")), before);
    assert_eq!(fs::read_to_string(bench.join("t/trap")).unwrap(), "new\n");
}

#[test]
fn a_cut_or_foreign_archive_is_an_error() {
    let bench = Bench::new("16M", "-t ext4");
    bench.host("seq 1000 >file; tar -cf in.tar -H ustar file; gzip <in.tar >in.gz");
    bench.run("import in.tar /t").assert_success();
    bench.run("export /t in.zst").assert_success();
    for (make, cause) in [
        ("head -c 2000 in.tar", "truncated"),
        ("head -c 4608 in.tar", "truncated"),
        ("head -c -4 in.gz", "truncated"),
        ("head -c -2 in.zst", "truncated"),
        ("head -c 4608 in.tar; cat file", "checksum"),
        ("true", "empty"),
        ("cat file", "not a tar archive"),
        ("printf '\\3757zXZ\\0 and so on'", "damaged"),
        ("printf '\\4\\42\\115\\30 and so on'", "lz4 -dc"),
    ] {
        bench.host(&format!("({make}) >bad"));
        bench.run("import bad /t").assert_failure(cause);
    }
    assert_clean(&bench.image);
}

#[test]
fn a_full_image_says_what_ran_out_and_stays_clean() {
    for (options, cause) in
        [("-t ext4 -N 1000", "blocks"), ("-t ext2 -N 1000", "blocks"), ("-t ext4 -N 16", "inodes")]
    {
        let bench = Bench::new(if cause == "blocks" { "4M" } else { "32M" }, options);
        bench.awkward_tree();
        bench.run("put tree /t").assert_failure(cause);
        assert_clean(&bench.image);
    }
}

#[test]
fn get_writes_into_a_destination_that_is_no_regular_file() {
    let bench = Bench::new("16M", "-t ext4");
    shell(&bench.image, "echo text >/file; truncate -s 7 /file").assert_success();
    symlink("/dev/stdout", bench.join("output")).unwrap();
    assert_eq!(bench.run("get /file output").assert_success().stdout, "text\n\0\0");
    assert_eq!(bench.join("output").symlink_metadata().unwrap().permissions().mode(), 0o120777);
}
