//! One client's random operations, each checked against its model.
//!
//! Most are chosen because running twice would show: a second `mkdir`, `rename` or `unlink`
//! fails, and a second append makes the file too long. Some are meant to fail, and must do so
//! with the right errno.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use libc::{EEXIST, ENOENT, ENOTEMPTY};
use libfs::{File, LockKind, OpenOptions, Session};

use crate::model::{
    DIRECTORIES, Directory, FileId, Model, NAMES_PER_DIRECTORY, Name, PARENTS, entry_name, expect,
    expect_bytes,
};
use crate::mounted::Mounted;
use crate::services::root_of;
use crate::shared_log::SharedLog;

const MAX_OPEN_FILES: usize = 4;
/// Several requests long, and past the single indirect block if blocks have 1 KiB.
const FILE_MAX_BYTES: usize = 512 << 10;
/// Just below the largest file that xv6 can hold.
const XV6_FILE_MAX_BYTES: usize = 256 << 10;
/// Most writes span a few blocks at most. One in sixteen may fill the file.
const SMALL_WRITE_MAX_BYTES: usize = 10_000;

type Operation = fn(&mut Workload) -> io::Result<()>;

/// Each with its weight.
const OPERATIONS: &[(u32, &str, Operation)] = &[
    (10, "open", Workload::open),
    (1, "open an unnamed file", Workload::open_unnamed),
    (22, "write", Workload::write),
    (8, "read", Workload::read),
    (4, "seek", Workload::seek),
    (4, "truncate", Workload::truncate),
    (3, "lock", Workload::lock),
    (2, "fsync", Workload::fsync),
    (5, "link", Workload::link),
    (6, "unlink", Workload::unlink),
    (6, "rename", Workload::rename),
    (3, "mkdir", Workload::make_directory),
    (2, "rmdir", Workload::remove_directory),
    (2, "rename a directory", Workload::rename_directory),
    (2, "chdir", Workload::change_directory),
    (5, "read a whole file", Workload::read_whole),
    (2, "list", Workload::list),
    (13, "append to the shared log", Workload::append_to_log),
];

const ON_A_MOUNT: &[(u32, &str, Operation)] = &[
    (3, "write to a mapping", |it| {
        it.mounted.iter_mut().try_for_each(|on| on.write_to_mapping(&mut it.random))
    }),
    (3, "read a directory stream", |it| {
        it.mounted.iter_mut().try_for_each(|on| on.read_stream(&mut it.random))
    }),
    (3, "change from both sides", |it| {
        it.mounted.iter_mut().try_for_each(|on| on.change_from_both_sides(&it.session))
    }),
    (6, "wait for a lock", |it| {
        it.mounted.iter_mut().try_for_each(|on| on.count_under_lock(&it.log.turns))
    }),
];

struct Open {
    file: File,
    id: FileId,
    offset: usize,
    appends: bool,
    holds_lock: bool,
}

pub(crate) struct Workload {
    session: Session,
    /// Empty unless the client works through a mount.
    root: String,
    mounted: Option<Mounted>,
    client: usize,
    random: fastrand::Rng,
    model: Model,
    opens: Vec<Open>,
    /// The working directory, unless it is the client's home.
    current: Option<usize>,
    file_max_bytes: usize,
    has_links: bool,
    log: Arc<SharedLog>,
    log_file: File,
    steps: u64,
}

/// Checks that a call failed with `due`, or succeeded if that is `None`.
fn outcome<T>(result: io::Result<T>, due: Option<i32>) -> io::Result<Option<T>> {
    match (result, due) {
        (Ok(value), None) => Ok(Some(value)),
        (Err(error), Some(_)) if libfs::errno(&error) == due => Ok(None),
        (Err(error), _) => Err(error),
        (Ok(_), Some(due)) => {
            let due = io::Error::from_raw_os_error(due);
            Err(io::Error::other(format!("succeeded, but should have failed: {due}")))
        }
    }
}

