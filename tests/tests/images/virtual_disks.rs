//! qcow2, VMDK, VHDX and VDI files, by name, judged by `qemu-img` and e2fsck.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use keelfs_tests::suite::{is_running, keelfs_path, servers_of, wait_until};
use keelfs_tests::{Suite, run};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::fixtures::{Folder, digest, noise};

/// Checks the container, and leaves what it holds as `image`.
#[track_caller]
fn unpack(folder: &Folder, name: &str) {
    folder.sh(&format!("qemu-img check '{name}'; qemu-img convert -O raw '{name}' image"));
    folder.assert_clean();
}

fn qemu_nbd(suite: &Suite) -> Option<Pid> {
    let supervisor = Pid::from_raw(suite.supervisor.id() as i32);
    servers_of(supervisor).get("qemu-nbd").copied().filter(|pid| is_running(*pid))
}

fn with_qcow2() -> Folder {
    let folder = Folder::default();
    folder.mke2fs("64M", "-t ext4");
    folder.sh("qemu-img convert -O qcow2 image disk");
    folder
}

#[test]
fn each_format_is_made_edited_checked_and_trimmed() {
    let folder = Folder::with_tree();
    fs::write(folder.join("doomed"), [b"GONE", &noise(1, 8 << 20)[..], b"GONEDATA"].concat())
        .unwrap();
    for (format, options) in [
        ("qcow2", ""),
        ("qcow2", "-o compat=0.10"),
        ("vmdk", ""),
        ("vhdx", "-o block_size=1M"),
        ("vdi", ""),
    ] {
        let name = format!("a,b:c.{format}");
        folder.sh(&format!("rm -f {name}; qemu-img create -f {format} {options} ./{name} 128M"));
        folder.keelfs(&format!("mkfs {name} --force --from tree")).assert_success();
        folder.keelfs(&format!("run {name} put doomed doomed")).assert_success();
        let session = libfs::Session::options().program(keelfs_path()).start(folder.join(&name));
        let session = session.unwrap();
        session.remove_file("doomed").unwrap();
        session.close().unwrap();
        let stored = || folder.join(&name).metadata().unwrap().blocks() * 512;
        let before = stored();
        folder.keelfs(&format!("trim {name}")).assert_success();
        assert!(stored() + (7 << 20) < before, "{format}: {before} and then {}", stored());
        folder.sh(&format!("! grep -q GONEDATA {name}"));

        let before = digest(&folder.join(&name));
        folder.keelfs(&format!("check {name}")).assert_success();
        let info = folder.keelfs(&format!("info {name}")).assert_success().stdout;
        assert!(info.to_lowercase().contains(&format!(", {format}, 128.0 mib")), "{info}");
        assert_eq!(digest(&folder.join(&name)), before);
        unpack(&folder, &format!("./{name}"));
        folder.assert_reads_as("tree");
    }
}

#[test]
fn zeros_in_a_new_grain_do_not_lie_past_the_end_of_the_file() {
    let folder = Folder::default();
    for format in ["vmdk", "vdi"] {
        folder.sh("rm -f image; head -c 3M /dev/zero | cat /etc/passwd - > zeros");
        folder.mke2fs("32M", "-t ext4");
        folder.sh(&format!("qemu-img convert -O {format} image disk"));
        for words in ["trim disk", "run disk dd if=/dev/zero of=a bs=1M count=3", "trim disk"] {
            folder.keelfs(words).assert_success();
            folder.sh("qemu-img check disk");
        }
        folder.keelfs("run disk put zeros b").assert_success();
        folder.keelfs("run disk cmp b host:zeros").assert_success();
        unpack(&folder, "disk");
    }
}

