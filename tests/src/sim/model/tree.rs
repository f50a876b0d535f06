//! The model's files and their names: all that a disk keeps.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use keelfs_base::{Credentials, Errno};
use keelfs_wire::file::RenameMode;

use super::Outcome;
use super::inode::{Body, Inode, SEARCH, WRITE};
use crate::sim::images::{Profile, RESERVED, RESERVED_BLOCKS, SCATTERED};
use crate::sim::pages::Pages;

pub type NodeId = usize;
const ROOT: NodeId = 0;

/// What can be seen of one path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seen {
    pub inode: Rc<Inode>,
    /// Zero for a directory.
    pub links: u32,
}

/// Everything that has a name, and any open files that were asked for.
pub type View = BTreeMap<String, Seen>;

#[derive(Clone)]
struct Node {
    inode: Rc<Inode>,
    entries: BTreeMap<String, NodeId>,
    /// The blocks of a file that are sure to have a place on the disk.
    backed: Vec<bool>,
}

/// Nodes are never freed, so one that is open needs no name.
#[derive(Clone)]
pub struct Tree(Vec<Rc<Node>>);

impl Tree {
    /// What the profile's image holds.
    pub fn new(profile: &Profile) -> Self {
        let mut tree = Self(Vec::new());
        tree.add(Inode::new(Body::Directory, 0o777));
        if let Some(contents) = profile.scattered() {
            let path = format!("/{SCATTERED}");
            tree.make(Credentials::default(), &path, Body::File(contents), 0o666).unwrap();
        }
        tree.doubt_backing(profile, tree.nodes());
        if profile.is_full() {
            let (path, mut zeros) = (format!("/{RESERVED}"), Pages::default());
            zeros.resize(RESERVED_BLOCKS[3].end * profile.block_bytes);
            let id = tree.make(Credentials::default(), &path, Body::File(zeros), 0o666).unwrap();
            RESERVED_BLOCKS.into_iter().for_each(|blocks| tree.set_backed(id, blocks, true));
        }
        tree
    }

    fn add(&mut self, inode: Inode) -> NodeId {
        let (entries, backed) = Default::default();
        self.0.push(Rc::new(Node { inode: Rc::new(inode), entries, backed }));
        self.0.len() - 1
    }

    fn node_mut(&mut self, id: NodeId) -> &mut Node {
        Rc::make_mut(&mut self.0[id])
    }

    pub fn nodes(&self) -> Range<NodeId> {
        0..self.0.len()
    }

    pub fn inode(&self, id: NodeId) -> &Inode {
        &self.0[id].inode
    }

    pub fn inode_mut(&mut self, id: NodeId) -> &mut Inode {
        Rc::make_mut(&mut self.node_mut(id).inode)
    }

    /// Whether nothing has been touched since one was cloned from the other.
    pub fn is_clone_of(&self, other: &Self) -> bool {
        self.0.iter().map(Rc::as_ptr).eq(other.0.iter().map(Rc::as_ptr))
    }

    pub fn is_directory(&self, id: NodeId) -> bool {
        self.inode(id).body == Body::Directory
    }

    /// How many of these blocks of a file may need a place on the disk.
    pub fn unbacked(&self, id: NodeId, blocks: Range<usize>) -> u64 {
        blocks.filter(|block| self.0[id].backed.get(*block) != Some(&true)).count() as u64
    }

    pub fn set_backed(&mut self, id: NodeId, blocks: Range<usize>, is_backed: bool) {
        let backed = &mut self.node_mut(id).backed;
        backed.resize(backed.len().max(if is_backed { blocks.end } else { 0 }), false);
        backed.iter_mut().take(blocks.end).skip(blocks.start).for_each(|it| *it = is_backed);
    }

    /// Forgets what cannot be seen: only a block that holds more than zeros must have a place.
    pub fn doubt_backing(&mut self, profile: &Profile, nodes: Range<NodeId>) {
        let zeros = vec![0; profile.block_bytes];
        for id in nodes {
            let Ok(contents) = self.inode(id).contents() else { continue };
            let is_backed = |block: &[u8]| profile.is_xv6() || *block != zeros[..block.len()];
            self.node_mut(id).backed =
                contents.to_vec().chunks(zeros.len()).map(is_backed).collect();
        }
    }

