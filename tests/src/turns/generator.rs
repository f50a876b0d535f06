//! Choosing operations that are valid in the model's present state.

use fastrand::Rng;

use super::calls::{Acl, Body, Change, Noise, Op, flag};
use super::model::{Model, Node, is_within};
use super::mounts::Side;

/// Above this many names, removals outweigh the making.
const NAMES_MAX: usize = 400;
const MODES: [u32; 8] = [0o644, 0o777, 0o755, 0o600, 0o4755, 0o2775, 0o6664, 0o1777];
const IDS: [u32; 5] = [0, 100, 1000, 65_534, 4_000_000];
/// With these lengths, all of a file's attributes and both ACLs fit in the smallest block.
const XATTR_NAMES: [&str; 4] = ["trusted.t", "security.s", "user.a", "user.a-rather-longer-name"];
const XATTR_BYTES: [usize; 6] = [0, 1, 24, 28, 70, 170];
/// Past the limits of `large_file` and of 32 bits.
const FAR_OFFSETS: [u64; 3] = [70 << 20, (2 << 30) - 100, 5 << 30];

struct Generator<'a> {
    rng: &'a mut Rng,
    model: &'a Model,
    side: Side,
}

/// One operation, or several that belong together, or none if the choice found no subject.
pub fn choose(rng: &mut Rng, model: &Model, side: Side) -> Vec<Op> {
    Generator { rng, model, side }.choose().unwrap_or_default()
}

fn is_file(node: &Node) -> bool {
    matches!(node.body, Body::File(_))
}

fn is_directory(node: &Node) -> bool {
    node.body == Body::Directory
}

impl<'a> Generator<'a> {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    /// Never the root.
    fn existing(&mut self, wanted: impl Fn(&Node) -> bool) -> Option<(String, &'a Node)> {
        let names = self.model.names().skip(1);
        let start = self.rng.usize(..=names.len());
        let mut round = names.clone().skip(start).chain(names.take(start));
        round.find(|(_, node)| wanted(node)).map(|(path, node)| (path.to_owned(), node))
    }

    fn directory(&mut self) -> String {
        let found = self.existing(is_directory).filter(|(path, _)| path.len() < 600);
        found.filter(|_| self.rng.u32(..5) > 0).map_or_else(String::new, |(path, _)| path + "/")
    }

    /// Bytes above 127 hash differently where `char` is signed.
    fn new_path(&mut self, directory: &str) -> String {
        let (padding, times) = (self.pick(&["n", "é"]), self.pick(&[0, 0, 5, 30, 115]));
        format!("{directory}{:x}{}", self.rng.u64(..), padding.repeat(times))
    }

    fn new_path_anywhere(&mut self) -> String {
        let directory = self.directory();
        self.new_path(&directory)
    }

    fn size(&mut self, max: u64) -> u64 {
        let scale = max >> self.rng.u32(..13);
        let size = self.rng.u64(..=scale);
        if self.rng.u32(..3) == 0 { size & !1023 } else { size }
    }

    fn noise(&mut self, len: usize) -> Noise {
        Noise { seed: self.rng.u64(..), len }
    }

    fn make(&mut self, path: String, body: Body) -> Op {
        Op::Make { path, body, mode: self.pick(&MODES) }
    }

    fn choose(&mut self) -> Option<Vec<Op>> {
        let is_crowded = self.model.names().len() > NAMES_MAX;
        let op = match self.rng.u32(..200) {
            0..45 if is_crowded => self.remove()?,
            0..24 => {
                let (path, len) = (self.new_path_anywhere(), 1 + self.size(100_000) as usize);
                let write = Change::Write { offset: None, bytes: self.noise(len) };
                let make = self.make(path.clone(), Body::File(Default::default()));
                return Some(vec![make, Op::On(path, write)]);
            }
            24 => {
                // Enough names at once to give a directory an index.
                let (directory, count) = (self.directory(), self.rng.usize(..40));
                let paths: Vec<_> = (0..count).map(|_| self.new_path(&directory)).collect();
                return Some(paths.into_iter().map(|path| self.make(path, Body::Fifo)).collect());
            }
            25..38 => {
                let bodies = [
                    Body::Directory,
                    Body::Directory,
                    Body::Directory,
                    Body::Symlink("t".repeat(self.pick(&[1, 59, 60, 61, 130, 900]))),
                    Body::Device(libc::makedev(self.pick(&[60, 4000]), self.pick(&[3, 70_000]))),
                ];
                let (path, body) = (self.new_path_anywhere(), self.rng.choice(bodies)?);
                self.make(path, body)
            }
            38..45 => {
                let (from, _) = self.existing(|node| !is_directory(node))?;
                Op::Link { from, to: self.new_path_anywhere() }
            }
            45..80 => self.remove()?,
            80..95 => self.rename()?,
            95..135 => self.change_attributes()?,
            _ => return self.change_contents(),
        };
        Some(vec![op])
    }

