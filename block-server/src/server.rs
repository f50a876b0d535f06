//! The block-server state machine: requests from fs-server.
//!
//! Reads pass everything else, and data writes go to the disk without being waited for. The other
//! requests run one at a time, in order.
//!
//! All private state comes from the disk. A successor replays the log as at boot, and then
//! runs again whatever its predecessor had not answered. If it cannot read the log, it tries
//! again for each request, so that an error which passes costs only the reads that met it.

use std::sync::atomic::Ordering::SeqCst;

use keelfs_base::{Errno, Error, Result, decode};
use keelfs_wire::block::{Geometry, Request, Transaction};
use keelfs_wire::{Context, Notice, Region, Ring, Server, Service, Span, Ticket};
use serde::Serialize;

use crate::disk::DiskClient;
use crate::layout::{DURABLE, GEOMETRY, GEOMETRY_LEN, OPEN_BEGUN};
use crate::requests::Requests;
use crate::store::{self, Store};

pub struct BlockServer {
    disk: DiskClient,
    requests: Ring,
    /// The open volume, or why there is none.
    store: Result<Store>,
}

impl BlockServer {
    pub fn start(context: Context, cache: Region, requests: Ring, disk: Ring) -> Self {
        let mut server = Self {
            disk: DiskClient::connect(context, cache, requests.clone(), disk),
            requests,
            store: Err(Error::new(Errno::EPROTO, "the volume is not open")),
        };
        server.reopen();
        server.disk.context.host.wake(Service::FsServer);
        server
    }

    /// Recovers the volume that a predecessor opened, unless that has been done.
    fn reopen(&mut self) {
        let memory = self.disk.memory.region();
        let saved = Span::new(GEOMETRY.offset, memory.word(GEOMETRY_LEN).load(SeqCst) as usize);
        if saved.len == 0 || self.store.is_ok() {
            return;
        }
        self.store = decode(&memory.to_vec(saved)).and_then(|it| self.recover(it, true));
        if let Err(error) = &self.store
            && error.is_corruption()
        {
            self.disk.context.control_page.fail(Some(Service::BlockServer), error);
        }
    }

    fn recover(&mut self, geometry: Geometry, is_restart: bool) -> Result<Store> {
        // A predecessor may have died before its flush, and nothing may be written again.
        let has_begun = self.disk.memory.region().word(OPEN_BEGUN).swap(1, SeqCst) != 0;
        if has_begun && !geometry.read_only && !self.disk.context.control_page.has_failed() {
            // A failure is on the control page.
            let _ = self.disk.flush();
        }
        let (store, replay) = Store::open(&mut self.disk, geometry, is_restart)?;
        self.disk.requests.view = Some(store.view());
        if is_restart || replay.transactions > 0 {
            self.disk.context.host.notice(Notice::Recovered(replay.to_string()));
        }
        Ok(store)
    }

    /// Encodes a result into the payload area, and returns its length.
    fn deliver(&self, result: &impl Serialize, into: Span) -> Result<u64> {
        Ok(self.requests.write_payload(into, result)?.len as u64)
    }

    fn open(&mut self, geometry: Span) -> Result<u64> {
        if self.disk.memory.region().word(GEOMETRY_LEN).load(SeqCst) == 0 {
            let encoded = self
                .requests
                .read_payload(Span::new(geometry.offset, geometry.len.min(GEOMETRY.len)))?;
            let geometry: Geometry = decode(&encoded)?;
            self.store = Ok(self.recover(geometry, false)?);
            let memory = self.disk.memory.region();
            memory.write(GEOMETRY.offset, &encoded);
            self.disk.context.host.kill_point();
            memory.word(GEOMETRY_LEN).store(encoded.len() as u64, SeqCst);
        }
        Ok(self.store.as_ref().map_err(Clone::clone)?.transaction_capacity())
    }

    /// Runs a change to the store. If it fails, the disk no longer follows the cache.
    fn change(
        &mut self,
        change: impl FnOnce(&mut Store, &mut DiskClient) -> Result<()>,
    ) -> Result<u64> {
        let store = self.store.as_mut().map_err(|error| error.clone())?;
        let control_page = self.disk.context.control_page.clone();
        let result = control_page.failure().map_or_else(|| change(store, &mut self.disk), Err);
        result.map(|()| 0).inspect_err(|error| control_page.fail(Some(Service::BlockServer), error))
    }

    fn run_alone(&mut self, request: Request) -> Result<u64> {
        match request {
            Request::Size => self.disk.size(),
            Request::ReadRaw { offset, into } => {
                let into = self.requests.payload(into)?;
                self.requests.region().write(into.offset, self.disk.read_now(offset, into.len)?);
                Ok(0)
            }
            Request::Survey { geometry, block, into } => {
                let geometry = decode(&self.requests.read_payload(geometry)?)?;
                let survey = store::survey(&mut self.disk, &geometry, block)?;
                self.deliver(&survey, into)
            }
            Request::Discard { runs } => {
                self.change(|store, disk| store.clear(disk, &runs, DiskClient::discard))
            }
            Request::Zero { runs } => {
                self.change(|store, disk| store.clear(disk, &runs, DiskClient::zero))
            }
            Request::Open { geometry } => self.open(geometry),
            Request::Commit { transaction } => {
                let transaction: Transaction = decode(&self.requests.read_payload(transaction)?)?;
                self.change(|store, disk| store.commit(disk, &transaction))?;
                self.disk.context.host.kill_point();
                self.disk.memory.region().word(DURABLE).store(transaction.sequence, SeqCst);
                Ok(0)
            }
            Request::EraseLog => self.change(Store::erase_log),
            Request::Checkpoint => self.change(Store::close_log),
            Request::ListJournal { into } => {
                let store = self.store.as_ref().map_err(Clone::clone)?;
                self.deliver(&store.listing(into.len), into)
            }
            Request::Read { .. } | Request::Write { .. } => {
                self.store.as_ref().map_err(Clone::clone).and(Err(Errno::EPROTO.into()))
            }
        }
    }

    fn run(&mut self, ticket: Ticket, request: Result<Request>) {
        self.reopen();
        match (request, &self.store) {
            (Ok(Request::Read { start, frames }), Ok(_)) => {
                self.disk.requests.start_read(ticket, start, &frames);
            }
            (Ok(Request::Write { blocks }), Ok(store)) => {
                self.disk.write_for(ticket, |disk| store.start_write(disk, &blocks));
            }
            (request, _) => {
                let reply = request.and_then(|request| self.run_alone(request));
                // A failure can leave transfers behind, and their errors are part of it.
                let _ = self.disk.drain();
                self.disk.wait_while(Requests::has_writes);
                self.disk.requests.answer(ticket, &reply);
            }
        }
        self.disk.requests.finish_held();
    }
}

impl Server for BlockServer {
    fn poll(&mut self) -> bool {
        let has_news = self.disk.requests.has_news();
        if has_news {
            self.disk.requests.advance();
        }
        let held = self.disk.requests.take_held();
        held.map(|(ticket, request)| self.run(ticket, request)).is_some() || has_news
    }

    fn has_work(&self) -> bool {
        self.disk.requests.has_news() || self.disk.requests.has_held()
    }
}
