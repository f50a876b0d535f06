//! Servers that are killed, hang, or keep crashing.

use keelfs_client::Connected;
use keelfs_tests::suite::{shell, wait_until};
use keelfs_tests::{Scratch, Suite, assert_clean, keelfs, run};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::fixtures::{SERVICES, assert_holds, fresh_image, make_tree, put_under_fire, servers_of};

#[test]
fn killing_each_server_in_turn_during_put_changes_nothing() {
    let scratch = Scratch::new();
    let tree = make_tree(&scratch, 1000);
    for kind in ["ext2", "ext3", "ext4"] {
        let image = scratch.mke2fs(kind, "64M", &format!("-t {kind}"));
        let log = put_under_fire(&image, &tree, &SERVICES, 90).assert_success().stderr;
        for service in SERVICES {
            assert!(log.contains(&format!("{service} was killed by SIGKILL")), "{log}");
        }
        assert_holds(&image, &tree);
    }
}

#[test]
fn a_restart_is_reported_in_one_line() {
    let (_scratch, image) = fresh_image();
    let outcome = shell(&image, "echo a > a; sync; kill block-server; cat a").assert_success();
    let log = outcome.stderr;
    assert_eq!((outcome.stdout.as_str(), log.lines().count()), ("a\n", 1), "{log}");
    assert!(log.starts_with("keelfs: block-server was killed by SIGKILL; restarted in "), "{log}");
    assert!(log.contains(" ms; replayed "), "{log}");
}

#[test]
fn a_stopped_server_is_replaced_and_those_that_wait_for_it_are_not() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    kill(suite.pid("block-server"), Signal::SIGSTOP).unwrap();
    suite.shell("echo a > a; sync").assert_success();
    assert_eq!(SERVICES.map(|name| suite.service(name)["restarts"].clone()), [0, 1, 0]);
    assert!(suite.stop().contains("block-server missed its heartbeats; restarted"));
    assert_clean(&image);
}

/// The three cases run side by side, because each takes several heartbeats.
#[test]
fn a_server_that_is_stuck_is_hung_but_a_slow_disk_or_a_suspended_suite_is_not() {
    let images = [(); 3].map(|()| fresh_image());
    let suspended = Suite::serve(&images[0].1, &[]);
    let supervisor = Pid::from_raw(suspended.supervisor.id() as i32);
    let everyone: Vec<_> =
        [supervisor].into_iter().chain(SERVICES.map(|it| suspended.pid(it))).collect();
    everyone.iter().for_each(|pid| kill(*pid, Signal::SIGSTOP).unwrap());
    let [stuck, slow] = std::thread::scope(|scope| {
        let cases = [(&images[1].1, "hang-flush=1"), (&images[2].1, "slow-flush=6000")];
        let mkdir = cases.map(|(image, error)| {
            scope.spawn(move || {
                crate::fixtures::run_on(image, &["--inject", error], &["mkdir", "a"])
            })
        });
        mkdir.map(|thread| thread.join().unwrap())
    });
    everyone.iter().for_each(|pid| kill(*pid, Signal::SIGCONT).unwrap());
    let log = stuck.assert_success().stderr;
    assert!(log.contains("disk-driver missed its heartbeats") && log.lines().count() == 1, "{log}");
    assert_eq!(slow.assert_success().stderr, "");
    suspended.shell("mkdir a").assert_success();
    assert_eq!(suspended.stop(), "");
    images.iter().for_each(|(_, image)| assert_clean(image));
}

#[test]
fn a_request_fails_once_it_has_killed_three_servers() {
    use keelfs_wire::{Failpoint, admin::Request};

    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let session = libfs::Session::attach(&suite.socket).unwrap();
    session.create_dir("first").unwrap();
    let point = Failpoint::BeforePublish;
    session.connection().admin(&Request::Arm { point, times: 2 }).unwrap();
    session.create_dir("survivor").unwrap();
    session.connection().admin(&Request::Arm { point, times: 3 }).unwrap();
    assert_eq!(libfs::errno(&session.create_dir("poison").unwrap_err()), Some(libc::EIO));
    assert!(!session.exists("poison").unwrap());
    session.create_dir("poison").unwrap();
    assert_eq!(suite.service("fs-server")["restarts"], 5);
    assert_eq!(suite.stop().matches("three times").count(), 1);
    assert_clean(&image);
}

#[test]
fn the_supervisor_gives_up_on_a_server_that_keeps_crashing() {
    let (_scratch, image) = fresh_image();
    let mut suite = Suite::serve(&image, &[]);
    let supervisor = Pid::from_raw(suite.supervisor.id() as i32);
    wait_until("the supervisor gives up", || {
        let _ = servers_of(supervisor).get("block-server").map(|it| kill(*it, Signal::SIGABRT));
        suite.supervisor.try_wait().unwrap().is_some()
    });
    assert_eq!(suite.supervisor.wait().unwrap().code(), Some(1));
    let log = suite.log();
    assert!(log.contains("gave up") && log.contains("block-server crashed (SIGABRT)"), "{log}");
    assert!(!suite.socket.exists());
}

#[test]
fn a_crash_needs_force_or_a_scratch_image_and_keeps_what_was_synced() {
    let (_scratch, image) = fresh_image();
    shell(&image, "crash").assert_failure("--force");
    let script = "echo kept > a; sync; crash --force; cat a; echo after > b; cat b";
    assert_eq!(shell(&image, script).assert_success().stdout, "kept\nafter\n");
    assert_clean(&image);

    // With a small cache, file data goes to the disk long before a commit.
    let script = "echo kept > a; sync; head -c 3000000 /dev/urandom > b; crash; cat a";
    let outcome = run(keelfs().args(["shell", "--scratch", "--cache", "1M", "-c", script]));
    assert!(outcome.stderr.contains("unflushed write"), "{outcome:?}");
    assert_eq!(outcome.assert_success().stdout, "kept\n");
}
