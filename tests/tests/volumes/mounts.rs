//! Nested FUSE mounts, from `mount` and from `exec`.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use keelfs_tests::suite::keelfs_path;
use keelfs_tests::{Outcome, keelfs, run, tool};
use libfs::{NoFollow, Session};
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat2};
use serde_json::Value;

use crate::card::{BOOT, Card, DATA, FSTAB, ROOT};
use crate::servers::under_fire;

/// A script in the card's folder, with mounts and processes that end with it.
fn unshared(card: &Card, script: &str) -> Outcome {
    let mut command = tool("timeout");
    command.args(
        "-s KILL 200 unshare --mount --pid --fork --kill-child --mount-proc sh -ec".split(' '),
    );
    run(command.arg(script).env("KEELFS", keelfs_path()).current_dir(card.scratch.path()))
}

pub fn status(socket: &Path) -> Value {
    let outcome = run(keelfs().args(["status", "--json", "--socket"]).arg(socket));
    serde_json::from_str(&outcome.assert_success().stdout).unwrap()
}

/// `keelfs exec --fstab` of a program that waits for its input to end.
pub struct Exec(std::process::Child);

impl Exec {
    /// Returns the image's root too, by way of the program's working directory.
    pub fn start(card: &Card) -> (Self, File) {
        use std::io::BufRead;
        use std::process::Stdio;
        let mut command = keelfs();
        command
            .current_dir(card.scratch.path())
            .args("exec disk --fstab --socket socket -- sh -c".split(' '));
        let command = command.arg("echo; exec cat").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.stderr(Stdio::null()).spawn().unwrap();
        assert_eq!(
            std::io::BufReader::new(child.stdout.take().unwrap()).skip_until(b'\n').unwrap(),
            1
        );
        let mut pid = nix::unistd::Pid::from_raw(child.id() as i32);
        // The program is the child of init, which is the child of the shim.
        for _ in 0..3 {
            let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap();
            pid = nix::unistd::Pid::from_raw(children.split(' ').next().unwrap().parse().unwrap());
        }
        let root = File::open(format!("/proc/{pid}/cwd")).unwrap();
        assert_eq!(
            nix::sys::statfs::fstatfs(&root).unwrap().filesystem_type(),
            nix::sys::statfs::FUSE_SUPER_MAGIC
        );
        (Self(child), root)
    }

    pub fn finish(mut self) {
        drop(self.0.stdin.take());
        assert!(self.0.wait().unwrap().success());
    }
}

#[test]
#[ignore = "needs root and FUSE"]
fn the_library_walks_paths_as_the_kernel_does() {
    const NAMES: [&str; 12] =
        ["boot", "srv", "data", "d", "f", "l0", "l1", "l2", "l3", ".", "..", ".."];
    let card = Card::new(FSTAB);
    let mut random = fastrand::Rng::with_seed(22);
    let mut path = |most| {
        let names =
            Vec::from_iter((0..random.usize(1..=most)).map(|_| NAMES[random.usize(..NAMES.len())]));
        format!(
            "{}{}{}",
            ["", "/"][random.usize(..2)],
            names.join("/"),
            ["", "", "/"][random.usize(..3)]
        )
    };
    let mut script = String::from("mkdir /d /boot/d /srv/data/d\n");
    let directories = ["/.", "/d", "/boot", "/boot/d", "/srv", "/srv/data", "/srv/data/d"];
    for directory in directories {
        script += &format!("touch {directory}/f; ln -s ../../boot/d {directory}/l3\n");
        (0..3).for_each(|link| script += &format!("ln -s {} {directory}/l{link}\n", path(2)));
    }
    card.shell("--fstab", &script).assert_success();
    let (exec, root) = Exec::start(&card);
    let fs = Session::attach(card.scratch.join("socket")).unwrap();
    let by_kernel = |path: &str, flags| {
        let how = OpenHow::new()
            .flags(OFlag::O_PATH | OFlag::O_CLOEXEC | flags)
            .resolve(ResolveFlag::RESOLVE_IN_ROOT);
        // Any rename or mount on the machine makes it refuse `..` for a moment.
        let opened = std::iter::repeat_with(|| openat2(&root, path, how))
            .find(|it| !matches!(it, Err(nix::Error::EAGAIN)));
        opened.unwrap().map(|it| File::from(it).metadata().unwrap()).map_err(|errno| errno as i32)
    };
    let theirs = ["/", "/boot", "/srv/data"].map(|it| by_kernel(it, OFlag::empty()).unwrap().dev());
    let (ours, mut found) = (fs.mounts().unwrap(), [0; 3]);
    for round in 0..7000 {
        let (start, path, follow) = (directories[round % 7], path(4), round % 2 == 0);
        fs.set_current_dir(start).unwrap();
        let whole = Path::new(start).join(&path);
        let expected = by_kernel(
            whole.to_str().unwrap(),
            if follow { OFlag::empty() } else { OFlag::O_NOFOLLOW },
        );
        // FUSE calls a root 1, and ext4 calls it 2.
        let expected = expected.map(|it| {
            (theirs.iter().position(|dev| *dev == it.dev()).unwrap(), it.ino().max(2) as u32)
        });
        let got = if follow { fs.metadata(&path) } else { fs.metadata(NoFollow(&path)) };
        let got = got.map(|it| {
            (ours.iter().position(|mount| mount.dev == it.dev()).unwrap(), it.ino() as u32)
        });
        assert_eq!(
            got.map_err(|it| libfs::errno(&it).unwrap()),
            expected,
            "{path} in {start}, following: {follow}"
        );
        expected.iter().for_each(|(volume, _)| found[*volume] += 1);
    }
    assert!(found.iter().all(|count| *count > 100), "{found:?}");
    drop(root);
    exec.finish();
}

