//! One seeded run of a mount. The real gateway serves a model of the kernel's side of FUSE, and is
//! killed before any store to its recovery state, any call and any message. The servers are killed
//! too, and so are programs whose requests wait to be sent again.
//!
//! | Module | Job |
//! |---|---|
//! | `process` | The gateway's threads, and the supervisor that kills and replaces it |
//! | `kernel`, `cache`, `calls` | The kernel: its queue, its inodes and names, and system calls |
//! | `program` | Work in a directory of one's own, where a model predicts every answer |
//! | `sharing` | Work beside a second client, in one directory and on one log |
//! | `scenes` | Races that chance would hardly bring about |
//! | `audit` | What must hold once all is quiet |

mod audit;
mod cache;
mod calls;
mod kernel;
mod process;
mod program;
pub mod scenes;
mod sharing;

use std::cell::Cell;
use std::rc::Rc;

use fastrand::Rng;
use keelfs_base::Ino;
use keelfs_fuse_gateway::MountConfig;

use super::Tally;
use super::images::PROFILES;
use super::task::block_until;
use super::world::{Settings, World};
use audit::Audit;
use process::Mount;
use sharing::Log;

/// Each ends with an audit.
const ROUNDS: usize = 3;
const PROGRAMS_MAX: usize = 4;
const OPERATIONS_PER_ROUND: usize = 40;

/// Says which seed to replay if the run panics.
struct Blame(u64, MountConfig);

impl Drop for Blame {
    fn drop(&mut self) {
        let Self(seed, config) = self;
        if std::thread::panicking() {
            eprintln!("seed {seed} failed, with {config:?}. To replay it:");
            eprintln!("cargo run -p keelfs-tests --example simulate -- --gateway --seed {seed}");
        }
    }
}

pub fn run(seed: u64) -> Tally {
    let mut rng = Rng::with_seed(seed);
    let config = MountConfig {
        root: Ino(2),
        writeback: seed % 2 == 1,
        is_shared: seed % 4 < 2 || seed % 8 == 3,
        syncs_directories: rng.u32(..8) == 0,
        kernel_resends: true,
        ..MountConfig::default()
    };
    let _blame = Blame(seed, config);
    let format = ["ext4", "ext3"][rng.usize(..2)];
    let profile = PROFILES.iter().find(|it| it.name == format).unwrap();
    let steps_per_kill = [0, 0, 300, 3000][rng.usize(..4)];
    let settings = Settings { seed: rng.u64(..), steps_per_kill, ..Settings::calm() };
    let mut world = World::boot(profile.platter(), settings);
    world.with_session(sharing::prepare).unwrap();
    let audit = Rc::new(world.with_client(Audit::new).unwrap());
    let mount = Rc::new(Mount::new(world.machine.clone(), config, rng.fork()));
    let (log, steps_per_kill) = (Rc::new(Log::default()), [40, 150, 600][rng.usize(..3)]);
    for round in 0..ROUNDS {
        let (programs, busy) = (rng.usize(1..=PROGRAMS_MAX), Rc::new(Cell::new(0)));
        let supervise = mount.supervisor(steps_per_kill, rng.fork());
        world.spawn_client(|_| supervise());
        for index in 0..programs + usize::from(config.is_shared) {
            let (mount, log, busy, rng) = (mount.clone(), log.clone(), busy.clone(), rng.fork());
            busy.update(|count| count + 1);
            world.spawn_client(move |machine| {
                match index < programs {
                    true => program::work(
                        machine,
                        &mount.kernel,
                        &log,
                        round * PROGRAMS_MAX + index,
                        rng,
                    ),
                    false => sharing::work_as_second_client(machine, &log, rng),
                }
                busy.update(|count| count - 1);
            });
        }
        let (mount, log, audit) = (mount.clone(), log.clone(), audit.clone());
        let audited = world.with_client(move |machine| {
            block_until(|| busy.get() == 0);
            mount.stop_killing();
            audit.check_kernel(machine, &mount);
            if round + 1 == ROUNDS {
                audit.check_end(machine, &mount, &log);
            }
            mount.end_round();
        });
        audited.expect("the suite ended");
    }
    world.stop().unwrap();
    let mut tally = world.tally;
    tally += *mount.kernel.tally.borrow();
    tally
}
