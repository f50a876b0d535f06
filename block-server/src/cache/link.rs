//! fs-server's end of the block ring.

use keelfs_base::{BlockNo, Errno, Result, decode, encode};
use keelfs_wire::block::{Geometry, LogSurvey, RING, Request};
use keelfs_wire::{Context, Ring, Service, Span, Ticket};

/// The payload area holds one commit, which runs in the background, and one call.
const COMMIT_AREA: Span = Span::new(0, RING.payload_bytes / 2);
const CALL_AREA: Span = Span::new(COMMIT_AREA.end(), RING.payload_bytes / 2);

/// The way to block-server. Before the volume is open, it serves to find out what the disk
/// holds.
pub struct Link {
    pub(super) context: Context,
    ring: Ring,
    scratch: Vec<u8>,
}

impl Link {
    /// The longest [`Self::read_raw`].
    pub const RAW_MAX_BYTES: usize = CALL_AREA.len;

    /// Waits for what a predecessor asked for, so that no frame is in use by another server
    /// and every closed transaction has either committed or failed.
    pub fn connect(context: Context, ring: Ring) -> Self {
        context.host.wake(Service::BlockServer);
        context.host.wait(&|| ring.is_drained());
        Self { context, ring, scratch: Vec::new() }
    }

    pub fn disk_bytes(&mut self) -> Result<u64> {
        self.call(&Request::Size)
    }

    /// Reads the disk as it is, whatever the cache and the log hold.
    pub fn read_raw(&mut self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let into = Span::new(CALL_AREA.offset, len);
        self.call(&Request::ReadRaw { offset, into })?;
        Ok(self.ring.region().to_vec(self.ring.payload(into)?))
    }

    /// An encoded listing of at most `room_bytes`.
    pub(super) fn list_journal(&mut self, room_bytes: usize) -> Result<Vec<u8>> {
        let into = Span::new(CALL_AREA.offset, room_bytes.min(CALL_AREA.len));
        let len = self.call(&Request::ListJournal { into })? as usize;
        Ok(self.ring.region().to_vec(self.ring.payload(Span::new(into.offset, len))?))
    }

    /// What the log holds, and its copy of `block`, before the volume is open.
    pub fn survey(&mut self, geometry: &Geometry, block: BlockNo) -> Result<LogSurvey> {
        encode(geometry, &mut self.scratch);
        // The request may run twice, so its reply must not overwrite it.
        let (geometry, into) = (self.place_scratch(COMMIT_AREA)?, CALL_AREA);
        let len = self.call(&Request::Survey { geometry, block, into })? as usize;
        decode(&self.ring.region().to_vec(self.ring.payload(Span::new(into.offset, len))?))
    }

    pub(super) fn open(&mut self, geometry: &Geometry) -> Result<u64> {
        encode(geometry, &mut self.scratch);
        let geometry = self.place_scratch(CALL_AREA)?;
        self.call(&Request::Open { geometry })
    }

    /// No other commit may be in flight.
    pub(super) fn commit_request(
        &mut self,
        transaction: &keelfs_wire::block::Transaction,
    ) -> Result<Request> {
        encode(transaction, &mut self.scratch);
        Ok(Request::Commit { transaction: self.place_scratch(COMMIT_AREA)? })
    }

    fn place_scratch(&self, area: Span) -> Result<Span> {
        if self.scratch.len() > area.len {
            return Err(Errno::EMSGSIZE.into());
        }
        self.ring.region().write(self.ring.payload(area)?.offset, &self.scratch);
        Ok(Span::new(area.offset, self.scratch.len()))
    }

    /// A slot must be free.
    pub(super) fn submit(&mut self, request: &Request) -> Result<Ticket> {
        self.context.host.kill_point();
        let ticket = self.ring.submit(request, &mut self.scratch)?;
        self.context.host.kill_point();
        self.context.host.wake(Service::BlockServer);
        Ok(ticket)
    }

    #[inline]
    pub(super) fn is_answered(&self, ticket: Ticket) -> bool {
        self.ring.is_answered(ticket)
    }

    /// Changes with every answer.
    #[inline]
    pub(super) fn answers(&self) -> u64 {
        self.ring.answers()
    }

    /// Whether a slot would still be free after one more request.
    pub(super) fn has_room(&self, oldest: Ticket) -> bool {
        self.ring.submitted().0 - oldest.0 + 1 < RING.slots as u64
    }

    pub(super) fn wait(&mut self, ticket: Ticket) -> Result<u64> {
        if !self.is_answered(ticket) {
            self.context.host.wait(&|| self.is_answered(ticket));
        }
        self.ring.reply(ticket, &mut self.scratch)
    }

    pub(super) fn call(&mut self, request: &Request) -> Result<u64> {
        let ticket = self.submit(request)?;
        self.wait(ticket)
    }
}