impl Workload {
    pub fn new(
        session: Session,
        mount: Option<&Path>,
        client: usize,
        log: Arc<SharedLog>,
        random: fastrand::Rng,
    ) -> io::Result<Self> {
        let root = root_of(mount);
        let model = Model::new(&root, client);
        for parent in PARENTS {
            session.create_dir_all(format!("{}/{parent}", model.home))?;
        }
        session.set_current_dir(&model.home)?;
        let format = session.volume("/")?.format;
        let (is_xv6, has_links) = (format.starts_with("xv6"), !format.starts_with("fat"));
        let file_max_bytes = if is_xv6 { XV6_FILE_MAX_BYTES } else { FILE_MAX_BYTES };
        let log_file = SharedLog::open(&session, &root)?;
        // xv6 has no room for its names.
        let mounted = mount
            .filter(|_| !is_xv6)
            .map(|mount| Mounted::new(mount, client, has_links))
            .transpose()?;
        let (opens, current, steps) = Default::default();
        Ok(Self {
            session,
            root,
            mounted,
            client,
            random,
            model,
            opens,
            current,
            file_max_bytes,
            has_links,
            log,
            log_file,
            steps,
        })
    }

    pub fn step(&mut self) -> io::Result<()> {
        self.steps += 1;
        let operations =
            OPERATIONS.iter().chain(if self.mounted.is_some() { ON_A_MOUNT } else { &[] });
        let mut lot = self.random.u32(..operations.clone().map(|(weight, ..)| weight).sum::<u32>());
        for (weight, name, operation) in operations {
            if lot < *weight {
                let step = self.steps;
                operation(self)
                    .map_err(|error| io::Error::other(format!("step {step}, {name}: {error}")))?;
                break;
            }
            lot -= weight;
        }
        self.model.reclaim(|file| self.opens.iter().any(|open| open.id == file));
        Ok(())
    }

    /// Compares everything once more, unlinked open files included, and closes them.
    pub fn finish(mut self) -> io::Result<Model> {
        for open in &self.opens {
            let mut found = vec![0; self.file_max_bytes + 1];
            let len = open.file.read_at(&mut found, 0)?;
            expect_bytes("an open file", &found[..len], self.model.contents(open.id))?;
        }
        self.model.verify(&self.session)?;
        self.model.leave(&self.root);
        Ok(self.model)
    }

    fn pick_name(&mut self) -> Name {
        let directory = self.random.usize(..DIRECTORIES);
        Name { directory, entry: self.random.usize(..NAMES_PER_DIRECTORY) }
    }

    fn pick_open(&mut self) -> Option<usize> {
        self.random.choice(0..self.opens.len())
    }

    /// Relative where it can be, so that the working directory is put to use.
    fn path(&self, name: Name) -> String {
        if self.current == Some(name.directory) {
            entry_name(name.entry)
        } else {
            self.model.path(name)
        }
    }

    /// Why `name` cannot be made, if it cannot.
    fn obstacle(&self, name: Name, may_exist: bool) -> Option<i32> {
        match self.model.directories[name.directory] {
            None => Some(ENOENT),
            Some(entries) => (entries[name.entry].is_some() && !may_exist).then_some(EEXIST),
        }
    }

    fn missing(&self, name: Name) -> Option<i32> {
        self.model.lookup(name).is_none().then_some(ENOENT)
    }

    fn keep_open(&mut self, file: File, id: FileId, appends: bool) -> io::Result<()> {
        self.opens.push(Open { file, id, offset: 0, appends, holds_lock: false });
        if self.opens.len() > MAX_OPEN_FILES {
            self.opens.swap_remove(self.random.usize(..MAX_OPEN_FILES)).file.close()?;
        }
        Ok(())
    }

    fn open(&mut self) -> io::Result<()> {
        let name = self.pick_name();
        let [appends, exclusive, truncates] = [3, 2, 8].map(|odds| self.random.u32(..odds) == 0);
        let mut options = OpenOptions::new();
        options.read(true).write(true).append(appends).truncate(truncates);
        let opened =
            options.create(true).create_new(exclusive).open(&self.session, self.path(name));
        let Some(file) = outcome(opened, self.obstacle(name, !exclusive))? else { return Ok(()) };
        let id = self.model.lookup(name).unwrap_or_else(|| self.model.new_file());
        self.model.set(name, Some(id));
        if truncates {
            self.model.set_len(id, 0);
        }
        self.keep_open(file, id, appends)
    }

