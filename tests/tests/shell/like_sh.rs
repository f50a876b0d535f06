//! Each script of scripts.txt gives the same output, exit status and files as it does in dash
//! with coreutils on a host directory.

use std::process::{Command, Output};

use keelfs_tests::{Suite, assert_clean, tool};

use crate::fresh_image;

const FIXTURE: &str = r"umask 022
printf 'apple pie\nbanana\nCherry tart\n' > words; printf '%s\n' 1 2 3 4 5 6 7 8 9 10 11 12 > numbers
mkdir -p dir/sub; echo alpha > dir/a.txt; echo beta > dir/b.log; echo deep > dir/sub/deep.txt
touch empty .hidden; ln -s words link";

/// dash has its own echo and printf, which differ from those of coreutils.
const USE_COREUTILS: &str = r#"echo() { env echo "$@"; }; printf() { env printf "$@"; }"#;

const INVENTORY: &str =
    r"find . -mindepth 1 -printf '%p %y %m %l\n'; find . -type f -exec sha256sum {} +";

fn output(command: &mut Command) -> Output {
    command.env("LC_ALL", "C.UTF-8").env("TZ", "UTC").env_remove("COLUMNS").output().unwrap()
}

fn lines(output: &Output, sorted: bool) -> Vec<String> {
    let lines = output.stdout.split_inclusive(|byte| *byte == b'\n');
    let mut lines: Vec<_> = lines.map(|line| line.escape_ascii().to_string()).collect();
    if sorted {
        lines.sort();
    }
    lines
}

#[test]
fn scripts_behave_as_in_dash_with_coreutils() {
    let (scratch, image) = fresh_image();
    let suite = Suite::serve(&image, &[]);
    let scripts: Vec<_> = include_str!("scripts.txt").split("\n## ").skip(1).collect();
    assert!(scripts.len() >= 100);
    let mut differences = Vec::new();
    for (index, entry) in scripts.iter().enumerate() {
        let (title, script) = entry.split_once('\n').unwrap();
        let setup = format!("umask 022; mkdir {index}; cd {index}; {FIXTURE}\n{script}");
        let inventory = format!("cd {index}; {INVENTORY}");
        for (text, sorted) in [(setup, title.ends_with("in any order")), (inventory, true)] {
            let ours = output(suite.command("shell").args(["-c", &text]));
            let text = format!("{USE_COREUTILS}\n{text}");
            let theirs = output(tool("dash").args(["-c", &text]).current_dir(scratch.path()));
            let [got, wanted] = [&ours, &theirs].map(|it| (it.status.code(), lines(it, sorted)));
            if got != wanted {
                let errors = String::from_utf8_lossy(&ours.stderr);
                differences
                    .push(format!("{title}\n  keelfs {got:?}\n  dash   {wanted:?}\n{errors}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    suite.stop();
    assert_clean(&image);
}