#[test]
fn another_file_is_opened_only_if_the_user_allows_it() {
    let folder = with_qcow2();
    folder.sh("qemu-img convert -O vmdk image base.vmdk; mkdir elsewhere");
    for (make, named) in [
        ("create -f qcow2 -b image -F raw top", "backing file \"image\""),
        ("convert -O qcow2 -o data_file=data image top", "data file"),
        ("create -f vmdk -b base.vmdk -F vmdk top", "parent \"base.vmdk\""),
        ("convert -O vmdk -o subformat=monolithicFlat image top", "extent \"top-flat\""),
        ("convert -O vmdk -o subformat=twoGbMaxExtentSparse image top", "extent \"top-s001\""),
    ] {
        folder.sh(&format!("rm -f top; qemu-img {make}"));
        let before = digest(&folder.image());
        for line in [
            "run top ls",
            "run --read-only top ls",
            "info top",
            "check top",
            "trim top",
            "mkfs new --from image:top",
        ] {
            // Without qemu-nbd the refusal is the same, so it has not been asked.
            let refused = run(folder.command(line).env("PATH", "/nowhere"));
            refused.assert_failure(named).assert_failure("--allow-backing");
        }
        let mut edit = folder.command("run --allow-backing ../top mkdir new");
        run(edit.current_dir(folder.join("elsewhere"))).assert_success();
        let mut options = libfs::Session::options();
        assert!(options.program(keelfs_path()).start(folder.join("top")).is_err());
        assert!(
            options.allow_backing(true).start(folder.join("top")).unwrap().exists("new").unwrap()
        );
        assert_eq!(digest(&folder.image()), before);
    }
}

#[test]
fn nothing_writes_over_a_file_that_the_disk_names() {
    let folder = with_qcow2();
    folder.sh("qemu-img create -f qcow2 -b image -F raw middle");
    for (make, named) in [
        ("create -f qcow2 -b middle -F qcow2 top", "image"),
        ("convert -O qcow2 -o data_file=data image top", "data"),
        ("convert -O vmdk -o subformat=monolithicFlat image top", "top-flat"),
    ] {
        folder.sh(&format!("rm -f top; qemu-img {make}"));
        let before = digest(&folder.join(named));
        let shell = |line| run(folder.command("shell --dry-run --allow-backing top -c").arg(line));
        for line in [format!("touch f; get f {named}"), format!("echo > host:{named}")] {
            shell(line).assert_failure("it is the image itself");
        }
        assert_eq!(digest(&folder.join(named)), before);
        shell("touch f; get f other".to_owned()).assert_success();
    }
    folder.sh("rm top; qemu-img create -f qcow2 -b middle -F qcow2 top");
    folder.keelfs("run --allow-backing top put middle copy").assert_success();
    folder.keelfs("run --allow-backing top get copy copy").assert_success();
    folder.sh("cmp middle copy");
}

#[test]
fn a_sparse_vmdk_that_only_wraps_a_descriptor_and_a_differencing_disk_are_refused() {
    let folder = with_qcow2();
    let patch = |format: &str, edit: &dyn Fn(&mut Vec<u8>)| {
        folder.sh(&format!("qemu-img create -f {format} top 8M"));
        let mut bytes = fs::read(folder.join("top")).unwrap();
        edit(&mut bytes);
        fs::write(folder.join("top"), bytes).unwrap();
        folder.keelfs("run top ls")
    };
    patch("vmdk", &|bytes| bytes[12..20].fill(0)).assert_failure("--allow-backing");
    patch("vdi", &|bytes| bytes[440] = 1).assert_failure("has a parent");
    patch("vhdx", &|bytes| bytes[(3 << 20) + (64 << 10) + 4] |= 2).assert_failure("has a parent");
    patch("qcow2", &|bytes| bytes[23] = 99).assert_failure("cluster size");
}

#[test]
fn what_keeps_it_from_opening_is_named() {
    let folder = with_qcow2();
    run(folder.command("run disk ls").env("PATH", "/nowhere")).assert_failure("qemu-utils");
    folder.sh("qemu-img convert -O vmdk -o subformat=streamOptimized image stream");
    folder.keelfs("run stream mkdir new").assert_failure("streamOptimized");
    folder.keelfs("run --read-only stream ls").assert_success();

    let suite = Suite::serve(folder.join("disk"), &[]);
    folder.keelfs("run disk ls").assert_failure("in use");
    folder.sh("! qemu-img check -r all disk");
    suite
        .shell(&format!("echo x > host:{}", folder.join("disk").display()))
        .assert_failure("image");
    suite.stop();
    // By any other name, mkfs replaces the whole file.
    folder.keelfs("mkfs disk --force --size 8M").assert_success();
    keelfs_tests::assert_clean(&folder.join("disk"));
}

