//! `keelfs mount`, beyond what pjdfstest and fsx cover (see `.ci/conformance`).
#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use keelfs_tests::stopped::StoppedServer;
use keelfs_tests::suite::{copy_keelfs_to, is_running, servers_of, shell, wait_until};
use keelfs_tests::tree::{assert_same_tree, make_awkward_tree};
use keelfs_tests::{LoopMount, Outcome, Scratch, assert_clean, debugfs, keelfs, run, tool};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, FallocateFlags, FcntlArg, RenameFlags, fallocate, fcntl, renameat2};
use nix::sys::signal::{Signal, kill};
use nix::sys::stat::{Mode, mkdirat};
use nix::unistd::{Pid, UnlinkatFlags, Whence, lseek, unlinkat};

const NOBODY: u32 = 65534;

struct Mount {
    supervisor: Child,
    image: PathBuf,
    scratch: Scratch,
}

impl Mount {
    fn new(options: &[&str]) -> Self {
        let scratch = Scratch::new();
        let image = scratch.mke2fs("image", "128M", "-t ext4 -b 4096");
        run(tool("chmod").arg("755").arg(scratch.path())).assert_success();
        fs::create_dir(scratch.join("mount")).unwrap();
        let mut command = keelfs();
        command.current_dir(scratch.path()).stderr(File::create(scratch.join("log")).unwrap());
        command.args(["mount", "image", "mount", "--socket", "socket"]).args(options);
        let mut mount = Self { supervisor: command.spawn().unwrap(), image, scratch };
        wait_until("the socket appears", || {
            assert!(mount.supervisor.try_wait().unwrap().is_none(), "{}", mount.log());
            mount.scratch.join("socket").exists()
        });
        mount
    }

    fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.scratch.join("mount").join(name)
    }

    fn log(&self) -> String {
        fs::read_to_string(self.scratch.join("log")).unwrap()
    }

    fn is_mounted(&self) -> bool {
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
        mounts.contains(self.scratch.path().to_str().unwrap())
    }

    fn client(&self, words: &[&str]) -> String {
        let mut command = keelfs();
        command.args(words).arg("--socket").arg(self.scratch.join("socket"));
        run(&mut command).assert_success().stdout
    }

    fn shell(&self, script: &str) -> String {
        self.client(&["shell", "-c", script])
    }

    fn host_as(&self, uid: u32, script: &str) -> Outcome {
        let script = format!("cd {}; {script}", self.join("").display());
        run(tool("sh").uid(uid).gid(uid).args(["-ec", &script]))
    }

    fn host(&self, script: &str) -> String {
        self.host_as(0, script).assert_success().stdout
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.supervisor.id() as i32)
    }

    fn gateway(&self) -> Pid {
        servers_of(self.pid())["fuse-gateway"]
    }

    fn assert_ends_clean(&mut self, code: i32) {
        assert_eq!(self.supervisor.wait().unwrap().code(), Some(code), "{}", self.log());
        assert!(!self.is_mounted() && !self.scratch.join("socket").exists());
        assert_clean(&self.image);
    }

    fn unmount(&mut self) {
        // Another test's child may hold one of our descriptors until its `exec`.
        run(tool("umount").arg("--lazy").arg(self.join(""))).assert_success();
        self.assert_ends_clean(0);
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if self.supervisor.try_wait().unwrap().is_none() {
            kill(self.pid(), Signal::SIGTERM).unwrap();
            self.supervisor.wait().unwrap();
        }
    }
}

#[test]
fn a_bad_mount_point_is_refused_by_name() {
    let scratch = Scratch::new();
    scratch.mke2fs("image", "8M", "-t ext4");
    for (words, cause) in [
        (&["missing"][..], "missing: No such file"),
        (&["image"], "image: Not a directory"),
        (&[".", "--socket", "socket"], "cannot be inside the mount"),
    ] {
        run(keelfs().current_dir(scratch.path()).args(["mount", "image"]).args(words))
            .assert_failure(cause);
    }
}

#[test]
#[ignore = "needs root for FUSE and a loop device"]
fn a_tree_written_through_the_mount_is_what_linux_reads() {
    let mut mount = Mount::new(&["--allow-other"]);
    let tree = mount.scratch.join("tree");
    make_awkward_tree(&tree);
    xattr::set(tree.join("large"), "user.colour", b"blue").unwrap();
    mount.host("mknod ../tree/disk b 259 70000; cp -a ../tree .");
    assert_same_tree(&tree, &mount.join("tree"));
    mount.unmount();
    assert_same_tree(&tree, &LoopMount::new(&mount.image, "ro").join("tree"));
}

