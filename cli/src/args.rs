//! The command line. Its spellings are a contract: scripts depend on them.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{ArgGroup, Args, Parser, ValueHint};
use keelfs_base::{Credentials, Errno, Error, Result};
use keelfs_disk_driver::Injection;
use keelfs_fs_server::Options;
use keelfs_image::Part;
use keelfs_wire::Limits;

use keelfs_supervisor::suite::Config;

/// A crash-proof ext2/3/4 file system in user space: edit, build and mount disk images without
/// root.
///
/// With no command, opens the shell on keelfs.img, and first creates that if it is missing.
/// IMAGE is a raw, qcow2, VMDK, VHDX or VDI file, a block device, or an NBD URI.
#[derive(Parser)]
#[command(
    name = "keelfs",
    bin_name = "keelfs",
    version,
    after_help = "Examples:
  keelfs                                 A shell on keelfs.img
  keelfs run disk.img ls -l /etc         One command
  keelfs run disk.img put app /opt/app   Copy a tree into the image
  keelfs mkfs root.img --from root.tar   Build an image
  keelfs mount disk.img mnt              Mount it for any program

Exit status: 0 if everything worked and is durable, 1 if something failed, 2 for a usage error."
)]
pub struct CommandLine {
    #[command(subcommand)]
    pub(crate) command: Option<Subcommand>,
}

#[derive(clap::Subcommand)]
pub(crate) enum Subcommand {
    /// Open the shell on an image, or on running services
    Shell(ShellArgs),
    /// Run one shell command on an image
    Run(RunArgs),
    /// Run the services in the foreground, for any number of clients
    Serve(ServeArgs),
    /// Show the processes of running services
    Status(StatusArgs),
    /// Stop running services, and wait until the image is clean and unlocked
    Stop(SocketArg),
    /// Mount an image for any program, until it is unmounted or interrupted
    Mount(crate::mount::MountArgs),
    /// Unmount an image, and wait until it is clean and unlocked
    Unmount(crate::mount::UnmountArgs),
    /// Run a program of the host as root in an image
    Exec(crate::exec::ExecArgs),
    /// Make an image, empty or from directories, archives, container images or other images
    Mkfs(crate::commands::mkfs::MkfsArgs),
    /// Check the whole image, and change nothing
    Check(CheckArgs),
    /// Grow or shrink a volume, and its partition and its file with it
    Resize(crate::commands::resize::ResizeArgs),
    /// Show the partitions, what each holds, and the volume's identity, use and state
    Info(crate::commands::info::InfoArgs),
    /// Erase deleted contents, and give the free space back to the host
    Trim(crate::commands::trim::TrimArgs),
    /// On a scratch image: work, kill servers, verify and report
    Torture(crate::commands::torture::TortureArgs),
    /// Print the tab completions of keelfs for your shell
    #[command(after_help = "Example:\n  source <(keelfs completions bash)")]
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages of keelfs into a directory
    #[command(after_help = "Example:\n  keelfs man ~/.local/share/man/man1")]
    Man {
        /// It is made if it is missing
        #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
        directory: PathBuf,
    },
}

#[derive(Args, Default)]
#[command(
    group = ArgGroup::new("target").required(true).args(["image", "socket", "scratch"]),
    after_help = "Without -c and without a terminal, it reads a script from stdin and stops at the \
first failure.

Examples:
  keelfs shell disk.img
  keelfs shell sdcard.img --partition 2 -c 'echo pi > /etc/hostname'
  keelfs shell --socket /tmp/disk.sock < script
  keelfs shell --scratch"
)]
pub(crate) struct ShellArgs {
    /// A file, a block device, or an NBD URI
    pub image: Option<PathBuf>,
    /// Use the services that listen on this socket
    #[arg(long, value_name = "PATH", conflicts_with = "ImageOptions")]
    pub socket: Option<PathBuf>,
    /// Use a new, temporary image, on which `crash` plays a power cut
    #[arg(long, conflicts_with_all = ["partition", "offset"])]
    pub scratch: bool,
    /// Run these commands and exit
    #[arg(short = 'c', value_name = "TEXT", allow_hyphen_values = true)]
    pub text: Option<OsString>,
    #[command(flatten)]
    pub user: UserArg,
    #[command(flatten)]
    pub options: ImageOptions,
}

#[derive(Args)]
#[command(
    override_usage = "keelfs run [OPTIONS] <IMAGE> <COMMAND> [ARG]...",
    after_help = "Options go before IMAGE. `keelfs run IMAGE help` lists the commands.

Examples:
  keelfs run disk.img put /usr/include /include
  keelfs run --read-only disk.img cat /etc/passwd
  keelfs run disk.img export / - | gzip > root.tar.gz"
)]
pub(crate) struct RunArgs {
    /// The image, then the command and its arguments, which are not parsed again
    #[arg(required = true, num_args = 2.., trailing_var_arg = true)]
    #[arg(value_names = ["IMAGE", "COMMAND"], value_hint = ValueHint::AnyPath)]
    pub words: Vec<OsString>,
    #[command(flatten)]
    pub user: UserArg,
    #[command(flatten)]
    pub options: ImageOptions,
}

#[derive(Args)]
#[command(after_help = "Ctrl-C, SIGTERM and `keelfs stop` each shut it down cleanly.

Example:
  keelfs serve disk.img --socket /tmp/disk.sock")]
pub(crate) struct ServeArgs {
    /// A file, a block device, or an NBD URI
    pub image: PathBuf,
    /// Listen here. The socket appears once the services are ready
    #[arg(long, value_name = "PATH")]
    pub socket: PathBuf,
    /// Also shut down when stdin ends, so as not to outlive the parent
    #[arg(long)]
    pub exit_with_stdin: bool,
    /// For the library's mkfs: the image is new and worthless until it is finished
    #[arg(long, hide = true)]
    pub building: bool,
    #[command(flatten)]
    pub options: ImageOptions,
}

