//! The suite's socket in the file system.
//!
//! It is for its owner only: its mode says so, and each peer's credentials are checked too.

use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use keelfs_base::{Errno, Error, Result, about, printable, socket};
use keelfs_wire::admin::Reply;
use nix::sys::socket::{
    AddressFamily, Backlog, Shutdown, SockFlag, SockType, UnixAddr, bind, getsockopt, listen,
    shutdown, sockopt,
};

/// What fits the kernel's address of a Unix socket.
const PATH_MAX_BYTES: usize = 107;
/// The pause after a failed `accept`, which is mostly for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

/// Dropping it removes the socket.
pub struct Listener {
    socket: Arc<UnixListener>,
    path: PathBuf,
    /// Tells this socket from one that has taken its name.
    inode: u64,
}

impl Listener {
    /// Calls `admit`, on a thread of its own, with each connection of the owner.
    pub fn bind(path: &Path, admit: impl Fn(UnixStream) + Send + 'static) -> Result<Self> {
        check_socket(path)?;
        let listener = Self::publish(path).map_err(|error| about(printable(path), error))?;
        let socket = Arc::clone(&listener.socket);
        std::thread::Builder::new()
            .name("listener".into())
            .spawn(move || {
                loop {
                    match socket.accept() {
                        Ok((peer, _)) => match check_owner(&peer) {
                            Ok(()) => admit(peer),
                            Err(error) => send_last_reply(&peer, &Err(error)),
                        },
                        // The listener was dropped.
                        Err(error) if error.kind() == ErrorKind::InvalidInput => return,
                        Err(_) => std::thread::sleep(ACCEPT_PAUSE),
                    }
                }
            })
            .map_err(|error| about("cannot start a thread", error))?;
        Ok(listener)
    }

    /// Prepares the socket under another name, so that whoever sees `path` can connect.
    fn publish(path: &Path) -> Result<Self> {
        let folder = File::options().read(true).custom_flags(libc::O_PATH).open(folder_of(path))?;
        // By way of /proc, the other name fits an address however long the folder's path is.
        let (descriptor, random) = (folder.as_raw_fd(), fastrand::u64(..));
        let draft = match keelfs_sandbox::has_proc() {
            true => PathBuf::from(format!("/proc/self/fd/{descriptor}/.keelfs-{random:x}")),
            false => folder_of(path).join(format!(".{:x}", random as u32)),
        };
        let flags = SockFlag::SOCK_CLOEXEC;
        let socket: OwnedFd =
            nix::sys::socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
        let address = UnixAddr::new(&draft);
        let address =
            address.map_err(|errno| about("without /proc, the path is too long", errno))?;
        bind(socket.as_raw_fd(), &address)?;
        let link = || {
            fs::set_permissions(&draft, Permissions::from_mode(0o600))?;
            listen(&socket, Backlog::MAXALLOWABLE)?;
            let inode = fs::symlink_metadata(&draft)?.ino();
            fs::hard_link(&draft, path).map(|()| inode)
        };
        let inode = link();
        // A mount in the background leaves its folder.
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let _ = fs::remove_file(&draft);
        Ok(Self { socket: Arc::new(socket.into()), path, inode: inode? })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|found| found.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
        let _ = shutdown(self.socket.as_raw_fd(), Shutdown::Both);
    }
}

/// Fails if a suite cannot listen at `path`. Removes a socket there that nobody listens on.
pub fn check_socket(path: &Path) -> Result<()> {
    make_way(path).map_err(|error| about(printable(path), error))
}

fn make_way(path: &Path) -> Result<()> {
    if path.as_os_str().len() > PATH_MAX_BYTES {
        let cause = format_args!("the path of a socket can have at most {PATH_MAX_BYTES} bytes");
        return Err(Error::new(Errno::ENAMETOOLONG, cause));
    }
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Ok(fs::metadata(folder_of(path)).map(drop)?)
        }
        Err(error) => Err(error.into()),
        Ok(found) if !found.file_type().is_socket() => {
            Err(Error::new(Errno::EEXIST, "it exists and is not a socket"))
        }
        Ok(_) => match UnixStream::connect(path) {
            Ok(_) => Err(Error::new(Errno::EADDRINUSE, "the socket is in use by another process")),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                Ok(fs::remove_file(path)?)
            }
            Err(error) => Err(error.into()),
        },
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn check_owner(peer: &UnixStream) -> Result<()> {
    let owner = nix::unistd::geteuid().as_raw();
    if getsockopt(peer, sockopt::PeerCredentials)?.uid() != owner {
        let cause = format_args!("these services belong to another user (uid {owner})");
        return Err(Error::new(Errno::EACCES, cause));
    }
    Ok(())
}

/// Sends a last reply, without waiting for a peer that does not read.
pub fn send_last_reply(peer: &UnixStream, reply: &Result<Reply>) {
    let _ = peer.set_nonblocking(true).and_then(|()| socket::send(peer, reply, &[]));
}
