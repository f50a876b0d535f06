//! docs/recovery.md shows what a reader gets, however slowly they type.

use keelfs_tests::{keelfs, run};

/// Longer than a transaction stays open on any other image.
const PAUSE: &str = "sleep 4.5";

/// Figures that differ from run to run become `N`, and the padding of columns goes.
fn steady(line: &str) -> String {
    let words = Vec::from_iter(line.split_whitespace());
    let varies = |index: usize| match words[..] {
        [_, _pid, _, "running"] => index == 1,
        // The counters depend on how far each server had got when it died.
        [_, count] if count.parse::<u64>().is_ok() => index == 1,
        _ => words.get(index + 1).is_some_and(|unit| unit.trim_end_matches(';') == "ms"),
    };
    let words =
        words.iter().enumerate().map(|(index, word)| if varies(index) { "N" } else { word });
    Vec::from_iter(words).join(" ")
}

#[test]
fn the_tutorial_shows_what_happens_at_a_readers_pace() {
    let page = include_str!("../../../docs/recovery.md");
    let blocks = page.split("```console\n").skip(1).map(|it| it.split_once("```").unwrap().0);
    let (mut script, mut output, mut messages) = (String::new(), Vec::new(), Vec::new());
    for line in blocks.flat_map(str::lines).skip(1) {
        match line.strip_prefix("keelfs:/> ") {
            // Only a terminal gets the summary.
            Some("exit") => break,
            Some(command @ "trace sync") => script += &format!("{PAUSE}; {command}\n"),
            // A terminal has columns.
            Some(command) => script += &format!("{}\n", command.replace("ls ", "ls -C ")),
            None if line.starts_with("keelfs: ") => messages.push(steady(line)),
            None => output.push(steady(line)),
        }
    }
    assert!(script.contains(PAUSE) && script.lines().count() > 12, "{script}");
    let outcome = run(keelfs().args(["shell", "--scratch", "-c", &script])).assert_success();
    let mut printed = Vec::from_iter(outcome.stdout.lines().map(steady));
    // A trace keeps the order of each server's messages, but not that between two servers.
    for lines in [&mut printed, &mut output] {
        lines.sort_by_key(|line| line.starts_with("block-server ->"));
    }
    assert_eq!(printed, output);
    assert_eq!(Vec::from_iter(outcome.stderr.lines().map(steady)), messages);
}
