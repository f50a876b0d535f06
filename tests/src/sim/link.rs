//! A client's link to fs-server. It rings and sleeps by the product's rules, but without the
//! product's polling and timeouts, so a wake-up that is lost stays lost.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use keelfs_base::{Errno, Result};
use keelfs_client::Transport;
use keelfs_wire::file::ClientId;
use keelfs_wire::wait::{Doorbell, Poller};
use keelfs_wire::{Ring, Ticket, admin};

use super::spares;
use super::task::{Pause, block_until, pause};

/// How a server is reached while it sleeps.
#[derive(Default)]
pub struct Door {
    pub is_asleep: AtomicBool,
    pub is_rung: AtomicBool,
    /// The supervisor has something to say.
    pub has_mail: AtomicBool,
}

impl Door {
    pub fn ring(&self) {
        self.is_rung.store(true, Relaxed);
    }

    pub fn post(&self) {
        self.has_mail.store(true, Relaxed);
        self.ring();
    }
}

pub struct SimTransport {
    pub id: ClientId,
    ring: Ring,
    door: Arc<Door>,
    /// Rung instead of the futex.
    bell: Option<Arc<Doorbell>>,
    is_dead: AtomicBool,
    is_cut: AtomicBool,
}

impl SimTransport {
    pub(super) fn new(id: ClientId, door: Arc<Door>, bell: Option<Arc<Doorbell>>) -> Self {
        let (is_dead, is_cut) = Default::default();
        Self { id, ring: spares::take_client_ring(), door, bell, is_dead, is_cut }
    }

    /// The ring as the supervisor hands it out.
    pub(super) fn server_ring(&self) -> Ring {
        self.bell.iter().cloned().fold(self.ring.clone(), Ring::with_client_bell)
    }

    pub(super) fn ring_server(&self) {
        self.door.ring();
    }

    /// The client dies. fs-server, and any successor, serves its ring until it reads its mail.
    pub fn die(&self) {
        self.is_dead.store(true, Relaxed);
        self.door.post();
    }

    /// The client dies, and the supervisor knows it: no later fs-server gets its ring.
    pub fn cut(&self) {
        self.is_cut.store(true, Relaxed);
        self.die();
    }

    pub fn is_dead(&self) -> bool {
        self.is_dead.load(Relaxed)
    }

    pub fn is_cut(&self) -> bool {
        self.is_cut.load(Relaxed)
    }

    /// A point at which the client may lose the processor.
    fn step(&self) -> Result<()> {
        if !self.is_dead() {
            pause(Pause::Preempted);
        }
        if self.is_dead() { Err(Errno::ENOTCONN.into()) } else { Ok(()) }
    }

    fn futex(&self, word: &AtomicU32, value: u32) {
        block_until(|| word.load(Relaxed) != value || self.is_dead());
    }
}

impl Drop for SimTransport {
    /// The machine holds on to a link for as long as fs-server has its ring.
    fn drop(&mut self) {
        spares::give_client_ring(self.ring.clone());
    }
}

impl Transport for SimTransport {
    fn ring(&self) -> &Ring {
        &self.ring
    }

    fn notify(&self) {
        if self.step().is_ok() && self.ring.take_server_sleep() {
            self.door.ring();
        }
    }

    fn wait_for_reply(&self, ticket: Ticket, _: &mut Poller) -> Result<()> {
        while !self.ring.is_complete(ticket) {
            self.step()?;
            self.ring.sleep_for_reply_on(ticket, |word, value| self.futex(word, value));
        }
        Ok(())
    }

    fn wait_for_event(&self, seen: u32, _: Duration) -> Result<()> {
        self.step()?;
        self.ring.sleep_for_event_on(seen, |word, value| self.futex(word, value));
        Ok(())
    }

    fn admin(&self, _: &admin::Request) -> Result<admin::Reply> {
        Err(Errno::ENOSYS.into())
    }
}
