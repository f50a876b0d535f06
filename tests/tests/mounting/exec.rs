//! `keelfs exec`, as a user who is not root.

use std::os::unix::fs::MetadataExt;

use keelfs_tests::{LoopMount, assert_clean, debugfs};

use crate::fixtures::Bench;

pub const IDS: &str = "nobody:200000:65536";
/// Copies programs of the host and their libraries into `tree`.
pub const FURNISH: &str = "for program in $programs; do
        path=$(command -v $program); cp -L --parents $path $(ldd $path | grep -o '/[^ ]*') tree
    done";

#[test]
#[ignore = "needs root for a mount namespace and a loop device, and uidmap, git and rsync"]
fn ordinary_tools_work_as_root_with_every_owner() {
    let bench = Bench::new("32M");
    let script = "mkdir app; echo old > app/conf
        keelfs exec image -- rsync -a $PWD/app/ etc/
        keelfs exec image -- sh -ec 'id -u; chown 1000:65535 etc/conf; install -m 4755 /bin/true t; mkdir -m 777 d
            setpriv --reuid 7 --regid 8 --clear-groups sh -c \"touch d/made; ! touch etc/refused 2>/dev/null\"'
        keelfs exec image -- sed -i s/old/new/ etc/conf
        keelfs exec image -- sh -ec 'cd etc; git init -q; git add .; git -c user.name=a -c user.email=a@localhost commit -qm first; git fsck'
        printf '#!/bin/sh\\ncat etc/conf' > own.sh; chmod +x own.sh; keelfs exec image --read-only -- ./own.sh";
    let outcome = bench.as_nobody(IDS, script).assert_success();
    assert_eq!(
        (&*outcome.stdout, outcome.stderr.contains("keelfs")),
        ("0\nnew\n", false),
        "{outcome:?}"
    );
    assert_clean(&bench.image());
    let linux = LoopMount::new(&bench.image(), "ro");
    let owners = ["etc/conf", "etc/.git/HEAD", "t", "d/made"].map(|name| {
        let found = linux.join(name).metadata().unwrap();
        (found.uid(), found.gid())
    });
    assert_eq!(owners, [(1000, 65535), (0, 0), (0, 0), (7, 8)]);
}

#[test]
#[ignore = "needs root for a mount namespace"]
fn without_subordinate_ids_root_works_and_it_says_so() {
    let bench = Bench::new("16M");
    let script = "keelfs exec image -- sh -ec 'install -m 755 /bin/true t; cp -p t u; stat -c %u:%g u; ! chown 5 u 2>/dev/null'";
    let outcome = bench.as_nobody("", script).assert_success();
    assert!(outcome.stdout == "0:0\n" && outcome.stderr.contains("only root works"), "{outcome:?}");
    assert!(
        bench
            .as_nobody("65534:200000:10", "keelfs exec image -- chown 10 u")
            .assert_success()
            .stderr
            .contains("below 11")
    );
    let script = "echo 0 > /proc/sys/user/max_user_namespaces; exec setpriv --bounding-set -all --inh-caps -all keelfs exec image -- true";
    bench
        .as_nobody("", &format!("unshare --map-root-user sh -ec '{script}'"))
        .assert_failure("cannot use a user namespace");
}

