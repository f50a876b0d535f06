//! Taking the kernel's messages in.
//!
//! They are read straight into the ring's memory. The bytes of a write are then where fs-server
//! wants them, and a `FORGET`, which the kernel never sends again, is where a successor finds it.

use keelfs_wire::{Span, Window};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::buffers::{Buffer, FOR_MESSAGES, PAGE_BYTES, RECEIVE_BYTES};
use crate::gateway::Gateway;
use crate::job::Message;
use crate::kernel::abi::{InHeader, opcode};
use crate::kernel::device::{MESSAGE_MAX_BYTES, WRITE_HEADER_BYTES};
use crate::state::recovery::{FORGETS_DONE, RECEIVE_OFFSET};

/// Where a message lies in its buffer, so that the bytes of a write begin a page.
const MESSAGE_OFFSET: usize = PAGE_BYTES - WRITE_HEADER_BYTES;
const HEADER_BYTES: usize = size_of::<InHeader>();

pub enum Arrival {
    Request(Message),
    /// The kernel has forgotten inodes, which has been dealt with.
    Forgotten,
    Nothing,
}

pub struct Receiver<'g> {
    gateway: &'g Gateway,
    window: Window,
    /// For the next message. The recovery state says where it is.
    buffer: Option<Buffer>,
}

impl<'g> Receiver<'g> {
    /// Finishes with the last message of a predecessor.
    #[allow(unsafe_code)]
    pub fn recover(gateway: &'g Gateway) -> Self {
        // SAFETY: it borrows only the place of the next message, which no request and no other
        // buffer names. The place changes once a message is handed on in it.
        let window = unsafe { Window::new(gateway.link.ring.region().clone()) };
        let mut receiver = Self { gateway, window, buffer: None };
        if let offset @ 1.. = gateway.state.get(RECEIVE_OFFSET) as usize {
            receiver.forget(Span::new(offset, MESSAGE_MAX_BYTES));
            // In this order, or a successor would skip as many entries of the next list.
            gateway.state.store(FORGETS_DONE, 0);
            gateway.state.store(RECEIVE_OFFSET, 0);
        }
        receiver
    }

    /// Where the next message goes. `None` while writes in flight take all the room.
    #[inline]
    pub fn place(&mut self) -> Option<Span> {
        let pool = &self.gateway.pool;
        let place = |buffer: &Buffer| {
            pool.locate(Span::new(buffer.span.offset + MESSAGE_OFFSET, MESSAGE_MAX_BYTES))
        };
        if self.buffer.is_none() {
            let place = place(self.buffer.insert(pool.take(FOR_MESSAGES, RECEIVE_BYTES)?));
            self.erase(place);
            self.gateway.state.store(RECEIVE_OFFSET, place.offset as u64);
        }
        self.buffer.as_ref().map(place)
    }

    /// `ENODEV` once the file system is unmounted.
    #[inline]
    pub fn receive(&mut self) -> nix::Result<Arrival> {
        let Some(place) = self.place() else { return Ok(Arrival::Nothing) };
        let Some(len) = self.gateway.device.receive(self.window.bytes_mut(place))? else {
            return Ok(Arrival::Nothing);
        };
        if self.forget(place) {
            return Ok(Arrival::Forgotten);
        }
        let bytes = self.window.bytes(Span::new(place.offset, len));
        let Ok((header, body)) = InHeader::read_from_prefix(bytes) else {
            return Err(nix::Error::EPROTO);
        };
        let copied =
            if header.opcode == opcode::WRITE { WRITE_HEADER_BYTES - HEADER_BYTES } else { len };
        let mut message =
            Message { header, body: body[..copied.min(body.len())].to_vec(), in_ring: None.into() };
        if let opcode::WRITE | opcode::SETXATTR = header.opcode
            && let Some(mut buffer) = self.buffer.take()
        {
            self.gateway.state.store(RECEIVE_OFFSET, 0);
            buffer.shorten(MESSAGE_OFFSET + len);
            *message.in_ring.get_mut() = Some((buffer, MESSAGE_OFFSET + HEADER_BYTES));
        }
        Ok(Arrival::Request(message))
    }

    /// If the message is a list of forgotten inodes, works off the rest of it and says so.
    #[inline]
    fn forget(&mut self, place: Span) -> bool {
        let (gateway, state) = (self.gateway, &self.gateway.state);
        let Ok((header, body)) = InHeader::read_from_prefix(self.window.bytes(place)) else {
            return false;
        };
        let word = |index: usize| {
            body.get(8 * index..).and_then(|it| u64::read_from_prefix(it).ok()).map_or(0, |it| it.0)
        };
        let count = match header.opcode {
            opcode::FORGET => 1,
            opcode::BATCH_FORGET => u32::read_from_prefix(body).map_or(0, |it| it.0 as usize),
            _ => return false,
        };
        for index in state.get(FORGETS_DONE) as usize..count {
            let (node, lookups) = match header.opcode {
                opcode::FORGET => (header.node, word(0)),
                _ => (word(1 + 2 * index), word(2 + 2 * index)),
            };
            gateway.forget(gateway.config.ino(node), lookups);
            state.set(FORGETS_DONE, index as u64 + 1);
            state.commit();
        }
        self.erase(place);
        state.store(FORGETS_DONE, 0);
        true
    }

    fn erase(&mut self, place: Span) {
        self.window.region().write(place.offset, InHeader::new_zeroed().as_bytes());
    }
}