#[test]
#[ignore = "needs root for FUSE"]
fn every_way_of_ending_leaves_a_clean_image_with_the_data() {
    type Ending = (fn(&Mount), i32);
    let endings: [Ending; 5] = [
        (|mount| kill(mount.pid(), Signal::SIGINT).unwrap(), 0),
        (|mount| kill(mount.pid(), Signal::SIGTERM).unwrap(), 0),
        (|mount| drop(mount.client(&["stop"])), 0),
        (|mount| kill(mount.gateway(), Signal::SIGTERM).unwrap(), 0),
        (|mount| kill(mount.gateway(), Signal::SIGKILL).unwrap(), 1),
    ];
    for (end, code) in endings {
        // Only where the kernel cannot resend does the gateway's death end the mount.
        let mut mount = Mount::new(&["--without-resend"][..code as usize]);
        let mut still_open = File::create(mount.join("file")).unwrap();
        still_open.write_all(b"never synced").unwrap();
        let _unlinked = File::create(mount.join("orphan")).unwrap();
        fs::remove_file(mount.join("orphan")).unwrap();
        end(&mount);
        mount.assert_ends_clean(code);
        assert!(debugfs(&mount.image, "cat file").contains("never synced"));
        assert_eq!(mount.log().contains("fuse-gateway died"), code == 1, "{}", mount.log());
    }
}

#[test]
#[ignore = "needs root for FUSE"]
#[allow(unsafe_code)]
fn sigterm_writes_back_a_dirty_mapping() {
    use nix::sys::mman::{MapFlags, ProtFlags, mmap};
    let mut mount = Mount::new(&[]);
    fs::write(mount.join("file"), "......").unwrap();
    let file = File::options().read(true).write(true).open(mount.join("file")).unwrap();
    // SAFETY: the kernel picks the address, and the bytes written lie inside the file.
    unsafe {
        let len = 6.try_into().unwrap();
        let mapping = mmap(None, len, ProtFlags::PROT_WRITE, MapFlags::MAP_SHARED, &file, 0);
        mapping.unwrap().cast().write(*b"mapped");
    }
    kill(mount.pid(), Signal::SIGTERM).unwrap();
    mount.assert_ends_clean(0);
    assert!(debugfs(&mount.image, "cat file").contains("mapped"));
}

/// A gateway that is killed while it tells the kernel of a change can be stuck there.
#[test]
#[ignore = "needs root for FUSE"]
fn a_gateway_killed_among_changes_from_both_sides_leaves_nobody_waiting() {
    for _ in 0..3 {
        let mut mount = Mount::new(&["--without-resend"]);
        let session = libfs::Session::attach(mount.scratch.join("socket")).unwrap();
        let (root, rounds) = (File::open(mount.join("")).unwrap(), AtomicUsize::new(0));
        std::thread::scope(|scope| {
            for name in ["one", "two", "three"] {
                let root = &root;
                scope.spawn(move || {
                    let remove = |()| unlinkat(root, name, UnlinkatFlags::RemoveDir);
                    while mkdirat(root, name, Mode::S_IRWXU).and_then(remove).is_ok() {}
                });
            }
            scope.spawn(|| {
                while session.create_dir("other").and(session.remove_dir("other")).is_ok() {
                    rounds.fetch_add(1, Relaxed);
                }
            });
            wait_until("both sides are busy", || rounds.load(Relaxed) > 500);
            kill(mount.gateway(), Signal::SIGKILL).unwrap();
        });
        mount.assert_ends_clean(1);
    }
}

#[test]
#[ignore = "needs root for FUSE"]
fn the_gateway_does_not_outlive_a_killed_supervisor() {
    let mut mount = Mount::new(&[]);
    let gateway = mount.gateway();
    mount.supervisor.kill().unwrap();
    wait_until("the gateway has gone", || !is_running(gateway));
    assert!(!mount.is_mounted());
}

