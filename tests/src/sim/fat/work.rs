//! Random operations through libfs, each of which is applied to a [`Model`] too.

use std::io;

use fastrand::Rng;
use libfs::{File, OpenOptions, Session};

use super::model::{FileId, Model, Named, pick_bytes, respell};

const OPEN_MAX: usize = 4;
const FILE_MAX_BYTES: usize = 400_000;
/// With more names than this, most operations remove one.
const NAMES_MAX: usize = 120;
/// What a rename moves to other clusters even with the simulator's smallest cache.
const RELOCATED_BYTES: u64 = 8 << 10;

/// What an operation was, as far as a power cut cares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Did {
    Sync,
    /// Of what keeps its clusters: a directory, a large file, or anything on a full volume.
    Rename,
    /// A rename that gives a short name mixed case, and so may need a place in another sector.
    Respelling,
    /// It lacked space, and rightly.
    Refusal,
    Other,
}

struct Open {
    file: File,
    id: FileId,
    ino: u64,
}

pub struct Worker<'a> {
    session: &'a Session,
    pub model: Model,
    rng: Rng,
    opens: Vec<Open>,
    operations_per_sync: u32,
    /// The file that was opened last is written next.
    has_opened: bool,
}

impl<'a> Worker<'a> {
    pub fn new(session: &'a Session, model: Model, mut rng: Rng) -> Self {
        let operations_per_sync = [5, 15, 60][rng.usize(..3)];
        Self { session, model, rng, opens: Vec::new(), operations_per_sync, has_opened: false }
    }

    pub fn step(&mut self) -> Did {
        let is_crowded = self.model.names.len() > NAMES_MAX && self.rng.bool();
        let did = match self.rng.u32(..100) {
            _ if std::mem::take(&mut self.has_opened) => self.write(self.opens.len() - 1),
            _ if self.rng.u32(..self.operations_per_sync) == 0 => {
                self.session.sync().unwrap();
                Did::Sync
            }
            _ if is_crowded => self.remove(),
            0..30 => self.open(),
            30..37 => self.make_directory(),
            37..52 => self.remove(),
            52..74 => self.rename(),
            lot => match self.rng.choice(0..self.opens.len()) {
                None => self.open(),
                Some(index) if lot < 86 => self.write(index),
                Some(index) if lot < 96 => self.set_len(index),
                Some(index) => self.close(index),
            },
        };
        self.model.reclaim(&self.opens.iter().map(|open| open.id).collect::<Vec<_>>());
        did
    }

    pub fn finish(mut self) -> Model {
        (0..self.opens.len()).rev().for_each(|index| _ = self.close(index));
        self.model
    }

    /// The value of an operation that needs at most `bytes` and a name's room, unless it lacks that.
    fn unless_full<T>(&self, result: io::Result<T>, bytes: usize) -> Option<T> {
        let error = match result {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        assert_eq!(libfs::errno(&error), Some(libc::ENOSPC), "{error}");
        let volume = self.session.volume("/").unwrap();
        // Not every chain may have the last cluster.
        let is_full = volume.free_blocks <= (bytes as u64).div_ceil(volume.block_bytes);
        assert!(is_full || error.to_string().contains("root directory"), "{error}: {volume:?}");
        None
    }

    /// What a name and a new directory can take: three clusters.
    fn name_bytes(&self) -> usize {
        3 * self.session.volume("/").unwrap().block_bytes as usize
    }

    fn open(&mut self) -> Did {
        let old = self
            .model
            .pick(&mut self.rng, |it| it.file.is_some())
            .filter(|_| self.rng.u32(..3) == 0);
        let path = match old {
            Some(old) => respell(&mut self.rng, &old.path),
            None => self.model.pick_path(&mut self.rng),
        };
        let (found, truncates) = (self.model.find(&path).map(|it| it.file), self.rng.u32(..3) == 0);
        if found == Some(None) {
            return Did::Other;
        }
        if self.opens.len() == OPEN_MAX {
            self.close(0);
        }
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).truncate(truncates);
        let Some(file) = self.unless_full(options.open(self.session, &path), self.name_bytes())
        else {
            return Did::Refusal;
        };
        let id = found.flatten().unwrap_or_else(|| {
            let id = self.model.new_file();
            self.model.add(&path, Some(id));
            id
        });
        if truncates {
            self.model.contents(id).clear();
        }
        self.opens.push(Open { ino: file.ino(), file, id });
        self.has_opened = self.rng.u32(..8) > 0;
        Did::Other
    }

