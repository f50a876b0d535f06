//! The process around a server: it takes its orders, confines itself, and runs the main loop.
//!
//! The main thread runs the server. A second thread listens to the supervisor, so that a ping
//! is answered even while the server waits for the disk.

mod gateway;
mod heartbeat;
mod host;
mod link;

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use keelfs_base::{Errno, Error, about};
use keelfs_block_server::BlockServer;
use keelfs_disk_driver::{DiskDriver, Faulty, Injection, Threads, UndoLog, Undoable};
use keelfs_fs_server::FsServer;
use keelfs_image::Disk;
use keelfs_sandbox::confine::{self, Profile};
use keelfs_wire::file::ClientId;
use keelfs_wire::wait::Doorbell;
use keelfs_wire::{Context, ControlPage, Ring, Server, Service, block, disk};
use nix::sys::signal::SigSet;

use crate::control::{self, Enforced, Member, Order, Report, Role};
use heartbeat::Blocking;
use host::ProcessHost;
use link::{Descriptors, Link, connect_to_supervisor, crash};

/// An order that the main thread must carry out between two requests.
enum Command {
    Attach(ClientId, Ring),
    Detach(ClientId),
    Shutdown,
}

/// Returns only if there is no supervisor to tell what has gone wrong.
pub fn run(member: Member) -> Error {
    let blocked = if member == Member::Gateway { gateway::endings() } else { SigSet::empty() };
    let (link, role) = match connect_to_supervisor(member, blocked) {
        Ok(connected) => connected,
        Err(error) => return about(format_args!("{member} has no supervisor"), error),
    };
    let reports = link.reports.clone();
    let for_panics = reports.clone();
    std::panic::set_hook(Box::new(move |panic| {
        crash(&for_panics, io::Error::other(panic.to_string().replace('\n', " ")))
    }));
    let Err(error) = match (member, role) {
        (Member::Server(service), role) => serve(service, link, role).map_err(Error::from),
        (Member::Gateway, Role::Gateway { config, mount_point, volume }) => {
            gateway::serve(link, config, mount_point, volume)
        }
        (Member::Gateway, _) => Err(Errno::EPROTO.into()),
    };
    crash(&reports, error)
}

fn serve(service: Service, link: Link, role: Role) -> io::Result<std::convert::Infallible> {
    let mut given = Descriptors::receive(&link.socket)?;
    let control_page = ControlPage::open(given.region()?);
    let doorbells = Arc::new([given.next()?, given.next()?, given.next()?].map(Doorbell::from));
    let cache = given.region()?;
    let reports = link.reports.clone();
    // Landlock binds a thread and those that it starts. The filter comes when all of them run,
    // because it forbids starting one.
    let landlock = confine::forbid_paths();
    let confine = || confine_and_listen(service, link, landlock, Arc::clone(&doorbells));
    let host =
        Rc::new(ProcessHost::new(service, control_page.clone(), Arc::clone(&doorbells), reports));
    let context = Context { host: host.clone(), control_page: control_page.clone() };
    match role {
        Role::DiskDriver { grant, injection } => {
            let requests = given.ring(disk::RING)?;
            let (disk, mut others) = grant.open(|| given.next())?;
            let undo = given.region().ok().map(UndoLog::open);
            if undo.is_some() || injection.is_some() {
                // They must see every command, in order.
                others.clear();
            }
            let mut workers = Threads::new(wrap(disk, undo, injection, control_page), cache);
            if grant.writes_beside_flushes() {
                workers.allow_early_flushes();
            }
            let bells = Arc::clone(&doorbells);
            workers.add(others, Arc::new(move || bells[service as usize].ring()));
            let commands = confine()?;
            main_loop(&host, DiskDriver::new(context, requests, workers), &commands, |_, _| {})
        }
        Role::BlockServer => {
            let commands = confine()?;
            let (requests, disk) = (given.ring(block::RING)?, given.ring(disk::RING)?);
            let server = BlockServer::start(context, cache, requests, disk);
            main_loop(&host, server, &commands, |_, _| {})
        }
        Role::FsServer { options, clients } => {
            let commands = confine()?;
            let (blocks, sessions) = (given.ring(block::RING)?, given.region()?);
            let clients = clients.into_iter().map(|client| given.client(client));
            let clients = clients.collect::<io::Result<_>>()?;
            let server = FsServer::start(context, cache, blocks, sessions, options, clients)
                .unwrap_or_else(|error| host.last_report(Report::Refused(error)));
            main_loop(&host, server, &commands, |server, command| match command {
                Command::Attach(id, ring) => server.attach(id, ring),
                Command::Detach(id) => server.detach(id),
                Command::Shutdown => host.last_report(Report::ShutDown(server.shutdown())),
            })
        }
        Role::Gateway { .. } => Err(Errno::EPROTO.into()),
    }
}

