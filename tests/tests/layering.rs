//! The table of folders in docs/architecture.md is true of the manifests and the imports.
#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// What is between backquotes.
fn quoted(text: &str) -> impl Iterator<Item = String> {
    text.split('`').skip(1).step_by(2).map(|word| word.trim_end_matches('/').to_owned())
}

/// Each folder of the product, with those that it is said to use.
fn documented() -> BTreeMap<String, BTreeSet<String>> {
    let page = fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let rows = page.lines().skip_while(|line| !line.starts_with("| Folder |")).skip(2);
    let rows =
        rows.take_while(|line| line.starts_with('|')).map(|line| Vec::from_iter(line.split('|')));
    let rows = rows.map(|cells| (quoted(cells[1]).next().unwrap(), quoted(cells[3]).collect()));
    rows.filter(|(folder, _)| folder != "tests").collect()
}

fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| match path.is_dir() {
        true => sources(&path),
        false => vec![(path.clone(), fs::read_to_string(path).unwrap())],
    };
    paths.flat_map(read).collect()
}

#[test]
fn each_folder_uses_what_the_table_says_and_no_more() {
    let workspace = fs::read_to_string(root().join("Cargo.toml")).unwrap();
    let members = workspace.split_once("members = [").unwrap().1.split_once(']').unwrap().0;
    let members = members.split('"').skip(1).step_by(2).filter(|folder| *folder != "tests");
    let manifests = members.map(|folder| {
        let manifest = fs::read_to_string(root().join(folder).join("Cargo.toml")).unwrap();
        let ours = manifest.lines().filter_map(|line| line.strip_prefix("keelfs-"));
        (
            folder.to_owned(),
            ours.map(|line| line.split(['.', ' ']).next().unwrap().into()).collect(),
        )
    });
    assert_eq!(documented(), manifests.collect());
}

/// A hidden item is public API that nobody sees. A crate that needs more of libfs depends on
/// `client`, and one that speaks the protocol on `wire`, which the table then shows.
#[test]
fn libfs_has_no_back_door() {
    let libfs = sources(&root().join("libfs/src"));
    assert!(libfs.len() > 20, "libfs has only {} files", libfs.len());
    for (path, text) in libfs {
        for door in ["doc(hidden)", "allow(missing_docs)", "pub use keelfs_"] {
            assert!(!text.contains(door), "{} has {door}", path.display());
        }
    }
}

#[test]
fn no_folder_reaches_the_protocol_through_client() {
    for (path, text) in sources(&root().join("client/src")) {
        for export in text.split("pub use keelfs_wire").skip(1) {
            let names = export.split_once(';').unwrap().0;
            let mut words = names.split(|it: char| !it.is_alphanumeric() && !"_*".contains(it));
            let is_protocol = |word: &str| ["as", "self", "*", "Request", "Reply"].contains(&word);
            let is_module = !names.contains(char::is_uppercase);
            assert!(!is_module && !words.any(is_protocol), "{} exports {names}", path.display());
        }
    }
    let mut files = 0;
    for (folder, _) in documented().into_iter().filter(|(_, uses)| !uses.contains("wire")) {
        for (path, text) in sources(&root().join(folder).join("src")) {
            let is_client = text.contains("keelfs_client");
            for door in ["Channel", "Transport", "further_channel"] {
                assert!(!(is_client && text.contains(door)), "{} names {door}", path.display());
            }
            files += usize::from(is_client);
        }
    }
    assert!(files > 10, "only {files} files use client");
}
