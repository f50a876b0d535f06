//! The server: takes block-server's requests in order and runs them on a [`Disk`].
//!
//! It keeps no state of its own. A request leaves the ring only once it is answered, so the
//! successor of a dead driver runs it again.

use std::io;

use keelfs_wire::board::RequestKey;
use keelfs_wire::disk::{MAX_SPANS, Request};
use keelfs_wire::{
    Context, Counter, Errno, Failpoint, Fault, Region, Result, Ring, Server, Service, Span, Ticket,
    Window,
};

use crate::disk::{Disk, total_bytes};

pub struct DiskDriver<D> {
    context: Context,
    cache: Window,
    requests: Ring,
    disk: D,
    buffer: Vec<u8>,
}

impl<D: Disk> DiskDriver<D> {
    pub fn new(context: Context, cache: Region, requests: Ring, disk: D) -> Self {
        // A predecessor may have died between a reply and its wake.
        context.host.wake(Service::BlockServer);
        Self { context, cache: Window::new(cache), requests, disk, buffer: Vec::new() }
    }

    fn serve(&mut self, ticket: Ticket) -> Result<u64> {
        let request = self.requests.request::<Request>(ticket, &mut self.buffer)?;
        let board = &self.context.board;
        board.trace(Service::DiskDriver, &request);
        let outcome = board
            .begin_request(Service::DiskDriver, RequestKey::new(0, ticket))
            .and_then(|()| self.run(&request));
        if let Err(fault) = &outcome
            && changes_disk(&request)
        {
            // Before the reply, so that no successor can retry this into a success.
            self.context.board.fail(Some(Service::DiskDriver), fault);
        }
        outcome.map(|()| self.disk.size())
    }

    fn run(&mut self, request: &Request) -> Result<()> {
        let Self { context, cache, disk, .. } = self;
        if changes_disk(request)
            && let Some(failure) = context.board.failure()
        {
            return Err(failure);
        }
        match request {
            Request::Size => {}
            Request::Read { offset, into } => {
                let mut slices = cache.scatter(bounded(into)?)?;
                let len = total_bytes(&slices);
                check_range(disk, request, *offset, len)?;
                operate(context, request, || disk.read(*offset, &mut slices))?;
                context.board.count(Counter::DiskReads, 1);
                context.board.count(Counter::DiskReadBytes, len);
            }
            Request::Write { offset, from } => {
                let mut slices = cache.gather(bounded(from)?)?;
                let len = total_bytes(&slices);
                check_range(disk, request, *offset, len)?;
                operate(context, request, || disk.write(*offset, &mut slices))?;
                context.board.count(Counter::DiskWrites, 1);
                context.board.count(Counter::DiskWrittenBytes, len);
            }
            Request::Flush => {
                context.failpoint(Failpoint::BeforeFlush);
                operate(context, request, || disk.flush())?;
                context.board.count(Counter::DiskFlushes, 1);
            }
            Request::Discard { offset, len } => {
                check_range(disk, request, *offset, *len)?;
                operate(context, request, || disk.discard(*offset, *len))?;
                context.board.count(Counter::DiskDiscards, 1);
            }
        }
        Ok(())
    }
}

impl<D: Disk> Server for DiskDriver<D> {
    fn poll(&mut self) -> bool {
        if !self.has_work() {
            return false;
        }
        let ticket = self.requests.completed();
        let reply = self.serve(ticket);
        self.requests.complete_in_steps(&*self.context.host, ticket, &reply, &mut self.buffer);
        self.context.board.end_request(Service::DiskDriver);
        self.context.host.wake(Service::BlockServer);
        true
    }

    fn has_work(&self) -> bool {
        !self.requests.is_drained()
    }
}

fn changes_disk(request: &Request) -> bool {
    !matches!(request, Request::Size | Request::Read { .. })
}

fn bounded(spans: &[Span]) -> Result<&[Span]> {
    if spans.len() > MAX_SPANS {
        let cause = format_args!("a disk request has more than {MAX_SPANS} parts");
        return Err(Fault::new(Errno::EINVAL, cause));
    }
    Ok(spans)
}

