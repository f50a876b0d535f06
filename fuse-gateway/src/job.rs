//! One request of the kernel, from its arrival to its answer.
//!
//! An operation may be cut off anywhere, and then runs again from its start. So it keeps three
//! rules. It makes its one call that must not be repeated through [`Job::once`] or
//! [`Job::submit_behind`]. Every other call is harmless if repeated. And it counts lookups and open
//! files only after its last `await`, in the step that replies, which [`Job::perform`] enforces.
//!
//! The record of that call may name a handle, which a successor takes over. So the handle must
//! stay open and unassigned for exactly as long as the record lives. An operation therefore gets
//! only its number: the job owns both, and [`Job::finish`] ends them in one step.

use std::cell::{Cell, RefCell};
use std::ops::Deref;
use std::pin::Pin;

use keelfs_base::{Credentials, Errno, Error, Ino, Kind, Result, Stat};
use keelfs_wire::Span;
use keelfs_wire::file::{Forecast, Handle, Reply, Request};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::buffers::Buffer;
use crate::caller::Caller;
use crate::gateway::{Gateway, LONG_LIFETIME_SECONDS};
use crate::kernel::abi::{EntryOut, InHeader, RESENT};
use crate::kernel::convert;
use crate::leases::Moment;
use crate::state::handles::{OpenFile, OwnedHandle};
use crate::state::records::{Record, Recovered, Subject};

pub struct Message {
    pub header: InHeader,
    /// What follows the header, but for the bytes of a write.
    pub body: Vec<u8>,
    /// Keeps the message where fs-server can reach it, and says where the body begins there.
    pub in_ring: RefCell<Option<(Buffer, usize)>>,
}

pub enum Answer {
    Bytes(Vec<u8>),
    Data(Buffer),
}

impl Answer {
    pub const EMPTY: Self = Self::Bytes(Vec::new());

    pub fn of(value: &(impl IntoBytes + Immutable + ?Sized)) -> Self {
        Self::Bytes(value.as_bytes().to_vec())
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Data(buffer) => buffer.bytes(),
        }
    }
}

/// Takes the parts of a body in turn.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn next<T: FromBytes>(&mut self) -> Result<T> {
        let (value, rest) = T::read_from_prefix(self.0).map_err(|_| Errno::EINVAL)?;
        self.0 = rest;
        Ok(value)
    }

    pub fn name(&mut self) -> Result<&'a [u8]> {
        let len = self.0.iter().position(|byte| *byte == 0).ok_or(Errno::EINVAL)?;
        let (name, rest) = self.0.split_at(len);
        self.0 = &rest[1..];
        Ok(name)
    }
}

/// The kernel's file handle is the number of ours.
pub fn handle(file: u64) -> Handle {
    Handle(file as u32)
}

/// What a job's recorded handle becomes when the kernel is answered.
#[derive(Clone, Copy)]
pub enum Assignment {
    Closed,
    /// The same for one that could not be opened, which saves a call.
    NeverOpened,
    File(OpenFile),
    /// The pin of an inode that has lost a name, if the kernel still knows it.
    Pin {
        ino: Ino,
        generation: u32,
        is_unlinked: bool,
    },
}

pub struct Job<'g> {
    gateway: &'g Gateway,
    pub message: Message,
    /// The inode that the request is about.
    pub ino: Ino,
    pub caller: Caller,
    record: Cell<Option<Record>>,
    /// A predecessor has made the call.
    recovered: Option<Recovered>,
    /// The handle that the record names.
    handle: RefCell<Option<OwnedHandle<'g>>>,
    assignment: Cell<Assignment>,
    /// It has counted something that the kernel will know only from the reply.
    has_counted: Cell<bool>,
    /// The attributes in the answer are a forecast, and may lack a time, a size or sectors.
    pub has_inexact_attributes: Cell<bool>,
    began_at: Moment,
}

impl Deref for Job<'_> {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        self.gateway
    }
}

