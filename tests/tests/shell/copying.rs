//! `cp` between all kinds of file, `mv` across the boundary, and streaming.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use keelfs_tests::suite::shell;
use keelfs_tests::{Suite, assert_clean, run};

use crate::{feed, fresh_image};

#[test]
fn cp_copies_between_every_pair_of_kinds() {
    let (scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let command = |script: &str| {
        let mut command = suite.command("shell");
        command.args(["-c", script]).current_dir(scratch.path());
        command
    };
    // Several times what a pipe holds.
    let large: Vec<u8> = std::iter::repeat_with(|| 1..=250).flatten().take(300_000).collect();
    let typed = b"typed at the console\n";
    fs::write(scratch.join("data"), &large).unwrap();
    run(&mut command("cp host:data data; mkfifo in out host:in host:out")).assert_success();

    let sources: [(&str, &[u8]); 8] = [
        ("cp data DEST", &large),
        ("cp host:data DEST", &large),
        ("cat data | cp /dev/stdin DEST", &large),
        ("cat data > in & cp in DEST", &large),
        ("cat data > host:in & cp host:in DEST", &large),
        ("cp /dev/console DEST", typed),
        ("cp /dev/null DEST", b""),
        ("mknod node c 1 3; cp node DEST; rm node", b""),
    ];
    // Each brings what arrived to standard output. The status is that of the copy.
    let destinations = [
        ("copy", "COPY; cat copy"),
        ("host:copy", "COPY; cat host:copy"),
        ("/dev/stdout", "{ COPY; } | cat"),
        ("out", "cat out & COPY"),
        ("host:out", "cat host:out & COPY"),
        ("/dev/console", "COPY"),
        ("/dev/null", "COPY"),
    ];
    for (source, contents) in sources {
        for (destination, around) in destinations {
            let script = around.replace("COPY", &source.replace("DEST", destination));
            let input: &[u8] = if contents == typed { typed } else { b"" };
            let output = feed(&mut command(&format!("set -e -o pipefail; {script}")), input);
            assert!(output.status.success(), "{script}: {}", output.stderr.escape_ascii());
            assert!(
                output.stdout == if destination == "/dev/null" { b"" } else { contents },
                "{script}"
            );
        }
    }
    assert_eq!(run(&mut command("cp /dev/zero /dev/stdout | head -c 3")).stdout, "\0\0\0");
    run(&mut command("cp /dev/urandom /dev/full")).assert_failure("No space left");
    run(&mut command("sync; cp /dev/disk /dev/stdout | cmp -n 1M - host:disk.img"))
        .assert_success();
    suite.stop();
    assert_clean(&image);
}

#[test]
fn holes_survive_a_copy_out_and_in() {
    let (scratch, image) = fresh_image();
    let outside = scratch.join("sparse");
    let script = format!(
        "set -e; truncate -s 1G a; echo middle >> a; truncate -s 5G a
        cp a host:{0}; cp host:{0} b; cp b c; stat -c '%s %b' c; dd if=c bs=7 skip=1024MiB count=1",
        outside.display()
    );
    assert_eq!(shell(&image, &script).assert_success().stdout, "5368709120 8\nmiddle\n");
    assert!(outside.metadata().unwrap().blocks() < 1000);
    assert_clean(&image);
}

#[test]
fn mv_across_keeps_both_files_unless_the_copy_is_whole() {
    let (scratch, image) = fresh_image();
    let host = scratch.path().display();
    fs::write(scratch.join("large"), vec![1; 80 << 20]).unwrap();
    shell(&image, &format!("echo old > f; mv host:{host}/large f")).assert_failure("not moved");
    assert_eq!(shell(&image, "cat f; ls -A").stdout, "old\nf\nlost+found\n");
    assert!(scratch.join("large").exists());

    let script = format!(
        "set -e; mkdir d; mv f d; ln d/f d/g; ln -s f d/l; chmod 640 d/f; touch -d @7 d/f
        mv d host:{host}; ls; mv host:{host}/d e; stat -c '%a %h %Y' e/g; cat e/l"
    );
    assert_eq!(shell(&image, &script).assert_success().stdout, "lost+found\n640 2 7\nold\n");
    assert!(!scratch.join("d").exists());
    assert_clean(&image);
}

#[test]
fn cp_refuses_to_copy_a_directory_into_itself() {
    let (_scratch, image) = fresh_image();
    shell(&image, "mkdir -p a/b; ln -s a/b door; cp -r a door").assert_failure("into itself");
    shell(&image, "cp -r / a").assert_failure("into itself");
    assert_eq!(shell(&image, "find a").stdout, "a\na/b\n");
    shell(&image, "ln -s /c a/l; cp -rL a c").assert_failure("a/l: cannot copy a directory into");
}

#[test]
fn a_gibibyte_pipeline_runs_in_constant_memory() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let script = "cat /dev/zero | head -c 1G | cat | tail -c +2 | wc -c; cat";
    let mut command = suite.command("shell");
    command.args(["-c", script]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let count = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    assert!(child.wait().unwrap().success());
    assert_eq!(count, ((1 << 30) - 1).to_string());
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    let peak_kibibytes: u64 = peak.trim_end_matches("kB").trim().parse().unwrap();
    assert!(peak_kibibytes < 48 << 10, "{peak}");
}

#[test]
fn transfers_follow_a_working_directory_on_the_host() {
    let (scratch, image) = fresh_image();
    let script = format!(
        "set -e; cd host:{}; mkdir d; echo x > d/f; put d/. /in; export /in a.tgz; import a.tgz /again
        get /again/f g; put g h; cat h; export / - | true",
        scratch.path().display()
    );
    let outcome = shell(&image, &script).assert_success();
    assert!(outcome.stdout == "x\n" && !outcome.stderr.contains("pipe"), "{outcome:?}");
    assert!(scratch.join("a.tgz").exists() && scratch.join("h").exists());
}
