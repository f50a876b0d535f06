//! Starting, refusing to start, and stopping.

use std::fs;
use std::os::unix::process::CommandExt;

use keelfs_tests::suite::{is_running, shell, wait_until};
use keelfs_tests::{Outcome, Scratch, Suite, assert_clean, debugfs, keelfs, run, tool};
use nix::sys::signal::{Signal, kill, killpg};

use crate::fixtures::{
    Background, LoopDevice, SERVICES, fresh_image, noise, run_on, servers_of, text,
};

#[test]
fn every_way_to_stop_serving_leaves_a_clean_image_and_nothing_else() {
    let (scratch, image) = fresh_image();
    let socket = scratch.join("socket");
    for way in ["SIGINT", "SIGTERM", "stdin", "stop"] {
        let mut command = keelfs();
        command.arg("serve").arg(&image).args(["--exit-with-stdin", "--socket", text(&socket)]);
        let mut serve = Background::start(command.process_group(0));
        wait_until("the socket appears", || socket.exists());
        let servers = servers_of(serve.pid());
        assert!(SERVICES.iter().all(|name| servers.contains_key(*name)), "{servers:?}");
        let session = libfs::Session::attach(&socket).unwrap();
        session.write(way, "not synced").unwrap();
        match way {
            "stdin" => drop(serve.child.stdin.take()),
            "stop" => {
                run(keelfs().args(["stop", "--socket", text(&socket)])).assert_success();
                assert!(!socket.exists() && fs::File::open(&image).unwrap().try_lock().is_ok());
            }
            // To the whole group, as a terminal does.
            signal => killpg(serve.pid(), signal.parse::<Signal>().unwrap()).unwrap(),
        }
        assert_eq!(serve.finish().assert_success().stderr, "");
        assert!(!servers.into_values().any(is_running));
        assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 1);
        assert_eq!(libfs::errno(&session.metadata("/").unwrap_err()), Some(libc::ENOTCONN));
        assert_clean(&image);
        assert!(debugfs(&image, &format!("cat {way}")).contains("not synced"));
    }
}

#[test]
fn a_stale_socket_is_replaced_but_nothing_else_is() {
    let (scratch, image) = fresh_image();
    let socket = scratch.join("socket");
    let serve = |socket: &str| {
        let mut command = keelfs();
        command.arg("serve").arg(&image).args(["--exit-with-stdin", "--socket", socket]);
        run(&mut command)
    };
    let listener = std::os::unix::net::UnixListener::bind(&socket).unwrap();
    serve(text(&socket)).assert_failure("in use");
    nix::sys::socket::shutdown(
        std::os::fd::AsRawFd::as_raw_fd(&listener),
        nix::sys::socket::Shutdown::Both,
    )
    .unwrap();
    run(keelfs().args(["status", "--socket", text(&socket)])).assert_failure("cannot reach");
    serve(text(&socket)).assert_success();
    serve(text(&image)).assert_failure("is not a socket");
    serve(text(&scratch.join("x".repeat(108)))).assert_failure("at most 107 bytes");
    serve(text(&scratch.join("no/socket"))).assert_failure("No such file");
    assert_clean(&image);
}

#[test]
fn a_shell_that_is_interrupted_or_terminated_still_saves_its_work() {
    for (signal, code) in [(Signal::SIGINT, 130), (Signal::SIGTERM, 1)] {
        let (_scratch, image) = fresh_image();
        let script = "echo saved > file; echo ready; sleep 600";
        let mut command = keelfs();
        command.arg("shell").arg(&image).args(["-c", script]).process_group(0);
        let mut shell = Background::start(&mut command);
        shell.expect("ready\n");
        killpg(shell.pid(), signal).unwrap();
        let outcome = shell.finish();
        assert!(outcome.code == Some(code) && !outcome.stderr.contains("killed"), "{outcome:?}");
        assert_clean(&image);
        assert!(debugfs(&image, "cat file").contains("saved"));
    }
}

