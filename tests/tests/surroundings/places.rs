//! Umasks, and the folders and files that keelfs expects to find.

use std::os::unix::fs::{PermissionsExt, chown};

use keelfs_tests::suite::copy_keelfs_to;
use keelfs_tests::{assert_clean, run};

use crate::Bench;

const RESTART: &str = "shell a.img -c 'kill fs-server; ls'";

#[test]
fn any_umask_will_do() {
    let bench = Bench::new();
    // No mode keeps root out.
    let is_root = nix::unistd::geteuid().is_root();
    let wrapper = if is_root { "setpriv --reuid 65534 --regid 65534 --clear-groups" } else { "" };
    for path in [bench.scratch.path(), &bench.image].into_iter().filter(|_| is_root) {
        chown(path, Some(65534), Some(65534)).unwrap();
    }
    copy_keelfs_to(&bench.scratch.join("keelfs"));
    let sh = |script: &str| run(&mut bench.command(wrapper, script)).assert_success();
    sh("mkdir -p tree/a/b; echo c > tree/a/b/c; ./keelfs run a.img put tree /tree");
    for umask in [0o177, 0o277, 0o777] {
        sh(&format!(
            "set -e; mkdir {umask}; umask {umask:o}
            ./keelfs {RESTART}
            ./keelfs serve a.img --socket s --exit-with-stdin
            ./keelfs run a.img get /tree {umask}/copy
            ./keelfs shell --scratch -c ls
            ./keelfs torture --kills 1 --clients 1
            cd {umask}; ../keelfs; ../keelfs mkfs b.img --from ../tree; cmp copy/a/b/c ../tree/a/b/c"
        ));
        let made = bench.scratch.join(format!("{umask}/b.img")).metadata().unwrap();
        assert_eq!(made.permissions().mode() & 0o777, 0o666 & !umask);
    }
}

#[test]
fn a_deleted_folder_a_replaced_program_and_a_bad_tmpdir_do_no_harm() {
    let bench = Bench::new();
    let image = bench.image.display();
    bench
        .sh(&format!("mkdir d; cd d; rmdir ../d; $K shell {image} -c 'kill fs-server; ls'"))
        .assert_success();
    bench
        .sh("cp $K k; ./k shell a.img -c 'rm host:k; echo > host:k; kill fs-server; ls'")
        .assert_success();
    bench.sh(&format!("TMPDIR=/nowhere $K {RESTART}")).assert_success();
    for command in ["shell --scratch", "torture"] {
        bench.sh(&format!("TMPDIR=/nowhere $K {command}")).assert_failure("set TMPDIR; /nowhere");
    }
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn it_works_without_proc_dev_or_a_usual_place_for_temporary_files() {
    let bench = Bench::new();
    let work = format!(
        "$K {RESTART} && $K serve a.img --socket s --exit-with-stdin && mkdir -p t/d &&
        $K mkfs b.img --force --from t && $K run b.img get / t && $K torture --kills 2 --clients 1"
    );
    let long = "x".repeat(120);
    for preparation in [
        "umount -l /proc".into(),
        "mount -t tmpfs none /dev".into(),
        "mount -t tmpfs -o nr_inodes=2 none /dev/shm".into(),
        format!("mount -rt tmpfs none /dev/shm; mkdir {long}; export TMPDIR=$PWD/{long}"),
    ] {
        bench.sh_unshared(&format!("set -e; {preparation}; {work}")).assert_success();
    }
    let nowhere = "cp $K k; unset TMPDIR XDG_RUNTIME_DIR
        for it in /dev/shm /var/tmp /tmp; do mount -n -c -rt tmpfs none $it; done; ./k run a.img ls";
    bench.sh_unshared(nowhere).assert_failure("set TMPDIR; /dev/shm: ");
    assert_clean(&bench.image);
}

#[test]
#[ignore = "needs root and FUSE"]
fn a_restart_needs_nothing_from_the_mount() {
    let bench = Bench::new();
    let libraries = "mkdir -p mnt/lib; cp $(ldd $K | grep -o '/[^ ]*libgcc_s[^ ]*') mnt/lib";
    for (variables, place) in [
        ("LD_LIBRARY_PATH=$PWD/mnt/none", "mnt"),
        ("LD_LIBRARY_PATH=mnt/lib", "mnt"),
        ("TMPDIR=/dev/shm", "/dev/shm"),
    ] {
        let script = format!(
            "{libraries}; {variables} $K mount a.img {place} --socket s &
            while [ ! -S s ]; do kill -0 $! || exit; sleep 0.01; done
            timeout -s KILL 20 $K shell --socket s -c 'kill fs-server; ls' || {{ umount -f {place}; exit 1; }}
            kill $!; wait $!"
        );
        bench.sh_unshared(&script).assert_success();
    }
    let without_proc = "set -e; umount -l /proc; $K mount a.img mnt --background --socket s
        $K shell --socket s -c 'kill fuse-gateway'; touch mnt/a; $K unmount mnt; $K exec a.img rm a";
    bench.sh_unshared(without_proc).assert_success();
    bench.sh_unshared("$K mount a.img /etc").assert_failure("would hide /etc/ld.so.cache");
}

/// The environment is the whole process's, so this runs itself again for each.
#[test]
fn libfs_starts_a_suite_under_any_umask_and_tmpdir() {
    const IMAGE: &str = "KEELFS_TEST_IMAGE";
    if let Some(image) = std::env::var_os(IMAGE) {
        let session = libfs::Session::start(image).unwrap();
        return session.write("file", "made").and_then(|()| session.close()).unwrap();
    }
    let (bench, test) = (Bench::new(), std::env::current_exe().unwrap());
    let again = format!("KEELFS=$K {IMAGE}=a.img {} libfs_starts", test.display());
    let long = "x".repeat(120);
    for before in ["umask 777;", "TMPDIR=/nowhere", &format!("mkdir {long}; TMPDIR=$PWD/{long}")] {
        bench.sh(&format!("{before} {again} && $K run a.img rm file")).assert_success();
    }
}
