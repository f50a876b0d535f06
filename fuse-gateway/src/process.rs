//! A mount from its start to its end.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use fuser::{Config, MountOption, Notifier, Session, SessionACL, SessionUnmounter};
use libfs::raw::wire::{Errno, Fault, Printable, Result};
use libfs::raw::{Channel, SocketTransport, Transport};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::dispatch::Callbacks;
use crate::front::{Connection, Front};
use crate::gateway::{Gateway, lock};
use crate::watcher::Watcher;

const DEVICE: &str = "/dev/fuse";

pub struct Options<'a> {
    pub directory: &'a Path,
    /// What `mount` and `df` show as the source.
    pub name: &'a str,
    /// Let every user in, with permissions enforced. Otherwise only the mounting user may
    /// enter, and acts as root.
    pub allow_other: bool,
}

/// A mount that two threads are serving. It belongs in a process of its own, whose exit is
/// what cuts off the programs that still use the mount.
pub struct Mounted {
    front: Arc<Front>,
    notifier: Notifier,
    unmounter: SessionUnmounter,
    server: JoinHandle<io::Result<()>>,
    watcher: JoinHandle<Result<()>>,
    stop_watcher: Arc<AtomicBool>,
    /// Each becomes readable when one of the threads ends.
    endings: [io::PipeReader; 2],
}

impl Mounted {
    /// `services` is a connection to the supervisor that is not attached yet.
    pub fn start(services: UnixStream, options: &Options<'_>) -> Result<Self> {
        let transport: Arc<dyn Transport> = Arc::new(SocketTransport::attach(services)?);
        let mut gateway = Gateway::new(Channel::new(transport.clone()), options.allow_other)?;
        let (volume, watcher) = (gateway.volume()?, Watcher::start(&mut gateway)?);
        let front = Arc::new(Front::new(gateway, volume.root, transport));

        let config = config(options, volume.read_only.is_some());
        let mut session = Session::new(Callbacks(front.clone()), options.directory, &config)
            .map_err(|error| cannot_mount(options.directory, &error))?;
        let (notifier, unmounter) = (session.notifier(), session.unmount_callable());
        let device = session.as_fd().try_clone_to_owned()?;
        front.connection.get_or_init(|| Connection { device, notifier: notifier.clone() });

        let stop_watcher = Arc::new(AtomicBool::new(false));
        let watched = (front.clone(), notifier.clone(), stop_watcher.clone());
        let (server, server_ended) = spawn(move || session.run())?;
        let (watcher, watcher_ended) =
            spawn(move || watcher.run(&watched.0, &watched.1, &watched.2))?;
        let endings = [server_ended, watcher_ended];
        Ok(Self { front, notifier, unmounter, server, watcher, stop_watcher, endings })
    }

    /// Serves until the file system is unmounted or one of `stop` is readable. Afterwards it
    /// is unmounted, and fs-server has all that was written to it.
    pub fn serve_until(mut self, stop: &[BorrowedFd<'_>]) -> Result<()> {
        let awaited = self.endings.iter().map(AsFd::as_fd).chain(stop.iter().copied());
        let mut awaited: Vec<_> = awaited.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        while poll(&mut awaited, PollTimeout::NONE) == Err(Errno::EINTR) {}
        let server_has_ended = awaited[0].any() == Some(true);

        // The watcher may be waiting in the kernel for an answer, so it must end first.
        self.stop_watcher.store(true, SeqCst);
        self.front.wake_watcher();
        let panicked = || Fault::new(Errno::EIO, "a thread of the gateway panicked");
        let watched = self.watcher.join().unwrap_or_else(|_| Err(panicked()));
        if server_has_ended {
            return Ok(self.server.join().map_err(|_| panicked())??).and(watched);
        }
        write_back_mappings(&self.front, &self.notifier);
        self.unmounter.unmount()?;
        watched
    }
}

/// Only a mapped file has pages that we have not seen. The kernel writes a page that it drops.
fn write_back_mappings(front: &Front, notifier: &Notifier) {
    let gateway = lock(&front.gateway);
    let open = gateway.inodes.all().filter(|(_, known)| known.opens > 0);
    let open: Vec<_> = open.map(|(ino, _)| front.numbering.kernel(ino)).collect();
    drop(gateway);
    for node in open {
        let _ = notifier.inval_inode(node, 0, 0);
    }
}

fn spawn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<(JoinHandle<T>, io::PipeReader)> {
    let (ended, alive) = io::pipe()?;
    let thread = thread::Builder::new().spawn(move || {
        let _alive = alive;
        work()
    })?;
    Ok((thread, ended))
}

fn config(options: &Options<'_>, is_read_only: bool) -> Config {
    let mut config = Config::default();
    // An image is untrusted, so its devices and setuid programs get no power over the host.
    config.mount_options = vec![
        MountOption::FSName(options.name.to_owned()),
        MountOption::Subtype("keelfs".to_owned()),
        MountOption::NoDev,
        MountOption::NoSuid,
        MountOption::NoAtime,
        if is_read_only { MountOption::RO } else { MountOption::RW },
    ];
    if options.allow_other {
        config.acl = SessionACL::All;
        config.mount_options.push(MountOption::DefaultPermissions);
    }
    config
}

fn cannot_mount(directory: &Path, error: &io::Error) -> Fault {
    let cause = match std::fs::File::options().read(true).write(true).open(DEVICE) {
        Err(error) => format!("{DEVICE}: {}", Fault::from(error)),
        Ok(_) => error.to_string().trim().replace('\n', "; "),
    };
    let directory = Printable(directory.as_os_str().as_bytes());
    Fault::new(Errno::EIO, format_args!("cannot mount on {directory}: {cause}"))
}