#[test]
fn what_is_no_whole_image_is_refused_and_left_alone() {
    let (scratch, image) = fresh_image();
    let truncated = fs::read(&image).unwrap()[..1 << 20].to_vec();
    let cases =
        [(noise(1, 1 << 20), "not an ext"), (Vec::new(), "empty"), (truncated, "truncated")];
    for (bytes, cause) in cases {
        fs::write(&image, &bytes).unwrap();
        run_on(&image, &[], &["mkdir", "/a"]).assert_failure(cause).assert_failure(text(&image));
        assert!(fs::read(&image).unwrap() == bytes);
    }
    run_on(scratch.join("missing"), &[], &["ls"]).assert_failure("missing: No such file");
    run_on(scratch.path(), &[], &["ls"]).assert_failure("Is a directory");
    nix::unistd::mkfifo(&scratch.join("fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    run_on(scratch.join("fifo"), &[], &["ls"]).assert_failure("a file or a block device");
}

#[test]
fn a_full_image_is_an_error_and_stays_clean() {
    let scratch = Scratch::new();
    let image = scratch.mke2fs("image", "4M", "-t ext4");
    let script = "echo kept > first; cat /dev/zero > second";
    let outcome = shell(&image, script);
    assert!(outcome.code == Some(1) && outcome.stderr.contains("No space"), "{outcome:?}");
    assert_clean(&image);
    assert_eq!(run_on(&image, &[], &["cat", "first"]).assert_success().stdout, "kept\n");
}

/// A supervisor's socket can outlast the moment at which its death would have killed the server.
#[test]
fn a_server_ends_if_its_supervisor_hangs_up_before_connecting() {
    let scratch = Scratch::new();
    let (ours, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
    let mut command = keelfs();
    command.args(["--server", "disk-driver"]).env("TMPDIR", scratch.path());
    let mut server = command.stdin(std::os::fd::OwnedFd::from(theirs)).spawn().unwrap();
    drop(command);
    keelfs_base::socket::receive::<keelfs_base::Result<String>>(&ours).unwrap().0.unwrap();
    drop(ours);
    wait_until("the server ends", || server.try_wait().unwrap().is_some());
}

#[test]
fn the_lock_outlives_a_driver_but_not_the_suite() {
    let (_scratch, image) = fresh_image();
    let writer = Suite::serve(&image, &[]);
    writer.kill("disk-driver");
    run_on(&image, &[], &["mkdir", "/second"]).assert_failure("the image is in use");
    run_on(&image, &["--read-only"], &["ls"]).assert_failure("the image is in use");
    // Even a stopped server dies with its supervisor.
    kill(writer.pid("disk-driver"), Signal::SIGSTOP).unwrap();
    writer.kill_all();
    assert_eq!(run_on(&image, &[], &["ls"]).assert_success().stdout, "lost+found\n");

    let reader = Suite::serve(&image, &["--read-only"]);
    run_on(&image, &["--read-only"], &["ls"]).assert_success();
    run_on(&image, &[], &["ls"]).assert_failure("the image is in use");
    reader.stop();
    assert_clean(&image);
}

#[test]
#[ignore = "needs root, for a loop device"]
fn a_block_device_works_unless_linux_has_the_file_system() {
    let (scratch, image) = fresh_image();
    let mount = keelfs_tests::LoopMount::new(&image, "rw");
    let device = run(tool("findmnt").args(["-no", "SOURCE"]).arg(mount.path())).stdout;
    run_on(device.trim(), &[], &["ls"]).assert_failure("mounted");
    run_on(&image, &[], &["ls"]).assert_failure(device.trim());
    drop(mount);

    let image = scratch.mke2fs("second", "64M", "-t ext4");
    let script = "echo device > file; kill disk-driver; mkdir a";
    shell(&LoopDevice::attach(&image).0, script).assert_success();
    assert_clean(&image);
    assert!(debugfs(&image, "cat file").contains("device"));
}

#[test]
fn with_no_command_it_makes_an_image_once_and_opens_the_shell_on_it() {
    let folder = Scratch::new();
    for (script, output, is_new) in [("echo a > a\n", "", true), ("cat a\n", "a\n", false)] {
        let mut shell = Background::start(keelfs().current_dir(folder.path()));
        std::io::Write::write_all(&mut shell.child.stdin.take().unwrap(), script.as_bytes())
            .unwrap();
        let Outcome { stdout, stderr, .. } = shell.finish().assert_success();
        assert_eq!((stdout.as_str(), stderr.contains("created")), (output, is_new));
    }
    assert_clean(&folder.join("keelfs.img"));
}

#[test]
fn usage_errors_exit_with_2() {
    for line in [
        "shell",
        "shell image --socket socket",
        "shell --socket socket --read-only",
        "shell image --as root",
        "shell image --cache 1K",
        "shell image --partition 0",
        "shell image --partition 1 --offset 512",
        "run image",
        "run image --read-only ls",
        "serve image",
    ] {
        let folder = Scratch::new();
        let outcome = run(keelfs().args(line.split(' ')).current_dir(folder.path()));
        assert!(outcome.code == Some(2) && outcome.stdout.is_empty(), "{outcome:?}");
    }
    assert!(run(keelfs().arg("--version")).assert_success().stdout.starts_with("keelfs "));
    assert!(run(keelfs().args(["completions", "bash"])).stdout.contains("--exit-with-stdin"));
}

#[test]
fn the_user_and_the_epoch_reach_the_image() {
    let (_scratch, image) = fresh_image();
    run_on(&image, &["--as", "1234:1234"], &["mkdir", "/a"]).assert_failure("Permission denied");
    let touch = |epoch| {
        run(keelfs().env("SOURCE_DATE_EPOCH", epoch).arg("run").arg(&image).args(["touch", "a"]))
    };
    touch("soon").assert_failure("SOURCE_DATE_EPOCH");
    touch("16777216").assert_success();
    assert!(debugfs(&image, "stat a").contains("mtime: 0x01000000"));
}
