//! Directory trees of the host: an awkward one to copy, and a description to compare.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use nix::sys::stat::Mode;
use nix::unistd::{Whence, lseek};
use sha2::{Digest, Sha256};

use crate::{run, tool};

/// Holes are compared at this grain, which every file system here can keep.
const GRAIN_BYTES: usize = 4096;

/// Makes what an ordinary user can make, with all that a copy is apt to lose.
pub fn make_awkward_tree(top: &Path) {
    let deep = top.join("a".repeat(120)).join("b".repeat(255));
    for directory in [&deep, &top.join("empty"), &top.join("many"), &top.join("read-only")] {
        fs::create_dir_all(directory).unwrap();
    }
    let mut random = fastrand::Rng::with_seed(1);
    let mut write = |path: PathBuf, len: usize| {
        fs::write(path, std::iter::repeat_with(|| random.u8(..)).take(len).collect::<Vec<_>>())
            .unwrap();
    };
    for number in 0..300 {
        write(top.join(format!("many/{number}")), number * 37);
    }
    write(top.join("large"), 5_000_001);
    write(deep.join("far"), 10);
    write(top.join("read-only/inside"), 10);
    write(top.join(OsStr::from_bytes(b"new\nline \xff")), 1);
    let sparse = File::create(top.join("sparse")).unwrap();
    for island in 1..40 {
        sparse.write_all_at(&[island as u8; 5000], island << 20).unwrap();
    }
    sparse.set_len(50 << 20).unwrap();
    File::create(top.join("hole")).unwrap().set_len(1 << 20).unwrap();
    fs::hard_link(deep.join("far"), top.join("near")).unwrap();
    fs::hard_link(deep.join("far"), top.join("many/third")).unwrap();
    symlink("large", top.join("short-link")).unwrap();
    symlink("x/".repeat(200), top.join("long-link")).unwrap();
    nix::unistd::mkfifo(&top.join("fifo"), Mode::from_bits_truncate(0o640)).unwrap();
    for (name, mode) in
        [("large", 0o6755), ("empty", 0o3777), ("read-only", 0o555), ("near", 0o400)]
    {
        fs::set_permissions(top.join(name), fs::Permissions::from_mode(mode)).unwrap();
    }
    for (name, time) in [("large", "@4102444800.5"), ("short-link", "@-86400.25"), ("many", "@1")] {
        run(tool("touch").args(["-h", "-d", time]).arg(top.join(name))).assert_success();
    }
}

/// Lets an ordinary user remove a tree that has read-only directories.
pub fn unlock_tree(top: &Path) {
    run(tool("chmod").args(["-R", "u+rwX"]).arg(top)).assert_success();
}

/// One line for each entry: all that `cp -a` keeps, but for the access time.
pub fn describe_tree(top: &Path) -> BTreeMap<PathBuf, String> {
    let (mut lines, mut first_names) = (BTreeMap::new(), HashMap::new());
    let mut unvisited = vec![PathBuf::new()];
    while let Some(name) = unvisited.pop() {
        let path = top.join(&name);
        let found = path.symlink_metadata().unwrap();
        let contents = if found.is_dir() {
            let children = fs::read_dir(&path).unwrap();
            let mut children: Vec<_> =
                children.map(|child| name.join(child.unwrap().file_name())).collect();
            children.retain(|child| child != Path::new("lost+found"));
            children.sort();
            unvisited.extend(children);
            String::new()
        } else if found.is_file() {
            format!("{} bytes {}", found.len(), digest(&path))
        } else {
            format!("{:?} device {:x}", fs::read_link(&path).ok(), found.rdev())
        };
        let value = |name| (xattr::get(&path, &name).unwrap(), name);
        let mut xattrs: Vec<_> = xattr::list(&path).unwrap().map(value).collect();
        xattrs.sort();
        let first_name = first_names.entry(found.ino()).or_insert(name.clone());
        let (mode, owner) = (found.mode(), (found.uid(), found.gid()));
        let time = (found.mtime(), found.mtime_nsec());
        let line = format!("{mode:o} {owner:?} {time:?} {first_name:?} {contents} {xattrs:?}");
        lines.insert(name, line);
    }
    lines
}

/// Covers the data and where the holes are.
fn digest(path: &Path) -> String {
    let (file, mut hash) = (File::open(path).unwrap(), Sha256::new());
    let (mut offset, mut grain) = (0, [0; GRAIN_BYTES]);
    while let Ok(data) = lseek(&file, offset, Whence::SeekData) {
        let start = data - data % GRAIN_BYTES as i64;
        let len = file.read_at(&mut grain, start as u64).unwrap();
        hash.update(start.to_le_bytes());
        hash.update(&grain[..len]);
        offset = start + GRAIN_BYTES as i64;
    }
    format!("{:02x?}", &hash.finalize()[..8])
}

#[track_caller]
pub fn assert_same_tree(expected: &Path, found: &Path) {
    let (expected, found) = (describe_tree(expected), describe_tree(found));
    for name in expected.keys().chain(found.keys()) {
        assert_eq!(expected.get(name), found.get(name), "{name:?}");
    }
}
