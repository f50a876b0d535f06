//! Recursive commands on trees that loop, go too deep, or aim at the host.

use std::fs;

use keelfs_tests::suite::shell;
use keelfs_tests::{Outcome, Suite, assert_clean, debugfs};

use crate::fresh_image;

const RECURSIVE_COMMANDS: [&str; 10] = [
    "find a",
    "du a",
    "tree a",
    "ls -R a",
    "grep -r x a",
    "getfattr -R a",
    "chmod -R u+r a",
    "chown -R 0 a",
    "cp -r a a-copy-with-a-longer-name",
    "rm -r a",
];

#[track_caller]
fn assert_refused(outcome: &Outcome, cause: &str) {
    let failed = matches!(outcome.code, Some(1 | 2));
    assert!(failed && outcome.stderr.contains(cause), "{}: {}", outcome.command, outcome.stderr);
}

#[test]
fn a_directory_cycle_is_an_error() {
    for link in ["ln /a /a/b/back", "ln / /a/b/back", "ln /keep /a/b/stray", "ln /a/b /a/twin"] {
        let (_scratch, image) = fresh_image();
        shell(&image, "mkdir -p a/b keep; echo precious > keep/file").assert_success();
        debugfs(&image, link);
        let suite = Suite::serve(&image, &[]);
        let (remove, others) = RECURSIVE_COMMANDS.split_last().unwrap();
        for command in others {
            assert_refused(&suite.shell(command), "directory loop");
        }
        assert_refused(&suite.shell(remove), "rm: a/");
        assert_eq!(suite.shell("cat keep/file").stdout, "precious\n", "{link}");
    }
}

#[test]
fn a_tree_deeper_than_a_path_is_an_error() {
    let (_scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let part = "directory/".repeat(300);
    suite
        .shell(&format!("set -e; mkdir -p a/{part}; cd a/{part}; mkdir -p {part}"))
        .assert_success();
    for command in RECURSIVE_COMMANDS {
        assert_refused(&suite.shell(&format!("{command} > /dev/null")), "too long");
    }
    suite.shell(&format!("(cd a/{part} && rm -r directory) && rm -r a")).assert_success();
    suite.stop();
    assert_clean(&image);
}

#[test]
fn names_in_the_image_never_reach_the_host() {
    let (scratch, image) = fresh_image();
    let victim = scratch.join("victim");
    fs::write(&victim, "safe").unwrap();
    let (host, victim_path) = (scratch.path().display(), victim.display());
    let script =
        format!("mkdir -p d/host:{host}; cd d; touch ./host:{victim_path}; rm -v *{victim_path}");
    assert!(shell(&image, &script).assert_success().stdout.contains("./host:"));

    let plant = format!("mkdir one two; ln -s {victim_path} one/f; echo bad > two/f");
    let script = format!("{plant}; cp -r one host:{host}/out; cp -rT two host:{host}/out");
    shell(&image, &script).assert_failure("not writing through a symlink");
    assert_eq!(fs::read_to_string(victim).unwrap(), "safe");
    shell(&image, "rm -rf /").assert_failure("refusing to remove the root");
}
