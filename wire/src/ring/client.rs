//! The client's end of a ring: which requests are in flight, and whether a slot is free.

use std::collections::VecDeque;

use keelfs_base::{Errno, Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Ring;
use crate::Ticket;

/// A request that is refused gets no reply, and its tag is handed back.
pub type Submitted<T> = std::result::Result<(), (Error, T)>;

/// It keeps a tag with each request until the reply is taken. It neither wakes the server nor
/// waits for it, since each kind of client does those in its own way.
pub struct RingClient<T> {
    ring: Ring,
    /// Oldest first.
    in_flight: VecDeque<(Ticket, T)>,
    scratch: Vec<u8>,
}

impl<T> RingClient<T> {
    /// For a ring on which no request is waiting.
    pub fn new(ring: Ring) -> Self {
        Self { ring, in_flight: VecDeque::new(), scratch: Vec::new() }
    }

    /// Takes over the requests that a predecessor left, whose slots are not free yet.
    pub fn take_over(ring: Ring) -> Self
    where
        T: Default,
    {
        let left = (ring.completed().0..ring.submitted().0).map(|it| (Ticket(it), T::default()));
        Self { in_flight: left.collect(), ..Self::new(ring) }
    }

    #[inline]
    pub fn ring(&self) -> &Ring {
        &self.ring
    }

    /// Oldest first.
    #[inline]
    pub fn in_flight(&self) -> impl ExactSizeIterator<Item = &T> {
        self.in_flight.iter().map(|(_, tag)| tag)
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.in_flight.is_empty()
    }

    /// Slots are used in turn, so the oldest request holds all those after its own.
    #[inline]
    pub fn free_slots(&self) -> usize {
        let held = |(oldest, _): &(Ticket, T)| self.ring.submitted().0.wrapping_sub(oldest.0);
        self.ring.shape.slots.saturating_sub(self.in_flight.front().map_or(0, held) as usize)
    }

    /// Queues a request.
    #[inline]
    pub fn submit(&mut self, request: &impl Serialize, tag: T) -> Submitted<T> {
        match self.submit_untracked(request) {
            Ok(ticket) => self.in_flight.push_back((ticket, tag)),
            Err(error) => return Err((error, tag)),
        }
        Ok(())
    }

    /// For a caller that reads the reply before it submits anything else.
    #[inline]
    pub(super) fn submit_untracked(&mut self, request: &impl Serialize) -> Result<Ticket> {
        if self.free_slots() == 0 {
            return Err(Error::new(Errno::EAGAIN, "too many requests are in flight"));
        }
        self.ring.submit(request, &mut self.scratch)
    }

    /// Whether the oldest request has its reply.
    #[inline]
    pub fn has_reply(&self) -> bool {
        self.in_flight.front().is_some_and(|(oldest, _)| self.ring.is_complete(*oldest))
    }

    /// Takes the oldest request off the list, whether or not its reply has come.
    #[inline]
    pub fn take_oldest(&mut self) -> Option<(Ticket, T)> {
        self.in_flight.pop_front()
    }

    /// The same for the oldest that has been answered, early or not.
    #[inline]
    pub(super) fn take_answered(&mut self) -> Option<(Ticket, T)> {
        let index = self.in_flight.iter().position(|(it, _)| self.ring.is_answered(*it))?;
        self.in_flight.remove(index)
    }

    /// The reply to the request that was taken last. The next submission may overwrite it.
    #[inline]
    pub fn reply<R: DeserializeOwned>(&mut self, ticket: Ticket) -> Result<R> {
        self.ring.reply(ticket, &mut self.scratch)
    }
}

#[cfg(all(test, not(feature = "loom")))]
mod tests {
    use super::*;
    use crate::Shape;

    #[test]
    fn a_slot_is_free_only_once_its_reply_has_been_taken() {
        let shape = Shape { slots: 2, request_bytes: 64, payload_bytes: 0 };
        let ring = Ring::create("test", shape).unwrap();
        let mut client = RingClient::new(ring.clone());
        assert_eq!(client.submit(&"x".repeat(64), 'x'), Err((Errno::EMSGSIZE.into(), 'x')));
        ['a', 'b'].into_iter().for_each(|tag| client.submit(&tag, tag).unwrap());
        assert!(!client.has_reply());
        ring.complete(Ticket(0), &Ok(7), &mut Vec::new());
        assert_eq!(client.submit(&'c', 'c').unwrap_err().0.errno(), Errno::EAGAIN);
        assert_eq!(RingClient::<()>::take_over(ring).free_slots(), 1);

        assert!(client.has_reply());
        assert_eq!(client.take_oldest(), Some((Ticket(0), 'a')));
        assert_eq!(client.reply(Ticket(0)), Ok(7));
        assert_eq!(client.free_slots(), 1);
    }
}
