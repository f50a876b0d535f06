//! The process around a server: it takes its orders, confines itself, and runs the main loop.
//!
//! The main thread runs the server. A second thread listens to the supervisor, so that a ping
//! is answered even while the server waits for the disk.

mod confine;
mod host;
mod vitals;

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::exit;
use std::rc::Rc;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use ipc_channel::ipc::{IpcOneShotServer, IpcReceiver, IpcSender};
use keelfs_block_server::BlockServer;
use keelfs_disk_driver::{Disk, DiskDriver, Faulty, Injection, UndoLog, Undoable};
use keelfs_fs_server::FsServer;
use keelfs_wire::file::ClientId;
use keelfs_wire::wait::Doorbell;
use keelfs_wire::{
    Board, Context, Errno, Fault, Region, Ring, Server, Service, Shape, block, disk, file, socket,
};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::stat::{Mode, umask};

use crate::control::{self, Enforced, Order, Report, Role};
use host::ProcessHost;
use vitals::Patient;

/// The supervisor learns the cause of a death from the last report, not from this.
const EXIT_CODE: i32 = 1;

/// An order that the main thread must carry out between two requests.
enum Errand {
    Attach(ClientId, Ring),
    Detach(ClientId),
    Shutdown,
}

/// The ends of the supervisor's channels.
struct Link {
    socket: UnixStream,
    orders: IpcReceiver<Order>,
    reports: IpcSender<Report>,
}

/// The descriptors of an order, taken in turn.
struct Descriptors(std::vec::IntoIter<Vec<OwnedFd>>);

impl Descriptors {
    fn receive(socket: &UnixStream) -> io::Result<Self> {
        Ok(Self(control::receive_descriptors(socket)?.into_iter()))
    }

    fn pieces(&mut self) -> io::Result<Vec<OwnedFd>> {
        self.0.next().ok_or(Errno::EPROTO.into())
    }

    fn next(&mut self) -> io::Result<OwnedFd> {
        self.pieces()?.pop().ok_or(Errno::EPROTO.into())
    }

    fn region(&mut self) -> io::Result<Region> {
        Region::map_pieces(self.pieces()?)
    }

    fn ring(&mut self, shape: Shape) -> io::Result<Ring> {
        Ring::open(self.region()?, shape)
    }
}

pub fn run(service: Service) -> ! {
    let (link, role) = meet_supervisor(service).unwrap_or_else(|error| {
        crate::output::complain(format_args!("{service} has no supervisor: {error}"));
        exit(EXIT_CODE)
    });
    let reports = link.reports.clone();
    let for_panics = reports.clone();
    std::panic::set_hook(Box::new(move |panic| {
        crash(&for_panics, io::Error::other(panic.to_string().replace('\n', " ")))
    }));
    let Err(error) = serve(service, link, role);
    crash(&reports, error)
}

fn crash(reports: &IpcSender<Report>, cause: io::Error) -> ! {
    last_report(reports, Report::Crashing(cause.into()))
}

fn last_report(reports: &IpcSender<Report>, report: Report) -> ! {
    let _ = reports.send(report);
    exit(EXIT_CODE)
}

fn meet_supervisor(service: Service) -> io::Result<(Link, Role)> {
    // If the supervisor is dead already, the first message fails instead.
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    prctl::set_name(&CString::new(service.name())?)?;
    SigSet::empty().thread_set_mask()?;
    confine::close_inherited_descriptors();
    umask(Mode::S_IRWXG | Mode::S_IRWXO);
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let endpoint = IpcOneShotServer::<Order>::new();
    let name = endpoint.as_ref().map(|(_, name)| name).map_err(|error| {
        error
            .raw_os_error()
            .map_or_else(|| Fault::new(Errno::EIO, error), |code| Errno::from_raw(code).into())
    });
    socket::send(&socket, &name, &[])?;
    let first = endpoint?.0.accept().map_err(control::io_error)?;
    // Until now, stdout was the way to the endpoint's folder.
    nix::unistd::dup2_stdout(io::stderr())?;
    match first {
        (orders, Order::Boot { role, reports }) => Ok((Link { socket, orders, reports }, role)),
        _ => Err(Errno::EPROTO.into()),
    }
}

