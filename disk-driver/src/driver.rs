//! The server: starts block-server's requests as soon as their order allows, and answers each
//! when the disk has.
//!
//! It keeps no state of its own. A request leaves the ring only once it is answered, so the
//! successor of a dead driver runs it again. Whatever must follow it has not started by then.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};

use keelfs_base::{Errno, Error, Result};
use keelfs_wire::control_page::RequestKey;
use keelfs_wire::disk::{Effect, MAX_SPANS, Request};
use keelfs_wire::{Context, Counter, Failpoint, Notice, Ring, Server, Service, Ticket};

use crate::workers::Workers;
use keelfs_image::explain;

/// A request that has not been answered.
struct Job {
    ticket: Ticket,
    request: Request,
    effect: Effect,
    /// How many earlier jobs it must follow.
    blockers: usize,
    is_started: bool,
}

pub struct DiskDriver<L> {
    context: Context,
    requests: Ring,
    workers: L,
    /// Oldest first.
    jobs: VecDeque<Job>,
    /// The first request that has not been looked at.
    next: Ticket,
    buffer: Vec<u8>,
    /// It had no room to keep zeros mapped. Trying on would take what other writes need.
    is_host_full: bool,
}

impl<L: Workers> DiskDriver<L> {
    pub fn new(context: Context, requests: Ring, workers: L) -> Self {
        // A predecessor may have died between a reply and its wake.
        requests.note_answers();
        context.host.wake(Service::BlockServer);
        let next = requests.completed();
        Self {
            context,
            requests,
            workers,
            jobs: VecDeque::new(),
            next,
            buffer: Vec::new(),
            is_host_full: false,
        }
    }

    fn accept(&mut self, ticket: Ticket) {
        self.next = ticket.next();
        let request = match self.requests.request::<Request>(ticket, &mut self.buffer) {
            Ok(request) => request,
            Err(error) => return self.answer(ticket, &Err(error)),
        };
        let effect = request.effect();
        let blockers = self.jobs.iter().filter(|job| effect.must_follow(&job.effect)).count();
        self.jobs.push_back(Job { ticket, request, effect, blockers, is_started: false });
    }

    fn startable(&self) -> Option<usize> {
        let is_ready = |job: &Job| !job.is_started && job.blockers == 0;
        self.jobs.iter().position(|job| is_ready(job) && self.workers.has_room(&job.effect))
    }

    fn start(&mut self, index: usize) {
        self.jobs[index].is_started = true;
        if self.is_host_full
            && let Request::Zero { offset, len } = self.jobs[index].request
        {
            self.jobs[index].request = Request::Discard { offset, len };
        }
        let (Job { ticket, request, effect, .. }, context) = (&self.jobs[index], &self.context);
        context.control_page.trace(Service::DiskDriver, request);
        let begun =
            context.control_page.begin_request(Service::DiskDriver, RequestKey::new(0, *ticket));
        match begun.and_then(|()| self.admit(request, effect)) {
            Err(error) => self.conclude(index, Err(error)),
            Ok(()) => {
                if *effect == Effect::Flushes {
                    context.failpoint(Failpoint::BeforeFlush);
                }
                context.host.kill_point();
                if let Some(outcome) = self.workers.start(*ticket, request) {
                    self.finish(index, outcome);
                }
            }
        }
        self.context.control_page.end_request(Service::DiskDriver);
    }

    fn admit(&self, request: &Request, effect: &Effect) -> Result<()> {
        if let Some(failure) = self.context.control_page.failure().filter(|_| changes_disk(request))
        {
            return Err(failure);
        }
        if let Request::Read { into: spans, .. } | Request::Write { from: spans, .. } = request
            && spans.len() > MAX_SPANS
        {
            let cause = format_args!("a disk request has more than {MAX_SPANS} parts");
            return Err(Error::new(Errno::EINVAL, cause));
        }
        let size = self.workers.size();
        match effect {
            Effect::Reads(bytes) | Effect::Writes(bytes) if bytes.end > size => Err(Error::new(
                Errno::EIO,
                format_args!("cannot {request}: the image is truncated, and ends at {size} bytes"),
            )),
            _ => Ok(()),
        }
    }

