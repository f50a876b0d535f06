//! Commands that outlast a connection.
//!
//! A server that drops the connection may have lost its cache too. So every write is kept
//! until a flush has covered it, and is sent again on a new connection.

use std::io;
use std::ops::Deref;
use std::sync::{Mutex, RwLock};
use std::time::{Duration, Instant};

use keelfs_base::{Errno, Error, locked, unpoisoned};

use super::address::{Address, Endpoint};
use super::connection::Connection;
use super::deadline;
use super::protocol::{Answer, Command, Export, Verb};

/// Long enough for a server to be restarted.
const RECONNECT_TIME: Duration = Duration::from_secs(30);
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);

#[derive(Default)]
struct State {
    /// The disk's first bytes, as the last flush left them.
    head: Vec<u8>,
    unflushed: Vec<Command>,
    unflushed_bytes: usize,
    /// Zeros for each part of the head that a lost connection may or may not have changed.
    doubtful: Vec<Command>,
    /// Why every command fails.
    lost: Option<String>,
    /// Why every write and flush fails: the server refused one.
    refused: Option<Errno>,
}

pub(super) struct Session {
    address: Address,
    pub(super) export: Export,
    /// Shared while a command is in flight and until it has been noted.
    connection: RwLock<Option<Connection>>,
    state: Mutex<State>,
}

impl Session {
    pub(super) fn open(address: Address) -> io::Result<Self> {
        let (connection, export) = Connection::open(&address)?;
        let connection = RwLock::new(Some(connection));
        Ok(Self { address, export, connection, state: Mutex::default() })
    }

    /// By these bytes the disk will be known again.
    pub(super) fn set_head(&self, head: Vec<u8>) {
        locked(&self.state).head = head;
    }

    pub(super) fn unflushed_bytes(&self) -> usize {
        locked(&self.state).unflushed_bytes
    }

    /// Runs a command, on a new connection if need be. No write may be in flight beside a flush.
    pub(super) fn run(&self, command: Command) -> io::Result<Vec<u8>> {
        let (mut command, mut first_failure) = (Some(command), None);
        loop {
            if let Some(cause) = &locked(&self.state).lost {
                return Err(io::Error::other(format!("the NBD server was lost: {cause}")));
            }
            let error = match self.reconnect().and_then(|()| self.attempt(&mut command)) {
                Ok(answer) => return Ok(answer?),
                Err(error) => error,
            };
            let since = *first_failure.get_or_insert_with(Instant::now);
            let error = deadline::check(since).err().unwrap_or(error);
            if deadline::is_given_up(&error) || since.elapsed() > RECONNECT_TIME {
                locked(&self.state).lost.get_or_insert(Error::from(error).to_string());
            } else {
                std::thread::sleep(RECONNECT_PAUSE);
            }
        }
    }

    /// Takes the command if the server has answered it.
    fn attempt(&self, slot: &mut Option<Command>) -> io::Result<Answer> {
        let connection = unpoisoned(self.connection.read());
        let (connection, command) =
            connection.as_ref().zip(slot.as_ref()).ok_or(Errno::ENOTCONN)?;
        if let Some(errno) = locked(&self.state).refused.filter(|_| command.verb != Verb::Read) {
            return Ok(Err(errno));
        }
        let answer = connection.run(command);
        let state = &mut *locked(&self.state);
        match (&answer, command.verb) {
            (_, Verb::Read) | (Err(_), Verb::Flush) => {}
            (Err(_), _) if command.offset >= state.head.len() as u64 => {}
            (Err(_), _) => {
                state.doubtful.push(Command::new(Verb::WriteZeroes, command.offset, command.len));
            }
            // It is final, since the driver that hears it may die.
            (Ok(Err(errno)), _) => state.refused = Some(*errno),
            (Ok(Ok(_)), Verb::Flush) => {
                state.unflushed.drain(..).for_each(|command| command.apply(&mut state.head));
                state.unflushed_bytes = 0;
                state.doubtful.clear();
            }
            (Ok(Ok(_)), _) if self.export.has_flush() => {
                state.unflushed_bytes += size_of::<Command>() + command.payload.len();
                state.unflushed.extend(slot.take());
            }
            (Ok(Ok(_)), _) => command.apply(&mut state.head),
        }
        answer
    }

    /// Replaces the connection if it is broken.
    fn reconnect(&self) -> io::Result<()> {
        let is_sound = |it: &Option<Connection>| it.as_ref().is_some_and(|it| !it.is_broken());
        if is_sound(unpoisoned(self.connection.read()).deref()) {
            return Ok(());
        }
        let mut place = unpoisoned(self.connection.write());
        let state = &mut *locked(&self.state);
        if is_sound(&place) {
            return Ok(());
        }
        // A server of our own is ended before the next one starts.
        let is_ours = matches!(self.address.endpoint, Endpoint::Own(_));
        if place.take().is_some_and(|old| !is_ours && !old.retire()) {
            let cause = "it left a write unanswered, which could still land after a newer one";
            state.lost.get_or_insert(cause.into());
        }
        if state.lost.is_some() {
            return Err(Errno::ESTALE.into());
        }
        let (connection, export) = Connection::open(&self.address)?;
        if export != self.export || !state.is_head_on(&connection)? {
            state.lost = Some("it came back with a different disk".into());
            return Err(Errno::ESTALE.into());
        }
        // If this fails, the next attempt retires it.
        let connection = place.insert(connection);
        for command in &state.unflushed {
            if let Err(errno) = connection.run(command)? {
                state.lost = Some(format!("it came back but refused a write: {}", errno.desc()));
                // Other threads are waiting to use it, and it lacks that write.
                *place = None;
                return Err(errno.into());
            }
        }
        Ok(())
    }
}

impl State {
    /// An unflushed write may or may not have survived, so its bytes prove nothing.
    fn is_head_on(&self, connection: &Connection) -> io::Result<bool> {
        if self.head.is_empty() {
            return Ok(true);
        }
        let mut found = connection.run(&Command::new(Verb::Read, 0, self.head.len() as u64))??;
        let mut expected = self.head.clone();
        for command in self.unflushed.iter().chain(&self.doubtful) {
            command.apply(&mut expected);
            command.apply(&mut found);
        }
        Ok(found == expected)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let connection = unpoisoned(self.connection.get_mut());
        connection.take().into_iter().for_each(Connection::close);
    }
}
