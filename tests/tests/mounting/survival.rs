//! What programs see when the gateway dies: nothing.

use std::fs;

use std::os::unix::fs::FileExt;

use std::time::Duration;

use keelfs_fuse_gateway::testing::Snapshot;
use keelfs_tests::stopped::{Stopped, StoppedServer};
use keelfs_tests::suite::{is_running, wait_until};
use keelfs_tests::{Scratch, assert_clean, keelfs, run};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::fixtures::{Mount, Paused, lock, open, overtake_requests, spawn_blocked};

const SHARED: &str = "--socket socket";

fn server(mount: &Mount, index: usize) -> Pid {
    Pid::from_raw(mount.status()["services"][index]["pid"].as_i64().unwrap() as i32)
}

#[test]
#[ignore = "needs root for FUSE"]
fn torture_kills_the_gateway_and_nobody_notices() {
    let scratch = Scratch::new();
    for (format, kills) in [("ext4", "150"), ("ext2", "40"), ("xv6", "40")] {
        let mut command = keelfs();
        command.args(["torture", "--mount", "--seed", "1", "--kills", kills, "--type", format]);
        let report = run(command.arg("--keep").arg(scratch.join(format))).assert_success().stdout;
        assert!(
            report.contains("\nclient errors: 0\n") && !report.contains("fuse-gateway 0"),
            "{report}"
        );
    }
    assert_clean(&scratch.join("ext4"));
}

/// Each of these fails, or leaves a wrong count, if it is lost or runs twice.
const PROGRAM: &str = "mkdir $0; cd $0; exec 3>>../log 4<>unlinked; rm unlinked; count=0
    while [ ! -e ../../stop ]; do
        mkdir d; (set -C; echo $count > d/new); ln d/new d/second; mv -n d/new moved; ln -s moved link
        setfattr -n user.a -v b moved; setfattr -x user.a moved
        [ $(cat link) = $count ]; rm link moved d/second; rmdir d
        flock ../lock sh -c 'echo $(($(cat ../sum) + 1)) > ../sum'
        echo $0 $count >&3; echo $count >&4; count=$((count + 1))
    done
    seq 0 $((count - 1)) > expected; cmp expected /proc/self/fd/4; sed -n \"s/^$0 //p\" ../log | cmp - expected
    cd ..; rm -r $0";

/// `KEELFS_GATEWAY_KILLS` makes it longer.
#[test]
#[ignore = "needs root for FUSE, and attr"]
fn real_programs_lose_and_repeat_nothing() {
    let kills = std::env::var("KEELFS_GATEWAY_KILLS").map_or(100, |it| it.parse().unwrap());
    let mut mount = Mount::new("128M", SHARED);
    mount.sh("echo 0 > sum; touch log lock").assert_success();
    let free_at_first = mount.free_inodes();
    let mut programs = ["one", "two", "three"].map(|name| {
        let mut program = keelfs_tests::tool("sh");
        program.args(["-ec", PROGRAM, name]).current_dir(mount.join("")).spawn().unwrap()
    });
    let random = &mut fastrand::Rng::with_seed(1);
    for round in 0..kills {
        let victims = [mount.gateway(), server(&mount, random.usize(..3))];
        std::thread::sleep(Duration::from_micros(random.u64(..10_000)));
        for victim in &victims[..1 + usize::from(round % 3 == 0)] {
            kill(*victim, Signal::SIGKILL).unwrap();
        }
        wait_until("they are replaced", || {
            let status = mount.status();
            let is_new = |it: &serde_json::Value| {
                it["ready"] == true && (round % 3 != 0 || it["pid"] != victims[1].as_raw())
            };
            status["gateway"]["restarts"] == round + 1
                && status["services"].as_array().unwrap().iter().all(is_new)
        });
        assert!(
            programs.iter_mut().all(|it| it.try_wait().unwrap().is_none()),
            "after kill {round}"
        );
    }
    fs::write(mount.bench.0.join("stop"), "").unwrap();
    assert!(programs.iter_mut().all(|program| program.wait().unwrap().success()));
    let rounds = mount.sh("[ $(cat sum) = $(wc -l < log) ]; cat sum").assert_success().stdout;
    println!("{kills} kills in {} rounds", rounds.trim());
    assert!(rounds.trim().parse::<usize>().unwrap() > programs.len(), "the programs hardly ran");
    assert_eq!(mount.free_inodes(), free_at_first);
    mount.unmount();
}

