//! Internal to keelfs: `keelfs torture`. Clients work on a scratch image and check every result,
//! while the servers are killed under them.
//!
//! The seed fixes each client's operations and the choice of victims. It cannot fix where a
//! kill lands, which is up to the scheduler.

mod clients;
mod killer;
mod model;
mod mounted;
mod report;
mod services;
mod shared_log;
mod workload;

use std::io;
use std::time::Instant;

use indicatif::{ProgressBar, ProgressStyle};
use keelfs_base::{Error, Result, about};
use keelfs_client::admin;

use crate::clients::Clients;
use crate::killer::Killer;
use crate::model::Model;
pub use crate::report::Report;
pub use crate::services::Services;
use crate::shared_log::SharedLog;

/// Smaller than what the clients keep on the image, so that kills also meet reads and evictions.
pub const CACHE_BYTES: usize = 8 << 20;

/// Room for all the clients' files at the largest size, and for the freed blocks that wait for a
/// commit.
pub fn image_bytes(clients: u8) -> u64 {
    (u64::from(clients) + 2) * (24 << 20)
}

pub struct Torture<'a> {
    pub seed: u64,
    pub kills: u32,
    pub clients: u8,
    /// Starts the servers on an image that was empty. It is told whether they are only to read.
    pub start: &'a dyn Fn(bool) -> io::Result<Box<dyn Services>>,
    pub is_interrupted: &'a dyn Fn() -> bool,
}

impl Torture<'_> {
    pub fn run(&self) -> io::Result<Report> {
        let began = Instant::now();
        let mut random = fastrand::Rng::with_seed(self.seed);
        let services = (self.start)(false)?;
        let clients = Clients::start(&*services, self.clients.into(), &mut random)?;
        let mut killer =
            Killer::new(services.session()?, services.mount().is_some(), &clients, random);

        let bar = ProgressBar::new(self.kills.into());
        if let Ok(style) = ProgressStyle::with_template("{wide_bar} {pos}/{len} kills, {eta} left")
        {
            bar.set_style(style);
        }
        let mut outcome = Ok(());
        while outcome.is_ok() && !clients.has_failed() && !(self.is_interrupted)() {
            let Some(left @ 1..) = self.kills.checked_sub(killer.stats.total()) else { break };
            outcome = killer.round(left);
            bar.set_position(killer.stats.total().into());
        }
        bar.finish_and_clear();
        let outcome = outcome.and_then(|()| killer.account_for_restarts());

        let stats = killer.stats;
        let log = clients.log();
        let (operations, results) = clients.finish();
        let (mut models, mut client_errors) = (Vec::new(), Vec::new());
        for result in results {
            match result {
                Ok(model) => models.push(model),
                Err(error) => client_errors.push(error),
            }
        }
        let free_inodes =
            services.mount().map(nix::sys::statfs::statfs).map(|it| it.map(|it| it.files_free()));
        let stopped = services.stop().map_err(|error| about("shutting down", error));
        let verdict =
            outcome.and(stopped).and_then(|_| self.verify(&models, &log, free_inodes.transpose()?));
        Ok(Report { stats, operations, client_errors, verdict, elapsed: began.elapsed() })
    }

    /// Opens the image afresh, and compares what is on the disk with what the clients did.
    fn verify(&self, models: &[Model], log: &SharedLog, free_inodes: Option<u64>) -> Result<()> {
        let services = (self.start)(true).map_err(|error| about("reopening the image", error))?;
        let session = services.session()?;
        let compared = models.iter().try_for_each(|model| model.verify(&session));
        compared
            .and_then(|()| log.verify(&session))
            .map_err(|error| about("after reopening", error))?;
        // A gateway that lost count would have kept removed files until the end.
        if let Some(on_the_mount) = free_inodes {
            model::expect(
                "the free inodes of the mount",
                on_the_mount,
                session.volume("/")?.free_inodes,
            )?;
        }
        let check = admin::check(&session).map_err(|error| about("checking the image", error))?;
        match check.problems.first() {
            Some(problem) => Err(Error::corrupt(problem)),
            None => Ok(services.stop()?),
        }
    }
}