    /// An open file has kept its number and its contents, whatever has become of its name.
    fn close(&mut self, index: usize) -> Did {
        let Open { file, id, ino } = self.opens.remove(index);
        let mut found = vec![0; self.model.files[&id].len() + 1];
        let len = file.read_at(&mut found, 0).unwrap();
        assert!(found[..len] == **self.model.files[&id], "an open file has changed");
        let name = self.model.names.values().find(|named| named.file == Some(id));
        assert_eq!(file.metadata().unwrap().nlink(), u64::from(name.is_some()));
        name.inspect(|it| assert_eq!(self.session.metadata(&it.path).unwrap().ino(), ino));
        file.close().unwrap();
        Did::Other
    }

    fn pick_offset(&mut self, size: usize) -> usize {
        self.rng.usize(..=(size + size / 4 + 3000).min(FILE_MAX_BYTES))
    }

    fn write(&mut self, index: usize) -> Did {
        let (id, bytes) = (self.opens[index].id, pick_bytes(&mut self.rng));
        let size = self.model.files[&id].len();
        let offset =
            if self.rng.bool() && size < FILE_MAX_BYTES { size } else { self.pick_offset(size) };
        let written = self.opens[index].file.write_at(&bytes, offset as u64);
        let Some(len) = self.unless_full(written, (offset + 1).saturating_sub(size)) else {
            return Did::Refusal;
        };
        let contents = self.model.contents(id);
        contents.resize(size.max(offset + len), 0);
        contents[offset..][..len].copy_from_slice(&bytes[..len]);
        if len == bytes.len() {
            return Did::Other;
        }
        assert!(self.session.volume("/").unwrap().free_blocks <= 1, "a write was short");
        Did::Refusal
    }

    fn set_len(&mut self, index: usize) -> Did {
        let id = self.opens[index].id;
        let size = self.model.files[&id].len();
        let len = self.pick_offset(size);
        if self
            .unless_full(self.opens[index].file.set_len(len as u64), len.saturating_sub(size))
            .is_none()
        {
            return Did::Refusal;
        }
        self.model.contents(id).resize(len, 0);
        Did::Other
    }

    fn make_directory(&mut self) -> Did {
        let path = self.model.pick_path(&mut self.rng);
        let made = self.session.create_dir(&path);
        if self.model.find(&path).is_some() {
            assert_eq!(libfs::errno(&made.unwrap_err()), Some(libc::EEXIST));
        } else if self.unless_full(made, self.name_bytes()).is_some() {
            self.model.add(&path, None);
        } else {
            return Did::Refusal;
        }
        Did::Other
    }

    fn remove(&mut self) -> Did {
        let Some(Named { path, file }) = self.model.pick(&mut self.rng, |_| true) else {
            return Did::Other;
        };
        let spelling = respell(&mut self.rng, &path);
        let removed = match file {
            Some(_) => self.session.remove_file(spelling),
            None => self.session.remove_dir(spelling),
        };
        if self.model.below(&path).is_empty() {
            removed.unwrap();
            self.model.remove(&path);
        } else {
            assert_eq!(libfs::errno(&removed.unwrap_err()), Some(libc::ENOTEMPTY));
        }
        Did::Other
    }

    fn rename(&mut self) -> Did {
        let Some((from, to)) = self.model.pick_rename(&mut self.rng) else { return Did::Other };
        let volume = self.session.volume("/").unwrap();
        let size =
            self.model.find(&from).unwrap().file.map(|it| self.model.files[&it].len() as u64);
        let is_small = size.is_some_and(|it| it <= RELOCATED_BYTES.min(8 * volume.block_bytes));
        if self.unless_full(self.session.rename(&from, &to), self.name_bytes()).is_none() {
            return Did::Refusal;
        }
        self.model.rename(&from, &to);
        if from.eq_ignore_ascii_case(&to) && to.rsplit('/').next().unwrap().starts_with("Mixed") {
            return Did::Respelling;
        }
        // The name can take three clusters, the file eight, and the last may be barred.
        if is_small && volume.free_blocks >= 12 { Did::Other } else { Did::Rename }
    }
}
