//! What the image must hold, by the rules of Linux's ext4 for root.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::SystemTime;

use nix::errno::Errno;

use super::calls::{ACCESS_ACL, Acl, Body, Change, DEFAULT_ACL, Op, Time, flag};
use super::contents::Contents;
use super::mounts::Side;

pub const UMASK: u32 = 0o022;
const SETUID: u32 = 0o4000;
const SETGID: u32 = 0o2000;

/// What a time may be. Once it has been seen, it must stay exactly that.
pub type Window = RangeInclusive<Time>;
pub const ANY_TIME: Window = (i64::MIN, 0)..=(i64::MAX, 0);

pub fn now() -> Time {
    let time = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap();
    (time.as_secs() as i64, time.subsec_nanos().into())
}

/// What the superblock says about how files are made.
#[derive(Clone, Copy, Debug)]
pub struct Traits {
    pub has_journal: bool,
    pub has_fast_commits: bool,
    pub uses_orphan_file: bool,
    pub has_inline_data: bool,
    /// Directory entries say what kind of file they lead to.
    pub has_file_types: bool,
    pub always_had_extents: bool,
    /// Inodes have room for nanoseconds, and for years past 2038.
    pub has_fine_times: bool,
    /// A new file always gets its directory's group.
    pub has_bsd_groups: bool,
}

#[derive(Clone, Debug)]
pub struct Node {
    pub body: Body,
    pub mode: u32,
    pub owner: (u32, u32),
    pub flags: u32,
    pub access_acl: Option<Acl>,
    pub default_acl: Option<Acl>,
    pub xattrs: BTreeMap<&'static str, Vec<u8>>,
    pub accessed: Window,
    pub modified: Window,
    pub changed: Window,
    /// Known once it has been seen.
    pub ino: Option<u64>,
    /// Its place in the order of making.
    pub serial: usize,
    /// What was tried on it, for the message after a failure.
    pub trail: Vec<(Side, Change, Result<(), Errno>)>,
}

impl Node {
    fn new(body: Body, mode: u32, time: Window, serial: usize) -> Self {
        let (owner, flags, access_acl, default_acl, xattrs, ino) = Default::default();
        let (accessed, modified, changed) = (time.clone(), time.clone(), time);
        Self {
            body,
            mode,
            owner,
            flags,
            access_acl,
            default_acl,
            xattrs,
            accessed,
            modified,
            changed,
            ino,
            serial,
            trail: Vec::new(),
        }
    }

    pub fn all_xattrs(&self) -> BTreeMap<String, Vec<u8>> {
        let access = self.access_acl.map(|acl| (ACCESS_ACL, Acl { mode: self.mode, ..acl }));
        let acls = access.into_iter().chain(self.default_acl.map(|acl| (DEFAULT_ACL, acl)));
        let all = acls.map(|(name, acl)| (name, acl.encode())).chain(self.xattrs.clone());
        all.map(|(name, value)| (name.to_owned(), value)).collect()
    }

    fn touch(&mut self, time: &Window) {
        (self.modified, self.changed) = (time.clone(), time.clone());
    }

