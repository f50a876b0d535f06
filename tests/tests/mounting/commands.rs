//! Mounting and unmounting as other file systems are.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::Stdio;

use keelfs_tests::{assert_clean, debugfs, keelfs, run, tool};

use crate::fixtures::{Bench, Mount};

#[test]
fn mistakes_are_named_before_anything_is_mounted() {
    let bench = Bench::new("8M");
    let sh = |script| run(&mut bench.command("", script));
    sh("keelfs mount missing mnt --background").assert_failure("missing: No such file");
    sh("keelfs mount image /dev/fd/0 < image").assert_failure("not a descriptor of /dev/fuse");
    sh("keelfs unmount mnt").assert_failure("no keelfs image is mounted there");
    for usage in [
        "keelfs mount image mnt -o ro,nonsense",
        "keelfs mount image mnt --owner me",
        "keelfs exec image",
    ] {
        assert_eq!(sh(usage).code, Some(2), "{usage}");
    }
}

#[test]
#[ignore = "needs root for FUSE"]
fn after_unmount_a_copy_is_whole_and_the_image_unlocked() {
    let bench = Bench::new("16M");
    let script = "for round in 1 2 3 4 5 6 7 8; do
            # This ends only if the mount has let go of the pipe.
            keelfs mount image mnt --background 2>&1 3>&1 | cat
            echo $round > mnt/last; keelfs unmount mnt; flock -n image cp image copy
            e2fsck -fn copy >/dev/null 2>&1; [ $(debugfs -R 'cat last' copy 2>/dev/null) = $round ]
        done
        keelfs mount image mnt --background; (cd mnt; fails keelfs unmount .)
        mkdir second; mount --bind mnt second; fails keelfs unmount second
        # A copy in another namespace does not keep it open.
        unshare --mount sh -c 'touch copied; exec sleep 100' & until [ -e copied ]; do sleep 0.01; done
        keelfs unmount mnt; flock -n image true";
    let said = bench.unshared(script).assert_success().stderr;
    assert!(said.contains("busy") && said.contains("stays open for"), "{said}");
}

#[test]
#[ignore = "needs root for FUSE"]
fn unmount_says_if_the_image_is_not_clean() {
    let bench = Bench::new("16M");
    let script = "keelfs mount image mnt --background --inject fail-flush=4; while echo a >> mnt/f && sync mnt/f; do :; done 2>/dev/null
        keelfs unmount mnt";
    bench.unshared(script).assert_failure("was not shut down cleanly");
    let script =
        "keelfs mount image mnt --socket s & until [ -S s ]; do kill -0 $!; sleep 0.01; done
        gateway=$(pgrep -P $! fuse-gateway); kill -STOP $! $gateway; kill -KILL $gateway $!
        while stat -f mnt >/dev/null 2>&1; do :; done; keelfs unmount mnt || { ls mnt && exit 1; }";
    bench.unshared(script).assert_failure("as after a power cut");
}

#[test]
#[ignore = "needs root for FUSE"]
fn only_our_own_mount_is_ever_removed() {
    let stranger = "mount -t tmpfs stranger mnt; echo precious > mnt/p";
    let start =
        "keelfs mount image mnt --socket s & until [ -S s ]; do kill -0 $!; sleep 0.01; done";
    let gone =
        "while grep -q ^$PWD/image /proc/mounts || ! flock -n image true; do sleep 0.01; done";
    for steps in [
        format!("{stranger}; {start}; exec 7<mnt; umount -l mnt; kill $!; wait $!"),
        format!("{start}; exec 7<mnt; umount -l mnt; {stranger}; kill -KILL $!; {gone}; sleep 0.3"),
        format!("{start}; {stranger}; kill $!; fails wait $!"),
        format!(
            "{start}; mkdir moved; mount --move mnt moved; {stranger}; kill $!; wait $!; {gone}"
        ),
    ] {
        let bench = Bench::new("16M");
        assert_eq!(
            bench.unshared(&format!("{steps}; cat mnt/p")).assert_success().stdout,
            "precious\n"
        );
    }
}