fn wrap(
    mut disk: Box<dyn Disk>,
    undo: Option<UndoLog>,
    injection: Option<Injection>,
    control_page: ControlPage,
) -> Box<dyn Disk> {
    if let Some(log) = undo {
        disk = Box::new(Undoable { disk, log });
    }
    match injection {
        None => Box::new(Blocking(disk)),
        // This one plays a bug in the driver, not a slow disk.
        Some(injection @ Injection::HangFlush(_)) => {
            Box::new(Faulty { disk: Blocking(disk), injection, control_page })
        }
        Some(injection) => Box::new(Blocking(Faulty { disk, injection, control_page })),
    }
}

fn main_loop<S: Server>(
    host: &ProcessHost,
    mut server: S,
    commands: &Receiver<Command>,
    mut run_command: impl FnMut(&mut S, Command),
) -> ! {
    host.report(Report::Ready);
    loop {
        heartbeat::step();
        if !commands.is_empty() {
            commands.try_iter().for_each(|command| run_command(&mut server, command));
        }
        if !server.poll() {
            let has_work = || server.has_work() || !commands.is_empty();
            host.idle(server.is_awaited(), has_work, || server.prepare_to_sleep());
        }
    }
}

/// Starts the thread that listens to the supervisor, and returns once all are confined.
fn confine_and_listen(
    service: Service,
    link: Link,
    landlock: bool,
    doorbells: Arc<[Doorbell; 3]>,
) -> io::Result<Receiver<Command>> {
    let (commands, queue) = unbounded();
    let (confined, wait_until_confined) = bounded::<()>(0);
    std::thread::Builder::new().spawn(move || {
        let profile =
            if service == Service::DiskDriver { Profile::DiskDriver } else { Profile::Server };
        let seccomp = confine::filter_system_calls(profile);
        let _ = link.reports.send(Report::Confined(Enforced { seccomp, landlock }));
        drop(confined);
        let Err(error) = listen(&link, &commands, &doorbells[service as usize]);
        crash(&link.reports, error)
    })?;
    let _ = wait_until_confined.recv();
    Ok(queue)
}

fn listen(
    link: &Link,
    commands: &Sender<Command>,
    doorbell: &Doorbell,
) -> io::Result<std::convert::Infallible> {
    loop {
        let command = match control::receive(&link.orders)? {
            Order::Ping => {
                let pong = Report::Pong { healthy: heartbeat::take_health() };
                link.reports.send(pong).map_err(control::io_error)?;
                continue;
            }
            Order::Attach(client) => {
                let (id, ring) = Descriptors::receive(&link.socket)?.client(client)?;
                Command::Attach(id, ring)
            }
            Order::Detach(id) => Command::Detach(id),
            Order::Shutdown => Command::Shutdown,
            Order::Boot { .. } => return Err(Errno::EPROTO.into()),
        };
        let _ = commands.send(command);
        doorbell.ring();
    }
}