#[test]
#[ignore = "needs root for a mount namespace and a loop device, and uidmap and dpkg"]
fn dpkg_installs_a_package_under_chroot() {
    let bench = Bench::new("64M");
    let script = format!(
        "mkdir -p tree/bin tree/var/lib/dpkg tree/tmp package/DEBIAN package/opt; touch tree/var/lib/dpkg/status
        programs='sh dpkg dpkg-deb dpkg-split tar rm diff chown start-stop-daemon'; {FURNISH}
        ln -s /usr/bin/sh tree/bin/sh; ln -s /usr/bin/sh tree/usr/sbin/ldconfig
        printf 'Package: a\\nVersion: 1\\nArchitecture: all\\nMaintainer: none\\nDescription: a\\n' > package/DEBIAN/control
        printf '#!/bin/sh\\nset -e; chown 33:42 /opt/file; echo > /dev/null; test -e /proc/self/fd/0' > package/DEBIAN/postinst
        chmod 755 package/DEBIAN/postinst; touch package/opt/file; dpkg-deb --root-owner-group -Zgzip -b package tree/tmp/a.deb
        keelfs mkfs image --force --size 64M --from tree --root-owned
        PATH=$PWD:/usr/bin keelfs exec image --chroot -- dpkg -i /tmp/a.deb"
    );
    assert!(bench.as_nobody(IDS, &script).assert_success().stdout.contains("Setting up a (1)"));
    assert_clean(&bench.image());
    let linux = LoopMount::new(&bench.image(), "ro");
    let file = linux.join("opt/file").metadata().unwrap();
    assert_eq!((file.uid(), file.gid()), (33, 42));
    assert!(!linux.join("proc").exists() && !linux.join("dev").exists());
}

#[test]
#[ignore = "needs root for a mount namespace, and uidmap"]
fn however_it_ends_nothing_is_left() {
    let bench = Bench::new("16M");
    let script = "mkdir tmp; export TMPDIR=$PWD/tmp
        left() { pgrep -r D,R,S,T 'keelfs|sleep|server|driver|gateway' || ls tmp | grep . || grep ^$PWD/image /proc/mounts; }
        ends() { status=0; \"$@\" || status=$?; printf '%s ' $status; [ -z \"$(left)\" ]; flock -n image true; }
        ends keelfs exec image -- sh -c 'echo kept > first; setsid sleep 100 & exit 7'
        ends keelfs exec image -- sh -c 'kill -SEGV $$'
        ends keelfs exec image -- missing
        ends keelfs exec image -- ./first
        ends keelfs exec missing -- true
        ends keelfs exec image --inject fail-flush=3 -- touch lost
        start() { rm -f up; keelfs exec image -- sh -c \"$1; setsid sleep 100 & touch $PWD/up; wait\" & until [ -e up ]; do kill -0 $!; done; }
        start 'echo kept > second'; kill -TERM $!; ends wait $!
        start true; kill -INT $!; ends wait $!
        start 'trap \"\" TERM'; kill -TERM $!; ends wait $!
        # With so much memory, dd takes long to die.
        start 'dd if=/dev/zero bs=512M count=1 | { head -c 1 > seen; sleep 100; } & until [ -s seen ]; do sleep 0.01; done'
        kill -KILL $(pgrep -P $! keelfs); ends wait $!
        start true; kill -KILL $!; while [ -n \"$(left)\" ]; do :; done
        flock --timeout 60 image true; keelfs run image touch after";
    let outcome = bench.as_nobody(IDS, script).assert_success();
    assert_eq!(outcome.stdout, "7 139 127 126 1 1 143 143 137 137 ", "{outcome:?}");
    assert_clean(&bench.image());
    assert_eq!(debugfs(&bench.image(), "cat first\ncat second").matches("kept").count(), 2);
}

#[test]
#[ignore = "needs root for FUSE, and script"]
fn a_shell_has_the_terminal_and_gives_it_back() {
    let bench = Bench::new("16M");
    // `script` provides the terminal. With job control, the outer shell notices Ctrl-Z's signal.
    let outer = "keelfs exec image -- sh -ic 'sleep 0 | cat; echo inner'; echo status $?; stty sane && echo ours
        set -m; keelfs exec image -- sh -c 'kill -TSTP 0; stty sane && echo resumed'; echo stopped $?; fg >/dev/null";
    std::fs::write(bench.0.join("outer"), outer).unwrap();
    let shown = bench.unshared("mkfifo keys; script -qec 'sh outer' /dev/null <> keys").stdout;
    assert_eq!(
        shown.replace('\r', "").lines().filter(|it| !it.contains("Stopped")).collect::<Vec<_>>(),
        ["inner", "status 0", "ours", "stopped 148", "resumed"]
    );
}