    fn change(&mut self, change: &Change, time: Window, traits: Traits) {
        let stored = |(seconds, nanoseconds): Time| match traits.has_fine_times {
            true => (seconds, nanoseconds),
            false => (seconds.min(i32::MAX.into()), 0),
        };
        match (change, &mut self.body) {
            (Change::Sync, _) => return,
            (Change::Mode(mode), _) => self.mode = *mode,
            (Change::Owner(uid, gid), body) => {
                let is_executable = self.mode & 0o010 != 0;
                if *body != Body::Directory {
                    self.mode &= !if is_executable { SETUID | SETGID } else { SETUID };
                }
                self.owner = (*uid, *gid);
            }
            (Change::Times { accessed, modified }, _) => {
                self.accessed = stored(*accessed)..=stored(*accessed);
                self.modified = stored(*modified)..=stored(*modified);
            }
            (Change::Xattr { name, value: Some(value) }, _) => {
                // Linux leaves the time alone if the value is the same.
                if self.xattrs.insert(name, value.bytes()) == Some(value.bytes()) {
                    return self.changed = ANY_TIME;
                }
            }
            (Change::Xattr { name, .. }, _) => drop(self.xattrs.remove(name)),
            (Change::Acl { is_default: true, acl }, _) => self.default_acl = *acl,
            (Change::Acl { acl, .. }, _) => {
                self.mode = acl.map_or(self.mode, |acl| self.mode & !0o777 | acl.mode);
                self.access_acl = *acl;
            }
            (Change::Flags(flags), _) => self.flags = *flags,
            (_, Body::File(contents)) => {
                let size = contents.size;
                change_contents(contents, change);
                // Whether reserving space, or a change that changes nothing, counts is not defined.
                let counts = match change {
                    Change::Punch(range) => range.start < size,
                    Change::Allocate { .. } => contents.size != size,
                    _ => true,
                };
                return self.touch(if counts { &time } else { &ANY_TIME });
            }
            _ => unreachable!(),
        }
        self.changed = time;
    }
}

pub fn change_contents(contents: &mut Contents, change: &Change) {
    match change {
        Change::Write { offset, bytes } => {
            contents.write(offset.unwrap_or(contents.size), &bytes.bytes());
        }
        Change::Truncate(size) => contents.resize(*size),
        Change::Allocate { keep_size: true, .. } => {}
        Change::Allocate { range, .. } => contents.size = contents.size.max(range.end),
        Change::ZeroRange(range) => {
            contents.zero(range.clone());
            contents.size = contents.size.max(range.end);
        }
        Change::Punch(range) => contents.zero(range.clone()),
        _ => {}
    }
}

