//! Standard streams that are closed, full, or set not to block.

use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use keelfs_tests::suite::wait_until;
use keelfs_tests::{Suite, assert_clean, debugfs, keelfs};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::signal::Signal;

use crate::{Bench, Running};

/// Long enough for a program that takes `EAGAIN` for the end to have met it.
const PAUSE: Duration = Duration::from_millis(400);

fn stop_blocking(end: &impl AsFd) {
    fcntl(end, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
}

#[test]
fn output_that_goes_nowhere_is_a_failure() {
    let bench = Bench::new();
    bench.sh("$K shell a.img -c 'echo text > f'").assert_success();
    let printing =
        ["run a.img cat f", "run a.img export / -", "check a.img", "--help", "--version"];
    for command in printing.into_iter().chain(["completions bash"]) {
        bench.sh(&format!("$K {command} >&-")).assert_failure("Bad file");
        bench.sh(&format!("$K {command} >/dev/full")).assert_failure("No space left");
    }
}

#[test]
fn a_closed_stream_is_no_empty_one_and_matters_only_if_it_is_used() {
    let bench = Bench::new();
    for command in ["run a.img cat", "run a.img import - /", "mkfs b.img --from -"] {
        bench.sh(&format!("$K {command} <&-")).assert_failure("Bad file");
    }
    let script = "echo kept > f; kill fs-server; ls nothing; true";
    bench.sh(&format!("$K shell a.img -c '{script}' <&- >&- 2>&-")).assert_success();
    assert_clean(&bench.image);
    assert!(debugfs(&bench.image, "cat f").contains("kept"));
}

#[test]
fn a_stdin_that_does_not_block_is_waited_for() {
    let bench = Bench::new();
    bench.sh("echo late > f; tar cf f.tar f").assert_success();
    let archive = std::fs::read(bench.scratch.join("f.tar")).unwrap();
    for (command, input) in [
        ("shell a.img", &b"echo late > f\n"[..]),
        ("run a.img import - /", &archive),
        ("mkfs a.img --force --from -", &archive),
        ("serve a.img --socket s --exit-with-stdin", b""),
    ] {
        let (reader, mut writer) = std::io::pipe().unwrap();
        stop_blocking(&reader);
        let mut running = Running::start(bench.command("", &format!("$K {command}")).stdin(reader));
        std::thread::sleep(PAUSE);
        assert!(running.0.try_wait().unwrap().is_none(), "{:?}", running.finish());
        writer.write_all(input).unwrap();
        drop(writer);
        running.finish().assert_success();
        assert!(debugfs(&bench.image, "cat f").contains("late"));
    }
}

#[test]
fn a_full_stdout_that_does_not_block_is_waited_for() {
    let bench = Bench::new();
    for (command, expected) in
        [("check a.img", "clean"), ("run a.img ls", "lost"), ("-V", "keelfs")]
    {
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        stop_blocking(&writer);
        while writer.write(&[b' '; 4096]).is_ok() {}
        let running = Running::start(bench.command("", &format!("$K {command}")).stdout(writer));
        std::thread::sleep(PAUSE);
        let mut output = String::new();
        reader.read_to_string(&mut output).unwrap();
        running.finish().assert_success();
        assert!(output.contains(expected), "{command}: {}", output.trim());
    }
}

#[test]
fn a_signal_ends_a_shell_whose_services_do_not_answer() {
    let bench = Bench::new();
    let suite = Suite::serve(&bench.image, &[]);
    let supervisor = nix::unistd::Pid::from_raw(suite.supervisor.id() as i32);
    nix::sys::signal::kill(supervisor, Signal::SIGSTOP).unwrap();
    let shell = Running::start(keelfs().args(["shell", "-c", "ls", "--socket"]).arg(&suite.socket));
    // The main thread, and the two that wait for signals.
    let threads = format!("/proc/{}/task", shell.0.id());
    wait_until("it catches signals", || std::fs::read_dir(&threads).unwrap().count() >= 3);
    shell.signal(Signal::SIGTERM);
    shell.finish().assert_failure("not answering");
}
