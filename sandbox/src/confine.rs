//! Least authority for a child: it keeps only the descriptors that it was given, and can get
//! no others.
//!
//! Each restriction is tried out once it is in place, and counts only if the kernel refuses.
//! On a kernel that lacks one, the child runs without it.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::net::UnixDatagram;

use keelfs_base::Errno;
use landlock::{ABI, Access, AccessFs, AccessNet, Ruleset, RulesetAttr, RulesetStatus, Scope};
use seccompiler::SeccompCmpOp::{Eq, MaskedEq};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCondition, SeccompFilter, SeccompRule,
    sock_filter,
};

/// The newest Landlock whose rights have been reviewed. An older kernel applies those it has.
const LANDLOCK_ABI: ABI = ABI::V6;
/// From Linux 5.1 on, new calls have the same numbers on every machine. None is needed.
const FIRST_NEWER_CALL: libc::c_long = libc::SYS_pidfd_send_signal;

/// Which system calls a process has a need of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile {
    /// Shared memory and doorbells.
    Server,
    /// Those, and reading and writing a disk.
    DiskDriver,
    /// A job that reads files. It cannot write to one, even if its descriptor could.
    Reader,
    /// A job that also writes, copies and resizes them, on any number of threads.
    Writer,
}

const FOR_ALL: &[libc::c_long] = &[
    // Memory.
    libc::SYS_brk,
    libc::SYS_madvise,
    libc::SYS_mremap,
    libc::SYS_munmap,
    // Doorbells, sleeping and clocks.
    libc::SYS_read,
    libc::SYS_readv,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_poll,
    libc::SYS_ppoll,
    libc::SYS_futex,
    libc::SYS_sched_yield,
    libc::SYS_sched_getaffinity,
    libc::SYS_gettimeofday,
    libc::SYS_nanosleep,
    libc::SYS_clock_getres,
    libc::SYS_clock_gettime,
    libc::SYS_clock_nanosleep,
    libc::SYS_restart_syscall,
    // The parent's channels, and the memory that comes over them.
    libc::SYS_recvfrom,
    libc::SYS_recvmsg,
    libc::SYS_sendmsg,
    libc::SYS_sendto,
    libc::SYS_lseek,
    libc::SYS_close,
    // The seeds of hash tables.
    libc::SYS_getrandom,
    // Dying.
    libc::SYS_exit,
    libc::SYS_exit_group,
    libc::SYS_getpid,
    libc::SYS_gettid,
    libc::SYS_rt_sigaction,
    libc::SYS_rt_sigprocmask,
    libc::SYS_rt_sigreturn,
    libc::SYS_sigaltstack,
];

/// For doorbells. Messages go by `sendmsg`.
const FOR_STREAMS: &[libc::c_long] = &[libc::SYS_write, libc::SYS_writev];
const FOR_READING: &[libc::c_long] = &[libc::SYS_pread64, libc::SYS_preadv, libc::SYS_preadv2];
const FOR_WRITING: &[libc::c_long] = &[
    libc::SYS_pwrite64,
    libc::SYS_pwritev,
    libc::SYS_pwritev2,
    libc::SYS_fdatasync,
    libc::SYS_fallocate,
    libc::SYS_sync_file_range,
];
const FOR_WHOLE_FILES: &[libc::c_long] = &[
    libc::SYS_copy_file_range,
    SYS_FADVISE,
    libc::SYS_fstatfs,
    libc::SYS_fsync,
    libc::SYS_ftruncate,
];
/// What a C library does on a new thread.
const FOR_THREADS: &[libc::c_long] = &[libc::SYS_set_robust_list, libc::SYS_rseq];

/// libc lacks the name on some machines. All but x86-64 share one table.
const SYS_FADVISE: libc::c_long = if cfg!(target_arch = "x86_64") { 221 } else { 223 };
/// The request that lists a file's extents.
const FS_IOC_FIEMAP: u64 = 0xc020_660b;