    /// What should hold a path's last component, and that name.
    fn parent<'a>(&self, caller: Credentials, path: &'a str) -> Outcome<(NodeId, &'a str)> {
        let (parent, name) = path.rsplit_once('/').unwrap();
        Ok((if parent.is_empty() { ROOT } else { self.find(caller, parent)? }, name))
    }

    fn child(
        &self,
        caller: Credentials,
        (parent, name): (NodeId, &str),
    ) -> Outcome<Option<NodeId>> {
        if !self.is_directory(parent) {
            return Err(Errno::ENOTDIR);
        }
        self.inode(parent).require(caller, SEARCH)?;
        Ok(self.0[parent].entries.get(name).copied())
    }

    pub fn find(&self, caller: Credentials, path: &str) -> Outcome<NodeId> {
        self.child(caller, self.parent(caller, path)?)?.ok_or(Errno::ENOENT)
    }

    fn set_entry(&mut self, (parent, name): (NodeId, &str), id: Option<NodeId>) {
        match id {
            Some(id) => self.node_mut(parent).entries.insert(name.to_owned(), id),
            None => self.node_mut(parent).entries.remove(name),
        };
    }

    /// The place for a new name.
    fn vacancy<'a>(&self, caller: Credentials, path: &'a str) -> Outcome<(NodeId, &'a str)> {
        let place = self.parent(caller, path)?;
        let None = self.child(caller, place)? else { return Err(Errno::EEXIST) };
        self.inode(place.0).require(caller, WRITE).map(|()| place)
    }

    pub fn make(
        &mut self,
        caller: Credentials,
        path: &str,
        body: Body,
        mode: u16,
    ) -> Outcome<NodeId> {
        let place = self.vacancy(caller, path)?;
        let id = self.add(self.inode(place.0).child(caller, body, mode));
        self.set_entry(place, Some(id));
        Ok(id)
    }

    pub fn link(&mut self, caller: Credentials, from: &str, to: &str) -> Outcome {
        let (id, place) = (self.find(caller, from)?, self.vacancy(caller, to)?);
        if self.is_directory(id) {
            return Err(Errno::EPERM);
        }
        self.set_entry(place, Some(id));
        Ok(())
    }

    pub fn link_over(&mut self, caller: Credentials, from: &str, to: &str) -> Outcome {
        let id = self.find(caller, from)?;
        match self.child(caller, self.parent(caller, to)?)? {
            Some(victim) if victim == id => return Ok(()),
            Some(victim) => match self.remove(caller, to, self.is_directory(victim)) {
                // Every other objection comes first.
                Err(Errno::ENOTEMPTY) if self.is_directory(id) => return Err(Errno::EPERM),
                outcome => outcome?,
            },
            None => {}
        }
        self.link(caller, from, to)
    }

    fn check_removable(&self, id: NodeId, as_directory: bool) -> Outcome {
        match (as_directory, self.is_directory(id)) {
            (false, true) => Err(Errno::EISDIR),
            (true, false) => Err(Errno::ENOTDIR),
            _ if !self.0[id].entries.is_empty() => Err(Errno::ENOTEMPTY),
            _ => Ok(()),
        }
    }

    pub fn remove(&mut self, caller: Credentials, path: &str, as_directory: bool) -> Outcome {
        let (place, id) = (self.parent(caller, path)?, self.find(caller, path)?);
        self.inode(place.0).may_remove(caller, self.inode(id))?;
        self.check_removable(id, as_directory)?;
        self.set_entry(place, None);
        Ok(())
    }

    pub fn rename(
        &mut self,
        caller: Credentials,
        from: &str,
        to: &str,
        mode: RenameMode,
    ) -> Outcome {
        // Both paths are walked before either last component is looked up.
        let (old, new) = (self.parent(caller, from)?, self.parent(caller, to)?);
        let (source, target) = (self.child(caller, old)?, self.child(caller, new)?);
        let (source, is_exchange) = (source.ok_or(Errno::ENOENT)?, mode == RenameMode::Exchange);
        match (mode, target) {
            (RenameMode::NoReplace, Some(_)) => return Err(Errno::EEXIST),
            (RenameMode::Exchange, None) => return Err(Errno::ENOENT),
            _ if to.starts_with(&format!("{from}/")) => return Err(Errno::EINVAL),
            _ if from.starts_with(&format!("{to}/")) => {
                return Err(if is_exchange { Errno::EINVAL } else { Errno::ENOTEMPTY });
            }
            _ if target == Some(source) => return Ok(()),
            _ => {}
        }
        let may_move = |id, parent| {
            self.inode(parent).may_remove(caller, self.inode(id))?;
            let changes_parent = self.is_directory(id) && old.0 != new.0;
            self.inode(id).require(caller, if changes_parent { WRITE } else { 0 })
        };
        may_move(source, old.0)?;
        match target {
            None => self.inode(new.0).require(caller, WRITE)?,
            Some(target) if is_exchange => may_move(target, new.0)?,
            Some(target) => {
                self.inode(new.0).may_remove(caller, self.inode(target))?;
                self.check_removable(target, self.is_directory(source))?;
            }
        }
        self.set_entry(old, target.filter(|_| is_exchange));
        self.set_entry(new, Some(source));
        Ok(())
    }

    pub fn paths(&self) -> Vec<(String, NodeId)> {
        let (mut paths, mut next) = (vec![(String::new(), ROOT)], 0);
        while let Some((path, id)) = paths.get(next).cloned() {
            paths.extend(
                self.0[id].entries.iter().map(|(name, id)| (format!("{path}/{name}"), *id)),
            );
            next += 1;
        }
        paths.split_off(1)
    }

    /// What `paths` show. Those that do not start with a slash stand for open files.
    pub fn view(&self, paths: &[(String, NodeId)]) -> View {
        let see = |(path, id): &(String, NodeId)| {
            let names = paths.iter().filter(|(path, other)| other == id && path.starts_with('/'));
            let links = if self.is_directory(*id) { 0 } else { names.count() as u32 };
            (path.clone(), Seen { inode: self.0[*id].inode.clone(), links })
        };
        paths.iter().map(see).collect()
    }
}