#[test]
fn qemu_nbd_ends_with_the_suite_however_that_ends() {
    let folder = with_qcow2();
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let mut suite = Suite::serve(folder.join("disk"), &[]);
        suite.shell(&format!("echo synced > {signal}")).assert_success();
        let server = qemu_nbd(&suite).unwrap();
        kill(Pid::from_raw(suite.supervisor.id() as i32), signal).unwrap();
        suite.supervisor.wait().unwrap();
        wait_until("qemu-nbd has ended", || !is_running(server));
        assert_eq!(suite.log(), "");
        assert_eq!(
            folder.keelfs(&format!("run disk cat {signal}")).assert_success().stdout,
            "synced\n"
        );
        unpack(&folder, "disk");
    }
}

/// Returns a `PATH` whose `qemu-nbd` first runs `script`.
fn wrap_qemu_nbd(folder: &Folder, script: &str) -> String {
    let wrapper = format!("#!/bin/sh\n{script}\nPATH=${{PATH#*:}} exec qemu-nbd \"$@\"");
    fs::write(folder.join("text"), wrapper).unwrap();
    folder.sh("mkdir bin; cp text bin/qemu-nbd");
    fs::set_permissions(folder.join("bin/qemu-nbd"), fs::Permissions::from_mode(0o755)).unwrap();
    format!("{}:{}", folder.join("bin").display(), std::env::var("PATH").unwrap())
}

#[test]
fn a_qemu_nbd_is_not_ready_until_it_has_filled_its_pid_file() {
    let folder = with_qcow2();
    let script = "for word; do case $word in */pid) : > $word;; esac; done; sleep 0.2";
    let path = wrap_qemu_nbd(&folder, script);
    run(folder.command("run disk ls").env("PATH", path)).assert_success();
}

#[test]
fn a_qemu_nbd_that_cannot_be_replaced_fails_the_sync() {
    let folder = with_qcow2();
    let path =
        wrap_qemu_nbd(&folder, &format!("test -e {} && exit 9", folder.join("broken").display()));
    let mut shell = folder.command("shell disk");
    shell
        .env("PATH", path)
        .stdin(std::process::Stdio::piped())
        .stderr(std::process::Stdio::piped());
    let mut shell = shell.spawn().unwrap();
    let (mut script, supervisor) = (shell.stdin.take().unwrap(), Pid::from_raw(shell.id() as i32));
    std::io::Write::write_all(&mut script, b"touch host:ready\n").unwrap();
    wait_until("the shell runs", || folder.join("ready").exists());
    folder.sh(&format!("touch broken; kill -9 {}", servers_of(supervisor)["qemu-nbd"]));
    std::io::Write::write_all(&mut script, b"echo lost > a\n").unwrap();
    drop(script);
    let output = shell.wait_with_output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(1)
            && log.contains("killed by SIGKILL")
            && log.contains("status 9"),
        "{log}"
    );
}

#[test]
fn a_qcow2_that_is_edited_under_kills_of_each_server_is_sound() {
    let folder = with_qcow2();
    let suite = Suite::serve(folder.join("disk"), &["--cache", "2M"]);
    let (session, is_over) =
        (libfs::Session::attach(&suite.socket).unwrap(), AtomicBool::new(false));
    let contents = |round: u64| noise(round, 300_000 + round as usize % 7);
    let rounds = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut round = 0;
            while !is_over.load(SeqCst) || round < 20 {
                session.write(format!("{}", round % 20), contents(round)).unwrap();
                if round % 3 == 0 {
                    session.sync().unwrap();
                }
                round += 1;
            }
            round
        });
        for _ in 0..8 {
            ["disk-driver", "block-server", "fs-server"].iter().for_each(|name| suite.kill(name));
            wait_until("a qemu-nbd is killed", || {
                qemu_nbd(&suite).is_some_and(|victim| kill(victim, Signal::SIGKILL).is_ok())
                    || writer.is_finished()
            });
        }
        is_over.store(true, SeqCst);
        writer.join().unwrap()
    });
    session.close().unwrap();
    assert!(suite.stop().contains("qemu-nbd was killed by SIGKILL"));
    unpack(&folder, "disk");
    folder.sh("mkdir copy; debugfs -R 'rdump / copy' image");
    for round in rounds - 20..rounds {
        assert!(fs::read(folder.join(&format!("copy/{}", round % 20))).unwrap() == contents(round));
    }
}