#[derive(Args)]
#[command(after_help = "Example:\n  keelfs status --socket /tmp/disk.sock --json")]
pub(crate) struct StatusArgs {
    #[command(flatten)]
    pub services: SocketArg,
    /// Print JSON, with the counters too
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
#[command(after_help = "Example:\n  keelfs check sdcard.img --partition 2")]
pub(crate) struct CheckArgs {
    /// A file, a block device, or an NBD URI
    pub image: PathBuf,
    #[command(flatten)]
    pub options: ImageOptions,
}

#[derive(Args)]
pub(crate) struct SocketArg {
    /// Where the services listen
    #[arg(long, value_name = "PATH")]
    pub socket: PathBuf,
}

#[derive(Args, Default)]
pub(crate) struct UserArg {
    /// Act as this user inside the image, with permissions enforced [default: root]
    #[arg(long = "as", value_name = "UID:GID", value_parser = parse_user)]
    pub credentials: Option<Credentials>,
}

#[derive(Args, Default)]
pub struct ImageOptions {
    /// Never write to the image. A dirty journal is replayed in memory
    #[arg(long)]
    pub read_only: bool,
    /// Use this MBR or GPT partition [default: the only one with a file system]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub partition: Option<u32>,
    /// Use the file system that starts this far into the image
    #[arg(long, value_name = "BYTES", value_parser = parse_size, conflicts_with = "partition")]
    pub offset: Option<u64>,
    /// The size of the buffer cache, from 1M to 64G [default: 128M]
    #[arg(long, value_name = "SIZE", value_parser = parse_cache_size)]
    pub cache: Option<usize>,
    /// Let a qcow2 or VMDK image open the other files that it names
    #[arg(long)]
    pub allow_backing: bool,
    /// For keelfs's own tests: make the disk misbehave
    #[arg(long, hide = true)]
    pub inject: Option<Injection>,
}

impl ImageOptions {
    pub fn part(&self) -> Part {
        self.partition.map(Part::Partition).or(self.offset.map(Part::Offset)).unwrap_or_default()
    }

    pub fn config(&self, image: &Path) -> Result<Config> {
        Ok(Config {
            part: self.part(),
            allow_backing: self.allow_backing,
            cache_bytes: self.cache.unwrap_or(Limits::DEFAULT_CACHE_BYTES),
            options: Options { read_only: self.read_only, epoch: epoch()?, ..Options::default() },
            injection: self.inject,
            ..Config::new(image)
        })
    }
}

/// `SOURCE_DATE_EPOCH`, unless it is unset or empty.
pub fn epoch() -> Result<Option<i64>> {
    let Some(text) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|text| !text.is_empty()) else {
        return Ok(None);
    };
    let seconds = text.to_str().and_then(|text| text.parse().ok()).filter(|seconds| *seconds >= 0);
    seconds.map(Some).ok_or_else(|| {
        let cause = format_args!("SOURCE_DATE_EPOCH is {text:?}, not a number of seconds");
        Error::new(Errno::EINVAL, cause)
    })
}

/// A number of bytes, perhaps with K, M, G or T (or KiB and so on) for a power of 1024.
pub fn parse_size(text: &str) -> std::result::Result<u64, String> {
    let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let power = ["", "K", "M", "G", "T"].iter().position(|letter| {
        unit.eq_ignore_ascii_case(letter) || !letter.is_empty() && unit == format!("{letter}iB")
    });
    let (Some(power), false) = (power, digits.is_empty()) else {
        return Err("expected a whole number of bytes, or one with K, M, G or T".into());
    };
    let bytes = digits.parse::<u64>().ok().and_then(|count| count.checked_mul(1 << (10 * power)));
    bytes.ok_or_else(|| "the size is too large".into())
}

pub(crate) fn parse_cache_size(text: &str) -> std::result::Result<usize, String> {
    let allowed = Limits::MIN_CACHE_BYTES..=Limits::MAX_CACHE_BYTES;
    let bytes = usize::try_from(parse_size(text)?).ok().filter(|bytes| allowed.contains(bytes));
    let (least, most) = (allowed.start() >> 20, allowed.end() >> 30);
    bytes.ok_or_else(|| format!("the cache must have between {least}M and {most}G"))
}

fn parse_user(text: &str) -> std::result::Result<Credentials, &'static str> {
    match text.split_once(':').map(|(uid, gid)| (uid.parse(), gid.parse())) {
        Some((Ok(uid), Ok(gid))) => Ok(Credentials { uid, gid }),
        _ => Err("expected two numbers, such as 1000:1000"),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_definition_is_consistent() {
        CommandLine::command().debug_assert();
    }

    #[test]
    fn sizes_are_powers_of_1024() {
        for (text, bytes) in
            [("0", 0), ("513", 513), ("2k", 2048), ("3MiB", 3 << 20), ("4T", 4 << 40)]
        {
            assert_eq!(parse_size(text), Ok(bytes));
        }
        for bad in ["", "M", "-1", "1.5G", "1GB", "1iB", "1 M", "1é", "99999999999T"] {
            assert!(parse_size(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn run_leaves_everything_after_the_image_alone() {
        let words = ["image", "grep", "--read-only", "--help", "--", "-c"];
        let line = CommandLine::parse_from(["keelfs", "run", "--cache", "2M"].iter().chain(&words));
        let Some(Subcommand::Run(run)) = line.command else { panic!("not run") };
        assert_eq!((run.options.cache, run.options.read_only), (Some(2 << 20), false));
        assert_eq!(run.words, words);
    }
}
