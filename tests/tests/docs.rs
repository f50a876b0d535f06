//! The guide shows what a reader gets, and the docs point at what is there.
#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::{Path, PathBuf};

use keelfs_tests::{Scratch, keelfs, run, tool};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn pages() -> Vec<(PathBuf, String)> {
    let docs = fs::read_dir(root().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = docs.chain(["README.md", "CONTRIBUTING.md"].map(|name| root().join(name)));
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

/// The times of restarts differ from run to run.
fn without_times(line: &str) -> String {
    match line.split_once("restarted in ") {
        Some((event, rest)) => format!("{event}{}", rest.split_once(" ms").unwrap().1),
        None => line.to_owned(),
    }
}

#[test]
fn the_guide_shows_what_its_commands_print() {
    let page = fs::read_to_string(root().join("docs/guide.md")).unwrap();
    let blocks = page.split("```console\n").skip(1).map(|it| it.split_once("```").unwrap().0);
    let mut commands: Vec<(String, Vec<String>)> = Vec::new();
    for line in blocks.flat_map(str::lines) {
        match (line.strip_prefix("$ "), line.strip_prefix("> ")) {
            (Some(command), _) => commands.push((command.to_owned(), Vec::new())),
            (_, Some(more)) => commands.last_mut().unwrap().0 += &format!("\n{more}"),
            _ => commands.last_mut().unwrap().1.push(without_times(line)),
        }
    }
    assert!(commands.len() > 15);
    let scratch = Scratch::new();
    for (command, mut expected) in commands {
        let script = format!("keelfs() {{ \"$0\" \"$@\"; }}\n{command}");
        let mut sh = tool("sh");
        sh.args(["-ec", &script]).arg(keelfs().get_program()).current_dir(scratch.path());
        let outcome = run(sh.env_remove("SOURCE_DATE_EPOCH")).assert_success();
        // A terminal mixes the two streams. Messages come first here.
        expected.sort_by_key(|line| !line.starts_with("keelfs: "));
        let printed = outcome.stderr.lines().chain(outcome.stdout.lines()).map(without_times);
        assert_eq!(Vec::from_iter(printed), expected, "{command}");
    }
}

/// As GitHub makes it.
fn anchor(heading: &str) -> String {
    let kept = heading.chars().filter(|it| it.is_alphanumeric() || " -_".contains(*it));
    kept.collect::<String>().trim().to_lowercase().replace(' ', "-")
}

#[test]
fn every_link_leads_to_a_page_and_a_heading() {
    let (mut links, mut broken) = (0, Vec::new());
    for (path, text) in pages() {
        let targets = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for target in targets.filter(|target| !target.contains("://")) {
            let (name, heading) = target.split_once('#').unwrap_or((target, ""));
            let page = if name.is_empty() { path.clone() } else { path.with_file_name(name) };
            let linked = fs::read_to_string(&page).unwrap_or_default();
            let mut anchors = linked.lines().filter(|line| line.starts_with('#')).map(anchor);
            if !page.exists() || !heading.is_empty() && !anchors.any(|it| it == heading) {
                broken.push(format!("{}: {target}", path.display()));
            }
            links += 1;
        }
    }
    assert!(links > 40 && broken.is_empty(), "{broken:#?}");
}

#[test]
fn every_source_file_that_is_named_exists() {
    let pages = pages();
    let quoted = pages.iter().flat_map(|(_, text)| text.split('`'));
    let is_source = |word: &&str| {
        !word.contains(char::is_whitespace)
            && (word.contains("/src/") || word.starts_with("tests/"))
    };
    let (found, missing): (Vec<_>, Vec<_>) =
        quoted.filter(is_source).partition(|name| root().join(name).exists());
    assert!(found.len() > 40 && missing.is_empty(), "{missing:?}");
}
