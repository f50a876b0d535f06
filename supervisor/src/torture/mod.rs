//! `keelfs torture`: clients work on a scratch image and check every result, while the servers
//! are killed under them.
//!
//! The seed fixes each client's operations and the choice of victims. It cannot fix where a
//! kill lands, which is up to the scheduler.

mod crew;
mod killer;
mod model;
mod report;
mod shared_log;
mod workload;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use crew::Crew;
use indicatif::{ProgressBar, ProgressStyle};
use keelfs_wire::{Errno, Fault, Result};
use killer::Killer;
use model::Model;
use report::Report;
use shared_log::SharedLog;

use crate::mkfs::{self, Format, MkfsArgs, Size};
use crate::output::{about, complain, print, printable};
use crate::suite::{Config, StopRequest, Suite};

/// Smaller than what the clients keep on the image, so that kills also meet reads and evictions.
const CACHE_BYTES: usize = 8 << 20;
/// The image has this much for each client, and for two more: room for all their files at the
/// largest size, and for the freed blocks that wait for a commit.
const CLIENT_BYTES: u64 = 24 << 20;

#[derive(clap::Args)]
#[command(after_help = "A stall is the longest operation of any client from a kill until all are \
served again.

Examples:
  keelfs torture
  keelfs torture --kills 1000 --type ext2 --keep torture.img && e2fsck -fn torture.img")]
pub(crate) struct TortureArgs {
    /// Fixes the operations and the victims [default: random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How many times to send SIGKILL to a server
    #[arg(long, value_name = "N", default_value_t = 200)]
    kills: u32,
    /// How many clients work at once, from 1 to 64
    #[arg(long, value_name = "N", default_value_t = 4)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=64))]
    clients: u8,
    /// The format of the scratch image
    #[arg(long = "type", value_name = "TYPE", value_enum, default_value_t)]
    format: Format,
    /// Make the image here, and keep it. The file must not exist
    #[arg(long, value_name = "IMAGE")]
    keep: Option<PathBuf>,
}

pub(crate) fn torture(args: TortureArgs) -> Result<ExitCode> {
    let interrupted = StopRequest::default();
    let request = interrupted.clone();
    crate::signals::on_stop(move || request.make())?;
    let folder = tempfile::Builder::new().prefix("keelfs-torture-").tempdir();
    let folder = folder.map_err(|error| about("cannot make a temporary directory", error))?;
    let image = args.keep.clone().unwrap_or_else(|| folder.path().join("torture.img"));
    make_image(&image, &args, &interrupted)?;

    let seed = args.seed.unwrap_or_else(|| fastrand::u32(..).into());
    let format = format!("{:?}", args.format).to_lowercase();
    print(format_args!("seed {seed}, {format}, {} clients", args.clients))?;
    let report = run(&image, &args, seed, &interrupted)?;
    print(&report)?;
    if !report.passed() {
        if args.keep.is_none() {
            let _ = folder.keep();
        }
        complain(format_args!("the test failed; its image is {}", printable(&image)));
        return Ok(ExitCode::FAILURE);
    }
    if interrupted.is_made() {
        return Err(Fault::new(Errno::EINTR, "interrupted"));
    }
    Ok(ExitCode::SUCCESS)
}

fn make_image(image: &Path, args: &TortureArgs, interrupted: &StopRequest) -> Result<()> {
    // mkfs would suggest --force, which we do not have.
    if image.symlink_metadata().is_ok() {
        return Err(about(printable(image), Errno::EEXIST));
    }
    let size = Some(Size::Bytes((u64::from(args.clients) + 2) * CLIENT_BYTES));
    let plan =
        MkfsArgs { image: image.to_owned(), size, format: args.format, ..MkfsArgs::default() };
    mkfs::build(&plan, None, interrupted)
}

fn start(image: &Path, read_only: bool) -> Result<Suite> {
    let mut config = Config::new(image);
    config.cache_bytes = CACHE_BYTES;
    config.options.read_only = read_only;
    // A line for each restart would bury everything else.
    let errors = slog::LevelFilter::new(config.log, slog::Level::Error);
    config.log = slog::Logger::root(slog::Drain::ignore_res(errors), slog::o!());
    Suite::start(config)
}

fn run(image: &Path, args: &TortureArgs, seed: u64, interrupted: &StopRequest) -> Result<Report> {
    let began = Instant::now();
    let mut random = fastrand::Rng::with_seed(seed);
    let suite = start(image, false)?;
    let crew = Crew::start(&suite, args.clients.into(), &mut random)?;
    let mut killer = Killer::new(&suite, &crew, random)?;

    let bar = ProgressBar::new(args.kills.into());
    if let Ok(style) = ProgressStyle::with_template("{wide_bar} {pos}/{len} kills, {eta} left") {
        bar.set_style(style);
    }
    let mut outcome = Ok(());
    while outcome.is_ok() && !crew.has_failed() && !interrupted.is_made() {
        let Some(left @ 1..) = args.kills.checked_sub(killer.tally.total()) else { break };
        outcome = killer.round(left);
        bar.set_position(killer.tally.total().into());
    }
    bar.finish_and_clear();
    let outcome = outcome.and_then(|()| killer.account_for_restarts());

    let tally = killer.tally;
    let log = crew.log();
    let (operations, results) = crew.finish();
    let (mut models, mut client_errors) = (Vec::new(), Vec::new());
    for result in results {
        match result {
            Ok(model) => models.push(model),
            Err(error) => client_errors.push(error),
        }
    }
    let stopped = suite.stop().map_err(|fault| about("shutting down", fault));
    let verdict = outcome.and(stopped).and_then(|_| verify(image, &models, &log));
    Ok(Report { tally, operations, client_errors, verdict, elapsed: began.elapsed() })
}

/// Opens the image afresh, and compares what is on the disk with what the clients did.
fn verify(image: &Path, models: &[Model], log: &SharedLog) -> Result<()> {
    let suite = start(image, true).map_err(|fault| about("reopening the image", fault))?;
    let session = suite.session()?;
    let compared = models.iter().try_for_each(|model| model.verify(&session));
    compared
        .and_then(|()| log.verify(&session))
        .map_err(|error| about("after reopening", error))?;
    let check = libfs::raw::check(&session).map_err(|error| about("checking the image", error))?;
    match check.problems.first() {
        Some(problem) => Err(Fault::corrupt(problem)),
        None => suite.stop().map(drop),
    }
}
