//! fs-server's end of the block ring.

use keelfs_base::{BlockNo, Result, Timestamp, decode};
use keelfs_wire::block::{FrameNo, Geometry, LogSurvey, RING, Request, Transaction};
use keelfs_wire::{Context, Ring, ServerLink, Service, Span};

/// The payload area holds one commit, which runs in the background, and one call.
const COMMIT_AREA: Span = Span::new(0, RING.payload_bytes / 2);
const CALL_AREA: Span = Span::new(COMMIT_AREA.end(), RING.payload_bytes / 2);

/// A request that runs in the background.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Job {
    Load { start: BlockNo, since: Timestamp },
    Write,
    Commit { sequence: u64 },
}

pub struct InFlight {
    pub job: Job,
    /// They are block-server's until it answers.
    pub frames: Vec<FrameNo>,
}

/// The way to block-server. Before the volume is open, it serves to find out what the disk
/// holds.
pub struct Link {
    pub(super) context: Context,
    pub(super) server: ServerLink<InFlight>,
}

impl Link {
    /// The longest [`Self::read_raw`].
    pub const RAW_MAX_BYTES: usize = CALL_AREA.len;

    /// Once this returns, each transaction that a predecessor closed has committed or failed.
    pub fn connect(context: Context, ring: Ring) -> Self {
        let server = ServerLink::connect(context.host.clone(), Service::BlockServer, ring);
        Self { context, server }
    }

    fn ring(&self) -> &Ring {
        self.server.client().ring()
    }

    pub fn disk_bytes(&mut self) -> Result<u64> {
        self.call(&Request::Size)
    }

    /// Reads the disk as it is, whatever the cache and the log hold.
    pub fn read_raw(&mut self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let into = Span::new(CALL_AREA.offset, len);
        self.call(&Request::ReadRaw { offset, into })?;
        self.ring().read_payload(into)
    }

    /// An encoded listing of at most `room_bytes`.
    pub(super) fn list_journal(&mut self, room_bytes: usize) -> Result<Vec<u8>> {
        let into = Span::new(CALL_AREA.offset, room_bytes.min(CALL_AREA.len));
        let len = self.call(&Request::ListJournal { into })? as usize;
        self.ring().read_payload(Span::new(into.offset, len))
    }

    /// What the log holds, and its copy of `block`, before the volume is open.
    pub fn survey(&mut self, geometry: &Geometry, block: BlockNo) -> Result<LogSurvey> {
        // The request may run twice, so its reply must not overwrite it.
        let (geometry, into) = (self.ring().write_payload(COMMIT_AREA, geometry)?, CALL_AREA);
        let len = self.call(&Request::Survey { geometry, block, into })? as usize;
        decode(&self.ring().read_payload(Span::new(into.offset, len))?)
    }

    pub(super) fn open(&mut self, geometry: &Geometry) -> Result<u64> {
        let geometry = self.ring().write_payload(CALL_AREA, geometry)?;
        self.call(&Request::Open { geometry })
    }

    /// No other commit may be in flight.
    pub(super) fn commit_request(&mut self, transaction: &Transaction) -> Result<Request> {
        Ok(Request::Commit { transaction: self.ring().write_payload(COMMIT_AREA, transaction)? })
    }

    pub(super) fn call(&mut self, request: &Request) -> Result<u64> {
        self.server.call(request)
    }
}
