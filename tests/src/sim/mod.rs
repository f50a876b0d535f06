//! A deterministic simulator. It runs the real servers and their clients in one thread, each
//! as a coroutine, over real shared memory and a disk with a volatile cache. One seed decides
//! every interleaving, every kill and every power cut, so a failure replays from its seed.
//!
//! | Part | Modules |
//! |---|---|
//! | The machine | `task`, `world` (the scheduler), `machine`, `link`, `disk`, `defects`, `pages`, `spares` |
//! | The work | `images`, `ops`, `generator`, `client`, `rendezvous` |
//! | The judges | `model`, `referee`, `room`, `history`, `view`, `recovery` |
//! | The runs | `random`, `exhaustive`, `hostile`, `fat/`, `applying` for a layer, and `gateway/` for a mount |

pub mod applying;
mod client;
pub mod defects;
pub mod disk;
pub mod exhaustive;
pub mod fat;
pub mod gateway;
mod generator;
mod history;
pub mod hostile;
pub mod images;
mod link;
mod machine;
mod model;
mod ops;
mod pages;
pub mod random;
mod recovery;
mod referee;
mod rendezvous;
mod room;
mod spares;
mod task;
mod view;
mod workers;
pub mod world;

/// What a run has covered.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub operations: u64,
    pub kills: u64,
    /// Kills of a server that had not finished starting.
    pub kills_in_recovery: u64,
    /// Clients that died with a request unanswered.
    pub client_deaths: u64,
    /// Replies that told a non-blocking client to ask again later.
    pub late_replies: u64,
    /// Boots on a disk whose cache still held a dead suite's writes.
    pub warm_boots: u64,
    pub early_flushes: u64,
    pub failed_reads: u64,
    /// Requests that were refused or cut short for lack of space, rightly.
    pub refusals: u64,
    /// Only those with writes at stake, whose image was recovered and compared with the model.
    pub power_cuts: u64,
    pub e2fsck_runs: u64,
    pub gateway_kills: u64,
    /// Requests that the kernel gave to a gateway after another had had them.
    pub resent_requests: u64,
    /// Changes that the kernel had the answer to before fs-server had made them.
    pub written_behind: u64,
    /// The gateway's own reads of the disk.
    pub direct_reads: u64,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.operations += other.operations;
        self.kills += other.kills;
        self.kills_in_recovery += other.kills_in_recovery;
        self.client_deaths += other.client_deaths;
        self.late_replies += other.late_replies;
        self.warm_boots += other.warm_boots;
        self.early_flushes += other.early_flushes;
        self.failed_reads += other.failed_reads;
        self.refusals += other.refusals;
        self.power_cuts += other.power_cuts;
        self.e2fsck_runs += other.e2fsck_runs;
        self.gateway_kills += other.gateway_kills;
        self.resent_requests += other.resent_requests;
        self.written_behind += other.written_behind;
        self.direct_reads += other.direct_reads;
    }
}
