//! How `keelfs unmount` learns that the image is clean, and whether it is.
//!
//! The supervisor listens on an abstract socket that is named after the mount's device number. It
//! takes no request there. When the mount has gone it greets those who wait, and when the suite has
//! stopped it tells them the outcome, and then any warning that they may have missed.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use keelfs_base::{DeviceId, Errno, Error, Result, socket};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{Pid, geteuid};

use crate::process::streams::complain;

/// The last mount with this number may not have noticed its end yet.
const BIND_TRIES: u32 = 200;
const BIND_PAUSE: Duration = Duration::from_millis(5);

fn address(DeviceId { major, minor }: DeviceId) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("keelfs/mount/{major}:{minor}"))
}

pub(super) struct OutcomeListener(UnixListener);

impl OutcomeListener {
    /// Without it, `keelfs unmount` waits for the image's lock instead.
    pub fn bind(mount: DeviceId) -> Option<Self> {
        for _ in 0..BIND_TRIES {
            match address(mount).and_then(|address| UnixListener::bind_addr(&address)) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                    std::thread::sleep(BIND_PAUSE)
                }
                outcome => return outcome.ok().map(Self),
            }
        }
        None
    }

    /// Gives up the name, which the next mount may need.
    pub fn begin(self) -> Waiters {
        let _ = self.0.set_nonblocking(true);
        let is_trusted = |peer: &UnixStream| {
            getsockopt(peer, PeerCredentials)
                .is_ok_and(|it| [0, geteuid().as_raw()].contains(&it.uid()))
        };
        let peers = self.0.incoming().map_while(io::Result::ok).filter(is_trusted);
        Waiters(peers.filter(|peer| socket::send(peer, &true, &[]).is_ok()).collect())
    }
}

pub(super) struct Waiters(Vec<UnixStream>);

impl Waiters {
    /// They are hung up on by the exit of the process.
    pub fn tell(self, outcome: &Result<()>, warning: Option<&str>) {
        for peer in self.0 {
            let _ = socket::send(&peer, outcome, &[]);
            warning.inspect(|warning| _ = socket::send(&peer, warning, &[]));
            std::mem::forget(peer);
        }
    }
}

/// The other end.
pub(super) struct OutcomeClient {
    socket: UnixStream,
    /// `None` if it is in another namespace of processes.
    pub supervisor: Option<Pid>,
}

impl OutcomeClient {
    /// Anyone can take an abstract name, so the listener must be the mount's `owner`.
    pub fn connect(mount: DeviceId, owner: u32) -> Option<Self> {
        let socket = UnixStream::connect_addr(&address(mount).ok()?).ok()?;
        let peer = getsockopt(&socket, PeerCredentials).ok().filter(|peer| peer.uid() == owner)?;
        Some(Self { socket, supervisor: (peer.pid() > 0).then(|| Pid::from_raw(peer.pid())) })
    }

    pub fn begins_within(&self, milliseconds: u16) -> bool {
        use nix::poll::{PollFd, PollFlags, poll};
        poll(
            &mut [PollFd::new(std::os::fd::AsFd::as_fd(&self.socket), PollFlags::POLLIN)],
            milliseconds,
        ) != Ok(0)
    }

    pub fn outcome(self) -> Result<()> {
        let told =
            socket::receive::<bool>(&self.socket).and_then(|_| socket::receive(&self.socket));
        let died = |_| Error::new(Errno::EIO, "keelfs died before the image was clean");
        let (outcome, _) = told.map_err(died)?;
        if let Ok((warning, _)) = socket::receive::<String>(&self.socket) {
            complain(format_args!("warning: {warning}"));
        }
        let _ = io::copy(&mut &self.socket, &mut io::sink());
        outcome
    }
}
