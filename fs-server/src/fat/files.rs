//! A file's entry, which is all the inode that it has.

use keelfs_base::{Credentials, DeviceId, Errno, Error, Ino, Kind, Result, Stat, Timestamp};
use keelfs_fat::entry::{ARCHIVE, DIRECTORY, READ_ONLY, SLOT_BYTES, Slot};
use keelfs_wire::file::Content;

use super::Fat;
use super::inodes::{Home, ROOT};
use crate::volume::{Progress, Update};

/// What every file shows, as with Linux's usual `umask=022`.
const PERMISSIONS: u16 = 0o755;
const OWNER_WRITE: u16 = 0o200;

pub struct File {
    pub ino: Ino,
    pub generation: u32,
    /// `None` for the root, whose entry is made up.
    pub home: Option<Home>,
    pub entry: Slot,
}

impl File {
    pub fn is_directory(&self) -> bool {
        self.entry.has(DIRECTORY)
    }

    pub fn is_nameless(&self) -> bool {
        matches!(self.home, Some(Home::Nameless(_)))
    }

    /// Its contents have changed.
    pub fn touch(&mut self, now: Timestamp) {
        self.entry.set_modified(now);
        if !self.is_directory() {
            self.entry.set_attribute(ARCHIVE, true);
        }
    }
}

pub fn kind_of(entry: &Slot) -> Kind {
    if entry.has(DIRECTORY) { Kind::Directory } else { Kind::File }
}

/// `EPERM` is what Linux says too.
pub fn cannot_hold(what: &str) -> Error {
    Error::new(Errno::EPERM, format_args!("Operation not permitted: FAT has no {what}"))
}

impl Fat {
    pub(super) fn load(&mut self, ino: Ino) -> Result<File> {
        let mut entry = Slot::default();
        if ino == ROOT {
            entry.set_attribute(DIRECTORY, true);
            entry.set_cluster(self.geometry.width, self.geometry.root_cluster);
            return Ok(File { ino, generation: 0, home: None, entry });
        }
        let record = self.inodes.get(ino);
        match record.home.ok_or(Errno::ESTALE)? {
            Home::Nameless(kept) => entry = kept,
            Home::Directory { offset, .. } => self.read_bytes(offset, &mut entry.0)?,
        }
        Ok(File { ino, generation: record.generation, home: record.home, entry })
    }

    pub(super) fn store(&mut self, file: &File) -> Result<()> {
        match file.home {
            Some(Home::Directory { offset, .. }) => self.revise_bytes(offset, |_| file.entry.0)?,
            Some(Home::Nameless(_)) => {
                self.inodes.set_home(file.ino, Some(Home::Nameless(file.entry)))
            }
            None => {}
        }
        Ok(())
    }

    pub(super) fn stat_file(&mut self, ino: Ino) -> Result<Stat> {
        let file = self.load(ino)?;
        let (entry, cluster_bytes) = (file.entry, u64::from(self.geometry.cluster_bytes));
        let size = match file.is_directory() {
            true => u64::from(self.slots_of(&file)?) * SLOT_BYTES as u64,
            false => entry.size(),
        };
        // Windows marks a directory as read-only to say that it has an icon.
        let is_read_only = entry.has(READ_ONLY) && !file.is_directory();
        Ok(Stat {
            ino,
            generation: file.generation,
            kind: kind_of(&entry),
            permissions: if is_read_only { PERMISSIONS & !OWNER_WRITE } else { PERMISSIONS },
            // For a directory, 1 says that its subdirectories are not counted.
            links: u32::from(!file.is_nameless()),
            owner: Credentials::default(),
            size,
            sectors: size.next_multiple_of(cluster_bytes) / 512,
            device: DeviceId::default(),
            accessed: entry.accessed(),
            modified: entry.modified(),
            changed: entry.modified(),
            created: entry.created(),
            has_xattrs: false,
            immutable: false,
            append_only: false,
        })
    }

    pub(super) fn create_file(&mut self, parent: Ino, content: Content<'_>) -> Result<Ino> {
        let attributes = match content.kind() {
            Kind::File => ARCHIVE,
            Kind::Directory => DIRECTORY,
            Kind::Symlink => return Err(cannot_hold("symlinks")),
            Kind::CharDevice | Kind::BlockDevice => return Err(cannot_hold("devices")),
            Kind::Fifo => return Err(cannot_hold("named pipes")),
            Kind::Socket => return Err(cannot_hold("sockets")),
        };
        let ino = self.inodes.create(Slot::new(attributes, self.now))?;
        self.pending.note_creation(ino);
        if attributes == DIRECTORY {
            self.start_directory(ino, parent)?;
        }
        Ok(ino)
    }

    /// Owners and modes are dropped: refusing them would fail every careful copy. `chmod u+w` does
    /// clear the read-only attribute that another system has set.
    pub(super) fn update_file(&mut self, ino: Ino, update: Update) -> Result<()> {
        let mut file = self.load(ino)?;
        if update.permissions.is_some_and(|it| it & OWNER_WRITE != 0) && !file.is_directory() {
            file.entry.set_attribute(READ_ONLY, false);
        }
        update.accessed.inspect(|time| file.entry.set_accessed(*time));
        update.modified.inspect(|time| file.entry.set_modified(*time));
        self.store(&file)
    }

    pub(super) fn delete_file(&mut self, ino: Ino) -> Result<Progress> {
        let mut file = self.load(ino)?;
        self.derived.indexes.remove(&ino);
        let progress = self.shorten(&mut file, 0)?;
        match progress {
            Progress::Finished => self.inodes.set_home(ino, None),
            Progress::Unfinished => self.store(&file)?,
        }
        Ok(progress)
    }
}