impl<'g> Job<'g> {
    pub fn new(gateway: &'g Gateway, message: Message) -> Self {
        let InHeader { unique, node, uid, gid, thread, .. } = message.header;
        let recovered =
            (unique & RESENT != 0).then(|| gateway.records.claim(unique & !RESENT)).flatten();
        let handle = recovered.as_ref().and_then(|it| it.handle);
        Self {
            gateway,
            message,
            ino: gateway.config.ino(node),
            caller: Caller { credentials: Credentials { uid, gid }, thread },
            record: Cell::new(recovered.as_ref().map(|it| it.record)),
            recovered,
            handle: RefCell::new(handle.map(|handle| gateway.handles.adopt(handle))),
            assignment: Cell::new(Assignment::Closed),
            has_counted: Cell::new(false),
            has_inexact_attributes: Cell::new(false),
            began_at: gateway.leases.borrow().now(),
        }
    }

    /// The same each time that the request is sent.
    pub fn unique(&self) -> u64 {
        self.message.header.unique & !RESENT
    }

    /// Whether [`Self::once`] has been done already, by a gateway that then died.
    pub fn is_repeated(&self) -> bool {
        self.recovered.is_some()
    }

    /// Runs the request's operation. A wait commits the step, so one after a count would leave that
    /// count to be made again by a successor.
    pub fn perform<F: Future>(
        &self,
        mut operation: Pin<&mut F>,
    ) -> impl Future<Output = F::Output> {
        std::future::poll_fn(move |context| {
            let progress = operation.as_mut().poll(context);
            assert!(progress.is_ready() || !self.has_counted.get(), "it waits after it counted");
            progress
        })
    }

    /// The handle that [`Self::once`] will record, and that a successor gets here in turn.
    pub fn recorded_handle(&self) -> Result<Handle> {
        let mut slot = self.handle.borrow_mut();
        let owned = slot.take().map_or_else(|| self.gateway.handles.take(), Ok)?;
        Ok(slot.insert(owned).handle)
    }

    pub fn assign_recorded_handle(&self, to: Assignment) {
        self.assignment.set(to);
    }

    /// Counts the open file that a reply with this handle makes.
    pub fn announce_open(&self, owned: OwnedHandle<'_>, file: OpenFile) -> Handle {
        self.has_counted.set(true);
        self.keep_open(owned, file)
    }

    /// Bytes of the body, as a request may name them.
    pub fn in_ring(&self, offset: usize, len: usize) -> Result<Span> {
        let in_ring = self.message.in_ring.borrow();
        let (buffer, body) = in_ring.as_ref().ok_or(Errno::EPROTO)?;
        let span = Span::new(body + offset, len).within(buffer.span.len)?;
        Ok(Span::new(buffer.span.offset + span.offset, len))
    }

    /// The buffer that holds those bytes.
    pub fn take_buffer(&self) -> Option<Buffer> {
        self.message.in_ring.take().map(|(buffer, _)| buffer)
    }

    /// Makes a call that changes the request's own inode.
    pub async fn once(&self, request: Request<'_>) -> Result<Reply> {
        self.once_as(Credentials::default(), Subject::file(self.ino), request).await
    }

    pub async fn once_as(
        &self,
        caller: Credentials,
        subject: Subject<&[u8]>,
        request: Request<'_>,
    ) -> Result<Reply> {
        self.room().await;
        self.submit_once(caller, subject, request).await
    }

    /// Comes after [`Gateway::room`], and submits the call before it is awaited.
    pub fn submit_once(
        &self,
        caller: Credentials,
        subject: Subject<&[u8]>,
        request: Request<'_>,
    ) -> impl Future<Output = Result<Reply>> + use<'_, 'g> {
        let call = match &self.recovered {
            Some(recovered) => Err(recovered.outcome.clone()),
            None => {
                let submit = |record| self.submit_as(caller, request, Some(record));
                self.record_and_submit(&subject, submit).map_err(Err)
            }
        };
        let syncs = self.config.syncs_directories && !subject.name.is_empty();
        self.volatile.has_changes.set(true);
        async move {
            let reply = match call {
                Ok(call) => call.await,
                Err(outcome) => outcome,
            }?;
            if syncs {
                self.sync().await?;
            }
            Ok(reply)
        }
    }

    /// [`Self::submit_once`] for a call that is written behind. No `await` may follow: a successor
    /// finds the outcome in the ring, and only until its slot is used again.
    pub fn submit_behind(
        &self,
        subject: Subject<&[u8]>,
        request: Request<'_>,
        forecast: Forecast,
    ) -> Result<()> {
        self.has_counted.set(true);
        self.volatile.has_changes.set(true);
        let submit = |_| self.submit_forecast(request, forecast, self.take_buffer());
        self.record_and_submit(&subject, submit)?;
        if self.control_page.is_closing() { Err(Errno::ENOTCONN.into()) } else { Ok(()) }
    }

