//! `keelfs torture`: makes the scratch image, and gives the torture crate its servers.

use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use keelfs_base::temporary::Folder;
use keelfs_base::{Errno, Error, Result, about, printable};
use keelfs_supervisor::{Config, StopRequest, Suite};
use keelfs_torture::{CACHE_BYTES, Services, Torture};
use libfs::Session;
use nix::sys::stat::{Mode, umask};

use super::torture_mount::MountedImage;
use crate::mkfs::{Format, Mkfs};
use crate::process::streams::{complain, print};

#[derive(clap::Args)]
#[command(after_help = "A stall is the longest operation of any client from a kill until all are \
served again.

Examples:
  keelfs torture
  keelfs torture --mount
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
    /// Work through a FUSE mount, and kill its gateway in every round
    #[arg(long)]
    mount: bool,
    /// Make the image here, and keep it. The file must not exist
    #[arg(long, value_name = "IMAGE")]
    keep: Option<PathBuf>,
}

pub(crate) fn torture(args: TortureArgs) -> Result<ExitCode> {
    let interrupted = StopRequest::default();
    crate::process::signals::request_on_stop(&interrupted)?;
    // It makes only files which it has to open again, so the owner must keep every right.
    umask(umask(Mode::S_IRWXG | Mode::S_IRWXO) - Mode::S_IRWXU);
    let folder = Folder::for_large_files()?;
    let image = args.keep.clone().unwrap_or_else(|| folder.path().join("torture.img"));
    // mkfs would suggest --force, which we do not have.
    if image.symlink_metadata().is_ok() {
        return Err(about(printable(&image), Errno::EEXIST));
    }
    let bytes = keelfs_torture::image_bytes(args.clients);
    Mkfs::new(&image).format(args.format).size(bytes).run()?;

    let seed = args.seed.unwrap_or_else(|| fastrand::u32(..).into());
    let format = format!("{:?}", args.format).to_lowercase();
    print(format_args!("seed {seed}, {format}, {} clients", args.clients))?;
    let torture = Torture {
        seed,
        kills: args.kills,
        clients: args.clients,
        start: &|read_only| match args.mount && !read_only {
            true => Ok(Box::new(MountedImage::start(&image, &folder.path().canonicalize()?)?)),
            false => Ok(Box::new(OwnSuite(start(&image, read_only)?))),
        },
        is_interrupted: &|| interrupted.is_made(),
    };
    let report = torture.run()?;
    print(&report)?;
    if !report.passed() {
        if args.keep.is_none() {
            let _ = folder.keep();
        }
        complain(format_args!("the test failed; its image is {}", printable(&image)));
        return Ok(ExitCode::FAILURE);
    }
    if interrupted.is_made() {
        return Err(Error::new(Errno::EINTR, "interrupted"));
    }
    Ok(ExitCode::SUCCESS)
}

fn start(image: &Path, read_only: bool) -> Result<Suite> {
    let mut config = Config::new(image, crate::process::log::stderr());
    config.cache_bytes = CACHE_BYTES;
    config.options.read_only = read_only;
    // A line for each restart would bury everything else.
    let errors = slog::LevelFilter::new(config.log, slog::Level::Error);
    config.log = slog::Logger::root(slog::Drain::ignore_res(errors), slog::o!());
    Suite::start(config)
}

struct OwnSuite(Suite);

impl Services for OwnSuite {
    fn session(&self) -> io::Result<Session> {
        crate::services::connect(&self.0, &libfs::SessionOptions::new())
    }

    fn stop(&self) -> io::Result<()> {
        self.0.stop().map(drop).map_err(io::Error::from)
    }
}
