//! A session: what a process is to a kernel. It has a user, a working directory, a umask and
//! a descriptor table, and it turns names into places.

mod attributes;
mod descriptors;
mod names;
mod opening;
mod options;

use std::borrow::Cow;
use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::{fmt, io, mem};

use descriptors::Descriptors;
use keelfs_base::{Errno, Ino};
use keelfs_client::mounts::{VolumeId, split_inode};
use keelfs_client::{Connected, Connection, HostFiles, locked};
use keelfs_wire::file::{Node, PATH_MAX_BYTES, Place, Request};
pub use options::SessionOptions;

use crate::error::explained;
use crate::file::Unflushed;
use crate::namespace::{HOST_PREFIX, HostPlace, ImagePlace, Location, WorkingDirectory};
use crate::origin::Origin;
use crate::switch::Switch;
use crate::target::Name;
use crate::{DeviceNumber, Driver, Interrupter, Target};

/// What most systems give their users.
const DEFAULT_UMASK: u32 = 0o022;

/// A program's view of one image.
///
/// Clones are the same session, like the threads of a process; [`fork`](Self::fork) makes a
/// new one. Open files keep working after the session is dropped. Unless a method says
/// otherwise, it behaves as its namesake in [`std::fs`] does on Linux.
#[derive(Clone)]
pub struct Session(Arc<State>);

struct State {
    connection: Arc<Connection>,
    switch: Arc<Mutex<Switch>>,
    unflushed: Arc<Unflushed>,
    interrupter: Interrupter,
    host_paths: bool,
    umask: AtomicU32,
    working_directory: Mutex<WorkingDirectory>,
    descriptors: Mutex<Descriptors>,
}

/// # Starting and ending
impl Session {
    /// Starts the services on an image, for this program alone.
    ///
    /// It runs the program that the environment variable `KEELFS` names, or else `keelfs` from
    /// `PATH`. The services shut down cleanly on [`close`](Self::close), when the session and
    /// all its files are dropped, or when this program dies.
    pub fn start(image: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().start(image)
    }

    /// Joins the services that `keelfs serve` or `keelfs mount` runs on a socket.
    pub fn attach(socket: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().attach(socket)
    }

    /// Options for starting or attaching.
    pub fn options() -> SessionOptions {
        SessionOptions::new()
    }

    fn new(connection: Connection, host_paths: bool) -> io::Result<Self> {
        let connection = Arc::new(connection);
        let session = Self(Arc::new(State {
            switch: Arc::new(Mutex::new(Switch::new(&connection)?)),
            connection,
            unflushed: Arc::default(),
            interrupter: Interrupter::default(),
            host_paths,
            umask: DEFAULT_UMASK.into(),
            working_directory: Mutex::new(WorkingDirectory::Root),
            descriptors: Mutex::default(),
        }));
        session.open_standard_streams()?;
        Ok(session)
    }

    /// Makes every change to the image so far durable, with the bytes that `putc` holds back.
    pub fn sync(&self) -> io::Result<()> {
        let flushed = self.0.unflushed.flush(&self.0.interrupter);
        // One volume's failure must not keep the others from being synced.
        let synced = self.0.connection.volumes().map(|it| it.call(Request::Sync).map(drop));
        synced.fold(flushed, Result::and)
    }

    /// Syncs and, if the session started the services, stops them: its clones, forks and files
    /// then fail with `ENOTCONN`. `Ok` means that everything is durable, which dropping the
    /// session cannot tell you. So for an [atomic](SessionOptions::atomic) session, whose changes
    /// it drops, it is an error.
    pub fn close(self) -> io::Result<()> {
        let synced = self.sync();
        synced.and(self.0.connection.stop_services())
    }

    /// Ends an [atomic](SessionOptions::atomic) session: checks the result, and applies it to the
    /// image as a whole. `Ok` means that it is durable. For any other session it is
    /// [`close`](Self::close).
    pub fn commit(self) -> io::Result<()> {
        match self.sync() {
            Ok(()) => self.0.connection.commit_services(),
            failed => failed.and(self.0.connection.stop_services()),
        }
    }

    /// Makes a session with copies of the working directory, the umask and the descriptor
    /// table. It shares the open files, the drivers and the [`Interrupter`].
    pub fn fork(&self) -> Self {
        self.fork_with(self.interrupter())
    }

    /// Like [`fork`](Self::fork), with an [`Interrupter`] of its own.
    pub fn fork_background(&self) -> Self {
        self.fork_with(Interrupter::default())
    }

    fn fork_with(&self, interrupter: Interrupter) -> Self {
        let descriptors = locked(&self.0.descriptors).clone();
        Self(Arc::new(State {
            connection: self.0.connection.clone(),
            switch: self.0.switch.clone(),
            unflushed: self.0.unflushed.clone(),
            interrupter,
            host_paths: self.0.host_paths,
            umask: self.umask().into(),
            working_directory: Mutex::new(self.working_directory()),
            descriptors: Mutex::new(descriptors),
        }))
    }
}

/// # The session's own state
impl Session {
    /// What stops the reads, writes and waits of the files that this session hands out.
    pub fn interrupter(&self) -> Interrupter {
        self.0.interrupter.clone()
    }

    /// The user and the group that the session acts as in the image.
    pub fn user(&self) -> (u32, u32) {
        let caller = self.0.connection.caller;
        (caller.uid, caller.gid)
    }

