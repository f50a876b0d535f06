//! `keelfs mount`: a suite, a FUSE mount, and a gateway between the two.

use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::CommandFactory;
use clap::error::ErrorKind;
use keelfs_base::{Errno, Error, Result, about, printable};
use keelfs_fuse_gateway::{Device, mounting};
use keelfs_image::Image;
use keelfs_sandbox::Program;
use keelfs_supervisor::check_socket;
use keelfs_supervisor::name_limit;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::mount::MsFlags;

use super::args::MountArgs;
use super::background::{self, Forked, Starter};
use super::nested;
use super::options::{self, Settings};
use super::outcome::OutcomeListener;
use super::serving::{Ended, Mount, describe_volume};
use crate::commands::CommandLine;
use crate::process::streams::complain;
use crate::volumes::Volumes;

const FUSE_DEVICE: u64 = nix::sys::stat::makedev(10, 229);

enum Target {
    Directory(PathBuf),
    /// Someone else has made the mount.
    Given(Device),
}

pub(crate) fn mount(mut args: MountArgs) -> Result<ExitCode> {
    let settings = options::apply(&mut args).unwrap_or_else(|usage| {
        CommandLine::command().error(ErrorKind::InvalidValue, usage).exit()
    });
    let target = find_target(&args).map_err(|error| about(printable(&args.directory), error))?;
    if let Some(socket) = &args.socket {
        check_socket(socket)?;
    }
    match args.background.then(background::fork).transpose()? {
        Some(Forked::Parent(status)) => Ok(status),
        Some(Forked::Child(starter)) => serve(&args, settings, target, Some(starter)),
        None => serve(&args, settings, target, None),
    }
}

fn serve(
    args: &MountArgs,
    settings: Settings,
    target: Target,
    starter: Option<Starter>,
) -> Result<ExitCode> {
    let Settings { mut kernel, config: mount_config } = settings;
    let config = args.options.config(&args.image)?;
    crate::process::signals::request_on_stop(&config.stop_request)?;
    let mut suite = Volumes::start(config, &args.volumes)?;
    let volume = describe_volume(&suite)?;
    kernel.flags.set(MsFlags::MS_RDONLY, volume.read_only.is_some());
    let name = printable(&args.directory);
    let (device, mount_point, top) = match target {
        Target::Given(device) => (device, None, PathBuf::new()),
        Target::Directory(directory) => {
            let mounted = mounting::mount(&directory, &kernel);
            let (device, mount_point) =
                mounted.map_err(|error| about(format_args!("cannot mount on {name}"), error))?;
            (device, Some(mount_point), directory)
        }
    };
    let is_plain = mount_point.is_some() && args.owner.is_none() && !mount_config.maker_owns;
    let listener =
        mount_point.as_ref().and_then(|mount_point| OutcomeListener::bind(mount_point.identity));
    let mount = Mount::new(device, mount_point);
    let mut inner = Vec::new();
    let start = || {
        mount.serve(&suite, &volume, mount_config, !args.without_resend)?;
        for joined in &suite.joined {
            let volume = describe_volume(&joined.suite)?;
            let options = nested::options(&kernel, joined.partition, volume.read_only.is_some());
            let device = nested::mount(&top, joined, &options).map_err(|error| {
                about(
                    format_args!("cannot mount on {name}/{}", printable(&joined.directory)),
                    error,
                )
            })?;
            let mount = Mount::new(device, None);
            let served = mount.serve(&joined.suite, &volume, mount_config, !args.without_resend);
            inner.push((&joined.suite, mount));
            served?;
        }
        if is_plain && volume.read_only.is_none() && !nix::unistd::geteuid().is_root() {
            complain(
                "new files will belong to root, which hinders install and cp -p; see --owner maker and `keelfs exec`",
            );
        }
        args.socket.as_ref().map_or(Ok(()), |socket| suite.listen(socket))?;
        let needs_its_folder = Image::socket_of(&args.image).is_some_and(|it| it.is_relative());
        starter.map_or(Ok(()), |starter| starter.release(needs_its_folder))
    };
    let started = start();
    if started.is_ok() {
        suite.wait_until_asked_to_stop();
    }
    let Ended { served, removed, has_lost_pages } = mount.end_with(&suite, inner);
    let waiters = listener.map(OutcomeListener::begin);
    // In the background, its log may have gone nowhere.
    let warning = suite.end_watch().filter(|_| args.background);
    let stopped = suite.stop().map(drop);
    let outcome = match (started.and(served).map_err(name_limit), removed) {
        // Their writer may never have heard of it.
        (Ok(()), Ok(_)) if has_lost_pages && mount_config.writeback => Err(Error::new(
            Errno::EIO,
            "the mount has ended, but some gathered writes could not be stored",
        )),
        (Ok(()), Ok(_)) => Ok(()),
        (Err(error), Ok(false)) => Err(error),
        (Err(error), Ok(true)) => {
            Err(Error::new(Errno::EIO, format_args!("{error}; unmounted {name}")))
        }
        (served, Err(why)) => {
            served.unwrap_or_else(complain);
            Err(about(format_args!("cannot unmount {name}"), why))
        }
    };
    if stopped.is_err() {
        outcome.clone().unwrap_or_else(complain);
    }
    let outcome = stopped.and(outcome);
    waiters.into_iter().for_each(|waiters| waiters.tell(&outcome, warning.as_deref()));
    outcome.map(|()| ExitCode::SUCCESS)
}

