//! One server process, as the supervisor holds it.
//!
//! Two threads wait for it so that the supervisor never does: one passes orders on, and the
//! other turns its reports and its death into events.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, unbounded};
use ipc_channel::ipc::{self, IpcSender};
use keelfs_base::{Errno, Error, Result, socket};
use keelfs_sandbox::{Child, Program};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;

use super::Event;
use super::socket_directory::{EndpointFolder, SocketDirectory};
use crate::control::{self, Descriptor, Member, Order, Role, SERVER_FLAG};

/// What a process takes to end after it has hung up, unless it is stuck.
const EXIT_TIME: Duration = Duration::from_millis(5);

type Delivery = (Order, Vec<Descriptor>);

/// What it takes to start a server.
pub(super) struct Launcher {
    program: Program,
    /// An endpoint folder's path leads through it, so each keeps it open.
    directory: Arc<SocketDirectory>,
}

impl Launcher {
    pub fn new() -> Result<Self> {
        control::prepare()?;
        Ok(Self { program: Program::locate()?, directory: Arc::new(SocketDirectory::find()?) })
    }

    /// The kernel kills the server when the calling thread ends.
    pub fn spawn(
        &mut self,
        member: Member,
        role: Role,
        descriptors: Vec<Descriptor>,
        events: Sender<Event>,
    ) -> Result<Process> {
        let mut folder = self.endpoint_folder()?;
        let (socket, theirs) = UnixStream::pair()?;
        let (reports, incoming) = ipc::channel()?;
        let (arguments, directory) = ([SERVER_FLAG, member.name()], Arc::clone(&self.directory));
        let child = self.program.spawn(
            &arguments,
            [theirs.as_fd(), directory.as_fd()],
            Some(&folder.theirs),
        )?;
        let pid = child.pid();
        let (orders, queue) = unbounded();
        let _ = orders.send((Order::Boot { role, reports }, descriptors));
        let watcher = thread::Builder::new().name("watcher".into()).spawn(move || {
            let mut outcome = connect(socket, &mut folder, queue);
            let is_connected = outcome.is_ok();
            // A server that may still be making its endpoint must die before the folder goes.
            let folder = Some((folder, directory)).filter(|_| !is_connected);
            while outcome.is_ok() {
                outcome = control::receive(&incoming)
                    .map(|report| drop(events.send(Event::Report(member, report))));
            }
            // The number is still this process's: it is reaped only after the event.
            let _ = kill(pid, Signal::SIGKILL);
            await_death(pid, member == Member::Gateway && is_connected);
            drop((folder, incoming));
            let trouble = outcome.err().filter(|error| !is_hang_up(error)).map(Error::from);
            let _ = events.send(Event::Exited { member, trouble });
        });
        if let Err(error) = watcher {
            child.kill();
            await_death(pid, false);
            child.try_reap();
            return Err(error.into());
        }
        Ok(Process { child, orders })
    }

    /// The place may have been removed, or have filled up.
    fn endpoint_folder(&mut self) -> Result<EndpointFolder> {
        self.directory.endpoint_folder().or_else(|_| {
            self.directory = Arc::new(SocketDirectory::find()?);
            Ok(self.directory.endpoint_folder()?)
        })
    }
}

pub(super) struct Process {
    child: Child,
    orders: Sender<Delivery>,
}

impl Process {
    pub fn pid(&self) -> u32 {
        self.child.pid().as_raw() as u32
    }

    /// An order to a dead process is lost. Its successor starts from the supervisor's state.
    pub fn order(&self, order: Order, descriptors: Vec<Descriptor>) {
        let _ = self.orders.send((order, descriptors));
    }

    pub fn kill(&mut self) {
        self.child.kill();
    }

    /// Call it after [`Event::Exited`].
    pub fn into_child(self) -> Child {
        self.child
    }
}

/// A gateway's notifier can be stuck in the kernel until the successor answers a request. The
/// hang-up has shown that its other threads are gone, so it `may_linger`.
fn await_death(pid: Pid, may_linger: bool) {
    let mut flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT;
    flags.set(WaitPidFlag::WNOHANG, may_linger);
    let start = Instant::now();
    loop {
        match waitid(Id::Pid(pid), flags) {
            Err(Errno::EINTR) => {}
            Ok(WaitStatus::StillAlive) if start.elapsed() < EXIT_TIME => {
                thread::sleep(EXIT_TIME / 100)
            }
            _ => return,
        }
    }
}

/// Connects to the server's endpoint, and starts the thread that delivers its orders.
fn connect(
    socket: UnixStream,
    folder: &mut EndpointFolder,
    queue: Receiver<Delivery>,
) -> io::Result<()> {
    let (name, _) = socket::receive::<Result<String>>(&socket)?;
    let name = name.map_err(|error| match error.cause() {
        Some(_) => io::Error::other(error),
        None => error.errno().into(),
    })?;
    let orders = IpcSender::<Order>::connect(folder.find(name.as_ref())?.display().to_string())?;
    socket::send(&socket, &(), &[])?;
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
