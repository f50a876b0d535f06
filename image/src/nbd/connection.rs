//! One connection, on which many threads have a command in flight each.
//!
//! There is no thread for the replies. One of those who wait reads the next reply, whoever it is
//! for, so a lone command costs no hand-over.

use std::collections::HashMap;
use std::io;
use std::sync::{Condvar, Mutex};
use std::time::Duration;

use keelfs_base::{Errno, locked, unpoisoned};

use super::address::Address;
use super::protocol::{Answer, Command, Export, Verb, Wire};

/// How long a server gets to finish with a connection that we have given up.
const CLOSE_TIME: Duration = Duration::from_secs(3);

struct Unanswered {
    payload_bytes: u64,
    is_change: bool,
}

#[derive(Default)]
struct Inbox {
    last_cookie: u64,
    unanswered: HashMap<u64, Unanswered>,
    answers: HashMap<u64, Answer>,
    is_being_read: bool,
    /// Why the connection is of no more use.
    broken: Option<io::Error>,
}

impl Inbox {
    fn check(&self) -> io::Result<()> {
        self.broken.as_ref().map_or(Ok(()), |error| match error.raw_os_error() {
            Some(errno) => Err(io::Error::from_raw_os_error(errno)),
            None => Err(io::Error::new(error.kind(), error.to_string())),
        })
    }
}

pub(super) struct Connection {
    /// Only ever cloned, for reading.
    wire: Wire,
    sender: Mutex<Wire>,
    inbox: Mutex<Inbox>,
    moved: Condvar,
}

impl Connection {
    pub(super) fn open(address: &Address) -> io::Result<(Self, Export)> {
        let (wire, export) = Wire::open(address)?;
        let sender = Mutex::new(wire.clone());
        Ok((Self { wire, sender, inbox: Mutex::default(), moved: Condvar::new() }, export))
    }

    /// An error is a lost connection.
    pub(super) fn run(&self, command: &Command) -> io::Result<Answer> {
        let cookie = self.send(command)?;
        let mut inbox = locked(&self.inbox);
        loop {
            if let Some(answer) = inbox.answers.remove(&cookie) {
                return Ok(answer);
            }
            inbox.check()?;
            if std::mem::replace(&mut inbox.is_being_read, true) {
                inbox = unpoisoned(self.moved.wait(inbox));
                continue;
            }
            drop(inbox);
            let expected = |it| locked(&self.inbox).unanswered.get(&it).map(|it| it.payload_bytes);
            let received = self.wire.clone().receive(expected).map_err(|error| self.fail(error));
            inbox = locked(&self.inbox);
            inbox.is_being_read = false;
            if let Ok((cookie, answer)) = received {
                inbox.unanswered.remove(&cookie);
                inbox.answers.insert(cookie, answer);
            }
            self.moved.notify_all();
        }
    }

    fn send(&self, command: &Command) -> io::Result<u64> {
        let (mut sender, mut inbox) = (locked(&self.sender), locked(&self.inbox));
        inbox.check()?;
        inbox.last_cookie += 1;
        let cookie = inbox.last_cookie;
        let payload_bytes = if command.verb == Verb::Read { command.len } else { 0 };
        inbox
            .unanswered
            .insert(cookie, Unanswered { payload_bytes, is_change: command.is_change() });
        drop(inbox);
        sender.send(cookie, command).unwrap_or_else(|error| self.fail(error));
        Ok(cookie)
    }

    fn fail(&self, error: io::Error) {
        locked(&self.inbox).broken.get_or_insert(error);
        self.wire.stream.stop_sending();
        self.moved.notify_all();
    }

    pub(super) fn is_broken(&self) -> bool {
        locked(&self.inbox).broken.is_some()
    }

    /// Gives up a broken connection, and says whether none of its writes can still land. A server
    /// closes its end only when it has finished with every command.
    pub(super) fn retire(mut self) -> bool {
        let Inbox { unanswered, broken, .. } = std::mem::take(&mut *locked(&self.inbox));
        // After the kernel's own timeout the socket only looks closed.
        let is_cut_off = broken.and_then(|it| it.raw_os_error()).is_some_and(|errno| {
            ![Errno::ECONNRESET, Errno::EPIPE, Errno::ESHUTDOWN].contains(&Errno::from_raw(errno))
        });
        !unanswered.values().any(|command| command.is_change)
            || !is_cut_off && self.wire.stream.is_closed_within(CLOSE_TIME)
    }

    pub(super) fn close(self) {
        let _ = self.send(&Command::new(Verb::Disconnect, 0, 0));
    }
}