/// Closes whatever the parent's own parent left open. Call it before anything is opened.
#[allow(unsafe_code)]
pub fn close_inherited_descriptors() {
    const FIRST: i32 = libc::STDERR_FILENO + 1;
    // SAFETY: the process has one thread, and no value in it owns a descriptor yet.
    if unsafe { libc::syscall(libc::SYS_close_range, FIRST, u32::MAX, 0) } == 0 {
        return;
    }
    // Before Linux 5.9.
    let open: Vec<i32> = match std::fs::read_dir("/proc/self/fd") {
        Ok(open) => open.flatten().filter_map(|it| it.file_name().to_str()?.parse().ok()).collect(),
        Err(_) => (FIRST..=u16::MAX.into()).collect(),
    };
    for descriptor in open.into_iter().filter(|descriptor| *descriptor >= FIRST) {
        // SAFETY: as above.
        unsafe { libc::close(descriptor) };
    }
}

/// Applies a Landlock rule set that allows nothing, to this thread and those it starts.
pub fn forbid_paths() -> bool {
    let restrict = || {
        let everything = Ruleset::default()
            .handle_access(AccessFs::from_all(LANDLOCK_ABI))?
            .handle_access(AccessNet::from_all(LANDLOCK_ABI))?
            .scope(Scope::from_all(LANDLOCK_ABI))?;
        everything.create()?.restrict_self()
    };
    restrict().is_ok_and(|status| status.ruleset != RulesetStatus::NotEnforced)
        && fails_with(std::fs::File::open("/"), Errno::EACCES)
}

/// Makes every system call that the role has no need of fail, in all threads.
pub fn filter_system_calls(profile: Profile) -> bool {
    allowlist(profile).is_ok_and(|list| seccompiler::apply_filter_all_threads(&list).is_ok())
        && fails_with(std::fs::File::open("/"), Errno::EPERM)
        && fails_with(UnixDatagram::unbound(), Errno::EPERM)
}

fn fails_with<T>(outcome: io::Result<T>, errno: Errno) -> bool {
    outcome.is_err_and(|error| error.raw_os_error() == Some(errno as i32))
}

fn allowlist(profile: Profile) -> Result<BpfProgram, Box<dyn std::error::Error>> {
    let groups: &[&[libc::c_long]] = match profile {
        Profile::Server => &[FOR_ALL, FOR_STREAMS],
        Profile::DiskDriver => &[FOR_ALL, FOR_STREAMS, FOR_READING, FOR_WRITING],
        Profile::Reader => &[FOR_ALL, FOR_READING],
        Profile::Writer => {
            &[FOR_ALL, FOR_STREAMS, FOR_READING, FOR_WRITING, FOR_WHOLE_FILES, FOR_THREADS]
        }
    };
    let mut calls: BTreeMap<_, _> =
        groups.concat().into_iter().map(|call| (call, Vec::new())).collect();
    let not_executable = || MaskedEq(libc::PROT_EXEC as u64);
    // A call is allowed if any one of its lines holds.
    let mut conditions = vec![
        (libc::SYS_mprotect, 2, not_executable(), 0),
        (libc::SYS_fcntl, 1, Eq, libc::F_GETFD as u64),
        (libc::SYS_fcntl, 1, Eq, libc::F_GET_SEALS as u64),
        // For `abort`: in glibc, and in musl on either thread.
        (libc::SYS_tgkill, 0, Eq, std::process::id().into()),
        (libc::SYS_tkill, 0, Eq, std::process::id().into()),
        (libc::SYS_tkill, 0, Eq, nix::unistd::gettid().as_raw() as u64),
    ];
    if matches!(profile, Profile::Reader | Profile::Writer) {
        conditions.push((libc::SYS_fcntl, 1, Eq, libc::F_DUPFD_CLOEXEC as u64));
    }
    if profile == Profile::Writer {
        // A thread shares the filter and the Landlock rules, and dies with the process.
        let thread = libc::CLONE_THREAD as u64;
        conditions.push((libc::SYS_clone, 0, MaskedEq(thread), thread));
        conditions.push((libc::SYS_ioctl, 1, Eq, FS_IOC_FIEMAP));
    }
    let condition = |argument, comparison, value| {
        SeccompCondition::new(argument, SeccompCmpArgLen::Dword, comparison, value)
    };
    let mut mapping = vec![condition(2, not_executable(), 0)?];
    if profile == Profile::Reader {
        // A shared mapping would be a way to write.
        mapping.push(condition(3, MaskedEq(libc::MAP_SHARED as u64), 0)?);
    }
    calls.insert(libc::SYS_mmap, vec![SeccompRule::new(mapping)?]);
    for (call, argument, comparison, value) in conditions {
        let only_if = condition(argument, comparison, value)?;
        calls.entry(call).or_default().push(SeccompRule::new(vec![only_if])?);
    }
    let (refuse, machine) = (SeccompAction::Errno(libc::EPERM as u32), std::env::consts::ARCH);
    let filter = SeccompFilter::new(calls, refuse, SeccompAction::Allow, machine.try_into()?)?;
    Ok([&deny_newer_calls()[..], &BpfProgram::try_from(filter)?].concat())
}

