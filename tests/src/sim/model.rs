//! The reference file system: the simplest thing that says what each operation must do.

use std::collections::BTreeMap;
use std::rc::Rc;

use keelfs_wire::Errno;

pub type NodeId = usize;
pub type Outcome<T = ()> = Result<T, Errno>;
const ROOT: NodeId = 0;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    File(Rc<Vec<u8>>),
    Directory,
    Symlink(String),
}

/// What can be seen of one path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seen {
    pub body: Body,
    /// Of a file. Zero for anything else.
    pub links: u64,
    pub xattr: Option<Vec<u8>>,
}

/// Everything that has a name.
pub type View = BTreeMap<String, Seen>;

#[derive(Clone)]
struct Node {
    body: Body,
    xattr: Option<Vec<u8>>,
    entries: BTreeMap<String, NodeId>,
}

/// Nodes are never freed, so one that is open needs no name.
#[derive(Clone)]
pub struct Model(Vec<Rc<Node>>);

impl Model {
    pub fn new() -> Self {
        Self(vec![Rc::new(Node { body: Body::Directory, xattr: None, entries: BTreeMap::new() })])
    }

    fn node_mut(&mut self, id: NodeId) -> &mut Node {
        Rc::make_mut(&mut self.0[id])
    }

    fn is_directory(&self, id: NodeId) -> bool {
        self.0[id].body == Body::Directory
    }

    /// The directory that holds a path's last component, that name, and what it leads to.
    fn locate<'a>(&self, path: &'a str) -> Outcome<(NodeId, &'a str, Option<NodeId>)> {
        let (parent, name) = path.rsplit_once('/').unwrap();
        let parent = if parent.is_empty() { ROOT } else { self.find(parent)? };
        if !self.is_directory(parent) {
            return Err(Errno::ENOTDIR);
        }
        Ok((parent, name, self.0[parent].entries.get(name).copied()))
    }

    pub fn find(&self, path: &str) -> Outcome<NodeId> {
        self.locate(path)?.2.ok_or(Errno::ENOENT)
    }

    fn set_entry(&mut self, parent: NodeId, name: &str, id: Option<NodeId>) {
        match id {
            Some(id) => self.node_mut(parent).entries.insert(name.to_owned(), id),
            None => self.node_mut(parent).entries.remove(name),
        };
    }

    pub fn make(&mut self, path: &str, body: Body) -> Outcome<NodeId> {
        let (parent, name, None) = self.locate(path)? else { return Err(Errno::EEXIST) };
        self.0.push(Rc::new(Node { body, xattr: None, entries: BTreeMap::new() }));
        self.set_entry(parent, name, Some(self.0.len() - 1));
        Ok(self.0.len() - 1)
    }

    pub fn open(&self, path: &str) -> Outcome<NodeId> {
        Some(self.find(path)?).filter(|id| !self.is_directory(*id)).ok_or(Errno::EISDIR)
    }

    pub fn link(&mut self, from: &str, to: &str) -> Outcome {
        let id = self.find(from)?;
        let (parent, name, None) = self.locate(to)? else { return Err(Errno::EEXIST) };
        if self.is_directory(id) {
            return Err(Errno::EPERM);
        }
        self.set_entry(parent, name, Some(id));
        Ok(())
    }

    fn check_removable(&self, id: NodeId, as_directory: bool) -> Outcome {
        match (as_directory, self.is_directory(id)) {
            (false, true) => Err(Errno::EISDIR),
            (true, false) => Err(Errno::ENOTDIR),
            _ if !self.0[id].entries.is_empty() => Err(Errno::ENOTEMPTY),
            _ => Ok(()),
        }
    }

    pub fn remove(&mut self, path: &str, as_directory: bool) -> Outcome {
        let (parent, name, id) = self.locate(path)?;
        self.check_removable(id.ok_or(Errno::ENOENT)?, as_directory)?;
        self.set_entry(parent, name, None);
        Ok(())
    }

    pub fn rename(&mut self, from: &str, to: &str, is_exchange: bool) -> Outcome {
        let located = (self.locate(from), self.locate(to));
        // Both paths are walked before either last component is looked up.
        let walk_error = |path: &str| {
            path.rsplit_once('/').filter(|it| !it.0.is_empty()).and_then(|it| self.find(it.0).err())
        };
        if let Some(errno) = walk_error(from).or(walk_error(to)) {
            return Err(errno);
        }
        let ((old, old_name, source), (new, new_name, target)) = (located.0?, located.1?);
        let source = source.filter(|_| !is_exchange || target.is_some()).ok_or(Errno::ENOENT)?;
        if to.starts_with(&format!("{from}/")) {
            return Err(Errno::EINVAL);
        }
        if from.starts_with(&format!("{to}/")) {
            return Err(if is_exchange { Errno::EINVAL } else { Errno::ENOTEMPTY });
        }
        if target == Some(source) {
            return Ok(());
        }
        if let Some(target) = target.filter(|_| !is_exchange) {
            self.check_removable(target, self.is_directory(source))?;
        }
        self.set_entry(old, old_name, target.filter(|_| is_exchange));
        self.set_entry(new, new_name, Some(source));
        Ok(())
    }

    pub fn set_xattr(&mut self, id: NodeId, value: &[u8]) {
        self.node_mut(id).xattr = Some(value.to_vec());
    }

    pub fn contents(&self, id: NodeId) -> &[u8] {
        let Body::File(contents) = &self.0[id].body else { panic!("node {id} is no file") };
        contents
    }

    pub fn contents_mut(&mut self, id: NodeId) -> &mut Vec<u8> {
        let Body::File(contents) = &mut self.node_mut(id).body else {
            panic!("node {id} is no file")
        };
        Rc::make_mut(contents)
    }

    pub fn write(&mut self, id: NodeId, offset: usize, bytes: &[u8]) {
        let contents = self.contents_mut(id);
        contents.resize(contents.len().max(offset + bytes.len()), 0);
        contents[offset..offset + bytes.len()].copy_from_slice(bytes);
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

    pub fn view(&self) -> View {
        let paths = self.paths();
        let see = |(path, id): &(String, NodeId)| {
            let Node { body, xattr, .. } = &*self.0[*id];
            let names =
                paths.iter().filter(|other| other.1 == *id && matches!(body, Body::File(_)));
            (
                path.clone(),
                Seen { body: body.clone(), links: names.count() as u64, xattr: xattr.clone() },
            )
        };
        paths.iter().map(see).collect()
    }
}