fn serve(service: Service, link: Link, role: Role) -> io::Result<std::convert::Infallible> {
    let mut given = Descriptors::receive(&link.socket)?;
    let board = Board::open(given.region()?);
    let doorbells = Arc::new([given.next()?, given.next()?, given.next()?].map(Doorbell::from));
    let cache = given.region()?;
    let reports = link.reports.clone();
    let errands = confine_and_listen(service, link, Arc::clone(&doorbells))?;
    let host = Rc::new(ProcessHost::new(service, board.clone(), doorbells, reports));
    let context = Context { host: host.clone(), board: board.clone() };
    match role {
        Role::DiskDriver { grant, injection } => {
            let requests = given.ring(disk::RING)?;
            let mut disk = grant.open(given.next()?);
            if let Ok(log) = given.region() {
                disk = Box::new(Undoable { disk, log: UndoLog::open(log) });
            }
            let disk: Box<dyn Disk> = match injection {
                None => Box::new(Patient(disk)),
                // This one plays a bug in the driver, not a slow disk.
                Some(injection @ Injection::HangFlush(_)) => {
                    Box::new(Faulty { disk: Patient(disk), injection, board })
                }
                Some(injection) => Box::new(Patient(Faulty { disk, injection, board })),
            };
            main_loop(&host, DiskDriver::new(context, cache, requests, disk), &errands, |_, _| {})
        }
        Role::BlockServer => {
            let (requests, disk) = (given.ring(block::RING)?, given.ring(disk::RING)?);
            let server = BlockServer::start(context, cache, requests, disk);
            main_loop(&host, server, &errands, |_, _| {})
        }
        Role::FsServer { options, clients } => {
            let (blocks, sessions) = (given.ring(block::RING)?, given.region()?);
            let clients = clients.into_iter().map(|id| Ok((id, given.ring(file::RING)?)));
            let clients = clients.collect::<io::Result<_>>()?;
            let server = FsServer::start(context, cache, blocks, sessions, options, clients)
                .unwrap_or_else(|fault| host.last_report(Report::Refused(fault)));
            main_loop(&host, server, &errands, |server, errand| match errand {
                Errand::Attach(id, ring) => server.attach(id, ring),
                Errand::Detach(id) => server.detach(id),
                Errand::Shutdown => host.last_report(Report::ShutDown(server.shutdown())),
            })
        }
    }
}

fn main_loop<S: Server>(
    host: &ProcessHost,
    mut server: S,
    errands: &Receiver<Errand>,
    mut run_errand: impl FnMut(&mut S, Errand),
) -> ! {
    host.report(Report::Ready);
    loop {
        vitals::step();
        if !errands.is_empty() {
            errands.try_iter().for_each(|errand| run_errand(&mut server, errand));
        }
        if !server.poll() {
            host.idle(|| server.has_work() || !errands.is_empty(), || server.prepare_to_sleep());
        }
    }
}

/// Starts the thread that listens to the supervisor, and returns once both are confined.
fn confine_and_listen(
    service: Service,
    link: Link,
    doorbells: Arc<[Doorbell; 3]>,
) -> io::Result<Receiver<Errand>> {
    // Landlock binds a thread and those that it starts. The filter comes second, and from the
    // new thread, because it forbids starting one.
    let landlock = confine::forbid_paths();
    let (errands, queue) = unbounded();
    let (confined, wait_until_confined) = bounded::<()>(0);
    std::thread::Builder::new().spawn(move || {
        let seccomp = confine::filter_system_calls(service);
        let _ = link.reports.send(Report::Confined(Enforced { seccomp, landlock }));
        drop(confined);
        let Err(error) = listen(&link, &errands, &doorbells[service as usize]);
        crash(&link.reports, error)
    })?;
    let _ = wait_until_confined.recv();
    Ok(queue)
}

fn listen(
    link: &Link,
    errands: &Sender<Errand>,
    doorbell: &Doorbell,
) -> io::Result<std::convert::Infallible> {
    loop {
        let errand = match control::receive(&link.orders)? {
            Order::Ping => {
                let pong = Report::Pong { healthy: vitals::take_health() };
                link.reports.send(pong).map_err(control::io_error)?;
                continue;
            }
            Order::Attach(id) => {
                Errand::Attach(id, Descriptors::receive(&link.socket)?.ring(file::RING)?)
            }
            Order::Detach(id) => Errand::Detach(id),
            Order::Shutdown => Errand::Shutdown,
            Order::Boot { .. } => return Err(Errno::EPROTO.into()),
        };
        let _ = errands.send(errand);
        doorbell.ring();
    }
}
