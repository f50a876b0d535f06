//! A disk that works on many commands at once. Each takes effect at a time of its own, and is
//! reported at another, so a kill can find it in any state.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use keelfs_base::Errno;
use keelfs_disk_driver::{EarlyFlushes, Workers, perform};
use keelfs_image::Disk;
use keelfs_wire::disk::{Effect, Request};
use keelfs_wire::{ControlPage, Region, Ticket, Window};

use super::disk::SimDisk;

/// Just enough for the cache to call the disk slow, and to park requests.
const READ_TIME: Duration = Duration::from_micros(1001);

struct Command {
    /// An early flush has none.
    ticket: Option<Ticket>,
    effect: Effect,
    /// `None` once it has taken effect.
    request: Option<Request>,
}

fn begin(in_flight: &mut Vec<Command>, ticket: Option<Ticket>, request: Request) {
    let effect = request.effect();
    let is_flushing = in_flight.iter().any(|it| it.effect == Effect::Flushes);
    assert!(effect != Effect::Flushes || !is_flushing, "only one of two flushes hears of an error");
    in_flight.push(Command { ticket, effect, request: Some(request) });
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
    pub early_flushes: EarlyFlushes,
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
        let (in_flight, early_flushes) = Default::default();
        Self { clock, control_page, disk, cache, rng, workers, sloth, in_flight, early_flushes }
    }
}

impl Workers for SimWorkers {
    fn size(&self) -> u64 {
        self.disk.size()
    }

    fn has_room(&self, effect: &Effect) -> bool {
        self.in_flight.len() < self.workers.max(1) && !self.early_flushes.holds_up(effect)
    }

    fn start(&mut self, ticket: Ticket, request: &Request) -> Option<io::Result<()>> {
        if self.workers == 0 {
            return Some(perform(&mut self.disk, &mut self.cache, request));
        }
        if matches!(request, Request::Read { .. }) && self.rng.u32(..4) == 0 {
            self.clock.update(|time| time + READ_TIME);
        }
        self.early_flushes.request_started(&request.effect());
        begin(&mut self.in_flight, Some(ticket), request.clone());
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
        let Command { ticket, effect, request } = &mut self.in_flight[index];
        // A write or an early flush that was under way is no access after a failure. This disk drops it.
        let is_dropped = self.control_page.has_failed()
            && (matches!(effect, Effect::Writes(_)) || ticket.is_none());
        let outcome = request.take().map(|request| match is_dropped {
            true => Err(Errno::EIO.into()),
            false => perform(&mut self.disk, &mut self.cache, &request),
        });
        // A failure that a dead driver never heard of is the supervisor's to find.
        if matches!(outcome, Some(Ok(()))) && self.rng.bool() {
            return None;
        }
        let Command { ticket, effect, .. } = self.in_flight.swap_remove(index);
        match ticket {
            Some(_) => self.early_flushes.request_ended(&effect, || {
                self.disk.early_flushes.update(|count| count + 1);
                begin(&mut self.in_flight, None, Request::Flush);
                true
            }),
            None => self.early_flushes.flush_ended(),
        }
        Some((ticket, outcome.unwrap_or(Ok(()))))
    }
}
