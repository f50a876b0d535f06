//! From a path to an inode.

use keelfs_base::{Errno, Error, Ino, Kind, Printable, Result, Stat};
use keelfs_wire::file::{Node, PATH_MAX_BYTES, Place};

use super::Call;
use super::access::EXECUTE;
use crate::opening::advise_rescue;

/// As on Linux: the most symlinks that one path may lead through.
const MAX_SYMLINKS: u32 = 40;

/// How many more symlinks a path may lead through. It bounds the recursion too.
pub struct Budget(u32);

impl Budget {
    pub fn new() -> Self {
        Self(MAX_SYMLINKS)
    }
}

/// The last component of a path, and the directory that should hold it.
#[derive(Clone, Copy)]
pub struct Leaf<'p> {
    pub directory: Stat,
    /// Empty if the path is `/`, or empty itself. `directory` is then what it names.
    pub name: &'p [u8],
    pub has_trailing_slash: bool,
}

impl Leaf<'_> {
    /// Whether the name is one that can be made or removed.
    pub fn is_ordinary(&self) -> bool {
        !matches!(self.name, b"" | b"." | b"..")
    }
}

pub fn check_path(path: &[u8]) -> Result<()> {
    match path {
        _ if path.len() >= PATH_MAX_BYTES => Err(Errno::ENAMETOOLONG.into()),
        _ if path.contains(&0) => Err(Error::new(Errno::EINVAL, "a path cannot hold a NUL byte")),
        _ => Ok(()),
    }
}

impl Call<'_> {
    pub(super) fn node(&mut self, node: Node) -> Result<Stat> {
        let stat = self.find_node(node)?;
        self.engine.await_truncation(stat.ino).map(|()| stat)
    }

    fn find_node(&mut self, node: Node) -> Result<Stat> {
        let volume = &mut self.engine.volume;
        match node {
            Node::Root => match volume.stat(volume.root()).map_err(advise_rescue)? {
                root if root.kind == Kind::Directory && root.links > 0 => Ok(root),
                _ => Err(advise_rescue(Error::corrupt("the root is not a directory"))),
            },
            Node::Handle(handle) => {
                volume.stat(self.engine.sessions.file(self.client, handle)?.ino)
            }
            Node::Inode(ino) if volume.is_in_use(ino)? => match volume.stat(ino)? {
                // An orphan that a read-only volume has not been able to delete.
                stat if stat.links == 0 && self.engine.sessions.opens(ino) == 0 => {
                    Err(Errno::ESTALE.into())
                }
                stat => Ok(stat),
            },
            Node::Inode(_) => Err(Errno::ESTALE.into()),
        }
    }

    pub(super) fn resolve(&mut self, place: Place<'_>) -> Result<Stat> {
        if place.path.is_empty() {
            return self.node(place.base);
        }
        let budget = &mut Budget::new();
        let leaf = self.leaf_within(place, budget)?;
        self.finish_walk(leaf, place.follow, budget)
    }

    pub(super) fn leaf<'p>(&mut self, place: Place<'p>) -> Result<Leaf<'p>> {
        self.leaf_within(place, &mut Budget::new())
    }

    pub(super) fn leaf_within<'p>(
        &mut self,
        place: Place<'p>,
        budget: &mut Budget,
    ) -> Result<Leaf<'p>> {
        check_path(place.path)?;
        let start =
            self.node(if place.path.starts_with(b"/") { Node::Root } else { place.base })?;
        self.walk(start, place.path, budget)
    }

    /// Follows all of `path` but its last component.
    fn walk<'p>(&mut self, start: Stat, path: &'p [u8], budget: &mut Budget) -> Result<Leaf<'p>> {
        let mut leaf =
            Leaf { directory: start, name: b"", has_trailing_slash: path.ends_with(b"/") };
        for name in path.split(|byte| *byte == b'/').filter(|name| !name.is_empty()) {
            if !leaf.name.is_empty() {
                leaf.directory = self.finish_walk(leaf, true, budget)?;
            }
            leaf.name = name;
        }
        Ok(leaf)
    }

    /// The same for the target of a symlink that lies in `directory`.
    pub(super) fn walk_symlink<'p>(
        &mut self,
        directory: Stat,
        target: &'p [u8],
        budget: &mut Budget,
    ) -> Result<Leaf<'p>> {
        budget.0 = budget.0.checked_sub(1).ok_or(Errno::ELOOP)?;
        let start = if target.starts_with(b"/") { self.node(Node::Root)? } else { directory };
        self.walk(start, target, budget)
    }

    fn finish_walk(&mut self, leaf: Leaf<'_>, follow: bool, budget: &mut Budget) -> Result<Stat> {
        let mut found = self.child(&leaf)?.ok_or(Errno::ENOENT)?;
        if found.kind == Kind::Symlink && (follow || leaf.has_trailing_slash) {
            let target = self.engine.volume.read_link(found.ino)?;
            let next = self.walk_symlink(leaf.directory, &target, budget)?;
            found = self.finish_walk(next, true, budget)?;
        }
        if leaf.has_trailing_slash && found.kind != Kind::Directory {
            return Err(Errno::ENOTDIR.into());
        }
        Ok(found)
    }

    /// What a leaf names, if it exists.
    pub(super) fn child(&mut self, leaf: &Leaf<'_>) -> Result<Option<Stat>> {
        let Leaf { directory, name, .. } = leaf;
        if name.is_empty() {
            return Ok(Some(*directory));
        }
        if directory.kind != Kind::Directory {
            return Err(Errno::ENOTDIR.into());
        }
        self.require(directory, EXECUTE)?;
        let volume = &mut self.engine.volume;
        if *name == b"." || *name == b".." && directory.ino == volume.root() {
            return Ok(Some(*directory));
        }
        if name.len() > volume.name_max_bytes() {
            let limit = volume.name_max_bytes();
            let cause = format_args!("File name too long: this volume allows {limit} bytes");
            return Err(Error::new(Errno::ENAMETOOLONG, cause));
        }
        if directory.links == 0 {
            return Err(Errno::ENOENT.into());
        }
        let Some(ino) = volume.lookup(directory.ino, name)? else { return Ok(None) };
        match volume.stat(ino)? {
            Stat { links: 0, .. } => Err(Error::corrupt(format_args!(
                "{:?} in directory {} leads to inode {ino}, which has been deleted",
                Printable(name),
                directory.ino
            ))),
            stat => Ok(Some(stat)),
        }
    }

    /// The directories from `start` up to the root, both included.
    pub(super) fn ancestry(&mut self, start: Ino) -> Result<Vec<Ino>> {
        let mut chain = vec![start];
        let mut current = start;
        while current != self.engine.volume.root() {
            let parent = self.engine.volume.lookup(current, b"..")?;
            // In a loop, the chain comes round to its own middle before it has doubled.
            current =
                parent.filter(|parent| *parent != chain[chain.len() / 2]).ok_or_else(|| {
                    Error::corrupt(format_args!("directory {start} is not connected to the root"))
                })?;
            chain.push(current);
        }
        Ok(chain)
    }
}