#[test]
#[ignore = "needs root for FUSE"]
fn the_mount_and_a_shell_see_each_other() {
    let mut mount = Mount::new(&[]);
    mount.host("mkdir d; echo one >d/file; echo gone >d/old; ! test -e d/new; ls d; cat d/*");
    assert_eq!(mount.shell("cat /d/file"), "one\n");
    let mut log = File::options().append(true).create(true).open(mount.join("log")).unwrap();
    mount.shell("echo two >/d/file; chmod 600 /d/file; setfattr -n user.a -v b /d/file");
    mount.shell("rm /d/old; echo made >/d/new; echo shell >>/log");
    log.write_all(b"mount\n").unwrap();
    wait_until("the mount shows the changes", || {
        let seen =
            mount.host_as(0, "ls d; cat d/file d/new log; stat -c %a d/file; ! test -e d/old");
        seen.stdout == "file\nnew\ntwo\nmade\nshell\nmount\n600\n" && seen.code == Some(0)
    });
    assert_eq!(xattr::get(mount.join("d/file"), "user.a").unwrap().unwrap(), b"b");
    drop(log);
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn changes_that_overflow_the_record_are_still_seen() {
    let mut mount = Mount::new(&[]);
    mount.host("mkdir d; echo one >d/file; echo gone >d/old; ! test -e d/new; cat d/*");
    let (here, there) = ("x".repeat(250), "y".repeat(250));
    let session = libfs::Session::attach(mount.scratch.join("socket")).unwrap();
    let gateway = StoppedServer::new(mount.gateway());
    session.write("d/file", "two\n").and(session.rename("d/old", "d/new")).unwrap();
    session.write(&here, b"").unwrap();
    for _ in 0..10_000 {
        session.rename(&here, &there).and(session.rename(&there, &here)).unwrap();
    }
    gateway.resume();
    wait_until("the mount shows the changes", || {
        mount.host_as(0, "! test -e d/old && cat d/file d/new").stdout == "two\ngone\n"
    });
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn what_is_removed_while_in_use_stays_itself_and_is_freed_later() {
    let mut mount = Mount::new(&[]);
    let free_inodes =
        |mount: &Mount| nix::sys::statfs::statfs(&mount.join("")).unwrap().files_free();
    let free_at_first = free_inodes(&mount);
    for remove in [Mount::shell, Mount::host] {
        mount.shell("mkdir folder; echo old >file");
        wait_until("the file appears", || {
            mount.join("file").exists() && mount.join("folder").exists()
        });
        let mut file = File::options().read(true).write(true).open(mount.join("file")).unwrap();
        let folder = File::open(mount.join("folder")).unwrap();
        remove(&mount, "rm -r folder file; mkdir heir1; echo new >heir2");
        file.write_all_at(b"OLD", 0).unwrap();
        let mut text = String::new();
        file.read_to_string(&mut text).unwrap();
        assert_eq!((&text[..], mount.shell("cat heir2")), ("OLD\n", "new\n".to_owned()));
        let made = mkdirat(&folder, "stray", Mode::S_IRWXU);
        assert_eq!(made, Err(Errno::ENOENT));
        wait_until("the link is gone", || file.metadata().unwrap().nlink() == 0);
        drop((file, folder));
        mount.shell("rmdir heir1; rm heir2");
        wait_until("the inodes are free", || free_inodes(&mount) == free_at_first);
    }
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn a_listing_survives_changes_to_its_directory() {
    let mut mount = Mount::new(&[]);
    mount.host("mkdir d; cd d; seq 2000 | xargs touch");
    let mut seen = BTreeSet::new();
    for entry in fs::read_dir(mount.join("d")).unwrap().map(Result::unwrap) {
        let Ok(number) = entry.file_name().to_str().unwrap().parse::<u32>() else { continue };
        assert!(seen.insert(number), "{number} came twice");
        fs::rename(entry.path(), mount.join(format!("d/renamed to a longer name {number}")))
            .unwrap();
    }
    assert_eq!(seen.len(), 2000);
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn linux_s_own_calls_work() {
    let mut mount = Mount::new(&[]);
    mount.host("echo 1 >one; echo 2 >two");
    let rename =
        |flags| renameat2(AT_FDCWD, &mount.join("one"), AT_FDCWD, &mount.join("two"), flags);
    assert_eq!(rename(RenameFlags::RENAME_NOREPLACE), Err(Errno::EEXIST));
    rename(RenameFlags::RENAME_EXCHANGE).unwrap();
    assert_eq!(mount.shell("cat one two"), "2\n1\n");

    let mut options = File::options();
    let file = options.write(true).custom_flags(libc::O_TMPFILE).open(mount.join("")).unwrap();
    file.write_all_at(&[1; 1 << 16], 0).unwrap();
    let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    fallocate(&file, punch, 8192, 8192).unwrap();
    assert_eq!(
        (lseek(&file, 0, Whence::SeekHole), lseek(&file, 8192, Whence::SeekData)),
        (Ok(8192), Ok(16384))
    );
    fallocate(&file, FallocateFlags::FALLOC_FL_ZERO_RANGE, 1, 1 << 17).unwrap();
    let path = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file));
    let follow = nix::fcntl::AtFlags::AT_SYMLINK_FOLLOW;
    nix::unistd::linkat(AT_FDCWD, &path[..], AT_FDCWD, &mount.join("named"), follow).unwrap();
    assert!(fs::read(mount.join("named")).unwrap() == [&[1][..], &[0; 1 << 17]].concat());
    drop(file);
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn a_refused_truncation_leaves_a_running_program_whole() {
    let mut mount = Mount::new(&[]);
    mount.host("cp /bin/sh sh");
    let mut program = Command::new(mount.join("sh")).stdin(Stdio::piped()).spawn().unwrap();
    let opened = File::options().read(true).custom_flags(libc::O_TRUNC).open(mount.join("sh"));
    assert_eq!(opened.unwrap_err().raw_os_error(), Some(libc::ETXTBSY));
    assert!(program.wait().unwrap().success());
    mount.shell("cmp /sh host:/bin/sh");
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn a_file_takes_65000_names_and_no_more() {
    let mut mount = Mount::new(&[]);
    fs::write(mount.join("1"), "").unwrap();
    let session = libfs::Session::attach(mount.scratch.join("socket")).unwrap();
    (2..65_000).for_each(|number| session.hard_link("1", number.to_string()).unwrap());
    fs::hard_link(mount.join("1"), mount.join("last")).unwrap();
    let refusal = fs::hard_link(mount.join("1"), mount.join("more")).unwrap_err();
    assert_eq!(refusal.raw_os_error(), Some(libc::EMLINK));
    mount.unmount();
}

fn byte_lock(kind: i32, byte: i64) -> libc::flock {
    libc::flock { l_type: kind as i16, l_whence: 0, l_start: byte, l_len: 1, l_pid: 0 }
}

/// A process that takes a lock on each byte in turn, waiting for it, and then exits. SIGALRM
/// ends it if that takes too long.
#[allow(unsafe_code)]
fn spawn_locker(
    path: &Path,
    bytes: &'static [i64],
    alarm_seconds: u32,
) -> std::thread::JoinHandle<std::io::Result<Child>> {
    let file = File::options().write(true).open(path).unwrap();
    let mut command = Command::new("true");
    let take_locks = move || {
        nix::unistd::alarm::set(alarm_seconds);
        bytes.iter().try_for_each(|&byte| {
            fcntl(&file, FcntlArg::F_SETLKW(&byte_lock(libc::F_WRLCK, byte)))?;
            Ok(())
        })
    };
    // SAFETY: the closure only makes system calls, and allocates nothing.
    unsafe { command.pre_exec(take_locks) };
    std::thread::spawn(move || command.stdin(Stdio::null()).spawn())
}

#[test]
#[ignore = "needs root for FUSE"]
fn locks_wait_without_holding_up_the_mount() {
    let mut mount = Mount::new(&[]);
    let (file, path) = (File::create(mount.join("file")).unwrap(), mount.join("file"));
    let lock = |kind, byte| fcntl(&file, FcntlArg::F_OFD_SETLK(&byte_lock(kind, byte)));
    lock(libc::F_WRLCK, 1).and(lock(libc::F_WRLCK, 9)).unwrap();
    let is_taken = |byte| {
        let mut probe = byte_lock(libc::F_WRLCK, byte);
        fcntl(&file, FcntlArg::F_OFD_GETLK(&mut probe)).unwrap();
        probe.l_type != libc::F_UNLCK as i16
    };
    let waiter = spawn_locker(&path, &[0, 1], 60);
    wait_until("the child has its first lock", || is_taken(0));
    mount.shell("kill fs-server");
    assert_eq!(lock(libc::F_WRLCK, 0), Err(Errno::EAGAIN));
    assert_eq!(mount.host("echo alive >other; cat other"), "alive\n");
    assert!(!waiter.is_finished());
    lock(libc::F_UNLCK, 1).unwrap();
    assert!(waiter.join().unwrap().unwrap().wait().unwrap().success());
    assert!(!is_taken(0), "a lock outlived its process");

    let session = libfs::Session::attach(mount.scratch.join("socket")).unwrap();
    let theirs = session.open_mode("file", "rwo").unwrap();
    assert!(!theirs.try_lock(libfs::LockKind::Shared, 9..10).unwrap());
    theirs.lock(libfs::LockKind::Exclusive, 1..2).unwrap();
    let waiter = spawn_locker(&path, &[0, 1], 60);
    wait_until("the child has its first lock", || is_taken(0));
    theirs.unlock(..).unwrap();
    assert!(waiter.join().unwrap().unwrap().wait().unwrap().success());

    let status = spawn_locker(&path, &[9], 1).join().unwrap().unwrap().wait().unwrap();
    assert_eq!(std::os::unix::process::ExitStatusExt::signal(&status), Some(libc::SIGALRM));
    drop(file);
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn with_allow_other_permissions_are_enforced() {
    let mut mount = Mount::new(&["--allow-other"]);
    mount.host("echo secret >private; chmod 600 private; mkdir -m 3777 shared; chgrp 7 shared; touch shared/roots");
    mount.host("for name in written cut emptied grown; do echo >$name; chmod 6777 $name; done");
    mount.host_as(NOBODY, "cat private").assert_failure("Permission denied");
    mount.host_as(NOBODY, "rm -f shared/roots").assert_failure("not permitted");
    let script =
        "touch shared/mine; echo >>written; truncate -s 0 cut; : >emptied; fallocate -l 9000 grown
        stat -c %u:%g shared/mine; stat -c %a written cut emptied grown";
    assert_eq!(
        mount.host_as(NOBODY, script).assert_success().stdout,
        "65534:7\n777\n777\n777\n777\n"
    );
    let entries =
        [(1, 6, u32::MAX), (2, 4, NOBODY), (4, 0, u32::MAX), (16, 4, u32::MAX), (32, 0, u32::MAX)];
    let words = entries.into_iter().flat_map(|(tag, rights, id)| [tag | rights << 16, id]);
    let acl: Vec<u8> = [2].into_iter().chain(words).flat_map(u32::to_le_bytes).collect();
    xattr::set(mount.join("private"), "system.posix_acl_access", &acl).unwrap();
    assert_eq!(mount.host_as(NOBODY, "cat private").assert_success().stdout, "secret\n");
    xattr::set(mount.join("shared"), "system.posix_acl_default", &acl).unwrap();
    assert_eq!(mount.host("umask 077; touch shared/heir; stat -c %a shared/heir"), "640\n");
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn a_read_only_mount_changes_no_byte() {
    let mut mount = Mount::new(&["--read-only"]);
    let before = fs::read(&mount.image).unwrap();
    mount.host_as(0, "ls; touch file").assert_failure("Read-only file system");
    mount.unmount();
    assert!(fs::read(&mount.image).unwrap() == before);
}

/// The user gets a /dev/fuse of their own, in a mount namespace that ends with the test.
#[test]
#[ignore = "needs root for a mount namespace, and fusermount3"]
fn an_ordinary_user_mounts_through_fusermount_and_acts_as_root() {
    let scratch = Scratch::new();
    let image = scratch.mke2fs("image", "16M", "-t ext4");
    shell(&image, "echo secret >/private; chmod 0 /private").assert_success();
    copy_keelfs_to(&scratch.join("keelfs"));
    let as_root = "mkdir mount nodes; chown -R 65534 .; mount -t tmpfs nodes nodes
        mknod -m 666 nodes/fuse c 10 229; mount --bind nodes/fuse /dev/fuse
        exec setpriv --reuid 65534 --regid 65534 --clear-groups timeout 60 sh -ec \"$0\"";
    let as_user = "start() { ./keelfs mount image mount --socket socket $1 &
            until test -S socket; do kill -0 $!; sleep 0.02; done; }
        start; cat mount/private; echo >mount/new; chown 5:6 mount/new; stat -c %u:%g mount/new
        fusermount3 -u mount; wait $!
        start; kill $!; wait $!
        start --without-resend; kill -KILL $(pgrep -P $! fuse-gateway); ! wait $!; ls mount";
    let mut command = tool("unshare");
    command.current_dir(scratch.path()).args(["--mount", "sh", "-ec", as_root, as_user]);
    let outcome = run(&mut command).assert_success();
    assert_eq!(outcome.stdout, "secret\n5:6\n");
    assert!(outcome.stderr.contains("fuse-gateway died"), "{outcome:?}");
    assert_clean(&image);
}