fn find_target(args: &MountArgs) -> Result<Target> {
    let number = args.directory.to_str().and_then(|it| it.strip_prefix("/dev/fd/")?.parse().ok());
    // Such a name may also lead to a directory.
    if let Some(number) = number.filter(|_| !args.directory.is_dir()) {
        if args.volumes.are_given() {
            return Err(Error::invalid("--fstab and --mount need a directory to mount in"));
        }
        return adopt_device(number).map(Target::Given);
    }
    let directory = mount_point(&args.directory)?;
    for socket in [args.socket.clone(), Image::socket_of(&args.image)].into_iter().flatten() {
        let folder = std::path::absolute(&socket)?.parent().map(Path::canonicalize);
        if matches!(folder, Some(Ok(folder)) if folder.starts_with(&directory)) {
            let cause =
                format_args!("the socket {} cannot be inside the mount", printable(&socket));
            return Err(Error::new(Errno::EINVAL, cause));
        }
    }
    Program::locate()?.check_not_covered_by(&directory)?;
    Ok(Target::Directory(directory))
}

#[allow(unsafe_code)]
fn adopt_device(number: RawFd) -> Result<Device> {
    // SAFETY: asking for a descriptor's flags changes nothing, whatever the number.
    Errno::result(unsafe { libc::fcntl(number, libc::F_GETFD) })?;
    // SAFETY: it is open, and was inherited: this process has opened nothing yet.
    let given = std::fs::File::from(unsafe { OwnedFd::from_raw_fd(number) });
    if !given.metadata().is_ok_and(|found| found.rdev() == FUSE_DEVICE) {
        // It may be a standard stream.
        std::mem::forget(given);
        return Err(Error::new(Errno::EINVAL, "it is not a descriptor of /dev/fuse"));
    }
    fcntl(&given, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
    Ok(OwnedFd::from(given).into())
}

fn mount_point(directory: &Path) -> Result<PathBuf> {
    // The kernel may remember a dead mount's attributes, but never its free space.
    let found = nix::sys::statfs::statfs(directory).map_err(Error::from);
    match found.and_then(|_| Ok(directory.canonicalize()?)) {
        Ok(found) if found.is_dir() => Ok(found),
        Ok(_) => Err(Errno::ENOTDIR.into()),
        Err(error) if error.errno() == Errno::ENOTCONN => {
            Err(Error::new(Errno::ENOTCONN, "a dead mount is on it: run `fusermount3 -u` on it"))
        }
        Err(error) => Err(error),
    }
}
