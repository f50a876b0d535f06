//! Making a session: by attaching to a socket, or by starting the services first.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use keelfs_base::{Credentials, Errno};
use keelfs_client::{Connect, Connection, Transport};

use crate::Session;
use crate::error::explained;

/// How to start or attach a [`Session`].
///
/// ```
/// # include!("../../doctest/scratch.rs"); fn main() -> std::io::Result<()> {
/// # let _scratch = scratch();
/// let fs = libfs::Session::options().user(1000, 1000).start("disk.img")?;
/// let error = fs.create("/not-mine").unwrap_err();
/// assert_eq!(error.kind(), std::io::ErrorKind::PermissionDenied);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
pub struct SessionOptions {
    user: Credentials,
    host_paths: bool,
    read_only: bool,
    atomic: bool,
    allow_backing: bool,
    partition: Option<u32>,
    offset: Option<u64>,
    fstab: bool,
    mounts: Vec<(u32, PathBuf)>,
    cache_bytes: Option<u64>,
    program: Option<PathBuf>,
}

impl SessionOptions {
    /// The defaults: root in the image, which is writable, and no host paths.
    pub fn new() -> Self {
        Self::default()
    }

    /// Acts as this user and group in the image, with its permissions enforced.
    pub fn user(&mut self, uid: u32, gid: u32) -> &mut Self {
        self.user = Credentials { uid, gid };
        self
    }

    /// Lets `host:PATH` name a file of the host, wherever a path is taken.
    ///
    /// `./host:x` is still a file in the image, and so is the target of any symbolic link in
    /// it. After a change of directory to `host:DIR`, relative paths are the host's too.
    pub fn host_paths(&mut self, allow: bool) -> &mut Self {
        self.host_paths = allow;
        self
    }

    /// Never writes to the image. For [`start`](Self::start) only.
    pub fn read_only(&mut self, read_only: bool) -> &mut Self {
        self.read_only = read_only;
        self
    }

    /// Changes the image only at [`Session::commit`], and then as a whole. If the session is
    /// dropped, or the program ends, not one byte of it changes. Until then `sync` makes nothing
    /// durable. The image must be a file. For [`start`](Self::start) only.
    ///
    /// ```
    /// # include!("../../doctest/scratch.rs"); fn main() -> std::io::Result<()> {
    /// # let _scratch = scratch();
    /// let fs = libfs::Session::options().atomic(true).start("disk.img")?;
    /// fs.write("/hostname", "pi\n")?;
    /// fs.write("/hosts", "127.0.1.1 pi\n")?;
    /// fs.commit()?; // Both files, or neither.
    /// # Ok(()) }
    /// ```
    pub fn atomic(&mut self, atomic: bool) -> &mut Self {
        self.atomic = atomic;
        self
    }

    /// Lets a qcow2 or VMDK image open the other files that it names, which can be any that this
    /// user may read. For [`start`](Self::start) only.
    pub fn allow_backing(&mut self, allow: bool) -> &mut Self {
        self.allow_backing = allow;
        self
    }

    /// Uses this partition of the image. For [`start`](Self::start) only.
    pub fn partition(&mut self, number: u32) -> &mut Self {
        self.partition = Some(number);
        self
    }

    /// Uses the file system that begins at this byte. For [`start`](Self::start) only.
    pub fn offset(&mut self, bytes: u64) -> &mut Self {
        self.offset = Some(bytes);
        self
    }

    /// Also opens each partition of the image that the root's `/etc/fstab` names, at its mount
    /// point. For [`start`](Self::start) only: a session that attaches sees what the services have.
    ///
    /// As on Linux, a rename or a hard link between two volumes fails with `EXDEV`, and removing
    /// or renaming a mount point with `EBUSY`. [`Session::mounts`] lists the volumes.
    ///
    /// ```no_run
    /// let fs = libfs::Session::options().fstab(true).start("sdcard.img")?;
    /// fs.write("/boot/firmware/ssh", "")?;
    /// fs.close()?; // Every volume is durable.
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn fstab(&mut self, fstab: bool) -> &mut Self {
        self.fstab = fstab;
        self
    }

    /// Also opens this partition at `directory`, whatever [`fstab`](Self::fstab) says of either.
    /// It may be repeated. For [`start`](Self::start) only.
    pub fn mount(&mut self, partition: u32, directory: impl AsRef<Path>) -> &mut Self {
        self.mounts.push((partition, directory.as_ref().to_owned()));
        self
    }

    /// Sets the size of the block cache. For [`start`](Self::start) only.
    pub fn cache_bytes(&mut self, bytes: u64) -> &mut Self {
        self.cache_bytes = Some(bytes);
        self
    }

    /// Runs this `keelfs` program. For [`start`](Self::start) only.
    pub fn program(&mut self, path: impl AsRef<Path>) -> &mut Self {
        self.program = Some(path.as_ref().to_owned());
        self
    }

    /// Like [`Session::start`]. If the services cannot start, the error has their message.
    pub fn start(&self, image: impl AsRef<Path>) -> io::Result<Session> {
        self.start_with(image.as_ref(), |_| {})
    }

    /// Like [`Session::attach`]. An option that is only for `start` is an error here, since the
    /// running services would not honour it.
    pub fn attach(&self, socket: impl AsRef<Path>) -> io::Result<Session> {
        if self.read_only || self.partition.is_some() || self.offset.or(self.cache_bytes).is_some()
        {
            let cause =
                "read_only, partition, offset and cache_bytes cannot change running services";
            return Err(explained(Errno::EINVAL, cause));
        }
        if self.fstab || !self.mounts.is_empty() {
            return Err(explained(Errno::EINVAL, "fstab and mount cannot change running services"));
        }
        if self.atomic {
            return Err(explained(Errno::EINVAL, "atomic cannot change running services"));
        }
        Session::new(Connection::attach(socket.as_ref().to_owned(), self.user)?, self.host_paths)
    }
}

impl Connect for SessionOptions {
    type Session = Session;

    fn connect(
        &self,
        connector: impl Fn() -> keelfs_base::Result<Arc<dyn Transport>> + Send + Sync + 'static,
    ) -> io::Result<Session> {
        Session::new(Connection::new(Box::new(connector), self.user)?, self.host_paths)
    }

    fn start_with(&self, image: &Path, adjust: impl FnOnce(&mut Command)) -> io::Result<Session> {
        let from_environment = || std::env::var_os("KEELFS").filter(|path| !path.is_empty());
        let program = self.program.clone().or_else(|| from_environment().map(PathBuf::from));
        let mut serve = Command::new(program.unwrap_or_else(|| "keelfs".into()));
        serve.arg("serve").args(self.read_only.then_some("--read-only"));
        serve.args(self.atomic.then_some("--until-commit"));
        serve.args(self.allow_backing.then_some("--allow-backing"));
        serve.args(self.partition.map(|number| format!("--partition={number}")));
        serve.args(self.offset.map(|bytes| format!("--offset={bytes}")));
        serve.args(self.cache_bytes.map(|bytes| format!("--cache={bytes}")));
        serve.args(self.fstab.then_some("--fstab"));
        for (partition, directory) in &self.mounts {
            let mut option = OsString::from(format!("--mount={partition}:"));
            option.push(directory);
            serve.arg(option);
        }
        adjust(&mut serve);
        Session::new(Connection::start(serve, image, self.user)?, self.host_paths)
    }
}