    /// Takes the disk's word on a job.
    fn finish(&mut self, index: usize, outcome: io::Result<()>) {
        let lacks_room = |error: &io::Error| {
            matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
        };
        if matches!(self.jobs[index].request, Request::Zero { .. })
            && outcome.as_ref().is_err_and(lacks_room)
        {
            return self.retry_as_hole(index);
        }
        let (Job { request, effect, .. }, control_page) =
            (&self.jobs[index], &self.context.control_page);
        let len = match effect {
            Effect::Reads(bytes) | Effect::Writes(bytes) => bytes.end - bytes.start,
            Effect::Flushes => 0,
        };
        let counts: &[_] = match request {
            _ if outcome.is_err() => &[(Counter::DiskErrors, 1)],
            Request::Size => &[],
            Request::Read { .. } => &[(Counter::DiskReads, 1), (Counter::DiskReadBytes, len)],
            Request::Write { .. } => &[(Counter::DiskWrites, 1), (Counter::DiskWrittenBytes, len)],
            Request::Flush => &[(Counter::DiskFlushes, 1)],
            Request::Discard { .. } | Request::Zero { .. } => &[(Counter::DiskDiscards, 1)],
        };
        counts.iter().for_each(|(counter, amount)| control_page.count(*counter, *amount));
        let explained = |error| explain(format_args!("the disk failed to {request}"), error);
        self.conclude(index, outcome.map_err(explained));
    }

    /// No later flush would report the writes that it has lost.
    fn fail_early_flush(&self, error: io::Error) {
        let control_page = &self.context.control_page;
        control_page.count(Counter::DiskErrors, 1);
        let error = explain(format_args!("the disk failed to {}", Request::Flush), error);
        control_page.fail(Some(Service::DiskDriver), &error);
    }

    /// Freeing space must not need space, and a hole reads as zeros too.
    fn retry_as_hole(&mut self, index: usize) {
        self.jobs[index].is_started = false;
        if !std::mem::replace(&mut self.is_host_full, true) {
            let text = "the host disk is full, so zeros that will be read are left as holes; \
                        trim the image again before it is flashed by block map";
            self.context.host.notice(Notice::Warning(text.to_owned()));
        }
    }

    fn conclude(&mut self, index: usize, outcome: Result<()>) {
        let Some(job) = self.jobs.remove(index) else { return };
        if let Err(error) = &outcome
            && changes_disk(&job.request)
        {
            // A disk reports a lost write only once, so no kill point may come before this. No
            // successor can then retry it into a success.
            self.context.control_page.fail(Some(Service::DiskDriver), error);
        }
        let later = self.jobs.range_mut(index..);
        later.filter(|it| it.effect.must_follow(&job.effect)).for_each(|it| it.blockers -= 1);
        self.answer(job.ticket, &outcome.map(|()| self.workers.size()));
    }

    fn answer(&mut self, ticket: Ticket, reply: &Result<u64>) {
        self.requests.answer(&*self.context.host, ticket, reply, &mut self.buffer);
        self.context.host.wake(Service::BlockServer);
    }
}

impl<L: Workers> Server for DiskDriver<L> {
    fn poll(&mut self) -> bool {
        if let Some((ticket, outcome)) = self.workers.take_finished() {
            match (self.jobs.iter().position(|job| Some(job.ticket) == ticket), outcome) {
                (Some(index), outcome) => self.finish(index, outcome),
                (None, Ok(())) => {}
                (None, Err(error)) => self.fail_early_flush(error),
            }
            return true;
        }
        let mut has_worked = false;
        // Requests are looked at only as needed, so that on a fast disk none is compared.
        while self.startable().is_none()
            && let Some(ticket) = self.requests.next_unanswered(self.next)
        {
            self.accept(ticket);
            has_worked = true;
        }
        self.startable().map(|index| self.start(index)).is_some() || has_worked
    }

    fn has_work(&self) -> bool {
        self.workers.has_finished() || self.requests.next_unanswered(self.next).is_some()
    }
}

