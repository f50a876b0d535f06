//! One server process, as the supervisor holds it.
//!
//! Two threads wait for it so that the supervisor never does: one passes orders on, and the
//! other turns its reports and its death into events.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;

use crossbeam_channel::{Receiver, Sender, unbounded};
use ipc_channel::ipc::{self, IpcSender};
use keelfs_wire::{Errno, Fault, Service, socket};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::Event;
use crate::control::{self, Descriptor, Order, Role, SERVER_FLAG};

type Delivery = (Order, Vec<Descriptor>);

pub(super) struct Process {
    child: Child,
    orders: Sender<Delivery>,
}

impl Process {
    /// The kernel kills the server when the calling thread ends.
    pub fn spawn(
        service: Service,
        role: Role,
        descriptors: Vec<Descriptor>,
        events: Sender<Event>,
    ) -> io::Result<Self> {
        let meeting_place = meeting_place()?;
        let (socket, theirs) = UnixStream::pair()?;
        let (reports, incoming) = ipc::channel()?;
        // This path is the running program, even after an upgrade has replaced its file.
        let mut child = Command::new("/proc/self/exe")
            .arg0("keelfs")
            .args([SERVER_FLAG, service.name()])
            .env_clear()
            .envs(std::env::vars_os().filter(|(name, _)| name == "LD_LIBRARY_PATH"))
            .env("TMPDIR", meeting_place.path())
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // Out of reach of the terminal's Ctrl-C and Ctrl-Z.
            .process_group(0)
            .spawn()?;
        let pid = Pid::from_raw(child.id() as i32);
        let (orders, queue) = unbounded();
        let _ = orders.send((Order::Boot { role, reports }, descriptors));
        let watcher = thread::Builder::new().name("watcher".into()).spawn(move || {
            let mut outcome = connect(socket, meeting_place, queue);
            while outcome.is_ok() {
                outcome = control::receive(&incoming)
                    .map(|report| drop(events.send(Event::Report(service, report))));
            }
            // The number is still this process's: it is reaped only after the event.
            let _ = kill(pid, Signal::SIGKILL);
            let without_reaping = WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT;
            while waitid(Id::Pid(pid), without_reaping) == Err(Errno::EINTR) {}
            let trouble = outcome.err().filter(|error| !is_hang_up(error));
            let trouble = trouble.map(|error| Fault::from(error).to_string());
            let _ = events.send(Event::Exited { service, trouble });
        });
        if let Err(error) = watcher {
            let _ = child.kill().and_then(|()| child.wait());
            return Err(error);
        }
        Ok(Self { child, orders })
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// An order to a dead process is lost. Its successor starts from the supervisor's state.
    pub fn order(&self, order: Order, descriptors: Vec<Descriptor>) {
        let _ = self.orders.send((order, descriptors));
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
    }

    /// Call it after [`Event::Exited`].
    pub fn reap(mut self) -> io::Result<ExitStatus> {
        self.child.wait()
    }
}

/// A private folder for the endpoint that the server makes. It is the supervisor's, so that a
/// server killed as it starts leaves nothing behind. Memory is preferred: on a busy disk, making
/// a folder can take longer than the rest of a restart.
fn meeting_place() -> io::Result<TempDir> {
    let mut folder = tempfile::Builder::new();
    folder.prefix("keelfs-").permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    folder.tempdir_in("/dev/shm").or_else(|_| folder.tempdir())
}

/// Connects to the server's endpoint, and starts the thread that delivers its orders.
fn connect(socket: UnixStream, place: TempDir, queue: Receiver<Delivery>) -> io::Result<()> {
    let (name, _) = socket::receive::<Result<String, String>>(&socket)?;
    let orders = IpcSender::<Order>::connect(name.map_err(io::Error::other)?)?;
    drop(place);
    // If a delivery fails, the channel closes, and a server that is still alive exits.
    thread::Builder::new().name("orders".into()).spawn(move || {
        queue.iter().try_for_each(|(order, descriptors)| {
            orders.send(order).map_err(control::io_error)?;
            control::send_descriptors(&socket, &descriptors)
        })
    })?;
    Ok(())
}

/// Whether the error only says that the server has died.
fn is_hang_up(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionRefused, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), BrokenPipe | ConnectionRefused | ConnectionReset | UnexpectedEof)
}
