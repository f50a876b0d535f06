//! What dosfstools and mtools make of a volume, and what keelfs does.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::rc::Rc;

use libfs::Session;

use crate::{Scratch, run, tool};

/// Each path, and a file's contents.
pub type View = BTreeMap<String, Option<Rc<Vec<u8>>>>;

/// One of mtools, on `image`.
pub fn mtool(name: &str, image: &Path) -> Command {
    let mut command = tool(name);
    command.env("LC_ALL", "C.UTF-8").env("TZ", "UTC").arg("-i").arg(image);
    command.stdin(std::process::Stdio::null());
    command
}

/// Every line of `fsck.vfat -n` that a healthy volume would not cause.
pub fn fsck_complaints(image: &Path) -> Vec<String> {
    let outcome = run(tool("fsck.vfat").env("LC_ALL", "C.UTF-8").arg("-n").arg(image));
    let routine = |line: &str| {
        line.is_empty()
            || line.starts_with("fsck.fat ")
            || line.contains(" files, ") && line.ends_with(" clusters")
    };
    let lines = outcome.stdout.lines().chain(outcome.stderr.lines());
    let mut complaints: Vec<_> = lines.filter(|line| !routine(line)).map(str::to_owned).collect();
    if complaints.is_empty() && outcome.code != Some(0) {
        complaints.push(format!("fsck.vfat exited with {:?}", outcome.code));
    }
    complaints
}

#[track_caller]
pub fn assert_sound(image: &Path) {
    let complaints = fsck_complaints(image);
    assert!(complaints.is_empty(), "{}:\n{}", image.display(), complaints.join("\n"));
}

pub fn seen_by_mtools(image: &Path) -> View {
    let (scratch, mut view) = (Scratch::new(), View::new());
    let outcome = run(mtool("mcopy", image).args(["-s", "-n", "::/*"]).arg(scratch.path()));
    if !outcome.stderr.contains("File \"::/*\" not found") {
        outcome.assert_success();
    }
    let mut directories = vec![String::new()];
    while let Some(directory) = directories.pop() {
        for entry in std::fs::read_dir(scratch.join(format!(".{directory}"))).unwrap() {
            let entry = entry.unwrap();
            let path = format!("{directory}/{}", entry.file_name().to_str().unwrap());
            let is_directory = entry.file_type().unwrap().is_dir();
            directories.extend(is_directory.then(|| path.clone()));
            view.insert(path, (!is_directory).then(|| std::fs::read(entry.path()).unwrap().into()));
        }
    }
    view
}

pub fn seen_by_keelfs(session: &Session) -> View {
    let (mut view, mut directories) = (View::new(), vec!["/".to_owned()]);
    while let Some(directory) = directories.pop() {
        for entry in session.read_dir(&directory).unwrap() {
            let path = entry.unwrap().path().to_str().unwrap().to_owned();
            let is_directory = session.metadata(&path).unwrap().is_dir();
            directories.extend(is_directory.then(|| path.clone()));
            let contents = (!is_directory).then(|| session.read(&path).unwrap().into());
            assert!(view.insert(path, contents).is_none(), "a name is listed twice");
        }
    }
    view
}

#[track_caller]
pub fn assert_same(seen: &View, expected: &View) {
    let size = |view: &View, path| view.get(path).map(|it| it.as_ref().map(|bytes| bytes.len()));
    if let Some(path) =
        seen.keys().chain(expected.keys()).find(|it| seen.get(*it) != expected.get(*it))
    {
        panic!(
            "{path} differs: {:?} bytes, and {:?} are due",
            size(seen, path),
            size(expected, path)
        );
    }
}
