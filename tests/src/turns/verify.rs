//! Comparing a mounted image with the model.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Debug;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::LIMBO;
use super::calls::{Body, Change, Op, flag, get_flags};
use super::contents::Contents;
use super::model::{ANY_TIME, Model, change_contents, parent_of};
use super::mounts::{Mounted, Side};

/// The root's subdirectories that the model knows nothing of.
const UNMODELLED: [&str; 2] = ["lost+found", LIMBO];

/// Prints a file's trail if it is found wrong.
struct Blame<T: Debug>(Vec<T>);

impl<T: Debug> Drop for Blame<T> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.iter().for_each(|tried| eprintln!("{tried:?}"));
        }
    }
}

/// Compares everything. Times and inode numbers that were open are fixed as they are found.
/// A failed call may have changed a time in memory only, so that one waits for a mount that
/// `is_fresh`.
pub fn compare(mounted: &Mounted, model: &mut Model, is_fresh: bool) {
    let (mut entries, mut links) = (HashMap::<_, BTreeSet<_>>::new(), HashMap::new());
    entries.insert(String::new(), UNMODELLED.map(str::to_owned).into());
    links.insert(0, 2 + UNMODELLED.len() as u64);
    for (path, node) in model.names().skip(1) {
        let name = path.rsplit('/').next().unwrap();
        entries.entry(parent_of(path).to_owned()).or_default().insert(name.to_owned());
        *links.entry(node.serial).or_default() += 1;
        if node.body == Body::Directory {
            *links.entry(node.serial).or_default() += 1;
            *links.entry(model.get(parent_of(path)).unwrap().serial).or_default() += 1;
        }
    }
    let paths: Vec<_> = model.names().map(|(path, _)| path.to_owned()).collect();
    for name in &paths {
        let (path, node) = (mounted.join(name), model.node_mut(name));
        let _blame = Blame(node.trail.clone());
        let found = path.symlink_metadata().unwrap_or_else(|error| panic!("{name:?}: {error}"));
        match (read_body(mounted, name, &found, &node.body), &node.body) {
            (Body::File(found), Body::File(expected)) => assert!(
                found == *expected,
                "{name:?} has {found:?}, and not {expected:?}, from {:?}",
                found.first_difference(expected)
            ),
            (found, expected) => assert_eq!(found, *expected, "{name:?}"),
        }
        if found.is_dir() {
            let listed = fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().file_name());
            let mut listed: Vec<_> = listed.map(|name| name.into_string().unwrap()).collect();
            listed.sort();
            assert_eq!(
                listed,
                Vec::from_iter(entries.remove(name).unwrap_or_default()),
                "{name:?}"
            );
        }
        assert_eq!(
            (format!("{:o}", found.mode() & 0o7777), (found.uid(), found.gid()), found.nlink()),
            (format!("{:o}", node.mode), node.owner, links[&node.serial]),
            "the mode, owner and links of {name:?}"
        );
        assert_eq!(read_xattrs(&path), node.all_xattrs(), "the attributes of {name:?}");
        // The two number the root differently.
        if !name.is_empty() {
            assert_eq!(*node.ino.get_or_insert(found.ino()), found.ino(), "the inode of {name:?}");
        }
        if mounted.side == Side::Linux && (found.is_dir() || found.is_file()) {
            let flags = get_flags(&File::open(&path).unwrap()).unwrap();
            assert_eq!(flags & flag::ALL, node.flags, "the flags of {name:?}");
        }
        for (which, window, time) in [
            ("access", &mut node.accessed, (found.atime(), found.atime_nsec())),
            ("modification", &mut node.modified, (found.mtime(), found.mtime_nsec())),
            ("change", &mut node.changed, (found.ctime(), found.ctime_nsec())),
        ] {
            assert!(window.contains(&time), "the {which} time of {name:?} is {time:?}: {window:?}");
            if is_fresh || *window != ANY_TIME {
                *window = time..=time;
            }
        }
    }
}

fn read_contents(mounted: &Mounted, name: &str, hints: &[&Contents]) -> Contents {
    let file = File::open(mounted.join(name)).unwrap();
    match mounted.side {
        Side::Linux => Contents::read_warily(&file, hints),
        Side::Keelfs => Contents::read_data(&file).unwrap(),
    }
}

fn read_body(mounted: &Mounted, name: &str, found: &Metadata, expected: &Body) -> Body {
    let hints = if let Body::File(contents) = expected { &[contents][..] } else { &[] };
    let path = mounted.join(name);
    match found.file_type() {
        kind if kind.is_file() => Body::File(read_contents(mounted, name, hints)),
        kind if kind.is_dir() => Body::Directory,
        kind if kind.is_symlink() => {
            Body::Symlink(fs::read_link(path).unwrap().to_str().unwrap().to_owned())
        }
        kind if kind.is_fifo() => Body::Fifo,
        kind if kind.is_char_device() => Body::Device(found.rdev()),
        kind => panic!("nobody made {path:?} a {kind:?}"),
    }
}

fn read_xattrs(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let names = xattr::list(path).unwrap().map(|name| name.into_string().unwrap());
    names.map(|name| (name.clone(), xattr::get(path, name).unwrap().unwrap())).collect()
}

/// `op` ran out of space. A change of contents may have got part of the way, and nothing else.
pub fn adopt_partial_effect(mounted: &Mounted, model: &mut Model, op: &Op) {
    model.doubt_times(op);
    let Op::On(path, change) = op else { return };
    if let Change::Mode(_) = change {
        // Linux has changed the mode, and found no room to change the ACL with it.
        let back = Change::Mode(model.node_mut(path).mode);
        let _ = Op::On(path.clone(), back).perform(mounted);
    }
    let Body::File(old) = &mut model.node_mut(path).body else { return };
    let range = match change {
        Change::Write { offset, bytes } => {
            let start = offset.unwrap_or(old.size);
            start..start + bytes.len as u64
        }
        Change::Allocate { .. } => 0..0,
        Change::ZeroRange(range) | Change::Punch(range) => range.clone(),
        _ => return,
    };
    let mut new = old.clone();
    change_contents(&mut new, change);
    if let Change::ZeroRange(_) = change {
        // The kernel's pages can differ from the disk now: on Linux for good, and on keelfs until
        // the gateway has dropped them, a moment after its reply.
        let file = File::open(mounted.join(path)).unwrap();
        file.sync_all().unwrap();
        posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
    }
    let found = read_contents(mounted, path, &[old, &new]);
    assert!((old.size..=new.size).contains(&found.size), "{op:?} failed, and left {found:?}");
    let mut outside = found.clone();
    outside.zero(range.clone());
    old.zero(range);
    assert_eq!(outside.first_difference(old), None, "{op:?} failed, and changed other bytes");
    *old = found;
}
