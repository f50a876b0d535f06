//! Messages with descriptors attached, over a Unix stream socket.
#![allow(unsafe_code)]

use std::io::{self, IoSlice, IoSliceMut, Read};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Errno, decode, encode};

const MESSAGE_MAX_BYTES: usize = 1 << 20;
/// The kernel's own limit, so that no descriptor is ever cut off and leaked.
const MAX_DESCRIPTORS: usize = 253;

pub fn send(
    socket: &UnixStream,
    message: &impl Serialize,
    descriptors: &[BorrowedFd<'_>],
) -> io::Result<()> {
    let mut body = Vec::new();
    encode(message, &mut body);
    let frame = [&(body.len() as u32).to_le_bytes()[..], &body].concat();
    let raw: Vec<RawFd> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    let rights = [ControlMessage::ScmRights(&raw)];
    let mut sent = 0;
    while sent < frame.len() {
        let control = if sent == 0 && !raw.is_empty() { &rights[..] } else { &[] };
        let rest = [IoSlice::new(&frame[sent..])];
        match sendmsg::<()>(socket.as_raw_fd(), &rest, control, MsgFlags::MSG_NOSIGNAL, None) {
            Ok(len) => sent += len,
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

/// Waits for one message. A closed socket is `UnexpectedEof`.
pub fn receive<T: DeserializeOwned>(socket: &UnixStream) -> io::Result<(T, Vec<OwnedFd>)> {
    receive_up_to(socket, MESSAGE_MAX_BYTES)
}

pub fn receive_up_to<T: DeserializeOwned>(
    mut socket: &UnixStream,
    max_bytes: usize,
) -> io::Result<(T, Vec<OwnedFd>)> {
    let mut length = [0; 4];
    let mut control = nix::cmsg_space!([RawFd; MAX_DESCRIPTORS]);
    let mut descriptors = Vec::new();
    let received = loop {
        let into = &mut [IoSliceMut::new(&mut length)];
        let flags = MsgFlags::MSG_CMSG_CLOEXEC;
        let header = match recvmsg::<()>(socket.as_raw_fd(), into, Some(&mut control), flags) {
            Err(Errno::EINTR) => continue,
            result => result?,
        };
        // The kernel cuts off the descriptors that this process has no room for.
        for message in header.cmsgs().map_err(|_| Errno::EMFILE)? {
            if let ControlMessageOwned::ScmRights(raw) = message {
                // SAFETY: the kernel has just made these descriptors, and nothing else has them.
                descriptors.extend(raw.into_iter().map(|fd| unsafe { OwnedFd::from_raw_fd(fd) }));
            }
        }
        break header.bytes;
    };
    socket.read_exact(&mut length[received..])?;
    let length = u32::from_le_bytes(length) as usize;
    if length > max_bytes {
        let cause = format!("the message is over {} MiB", max_bytes >> 20);
        return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
    }
    let mut body = vec![0; length];
    socket.read_exact(&mut body)?;
    let message = decode(&body).map_err(|why| io::Error::new(io::ErrorKind::InvalidData, why))?;
    Ok((message, descriptors))
}
