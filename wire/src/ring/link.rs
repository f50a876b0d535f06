//! A server's way to the server below it, which answers in any order, and always with a `u64`.

use std::rc::Rc;

use keelfs_base::Result;
use serde::Serialize;

use super::Ring;
use super::client::{RingClient, Submitted};
use crate::{Host, Service};

/// A [`RingClient`] that wakes and waits through a [`Host`].
pub struct ServerLink<T> {
    host: Rc<dyn Host>,
    below: Service,
    client: RingClient<T>,
    /// No request in flight had an answer when the ring's count was this.
    seen_answers: u64,
}

impl<T> ServerLink<T> {
    /// Waits for what a predecessor asked for. None of it can then land after our own requests,
    /// and the server below is using none of the shared cache.
    pub fn connect(host: Rc<dyn Host>, below: Service, ring: Ring) -> Self {
        host.wake(below);
        host.wait(&|| ring.is_drained());
        Self { host, below, seen_answers: ring.answers(), client: RingClient::new(ring) }
    }

    #[inline]
    pub fn client(&self) -> &RingClient<T> {
        &self.client
    }

    /// As [`RingClient::submit`].
    pub fn submit(&mut self, request: &impl Serialize, tag: T) -> Submitted<T> {
        self.waking(|client| client.submit(request, tag))
    }

    /// Submits a request and waits for its answer. Those of others stay where they are.
    pub fn call(&mut self, request: &impl Serialize) -> Result<u64> {
        let ticket = self.waking(|client| client.submit_untracked(request))?;
        self.host.wait(&|| self.client.ring().is_answered(ticket));
        self.client.reply(ticket)
    }

    fn waking<R>(&mut self, submit: impl FnOnce(&mut RingClient<T>) -> R) -> R {
        self.host.kill_point();
        let submitted = submit(&mut self.client);
        self.host.kill_point();
        self.host.wake(self.below);
        submitted
    }

    /// Whether [`Self::take_answer`] may find something. Cheap enough to spin on.
    #[inline]
    pub fn has_news(&self) -> bool {
        self.client.ring().answers() != self.seen_answers
    }

    /// Takes the oldest request that has been answered, without waiting.
    #[inline]
    pub fn take_answer(&mut self) -> Option<(T, Result<u64>)> {
        // Read before the search, so that an answer which comes during it is news.
        let answers = self.client.ring().answers();
        if answers == self.seen_answers {
            return None;
        }
        let Some((ticket, tag)) = self.client.take_answered() else {
            self.seen_answers = answers;
            return None;
        };
        Some((tag, self.client.reply(ticket)))
    }

    /// Waits for any answer. `None` if nothing is in flight.
    pub fn wait_for_answer(&mut self) -> Option<(T, Result<u64>)> {
        while !self.client.is_idle() {
            match self.take_answer() {
                None => self.host.wait(&|| self.has_news()),
                answer => return answer,
            }
        }
        None
    }
}
