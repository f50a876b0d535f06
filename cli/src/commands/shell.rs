//! `keelfs`, `keelfs shell` and `keelfs run`.
//!
//! The shell runs on a thread of its own. The main thread waits for it to end or for a signal
//! to stop, and either way makes everything durable before the process exits.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::{Arc, OnceLock};

use clap::error::ErrorKind;
use clap::{ArgGroup, Args, CommandFactory, ValueHint};
use indicatif::HumanBytes;
use keelfs_base::temporary::Folder;
use keelfs_base::{Errno, Error, Result, about};
use keelfs_client::{Connected, HostFiles};
use keelfs_shell::{Interrupter, Shell};
use keelfs_supervisor::{Config, StopRequest};
use keelfs_wire::Counter;
use keelfs_wire::admin::Status;
use libfs::{Session, SessionOptions};
use nix::sys::termios::{SetArg, tcgetattr, tcsetattr};

use super::CommandLine;
use crate::args::{ImageOptions, UserArg};
use crate::process::streams::complain;
use crate::process::{log, signals};
use crate::staging::{AtomicOptions, edit};
use crate::volumes::VolumeOptions;

const DEFAULT_IMAGE: &str = "keelfs.img";
/// What a main thread usually has.
const STACK_BYTES: usize = 8 << 20;

#[derive(Args, Default)]
#[command(
    group = ArgGroup::new("target").required(true).args(["image", "socket", "scratch"]),
    after_help = "Without -c and without a terminal, it reads a script from stdin and stops at the \
first failure.

Examples:
  keelfs shell disk.img
  keelfs shell sdcard.img --partition 2 -c 'echo pi > /etc/hostname'
  keelfs shell sdcard.img --fstab -c 'touch /boot/firmware/ssh'
  keelfs shell disk.img --atomic < script
  keelfs shell --socket /tmp/disk.sock < script
  keelfs shell --scratch"
)]
pub(crate) struct ShellArgs {
    /// A file, a block device, or an NBD URI
    pub image: Option<PathBuf>,
    /// Use the services that listen on this socket
    #[arg(long, value_name = "PATH", conflicts_with_all = ["ImageOptions", "VolumeOptions", "atomic", "StagingOptions"])]
    pub socket: Option<PathBuf>,
    /// Use a new, temporary image, on which `crash` plays a power cut
    #[arg(long, conflicts_with_all = ["partition", "offset", "VolumeOptions", "atomic", "StagingOptions"])]
    pub scratch: bool,
    /// Run these commands and exit
    #[arg(short = 'c', value_name = "TEXT", allow_hyphen_values = true)]
    pub text: Option<OsString>,
    #[command(flatten)]
    pub user: UserArg,
    #[command(flatten)]
    pub options: ImageOptions,
    #[command(flatten)]
    pub volumes: VolumeOptions,
    #[command(flatten)]
    pub atomic: AtomicOptions,
}

#[derive(Args)]
#[command(
    override_usage = "keelfs run [OPTIONS] <IMAGE> <COMMAND> [ARG]...",
    after_help = "Options go before IMAGE. `keelfs run IMAGE help` lists the commands.

Examples:
  keelfs run disk.img put /usr/include /include
  keelfs run --read-only disk.img cat /etc/passwd
  keelfs run --dry-run disk.img rm -r /var/cache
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
    #[command(flatten)]
    pub volumes: VolumeOptions,
    #[command(flatten)]
    pub atomic: AtomicOptions,
}

enum Input {
    Terminal,
    Stdin,
    Text(OsString),
    Command(Vec<OsString>),
}

pub(super) fn on_default_image() -> Result<ExitCode> {
    let image = Path::new(DEFAULT_IMAGE);
    let launch = Launch::prepare(Input::of(None), &UserArg::default())?;
    if image.symlink_metadata().is_err() {
        crate::mkfs::create_image(image)?;
        complain(format_args!("created {DEFAULT_IMAGE}: ext4, 1 GiB, sparse"));
    }
    let args = ShellArgs::default();
    launch.on_image(args.options.config(image)?, &args.volumes, &args.atomic)
}

pub(super) fn shell(args: ShellArgs) -> Result<ExitCode> {
    let launch = Launch::prepare(Input::of(args.text), &args.user)?;
    match (&args.socket, &args.image) {
        (Some(socket), _) => launch.on_socket(socket),
        (None, Some(image)) => {
            launch.on_image(args.options.config(image)?, &args.volumes, &args.atomic)
        }
        (None, None) => {
            let folder = Folder::for_large_files()?;
            let image = folder.path().join("scratch.img");
            crate::mkfs::create_image(&image)?;
            let mut config = Config { scratch: true, ..args.options.config(&image)? };
            config.options.no_commit_timer = true;
            launch.on_image(config, &args.volumes, &args.atomic)
        }
    }
}

pub(super) fn run(mut args: RunArgs) -> Result<ExitCode> {
    let image = args.words.remove(0);
    if args.words.first().is_some_and(|word| word.as_encoded_bytes().starts_with(b"-")) {
        let advice = "the options of `keelfs run` go before IMAGE, and a command after it";
        CommandLine::command().error(ErrorKind::UnknownArgument, advice).exit();
    }
    let config = args.options.config(image.as_ref())?;
    Launch::prepare(Input::Command(args.words), &args.user)?.on_image(
        config,
        &args.volumes,
        &args.atomic,
    )
}

