//! The standard streams as a parent may leave them: closed, full, or set not to block.

use std::fmt::Display;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use keelfs_base::{Errno, Result, about};
use nix::poll::{PollFd, PollFlags, poll};

/// How soon a wait for a full stream notices a signal.
const SLICE_MILLISECONDS: u16 = 500;

static IS_STOPPING: AtomicBool = AtomicBool::new(false);

/// Before `main`, Rust puts a working /dev/null in place of a closed stream, so that output
/// would be lost without a word. This runs earlier.
#[allow(unsafe_code)]
#[used]
#[unsafe(link_section = ".init_array")]
static PLUG_CLOSED_STREAMS: extern "C" fn() = plug_closed_streams;

/// Takes the number of each closed stream with a descriptor that fails when it is used.
#[allow(unsafe_code)]
extern "C" fn plug_closed_streams() {
    for (stream, wrong_way) in [(0, libc::O_WRONLY), (1, libc::O_RDONLY), (2, libc::O_RDONLY)] {
        // SAFETY: the paths are C strings, and `open` takes the lowest free number, this one.
        unsafe {
            if libc::fcntl(stream, libc::F_GETFD) < 0
                && libc::open(c"/dev/null".as_ptr(), wrong_way) < 0
            {
                libc::open(c"/".as_ptr(), libc::O_RDONLY);
            }
        }
    }
}

/// Writes one line of results to stdout.
pub fn print(line: impl Display) -> Result<()> {
    let written = write_all(io::stdout().as_fd(), format!("{line}\n").as_bytes());
    written.map_err(|error| about("cannot write to standard output", error))
}

/// Writes one line to stderr, in one piece.
pub fn complain(message: impl Display) {
    let _ = write_all(io::stderr().as_fd(), format!("keelfs: {message}\n").as_bytes());
}

/// From now on, a stream that stays full is an error.
pub(super) fn stop_waiting() {
    IS_STOPPING.store(true, Relaxed);
}

/// Waits for a reader, unless keelfs has been told to stop. Unlike std, it reports `EBADF`.
pub fn write_all(stream: BorrowedFd<'_>, bytes: &[u8]) -> io::Result<()> {
    // A pipe that is ready takes this much without blocking.
    for mut piece in bytes.chunks(libc::PIPE_BUF) {
        while !piece.is_empty() {
            let outcome =
                match poll(&mut [PollFd::new(stream, PollFlags::POLLOUT)], SLICE_MILLISECONDS) {
                    Ok(0) if IS_STOPPING.load(Relaxed) => return Err(Errno::EINTR.into()),
                    Ok(0) => continue,
                    _ => nix::unistd::write(stream, piece),
                };
            match outcome {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(len) => piece = &piece[len..],
                Err(Errno::EAGAIN | Errno::EINTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
    }
    Ok(())
}

pub fn stderr_has_room() -> bool {
    poll(&mut [PollFd::new(io::stderr().as_fd(), PollFlags::POLLOUT)], 0u16) == Ok(1)
}

/// Returns when there can be no more input, with its first bytes.
pub fn read_stdin_to_end(kept_max_bytes: usize) -> Vec<u8> {
    let (stdin, mut buffer, mut kept) = (io::stdin(), [0; 4096], Vec::new());
    loop {
        match nix::unistd::read(&stdin, &mut buffer) {
            Ok(len @ 1..) => kept.extend(&buffer[..len.min(kept_max_bytes - kept.len())]),
            Err(Errno::EINTR) => {}
            Err(Errno::EAGAIN) => {
                let _ = poll(&mut [PollFd::new(stdin.as_fd(), PollFlags::POLLIN)], None::<u16>);
            }
            Ok(0) | Err(_) => return kept,
        }
    }
}
