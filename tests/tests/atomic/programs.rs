//! What needs root: `exec` on a layer, a device, another user, and a host that is full.

use keelfs_tests::judges::LoopDevice;
use keelfs_tests::suite::copy_keelfs_to;
use keelfs_tests::{assert_clean, run};

use crate::folder::{Folder, ROOT_OFFSET};

#[test]
#[ignore = "needs root, FUSE and dpkg"]
fn a_package_can_be_tried_and_installed_as_a_whole() {
    let folder = Folder::with_card("32M");
    folder.sh(r#"mkdir -p p/DEBIAN p/boot p/opt system/var/lib/dpkg system/tmp system/proc system/dev
        printf 'Package: app\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: runs\n' > p/DEBIAN/control
        echo kernel > p/boot/kernel; echo app > p/opt/app; dpkg-deb -Zgzip --root-owner-group -b p system/app.deb
        for name in dpkg dpkg-deb dpkg-split sh rm tar; do
            cp -L --parents /usr/bin/$name $(ldd /usr/bin/$name | grep -o '/[^ ]*') system
        done
        keelfs run disk put system/. /"#);
    let (before, install) =
        (folder.hashes(), "--fstab --chroot -- dpkg --force-bad-path -i /app.deb");
    let listed = folder.keelfs(&format!("exec disk --dry-run {install}")).assert_success().stdout;
    for line in ["A /boot/kernel", "A /opt", "A /opt/app", "A /var/lib/dpkg/info/app.list"] {
        assert!(listed.lines().any(|it| it == line), "{listed}");
    }
    let failed = folder.keelfs(&format!("exec disk --atomic {install} /none.deb"));
    assert!(failed.code == Some(2) && failed.stderr.contains("is unchanged"), "{failed:?}");
    // A program that takes a signal calmly has still been interrupted.
    let script = "trap 'exit 0' TERM; rm old; echo > \"$0\"; while sleep 0.01; do :; done";
    folder.sh(&format!(
        "mkfifo ready; cat > script <<'END'\n{script}\nEND
        \"$KEELFS\" exec disk --atomic -- sh -c \"$(cat script)\" \"$PWD/ready\" & read line < ready
        kill $!; if wait $!; then exit 1; fi; rm ready script"
    ));
    assert_eq!(folder.hashes(), before);

    folder.keelfs(&format!("exec disk --atomic {install}")).assert_success();
    assert_clean(&folder.join(format!("disk?offset={ROOT_OFFSET}")));
    assert_eq!(folder.shell("--fstab", "cat /boot/kernel /opt/app").stdout, "kernel\napp\n");
}

#[test]
#[ignore = "needs FUSE"]
fn ctrl_c_and_a_stop_are_failures_whatever_the_program_makes_of_them() {
    let folder = Folder::with_ext("8M", "-t ext4");
    folder.sh(r#"cat > program <<'END'
trap 'exit 0' INT TERM; rm old; echo ready; while sleep 0.01; do :; done
END
        cp disk pristine; mkfifo keys screen
        line="\"$KEELFS\" exec disk --atomic --socket socket -- sh \"$PWD/program\""
        for stop in "printf \\003" "keelfs stop --socket socket"; do
            SHELL=/bin/sh script -qec "exec env --default-signal $line" /dev/null < keys > screen &
            exec 3> keys 4< screen; read ready <&4; $stop >&3; cat <&4 > said
            if wait $!; then exit 1; fi
            exec 3>&-; grep -q 'is unchanged' said; cmp disk pristine
        done"#);
    let exec = |script| run(folder.command("exec disk --atomic -- sh -c").arg(script));
    assert!(exec("sleep 100 &").assert_success().stderr.contains("left processes running"));
    assert_eq!(exec("sleep 0 & wait").assert_success().stderr, "");
}

#[test]
#[ignore = "needs root and a loop device"]
fn a_device_is_refused_by_name_and_can_be_tried_and_copied() {
    let folder = Folder::with_ext("8M", "-t ext4");
    let (before, device) = (folder.hashes(), LoopDevice::attach(&folder.join("disk")));
    let on_device =
        |options| folder.keelfs(&format!("run {options} {} rm /old", device.0.display()));
    on_device("--atomic").assert_failure("a device cannot");
    assert_eq!(on_device("--dry-run").assert_success().stdout, "D /old\n");
    on_device("--output copy").assert_success();
    assert_clean(&folder.join("copy"));
    assert_eq!((folder.cat("copy", "/old"), &folder.hashes()[1..]), (String::new(), &before[..]));
}

#[test]
#[ignore = "needs root, to be another user"]
fn a_user_can_try_an_image_that_is_not_theirs_and_cannot_plant_a_redo_file() {
    let folder = Folder::with_ext("8M", "-t ext4");
    copy_keelfs_to(&folder.join("keelfs"));
    let nobody = "setpriv --reuid 65534 --regid 65534 --clear-groups";
    let tried = folder
        .sh(&format!("chmod 755 .; chmod 644 disk; {nobody} ./keelfs run --dry-run disk rm /old"));
    assert_eq!(tried, "D /old\n");
    let refusal =
        folder.sh(&format!("chmod 666 disk; ! {nobody} ./keelfs run --atomic disk rm /old 2>&1"));
    assert!(refusal.contains("needs the redo file"), "{refusal}");
    folder.sh(&format!("chmod 1777 .; {nobody} touch disk.keelfs-redo"));
    folder.shell("", "true").assert_failure("belongs to user 65534");
}

#[test]
#[ignore = "needs root, to mount a small tmpfs"]
fn a_host_that_runs_out_of_space_at_any_step_changes_no_byte() {
    let folder = Folder::with_ext("64M", "-t ext4");
    for (bytes, sizes) in [(4 << 20, "4 6 8 10 12 14 24"), (17 << 20, "10 20 28 34 36 48")] {
        folder.write_noise("noise", bytes);
        let script = format!(
            r#"mkdir -p host; for size in {sizes}; do
                mount -t tmpfs -o size=${{size}}M tmpfs host; cp --sparse=always disk host/disk
                if "$KEELFS" run --atomic host/disk put noise / 2> log; then
                    debugfs -R 'cat /noise' host/disk | cmp - noise; echo applied
                else
                    grep -q 'host disk is full' log; cmp disk host/disk; echo refused
                    if grep 'not shut down cleanly' log; then exit 1; fi
                fi
                [ "$(ls -A host)" = disk ]; umount host
            done"#
        );
        std::fs::write(folder.join("script"), script).unwrap();
        let outcomes = folder.sh("unshare --mount sh -e script");
        assert!(outcomes.starts_with("refused\n") && outcomes.ends_with("applied\n"), "{outcomes}");
    }
}
