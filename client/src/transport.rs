//! How a channel reaches the services: a socket in the product, direct calls in the simulator.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use keelfs_base::{Errno, Error, Result, socket};
use keelfs_wire::admin::{MountTable, VolumeId};
use keelfs_wire::wait::{Doorbell, Poller};
use keelfs_wire::{Region, Ring, Ticket, admin, file};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// How often a sleeping client looks whether the supervisor is still there.
const LIVENESS_INTERVAL: Duration = Duration::from_millis(250);

pub trait Transport: Send + Sync {
    fn ring(&self) -> &Ring;

    /// Tells fs-server that a request was submitted.
    fn notify(&self);

    /// Waits until `ticket` is complete, however often servers are restarted. Fails only if
    /// the services are gone for good.
    fn wait_for_reply(&self, ticket: Ticket, poller: &mut Poller) -> Result<()>;

    /// Waits while [`Ring::events`] is `seen`, for at most `timeout`. It may return early.
    fn wait_for_event(&self, seen: u32, timeout: Duration) -> Result<()>;

    fn admin(&self, request: &admin::Request) -> Result<admin::Reply>;

    /// The volumes that are mounted in this one's tree.
    fn mounts(&self) -> MountTable {
        MountTable::default()
    }

    /// Becomes a client of one of those.
    fn attach_to(&self, _: VolumeId) -> Result<Arc<dyn Transport>> {
        Err(Errno::ENODEV.into())
    }
}

pub struct SocketTransport {
    socket: UnixStream,
    /// Held from an admin request until its reply.
    conversation: Mutex<()>,
    ring: Ring,
    doorbell: Doorbell,
    mounts: MountTable,
    /// Set once the supervisor is known to be gone, so that later calls fail at once.
    hung_up: AtomicBool,
}

impl SocketTransport {
    /// Becomes a client of the supervisor at the other end of `socket`.
    pub fn attach(socket: UnixStream) -> Result<Self> {
        let attach = admin::Request::Attach { version: admin::PROTOCOL_VERSION };
        let (admin::Reply::Attached { mounts }, descriptors) = converse(&socket, &attach)? else {
            return Err(Errno::EPROTO.into());
        };
        let [ring, doorbell] =
            <[OwnedFd; 2]>::try_from(descriptors).map_err(|_| Error::from(Errno::EMFILE))?;
        let ring = Ring::open(Region::map(ring)?, file::RING)?;
        let (conversation, hung_up) = Default::default();
        Ok(Self { socket, conversation, ring, doorbell: doorbell.into(), mounts, hung_up })
    }

    fn check_liveness(&self) -> Result<()> {
        let mut socket = [PollFd::new(self.socket.as_fd(), PollFlags::empty())];
        match poll(&mut socket, PollTimeout::ZERO) {
            Ok(1) => {
                self.hung_up.store(true, Relaxed);
                Err(gone())
            }
            _ => Ok(()),
        }
    }
}

fn gone() -> Error {
    Error::new(Errno::ENOTCONN, "the keelfs services have stopped")
}

fn converse(socket: &UnixStream, request: &admin::Request) -> Result<(admin::Reply, Vec<OwnedFd>)> {
    // A supervisor that refuses a client says why and hangs up, so read even if this fails.
    let _ = socket::send(socket, request, &[]);
    let (reply, descriptors) =
        socket::receive::<Result<admin::Reply>>(socket).map_err(|_| gone())?;
    Ok((reply?, descriptors))
}

impl Transport for SocketTransport {
    fn ring(&self) -> &Ring {
        &self.ring
    }

    fn notify(&self) {
        if self.ring.take_server_sleep() {
            self.doorbell.ring();
        }
    }

    fn wait_for_reply(&self, ticket: Ticket, poller: &mut Poller) -> Result<()> {
        if self.hung_up.load(Relaxed) && !self.ring.is_complete(ticket) {
            return Err(gone());
        }
        if poller.poll_for_reply(|| self.ring.is_complete(ticket)) {
            return Ok(());
        }
        loop {
            self.ring.sleep_for_reply(ticket, LIVENESS_INTERVAL);
            if self.ring.is_complete(ticket) {
                return Ok(());
            }
            self.check_liveness()?;
        }
    }

    fn wait_for_event(&self, seen: u32, timeout: Duration) -> Result<()> {
        self.ring.sleep_for_event(seen, timeout.min(LIVENESS_INTERVAL));
        if self.ring.events() == seen { self.check_liveness() } else { Ok(()) }
    }

    fn admin(&self, request: &admin::Request) -> Result<admin::Reply> {
        let _turn = crate::locked(&self.conversation);
        Ok(converse(&self.socket, request)?.0)
    }

    fn mounts(&self) -> MountTable {
        self.mounts.clone()
    }

    fn attach_to(&self, volume: VolumeId) -> Result<Arc<dyn Transport>> {
        let _turn = crate::locked(&self.conversation);
        let (_, mut descriptors) = converse(&self.socket, &admin::Request::Connect(volume))?;
        let other = Self::attach(descriptors.pop().ok_or(Errno::EMFILE)?.into())?;
        if self.ring.is_observer() {
            other.ring.mark_as_observer();
        }
        Ok(Arc::new(other))
    }
}
