//! Answers in any order, between two servers. Both ends must use these, and be trusted.

use std::sync::atomic::Ordering::SeqCst;

use keelfs_base::Result;
use serde::Serialize;

use super::{COMPLETED, EARLY_ANSWERS, Ring};
use crate::sync::AtomicU64;
use crate::{Host, Ticket};

impl Ring {
    #[inline]
    fn mark(&self, ticket: Ticket) -> &AtomicU64 {
        self.region.word(self.reply_slot(ticket).end())
    }

    #[inline]
    pub fn is_answered(&self, ticket: Ticket) -> bool {
        self.is_complete(ticket) || self.mark(ticket).load(SeqCst) == ticket.next().0
    }

    /// Changes with every answer.
    #[inline]
    pub fn answers(&self) -> u64 {
        self.completed().0 + self.region.word(EARLY_ANSWERS).load(SeqCst)
    }

    /// Server: the first request from `from` on that nobody has answered, if one is waiting.
    pub fn next_unanswered(&self, from: Ticket) -> Option<Ticket> {
        (from.0..self.submitted().0).map(Ticket).find(|ticket| !self.is_answered(*ticket))
    }

    /// Server: answers any waiting request, with a kill point between the stores.
    pub fn answer<T: Serialize>(
        &self,
        host: &dyn Host,
        ticket: Ticket,
        reply: &Result<T>,
        buffer: &mut Vec<u8>,
    ) {
        host.kill_point();
        self.store_reply(ticket, reply, buffer);
        host.kill_point();
        if ticket == self.completed() {
            // One reading of `submitted`, or a request that arrives meanwhile would be skipped.
            let end = self.submitted();
            let rest = (ticket.next().0..end.0).map(Ticket).find(|it| !self.is_answered(*it));
            self.region.word(COMPLETED).store(rest.unwrap_or(end).0, SeqCst);
        } else {
            self.mark(ticket).store(ticket.next().0, SeqCst);
            host.kill_point();
            self.note_answers();
        }
        host.kill_point();
    }

    /// Clears the marks of a ring that is to start again from its first ticket.
    pub fn forget_answers(&self) {
        let used = self.submitted().0.min(self.shape.slots as u64);
        (0..used).for_each(|slot| self.mark(Ticket(slot)).store(0, SeqCst));
    }

    /// Server: has the client look for answers. A predecessor may have died just after a mark.
    pub fn note_answers(&self) {
        self.region.word(EARLY_ANSWERS).fetch_add(1, SeqCst);
    }
}
