//! Calls that ext4 has, and the answers that it gives to them.
#![allow(unsafe_code)]

use std::collections::BTreeSet;
use std::ffi::CString;
use std::fs::{self, File};
use std::io::{IoSlice, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::time::{Duration, SystemTime};

use keelfs_tests::{debugfs, run, tool};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, fallocate, fcntl};

use crate::fixtures::{
    Bench, Mount, REQUEST, await_sleep_in, lock, open, overtake_requests, spawn_blocked,
};

/// The gateway has less to do where no other client can come.
const BOTH_WAYS: [&str; 2] = ["", "--socket socket"];

#[test]
#[ignore = "needs root for FUSE"]
fn blocks_and_inodes_are_free_as_soon_as_unlink_returns() {
    let mut mount = Mount::new("4M", "");
    let (path, bytes) = (mount.join("file"), vec![1; 256 << 10]);
    fs::write(&path, &bytes).unwrap();
    mount.sh("n=0; while true > $((n += 1)); do :; done; cat /dev/zero > 1 || :").assert_success();
    for round in 0..300 {
        let kept = (round % 2 == 0).then(|| File::open(&path).unwrap());
        fs::remove_file(&path).unwrap();
        drop(kept);
        // Another test's child may hold the file until its `exec`.
        if round % 2 == 0 {
            keelfs_tests::suite::wait_until("it is closed", || mount.free_inodes() == 1);
        }
        let mut file = File::create(&path).unwrap();
        // In other places, the same bytes may need a block more for their map.
        file.write_all(&bytes[8192..]).unwrap();
        drop(file);
        // The same for this one.
        keelfs_tests::suite::wait_until("no child has it", || is_ours_alone(&path));
    }
    mount.unmount();
}

/// A lease for writing is given only on a file that is open nowhere else.
fn is_ours_alone(path: &std::path::Path) -> bool {
    let file = File::open(path).unwrap();
    // SAFETY: these commands take a number.
    unsafe {
        libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK) == 0
            && libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_UNLCK) == 0
    }
}