fn check_range(disk: &impl Disk, request: &Request, offset: u64, len: u64) -> Result<()> {
    let size = disk.size();
    if offset.checked_add(len).is_none_or(|end| end > size) {
        let cause =
            format_args!("cannot {request}: the image is truncated, and ends at {size} bytes");
        return Err(Fault::new(Errno::EIO, cause));
    }
    Ok(())
}

/// Runs one operation of the disk between two steps.
fn operate(
    context: &Context,
    request: &Request,
    operation: impl FnOnce() -> io::Result<()>,
) -> Result<()> {
    context.host.step();
    let outcome = operation().map_err(|error| {
        context.board.count(Counter::DiskErrors, 1);
        explain(format_args!("the disk failed to {request}"), error)
    });
    if let Err(fault) = &outcome
        && changes_disk(request)
    {
        // A disk reports a lost write only once, so no step may come before this.
        context.board.fail(Some(Service::DiskDriver), fault);
    }
    context.host.step();
    outcome
}

/// Words a disk's error for people. It is `EIO` whatever the host said: a host that is out of
/// space must not be taken for a volume that is.
pub(crate) fn explain(what: impl std::fmt::Display, error: io::Error) -> Fault {
    let error = Fault::from(error);
    let hint = match error.errno() {
        Errno::ENOSPC => "the host disk is full: ",
        Errno::EDQUOT => "the quota on the host disk is used up: ",
        Errno::EFBIG => "the host limits the size of the image: ",
        _ => "",
    };
    Fault::new(Errno::EIO, format_args!("{what}: {hint}{error}"))
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use keelfs_wire::{Board, Host, Notice, Timestamp, disk};

    use super::*;
    use crate::fixtures::blank_disk;
    use crate::{Faulty, Injection};

    const SIZE: u64 = 8192;

    struct Alone;

    impl Host for Alone {
        fn now(&self) -> Timestamp {
            Timestamp::default()
        }
        fn wake(&self, _: Service) {}
        fn wait(&self, _: &dyn Fn() -> bool) {}
        fn step(&self) {}
        fn die(&self, point: Failpoint) -> ! {
            panic!("{point:?} is not armed")
        }
        fn notice(&self, _: Notice) {}
    }

    fn driver(injection: Injection) -> (Board, impl FnMut(Request) -> Result<u64>) {
        let board = Board::create().unwrap();
        let ring = Ring::create("ring", disk::RING).unwrap();
        let context = Context { host: Rc::new(Alone), board: board.clone() };
        let disk = Faulty { disk: blank_disk(SIZE), injection, board: board.clone() };
        let cache = Region::create("cache", 4096).unwrap();
        let mut driver = DiskDriver::new(context, cache, ring.clone(), disk);
        (board, move |request| {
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
        let (board, mut call) = driver(Injection::BadByte(600));
        for bad in [512, SIZE - 511, u64::MAX] {
            assert_eq!(call(read(bad)).unwrap_err().errno(), Errno::EIO);
        }
        for request in [read(0), read(SIZE - 512), write(512), Request::Flush] {
            assert_eq!(call(request), Ok(SIZE));
        }
        assert_eq!((board.failure(), board.counter(Counter::DiskReadBytes)), (None, 1024));
    }

    #[test]
    fn a_failed_change_is_never_retried_into_a_success() {
        for (injection, failing) in [
            (Injection::FailFlush(1), Request::Flush),
            (Injection::FailWrite(1), write(0)),
            (Injection::BadByte(SIZE), write(SIZE - 1)),
            (Injection::BadByte(SIZE), Request::Discard { offset: 1, len: u64::MAX }),
        ] {
            let (board, mut call) = driver(injection);
            let fault = call(failing).unwrap_err();
            assert_eq!(board.failure(), Some(fault.clone()));
            for later in [Request::Flush, write(0), Request::Discard { offset: 0, len: 512 }] {
                assert_eq!(call(later), Err(fault.clone()));
            }
            assert_eq!(call(read(0)), Ok(SIZE));
        }
    }

    #[test]
    fn a_poisoned_write_turns_the_volume_read_only() {
        let (board, mut call) = driver(Injection::BadByte(SIZE));
        board.poison(Service::DiskDriver, RequestKey::new(0, Ticket(0)));
        assert_eq!(call(write(0)).err(), board.failure());
        assert!(board.has_failed());
    }
}