fn changes_disk(request: &Request) -> bool {
    !matches!(request, Request::Size | Request::Read { .. })
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use crossbeam_channel::Receiver;
    use keelfs_base::Timestamp;
    use keelfs_image::Disk;
    use keelfs_wire::{ControlPage, Host, Notice, Region, Span, disk};

    use super::*;
    use crate::{Faulty, Injection, Threads};
    use keelfs_image::fixtures::blank_disk;

    const SIZE: u64 = 8192;

    struct Alone;

    impl Host for Alone {
        fn now(&self) -> Timestamp {
            Timestamp::default()
        }
        fn wake(&self, _: Service) {}
        fn wait(&self, _: &dyn Fn() -> bool) {}
        fn kill_point(&self) {}
        fn die(&self, point: Failpoint) -> ! {
            panic!("{point:?} is not armed")
        }
        fn notice(&self, _: Notice) {}
    }

    fn driver(injection: Injection) -> (ControlPage, impl FnMut(Request) -> Result<u64>) {
        let control_page = ControlPage::create().unwrap();
        let ring = Ring::create("ring", disk::RING).unwrap();
        let context = Context { host: Rc::new(Alone), control_page: control_page.clone() };
        let disk = Faulty { disk: blank_disk(SIZE), injection, control_page: control_page.clone() };
        let cache = Region::create("cache", 4096).unwrap();
        let mut driver =
            DiskDriver::new(context, ring.clone(), Threads::new(Box::new(disk), cache));
        (control_page, move |request| {
            let ticket = ring.submit(&request, &mut Vec::new())?;
            assert!(driver.poll() && !driver.poll());
            ring.reply(ticket, &mut Vec::new())
        })
    }

    fn read(offset: u64) -> Request {
        Request::Read { offset, into: vec![Span::new(0, 100), Span::new(1000, 412)] }
    }

    fn write(offset: u64) -> Request {
        Request::Write { offset, from: vec![Span::new(0, 512)] }
    }

    #[test]
    fn a_failed_read_fails_only_itself() {
        let (control_page, mut call) = driver(Injection::BadByte(600));
        for bad in [512, SIZE - 511, u64::MAX] {
            assert_eq!(call(read(bad)).unwrap_err().errno(), Errno::EIO);
        }
        for request in [read(0), read(SIZE - 512), write(512), Request::Flush] {
            assert_eq!(call(request), Ok(SIZE));
        }
        assert_eq!(
            (control_page.failure(), control_page.counter(Counter::DiskReadBytes)),
            (None, 1024)
        );
    }

    #[test]
    fn a_failed_change_is_never_retried_into_a_success() {
        for (injection, failing) in [
            (Injection::FailFlush(1), Request::Flush),
            (Injection::FailWrite(1), write(0)),
            (Injection::BadByte(SIZE), write(SIZE - 1)),
            (Injection::BadByte(SIZE), Request::Discard { offset: 1, len: u64::MAX }),
        ] {
            let (control_page, mut call) = driver(injection);
            let error = call(failing).unwrap_err();
            assert_eq!(control_page.failure(), Some(error.clone()));
            for later in [Request::Flush, write(0), Request::Discard { offset: 0, len: 512 }] {
                assert_eq!(call(later), Err(error.clone()));
            }
            assert_eq!(call(read(0)), Ok(SIZE));
        }
    }

    /// Its writes are lost, and each flush waits to be told its outcome.
    #[derive(Clone)]
    struct Gated(Receiver<io::Result<()>>);

    impl Disk for Gated {
        fn size(&self) -> u64 {
            1 << 30
        }
        fn read(&mut self, _: u64, _: &mut [io::IoSliceMut<'_>]) -> io::Result<()> {
            Ok(())
        }
        fn write(&mut self, _: u64, _: &mut [io::IoSlice<'_>]) -> io::Result<()> {
            Ok(())
        }
        fn flush(&mut self) -> io::Result<()> {
            self.0.recv().unwrap_or(Ok(()))
        }
        fn discard(&mut self, _: u64, _: u64) -> io::Result<()> {
            Ok(())
        }
        fn zero(&mut self, _: u64, _: u64) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn writes_pass_an_early_flush_and_the_next_flush_shares_its_outcome() {
        for early in [None, Some(Errno::EIO)] {
            let control_page = ControlPage::create().unwrap();
            let ring = Ring::create("ring", disk::RING).unwrap();
            let context = Context { host: Rc::new(Alone), control_page: control_page.clone() };
            let (outcomes, gate) = crossbeam_channel::unbounded();
            let handle = || Box::new(Gated(gate.clone()));
            let mut workers = Threads::new(handle(), Region::create("cache", 4096).unwrap());
            workers.add(vec![handle(), handle(), handle()], std::sync::Arc::new(|| {}));
            workers.allow_early_flushes();
            let mut driver = DiskDriver::new(context, ring.clone(), workers);
            let requests = [Request::Zero { offset: 0, len: 64 << 20 }, write(0), Request::Flush];
            let [_, written, flushed] =
                requests.map(|request| ring.submit(&request, &mut Vec::new()).unwrap());
            while driver.poll() || !ring.is_answered(written) {}
            assert!(!ring.is_answered(flushed));

            outcomes.send(early.map_or(Ok(()), |errno| Err(errno.into()))).unwrap();
            drop(outcomes);
            while !ring.is_answered(flushed) {
                driver.poll();
            }
            let reply = ring.reply::<u64>(flushed, &mut Vec::new());
            assert_eq!(reply.err().map(|error| error.errno()), early);
            assert_eq!(control_page.has_failed(), early.is_some());
        }
    }

    #[test]
    fn a_poisoned_write_turns_the_volume_read_only() {
        let (control_page, mut call) = driver(Injection::BadByte(SIZE));
        control_page.poison(Service::DiskDriver, RequestKey::new(0, Ticket(0)));
        assert_eq!(call(write(0)).err(), control_page.failure());
        assert!(control_page.has_failed());
    }
}