#[test]
#[ignore = "needs root for FUSE"]
fn after_a_failed_or_refused_call_the_kernel_s_view_is_the_image_s() {
    let mut mount = Mount::new("16M", "--socket socket");
    let session = mount.session();
    mount.sh("echo hello > log; chattr +a log; echo a > grown").assert_success();
    let log = File::options().append(true).open(mount.join("log")).unwrap();
    assert_eq!(fallocate(&log, FallocateFlags::FALLOC_FL_ZERO_RANGE, 0, 9000), Err(Errno::EPERM));
    assert_eq!(session.read("log").unwrap(), b"hello\n");
    let grown = open(mount.join("grown"));
    assert_eq!(fallocate(&grown, FallocateFlags::empty(), 0, 30 << 20), Err(Errno::ENOSPC));
    let len = session.metadata("grown").unwrap().len();
    assert!(len > 1 << 20 && grown.metadata().unwrap().len() == len);
    mount.sh("chattr +i grown").assert_success();
    assert_eq!(grown.write_at(&[7; 8192], 0).unwrap_err().raw_os_error(), Some(libc::EPERM));
    assert_eq!(session.read("grown").unwrap()[..4], *b"a\n\0\0");
    // The kernel's pages cannot be dropped while the write holds them.
    keelfs_tests::suite::wait_until("the refused bytes are gone", || {
        let mut head = [9; 4];
        grown.read_exact_at(&mut head, 0).is_ok() && head == *b"a\n\0\0"
    });
    drop((log, grown));
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE"]
fn a_write_with_noappend_goes_to_its_offset() {
    for options in BOTH_WAYS {
        let mut mount = Mount::new("16M", options);
        let mut file = File::options().append(true).create(true).open(mount.join("f")).unwrap();
        file.write_all(b"0123456789").unwrap();
        for offset in [2, 12] {
            let bytes = [IoSlice::new(b"XX")];
            // SAFETY: an `IoSlice` is an `iovec`, and there is one.
            let len =
                unsafe { libc::pwritev2(file.as_raw_fd(), bytes.as_ptr().cast(), 1, offset, 0x20) };
            assert_eq!(len, 2);
        }
        file.write_all(b"end").unwrap();
        drop(file);
        mount.unmount();
        assert!(debugfs(&mount.bench.image(), "cat f").ends_with("01XX456789\0\0XXend"));
    }
}

#[test]
#[ignore = "needs root for FUSE"]
fn waits_for_locks_of_open_files_are_no_deadlock_but_those_of_processes_are() {
    for options in BOTH_WAYS {
        let mut mount = Mount::new("16M", options);
        let (first, second) = (open(mount.join("f")), open(mount.join("f")));
        lock(&first, libc::F_WRLCK, 0, true).and(lock(&second, libc::F_WRLCK, 1, true)).unwrap();
        std::thread::scope(|scope| {
            let waits = [(&first, 1), (&second, 0)].map(|(file, byte)| {
                spawn_blocked(scope, move || lock(file, libc::F_WRLCK, byte, true))
            });
            overtake_requests(&mount.join(""));
            assert!(!waits.iter().any(|wait| wait.is_finished()));
            lock(&first, libc::F_UNLCK, 0, false)
                .and(lock(&second, libc::F_UNLCK, 1, false))
                .unwrap();
            waits.into_iter().for_each(|wait| wait.join().unwrap().unwrap());
        });
        // Whichever of two processes closes the circle is refused, exits, and frees the other.
        let path = mount.join("g");
        let outcomes = std::thread::scope(|scope| {
            [(0, 1), (1, 0)]
                .map(|(own, other)| {
                    scope.spawn({
                        let path = &path;
                        move || cross(open(path), own, other)
                    })
                })
                .map(|it| it.join().unwrap())
        });
        assert!(
            outcomes.contains(&None) && outcomes.contains(&Some(libc::EDEADLK)),
            "{outcomes:?}"
        );
        drop((first, second));
        mount.unmount();
    }
}

/// A process that locks one byte and, once the other is taken, waits for that. Returns its error.
fn cross(file: File, own: i64, other: i64) -> Option<i32> {
    let byte = |l_start| libc::flock {
        l_type: libc::F_WRLCK as i16,
        l_whence: 0,
        l_start,
        l_len: 1,
        l_pid: 0,
    };
    let take = move || {
        fcntl(&file, FcntlArg::F_SETLKW(&byte(own)))?;
        // Each says by a byte of the file that it has its first lock.
        file.write_all_at(&[1], own as u64)?;
        let mut flags = [0; 2];
        while flags != [1, 1] {
            file.read_at(&mut flags, 0)?;
        }
        Ok(fcntl(&file, FcntlArg::F_SETLKW(&byte(other))).map(drop)?)
    };
    let mut command = tool("true");
    // SAFETY: the closure only makes system calls.
    unsafe { command.pre_exec(take) }.status().err().and_then(|error| error.raw_os_error())
}

#[test]
#[ignore = "needs root for FUSE"]
fn a_signal_ends_the_wait_for_a_lock_though_keelfs_cannot_see_the_process() {
    let bench = Bench::new("16M");
    let mut command = bench
        .command("unshare --pid --fork --kill-child", "keelfs mount image mnt --socket socket");
    let mut server = command.spawn().unwrap();
    keelfs_tests::suite::wait_until("it is mounted", || bench.0.join("socket").exists());
    let (holder, waiter) = (open(bench.0.join("mnt/f")), open(bench.0.join("mnt/f")));
    lock(&holder, libc::F_WRLCK, 0, false).unwrap();
    // SAFETY: the child only makes system calls.
    let nix::unistd::ForkResult::Parent { child } = (unsafe { nix::unistd::fork() }).unwrap()
    else {
        // SAFETY: these take only numbers. The other tests' files must not stay open here.
        unsafe {
            libc::dup2(waiter.as_raw_fd(), 0);
            libc::syscall(libc::SYS_close_range, 1, u32::MAX, 0);
            libc::_exit(lock(&File::from_raw_fd(0), libc::F_WRLCK, 0, true).is_ok().into())
        }
    };
    await_sleep_in(child, &[REQUEST]);
    overtake_requests(&bench.0.join("mnt"));
    await_sleep_in(child, &[REQUEST]);
    nix::sys::signal::kill(child, nix::sys::signal::SIGKILL).unwrap();
    let flags = Some(nix::sys::wait::WaitPidFlag::WNOHANG);
    keelfs_tests::suite::wait_until("it ends", || {
        nix::sys::wait::waitpid(child, flags).unwrap().pid().is_some()
    });
    run(&mut bench.command("", "keelfs stop --socket socket")).assert_success();
    assert!(server.wait().unwrap().success());
}

#[test]
#[ignore = "needs root for FUSE"]
fn a_file_handle_opens_its_own_file_after_a_remount_and_no_other() {
    let mut mount = Mount::new("16M", "");
    mount.sh("mkdir -p a/b; echo kept > a/b/kept; touch gone").assert_success();
    let handles = ["a/b/kept", "a/b", "gone"].map(|name| {
        let path = CString::new(mount.join(name).into_os_string().into_encoded_bytes()).unwrap();
        let (mut handle, mut id) = ([0u32; 34], 0);
        handle[0] = 128;
        // SAFETY: the handle has the room that its first word says.
        let outcome = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut handle,
                &raw mut id,
                0,
            )
        };
        Errno::result(outcome).map(|_| handle).unwrap()
    });
    mount.sh("rm gone; touch heir").assert_success();
    mount.unmount();
    mount.mount("");
    let root = File::open(mount.join("")).unwrap();
    let reopen = |handle: [u32; 34]| {
        // SAFETY: the handle is whole, and the descriptor is new.
        Errno::result(unsafe {
            libc::syscall(
                libc::SYS_open_by_handle_at,
                root.as_raw_fd(),
                &raw const handle,
                libc::O_CLOEXEC,
            )
        })
        .map(|descriptor| unsafe { File::from_raw_fd(descriptor as i32) })
    };
    let [kept, folder, gone] = handles.map(reopen);
    assert_eq!(std::io::read_to_string(kept.unwrap()).unwrap(), "kept\n");
    let place = fs::read_link(format!("/proc/self/fd/{}", folder.as_ref().unwrap().as_raw_fd()));
    assert_eq!(place.unwrap(), mount.join("a/b").canonicalize().unwrap());
    assert_eq!(gone.unwrap_err(), Errno::ESTALE);
    // The journal's inode, one that is free, and one that there is not.
    for number in [8, 3000, u32::MAX] {
        let mut forged = handles[0];
        forged[3] = number;
        assert_eq!(reopen(forged).unwrap_err(), Errno::ESTALE);
    }
    drop((root, folder));
    assert_eq!(mount.unmount(), "");
}

