//! An NBD server that falls silent, and one that takes a single connection.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use keelfs_tests::suite::wait_until;
use keelfs_tests::{assert_clean, debugfs, keelfs, tool};
use nix::sys::signal::Signal;

use crate::{Bench, Running};

fn qemu_nbd(bench: &Bench) -> Running {
    let [socket, ready] = ["nbd", "pid"].map(|name| bench.scratch.join(name));
    let mut command = tool("qemu-nbd");
    command.args(["-f", "raw", "--socket"]).arg(socket).arg("--pid-file").arg(&ready);
    let server = Running::start(command.arg(&bench.image));
    wait_until("qemu-nbd is ready", || ready.exists());
    server
}

#[test]
fn mkfs_needs_one_connection_also_when_it_fails() {
    for (size, fits) in [("1", true), ("15M", false)] {
        let bench = Bench::new();
        let server = qemu_nbd(&bench);
        let outcome = bench.sh(&format!(
            "mkdir t; yes | head -c {size} > t/f; $K mkfs nbd+unix:///?socket=nbd --force --from t"
        ));
        server.finish().assert_success();
        if fits {
            outcome.assert_success();
            assert!(debugfs(&bench.image, "cat f").ends_with('y'));
        } else {
            outcome.assert_failure("is clean, but incomplete");
        }
        assert_clean(&bench.image);
    }
}

/// Passes on all that the client says, and `allowance` bytes of what the server does.
fn relay(
    front: &UnixListener,
    mut server: &UnixStream,
    allowance: &AtomicUsize,
    is_mute: &AtomicBool,
) {
    let (client, _) = front.accept().unwrap();
    std::thread::scope(|scope| {
        let (mut from, mut to) = (&client, server);
        scope.spawn(move || (std::io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
        let mut bytes = [0; 4096];
        while let Ok(len @ 1..) = server.read(&mut bytes) {
            let allowed = len.min(allowance.load(SeqCst));
            let _ = allowance.fetch_update(SeqCst, SeqCst, |it| Some(it.saturating_sub(allowed)));
            let _ = (&client).write_all(&bytes[..allowed]);
            is_mute.fetch_or(allowed < len, SeqCst);
        }
    });
}

/// The server falls silent after so many bytes or, with `None`, once the shell has begun.
fn signal_in_silence(after_bytes: Option<usize>, command: &str, signal: Signal) {
    let bench = Bench::new();
    let _server = qemu_nbd(&bench);
    let front = UnixListener::bind(bench.scratch.join("front")).unwrap();
    let back = UnixStream::connect(bench.scratch.join("nbd")).unwrap();
    let (allowance, is_mute) = (AtomicUsize::new(after_bytes.unwrap_or(usize::MAX)), false.into());
    std::thread::scope(|scope| {
        scope.spawn(|| relay(&front, &back, &allowance, &is_mute));
        let mut line = keelfs();
        line.args(command.split(' ').map(|word| word.replace("URI", "nbd+unix:///?socket=front")));
        line.current_dir(bench.scratch.path()).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut running = Running::start(&mut line);
        if after_bytes.is_none() {
            let mut script = running.0.stdin.take().unwrap();
            script.write_all(b"mkdir a; echo\n").unwrap();
            running.0.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
            allowance.store(0, SeqCst);
            script.write_all(if signal == Signal::SIGINT { b"sync\n" } else { b"\n" }).unwrap();
        }
        wait_until("keelfs waits for the server", || is_mute.load(SeqCst));
        running.signal(signal);
        running.finish().assert_failure("after a signal to stop");
    });
}

#[test]
fn a_signal_ends_the_wait_for_a_silent_server_at_every_stage() {
    // In the greeting, the options, the first read, the servers' start, a command and the close.
    let stages = [
        (Some(0), "run URI ls", Signal::SIGINT),
        (Some(30), "serve URI --socket s", Signal::SIGTERM),
        (Some(200), "mkfs URI --force", Signal::SIGINT),
        (Some(5000), "run URI ls", Signal::SIGTERM),
        (Some(137_000), "serve URI --socket s", Signal::SIGINT),
        (None, "shell URI", Signal::SIGINT),
        (None, "shell URI", Signal::SIGTERM),
    ];
    std::thread::scope(|scope| {
        for (after_bytes, command, signal) in stages {
            scope.spawn(move || signal_in_silence(after_bytes, command, signal));
        }
    });
}

#[test]
fn a_server_that_accepts_nobody_is_given_up_on() {
    let bench = Bench::new();
    let listener = UnixListener::bind(bench.scratch.join("full")).unwrap();
    nix::sys::socket::listen(&listener, nix::sys::socket::Backlog::new(0).unwrap()).unwrap();
    let _waiting = UnixStream::connect(bench.scratch.join("full")).unwrap();
    bench.sh("$K run nbd+unix:///?socket=full ls").assert_failure("no answer");
}