    fn record_and_submit<T>(
        &self,
        subject: &Subject<&[u8]>,
        submit: impl FnOnce(Record) -> Result<T>,
    ) -> Result<T> {
        let handle = self.handle.borrow().as_ref().map(|owned| owned.handle);
        let record =
            self.records.begin(self.unique(), self.link.ring.submitted(), subject, handle)?;
        if !subject.name.is_empty() {
            self.leases.borrow_mut().note_changing(subject.ino, subject.name);
        }
        let call = submit(record);
        match call {
            Ok(_) => self.record.set(Some(record)),
            Err(_) => self.records.cancel(record),
        }
        call
    }

    /// As part of the step that replies.
    pub fn finish(self) {
        self.record.get().into_iter().for_each(|record| self.records.finish(record));
        self.settle_handle();
        // What the saved outcome said of the inode may be out of date.
        if let Some(Recovered { outcome: Ok(Reply::Stat(stat)), .. }) = &self.recovered {
            self.inodes.known(stat.ino).into_iter().for_each(|mut known| known.doubt());
        }
    }

    fn settle_handle(&self) {
        let Some(mut owned) = self.handle.take() else { return };
        match self.assignment.get() {
            Assignment::Closed => {}
            Assignment::NeverOpened => owned.may_be_open = false,
            Assignment::File(file) => _ = self.keep_open(owned, file),
            Assignment::Pin { ino, generation, is_unlinked } => {
                if self.inodes.generation(ino) == Some(generation) {
                    self.pin(ino, owned);
                    self.set_unlinked(ino, is_unlinked);
                }
            }
        }
    }

    /// For how many seconds the kernel may trust the answer.
    fn lifetime(&self) -> u64 {
        if self.is_repeated() { 0 } else { LONG_LIFETIME_SECONDS }
    }

    pub fn attribute_lifetime(&self) -> u64 {
        if self.has_inexact_attributes.get() { 0 } else { self.lifetime() }
    }

    /// Whether the kernel could hold the only data of this file. tar would take it for one hole.
    pub fn may_hide_data(&self, stat: &Stat) -> bool {
        self.config.writeback && stat.kind == Kind::File && stat.sectors == 0
    }

    /// Gives such a file a sector while it is open.
    pub fn shown(&self, stat: Stat) -> Stat {
        let is_open = || self.inodes.known(stat.ino).is_some_and(|known| known.opens > 0);
        if self.may_hide_data(&stat) && is_open() { Stat { sectors: 1, ..stat } } else { stat }
    }

    /// Counts the lookup that a reply with this makes.
    pub fn announce(&self, stat: &Stat, name_seconds: u64) -> Result<EntryOut> {
        if !self.inodes.exists(stat.ino) {
            return Err(Error::corrupt(format_args!("there is no inode {}", stat.ino)));
        }
        // An outcome can be older than a lookup that has been answered meanwhile.
        if self.inodes.is_superseded(stat) {
            return Err(Errno::ESTALE.into());
        }
        self.has_counted.set(true);
        self.inodes.announce(stat);
        let node = self.config.node(stat.ino);
        Ok(EntryOut {
            node,
            // The kernel made its root before it could ask.
            generation: if stat.ino == self.config.root { 0 } else { stat.generation.into() },
            name_seconds: name_seconds.min(self.lifetime()),
            attribute_seconds: self.attribute_lifetime(),
            attributes: convert::attributes(node, &self.shown(*stat)),
            ..EntryOut::default()
        })
    }

    /// The same for a name in the request's directory.
    pub fn found(&self, name: &[u8], stat: &Stat) -> Result<EntryOut> {
        if self.config.writes_behind() && !self.is_repeated() {
            self.leases.borrow_mut().note_found(self.ino, name, stat, self.began_at);
        }
        self.announce(stat, self.cache_name(self.ino, name, Some(stat)))
    }

    /// For a change to the request's inode of which the answer does not tell.
    pub fn drop_attributes(&self) {
        self.device.drop_attributes(self.message.header.node);
    }
}