#[test]
#[ignore = "needs root for FUSE"]
fn options_reach_the_kernel() {
    let bench = Bench::new("16M");
    let script = "keelfs run image put /usr/bin/id /id; keelfs shell image -c 'chmod 4755 id; mknod null c 1 3; echo s > secret; chmod 600 secret'
        (head -c 1M /dev/zero; cat image) > disk
        nobody='setpriv --reuid 65534 --regid 65534 --clear-groups'
        with() { keelfs mount disk mnt --background -o offset=1048576 -o $1; shift; sh -c \"$*\" 2>/dev/null || echo refused; keelfs unmount mnt; }
        with allow_other \"$nobody mnt/id -u; cat mnt/null\"
        with allow_other,suid,dev \"$nobody mnt/id -u; cat mnt/null\"
        with noexec mnt/id
        with allow_other $nobody cat mnt/secret
        with allow_other,fakeroot $nobody cat mnt/secret
        with ro touch mnt/new
        with sync,dirsync 'mkdir mnt/d; echo a > mnt/d/f; cp disk copy'; keelfs run --offset 1M copy cat /d/f
        with fsname=mine,relatime findmnt -rno SOURCE,FSTYPE,VFS-OPTIONS mnt";
    let expected = "65534\nrefused\n0\nrefused\nrefused\ns\nrefused\na\nmine fuse.keelfs rw,nosuid,nodev,relatime\n";
    assert_eq!(bench.unshared(script).assert_success().stdout, expected);
}

#[test]
#[ignore = "needs root for FUSE and overlayfs"]
fn mount_and_umount_call_it_as_their_helper() {
    let bench = Bench::new("16M");
    let script = "mkdir helpers; for name in keelfs mount.keelfs umount.keelfs; do ln -s $PWD/keelfs helpers/$name; done
        sbin=$(realpath /sbin); mount -t overlay -o lowerdir=helpers:$sbin overlay $sbin; mount -t tmpfs run /run
        mount -t keelfs -o noexec,nodev image mnt; findmnt -rno FSTYPE,VFS-OPTIONS mnt; echo a > mnt/a
        # Until the driver goes on, umount must not return.
        driver=$(pgrep -x disk-driver); kill -STOP $driver
        (sleep 1.5; kill -CONT $driver) & umount mnt; flock -n image true
        echo \"$PWD/image $PWD/mnt keelfs ro,nofail,noauto,x-own.option 0 0\" > fstab
        mount --fstab fstab $PWD/mnt; cat mnt/a; fails touch mnt/b 2>/dev/null; umount mnt
        mount -t overlay -o lowerdir=helpers:/usr/bin overlay /usr/bin
        mount -t fuse.keelfs image mnt; cat mnt/a; umount mnt; flock -n image true
        mount -t keelfs missing mnt || echo $?";
    let outcome = bench.unshared(script).assert_success();
    assert_eq!(outcome.stdout, "fuse.keelfs rw,nodev,noexec,noatime\na\na\n32\n", "{outcome:?}");
    assert_clean(&bench.image());
}

#[test]
#[ignore = "needs root for FUSE"]
fn a_mount_that_its_caller_has_made_is_served() {
    let bench = Bench::new("16M");
    let (device, place) =
        (File::options().read(true).write(true).open("/dev/fuse").unwrap(), bench.0.join("mnt"));
    let data = format!("fd={},rootmode=40000,user_id=0,group_id=0", device.as_raw_fd());
    nix::mount::mount(
        Some("fuse"),
        &place,
        Some("fuse"),
        nix::mount::MsFlags::empty(),
        Some(&*data),
    )
    .unwrap();
    let mut command = bench.command("", "exec keelfs mount image /dev/fd/3 -f 3<&0 <&-");
    let mut server = command.stdin(Stdio::from(device)).spawn().unwrap();
    drop(command);
    let written = std::fs::write(place.join("file"), "given");
    run(tool("umount").arg("--lazy").arg(&place)).assert_success();
    assert!(written.is_ok() && server.wait().unwrap().success());
    assert!(debugfs(&bench.image(), "cat file").ends_with("given"));
}

#[test]
#[ignore = "needs root for a mount namespace, and fusermount3"]
fn with_owner_maker_a_user_s_ordinary_tools_work() {
    let bench = Bench::new("16M");
    let script = "keelfs mount image mnt --background; touch mnt/plain; keelfs unmount mnt
        keelfs mount image mnt --background --owner maker --socket s; cd mnt
        install -m 755 /bin/true t; echo a > f; keelfs shell --socket ../s -c 'kill fuse-gateway'
        sed -i s/a/b/ f; cp -p f g; ln -s f s; ln -P s s2
        stat -c %u:%g plain t g s2; cd ..; keelfs unmount mnt; flock -n image true";
    let outcome = bench.as_nobody("", script).assert_success();
    assert_eq!(outcome.stdout, "0:0\n65534:65534\n65534:65534\n65534:65534\n");
    let [hint] = &Vec::from_iter(outcome.stderr.lines())[..] else { panic!("{outcome:?}") };
    assert!(hint.contains("--owner maker") && hint.contains("keelfs exec"));
    assert_clean(&bench.image());
}

#[test]
#[ignore = "needs root for FUSE"]
fn a_mount_in_the_background_keeps_no_folder_busy() {
    let mut outer = Mount::new("32M", "");
    let inner = Bench::new("8M");
    let mut command = keelfs();
    command.args(["mount", "--background"]).arg(inner.image()).arg(inner.0.join("mnt"));
    run(command.current_dir(outer.join(""))).assert_success();
    outer.unmount();
    run(keelfs().arg("unmount").arg(inner.0.join("mnt"))).assert_success();
}