impl Input {
    fn of(text: Option<OsString>) -> Self {
        match text {
            Some(text) => Self::Text(text),
            None if io::stdin().is_terminal() => Self::Terminal,
            None => Self::Stdin,
        }
    }

    fn feed(self, shell: Shell) -> u8 {
        match self {
            Self::Terminal => shell.run_interactive(),
            Self::Stdin => shell.run_stdin(),
            Self::Text(text) => shell.run_text(text.as_encoded_bytes()),
            Self::Command(words) => shell.run_command(&words),
        }
    }
}

/// A shell that is about to start, with the signals already routed to it.
struct Launch {
    input: Input,
    options: SessionOptions,
    stop_request: StopRequest,
    interrupter: Arc<OnceLock<Interrupter>>,
}

impl Launch {
    fn prepare(input: Input, user: &UserArg) -> Result<Self> {
        let mut options = SessionOptions::new();
        options.host_paths(true);
        if let Some(user) = user.credentials {
            options.user(user.uid, user.gid);
        }
        let launch =
            Self { input, options, stop_request: Default::default(), interrupter: Arc::default() };
        if matches!(launch.input, Input::Terminal) {
            signals::become_interactive();
        }
        let interrupter = Arc::clone(&launch.interrupter);
        let (early, terminated) = (launch.stop_request.clone(), launch.stop_request.clone());
        signals::catch(
            move || interrupter.get().map_or_else(|| early.make(), Interrupter::interrupt),
            move || terminated.make(),
        )?;
        Ok(launch)
    }

    fn on_image(
        self,
        config: Config,
        volumes: &VolumeOptions,
        atomic: &AtomicOptions,
    ) -> Result<ExitCode> {
        let is_interactive = matches!(self.input, Input::Terminal);
        let config = Config { stop_request: self.stop_request.clone(), ..config };
        let status = edit(config, volumes, atomic, |suite| {
            if is_interactive && atomic.keeps_only_success() {
                complain("`exit 0` keeps the changes, and `exit 1` drops them");
            }
            let session = crate::services::connect(&suite, &self.options)?;
            let outcome = self.run(session);
            let status = suite.stop()?;
            if is_interactive {
                log::flush();
                complain(summary(&status));
            }
            outcome
        });
        status.map(ExitCode::from)
    }

    fn on_socket(self, socket: &Path) -> Result<ExitCode> {
        signals::become_a_client();
        let session = self.options.attach(socket)?;
        let outcome = self.run(session.fork());
        session.sync().map_err(|error| about("cannot make the changes durable", error))?;
        outcome.map(ExitCode::from)
    }

    /// Returns when the shell has ended, or has been abandoned.
    fn run(self, session: Session) -> Result<u8> {
        let Self { input, stop_request, interrupter, .. } = self;
        refuse_image_as_output(&session)?;
        let shell = Shell::new(session);
        let _ = interrupter.set(shell.interrupter());
        let terminal = tcgetattr(io::stdin()).ok().filter(|_| matches!(input, Input::Terminal));
        let (status, ended) = crossbeam_channel::bounded(1);
        if !stop_request.is_made() {
            let done = stop_request.clone();
            let thread = std::thread::Builder::new().name("shell".into()).stack_size(STACK_BYTES);
            thread.spawn(move || {
                let feed = std::panic::AssertUnwindSafe(|| input.feed(shell));
                let _ = status.send(std::panic::catch_unwind(feed).unwrap_or(1));
                done.make();
            })?;
        }
        stop_request.wait();
        ended.try_recv().map_err(|_| {
            // The line editor may have the terminal in raw mode.
            if let Some(settings) = terminal {
                let _ = tcsetattr(io::stdin(), SetArg::TCSANOW, &settings);
            }
            Error::new(Errno::EINTR, "stopped by a signal before the shell had finished")
        })
    }
}

/// The host's own shell may have been told `>> IMAGE`.
fn refuse_image_as_output(session: &Session) -> Result<()> {
    let output = io::stdout().as_fd().try_clone_to_owned().and_then(|it| File::from(it).metadata());
    let can_be_image = |file: &Metadata| file.len() > 0 || file.file_type().is_block_device();
    match output.ok().filter(can_be_image) {
        Some(output) if session.connection().host_files().has(&output) => {
            Err(about("standard output", HostFiles::refusal()))
        }
        _ => Ok(()),
    }
}

fn summary(status: &Status) -> String {
    let count = |wanted| status.counters.iter().find(|(it, _)| *it == wanted).map_or(0, |it| it.1);
    format!(
        "shut down cleanly; disk reads: {} ({}), writes: {} ({}), flushes: {}",
        count(Counter::DiskReads),
        HumanBytes(count(Counter::DiskReadBytes)),
        count(Counter::DiskWrites),
        HumanBytes(count(Counter::DiskWrittenBytes)),
        count(Counter::DiskFlushes),
    )
}