#[test]
#[ignore = "needs root and FUSE"]
fn a_program_notices_no_death_of_any_volume_s_servers() {
    let card = Card::new(FSTAB);
    let tree = card.make_tree(20);
    let (exec, root) = Exec::start(&card);
    let inside =
        format!("/proc/{}/fd/{}/", std::process::id(), std::os::fd::AsRawFd::as_raw_fd(&root));
    let copy = || drop(run(tool("cp").arg("-a").arg(tree.join(".")).arg(&inside)).assert_success());
    under_fire(|| status(&card.scratch.join("socket")), copy);
    drop(root);
    exec.finish();
    card.assert_holds_tree();
}

#[test]
#[ignore = "needs root and FUSE"]
fn nested_mounts_end_together_in_every_way() {
    let card = Card::new(FSTAB);
    let script = r#"mkdir mnt; count() { grep -c " $PWD/mnt" /proc/self/mounts || true; }
        start() { $KEELFS mount disk mnt -o fstab --socket socket & until test -S socket; do kill -0 $!; sleep 0.01; done; test $(count) = 3; }
        start; echo a > mnt/boot/a; $KEELFS unmount mnt/boot 2>&1 | grep -q 'part of the mount'
        $KEELFS unmount mnt; test $(count) = 0; $KEELFS run --partition 1 disk cat a; wait $!
        start; echo b > mnt/srv/data/b; kill $!; wait $!; test $(count) = 0
        start; umount mnt/boot; echo c > mnt/srv/data/c; umount -R mnt; wait $!
        start; $KEELFS stop --socket socket; wait $!; test $(count) = 0
        start; kill -9 $!; while test $(count) != 0; do sleep 0.01; done
        flock --timeout 60 disk true; $KEELFS run --fstab disk true"#;
    assert_eq!(unshared(&card, script).assert_success().stdout, "a\n");
    assert_eq!([card.names(BOOT, "/"), card.names(DATA, "/")], ["a", "b c"]);
    card.assert_clean(&[BOOT, ROOT, DATA]);
}

#[test]
#[ignore = "needs root and FUSE"]
fn every_way_in_shows_the_warning_of_a_hidden_write() {
    let card = Card::new(FSTAB);
    for script in [
        "$KEELFS run --partition 2 disk touch boot/a",
        "$KEELFS exec disk --partition 2 -- touch boot/b",
        "mkdir mnt; $KEELFS mount disk mnt --partition 2 --socket socket &
        until test -S socket; do kill -0 $!; sleep 0.01; done
        touch mnt/boot/c; $KEELFS unmount mnt; wait $!",
        "$KEELFS mount disk mnt --partition 2 --background; test -d mnt/boot
        touch mnt/boot/d; $KEELFS unmount mnt",
    ] {
        let said = unshared(&card, script).assert_success().stderr;
        let warnings = said.matches("warning: a change below /boot will be hidden").count();
        assert!(warnings == 1 && said.contains("--fstab"), "{script}: {said}");
    }
    assert_eq!(card.names(ROOT, "/boot"), "a b c d");
}
