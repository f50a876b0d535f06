//! A stack of servers for each volume, over one image.

use std::os::unix::net::UnixStream;
use std::path::Path;

use keelfs_base::socket;
use keelfs_client::{Channel, SocketTransport};
use keelfs_tests::export::Export;
use keelfs_tests::suite::wait_until;
use keelfs_tests::{Suite, run, tool};
use keelfs_wire::admin::Request;
use keelfs_wire::file::{self, Node, Place};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::card::{BOOT, Card, DATA, FSTAB, ROOT};

/// Every process of every volume.
pub fn processes(status: &Value) -> Vec<&Value> {
    let volumes = status["volumes"].as_array().unwrap().iter();
    volumes
        .flat_map(|it| it["services"].as_array().unwrap().iter().chain(it.get("gateway")))
        .collect()
}

/// Repeats `work`, and meanwhile kills the processes in turn, until each has died twice.
pub fn under_fire(status: impl Fn() -> Value, work: impl Fn() + Sync) {
    let (mut kills, count) = (0, processes(&status()).len());
    while kills < 2 * count {
        std::thread::scope(|scope| {
            let worker = scope.spawn(&work);
            while !worker.is_finished() && kills < 20 * count {
                // Seven has no factor in common with the count, so volumes take turns.
                let victim = processes(&status())[kills * 7 % count].clone();
                if victim["ready"] == true {
                    let pid = Pid::from_raw(victim["pid"].as_i64().unwrap() as i32);
                    kills += usize::from(kill(pid, Signal::SIGKILL).is_ok());
                }
            }
        });
    }
    wait_until("each has been restarted", || {
        processes(&status())
            .iter()
            .all(|it| it["restarts"].as_u64() >= Some(1) && it["ready"] == true)
    });
}

fn fill_under_fire(card: &Card, image: &Path) {
    let tree = card.make_tree(60);
    let suite = Suite::serve(image, &["--fstab"]);
    let script = format!(
        "set -e; put {0}/boot {0}/etc {0}/srv {0}/usr /; mv /boot/sub /srv/data/moved; mv /srv/data/moved /boot/sub",
        tree.display()
    );
    under_fire(|| suite.status(), || drop(suite.shell(&script).assert_success()));
    assert!(suite.stop().contains("/boot: fs-server was killed by SIGKILL"));
}

#[test]
fn no_death_shows_on_a_raw_disk() {
    let card = Card::new(FSTAB);
    fill_under_fire(&card, &card.disk);
    card.assert_holds_tree();
}

#[test]
fn no_death_shows_on_a_virtual_machine_s_disk() {
    let card = Card::new(FSTAB);
    let qcow2 = card.scratch.join("disk.qcow2");
    let convert = |format, from, to| {
        run(tool("qemu-img").args(["convert", "-O", format]).args([from, to])).assert_success()
    };
    convert("qcow2", &card.disk, &qcow2);
    fill_under_fire(&card, &qcow2);
    run(tool("qemu-img").arg("check").arg(&qcow2)).assert_success();
    convert("raw", &qcow2, &card.disk);
    card.assert_holds_tree();
}

#[test]
fn a_volume_that_fails_spoils_the_exit_status_and_no_other_volume() {
    let card = Card::new(FSTAB);
    card.shell("--partition 3", "touch /broken").assert_success();
    run(tool("debugfs").args(["-w", "-R", "clri /broken"]).arg(card.device(DATA))).assert_success();
    let suite = Suite::serve(&card.disk, &["--fstab"]);
    suite
        .shell("cat /srv/data/broken || true; echo a > /boot/a; echo b > /b")
        .assert_failure("durable");
    assert!(suite.status()["failure"].is_string());
    run(&mut suite.command("stop")).assert_failure("disk:3 was not shut down cleanly");
    assert_eq!([card.debugfs(BOOT, "cat /a"), card.debugfs(ROOT, "cat /b")], ["a\n", "b\n"]);
    card.assert_clean(&[BOOT, ROOT]);
}

#[test]
fn one_connection_to_an_export_serves_them_all() {
    let card = Card::new(FSTAB);
    // It takes one connection at a time.
    let export = Export::serve(&card.disk, |_| true);
    let script = "echo a > /boot/a; kill disk-driver; mv /boot/a /srv/data";
    card.shell_on(&export.uri, "--fstab", script).assert_success();
    assert_eq!(card.debugfs(DATA, "cat /a"), "a\n");
    card.assert_clean(&[BOOT, ROOT, DATA]);
}

#[test]
fn ps_kill_and_status_know_every_volume() {
    let card = Card::new(FSTAB);
    let suite = Suite::serve(&card.disk, &["--fstab"]);
    card.shell("--partition 1", "true").assert_failure("in use");
    let status = suite.status();
    assert_eq!(status["services"], status["volumes"][0]["services"]);
    assert_eq!(status["services"].as_array().unwrap().len(), 3);
    assert_eq!(
        (&status["volumes"][2]["partition"], &status["volumes"][2]["directory"]),
        (&3.into(), &"/srv/data".into())
    );
    let script =
        format!("kill fs-server; kill block-server:/boot {}; ps", processes(&status)[6]["pid"]);
    let table = suite.shell(&script).assert_success().stdout;
    let restarts = table.lines().skip(1).map(|line| line.split_whitespace().nth(2).unwrap());
    assert_eq!(String::from_iter(restarts), "001011101", "{table}");
    suite.shell("kill fs-server:/etc").assert_failure("no volume");
    let text = run(&mut suite.command("status")).assert_success().stdout;
    assert_eq!(text.matches("fs-server").count(), 3, "{text}");

    // A client's exit says that all is durable, though the servers run on.
    suite.shell("echo a > /boot/a; echo b > /srv/data/b").assert_success();
    suite.shell("crash --force").assert_success();
    assert_eq!(suite.shell("cat /boot/a /srv/data/b").assert_success().stdout, "a\nb\n");
    suite.stop();
    card.assert_clean(&[ROOT, DATA]);
}

#[test]
fn a_released_client_sees_the_root_volume() {
    let card = Card::new(FSTAB);
    let suite = Suite::serve(&card.disk, &["--fstab"]);
    suite.shell("touch /boot/a").assert_success();
    let client = UnixStream::connect(&suite.socket).unwrap();
    socket::send(&client, &Request::Attach { version: 1 }, &[]).unwrap();
    // `Ok(Attached)` with two descriptors, as a client reads it that knows of no fields there.
    let (reply, descriptors) = socket::receive::<Result<u32, ()>>(&client).unwrap();
    assert_eq!((reply, descriptors.len()), (Ok(0), 2));
    let transport = SocketTransport::attach(UnixStream::connect(&suite.socket).unwrap()).unwrap();
    let mut channel = Channel::new(std::sync::Arc::new(transport));
    let mut exists = |path| {
        channel
            .call(file::Request::Stat { at: Place { base: Node::Root, path, follow: true } })
            .is_ok()
    };
    assert_eq!([exists(b"/etc/fstab"), exists(b"/boot/a")], [true, false]);
    suite.stop();
}
