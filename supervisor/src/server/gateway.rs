//! The process around the FUSE gateway.
//!
//! Unlike a server it outlives the supervisor, for the moment that it takes to remove the mount.

use std::io;
use std::process::exit;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use ipc_channel::ipc::{IpcReceiver, IpcSender};
use keelfs_base::Result;
use keelfs_fuse_gateway::mounting::MountPoint;
use keelfs_fuse_gateway::{
    Command, Device, Ending, Host, ImageFile, MountConfig, RecoveryState, Resources,
};
use keelfs_image::Extent;
use keelfs_wire::wait::Doorbell;
use keelfs_wire::{ControlPage, Notice, file};
use nix::sys::signal::{SigSet, Signal};

use super::heartbeat;
use super::link::{Descriptors, Link, last_report};
use crate::control::{self, Order, Report};

#[derive(Default)]
struct Commands {
    is_to_finish: AtomicBool,
    is_orphaned: AtomicBool,
}

struct Process {
    commands: Arc<Commands>,
    reports: IpcSender<Report>,
}

impl Host for Process {
    fn command(&self) -> Command {
        match (self.commands.is_orphaned.load(SeqCst), self.commands.is_to_finish.load(SeqCst)) {
            (true, _) => Command::Abandon,
            (_, true) => Command::Finish,
            _ => Command::Serve,
        }
    }

    fn step(&self) {
        heartbeat::step();
    }

    fn wait(&self, wait: &mut dyn FnMut()) {
        heartbeat::waiting(wait);
    }

    fn ready(&self) {
        let _ = self.reports.send(Report::Ready);
    }

    fn finished(&self) {
        let _ = self.reports.send(Report::MountFinished);
    }

    fn warn(&self, cause: &str) {
        let _ = self.reports.send(Report::Notice(Notice::Warning(cause.into())));
    }
}

/// A service manager signals every process of a job, not only the first.
pub(super) fn endings() -> SigSet {
    SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP])
}

pub(super) fn serve(
    link: Link,
    config: MountConfig,
    mount_point: Option<MountPoint>,
    volume: Option<Extent>,
) -> Result<std::convert::Infallible> {
    let mut given = Descriptors::receive(&link.socket)?;
    nix::sys::prctl::set_pdeathsig(None)?;
    let device = Arc::new(Device::from(given.next()?));
    let resources = Resources {
        device: Arc::clone(&device),
        config,
        state: RecoveryState::open(given.region()?),
        control_page: ControlPage::open(given.region()?),
        ring: given.ring(file::RING)?,
        sync_ring: given.ring(file::RING)?,
        server_bell: Arc::new(given.next()?.into()),
        own_bell: Arc::new(given.next()?.into()),
        host_cache: match volume {
            Some(Extent { offset, len }) => ImageFile::new(given.next()?, offset, len),
            None => None,
        }
        .map(|file| Box::new(file) as _),
    };
    let process = Process { commands: Arc::default(), reports: link.reports.clone() };
    let (commands, bell) = (Arc::clone(&process.commands), Arc::clone(&resources.own_bell));
    let reports = link.reports.clone();
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        while endings().wait().is_ok() {
            let _ = reports.send(Report::AskedToStop);
        }
    })?;
    std::thread::Builder::new().name("orders".into()).spawn(move || {
        let Link { socket: _socket, orders, reports } = link;
        let _ = listen(&orders, &reports, &commands, &bell);
        commands.is_orphaned.store(true, SeqCst);
        bell.ring();
    })?;
    if keelfs_fuse_gateway::serve(resources, &process)? == Ending::Unmounted {
        last_report(&process.reports, Report::Unmounted);
    }
    let found = mount_point.map(|mount_point| mount_point.find(&device));
    drop(device);
    let _ = found.map(|found| found.remove());
    exit(1)
}

fn listen(
    orders: &IpcReceiver<Order>,
    reports: &IpcSender<Report>,
    commands: &Commands,
    bell: &Doorbell,
) -> io::Result<()> {
    loop {
        if let Order::Shutdown = control::receive(orders)? {
            commands.is_to_finish.store(true, SeqCst);
            bell.ring();
        } else {
            reports
                .send(Report::Pong { healthy: heartbeat::take_health() })
                .map_err(control::io_error)?;
        }
    }
}
