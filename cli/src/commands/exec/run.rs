//! The supervisor's side of `keelfs exec`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::{Args, ValueHint};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, unbounded};
use keelfs_base::temporary::{self, Folder, Prefer};
use keelfs_base::{Errno, Error, Result, about, socket};
use keelfs_fuse_gateway::MountConfig;
use keelfs_supervisor::{Suite, check_socket};
use nix::sys::signal::{SigSet, Signal, kill, killpg};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, getpgrp, tcgetpgrp, tcsetpgrp};

use super::binds::BindOptions;
use super::messages::{Order, Plan, Report};
use super::{ids, init, shim};
use crate::args::ImageOptions;
use crate::commands::mount::serving::{Ended, Mount, describe_volume};
use crate::process::signals;
use crate::process::streams::complain;
use crate::staging::{AtomicOptions, edit};
use crate::volumes::{VolumeOptions, Volumes};

/// How long the program has after SIGTERM or SIGHUP, before it is killed.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Args)]
#[command(
    after_help = "It exits with the program's status, or 1 if the image could not be made durable.
When the program ends, so does every process that it has started.

Examples:
  keelfs exec disk.img -- sed -i s/old/new/ etc/hostname
  keelfs exec disk.img -- rsync -a ~/app/ opt/app/
  keelfs exec debian.img --chroot -- dpkg -i /tmp/app.deb
  keelfs exec pi.img --fstab --chroot --host-dns --bind debs:/mnt:ro -- apt-get install /mnt/app.deb"
)]
pub(crate) struct ExecArgs {
    /// A file, a block device, or an NBD URI
    image: PathBuf,
    /// The program and its arguments. It starts in the image's root directory
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND", value_hint = ValueHint::CommandName)]
    command: Vec<OsString>,
    /// Make the image the root too, with /proc and /dev. COMMAND is then one of the image's, and runs
    /// under QEMU if it is for another processor
    #[arg(long)]
    chroot: bool,
    #[command(flatten)]
    binds: BindOptions,
    /// Also take shells and other clients here
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    #[command(flatten)]
    options: ImageOptions,
    #[command(flatten)]
    volumes: VolumeOptions,
    #[command(flatten)]
    atomic: AtomicOptions,
}

enum Event {
    /// One that the program has not had from the terminal itself.
    Signal(Signal),
    Report(Result<Report>),
    /// The shim and all below it have gone.
    HungUp,
    AskedToStop,
}

#[allow(unsafe_code)]
pub(crate) fn exec(mut args: ExecArgs) -> Result<ExitCode> {
    args.socket.as_deref().map_or(Ok(()), check_socket)?;
    let (ours, theirs) = UnixStream::pair()?;
    let folder = temporary::first_usable(Prefer::Tmpdir, |it| Folder::new_in(&it.canonicalize()?))?;
    let plan = Plan {
        image: args.image.clone(),
        folder: folder.path().to_owned(),
        command: std::mem::take(&mut args.command),
        changes_root: args.chroot,
        binds: args.binds.binds()?,
        takes_terminal: io::stdout().is_terminal() && has_terminal(),
    };
    // If the shim is killed, init becomes our child. Without that, it only ends a little after us.
    let _ = nix::sys::prctl::set_child_subreaper(true);
    // SAFETY: the process has one thread.
    let outcome = match unsafe { nix::unistd::fork() } {
        Ok(ForkResult::Child) => {
            drop(ours);
            std::process::exit(shim::run(&plan, &theirs).into())
        }
        Ok(ForkResult::Parent { child }) => {
            drop(theirs);
            let mut inside = Inside { socket: ours, shim: Some(child), init: None };
            let outcome = supervise(&args, &plan, &mut inside);
            inside.end();
            outcome
        }
        Err(errno) => Err(about("cannot start a process", errno)),
    };
    outcome.map(ExitCode::from)
}

fn has_terminal() -> bool {
    tcgetpgrp(io::stdin()) == Ok(getpgrp())
}

/// The processes in the namespaces.
struct Inside {
    socket: UnixStream,
    shim: Option<Pid>,
    /// It also leads the program's process group, if that has the terminal.
    init: Option<Pid>,
}

impl Inside {
    fn order(&self, order: &Order) {
        // If they have gone, the next report says so.
        let _ = socket::send(&self.socket, order, &[]);
    }

    fn report(&self) -> Result<(Report, Vec<OwnedFd>)> {
        let (report, descriptors) =
            socket::receive::<Result<Report>>(&self.socket).map_err(|error| {
                match error.raw_os_error() {
                    Some(libc::EMFILE) => error.into(),
                    _ => Error::new(Errno::EIO, "the process that was to make the mount has died"),
                }
            })?;
        Ok((report?, descriptors))
    }

    /// Ends them, if they have not ended, and returns the program's status.
    fn end(&mut self) -> u8 {
        let _ = self.socket.shutdown(Shutdown::Write);
        let status = self.shim.take().and_then(|shim| waitpid(shim, None).ok());
        if let (Some(WaitStatus::Signaled(..)), Some(init)) = (status, self.init) {
            let _ = waitpid(init, None);
        }
        status.and_then(init::status_of).unwrap_or(1)
    }
}

fn supervise(args: &ExecArgs, plan: &Plan, inside: &mut Inside) -> Result<u8> {
    if let (Report::Unshared { needs_ids: true }, Some(shim)) = (inside.report()?.0, inside.shim) {
        ids::map(shim)?;
    }
    let (events, queue) = unbounded();
    let for_signals = events.clone();
    signals::relay(move |signal| drop(for_signals.send(Event::Signal(signal))))?;
    let work = |suite| run_on(suite, args, plan, inside, (events, queue));
    edit(args.options.config(&args.image)?, &args.volumes, &args.atomic, work)
}

