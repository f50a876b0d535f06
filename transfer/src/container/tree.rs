//! The tree that a stack of layers leaves, in memory and without the files' data.
//!
//! It follows the OCI image specification as umoci reads it. Symlinks on the way to an entry are
//! followed inside the tree, and the directories that they promise are made.

use std::collections::BTreeMap;

use keelfs_base::{Error, Printable};
use nix::errno::Errno;

use crate::entry::{Body, Entry, Metadata};
use crate::job::Result;
use crate::path::{self, Found, components, split_last};
use crate::rules::{self, Whiteout};

/// Room for about three million entries, counting those that later layers delete.
const MAX_BYTES: usize = 1 << 30;
const ROOT: usize = 0;

/// Where a file's data starts.
#[derive(Clone, Copy, Default)]
pub struct Data {
    pub layer: usize,
    /// In the unpacked layer.
    pub offset: u64,
}

/// A file of any kind. Its place among the nodes is its place among the layers' entries.
struct Node {
    body: Body,
    metadata: Metadata,
    data: Data,
    names: BTreeMap<Box<[u8]>, Name>,
    /// The last layer that has removed everything older from this directory.
    cleared_by: u32,
}

#[derive(Clone, Copy)]
struct Name {
    node: usize,
    /// How many nodes there were when it was made.
    age: usize,
    /// The last layer that placed it or something below it. That layer's whiteouts spare it.
    layer: u32,
}

pub struct Tree {
    nodes: Vec<Node>,
    root_is_described: bool,
    has_whiteouts: bool,
    layer: u32,
    bytes: usize,
}

/// One name of the finished tree.
struct Item<'a> {
    /// Its directory's place among the items.
    parent: usize,
    text: &'a [u8],
    name: Name,
}

impl Tree {
    pub fn new() -> Self {
        let mut tree = Self {
            nodes: Vec::new(),
            root_is_described: false,
            has_whiteouts: true,
            layer: 0,
            bytes: 0,
        };
        tree.push(Body::Directory, Metadata::default(), Data::default());
        tree
    }

    /// For an archive that is no layer, in which every name is a file's.
    pub fn without_whiteouts() -> Self {
        Self { has_whiteouts: false, ..Self::new() }
    }

    pub fn is_full(&self) -> bool {
        self.bytes > MAX_BYTES
    }

    pub fn start_layer(&mut self) {
        self.layer += 1;
    }

    pub fn add(&mut self, Entry { path, body, mut metadata }: Entry, data: Data) -> Result<()> {
        if self.is_full() {
            return Err(Error::new(
                Errno::EFBIG,
                "the entries have over 1 GiB of names and metadata",
            ));
        }
        let (directory, name) = split_last(&path);
        if name.is_empty() && body != Body::Directory {
            return Err(Errno::EISDIR.into());
        } else if name.is_empty() {
            self.root_is_described = true;
            return self.describe(ROOT, metadata);
        }
        let directory = self.resolve(directory)?;
        if self.has_whiteouts
            && let Some(whiteout) = Whiteout::of(name)?
        {
            self.find(&directory).into_iter().for_each(|node| self.white_out(node, whiteout));
            return Ok(());
        }
        let linked = match &body {
            Body::HardLink(target) => Some(self.find_target(target)?),
            _ => None,
        };
        let parent = self.make_directories(&directory, &metadata)?;
        let old = self.nodes[parent].names.get(name).copied();
        let old_directory = old.filter(|old| self.nodes[old.node].body == Body::Directory);
        if let Some(old) = old_directory.filter(|_| body == Body::Directory) {
            self.nodes[parent].names.insert(name.into(), Name { layer: self.layer, ..old });
            return self.describe(old.node, metadata);
        }
        if let Some(old) = old.filter(|_| old_directory.is_none() && body != Body::Directory) {
            self.inherit(&mut metadata, old.node)?;
        }
        let node = linked.unwrap_or_else(|| self.push(body, metadata, data));
        self.bind(parent, name, node);
        Ok(())
    }

    fn push(&mut self, body: Body, metadata: Metadata, data: Data) -> usize {
        self.bytes += size_of::<Node>() + metadata.footprint_bytes() + size_of_val(body.runs());
        self.bytes += if let Body::Symlink(target) = &body { target.len() } else { 0 };
        self.nodes.push(Node { body, metadata, data, names: BTreeMap::new(), cleared_by: 0 });
        self.nodes.len() - 1
    }

    fn bind(&mut self, parent: usize, name: &[u8], node: usize) {
        self.bytes += 2 * size_of::<Name>() + name.len();
        let bound = Name { node, age: self.nodes.len(), layer: self.layer };
        self.nodes[parent].names.insert(name.into(), bound);
    }

    fn inherit(&self, replacement: &mut Metadata, old: usize) -> Result<()> {
        rules::inherit(replacement, |name| {
            Ok(self.nodes[old].metadata.xattr(name).map(<[u8]>::to_vec))
        })
    }

    fn describe(&mut self, directory: usize, mut metadata: Metadata) -> Result<()> {
        self.inherit(&mut metadata, directory)?;
        self.bytes += metadata.footprint_bytes();
        self.nodes[directory].metadata = metadata;
        Ok(())
    }

