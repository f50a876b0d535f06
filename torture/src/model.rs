//! What one client's part of the image should hold, and the comparison with what it does.
//!
//! Names come from a small fixed set, so that operations keep meeting each other's files, and
//! the tree stays within any format's limits.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::io;

use libfs::{Metadata, Session};

pub(crate) const DIRECTORIES: usize = 4;
pub(crate) const NAMES_PER_DIRECTORY: usize = 5;
/// Directories lie in these by turns, so that a rename can change a directory's parent.
pub(crate) const PARENTS: [&str; 2] = ["even", "odd"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Name {
    pub directory: usize,
    pub entry: usize,
}

pub(crate) type Directory = [Option<FileId>; NAMES_PER_DIRECTORY];

pub(crate) struct Model {
    pub home: String,
    pub directories: [Option<Directory>; DIRECTORIES],
    contents: BTreeMap<FileId, Vec<u8>>,
    files_made: u64,
}

pub(crate) fn expect<T: PartialEq + Debug>(what: impl Display, found: T, due: T) -> io::Result<()> {
    if found == due {
        return Ok(());
    }
    Err(io::Error::other(format!("{what}: found {found:?}, expected {due:?}")))
}

pub(crate) fn expect_bytes(what: impl Display, found: &[u8], due: &[u8]) -> io::Result<()> {
    if found == due {
        return Ok(());
    }
    let same = found.iter().zip(due).take_while(|(found, due)| found == due).count();
    let (found, due) = (found.len(), due.len());
    let cause = format!("{what}: found {found} bytes, expected {due}, differing from byte {same}");
    Err(io::Error::other(cause))
}

pub(crate) fn entry_name(entry: usize) -> String {
    format!("file-{entry}")
}

impl Model {
    pub fn new(root: &str, client: usize) -> Self {
        let (directories, contents, files_made) = Default::default();
        Self { home: format!("{root}/client-{client}"), directories, contents, files_made }
    }

    /// For a comparison with the image itself, by a client that worked through a mount.
    pub fn leave(&mut self, root: &str) {
        self.home.drain(..root.len());
    }

    pub fn directory_path(&self, directory: usize) -> String {
        format!("{}/{}/dir-{directory}", self.home, PARENTS[directory % PARENTS.len()])
    }

    pub fn path(&self, name: Name) -> String {
        format!("{}/{}", self.directory_path(name.directory), entry_name(name.entry))
    }

    pub fn lookup(&self, name: Name) -> Option<FileId> {
        self.directories[name.directory]?[name.entry]
    }

    pub fn set(&mut self, name: Name, file: Option<FileId>) {
        if let Some(directory) = &mut self.directories[name.directory] {
            directory[name.entry] = file;
        }
    }

    pub fn links(&self, file: FileId) -> u64 {
        self.directories.iter().flatten().flatten().filter(|id| **id == Some(file)).count() as u64
    }

    pub fn new_file(&mut self) -> FileId {
        self.files_made += 1;
        FileId(self.files_made)
    }

    pub fn contents(&self, file: FileId) -> &[u8] {
        self.contents.get(&file).map_or(&[], Vec::as_slice)
    }

    pub fn set_len(&mut self, file: FileId, len: usize) {
        self.contents.entry(file).or_default().resize(len, 0);
    }

    pub fn write(&mut self, file: FileId, offset: usize, bytes: &[u8]) {
        let contents = self.contents.entry(file).or_default();
        contents.resize(contents.len().max(offset + bytes.len()), 0);
        contents[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    /// Frees the files that have no name, unless they are open.
    pub fn reclaim(&mut self, is_open: impl Fn(FileId) -> bool) {
        let mut contents = std::mem::take(&mut self.contents);
        contents.retain(|file, _| is_open(*file) || self.links(*file) > 0);
        self.contents = contents;
    }

    pub fn verify_metadata(&self, what: &str, file: FileId, found: &Metadata) -> io::Result<()> {
        let due = (self.contents(file).len() as u64, self.links(file));
        expect(format_args!("size and links of {what}"), (found.len(), found.nlink()), due)
    }

    pub fn verify_listing(&self, session: &Session, directory: usize) -> io::Result<()> {
        let Some(entries) = self.directories[directory] else { return Ok(()) };
        let due = (0..NAMES_PER_DIRECTORY).filter(|entry| entries[*entry].is_some());
        expect_listing(session, &self.directory_path(directory), due.map(entry_name).collect())
    }

    /// Compares every name, link count and byte.
    pub fn verify(&self, session: &Session) -> io::Result<()> {
        for (index, parent) in PARENTS.iter().enumerate() {
            let children = (index..DIRECTORIES).step_by(PARENTS.len());
            let present = children.filter(|directory| self.directories[*directory].is_some());
            let due = present.map(|directory| format!("dir-{directory}")).collect();
            expect_listing(session, &format!("{}/{parent}", self.home), due)?;
        }
        for directory in 0..DIRECTORIES {
            self.verify_listing(session, directory)?;
            for name in (0..NAMES_PER_DIRECTORY).map(|entry| Name { directory, entry }) {
                let Some(file) = self.lookup(name) else { continue };
                let path = self.path(name);
                self.verify_metadata(&path, file, &session.metadata(&path)?)?;
                expect_bytes(&path, &session.read(&path)?, self.contents(file))?;
            }
        }
        Ok(())
    }
}

fn expect_listing(session: &Session, path: &str, due: Vec<String>) -> io::Result<()> {
    let names = session.read_dir(path)?.map(|entry| Ok(entry?.file_name().display().to_string()));
    let mut found = names.collect::<io::Result<Vec<_>>>()?;
    found.sort();
    expect(format_args!("the names in {path}"), found, due)
}
