//! How scripts arrive, stop and report, where that is not as in `sh -c`.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use keelfs_tests::suite::shell;
use keelfs_tests::{Suite, keelfs, run};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{feed, fresh_image};

#[test]
fn a_script_on_stdin_stops_at_its_first_failure_and_names_the_line() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    for (failing, code, message) in [
        ("cat missing", 1, "line 3: cat: missing: No such file or directory"),
        ("false", 1, "line 3: stopped after a failure"),
        ("cp missing b && rm a", 1, "line 3: cp: missing"),
        ("{ false; echo inside; }", 1, "line 3: stopped"),
        ("sleep 1000 & false", 1, "stopping background jobs: 1"),
        ("cat > f", 1, "standard input carries the script"),
        ("ls --colour", 2, "line 3: ls: unknown option '--colour'"),
        ("while true; do :; done", 2, "line 3: the keyword 'while' is not supported"),
    ] {
        let script = format!("echo before\nfalse || true\n{failing}\necho after\n");
        let output = feed(&mut suite.command("shell"), script.as_bytes());
        assert_eq!(
            (output.status.code(), &output.stdout[..]),
            (Some(code), &b"before\n"[..]),
            "{failing}"
        );
        assert!(String::from_utf8_lossy(&output.stderr).contains(message), "{output:?}");
    }
}

#[test]
fn a_script_from_windows_runs_like_a_clean_one() {
    let (_scratch, image) = fresh_image();
    let text = "\u{feff}cat > é \\\r\n <<END\r\nüber\r\nEND\r\ncat é # comment\r\nls é\r\n";
    let wide: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for script in [text.as_bytes(), &wide] {
        let output = feed(keelfs().arg("shell").arg(&image), script);
        assert_eq!(String::from_utf8_lossy(&output.stdout), "über\né\n", "{output:?}");
    }
}

#[test]
fn a_program_can_feed_the_shell_line_by_line_and_interrupt_it() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let mut child =
        suite.command("shell").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    for line in [":\necho one", "mkfifo f; cat f & echo one; cat /dev/zero | wc; echo two"] {
        writeln!(input, "{line}").unwrap();
        assert_eq!(lines.next().unwrap(), "one");
    }
    kill(Pid::from_raw(child.id() as i32), Signal::SIGINT).unwrap();
    assert_eq!(lines.next(), None);
    assert!(!child.wait().unwrap().success());
}

#[test]
fn run_takes_its_arguments_as_they_are() {
    let (_scratch, image) = fresh_image();
    let outcome = run(keelfs().arg("run").arg(&image).args(["time", "echo", "*", "$HOME;", "'"]));
    assert_eq!(outcome.stdout, "* $HOME; '\n");
    assert!(outcome.assert_success().stderr.contains("real\t0m"));
}

#[test]
fn the_shell_waits_for_jobs_and_bounds_what_it_holds() {
    let (_scratch, image) = fresh_image();
    assert_eq!(shell(&image, "( { sleep 0.1; echo late; } & )").assert_success().stdout, "late\n");
    assert_eq!(
        shell(&image, "tail -f /dev/zero -c +1 > /dev/null & kill $!; wait $!; echo $?").stdout,
        "143\n"
    );
    for (script, cause) in [
        ("v=$(cat /dev/zero)", "over 64 MiB"),
        ("printf %999999999d 1", "wider than"),
        ("dd bs=2G", "1G"),
        ("time -- time time time time time time time time time true", "deep"),
    ] {
        let outcome = shell(&image, script);
        assert!(outcome.code == Some(2) && outcome.stderr.contains(cause), "{outcome:?}");
    }
}

#[test]
fn a_special_built_in_that_cannot_be_redirected_ends_the_script() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    for special in [":", "set -e", "exit 0"] {
        let outcome = suite.shell(&format!("true > no/f; echo a; {special} > no/f || :; echo b"));
        assert_eq!((outcome.code, &*outcome.stdout), (Some(1), "a\n"), "{special}");
    }
}
