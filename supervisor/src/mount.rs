//! `keelfs mount`: a suite, and the FUSE gateway as a child process.
//!
//! The gateway's stdin is its connection to the suite, and its stdout a socket to this process.
//! On that it reports twice: whether it has mounted, and how it ended. It unmounts when the
//! socket closes, so it does not outlive a supervisor that is killed.

use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitCode};

use clap::Args;
use keelfs_disk_driver::Image;
use keelfs_fuse_gateway::{Mounted, Options, is_killed, remove_dead_mount, remove_stuck_mount};
use keelfs_wire::{Errno, Fault, Result, socket};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::cli::ImageOptions;
use crate::listener;
use crate::output::{about, complain, printable};
use crate::program::Program;
use crate::suite::Suite;

/// How often a silent gateway is looked at. One that is dead for so long is stuck.
const CHECK_INTERVAL_MILLISECONDS: u16 = 500;

#[derive(Args)]
#[command(after_help = "Unmounting, Ctrl-C, SIGTERM and `keelfs stop` each shut it down cleanly.

Examples:
  keelfs mount disk.img mnt
  keelfs mount sdcard.img mnt --partition 2 --socket /tmp/disk.sock
  fusermount3 -u mnt")]
pub(crate) struct MountArgs {
    /// A file, a block device, or an NBD URI
    image: PathBuf,
    /// The directory to mount it on
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Also take shells and other clients here. The socket appears once the mount is ready
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Let all users in, with permissions enforced [default: only you, acting as root]
    #[arg(long)]
    allow_other: bool,
    #[command(flatten)]
    options: ImageOptions,
}

#[derive(Args)]
pub(crate) struct GatewayArgs {
    name: String,
    directory: PathBuf,
    #[arg(long)]
    allow_other: bool,
}

enum Report {
    Made(Result<()>),
    Died,
    /// It was killed, but the kernel holds on to one of its threads.
    Stuck,
}

pub(crate) fn mount(args: MountArgs) -> Result<ExitCode> {
    let config = args.options.config(&args.image)?;
    config.stop_on_signals()?;
    let directory = mount_point(&args.directory)?;
    if let Some(socket) = &args.socket {
        check_outside(socket, &directory)?;
        listener::check(socket)?;
    }
    if let Some(socket) = Image::socket_of(&args.image) {
        check_outside(&socket, &directory)?;
    }
    let covers = Program::locate()?.check_not_covered_by(&directory);
    covers.map_err(|fault| about(printable(&directory), fault))?;
    let suite = Suite::start(config)?;
    let (control, theirs) = UnixStream::pair()?;
    let mut gateway = spawn_gateway(&args, &directory, suite.connect()?, theirs)?;
    let (mut report, mut listened) = (receive_report(&control, &gateway), Ok(()));
    if matches!(report, Report::Made(Ok(()))) {
        listened = args.socket.as_ref().map_or(Ok(()), |socket| suite.listen(socket));
        if listened.is_err() {
            suite.ask_to_stop();
        }
        report = supervise(&suite, &control, &gateway)?;
    }
    let (cause, removed) = match report {
        Report::Made(Ok(())) => {
            gateway.wait()?;
            return suite.stop().and(listened).map(|()| ExitCode::SUCCESS);
        }
        Report::Made(Err(fault)) => {
            gateway.wait()?;
            (fault.to_string(), remove_dead_mount(&directory))
        }
        Report::Died => {
            (format!("fuse-gateway died ({})", gateway.wait()?), remove_dead_mount(&directory))
        }
        Report::Stuck => {
            ("fuse-gateway died".to_owned(), remove_stuck_mount(&directory).map(|()| true))
        }
    };
    match removed {
        Ok(false) => complain(cause),
        Ok(true) => complain(format_args!("{cause}; unmounted {}", printable(&directory))),
        Err(why) => {
            complain(format_args!("{cause}; cannot unmount {}: {why}", printable(&directory)))
        }
    }
    suite.stop().and(listened).map(|()| ExitCode::FAILURE)
}

