//! The inodes, names and open files that the kernel knows. Nothing expires by itself: an hour is
//! longer than a run.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::{Rc, Weak};

use keelfs_fuse_gateway::testing::abi::{Attributes, EntryOut};

use crate::sim::task::block_until;

/// A node, and how many lookups of it are forgotten.
type Forgets = Rc<RefCell<Vec<[u64; 2]>>>;

/// Dropping the last reference forgets it, as in Linux.
#[derive(Default)]
pub struct Inode {
    pub node: u64,
    pub generation: u64,
    pub is_directory: bool,
    pub lookups: Cell<u64>,
    pub size: Cell<u64>,
    pub links: Cell<u32>,
    pub has_valid_attributes: Cell<bool>,
    /// Each write with the handle that made it, and its offset.
    pub dirty: RefCell<VecDeque<(u64, u64, Vec<u8>)>>,
    pub is_writing_back: Cell<bool>,
    /// Attributes from a request that is older than this are ignored.
    version: Cell<u64>,
    is_locked: Cell<bool>,
    forgets: Forgets,
}

impl Drop for Inode {
    fn drop(&mut self) {
        self.forgets.borrow_mut().push([self.node, self.lookups.get()]);
    }
}

pub struct Lock<'a>(&'a Inode);

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        self.0.is_locked.set(false);
    }
}

impl Inode {
    fn new(node: u64, generation: u64, is_directory: bool, forgets: &Forgets) -> Rc<Self> {
        let mut inode = Self::default();
        (inode.node, inode.generation, inode.is_directory) = (node, generation, is_directory);
        inode.forgets = forgets.clone();
        Rc::new(inode)
    }

    pub fn lock(&self) -> Lock<'_> {
        block_until(|| !self.is_locked.replace(true));
        Lock(self)
    }
}

#[derive(Clone)]
pub struct Name {
    pub directory: Rc<Inode>,
    /// `None` if it is known to be absent.
    pub target: Option<Rc<Inode>>,
    pub is_valid: bool,
}

pub struct Cache {
    pub root: Rc<Inode>,
    /// By the directory's node and the name.
    pub names: RefCell<BTreeMap<(u64, Vec<u8>), Name>>,
    /// By their handles.
    pub files: RefCell<BTreeMap<u64, Rc<Inode>>>,
    inodes: RefCell<BTreeMap<u64, Weak<Inode>>>,
    forgets: Forgets,
    version: Cell<u64>,
    /// The kernel then keeps its own idea of a regular file's size.
    writeback: bool,
}

impl Cache {
    pub fn new(writeback: bool) -> Self {
        let (names, files, forgets, version) = Default::default();
        let root = Inode::new(1, 0, true, &forgets);
        root.lookups.set(1);
        let inodes = RefCell::new([(1, Rc::downgrade(&root))].into());
        Self { root, names, files, inodes, forgets, version, writeback }
    }

    pub fn inode(&self, node: u64) -> Option<Rc<Inode>> {
        self.inodes.borrow().get(&node)?.upgrade()
    }

    pub fn inodes(&self) -> Vec<Rc<Inode>> {
        self.inodes.borrow().values().filter_map(Weak::upgrade).collect()
    }

    pub fn has_forgets(&self) -> bool {
        !self.forgets.borrow().is_empty()
    }

    pub fn take_forgets(&self) -> Vec<[u64; 2]> {
        self.forgets.take()
    }

    /// Take it before a request whose reply has attributes.
    pub fn version(&self) -> u64 {
        self.version.get()
    }

    pub fn invalidate_attributes(&self, inode: &Inode) {
        self.version.update(|version| version + 1);
        inode.version.set(self.version.get());
        inode.has_valid_attributes.set(false);
    }

    pub fn keeps_own_size(&self, inode: &Inode) -> bool {
        self.writeback && !inode.is_directory
    }

    pub fn update(&self, inode: &Inode, attributes: &Attributes, seconds: u64, version: u64) {
        if inode.version.get() <= version {
            self.invalidate_attributes(inode);
            inode.has_valid_attributes.set(seconds > 0);
            inode.links.set(attributes.links);
            if !self.keeps_own_size(inode) {
                inode.size.set(attributes.size);
            }
        }
    }

    /// Counts a lookup. An inode of another generation is cut off, and a new one takes its node.
    pub fn count_lookup(&self, entry: &EntryOut, version: u64) -> Rc<Inode> {
        let EntryOut { node, generation, attributes, .. } = *entry;
        let same = self.inode(node).filter(|inode| inode.generation == generation);
        let inode = same.unwrap_or_else(|| {
            let is_open = self.files.borrow().values().any(|inode| inode.node == node);
            assert!(!is_open, "the number of an open file, {node}, has gone to another");
            let is_directory = attributes.mode & libc::S_IFMT == libc::S_IFDIR;
            let inode = Inode::new(node, generation, is_directory, &self.forgets);
            inode.size.set(attributes.size);
            self.inodes.borrow_mut().insert(node, Rc::downgrade(&inode));
            inode
        });
        inode.lookups.update(|count| count + 1);
        self.update(&inode, &attributes, entry.attribute_seconds, version);
        inode
    }

    /// Whether a later file has taken its node. Linux then fails every call on it.
    pub fn is_bad(&self, inode: &Rc<Inode>) -> bool {
        !self.inode(inode.node).is_some_and(|current| Rc::ptr_eq(&current, inode))
    }

    pub fn enter(
        &self,
        directory: &Rc<Inode>,
        name: &[u8],
        entry: &EntryOut,
        version: u64,
    ) -> Option<Rc<Inode>> {
        let target = (entry.node != 0).then(|| self.count_lookup(entry, version));
        let (key, directory) = ((directory.node, name.to_vec()), directory.clone());
        let name = Name { directory, target: target.clone(), is_valid: entry.name_seconds > 0 };
        self.names.borrow_mut().insert(key, name);
        target
    }

    pub fn take_name(&self, directory: &Inode, name: &[u8]) -> Option<Name> {
        self.names.borrow_mut().remove(&(directory.node, name.to_vec()))
    }

    pub fn invalidate_name(&self, directory: &Inode, name: &[u8], is_only_suspect: bool) {
        self.invalidate_attributes(directory);
        if let Some(known) = self.take_name(directory, name).filter(|_| is_only_suspect) {
            let suspect = Name { is_valid: false, ..known };
            self.names.borrow_mut().insert((directory.node, name.to_vec()), suspect);
        }
    }
}
