//! `keelfs convert`: its options, as calls of [`Convert`].

use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueHint};
use keelfs_base::Result;
use keelfs_supervisor::StopRequest;

use crate::process::signals;
use crate::{Convert, DiskFormat, Monitor};

#[derive(Args)]
#[command(
    after_help = "The free blocks of clean ext and FAT volumes are left out. A failure leaves \
no new file, or the old one.

Examples:
  keelfs convert vendor.img.xz card.img
  keelfs convert card.img card.img.zst --bmap card.img.bmap
  keelfs convert card.img.zst /dev/sdb --force"
)]
pub(crate) struct ConvertArgs {
    /// A raw, xz, zstd, gzip, bzip2, zip, Android sparse, qcow2, VMDK, VHDX, VHD or VDI file, a block
    /// device, an NBD URI, or - for stdin
    #[arg(value_hint = ValueHint::FilePath)]
    source: PathBuf,
    /// A block device, an NBD URI, or a file. That is raw, unless it ends in .xz, .zst, .gz, .qcow2,
    /// .vmdk, .vhdx, .vhd, .vdi or .simg
    #[arg(value_hint = ValueHint::FilePath)]
    target: PathBuf,
    /// The target's format, whatever its name
    #[arg(long, value_parser = format_parser())]
    format: Option<DiskFormat>,
    /// Also write a block map for bmaptool
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    bmap: Option<PathBuf>,
    /// Copy every byte, those of free blocks too
    #[arg(long)]
    all: bool,
    /// Replace a file that is there, or write to a device
    #[arg(long)]
    force: bool,
    /// Let a qcow2 or VMDK source open the other files that it names
    #[arg(long)]
    allow_backing: bool,
}

fn format_parser() -> impl TypedValueParser<Value = DiskFormat> {
    let usual = DiskFormat::NAMES.map(|(name, _)| PossibleValue::new(name));
    let others = DiskFormat::OTHER_NAMES.map(|(name, _)| PossibleValue::new(name).hide(true));
    PossibleValuesParser::new(usual.into_iter().chain(others))
        .try_map(|name| DiskFormat::named(&name).ok_or("it is no format"))
}

pub(super) fn convert(args: ConvertArgs) -> Result<ExitCode> {
    let stop = StopRequest::default();
    signals::request_on_stop(&stop)?;
    let monitor = Monitor::new().progress_bar(true).cancel_when(|| stop.is_made());
    let convert = Convert::new(args.source, args.target)
        .all(args.all)
        .overwrite(args.force)
        .allow_backing(args.allow_backing)
        .monitor(monitor);
    let convert = args.format.into_iter().fold(convert, Convert::format);
    args.bmap.into_iter().fold(convert, Convert::bmap).run()?;
    Ok(ExitCode::SUCCESS)
}