/// With this many names, some pairs agree in the 30 bits of their hash that an offset has.
#[test]
#[ignore = "needs root for FUSE"]
fn directory_offsets_have_31_bits_and_each_leads_to_the_next_entry() {
    const NAMES: usize = 120_000;
    let mut mount = Mount::new("64M", "--socket socket");
    let session = mount.session();
    session.create_dir("d").unwrap();
    for number in 0..NAMES {
        let first = format!("d/{}", number - number % 60_000);
        let made = if number % 60_000 == 0 {
            session.write(first, "")
        } else {
            session.hard_link(first, format!("d/{number}"))
        };
        made.unwrap();
    }
    let directory = File::open(mount.join("d")).unwrap();
    let read = |len: usize| {
        let mut bytes = vec![0u8; len];
        // SAFETY: the buffer has this length.
        let len = unsafe {
            libc::syscall(libc::SYS_getdents64, directory.as_raw_fd(), bytes.as_mut_ptr(), len)
        };
        let (mut rest, mut entries) = (&bytes[..len as usize], Vec::new());
        while !rest.is_empty() {
            let name = std::ffi::CStr::from_bytes_until_nul(&rest[19..]).unwrap().to_owned();
            entries.push((i64::from_ne_bytes(rest[8..16].try_into().unwrap()), name));
            rest = &rest[u16::from_ne_bytes([rest[16], rest[17]]).into()..];
        }
        entries
    };
    let all: Vec<_> = std::iter::repeat_with(|| read(32 << 10))
        .take_while(|it| !it.is_empty())
        .flatten()
        .collect();
    assert_eq!(
        (all.len(), BTreeSet::from_iter(all.iter().map(|it| &it.1)).len()),
        (NAMES + 2, NAMES + 2)
    );
    assert!(all.iter().all(|(offset, _)| (1..=i32::MAX.into()).contains(offset)));
    mount.kill_gateway();
    let is_odd =
        |(index, pair): &(usize, &[(i64, CString)])| index % 1000 == 0 || pair[1].0 <= pair[0].0;
    for (_, pair) in all.windows(2).enumerate().filter(is_odd) {
        nix::unistd::lseek(&directory, pair[0].0, nix::unistd::Whence::SeekSet).unwrap();
        assert_eq!(read(32)[0].1, pair[1].1);
    }
    drop(directory);
    mount.unmount();
}

