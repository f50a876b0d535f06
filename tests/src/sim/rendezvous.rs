//! Two libfs programs that wait for each other, at a lock and through a named pipe. The other
//! clients never wait for an event, so it is here that a lost one shows.

use std::cell::Cell;
use std::io::{Read, Write};
use std::rc::Rc;

use fastrand::Rng;
use keelfs_wire::file::PIPE_BYTES;
use libfs::{File, LockKind, OpenOptions};

use super::images::{Profile, RENDEZVOUS};
use super::machine::Machine;
use super::task::{Pause, pause};
use super::world::World;

const ROUNDS: usize = 4;
/// More than fits, so that the writer has to wait too.
const BYTES_PER_ROUND: usize = PIPE_BYTES + 5000;

struct Party {
    lock: File,
    pipe: Option<File>,
    is_writer: bool,
}

impl Party {
    fn new(machine: &Machine, has_pipe: bool, is_writer: bool) -> Self {
        let (session, _) = machine.session();
        let open = |path: &str| OpenOptions::new().read(true).write(true).open(&session, path);
        let lock = OpenOptions::new().read(true).directory(true).open(&session, "/").unwrap();
        Self { lock, pipe: has_pipe.then(|| open(RENDEZVOUS).unwrap()), is_writer }
    }

    fn play(self, mut rng: Rng, is_held: &Cell<bool>) {
        for _ in 0..ROUNDS {
            self.lock.lock(LockKind::Exclusive, ..).unwrap();
            assert!(!is_held.replace(true), "two clients hold one exclusive lock");
            (0..40).for_each(|_| pause(Pause::Preempted));
            is_held.set(false);
            self.lock.unlock(..).unwrap();

            let Some(mut pipe) = self.pipe.as_ref() else { continue };
            let mut sent = vec![0; BYTES_PER_ROUND];
            rng.fill(&mut sent);
            if self.is_writer {
                pipe.write_all(&sent).and_then(|()| pipe.flush()).unwrap();
            } else {
                let mut received = vec![0; BYTES_PER_ROUND];
                pipe.read_exact(&mut received).unwrap();
                assert!(received == sent, "the pipe has lost, repeated or changed bytes");
            }
        }
    }
}

/// Opens their files now, and lets them play when the world's clients next run.
pub fn spawn(world: &mut World, profile: &Profile, rng: Rng) {
    let has_pipe = !profile.is_xv6();
    let parties = world.with_client(move |machine| {
        machine.disk.defects.borrow_mut().suspensions += 1;
        let parties = [false, true].map(|is_writer| Party::new(machine, has_pipe, is_writer));
        machine.disk.defects.borrow_mut().suspensions -= 1;
        parties
    });
    let is_held = Rc::new(Cell::new(false));
    for party in parties.into_iter().flatten() {
        let (rng, is_held) = (rng.clone(), is_held.clone());
        world.spawn_client(move |_| party.play(rng, &is_held));
    }
}