    /// The permissions that new files are denied. It starts as `0o022`.
    pub fn umask(&self) -> u32 {
        self.0.umask.load(Relaxed)
    }

    /// Changes the umask.
    pub fn set_umask(&self, umask: u32) {
        self.0.umask.store(umask & 0o777, Relaxed);
    }

    /// The path of the working directory, which starts as `/`.
    pub fn current_dir(&self) -> io::Result<PathBuf> {
        self.canonicalize(".")
    }

    /// Changes the working directory. In the image it stays the same directory if it is renamed.
    pub fn set_current_dir(&self, directory: impl Target) -> io::Result<()> {
        let directory = self.locate(directory.name())?.enter()?;
        let _previous = mem::replace(&mut *locked(&self.0.working_directory), directory);
        Ok(())
    }

    /// The host's own name for `path`, if that leads to the host. See
    /// [`SessionOptions::host_paths`].
    pub fn host_path(&self, path: impl AsRef<Path>) -> Option<PathBuf> {
        match self.locate_path(path.as_ref(), false) {
            Ok(Location::Host(place)) => Some(place.path.into_owned()),
            _ => None,
        }
    }

    /// Adds a character device, for this session and those related to it by forks.
    ///
    /// It opens as `/dev/NAME`, and through any node in the image that has its number. Linux
    /// leaves the major numbers 60 to 63 for such uses. `EEXIST` if the name or the number is
    /// taken. The [`driver`](crate::driver) module has an example.
    pub fn register(
        &self,
        name: &str,
        number: DeviceNumber,
        mut driver: impl Driver,
    ) -> io::Result<()> {
        driver.init()?;
        // If it is refused, it must not be dropped under the lock.
        let driver = Arc::new(driver);
        locked(&self.0.switch).insert(name, number, driver.clone())
    }

    /// Refuses a name of the host that is about to be written, replaced or removed, if it is the
    /// image.
    fn refuse_image(&self, location: &Location<'_>) -> io::Result<()> {
        let Location::Host(HostPlace { path, follow }) = location else { return Ok(()) };
        match if *follow { path.metadata() } else { path.symlink_metadata() } {
            Ok(file) if self.0.connection.host_files().has(&file) => {
                Err(HostFiles::refusal().into())
            }
            _ => Ok(()),
        }
    }

    fn working_directory(&self) -> WorkingDirectory {
        locked(&self.0.working_directory).clone()
    }

    fn locate<'a>(&'a self, name: Name<'a>) -> io::Result<Location<'a>> {
        let root = &self.0.connection;
        let (connection, node) = match name {
            Name::Path { path, follow } => return self.locate_path(path, follow),
            Name::Inode(ino) => {
                let (volume, ino) = split_inode(ino);
                (root.of_volume(volume)?, Node::Inode(ino))
            }
            Name::File(mut file) => {
                file.flush()?;
                match &file.open.origin {
                    Origin::Image(handle) => (&handle.connection, handle.node()),
                    Origin::Host(file) => return Ok(Location::Host(HostPlace::of_file(file))),
                    Origin::Pipe(_) | Origin::Unlisted => {
                        return Err(explained(Errno::EINVAL, "the file is in no file system"));
                    }
                }
            }
        };
        Ok(Location::Image(ImagePlace { root, connection, at: node.into(), _base: None }))
    }

    fn locate_path<'a>(&'a self, path: &'a Path, follow: bool) -> io::Result<Location<'a>> {
        let bytes = path.as_os_str().as_bytes();
        let on_host = bytes.strip_prefix(HOST_PREFIX.as_bytes());
        let on_host = on_host.filter(|_| self.0.host_paths);
        check_path(on_host.unwrap_or(bytes))?;
        let host = |path| Ok(Location::Host(HostPlace { path, follow }));
        if let Some(path) = on_host {
            return host(Cow::Borrowed(Path::new(OsStr::from_bytes(path))));
        }
        let start =
            if path.is_absolute() { WorkingDirectory::Root } else { self.working_directory() };
        let root = &self.0.connection;
        let (connection, base, _base) = match start {
            WorkingDirectory::Root => (root, Node::Root, None),
            WorkingDirectory::Image(handle, _) => {
                (root.of_volume(handle.connection.volume)?, handle.node(), Some(handle))
            }
            WorkingDirectory::Host(directory) => return host(directory.join(path).into()),
        };
        let at = Place { base, path: bytes, follow };
        Ok(Location::Image(ImagePlace { root, connection, at, _base }))
    }
}

impl Connected for Session {
    fn connection(&self) -> &Connection {
        &self.0.connection
    }

    fn image_working_directory(&self) -> io::Result<Option<(VolumeId, Ino)>> {
        Ok(match self.working_directory() {
            WorkingDirectory::Root => {
                Some((VolumeId::ROOT, self.0.connection.stat(Node::Root.into())?.ino))
            }
            WorkingDirectory::Image(handle, ino) => Some((handle.connection.volume, ino)),
            WorkingDirectory::Host(_) => None,
        })
    }
}

fn check_path(path: &[u8]) -> io::Result<()> {
    match path.len() {
        0 => Err(Errno::ENOENT.into()),
        PATH_MAX_BYTES.. => Err(Errno::ENAMETOOLONG.into()),
        _ if path.contains(&0) => Err(explained(Errno::EINVAL, "a path cannot hold a NUL byte")),
        _ => Ok(()),
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("user", &self.user()).finish_non_exhaustive()
    }
}
