//! A disk that works on many commands at once. Each takes effect at a time of its own, and is
//! reported at another, so a kill can find it in any state.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use keelfs_base::Errno;
use keelfs_disk_driver::{Workers, perform};
use keelfs_image::Disk;
use keelfs_wire::disk::{Effect, Request};
use keelfs_wire::{ControlPage, Region, Ticket, Window};

use super::disk::SimDisk;

/// Just enough for the cache to call the disk slow, and to park requests.
const READ_TIME: Duration = Duration::from_micros(1001);

struct Command {
    ticket: Ticket,
    /// `None` once it has taken effect.
    request: Option<Request>,
}

pub struct SimWorkers {
    clock: Rc<Cell<Duration>>,
    control_page: ControlPage,
    disk: SimDisk,
    cache: Window,
    rng: Rng,
    /// With none, every command is done before the next.
    workers: usize,
    /// How often the driver looks, on average, before anything moves.
    sloth: u32,
    in_flight: Vec<Command>,
}

impl SimWorkers {
    #[allow(unsafe_code)]
    pub fn new(
        disk: SimDisk,
        clock: Rc<Cell<Duration>>,
        control_page: ControlPage,
        cache: Region,
        seed: u64,
    ) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (workers, sloth) = ([0, 2, 16, 16][rng.usize(..4)], rng.u32(1..8));
        // SAFETY: it is only for `perform`, during which no other task of the simulator runs.
        let cache = unsafe { Window::new(cache) };
        Self { clock, control_page, disk, cache, rng, workers, sloth, in_flight: Vec::new() }
    }
}

impl Workers for SimWorkers {
    fn size(&self) -> u64 {
        self.disk.size()
    }

    fn has_room(&self, _: &Effect) -> bool {
        self.in_flight.len() < self.workers.max(1)
    }

    fn start(&mut self, ticket: Ticket, request: &Request) -> Option<io::Result<()>> {
        if self.workers == 0 {
            return Some(perform(&mut self.disk, &mut self.cache, request));
        }
        if matches!(request, Request::Read { .. }) && self.rng.u32(..4) == 0 {
            self.clock.update(|time| time + READ_TIME);
        }
        self.in_flight.push(Command { ticket, request: Some(request.clone()) });
        None
    }

    fn has_finished(&self) -> bool {
        !self.in_flight.is_empty()
    }

    fn take_finished(&mut self) -> Option<(Option<Ticket>, io::Result<()>)> {
        if self.in_flight.is_empty() || self.rng.u32(..self.sloth) != 0 {
            return None;
        }
        let index = self.rng.usize(..self.in_flight.len());
        let request = self.in_flight[index].request.take();
        let outcome = request.as_ref().map(|request| match request.effect() {
            // It began before the failure, so it is not a write after one. This disk drops it.
            Effect::Writes(_) if self.control_page.has_failed() => Err(Errno::EIO.into()),
            _ => perform(&mut self.disk, &mut self.cache, request),
        });
        // A failure that a dead driver never heard of is the supervisor's to find.
        match outcome {
            Some(Ok(())) if self.rng.bool() => None,
            _ => Some((Some(self.in_flight.swap_remove(index).ticket), outcome.unwrap_or(Ok(())))),
        }
    }
}
