//! The command line of `keelfs mount`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use crate::args::ImageOptions;
use crate::volumes::VolumeOptions;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Owner {
    Root,
    Maker,
}

#[derive(Args, Default)]
#[command(after_help = "Unmounting, Ctrl-C, SIGTERM and `keelfs stop` each shut it down cleanly.
Only `keelfs unmount` and `keelfs stop` wait until the image is clean.

Examples:
  keelfs mount disk.img mnt --background --owner maker
  keelfs mount sdcard.img mnt --partition 2 --socket /tmp/disk.sock
  keelfs unmount mnt")]
pub(crate) struct MountArgs {
    /// A file, a block device, or an NBD URI
    pub image: PathBuf,
    /// The directory to mount it on, or /dev/fd/N for a FUSE mount that is made already
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
    /// Return once the mount is ready, and serve it in the background
    #[arg(long)]
    pub background: bool,
    /// Also take shells and other clients here. The socket appears once the mount is ready
    #[arg(long, value_name = "PATH")]
    pub socket: Option<PathBuf>,
    /// Let all users in, with permissions enforced [default: only you, acting as root]
    #[arg(long)]
    pub allow_other: bool,
    /// Who owns a new file [default: root, or with --allow-other its maker]
    #[arg(long, value_enum)]
    pub owner: Option<Owner>,
    /// Options of mount(8) and fuse2fs, such as ro, allow_other, suid, dev, noexec, relatime,
    /// fakeroot and offset=BYTES. With writeback the kernel caches small writes, and a full image
    /// is reported by close or fsync
    #[arg(short = 'o', value_name = "OPTION,...")]
    pub words: Vec<String>,
    /// Stay in the foreground, as without it. Apptainer passes this
    #[arg(short = 'f', hide = true, conflicts_with = "background")]
    pub foreground: bool,
    /// Ignore options that are not known, as `mount -s` does
    #[arg(short = 's', hide = true)]
    pub is_sloppy: bool,
    /// For keelfs's own tests: behave as on Linux before 6.9
    #[arg(long, hide = true)]
    pub without_resend: bool,
    #[command(flatten)]
    pub options: ImageOptions,
    #[command(flatten)]
    pub volumes: VolumeOptions,
}
