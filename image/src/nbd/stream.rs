//! A socket to an NBD server. Every wait on it has a limit, and heeds [`deadline`].

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::RecvTimeoutError;
use keelfs_base::Errno;
use nix::sys::socket::{
    AddressFamily, MsgFlags, Shutdown, SockFlag, SockType, UnixAddr, connect, recv, send,
    setsockopt, shutdown, socket, sockopt,
};
use nix::sys::time::TimeVal;

use super::address::Endpoint;
use super::deadline;

/// A wait in the kernel ends after this long, for a look at the time.
const SLICE: Duration = Duration::from_millis(100);
/// Less than this is no sign of life, or a server could hold us for ever with single bytes.
const PROGRESS_BYTES: usize = 16 << 10;
/// For a name's addresses to be found and tried.
const TCP_DIAL_TIMEOUT: Duration = Duration::from_secs(60);

/// A clone keeps its own time, so that one can send while another receives.
#[derive(Clone)]
pub(super) struct Stream {
    socket: Arc<OwnedFd>,
    timeout: Duration,
    silent_since: Instant,
    moved_bytes: usize,
}

impl Stream {
    pub(super) fn dial(endpoint: &Endpoint, timeout: Duration) -> io::Result<Self> {
        let socket = match endpoint {
            Endpoint::Unix(_) => {
                socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?
            }
            Endpoint::Own(server) => server.connect()?.into(),
            Endpoint::Tcp { host, port } => dial_tcp(host.clone(), *port, timeout)?.into(),
        };
        let slice = TimeVal::new(0, SLICE.as_micros() as _);
        setsockopt(&socket, sockopt::ReceiveTimeout, &slice)?;
        setsockopt(&socket, sockopt::SendTimeout, &slice)?;
        let socket = Arc::new(socket);
        let mut stream = Self { socket, timeout, silent_since: Instant::now(), moved_bytes: 0 };
        if let Endpoint::Unix(path) = endpoint {
            stream.connect(path)?;
        }
        Ok(stream)
    }

    /// This waits while the server's queue of new clients is full.
    fn connect(&mut self, path: &Path) -> io::Result<()> {
        let address = UnixAddr::new(path)?;
        self.persist(|socket| connect(socket, &address).map(|()| 0)).map(drop)
    }

    /// Begins an exchange, in which silence for `timeout` is `TimedOut`.
    pub(super) fn begin(&mut self, timeout: Duration) {
        (self.timeout, self.silent_since, self.moved_bytes) = (timeout, Instant::now(), 0);
    }

    /// Tells the server that nothing more will come.
    pub(super) fn stop_sending(&self) {
        let _ = shutdown(self.socket.as_raw_fd(), Shutdown::Write);
    }

    /// Whether the server closes its end within `time`. What it still sends is dropped.
    pub(super) fn is_closed_within(&mut self, time: Duration) -> bool {
        let (start, mut dropped) = (Instant::now(), vec![0; PROGRESS_BYTES]);
        while start.elapsed() < time {
            self.begin(time);
            match self.read(&mut dropped) {
                Ok(0) => return true,
                Ok(_) => {}
                Err(error) => return error.kind() == ErrorKind::ConnectionReset,
            }
        }
        false
    }

    fn persist(&mut self, mut call: impl FnMut(i32) -> nix::Result<usize>) -> io::Result<usize> {
        loop {
            deadline::check(self.silent_since)?;
            match call(self.socket.as_raw_fd()) {
                Err(Errno::EAGAIN | Errno::EINTR) => {}
                outcome => {
                    self.moved_bytes += outcome?;
                    if self.moved_bytes >= PROGRESS_BYTES {
                        self.begin(self.timeout);
                    }
                    return Ok(outcome?);
                }
            }
            if self.silent_since.elapsed() > self.timeout {
                let cause = format!("it was silent for {} s", self.timeout.as_secs());
                return Err(io::Error::new(ErrorKind::TimedOut, cause));
            }
        }
    }
}

impl Read for Stream {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.persist(|socket| recv(socket, into, MsgFlags::empty()))
    }
}

impl Write for Stream {
    fn write(&mut self, from: &[u8]) -> io::Result<usize> {
        self.persist(|socket| send(socket, from, MsgFlags::MSG_NOSIGNAL))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The resolver cannot be interrupted, so it gets a thread that can be left behind.
fn dial_tcp(host: String, port: u16, timeout: Duration) -> io::Result<TcpStream> {
    let dial = move || {
        let mut outcome = Err(io::Error::other("its name has no address"));
        for address in (host, port).to_socket_addrs()? {
            outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, timeout));
        }
        outcome.and_then(|stream| stream.set_nodelay(true).map(|()| stream))
    };
    let (done, outcome) = crossbeam_channel::bounded(1);
    std::thread::Builder::new().name("nbd-dial".into()).spawn(move || drop(done.send(dial())))?;
    let start = Instant::now();
    loop {
        match outcome.recv_timeout(SLICE) {
            Ok(outcome) => return outcome,
            Err(RecvTimeoutError::Timeout) if start.elapsed() < TCP_DIAL_TIMEOUT => {
                deadline::check(start)?;
            }
            Err(_) => return Err(Errno::ETIMEDOUT.into()),
        }
    }
}