/// Mounts the volumes, runs the program, and stops them. Returns the program's status.
fn run_on(
    suite: Volumes,
    args: &ExecArgs,
    plan: &Plan,
    inside: &mut Inside,
    (events, queue): (Sender<Event>, Receiver<Event>),
) -> Result<u8> {
    let volume = describe_volume(&suite)?;
    inside.order(&Order::Mount { is_read_only: volume.read_only.is_some() });
    let mount = Mount::new(inside.report()?.1.pop().ok_or(Errno::EPROTO)?.into(), None);
    let mut inner = Vec::new();
    let run = || {
        let is_shared = args.socket.is_some();
        let config = MountConfig {
            enforces_permissions: true,
            maker_owns: true,
            is_shared,
            ..MountConfig::default()
        };
        mount.serve(&suite, &volume, config, true)?;
        for joined in &suite.joined {
            let volume = describe_volume(&joined.suite)?;
            inside.order(&Order::MountInside {
                partition: joined.partition,
                directory: joined.directory.clone().into(),
                is_read_only: volume.read_only.is_some(),
            });
            let mount = Mount::new(inside.report()?.1.pop().ok_or(Errno::EPROTO)?.into(), None);
            let served = mount.serve(&joined.suite, &volume, config, true);
            inner.push((&joined.suite, mount));
            served?;
        }
        args.socket.as_ref().map_or(Ok(()), |socket| suite.listen(socket))?;
        listen(&suite, inside, events)?;
        if signals::has_come() {
            return Err(Error::new(
                Errno::EINTR,
                "stopped by a signal before the program had started",
            ));
        }
        inside.order(&Order::Run);
        attend(plan, inside, &queue, args.atomic.keeps_only_success())
    };
    let ran = run();
    let Ended { served, has_lost_pages, .. } = mount.end_with(&suite, inner);
    let stopped = suite.stop();
    // With the mount cut off, nothing inside can be waiting for it.
    let status = inside.end();
    stopped.and(ran).and(served)?;
    // On a disk of the kernel's own, the program would have died of SIGBUS.
    if has_lost_pages && status == 0 {
        return Err(Error::new(Errno::EIO, "changes to a mapped file could not be stored"));
    }
    Ok(status)
}

fn listen(suite: &Suite, inside: &Inside, events: Sender<Event>) -> Result<()> {
    let (socket, handle, for_stop) = (inside.socket.try_clone()?, suite.handle(), events.clone());
    let hear = move || {
        while let Ok((report, _)) = socket::receive(&socket) {
            let _ = events.send(Event::Report(report));
        }
        let _ = events.send(Event::HungUp);
    };
    let await_stop = move || {
        handle.wait_until_asked_to_stop();
        let _ = for_stop.send(Event::AskedToStop);
    };
    let thread = || std::thread::Builder::new().name("exec".into());
    thread()
        .spawn(hear)
        .and(thread().spawn(await_stop))
        .map(drop)
        .map_err(|error| about("cannot start a thread", error))
}

/// Returns when everything inside has ended, or has been told to and may be waiting for a mount
/// that no longer answers.
fn attend(
    plan: &Plan,
    inside: &mut Inside,
    queue: &Receiver<Event>,
    is_all_or_nothing: bool,
) -> Result<()> {
    let mut outcome = Ok(());
    let (mut deadline, mut is_killed) = (None::<Instant>, false);
    // We may have to take the terminal back from the background.
    SigSet::from(Signal::SIGTTOU).thread_block()?;
    loop {
        let event = match deadline {
            Some(deadline) => queue.recv_deadline(deadline),
            None => queue.recv().map_err(Into::into),
        };
        match event {
            Ok(Event::Report(Ok(Report::Started(init)))) => inside.init = Some(Pid::from_raw(init)),
            Ok(Event::Report(Ok(Report::Stopped))) => inside.init.into_iter().for_each(stop_with),
            Ok(Event::Report(Ok(Report::Interrupted))) => signals::note_interruption(),
            Ok(Event::Report(Ok(Report::LeftProcesses))) if is_all_or_nothing => complain(
                "warning: the program left processes running, which were ended with their work unfinished",
            ),
            Ok(Event::Report(report)) => outcome = report.map(drop),
            Ok(Event::Signal(signal)) => {
                inside.order(&Order::Signal(signal as i32));
                if matches!(signal, Signal::SIGTERM | Signal::SIGHUP) {
                    deadline.get_or_insert(Instant::now() + GRACE);
                }
            }
            Ok(Event::AskedToStop) => {
                inside.order(&Order::Signal(libc::SIGTERM));
                deadline.get_or_insert(Instant::now() + GRACE);
            }
            Err(RecvTimeoutError::Timeout) if !is_killed => {
                inside.order(&Order::Signal(libc::SIGKILL));
                (deadline, is_killed) = (Some(Instant::now() + GRACE), true);
            }
            Ok(Event::HungUp) | Err(_) => break,
        }
    }
    // A shell inside may have passed it on, to a group that is gone too.
    if plan.takes_terminal
        && tcgetpgrp(io::stdin()).is_ok_and(|owner| {
            Some(owner) == inside.init || killpg(owner, None) == Err(Errno::ESRCH)
        })
    {
        let _ = tcsetpgrp(io::stdin(), getpgrp());
    }
    outcome
}

/// After Ctrl-Z, stops our own job as the terminal would have, and goes on when that does.
fn stop_with(group: Pid) {
    let _ = tcsetpgrp(io::stdin(), getpgrp());
    let _ = kill(Pid::from_raw(0), Signal::SIGTSTP);
    if has_terminal() {
        let _ = tcsetpgrp(io::stdin(), group);
    }
    let _ = killpg(group, Signal::SIGCONT);
}