pub fn parent_of(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

pub fn is_within(path: &str, directory: &str) -> bool {
    path.strip_prefix(directory).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

pub struct Model {
    pub traits: Traits,
    /// Paths are relative, and the root is the empty one. Each leads to an index of `nodes`.
    names: BTreeMap<String, usize>,
    nodes: Vec<Node>,
}

impl Model {
    pub fn new(traits: Traits) -> Self {
        let root = Node::new(Body::Directory, 0o755, ANY_TIME, 0);
        Self { traits, names: [(String::new(), 0)].into(), nodes: vec![root] }
    }

    pub fn names(&self) -> impl ExactSizeIterator<Item = (&str, &Node)> + Clone {
        self.names.iter().map(|(path, index)| (path.as_str(), &self.nodes[*index]))
    }

    pub fn get(&self, path: &str) -> Option<&Node> {
        self.names.get(path).map(|index| &self.nodes[*index])
    }

    pub fn node_mut(&mut self, path: &str) -> &mut Node {
        &mut self.nodes[self.names[path]]
    }

    /// Every path below a directory other than the root.
    pub fn descendants(&self, directory: &str) -> impl Iterator<Item = &String> {
        self.names.range(format!("{directory}/")..format!("{directory}0")).map(|(path, _)| path)
    }

    /// The error that `op` must give. Apart from this, the generator makes only valid ones.
    pub fn refusal(&self, op: &Op) -> Option<Errno> {
        let flags = |path| self.get(path).map_or(0, |node| node.flags);
        let is_protected = |path| flags(path) & (flag::IMMUTABLE | flag::APPEND) != 0;
        let is_refused = match op {
            Op::On(path, _) if self.get(path).is_none() => return Some(Errno::ENOENT),
            Op::Make { .. } | Op::On(_, Change::Sync | Change::Flags(_)) => false,
            Op::On(path, Change::Write { offset: None, .. }) => flags(path) & flag::IMMUTABLE != 0,
            Op::On(path, _) | Op::Remove { path, .. } | Op::Link { from: path, .. } => {
                is_protected(path)
            }
            Op::Rename { from, to, .. } => is_protected(from) || is_protected(to),
        };
        is_refused.then_some(Errno::EPERM)
    }

    /// `op` began at `started`, and has just succeeded.
    pub fn apply(&mut self, op: &Op, started: Time) {
        // The kernel's clock lags by up to a tick, and small inodes keep whole seconds.
        let time = (started.0 - 1, 0)..=now();
        match op {
            Op::Make { path, body, mode } => {
                let node = self.inherit(parent_of(path), body.clone(), *mode, time.clone());
                self.nodes.push(node);
                self.add_name(path, self.nodes.len() - 1, &time);
            }
            Op::Link { from, to } => self.add_name(to, self.names[from], &time),
            Op::Remove { path, .. } => drop(self.take_name(path, &time)),
            Op::Rename { from, to, is_exchange } => {
                let moved = self.take_name(from, &time);
                let replaced = self.get(to).is_some().then(|| self.take_name(to, &time));
                let returned = replaced.filter(|_| *is_exchange).map(|tree| (from, tree));
                for (place, tree) in [(to, moved)].into_iter().chain(returned) {
                    self.names
                        .extend(tree.into_iter().map(|(rest, it)| (format!("{place}{rest}"), it)));
                    self.node_mut(parent_of(place)).touch(&time);
                }
            }
            Op::On(path, change) => {
                let traits = self.traits;
                self.node_mut(path).change(change, time, traits);
            }
        }
    }

    /// After a failure, which may have touched the files that `op` names.
    pub fn doubt_times(&mut self, op: &Op) {
        let paths = match op {
            Op::On(path, _) => vec![path.as_str()],
            Op::Make { path, .. } | Op::Remove { path, .. } => vec![parent_of(path)],
            Op::Link { from, to } | Op::Rename { from, to, .. } => {
                vec![from, parent_of(from), parent_of(to)]
            }
        };
        paths.into_iter().for_each(|path| self.node_mut(path).touch(&ANY_TIME));
    }

    fn add_name(&mut self, path: &str, index: usize, time: &Window) {
        self.names.insert(path.to_owned(), index);
        self.nodes[index].changed = time.clone();
        self.node_mut(parent_of(path)).touch(time);
    }

    /// Returns what it led to, by the rest of each path.
    fn take_name(&mut self, path: &str, time: &Window) -> Vec<(String, usize)> {
        self.node_mut(path).changed = time.clone();
        self.node_mut(parent_of(path)).touch(time);
        let paths: Vec<_> = self.descendants(path).cloned().chain([path.to_owned()]).collect();
        let take =
            |full: String| (full[path.len()..].to_owned(), self.names.remove(&full).unwrap());
        paths.into_iter().map(take).collect()
    }

    fn inherit(&self, parent: &str, body: Body, mode: u32, time: Window) -> Node {
        let (parent, is_directory) = (self.get(parent).unwrap(), body == Body::Directory);
        let mut node = Node::new(body, mode, time, self.nodes.len());
        let (is_setgid, is_bsd) = (parent.mode & SETGID != 0, self.traits.has_bsd_groups);
        if is_setgid || is_bsd {
            node.owner.1 = parent.owner.1;
        }
        if is_directory {
            node.mode = mode & 0o1777 | if is_setgid && !is_bsd { SETGID } else { 0 };
            node.default_acl = parent.default_acl;
        }
        let inherited = flag::SYNC | flag::NODUMP | flag::NOATIME;
        node.flags = parent.flags & (inherited | if is_directory { flag::DIRSYNC } else { 0 });
        match (&node.body, parent.default_acl) {
            (Body::Symlink(_), _) => node.mode = 0o777,
            (_, Some(acl)) => {
                (node.mode, node.access_acl) = (node.mode & (!0o777 | acl.mode), Some(acl))
            }
            (_, None) => node.mode &= !UMASK,
        }
        node
    }
}