    fn open_unnamed(&mut self) -> io::Result<()> {
        let id = self.model.new_file();
        self.keep_open(self.session.create_unnamed(".")?, id, false)
    }

    fn write(&mut self) -> io::Result<()> {
        let Some(index) = self.pick_open() else { return Ok(()) };
        let open = &mut self.opens[index];
        let offset = if open.appends { self.model.contents(open.id).len() } else { open.offset };
        let most =
            if self.random.u32(..16) == 0 { self.file_max_bytes } else { SMALL_WRITE_MAX_BYTES };
        let mut bytes = vec![0; self.random.usize(1..=most).min(self.file_max_bytes - offset)];
        if bytes.is_empty() {
            return Ok(());
        }
        self.random.fill(&mut bytes);
        expect("the count written", open.file.write(&bytes)?, bytes.len())?;
        self.model.write(open.id, offset, &bytes);
        open.offset = offset + bytes.len();
        expect("the offset", open.file.stream_position()?, open.offset as u64)
    }

    fn read(&mut self) -> io::Result<()> {
        let Some(index) = self.pick_open() else { return Ok(()) };
        let open = &mut self.opens[index];
        let mut found = vec![0; self.random.usize(1..=SMALL_WRITE_MAX_BYTES)];
        let len = open.file.read(&mut found)?;
        let rest = self.model.contents(open.id).get(open.offset..).unwrap_or_default();
        open.offset += len;
        expect_bytes("an open file", &found[..len], &rest[..rest.len().min(found.len())])?;
        self.model.verify_metadata("an open file", open.id, &open.file.metadata()?)
    }

    /// Sometimes past the end, so that a write makes a hole.
    fn pick_offset(&mut self, file: FileId) -> usize {
        let len = self.model.contents(file).len();
        self.random.usize(..=(len + len / 4 + SMALL_WRITE_MAX_BYTES).min(self.file_max_bytes))
    }

    fn seek(&mut self) -> io::Result<()> {
        let Some(index) = self.pick_open() else { return Ok(()) };
        let offset = self.pick_offset(self.opens[index].id);
        let open = &mut self.opens[index];
        let from_end = offset as i64 - self.model.contents(open.id).len() as i64;
        open.offset = offset;
        expect("the offset", open.file.seek(SeekFrom::End(from_end))?, offset as u64)
    }

    fn truncate(&mut self) -> io::Result<()> {
        let Some(index) = self.pick_open() else { return Ok(()) };
        let len = self.pick_offset(self.opens[index].id);
        self.model.set_len(self.opens[index].id, len);
        self.opens[index].file.set_len(len as u64)
    }

    fn lock(&mut self) -> io::Result<()> {
        let Some(index) = self.pick_open() else { return Ok(()) };
        let id = self.opens[index].id;
        let is_free = !self.opens.iter().any(|open| open.id == id && open.holds_lock);
        let open = &mut self.opens[index];
        if std::mem::take(&mut open.holds_lock) {
            return open.file.unlock(..);
        }
        open.holds_lock = open.file.try_lock(LockKind::Exclusive, ..)?;
        expect("whether the lock was free", open.holds_lock, is_free)
    }

    fn fsync(&mut self) -> io::Result<()> {
        self.pick_open().map_or(Ok(()), |index| self.opens[index].file.sync_all())
    }

    fn link(&mut self) -> io::Result<()> {
        let (from, to) = (self.pick_name(), self.pick_name());
        let due = self.missing(from).or(self.obstacle(to, false));
        let due = due.or((!self.has_links).then_some(libc::EPERM));
        if outcome(self.session.hard_link(self.path(from), self.path(to)), due)?.is_some() {
            self.model.set(to, self.model.lookup(from));
        }
        Ok(())
    }

    fn unlink(&mut self) -> io::Result<()> {
        let name = self.pick_name();
        outcome(self.session.remove_file(self.path(name)), self.missing(name))?;
        self.model.set(name, None);
        Ok(())
    }

