//! Many clients, dead clients, and clients that misbehave.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::Barrier;

use keelfs_base::{Credentials, Errno, socket};
use keelfs_client::{SocketTransport, Transport};
use keelfs_tests::suite::wait_until;
use keelfs_tests::{Suite, assert_clean};
use keelfs_wire::admin;
use keelfs_wire::file::{Envelope, MAX_CLIENTS, Node, Request};
use libfs::Session;

use crate::fixtures::{Background, SERVICES, fresh_image, noise};

fn attach(suite: &Suite) -> keelfs_base::Result<SocketTransport> {
    SocketTransport::attach(UnixStream::connect(&suite.socket).unwrap())
}

#[test]
fn sixty_four_clients_all_make_progress() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    // Nobody stops working until everybody has done ten rounds, so a starved client hangs it.
    let (start, finished) = (Barrier::new(64), std::sync::atomic::AtomicU32::new(0));
    let work = |number: u64| {
        use std::sync::atomic::Ordering::SeqCst;
        let (session, name) = (Session::attach(&suite.socket).unwrap(), number.to_string());
        start.wait();
        let began = std::time::Instant::now();
        for round in (1..).take_while(|_| finished.load(SeqCst) < 64) {
            assert!(began.elapsed().as_secs() < 120, "a client has starved or failed");
            let bytes = noise(number << 32 | round, 3000);
            session.write(&name, &bytes).unwrap();
            assert!(session.read(&name).unwrap() == bytes);
            finished.fetch_add((round == 10).into(), SeqCst);
        }
    };
    std::thread::scope(|scope| {
        for number in 0..64 {
            scope.spawn(move || work(number));
        }
    });
    assert_eq!(suite.stop(), "");
    assert_clean(&image);
}

#[test]
fn a_full_house_refuses_one_more_and_survives_a_restart() {
    let (_, most) =
        nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE).unwrap();
    nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE, most, most).unwrap();
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let mut clients: Vec<_> = (0..MAX_CLIENTS).map(|_| attach(&suite).unwrap()).collect();
    assert_eq!(attach(&suite).err().unwrap().errno(), Errno::EUSERS);
    suite.kill("fs-server");
    for client in clients.drain(..) {
        let mut channel = keelfs_client::Channel::new(std::sync::Arc::new(client));
        channel.call(Request::StatVolume).unwrap();
    }
    wait_until("the clients are forgotten", || suite.status()["clients"] == 0);
    suite.shell("ls").assert_success();
    suite.stop();
}

#[test]
fn a_killed_clients_files_are_closed() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let session = Session::attach(&suite.socket).unwrap();
    let free_inodes = || session.volume("/").unwrap().free_inodes;
    let before = free_inodes();
    for with_the_server in [false, true] {
        session.write("held", "line\n").unwrap();
        let mut client = Background::start(suite.command("shell").args(["-c", "cat >> held"]));
        client.child.stdin.as_mut().unwrap().write_all(b"more\n").unwrap();
        wait_until("the client has the file", || session.metadata("held").unwrap().len() == 10);
        session.remove_file("held").unwrap();
        assert_eq!(free_inodes(), before - 1);
        if with_the_server {
            nix::sys::signal::kill(suite.pid("fs-server"), nix::sys::signal::SIGKILL).unwrap();
        }
        drop(client);
        wait_until("the file is reclaimed", || free_inodes() == before);
    }
    suite.stop();
    assert_clean(&image);
}

#[test]
fn a_client_that_scribbles_or_stops_reading_harms_only_itself() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let session = Session::attach(&suite.socket).unwrap();

    let mut mute = UnixStream::connect(&suite.socket).unwrap();
    mute.write_all(&[200, 0, 0, 0, 1]).unwrap();
    let mut garbled = UnixStream::connect(&suite.socket).unwrap();
    garbled.write_all(&noise(0, 1000)).unwrap();
    let deaf = UnixStream::connect(&suite.socket).unwrap();
    deaf.set_write_timeout(Some(std::time::Duration::from_millis(100))).unwrap();
    while socket::send(&deaf, &admin::Request::Status, &[]).is_ok() {}
    let flooding = attach(&suite).unwrap();
    let request = Request::Stat { at: Node::Root.into() };
    for _ in 0..10_000 {
        let envelope = Envelope { caller: Credentials::default(), request };
        flooding.ring().submit(&envelope, &mut Vec::new()).unwrap();
        flooding.notify();
    }

    let scribblers = (0..30).map(|seed| {
        let scribbler = attach(&suite).unwrap();
        let memory = scribbler.ring().region();
        // The counters too, or only the slots behind a count that makes sense.
        let start = if seed % 2 == 0 { 0 } else { 1024 };
        memory.write(start, &noise(seed, 1 << 20));
        if start > 0 {
            memory.write(0, &100u64.to_ne_bytes());
        }
        scribbler.notify();
        session.write("file", noise(seed, 5000)).unwrap();
        assert!(session.read("file").unwrap() == noise(seed, 5000));
        scribbler
    });
    let _still_attached: Vec<_> = scribblers.collect();
    assert_eq!(SERVICES.map(|name| suite.service(name)["restarts"].clone()), [0, 0, 0]);
    suite.kill("fs-server");
    session.create_dir("after").unwrap();
    assert_eq!(suite.stop().lines().count(), 1);
    assert_clean(&image);
}

#[test]
fn a_client_of_another_version_is_told_so() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let client = UnixStream::connect(&suite.socket).unwrap();
    socket::send(&client, &admin::Request::Attach { version: u32::MAX }, &[]).unwrap();
    let (reply, descriptors) =
        socket::receive::<keelfs_base::Result<admin::Reply>>(&client).unwrap();
    assert!(reply.unwrap_err().to_string().contains("protocol") && descriptors.is_empty());
}
