//! `keelfs build`: its options, as calls of [`Build`].

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, ValueHint};
use keelfs_base::Result;
use keelfs_supervisor::StopRequest;

use crate::args::parse_cache_size;
use crate::process::signals;
use crate::{Build, Monitor};

#[derive(Args)]
#[command(after_help = r#"With SOURCE_DATE_EPOCH set, the same input gives the same bytes.

Example:
  keelfs build disk.toml --output disk.img

disk.toml:
  table = "gpt"                         # or "mbr"
  from = ["rootfs.tar.gz", "overlay"]   # as mkfs --from; one tree, split by `mount`
  write-fstab = true

  [[partition]]
  type = "esp"
  format = "fat32"
  size = "64M"
  mount = "/boot/efi"

  [[partition]]
  format = "ext4"
  free = "200M"                         # no size: as large as its files need, and this
  mount = "/""#)]
pub(crate) struct BuildArgs {
    /// The TOML file that describes the disk. Its paths are relative to it
    #[arg(value_name = "SPEC.toml", value_hint = ValueHint::FilePath)]
    pub spec: PathBuf,
    /// The disk. It is raw, unless it ends in .xz, .zst, .gz, .qcow2, .vmdk, .vhdx, .vhd, .vdi or .simg
    #[arg(long, short, value_name = "IMAGE", value_hint = ValueHint::FilePath)]
    pub output: PathBuf,
    /// Replace a file that is there
    #[arg(long)]
    pub force: bool,
    /// The size of the buffer caches together, from 1M to 64G [default: 128M]
    #[arg(long, value_name = "SIZE", value_parser = parse_cache_size)]
    pub cache: Option<usize>,
}

pub(super) fn build(args: BuildArgs) -> Result<ExitCode> {
    let stop = StopRequest::default();
    signals::request_on_stop(&stop)?;
    let monitor = Monitor::new().progress_bar(true).cancel_when(|| stop.is_made());
    let build = Build::new(args.spec, args.output).overwrite(args.force).monitor(monitor);
    args.cache.into_iter().fold(build, Build::cache_bytes).run()?;
    Ok(ExitCode::SUCCESS)
}
