//! What a killed suite leaves in the places for temporary files, and what the next one clears.

use std::fs;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use keelfs_tests::keelfs;
use keelfs_tests::suite::copy_keelfs_to;

use crate::{Bench, Running};

fn entries(place: &Path) -> Vec<PathBuf> {
    fs::read_dir(place).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// Returns once the shell has answered.
fn scratch_shell(place: &Path) -> Running {
    let mut command = keelfs();
    command.args(["shell", "--scratch"]).env("TMPDIR", place);
    let mut shell = Running::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
    shell.0.stdin.as_mut().unwrap().write_all(b"echo\n").unwrap();
    shell.0.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    shell
}

#[test]
fn the_next_suite_clears_a_killed_one_s_folder_and_nothing_else() {
    let bench = Bench::new();
    let place = bench.scratch.join("tmp");
    // Not sticky, not private, not our name, and a link to what looks like one of ours.
    let lookalikes = "mkdir tmp; cd tmp; mkdir -m 700 keelfs-00000001; mkdir -m 1755 keelfs-00000002
        mkdir -m 1700 keelfs-edit-abc ../outside; touch ../outside/file; ln -s ../outside keelfs-00000003";
    bench.sh(lookalikes).assert_success();
    let living = scratch_shell(&place);
    let mut kept = entries(&place);
    let killed = scratch_shell(&place);
    let folder = entries(&place).into_iter().find(|path| !kept.contains(path)).unwrap();
    std::os::unix::fs::symlink(bench.scratch.join("outside"), folder.join("link")).unwrap();
    drop(killed);
    assert!(folder.join("scratch.img").exists());

    bench.sh("TMPDIR=$PWD/tmp $K run a.img ls").assert_success();
    let mut left = entries(&place);
    left.sort();
    kept.sort();
    assert_eq!((kept.len(), &left), (5, &kept));
    assert_eq!(left.iter().filter(|folder| folder.join("scratch.img").exists()).count(), 1);
    assert!(bench.scratch.join("outside/file").exists());
    drop(living);
}

#[test]
#[ignore = "needs root, for a /dev/shm of its own"]
fn kills_while_the_servers_start_leave_nothing_that_stays() {
    let bench = Bench::new();
    // Each kill comes as soon as a folder is seen, until ten have really left one.
    let script = "set -e; mount -t tmpfs none /dev/shm; caught=0
        has_any() { set -- /dev/shm/*; [ -e \"$1\" ]; }
        mkfifo never; exec 3<>never
        while [ $caught -lt 10 ]; do
            rm -f s; setsid $K serve a.img --socket s --exit-with-stdin <&3 &
            until has_any || [ -S s ]; do :; done
            kill -KILL $!; wait $! || true
            while pgrep --runstates D,R,S --session $! > /dev/null; do :; done
            if has_any; then caught=$((caught + 1)); fi
            $K run a.img ls > /dev/null; ls -A /dev/shm
        done";
    assert_eq!(bench.sh_unshared(script).assert_success().stdout, "");
}

#[test]
#[ignore = "needs root, to mount and to act as another user"]
fn another_user_s_folder_and_a_mount_in_one_s_own_stay() {
    let bench = Bench::new();
    copy_keelfs_to(&bench.scratch.join("keelfs"));
    let script = "set -e; mount -t tmpfs none /dev/shm; chown -R 65534 .; here=$PWD; cd /dev/shm
        nobody='setpriv --reuid 65534 --regid 65534 --clear-groups'
        $nobody mkdir -m 1700 keelfs-00000001; $nobody touch keelfs-00000001/theirs
        $nobody mkdir -m 1000 keelfs-00000002
        mkdir -m 1700 keelfs-00000003 keelfs-00000003/mount data; touch data/file keelfs-00000003/old
        mount --bind data keelfs-00000003/mount
        list() { find * | sort | tr '\\n' ' '; echo; }
        $K run $here/a.img ls > /dev/null; list
        $nobody $here/keelfs run $here/a.img ls > /dev/null; list";
    let theirs = "keelfs-00000001 keelfs-00000001/theirs keelfs-00000002";
    let mounted = "keelfs-00000003 keelfs-00000003/mount keelfs-00000003/mount/file";
    assert_eq!(
        bench.sh_unshared(script).assert_success().stdout,
        format!("data data/file {theirs} {mounted} \ndata data/file {mounted} \n")
    );
}
