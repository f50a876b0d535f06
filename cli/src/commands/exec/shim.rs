//! The shim: the process that makes the namespaces and the mount, and takes down what it has set up.

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;

use keelfs_base::{Errno, Error, Result, about, printable, socket};
use keelfs_fuse_gateway::mounting::{self, Options};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::SigSet;
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, fork};

use super::ids::OwnUsers;
use super::init;
use super::messages::{Order, Plan, Report};
use super::root::Mounts;
use crate::commands::mount::nested;

/// Returns the program's status. An error goes to the supervisor, unless that has hung up.
pub(super) fn run(plan: &Plan, supervisor: &UnixStream) -> u8 {
    // What the terminal or a service manager sends is for the supervisor and the program.
    let _ = SigSet::all().thread_block();
    let status = set_up_and_wait(plan, supervisor).unwrap_or_else(|error| {
        let _ = socket::send(supervisor, &Result::<Report>::Err(error), &[]);
        1
    });
    let _ = umount2(&plan.folder, MntFlags::MNT_DETACH);
    let _ = std::fs::remove_dir(&plan.folder);
    status
}

#[allow(unsafe_code)]
fn set_up_and_wait(plan: &Plan, supervisor: &UnixStream) -> Result<u8> {
    let report =
        |report: Report, descriptors| socket::send(supervisor, &Result::Ok(report), descriptors);
    // Real root has every owner, and can make devices, only if it stays what it is.
    let spaces = CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWPID;
    let needs_ids = !nix::unistd::geteuid().is_root() || unshare(spaces).is_err();
    let users = needs_ids.then(|| OwnUsers::enter(spaces)).transpose().map_err(no_namespace)?;
    report(Report::Unshared { needs_ids }, &[])?;

    let (Order::Mount { is_read_only }, _) = socket::receive(supervisor)? else {
        return Err(Errno::EPROTO.into());
    };
    // Our mounts stay here, and what is unmounted outside does not stay in use because of us.
    mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_SLAVE, None::<&str>)
        .map_err(no_namespace)?;
    let mount_and_report = |directory: &Path, options: &Options| {
        let device = mounting::mount_directly(directory, options);
        let device = device.map_err(|error| about("cannot mount the image", error))?;
        Result::Ok(socket::send(supervisor, &Result::Ok(Report::Mounted), &[device.as_fd()])?)
    };
    let options = options(&plan.image, is_read_only);
    mount_and_report(&plan.folder, &options)?;
    loop {
        match socket::receive(supervisor)?.0 {
            Order::MountInside { partition, directory, is_read_only } => {
                let directory = plan.folder.join(directory);
                nested::check_place(&directory)?;
                mount_and_report(&directory, &nested::options(&options, partition, is_read_only))?;
            }
            Order::Run => break,
            _ => return Err(Errno::EPROTO.into()),
        }
    }
    let mounts =
        plan.changes_root.then(|| Mounts::prepare(&plan.folder, &plan.binds)).transpose()?;
    let proc = mounts.as_ref().map_or(Some(Path::new("/proc")), |it| it.proc.as_deref());
    // SAFETY: the process has one thread.
    match unsafe { fork() }.map_err(|errno| about("cannot start a process", errno))? {
        ForkResult::Child => std::process::exit(init::run(plan, proc, users, supervisor).into()),
        ForkResult::Parent { child } => {
            let _ = report(Report::Started(child.as_raw()), &[]);
            Ok(init::status_of(waitpid(child, None)?).unwrap_or(1))
        }
    }
}

fn no_namespace(errno: Errno) -> Error {
    let advice = "the system must allow them: see the sysctls user.max_user_namespaces and \
                  kernel.apparmor_restrict_unprivileged_userns, or use `keelfs mount --owner maker`";
    Error::new(
        Errno::EPERM,
        format_args!("cannot use a user namespace: {}; {advice}", errno.desc()),
    )
}

/// Programs inside may change their user, so the kernel checks permissions as on a real disk.
fn options(image: &Path, is_read_only: bool) -> Options {
    let mut flags = MsFlags::MS_NODEV | MsFlags::MS_NOATIME;
    flags.set(MsFlags::MS_RDONLY, is_read_only);
    let source = printable(&image.canonicalize().unwrap_or_else(|_| image.into())).to_string();
    Options {
        source,
        flags,
        words: ["allow_other", "default_permissions"].map(String::from).into(),
    }
}
