//! The gateway's loop.
//!
//! Each request is a task. The loop takes fs-server's replies in the order of the ring, and runs
//! each one's task at once, so what the gateway knows moves in the order of the volume's changes.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use keelfs_base::{Errno, Error, Result};
use keelfs_wire::file::{Node, Request};

use crate::gateway::{Events, Gateway, into_stat};
use crate::host::{Command, Ending, Host};
use crate::idle_commit::IdleCommit;
use crate::job::{Answer, Fields, Job, Message};
use crate::kernel::abi::{RESENT, opcode};
use crate::kernel::connection::Connection;
use crate::notifier::Notifier;
use crate::receiver::{Arrival, Receiver};
use crate::state::records::Recovered;
use crate::system::System;
use crate::takeover::{Resources, take_over};
use crate::tasks::TaskId;
use crate::{ops, watcher};

/// The kernel lets at most eight requests pass a `FORGET` that waits.
const DRAIN_REQUESTS: u32 = 9;
/// While a reply is due, the device is asked only once in this many polls.
const POLLS_FOR_EACH_READ: u32 = 128;
/// How often the end of the workers is looked for.
pub const FINISH_INTERVAL: Duration = Duration::from_millis(1);
/// Ends a flood from a badly damaged image.
const CAUSES_LOGGED_MAX: usize = 100;

/// Serves the mount until it is gone.
pub fn serve_on(
    system: &dyn System,
    resources: Resources<impl Connection + 'static>,
    host: &dyn Host,
) -> Result<Ending> {
    let config = resources.config;
    let gateway = take_over(system, resources, host)?;
    let notifier = Notifier::new(gateway.state.clone(), config, Arc::clone(&gateway.notifier));
    system.spawn(Box::new(notifier))?;
    system.spawn(Box::new(gateway.flusher.clone()))?;
    let receiver = Receiver::recover(&gateway);
    if config.kernel_resends {
        gateway.device.resend()?;
    }
    let mut this = Loop {
        gateway: &gateway,
        host,
        system,
        receiver,
        tasks: Vec::new(),
        vacant: Vec::new(),
        events: gateway.events(),
        requests_since_drain: 0,
        idle_commit: IdleCommit::new(system.now()),
        failure: None,
        causes_logged: Vec::new(),
    };
    let ending = this.run()?;
    for unique in this.tasks.iter().flatten().filter_map(|task| task.unique) {
        gateway.device.reply(unique, Err(Errno::ENOTCONN));
    }
    Ok(ending)
}

struct Task<'g> {
    /// The request that it answers, as the kernel sent it. The gateway's own tasks have none.
    unique: Option<u64>,
    future: Pin<Box<dyn Future<Output = Result<Answer>> + 'g>>,
}

struct Loop<'g> {
    gateway: &'g Gateway,
    host: &'g dyn Host,
    system: &'g dyn System,
    receiver: Receiver<'g>,
    tasks: Vec<Option<Task<'g>>>,
    vacant: Vec<TaskId>,
    /// As they were when those who wait for them were last woken.
    events: Events,
    requests_since_drain: u32,
    idle_commit: IdleCommit,
    /// Why one of the gateway's own tasks has ended.
    failure: Option<Error>,
    causes_logged: Vec<String>,
}

impl<'g> Loop<'g> {
    fn run(&mut self) -> Result<Ending> {
        let gateway = self.gateway;
        if gateway.config.is_shared {
            self.spawn(None, async { watcher::watch(gateway).await.map(|never| match never {}) });
        }
        if gateway.inodes.generation(gateway.config.root).is_none() {
            self.spawn(None, async {
                let root = gateway.call(Request::Stat { at: Node::Root.into() }).await;
                gateway.inodes.announce(&into_stat(root)?);
                Ok(Answer::EMPTY)
            });
        }
        let (mut is_ready, mut has_finished) = (false, false);
        loop {
            self.host.step();
            self.run_tasks();
            if let Some(error) = self.failure.take() {
                return Err(error);
            }
            if !is_ready && gateway.inodes.generation(gateway.config.root).is_some() {
                is_ready = true;
                self.host.ready();
            }
            let command = self.host.command();
            match command {
                Command::Abandon => return Ok(Ending::Abandoned),
                Command::Finish if !has_finished && self.system.finish_workers() => {
                    has_finished = true;
                    self.host.finished();
                }
                _ => {}
            }
            let timeout = (command == Command::Finish && !has_finished).then_some(FINISH_INTERVAL);
            match self.next_arrival(is_ready, timeout) {
                Ok(arrival) => self.accept(arrival),
                Err(Errno::ENODEV) => {
                    // Whoever unmounted may look at the image at once.
                    gateway.link.post(Request::Sync);
                    gateway.link.wake_server();
                    return Ok(Ending::Unmounted);
                }
                Err(errno) => return Err(errno.into()),
            }
        }
    }