/// fs-server dies just after it has made the change, and the supervisor is kept from replacing it.
/// So the gateway dies with the call in its ring, and not at a lookup that comes before it.
#[test]
#[ignore = "needs root for FUSE"]
fn a_call_in_flight_is_answered_with_its_first_outcome() {
    let mut mount = Mount::new("32M", SHARED);
    mount.sh("touch log old gone; mkdir empty").assert_success();
    // Only an append to a file that others change goes to the end whatever its offset says.
    mount.session().write("log", "theirs\n").unwrap();
    wait_until("the mount has heard of it", || mount.sh("test -s log").code == Some(0));
    for call in [
        "echo a >&3",
        "exec mkdir d",
        "set -C; : > new",
        "exec mv old moved",
        "exec unlink gone",
        "exec rmdir empty",
    ] {
        let mut program = Paused::new("exec 3>>log", call, &mount.join(""));
        mount.sh("keelfs shell --socket ../socket -c 'failpoint after-publish'").assert_success();
        let (gateway, fs_server, state) =
            (mount.gateway(), server(&mount, 2), mount.recovery_state());
        let supervisor = Stopped::supervisor_of(gateway);
        program.resume();
        wait_until("fs-server has made the change", || !is_running(fs_server));
        assert_eq!(Snapshot::take(&state).changes_in_flight, 1, "{call}");
        kill(gateway, Signal::SIGKILL).unwrap();
        wait_until("the gateway is dead", || !is_running(gateway));
        drop(supervisor);
        assert!(program.0.wait().unwrap().success(), "{call}");
        mount.gateway();
    }
    assert_eq!(mount.session().read("log").unwrap(), b"theirs\na\n");
    assert_eq!(mount.sh("ls").assert_success().stdout, "d\nlog\nlost+found\nmoved\nnew\n");
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn locks_and_waits_for_them_outlast_a_gateway_that_is_killed_or_hangs() {
    let mut mount = Mount::new("32M", SHARED);
    let (holder, waiter) = (open(mount.join("file")), open(mount.join("file")));
    fs::remove_file(mount.join("file")).unwrap();
    lock(&holder, libc::F_WRLCK, 0, false).unwrap();
    std::thread::scope(|scope| {
        let wait = spawn_blocked(scope, || lock(&waiter, libc::F_WRLCK, 0, true));
        overtake_requests(&mount.join(""));
        mount.kill_gateway();
        let shell = "cd ..; keelfs shell --socket socket -c 'kill fuse-gateway fs-server; ps'";
        assert!(mount.sh(shell).assert_success().stdout.contains("\nfuse-gateway "));
        kill(mount.gateway(), Signal::SIGSTOP).unwrap();
        holder.write_all_at(b"served by a successor", 0).unwrap();
        assert!(!wait.is_finished());
        lock(&holder, libc::F_UNLCK, 0, false).unwrap();
        wait.join().unwrap().unwrap();
    });
    assert_eq!(lock(&holder, libc::F_RDLCK, 0, false), Err(nix::Error::EAGAIN));
    let status = mount.status();
    assert_eq!((&status["gateway"]["restarts"], &status["clients"]), (&3.into(), &1.into()));
    assert_eq!(status["services"].as_array().unwrap().len(), 3);
    drop((holder, waiter));
    assert!(mount.unmount().contains("fuse-gateway missed its heartbeats"));
}

#[test]
#[ignore = "needs root for FUSE"]
fn what_changes_while_there_is_no_gateway_is_seen() {
    let mut mount = Mount::new("32M", SHARED);
    mount.sh("echo one > file; touch old; cat file; fails test -e new").assert_success();
    let (gateway, session) = (mount.gateway(), mount.session());
    let stopped = StoppedServer::new(gateway);
    session.write("file", "two\n").and(session.rename("old", "new")).unwrap();
    kill(gateway, Signal::SIGKILL).unwrap();
    drop(stopped);
    wait_until("the mount shows it", || mount.sh("test ! -e old; cat new file").stdout == "two\n");
    mount.unmount();
}

/// The kernel never sends again what a program asked for that is killed meanwhile. That takes a
/// signal within microseconds of the resending, so it is the simulator that counts such deaths.
#[test]
#[ignore = "needs root for FUSE"]
fn a_program_that_dies_with_the_gateway_leaves_the_mount_true_and_nothing_held() {
    let mut mount = Mount::new("32M", SHARED);
    let (free_at_first, session) = (mount.free_inodes(), mount.session());
    let random = &mut fastrand::Rng::with_seed(1);
    for _ in 0..40 {
        let mut command = keelfs_tests::tool("sh");
        command.args(["-c", "n=0; while :; do n=$((n + 1)); : > $n; done"]);
        let mut program = command.current_dir(mount.join("")).spawn().unwrap();
        let gateway = mount.gateway();
        wait_until("the program is at work", || session.metadata("2").is_ok());
        std::thread::sleep(Duration::from_micros(random.u64(..3000)));
        kill(gateway, Signal::SIGKILL).unwrap();
        program.kill().and(program.wait()).unwrap();
        wait_until("the gateway is replaced", || mount.gateway() != gateway);
        for name in session.read_dir("/").unwrap().map(|it| it.unwrap().file_name().to_owned()) {
            if name != "lost+found" {
                wait_until("the mount has the file", || fs::remove_file(mount.join(&name)).is_ok());
            }
        }
    }
    wait_until("the inodes are free", || mount.free_inodes() == free_at_first);
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn an_fsync_holds_up_no_other_request() {
    let mut mount = Mount::new("32M", SHARED);
    let file = open(mount.join("file"));
    file.write_all_at(b"new", 0).unwrap();
    let driver = StoppedServer::new(server(&mount, 0));
    std::thread::scope(|scope| {
        file.write_all_at(b"newer", 0).unwrap();
        let sync = spawn_blocked(scope, || file.sync_all());
        overtake_requests(&mount.join(""));
        assert!(!sync.is_finished());
        driver.resume();
        sync.join().unwrap().unwrap();
    });
    drop(file);
    mount.unmount();
}

/// With the ring full, a `chmod` waits while its file's last handle is closed and a new file made.
#[test]
#[ignore = "needs root for FUSE"]
fn a_request_that_waits_does_not_reach_the_next_file_with_its_number() {
    use nix::fcntl::OFlag;
    use nix::sys::stat::{Mode, SFlag, fstat, mknodat};
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::{MetadataExt, PermissionsExt};

    let mut mount = Mount::new("32M", SHARED);
    let by_path = |name| nix::fcntl::open(&mount.join(name), OFlag::O_PATH, Mode::empty()).unwrap();
    let (file, other) = (open(mount.join("old")), open(mount.join("other")));
    let (top, old) = (by_path(""), by_path("old"));
    mount.session().remove_file("old").unwrap();
    wait_until("the mount has heard of it", || !mount.join("old").exists());
    overtake_requests(&mount.join(""));
    // What the kernel knows, it does not ask ahead of the calls below.
    assert!(!mount.join("new").exists());
    let number = [&top, &old].map(|it| fstat(it).unwrap())[1].st_ino;
    std::thread::scope(|scope| {
        let stopped = StoppedServer::new(server(&mount, 2));
        for _ in 0..300 {
            spawn_blocked(scope, || nix::sys::statfs::fstatfs(&top).map(drop).unwrap());
        }
        spawn_blocked(scope, || mknodat(&top, "new", SFlag::S_IFREG, Mode::S_IRUSR, 0).unwrap());
        let path = format!("/proc/self/fd/{}", old.as_raw_fd());
        spawn_blocked(scope, || {
            fs::set_permissions(path, fs::Permissions::from_mode(0o777)).unwrap()
        });
        drop(file);
        // This close returns once the gateway has read the one before it.
        drop(other);
        stopped.resume();
    });
    let new = mount.session().metadata("new").unwrap().permissions();
    assert_eq!((new, fstat(&old).unwrap().st_mode & 0o777), (0o400, 0o777));
    assert_ne!(mount.join("new").metadata().unwrap().ino(), number);
    drop((top, old));
    mount.unmount();
}