#[test]
#[ignore = "needs root for FUSE, and fstrim"]
fn flags_the_label_birth_times_and_trimming_reach_the_image() {
    let mut mount = Mount::new("64M", "--allow-other");
    let before = SystemTime::now() - Duration::from_secs(1);
    mount.sh("mkdir d; touch -d 2001-01-01 f; chattr +i f; chattr +dA d; head -c 30M /dev/urandom > big; sync big").assert_success();
    assert!(mount.join("f").metadata().unwrap().created().unwrap() > before);
    let flags = mount.sh("lsattr -d f d | tr -d -- -").assert_success().stdout;
    assert_eq!(flags, "ie f\ndAe d\n");
    mount.sh("rm f").assert_failure("not permitted");
    let used = || mount.bench.image().metadata().unwrap().blocks() / 2048;
    let full = used();
    mount.sh("setpriv --reuid 65534 fstrim .").assert_failure("not permitted");
    mount.sh("rm big; fstrim .").assert_success();
    assert!(used() + 29 <= full, "{} of {full} MiB", used());

    let (root, mut label) = (File::open(mount.join("")).unwrap(), [0u8; 256]);
    label[..5].copy_from_slice(b"named");
    let control = |command, label: &mut [u8; 256]| {
        // SAFETY: both commands take 256 bytes.
        Errno::result(unsafe { libc::ioctl(root.as_raw_fd(), command, label.as_mut_ptr()) })
            .unwrap()
    };
    control(nix::request_code_write!(0x94, 50, 256), &mut label);
    label.fill(1);
    control(nix::request_code_read!(0x94, 49, 256), &mut label);
    assert!(label.starts_with(b"named\0"));
    drop(root);
    mount.unmount();
    let found = debugfs(&mount.bench.image(), "stat f\nstats -h");
    assert!(found.contains("Flags: 0x80010") && found.contains("name:   named"), "{found}");
}

#[test]
#[ignore = "needs root for FUSE and overlayfs"]
fn it_is_an_upper_layer_for_overlayfs() {
    let bench = Bench::new("16M");
    let script = "keelfs mount image mnt --background --allow-other; mkdir -p lower/d merged mnt/upper mnt/work
        echo old | tee lower/moved lower/changed lower/d/gone >/dev/null
        mount -t overlay -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work overlay merged
        mv merged/moved merged/there; echo new >> merged/changed; rm -r merged/d
        ls merged; cat merged/changed; umount merged; stat -c '%F %t:%T' mnt/upper/moved; keelfs unmount mnt";
    let shown = bench.unshared(script).assert_success().stdout;
    assert_eq!(shown, "changed\nthere\nold\nnew\ncharacter special file 0:0\n");
    keelfs_tests::assert_clean(&bench.image());
}

#[test]
#[ignore = "needs root for FUSE"]
fn access_times_follow_the_mount_s_options() {
    // Whether the time moves: when it is old, when it is fresh, and for a directory.
    for (options, expected) in
        [("", "000"), ("-o relatime", "101"), ("-o strictatime,nodiratime", "110")]
    {
        let mut mount = Mount::new("16M", options);
        let script = "mkdir d; echo a > f; touch -a -d 2001-01-01 f d; sleep 0.02
            moves() { before=$(stat -c %x $2); changed=$(stat -c %z $2); $1 $2 >/dev/null
                [ \"$(stat -c %z $2)\" = \"$changed\" ]; [ \"$(stat -c %x $2)\" = \"$before\" ] && printf 0 || printf 1; }
            moves cat f; sleep 0.02; moves cat f; moves ls d";
        assert_eq!(mount.sh(script).assert_success().stdout, expected, "{options}");
        mount.unmount();
    }
}