    fn rename(&mut self) -> io::Result<()> {
        let (from, to) = (self.pick_name(), self.pick_name());
        let due = self.missing(from).or(self.obstacle(to, true));
        let renamed = outcome(self.session.rename(self.path(from), self.path(to)), due)?;
        // A rename between two names of one file does nothing.
        if renamed.is_some() && self.model.lookup(from) != self.model.lookup(to) {
            self.model.set(to, self.model.lookup(from));
            self.model.set(from, None);
        }
        Ok(())
    }

    fn make_directory(&mut self) -> io::Result<()> {
        let directory = self.random.usize(..DIRECTORIES);
        let made = self.session.create_dir(self.model.directory_path(directory));
        outcome(made, self.model.directories[directory].map(|_| EEXIST))?;
        self.model.directories[directory].get_or_insert_default();
        Ok(())
    }

    fn remove_directory(&mut self) -> io::Result<()> {
        let directory = self.random.usize(..DIRECTORIES);
        if self.current == Some(directory) {
            return Ok(());
        }
        // A directory seldom empties by chance.
        if self.random.u32(..4) == 0 {
            for name in (0..NAMES_PER_DIRECTORY).map(|entry| Name { directory, entry }) {
                outcome(self.session.remove_file(self.path(name)), self.missing(name))?;
                self.model.set(name, None);
            }
        }
        let due = self.model.directories[directory].map_or(Some(ENOENT), occupied);
        if outcome(self.session.remove_dir(self.model.directory_path(directory)), due)?.is_some() {
            self.model.directories[directory] = None;
        }
        Ok(())
    }

    fn rename_directory(&mut self) -> io::Result<()> {
        let [from, to] = [(); 2].map(|()| self.random.usize(..DIRECTORIES));
        if from == to || self.current == Some(to) {
            return Ok(());
        }
        let renamed =
            self.session.rename(self.model.directory_path(from), self.model.directory_path(to));
        let directories = &mut self.model.directories;
        let due = directories[from].map_or(Some(ENOENT), |_| directories[to].and_then(occupied));
        if outcome(renamed, due)?.is_some() {
            directories[to] = directories[from].take();
            self.current = self.current.map(|current| if current == from { to } else { current });
            // On the host, a session's working directory is only a path.
            if self.current == Some(to) && !self.root.is_empty() {
                self.session.set_current_dir(self.model.directory_path(to))?;
            }
        }
        Ok(())
    }

    fn change_directory(&mut self) -> io::Result<()> {
        let due = self.current.map(|current| self.model.directory_path(current));
        let due = PathBuf::from(due.as_ref().unwrap_or(&self.model.home));
        expect("the working directory", self.session.current_dir()?, due)?;
        let directory = self.random.usize(..DIRECTORIES);
        let due = self.model.directories[directory].is_none().then_some(ENOENT);
        let changed = self.session.set_current_dir(self.model.directory_path(directory));
        if outcome(changed, due)?.is_some() {
            self.current = Some(directory);
        }
        Ok(())
    }

    fn read_whole(&mut self) -> io::Result<()> {
        let name = self.pick_name();
        let mut path = self.path(name);
        // On a mount, the kernel's cache would answer for the image.
        if !self.root.is_empty() && self.random.bool() {
            path = self.model.path(name).split_off(self.root.len());
        }
        match outcome(self.session.read(&path), self.missing(name))?.zip(self.model.lookup(name)) {
            Some((found, file)) => expect_bytes(path, &found, self.model.contents(file)),
            None => Ok(()),
        }
    }

    fn list(&mut self) -> io::Result<()> {
        self.model.verify_listing(&self.session, self.random.usize(..DIRECTORIES))
    }

    fn append_to_log(&mut self) -> io::Result<()> {
        self.log.append(&self.session, &self.log_file, self.client)
    }
}

/// Why a directory cannot be removed or replaced, if it cannot.
fn occupied(directory: Directory) -> Option<i32> {
    directory.iter().any(Option::is_some).then_some(ENOTEMPTY)
}