fn mount_point(directory: &Path) -> Result<PathBuf> {
    // The kernel may remember a dead mount's attributes, but never its free space.
    let found = nix::sys::statfs::statfs(directory).map_err(Fault::from);
    match found.and_then(|_| Ok(directory.canonicalize()?)) {
        Ok(found) if found.is_dir() => Ok(found),
        Ok(_) => Err(Errno::ENOTDIR.into()),
        Err(fault) if fault.errno() == Errno::ENOTCONN => {
            Err(Fault::new(Errno::ENOTCONN, "a dead mount is on it: run `fusermount3 -u` on it"))
        }
        Err(fault) => Err(fault),
    }
    .map_err(|fault| about(printable(directory), fault))
}

fn check_outside(socket: &Path, directory: &Path) -> Result<()> {
    let folder = std::path::absolute(socket)?.parent().map(Path::canonicalize);
    if matches!(folder, Some(Ok(folder)) if folder.starts_with(directory)) {
        let fault = Fault::new(Errno::EINVAL, "the socket cannot be inside the mount");
        return Err(about(printable(socket), fault));
    }
    Ok(())
}

fn spawn_gateway(
    args: &MountArgs,
    directory: &Path,
    services: UnixStream,
    control: UnixStream,
) -> Result<Child> {
    let image = args.image.canonicalize().unwrap_or_else(|_| args.image.clone());
    Command::new("/proc/self/exe")
        .arg0("keelfs")
        .arg("fuse-gateway")
        .args(args.allow_other.then_some("--allow-other"))
        .args(["--", &printable(&image).to_string()])
        .arg(directory)
        .stdin(OwnedFd::from(services))
        .stdout(OwnedFd::from(control))
        // Out of reach of the terminal's Ctrl-C and Ctrl-Z.
        .process_group(0)
        .spawn()
        .map_err(|error| about("cannot start fuse-gateway", error))
}

fn receive_report(control: &UnixStream, gateway: &Child) -> Report {
    let mut was_killed = false;
    let mut socket = [PollFd::new(control.as_fd(), PollFlags::POLLIN)];
    while poll(&mut socket, CHECK_INTERVAL_MILLISECONDS) != Ok(1) {
        if was_killed {
            return Report::Stuck;
        }
        was_killed = is_killed(gateway.id());
    }
    socket::receive(control).map_or(Report::Died, |(outcome, _)| Report::Made(outcome))
}

/// Waits for the gateway's last report, and ends the gateway if the suite is asked to stop.
fn supervise(suite: &Suite, control: &UnixStream, gateway: &Child) -> Result<Report> {
    std::thread::scope(|scope| {
        std::thread::Builder::new().name("mount".into()).spawn_scoped(scope, || {
            suite.wait_until_asked_to_stop();
            let _ = control.shutdown(Shutdown::Write);
        })?;
        let report = receive_report(control, gateway);
        suite.ask_to_stop();
        Ok(report)
    })
}

/// The gateway's process.
pub(crate) fn gateway(args: GatewayArgs) -> Result<ExitCode> {
    let services = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let control = UnixStream::from(io::stdout().as_fd().try_clone_to_owned()?);
    // A service manager signals every process of a job, not only the first.
    let endings = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    (endings | Signal::SIGTTOU).thread_block()?;
    let signals = SignalFd::with_flags(&endings, SfdFlags::SFD_CLOEXEC)?;
    let GatewayArgs { name, directory, allow_other } = &args;
    let options = Options { directory, name, allow_other: *allow_other };
    let outcome = Mounted::start(services, &options).and_then(|mounted| {
        // If nobody is listening, the socket is readable, and that ends the mount.
        let _ = socket::send(&control, &Result::Ok(()), &[]);
        mounted.serve_until(&[control.as_fd(), signals.as_fd()])
    });
    let is_reported = socket::send(&control, &outcome, &[]).is_ok();
    Ok(if is_reported && outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
