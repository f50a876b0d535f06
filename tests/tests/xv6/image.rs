//! An xv6 image in memory, written and judged as xv6 would. It shares no code with keelfs.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

pub const RISCV: usize = 1024;
pub const X86: usize = 512;
pub const MAGIC: usize = 0x1020_3040;
pub const ROOT: usize = 1;

pub const DIRECTORY: usize = 1;
pub const FILE: usize = 2;
pub const DEVICE: usize = 3;

/// An inode's fields, as offset and width.
pub type Field = (usize, usize);
pub const TYPE: Field = (0, 2);
pub const MAJOR: Field = (2, 2);
pub const MINOR: Field = (4, 2);
pub const LINKS: Field = (6, 2);
pub const SIZE: Field = (8, 4);
pub const INDIRECT: Field = direct(12);

pub const fn direct(index: usize) -> Field {
    (12 + 4 * index, 4)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Node {
    Directory,
    File(Vec<u8>),
    Device(usize, usize),
}

pub type Tree = BTreeMap<String, Node>;

#[derive(Clone)]
pub struct Image {
    pub bytes: Vec<u8>,
    pub block_bytes: usize,
    pub blocks: usize,
    pub inodes: usize,
    pub log: usize,
    pub table: usize,
    pub bitmap: usize,
    pub data: usize,
}

impl Image {
    /// An empty root, a log of 30 blocks, and rubbish in every free block.
    pub fn new(block_bytes: usize, blocks: usize) -> Self {
        let bitmap = 32 + 200 / (block_bytes / 64) + 1;
        let data = bitmap + blocks / (block_bytes * 8) + 1;
        let mut bytes = vec![0; data * block_bytes];
        bytes.resize(blocks * block_bytes, 0xa5);
        let fields = [MAGIC, blocks, blocks - data, 200, 30, 2, 32, bitmap];
        for (index, field) in fields[usize::from(block_bytes == X86)..].iter().enumerate() {
            bytes[block_bytes + 4 * index..][..4].copy_from_slice(&(*field as u32).to_le_bytes());
        }
        let mut image = Self::parse(bytes);
        (0..data).for_each(|block| image.mark(block, true));
        image.make_directory(ROOT);
        image
    }

    pub fn load(path: &Path) -> Self {
        Self::parse(std::fs::read(path).unwrap())
    }

    fn parse(bytes: Vec<u8>) -> Self {
        let word = |at: usize| u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap()) as usize;
        let (block_bytes, at) = if word(RISCV) == MAGIC { (RISCV, RISCV + 4) } else { (X86, X86) };
        let [blocks, data_blocks, inodes, _, log, table, bitmap] =
            std::array::from_fn(|index| word(at + 4 * index));
        Self { bytes, block_bytes, blocks, inodes, log, table, bitmap, data: blocks - data_blocks }
    }

    pub fn number(&self, at: usize, width: usize) -> usize {
        self.bytes[at..at + width].iter().rev().fold(0, |sum, byte| sum << 8 | usize::from(*byte))
    }

    pub fn set_number(&mut self, at: usize, width: usize, value: usize) {
        self.bytes[at..at + width].copy_from_slice(&value.to_le_bytes()[..width]);
    }

    pub fn block(&mut self, block: usize) -> &mut [u8] {
        &mut self.bytes[block * self.block_bytes..][..self.block_bytes]
    }

    pub fn inode_offset(&self, ino: usize) -> usize {
        self.table * self.block_bytes + ino * 64
    }

    pub fn get(&self, ino: usize, (at, width): Field) -> usize {
        self.number(self.inode_offset(ino) + at, width)
    }

    pub fn set(&mut self, ino: usize, (at, width): Field, value: usize) {
        self.set_number(self.inode_offset(ino) + at, width, value);
    }

    pub fn is_marked(&self, block: usize) -> bool {
        self.bytes[self.bitmap * self.block_bytes + block / 8] >> (block % 8) & 1 == 1
    }

    pub fn mark(&mut self, block: usize, in_use: bool) {
        let byte = &mut self.bytes[self.bitmap * self.block_bytes + block / 8];
        *byte = *byte & !(1 << (block % 8)) | u8::from(in_use) << (block % 8);
    }

    /// Where the pointer to a file's block is stored.
    pub fn pointer_offset(&self, ino: usize, index: usize) -> usize {
        match index.checked_sub(12) {
            None => self.inode_offset(ino) + direct(index).0,
            Some(rest) => self.get(ino, INDIRECT) * self.block_bytes + 4 * rest,
        }
    }

    fn allocate(&mut self) -> usize {
        let block = (self.data..self.blocks).find(|block| !self.is_marked(*block)).unwrap();
        self.mark(block, true);
        self.block(block).fill(0);
        block
    }

    fn append(&mut self, ino: usize, bytes: &[u8]) {
        for byte in bytes {
            let size = self.get(ino, SIZE);
            let (index, within) = (size / self.block_bytes, size % self.block_bytes);
            if (index, within) == (12, 0) {
                let block = self.allocate();
                self.set(ino, INDIRECT, block);
            }
            if within == 0 {
                let block = self.allocate();
                self.set_number(self.pointer_offset(ino, index), 4, block);
            }
            self.block(self.number(self.pointer_offset(ino, index), 4))[within] = *byte;
            self.set(ino, SIZE, size + 1);
        }
    }

    /// An inode with no name and no link.
    pub fn make(&mut self, kind: usize, contents: &[u8]) -> usize {
        let ino = (ROOT..self.inodes).find(|ino| self.get(*ino, TYPE) == 0).unwrap();
        self.set(ino, TYPE, kind);
        self.append(ino, contents);
        ino
    }

    /// Adds an entry, and counts no link.
    pub fn name(&mut self, directory: usize, name: &str, ino: usize) {
        let mut entry = [&(ino as u16).to_le_bytes(), name.as_bytes()].concat();
        entry.resize(16, 0);
        self.append(directory, &entry);
    }

    fn link(&mut self, directory: usize, name: &str, ino: usize) {
        self.name(directory, name, ino);
        self.set(ino, LINKS, self.get(ino, LINKS) + 1);
    }

    fn make_directory(&mut self, parent: usize) -> usize {
        let ino = self.make(DIRECTORY, b"");
        self.name(ino, ".", ino);
        self.link(ino, "..", parent);
        ino
    }

    pub fn add_directory(&mut self, parent: usize, name: &str) -> usize {
        let ino = self.make_directory(parent);
        self.link(parent, name, ino);
        ino
    }

    pub fn add_file(&mut self, directory: usize, name: &str, contents: &[u8]) -> usize {
        let ino = self.make(FILE, contents);
        self.link(directory, name, ino);
        ino
    }

    /// The blocks that the log holds.
    pub fn logged(&self) -> usize {
        self.number(self.log * self.block_bytes, 4)
    }

    /// Commits the difference to `next` to the log, and installs none of it.
    pub fn commit(&mut self, mut next: Self) {
        let header = self.log * self.block_bytes;
        for home in self.table..self.blocks {
            if self.block(home) != next.block(home) {
                let count = self.logged() + 1;
                assert!(self.log + count < self.table, "the change does not fit the log");
                self.block(self.log + count).copy_from_slice(next.block(home));
                self.set_number(header + 4 * count, 4, home);
                self.set_number(header, 4, count);
            }
        }
    }

    /// What booting does first.
    pub fn install_log(&mut self) {
        let header = self.log * self.block_bytes;
        for index in 1..=self.logged() {
            let copy = self.block(self.log + index).to_vec();
            self.block(self.number(header + 4 * index, 4)).copy_from_slice(&copy);
        }
        self.set_number(header, 4, 0);
    }

    /// Every pointer of a file, the zeros too.
    fn pointers(&self, ino: usize) -> Vec<usize> {
        let count = 12 + if self.get(ino, INDIRECT) == 0 { 0 } else { self.block_bytes / 4 };
        (0..count).map(|index| self.number(self.pointer_offset(ino, index), 4)).collect()
    }

    fn contents(&self, ino: usize) -> Vec<u8> {
        let (size, mut contents) = (self.get(ino, SIZE), Vec::new());
        for block in &self.pointers(ino)[..size.div_ceil(self.block_bytes)] {
            assert_ne!(*block, 0, "inode {ino} has a hole");
            contents.extend(&self.bytes[block * self.block_bytes..][..self.block_bytes]);
        }
        contents.truncate(size);
        contents
    }

    fn walk(&self, path: &str, [ino, parent]: [usize; 2], tree: &mut Tree, links: &mut [usize]) {
        let contents = self.contents(ino);
        assert_eq!(contents.len() % 16, 0);
        let entries = contents.chunks(16).map(|entry| {
            let name = String::from_utf8_lossy(&entry[2..]).trim_end_matches('\0').to_owned();
            (name, usize::from(u16::from_le_bytes([entry[0], entry[1]])))
        });
        let entries: Vec<_> = entries.collect();
        assert_eq!(entries[..2], [(".".to_owned(), ino), ("..".to_owned(), parent)]);
        links[parent] += 1;
        for (name, child) in entries[2..].iter().filter(|(_, child)| *child != 0) {
            let path = format!("{path}/{name}");
            links[*child] += 1;
            let node = match self.get(*child, TYPE) {
                DIRECTORY => {
                    self.walk(&path, [*child, ino], tree, links);
                    Node::Directory
                }
                FILE => Node::File(self.contents(*child)),
                DEVICE => Node::Device(self.get(*child, MAJOR), self.get(*child, MINOR)),
                other => panic!("{path} has type {other}"),
            };
            assert!(tree.insert(path, node).is_none(), "{name} is there twice");
        }
    }

    /// Asserts that xv6 could use the image. Returns the files, and the inodes that hold
    /// something which is still to be freed.
    #[track_caller]
    pub fn inspect(&self) -> (Tree, Vec<usize>) {
        assert_eq!(self.logged(), 0, "the log is not empty");
        let (mut tree, mut links) = (Tree::new(), vec![0; self.inodes]);
        self.walk("", [ROOT, ROOT], &mut tree, &mut links);
        let (mut used, mut unfinished) = (BTreeSet::from_iter(0..self.data), Vec::new());
        for ino in (ROOT..self.inodes).filter(|ino| self.get(*ino, TYPE) != 0) {
            assert_eq!(self.get(ino, LINKS), links[ino], "the links of inode {ino}");
            let mut owned = self.pointers(ino);
            owned.push(self.get(ino, INDIRECT));
            owned.retain(|block| *block != 0);
            let needed = self.get(ino, SIZE).div_ceil(self.block_bytes);
            if links[ino] == 0 || owned.len() != needed + usize::from(needed > 12) {
                unfinished.push(ino);
            }
            assert!(owned.iter().all(|block| used.insert(*block)), "inode {ino} shares a block");
        }
        let marked = (0..self.blocks).filter(|block| self.is_marked(*block)).collect();
        assert_eq!(used.symmetric_difference(&marked).next(), None, "the bitmap is wrong");
        (tree, unfinished)
    }

    /// The files of an image that has nothing left to recover.
    #[track_caller]
    pub fn tree(&self) -> Tree {
        let (tree, unfinished) = self.inspect();
        assert!(unfinished.is_empty(), "inodes {unfinished:?} are not reclaimed");
        tree
    }
}