/// A C library tries a new call first, and goes back to the old one only after `ENOSYS`.
fn deny_newer_calls() -> [sock_filter; 3] {
    use libc::{BPF_ABS, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET, BPF_W, ENOSYS, SECCOMP_RET_ERRNO};
    let step = |code: u32, jf, k| sock_filter { code: code as u16, jt: 0, jf, k };
    [
        step(BPF_LD | BPF_W | BPF_ABS, 0, std::mem::offset_of!(libc::seccomp_data, nr) as u32),
        step(BPF_JMP | BPF_JGE, 1, FIRST_NEWER_CALL as u32),
        step(BPF_RET, 0, SECCOMP_RET_ERRNO | ENOSYS as u32),
    ]
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};
    use std::os::unix::net::UnixListener;

    use super::*;

    /// Both restrictions can be put on one thread, which spares the other tests.
    fn on_a_thread(test: impl FnOnce() + Send) {
        std::thread::scope(|scope| scope.spawn(test).join().unwrap());
    }

    #[test]
    fn the_filter_leaves_no_way_to_a_file_a_socket_or_a_process() {
        let folder = tempfile::tempdir().unwrap();
        let (path, socket) = (folder.path().join("file"), folder.path().join("socket"));
        let held = File::create(&path).unwrap();
        for profile in [Profile::Server, Profile::DiskDriver] {
            on_a_thread(|| {
                seccompiler::apply_filter(&allowlist(profile).unwrap()).unwrap();
                assert!(fails_with(File::open(&path), Errno::EPERM));
                assert!(fails_with(fs::remove_file(&path), Errno::EPERM));
                assert!(fs::metadata(&path).is_err());
                assert!(fails_with(UnixListener::bind(&socket), Errno::EPERM));
                assert!(fails_with(std::net::TcpListener::bind("127.0.0.1:0"), Errno::EPERM));
                assert!(std::process::Command::new("true").status().is_err());
                assert_eq!(nix::sys::signal::kill(nix::unistd::getpid(), None), Err(Errno::EPERM));
                assert_eq!(held.sync_data().is_ok(), profile == Profile::DiskDriver);
            });
        }
    }

    #[test]
    #[allow(unsafe_code)]
    fn the_filter_allows_what_glibc_and_musl_call_and_lets_them_fall_back() {
        let file = tempfile::tempfile().unwrap();
        on_a_thread(|| {
            seccompiler::apply_filter(&allowlist(Profile::DiskDriver).unwrap()).unwrap();
            let call = |number, first: i32| {
                // SAFETY: every pointer is null and every length zero.
                Errno::result(unsafe { libc::syscall(number, first, 0, 0, 0, 0, 0) }).err()
            };
            use libc::{
                SYS_pread64, SYS_preadv2, SYS_pwrite64, SYS_pwritev2, SYS_readv, SYS_writev,
            };
            for number in
                [SYS_pread64, SYS_preadv2, SYS_pwrite64, SYS_pwritev2, SYS_readv, SYS_writev]
            {
                assert_eq!(call(number, std::os::fd::AsRawFd::as_raw_fd(&file)), None, "{number}");
            }
            assert_eq!(call(libc::SYS_nanosleep, 0), Some(Errno::EFAULT));
            assert_eq!(call(libc::SYS_tkill, nix::unistd::gettid().as_raw()), None);
            for number in [libc::SYS_futex_waitv, libc::SYS_clone3, libc::SYS_openat2] {
                assert_eq!(call(number, 0), Some(Errno::ENOSYS), "{number}");
            }
        });
    }

    #[test]
    fn landlock_is_claimed_exactly_if_it_refuses_files() {
        let folder = tempfile::tempdir().unwrap();
        on_a_thread(|| {
            let claimed = forbid_paths();
            assert_eq!(fails_with(File::create(folder.path().join("new")), Errno::EACCES), claimed);
            assert_eq!(fails_with(fs::read_dir(folder.path()), Errno::EACCES), claimed);
        });
    }
}
