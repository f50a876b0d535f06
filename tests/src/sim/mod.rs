//! A deterministic simulator. It runs the real servers and the real libfs in one thread, each
//! as a coroutine, over real shared memory and a disk with a volatile cache. One seed decides
//! every interleaving, every kill and every power cut, so a failure replays from its seed.

pub mod disk;
pub mod exhaustive;
pub mod hostile;
pub mod images;
mod model;
mod ops;
pub mod random;
mod recovery;
mod task;
pub mod world;

/// What a run has covered.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub operations: u64,
    pub kills: u64,
    /// Kills of a server that had not finished starting.
    pub kills_in_recovery: u64,
    pub power_cuts: u64,
    pub e2fsck_runs: u64,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.operations += other.operations;
        self.kills += other.kills;
        self.kills_in_recovery += other.kills_in_recovery;
        self.power_cuts += other.power_cuts;
        self.e2fsck_runs += other.e2fsck_runs;
    }
}