    fn spawn(&mut self, unique: Option<u64>, future: impl Future<Output = Result<Answer>> + 'g) {
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.tasks.push(None);
            TaskId(self.tasks.len() - 1)
        });
        self.tasks[id.0] = Some(Task { unique, future: Box::pin(future) });
        self.gateway.scheduler.wake(id);
    }

    /// Runs until every task waits for something that has not come.
    fn run_tasks(&mut self) {
        let Gateway { scheduler, link, sync_link, records, handles, volatile, .. } = self.gateway;
        let mut may_be_room = false;
        loop {
            handles.close_released(|handle| link.post(Request::Close { handle }));
            if let Some(id) = scheduler.next() {
                may_be_room |= self.step(id);
            } else if link.collect(scheduler, records) || sync_link.collect(scheduler, records) {
                may_be_room = true;
            } else if std::mem::replace(&mut self.events, self.gateway.events()) != self.events {
                scheduler.wake_all(&volatile.for_events);
            } else if std::mem::take(&mut may_be_room) {
                scheduler.wake_all(&volatile.for_room);
            } else {
                return;
            }
        }
    }

    /// Runs a task up to its next wait. Says whether it has ended.
    fn step(&mut self, id: TaskId) -> bool {
        let Gateway { state, device, volatile, .. } = self.gateway;
        let Some(Task { unique, future }) = &mut self.tasks[id.0] else { return false };
        let unique = *unique;
        state.begin(unique.unwrap_or(0) & !RESENT);
        let Poll::Ready(answer) = future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        else {
            state.commit();
            return false;
        };
        self.tasks[id.0] = None;
        self.gateway.end_holds();
        self.vacant.push(id);
        let Some(unique) = unique else {
            state.commit();
            self.failure = self.failure.take().or(answer.err());
            return true;
        };
        let reply = answer.as_ref().map(Answer::bytes).map_err(|error| self.errno_for(error));
        state.commit_with(unique, || device.reply(unique, reply));
        volatile.interrupted.borrow_mut().retain(|other| *other != unique & !RESENT);
        true
    }

    fn accept(&mut self, arrival: Option<Arrival>) {
        let gateway = self.gateway;
        let message = match arrival {
            None => return,
            Some(Arrival::Nothing) => {
                self.settle_unclaimed();
                return self.drain();
            }
            Some(Arrival::Forgotten) => return self.drain(),
            Some(Arrival::Request(message)) => message,
        };
        let unique = message.header.unique;
        if message.header.opcode == opcode::INTERRUPT {
            return self.interrupt(&message);
        }
        if unique & RESENT == 0 {
            self.settle_unclaimed();
        }
        self.requests_since_drain += u32::from(!gateway.volatile.for_drain.is_empty());
        if self.requests_since_drain == DRAIN_REQUESTS {
            self.drain();
        }
        self.idle_commit.note(message.header.opcode);
        let job = Job::new(gateway, message);
        self.spawn(Some(unique), async move {
            let answer = match gateway.state.is_poisoned(job.unique()) {
                false => job.perform(pin!(ops::run(&job))).await,
                true => Err(Error::new(
                    Errno::EIO,
                    "a request crashed fuse-gateway three times in a row",
                )),
            };
            job.finish();
            answer
        });
    }

    /// Only the wait for a lock heeds it. Everything else is soon done anyway.
    fn interrupt(&mut self, message: &Message) {
        let Gateway { scheduler, volatile, .. } = self.gateway;
        let unique = Fields(&message.body).next::<u64>().ok();
        let is_meant =
            |task: &Option<Task<'_>>| task.as_ref().is_some_and(|it| it.unique == unique);
        if let Some((unique, _)) = unique.zip(self.tasks.iter().position(is_meant)) {
            volatile.interrupted.borrow_mut().push(unique & !RESENT);
            scheduler.wake_all(&volatile.for_events);
        }
    }

    /// Every `FORGET` from before the requests that wait for this has been read.
    fn drain(&mut self) {
        let Gateway { scheduler, volatile, .. } = self.gateway;
        self.requests_since_drain = 0;
        volatile.drains.update(|count| count + 1);
        scheduler.wake_all(&volatile.for_drain);
    }

    /// Requests that are sent again come first. One that has not come by now never will, since
    /// its program was killed meanwhile, and the kernel does not know that it took effect.
    fn settle_unclaimed(&mut self) {
        let gateway = self.gateway;
        while let Some(Recovered { record, subject, handle, .. }) = gateway.records.take_unclaimed()
        {
            gateway.inodes.touch(subject.ino);
            gateway.invalidate(subject.ino, b"");
            let named = Some((subject.ino, subject.name)).filter(|(_, name)| !name.is_empty());
            for (directory, name) in named.into_iter().chain(subject.renamed) {
                gateway.invalidate(directory, &name);
                // The record does not say which inodes have gained or lost a name.
                gateway.invalidate_all();
            }
            gateway.records.finish(record);
            drop(handle.map(|handle| gateway.handles.adopt(handle)));
            gateway.state.commit();
        }
    }

    /// Waits for the kernel or for fs-server. The next request or reply usually follows within
    /// microseconds, and sleeping in between would cost more than it, so both are polled first.
    /// `None` says nothing about the kernel's queue.
    fn next_arrival(
        &mut self,
        is_ready: bool,
        timeout: Option<Duration>,
    ) -> nix::Result<Option<Arrival>> {
        let Self { gateway, receiver, events, system, .. } = self;
        let Gateway { link, sync_link, volatile, handles, records, .. } = gateway;
        let may_read = is_ready && receiver.place().is_some();
        if !volatile.for_drain.is_empty() && !may_read {
            self.drain();
            return Ok(None);
        }
        if may_read && (!volatile.for_drain.is_empty() || records.has_unclaimed()) {
            return receiver.receive().map(Some);
        }
        let lacks_room = !volatile.for_room.is_empty() || is_ready && !may_read;
        let needs_replies = link.is_awaited() || lacks_room || handles.has_released();
        if needs_replies {
            link.wake_server();
        }
        let has_news = || {
            needs_replies && link.has_reply()
                || sync_link.has_reply()
                || gateway.events() != *events
        };
        let (mut arrival, mut polls) = (Ok(Arrival::Nothing), 0u32);
        let mut look = || {
            // With one program at work, the reply comes before another request can.
            polls += 1;
            if may_read && (!link.is_awaited() || polls % POLLS_FOR_EACH_READ == 0) {
                arrival = receiver.receive();
            }
            !matches!(arrival, Ok(Arrival::Nothing)) || has_news()
        };
        let is_due = needs_replies || sync_link.is_awaited();
        if system.poll(is_due, &mut look) {
            return arrival.map(|it| Some(it).filter(|it| !matches!(it, Arrival::Nothing)));
        }
        if !is_due && volatile.has_changes.get() && self.idle_commit.is_time_to_commit(system.now())
        {
            // A failure is on the control page, where the next change or sync finds it.
            let gateway = self.gateway;
            self.spawn(None, async {
                let _ = gateway.sync().await;
                Ok(Answer::EMPTY)
            });
            return Ok(None);
        }
        if needs_replies {
            link.ring.announce_client_sleep();
        }
        sync_link.ring.announce_client_sleep();
        link.ring.announce_event_sleep();
        if !has_news() && self.sleep(may_read, timeout) {
            return self.receiver.receive().map(Some);
        }
        Ok(None)
    }

    /// Says whether the kernel has news.
    fn sleep(&self, may_read: bool, timeout: Option<Duration>) -> bool {
        let mut has_news = false;
        self.host.wait(&mut || has_news = self.system.sleep(may_read, timeout));
        has_news
    }

    fn errno_for(&mut self, error: &Error) -> Errno {
        use Errno::{EIO, ENOKEY, ENOSPC, ENOTCONN, EROFS, EUCLEAN};
        if matches!(error.errno(), EIO | ENOKEY | ENOSPC | ENOTCONN | EROFS | EUCLEAN)
            && let Some(cause) = error.cause()
            && self.causes_logged.len() < CAUSES_LOGGED_MAX
            && !self.causes_logged.iter().any(|logged| logged == cause)
        {
            self.causes_logged.push(cause.to_owned());
            self.host.warn(cause);
        }
        error.errno()
    }
}