    /// The node at a path without symlinks.
    fn find(&self, path: &[u8]) -> Option<usize> {
        components(path).try_fold(ROOT, |node, name| Some(self.nodes[node].names.get(name)?.node))
    }

    fn resolve(&self, directory: &[u8]) -> Result<Vec<u8>> {
        if self.find(directory).is_some_and(|node| self.nodes[node].body == Body::Directory) {
            return Ok(directory.to_vec());
        }
        path::resolve(directory, ROOT, |parent, path| {
            let node = self.nodes[parent].names.get(split_last(path).1).map(|it| it.node);
            Ok(match node.map(|node| (node, &self.nodes[node].body)) {
                Some((node, Body::Directory)) => Found::Directory(node),
                Some((_, Body::Symlink(target))) => Found::Symlink(target.clone()),
                _ => Found::Other,
            })
        })
    }

    fn find_target(&self, target: &[u8]) -> Result<usize> {
        let (directory, name) = split_last(target);
        let errno = match self.find(&path::join(&self.resolve(directory)?, name)) {
            None => Errno::ENOENT,
            Some(node) if self.nodes[node].body == Body::Directory => Errno::EPERM,
            Some(node) => return Ok(node),
        };
        Err(Error::from(errno).about(format_args!("cannot link to {}", Printable(target))))
    }

    fn make_directories(&mut self, path: &[u8], entry: &Metadata) -> Result<usize> {
        let mut parent = ROOT;
        for name in components(path) {
            if let Some(known) = self.nodes[parent].names.get_mut(name) {
                known.layer = self.layer;
                parent = known.node;
                if self.nodes[parent].body != Body::Directory {
                    return Err(rules::not_a_directory());
                }
                continue;
            }
            let above = &self.nodes[parent].metadata;
            let metadata =
                rules::implied_directory(above.permissions, above.owner.gid, entry.modified);
            let node = self.push(Body::Directory, metadata, Data::default());
            self.bind(parent, name, node);
            parent = node;
        }
        Ok(parent)
    }

    fn white_out(&mut self, directory: usize, whiteout: Whiteout<'_>) {
        let layer = self.layer;
        let mut pending = match whiteout {
            Whiteout::Everything => vec![directory],
            Whiteout::Name(name) => {
                let names = &mut self.nodes[directory].names;
                let spared = names.get(name).filter(|it| it.layer == layer).map(|it| it.node);
                if spared.is_none() {
                    names.remove(name);
                }
                Vec::from_iter(spared)
            }
        };
        while let Some(node) = pending.pop() {
            let node = &mut self.nodes[node];
            if std::mem::replace(&mut node.cleared_by, layer) != layer {
                node.names.retain(|_, name| name.layer == layer);
                pending.extend(node.names.values().map(|name| name.node));
            }
        }
    }

    /// Every name, sorted, parents first. The first is the root.
    fn items(&self) -> Vec<Item<'_>> {
        let root = Item { parent: 0, text: b"", name: Name { node: ROOT, age: 0, layer: 0 } };
        let (mut items, mut pending) = (Vec::new(), vec![root]);
        while let Some(item) = pending.pop() {
            let (parent, names) = (items.len(), self.nodes[item.name.node].names.iter().rev());
            pending.extend(names.map(|(text, &name)| Item { parent, text, name }));
            items.push(item);
        }
        items
    }

    pub fn sorted(&self) -> impl Iterator<Item = (Entry, Data)> {
        let items = self.items();
        let order = (0..items.len()).collect();
        self.entries(items, order)
    }

    /// The order of the layers, except that a file whose first name is gone comes under the next.
    pub fn in_order_of_data(&self) -> impl Iterator<Item = (Entry, Data)> {
        let items = self.items();
        let mut order: Vec<usize> = (0..items.len()).collect();
        order.sort_by_key(|&index| items[index].name.age);
        let (mut is_named, mut keys) =
            (vec![false; self.nodes.len()], vec![(0, true); items.len()]);
        for &index in &order {
            let Name { node, age, .. } = items[index].name;
            let is_link = std::mem::replace(&mut is_named[node], true);
            keys[index] = if is_link { (age - 1, true) } else { (node, false) };
        }
        order.sort_by_key(|&index| keys[index]);
        self.entries(items, order)
    }

    fn entries<'a>(
        &'a self,
        items: Vec<Item<'a>>,
        order: Vec<usize>,
    ) -> impl Iterator<Item = (Entry, Data)> {
        let mut first_names = vec![None; self.nodes.len()];
        order.into_iter().filter(|&index| index > 0 || self.root_is_described).map(move |index| {
            let node = items[index].name.node;
            let Node { body, metadata, data, .. } = &self.nodes[node];
            let body = match *first_names[node].get_or_insert(index) {
                first if first == index => body.clone(),
                first => Body::HardLink(path_of(&items, first)),
            };
            (Entry { path: path_of(&items, index), body, metadata: metadata.clone() }, *data)
        })
    }
}

fn path_of(items: &[Item<'_>], mut index: usize) -> Vec<u8> {
    let mut names = Vec::new();
    while index > 0 {
        names.push(items[index].text);
        index = items[index].parent;
    }
    names.reverse();
    names.join(&b'/')
}