    fn remove(&mut self) -> Option<Op> {
        let (mut path, _) = self.existing(|_| true)?;
        path = self.model.descendants(&path).last().cloned().unwrap_or(path);
        Some(Op::Remove { is_directory: is_directory(self.model.get(&path)?), path })
    }

    fn rename(&mut self) -> Option<Op> {
        let ((from, source), how) = (self.existing(|_| true)?, self.rng.u32(..3));
        let (to, target) = self.existing(|node| node.serial != source.serial)?;
        let is_replaceable = is_directory(source) == is_directory(target)
            && self.model.descendants(&to).next().is_none();
        let (to, is_exchange) = match how {
            0 => (to, true),
            1 if is_replaceable => (to, false),
            _ => (self.new_path_anywhere(), false),
        };
        let is_deep = |path| self.model.descendants(path).any(|below| below.len() > 1500);
        let is_valid =
            !(is_within(&to, &from) || is_within(&from, &to) || is_deep(&from) || is_deep(&to));
        is_valid.then_some(Op::Rename { from, to, is_exchange })
    }

    fn change_attributes(&mut self) -> Option<Op> {
        let wanted = self.pick(&[is_file, is_directory, |_: &Node| true]);
        let (path, node) = self.existing(wanted)?;
        let (is_plain, is_symlink) =
            (is_file(node) || is_directory(node), matches!(node.body, Body::Symlink(_)));
        let change = match self.rng.u32(..20) {
            0..3 if !is_symlink => Change::Mode(self.pick(&MODES)),
            3..5 => Change::Owner(self.pick(&IDS), self.pick(&IDS)),
            5..8 => {
                let seconds = [-2_000_000_000, -1, 0, 1_000_000_000, 2_200_000_000, 9_000_000_000];
                let mut time = || (self.pick(&seconds), self.rng.i64(0..1_000_000_000));
                Change::Times { accessed: time(), modified: time() }
            }
            8..11 if !is_symlink => {
                let is_default = is_directory(node) && self.rng.bool();
                let old = if is_default { node.default_acl } else { node.access_acl };
                let user = (self.pick(&IDS), self.rng.u32(..8));
                let acl = Acl { mode: self.rng.u32(..0o1000), user, group: self.rng.u32(..8) };
                Change::Acl { is_default, acl: (old.is_none() || self.rng.bool()).then_some(acl) }
            }
            // Only Linux has the call. Both have to heed the flags, and pass them on.
            11..13 if is_plain && self.side == Side::Linux => {
                let rare = match is_file(node) {
                    true => [flag::IMMUTABLE, flag::APPEND, flag::SYNC],
                    false => [flag::DIRSYNC, flag::TOPDIR, flag::SYNC],
                };
                // An immutable file allows no other change of its flags.
                let common = match node.flags & flag::IMMUTABLE {
                    0 => self.rng.u32(..) & (flag::NODUMP | flag::NOATIME),
                    _ => return Some(Op::On(path, Change::Flags(node.flags & !flag::IMMUTABLE))),
                };
                Change::Flags(common | rare.get(self.rng.usize(..12)).unwrap_or(&0))
            }
            _ => {
                let name = self.pick(&XATTR_NAMES[..if is_plain { 4 } else { 2 }]);
                let len = self.pick(&XATTR_BYTES);
                let removes = node.xattrs.contains_key(name) && self.rng.bool();
                Change::Xattr { name, value: (!removes).then(|| self.noise(len)) }
            }
        };
        Some(Op::On(path, change))
    }

    fn change_contents(&mut self) -> Option<Vec<Op>> {
        let (path, node) = self.existing(is_file)?;
        let Body::File(contents) = &node.body else { return None };
        // e2fsck 1.47.0 calls an extent tree of two levels damaged if it has space past the end
        // of the file, whoever made it. So a file gets either many extents or such space.
        let may_scatter = node.serial.is_multiple_of(2);
        let offset = match self.rng.u32(..60) {
            0 => self.pick(&FAR_OFFSETS),
            1..20 => self.size(400_000),
            _ => self.rng.u64(..=contents.size.min(1 << 20)),
        };
        let len = 1 + self.size(if may_scatter { 1 << 20 } else { 100_000 });
        let range = offset..offset + len;
        let change = match self.rng.u32(..200) {
            0..30 => Change::Truncate(offset),
            30..50 => Change::Allocate { range, keep_size: !may_scatter && self.rng.bool() },
            50..55 => Change::ZeroRange(range),
            55..80 => Change::Punch(range),
            80..85 => Change::Sync,
            85 if may_scatter => {
                let count = self.pick(&[10, 40, 400]);
                let write = |piece: u64| Change::Write {
                    offset: Some(offset + piece * 8192),
                    bytes: self.noise(700),
                };
                return Some((0..count).map(write).map(|it| Op::On(path.clone(), it)).collect());
            }
            86..120 => Change::Write { offset: None, bytes: self.noise(len as usize) },
            _ => Change::Write { offset: Some(offset), bytes: self.noise(len as usize) },
        };
        Some(vec![Op::On(path, change)])
    }
}
