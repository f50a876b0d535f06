//! `keelfs diff`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, ValueHint, value_parser};
use keelfs_base::{Error, Result};
use keelfs_image::{Image, Part};
use keelfs_supervisor::{StopRequest, name_limit};
use libfs::SessionOptions;
use transfer::internal::is_archive;
use transfer::{Diff, Monitor, Source};

use crate::args::ImageOptions;
use crate::process::{log, signals, streams};
use crate::volumes::{VolumeOptions, Volumes};

/// As diff(1) has them.
const DIFFERENT: u8 = 1;
const TROUBLE: u8 = 2;
/// An image is read once, in order.
const DEFAULT_CACHE_BYTES: usize = 32 << 20;

#[derive(Args)]
#[command(
    mut_arg("read_only", |arg| arg.hide(true)),
    mut_arg("cache", |arg| arg.help("The size of each image's buffer cache, from 1M to 64G [default: 32M]")),
    after_help = "It prints `A PATH`, `D PATH` or `M PATH` for each path that is added, deleted or \
modified. It compares types, contents, link targets, device numbers, modes, owners and extended \
attributes. The options that choose volumes apply to each side that is an image.

Exit status: 0 if the two are the same, 1 if they differ, 2 for trouble.

Examples:
  keelfs diff before.img after.img --fstab
  keelfs diff rootfs.tar.gz root.img --json
  keelfs diff rootfs root.img --root-owned
  keelfs diff card.img card.img --old-partition 2 --new-partition 3"
)]
pub(crate) struct DiffArgs {
    /// An image, or a directory, an archive or a container image as for `mkfs --from`
    #[arg(value_hint = ValueHint::AnyPath)]
    old: PathBuf,
    /// The same
    #[arg(value_hint = ValueHint::AnyPath)]
    new: PathBuf,
    /// Print one JSON object, which also says what differs
    #[arg(long)]
    json: bool,
    /// Also compare the times of modification
    #[arg(long)]
    times: bool,
    /// Take root as the owner of everything on a side that is no image
    #[arg(long)]
    root_owned: bool,
    /// Choose among a container image's platforms, such as linux/arm64
    #[arg(long, value_name = "OS/ARCH")]
    platform: Option<String>,
    /// Use this partition of OLD
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    old_partition: Option<u32>,
    /// Use this partition of NEW
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    new_partition: Option<u32>,
    #[command(flatten)]
    options: ImageOptions,
    #[command(flatten)]
    volumes: VolumeOptions,
}

pub(super) fn diff(args: DiffArgs) -> ExitCode {
    match compare(&args) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(DIFFERENT),
        Err(error) => {
            log::flush();
            streams::complain(name_limit(error));
            ExitCode::from(TROUBLE)
        }
    }
}

/// Says whether the two are the same.
fn compare(args: &DiffArgs) -> Result<bool> {
    let stop = StopRequest::default();
    signals::request_on_stop(&stop)?;
    let mut served = Vec::new();
    let mut old = open(args, &args.old, args.old_partition, &mut served)?;
    let mut new = open(args, &args.new, args.new_partition, &mut served)?;
    if served.is_empty() && (args.options.part() != Part::Automatic || args.volumes.are_given()) {
        return Err(Error::invalid("volumes are chosen, but neither side is an image"));
    }
    if let Some(platform) = &args.platform
        && !(old.choose_platform(platform) | new.choose_platform(platform))
    {
        return Err(Error::invalid("a platform is given, but neither side is a container image"));
    }
    let monitor = Monitor::new().progress_bar(true).cancel_when(|| stop.is_made());
    let diff = Diff::new(old, new).times(args.times).root_owned(args.root_owned);
    let report = diff.monitor(monitor).run()?;
    if args.json { crate::diff::print_json(&report) } else { crate::diff::print(&report) }?;
    served.into_iter().try_for_each(|volumes| volumes.stop().map(drop))?;
    Ok(report.is_same())
}

/// An image's servers are added to `served`, and must outlive the source.
fn open(
    args: &DiffArgs,
    spelling: &Path,
    partition: Option<u32>,
    served: &mut Vec<Volumes>,
) -> Result<Source> {
    let Some(image) = image_in(spelling) else {
        let source = Source::open(spelling)?;
        return match partition {
            Some(_) => Err(Error::invalid("a partition is chosen on a side that is no image")),
            None => Ok(source),
        };
    };
    let mut config = args.options.config(image)?;
    config.options.read_only = true;
    config.cache_bytes = args.options.cache.unwrap_or(DEFAULT_CACHE_BYTES);
    config.part = partition.map_or(config.part, Part::Partition);
    let volumes = Volumes::start(config, &args.volumes)?;
    let session = crate::services::connect(&volumes, &SessionOptions::new())?;
    served.push(volumes);
    Ok(Source::image(&session, image)?)
}

/// The image that a side names, if it is one. As for `mkfs --from`, a path that exists is a path.
fn image_in(spelling: &Path) -> Option<&Path> {
    let name = spelling.as_os_str().as_bytes();
    let is_image = match (spelling.metadata(), name.strip_prefix(b"image:")) {
        _ if name == b"-" => false,
        (Ok(found), _) if found.is_file() => !is_archive(spelling),
        (Ok(found), _) => found.file_type().is_block_device(),
        (Err(_), Some(image)) => return Some(Path::new(OsStr::from_bytes(image))),
        (Err(_), None) => Image::is_remote(spelling),
    };
    is_image.then_some(spelling)
}
