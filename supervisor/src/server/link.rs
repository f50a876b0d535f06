//! A new process's way to the supervisor, and what comes over it.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::exit;
use std::sync::Arc;

use ipc_channel::ipc::{IpcOneShotServer, IpcReceiver, IpcSender};
use keelfs_base::{Errno, Error, socket};
use keelfs_sandbox::confine;
use keelfs_wire::{Region, Ring, Shape, file};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::stat::{Mode, umask};

use crate::control::{self, Attachment, Member, Order, Report, Role};

/// The supervisor learns the cause of a death from the last report, not from this.
const EXIT_CODE: i32 = 1;

/// The ends of the supervisor's channels.
pub struct Link {
    pub socket: UnixStream,
    pub orders: IpcReceiver<Order>,
    pub reports: IpcSender<Report>,
}

/// The descriptors of an order, taken in turn.
pub struct Descriptors(std::vec::IntoIter<Vec<OwnedFd>>);

impl Descriptors {
    pub fn receive(socket: &UnixStream) -> io::Result<Self> {
        Ok(Self(control::receive_descriptors(socket)?.into_iter()))
    }

    pub fn pieces(&mut self) -> io::Result<Vec<OwnedFd>> {
        self.0.next().ok_or(Errno::EPROTO.into())
    }

    pub fn next(&mut self) -> io::Result<OwnedFd> {
        self.pieces()?.pop().ok_or(Errno::EPROTO.into())
    }

    pub fn region(&mut self) -> io::Result<Region> {
        Region::map_pieces(self.pieces()?)
    }

    pub fn ring(&mut self, shape: Shape) -> io::Result<Ring> {
        Ring::open(self.region()?, shape)
    }

    pub fn client(&mut self, attachment: Attachment) -> io::Result<(file::ClientId, Ring)> {
        let mut ring = self.ring(file::RING)?;
        if attachment.has_bell {
            ring = ring.with_client_bell(Arc::new(self.next()?.into()));
        }
        Ok((attachment.client, ring))
    }
}

pub fn crash(reports: &IpcSender<Report>, cause: impl Into<Error>) -> ! {
    last_report(reports, Report::Crashing(cause.into()))
}

pub fn last_report(reports: &IpcSender<Report>, report: Report) -> ! {
    let _ = reports.send(report);
    exit(EXIT_CODE)
}

pub fn connect_to_supervisor(member: Member, blocked: SigSet) -> io::Result<(Link, Role)> {
    // If the supervisor is dying already, one of the two messages below fails instead.
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    prctl::set_name(&CString::new(member.name())?)?;
    blocked.thread_set_mask()?;
    confine::close_inherited_descriptors();
    umask(Mode::S_IRWXG | Mode::S_IRWXO);
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let endpoint = IpcOneShotServer::<Order>::new();
    let name = endpoint.as_ref().map(|(_, name)| name).map_err(|error| {
        error
            .raw_os_error()
            .map_or_else(|| Error::new(Errno::EIO, error), |code| Errno::from_raw(code).into())
    });
    socket::send(&socket, &name, &[])?;
    let endpoint = endpoint?.0;
    // The supervisor says that it has connected, for `accept` would not notice its death.
    socket::receive::<()>(&socket)?;
    let first = endpoint.accept().map_err(control::io_error)?;
    // Until now, stdout was the way to the endpoint's folder.
    nix::unistd::dup2_stdout(io::stderr())?;
    // The user's folder may be on a file system that they want to unmount.
    let _ = std::env::set_current_dir("/");
    match first {
        (orders, Order::Boot { role, reports }) => Ok((Link { socket, orders, reports }, role)),
        _ => Err(Errno::EPROTO.into()),
    }
}
