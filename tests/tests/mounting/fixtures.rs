//! A mount in the background, and scripts with mounts of their own.

use std::fs;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::{Scope, ScopedJoinHandle};

use keelfs_fuse_gateway::RecoveryState;
use keelfs_tests::suite::{copy_keelfs_to, keelfs_path, wait_until};
use keelfs_tests::{Outcome, Scratch, assert_clean, keelfs, run, tool};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// A folder with `image`, an empty `mnt`, and a `keelfs` that every user can run.
pub struct Bench(pub Scratch);

impl Bench {
    pub fn new(size: &str) -> Self {
        let scratch = Scratch::new();
        scratch.mke2fs("image", size, "-t ext4 -b 4096 -m 0");
        fs::create_dir(scratch.join("mnt")).unwrap();
        run(tool("chmod").arg("755").arg(scratch.path())).assert_success();
        std::os::unix::fs::symlink(keelfs_path(), scratch.join("keelfs")).unwrap();
        Self(scratch)
    }

    pub fn image(&self) -> PathBuf {
        self.0.join("image")
    }

    /// A script for `sh -e` in the folder, with `keelfs` on its `PATH`. `fails` takes the place
    /// of `!`, which would not stop it.
    pub fn command(&self, wrapper: &str, script: &str) -> Command {
        let mut command = tool("timeout");
        command.args(["-s", "KILL", "200"]).args(wrapper.split_whitespace());
        command.args([
            "sh",
            "-ec",
            &format!("PATH=$PWD:/usr/sbin:/usr/bin:/sbin:/bin; fails() {{ ! \"$@\"; }}\n{script}"),
        ]);
        command.current_dir(self.0.path()).env_remove("SOURCE_DATE_EPOCH");
        command
    }

    /// With mounts and processes of its own, which end with it.
    pub fn unshared(&self, script: &str) -> Outcome {
        run(&mut self.command("unshare --mount --pid --fork --kill-child --mount-proc", script))
    }

    /// The same as nobody, who gets a /dev/fuse that can be opened and these subordinate ids.
    pub fn as_nobody(&self, ids: &str, script: &str) -> Outcome {
        if self.0.join("keelfs").is_symlink() {
            fs::remove_file(self.0.join("keelfs")).unwrap();
            copy_keelfs_to(&self.0.join("keelfs"));
        }
        fs::write(self.0.join("script"), script).unwrap();
        self.unshared(&format!(
            "mkdir -p nodes; chown -R 65534:65534 .; mount -t tmpfs nodes nodes
            mknod -m 666 nodes/fuse c 10 229; mount --bind nodes/fuse /dev/fuse
            echo '{ids}' > nodes/ids; mount --bind nodes/ids /etc/subuid; mount --bind nodes/ids /etc/subgid
            HOME=$PWD setpriv --reuid 65534 --regid 65534 --clear-groups sh -e script"
        ))
    }
}

/// Dropping it unmounts it.
pub struct Mount {
    pub bench: Bench,
    is_mounted: bool,
}

impl Mount {
    pub fn new(size: &str, options: &str) -> Self {
        let mut mount = Self { bench: Bench::new(size), is_mounted: false };
        mount.mount(options);
        mount
    }

    pub fn mount(&mut self, options: &str) {
        let script = format!(
            "keelfs mount image mnt --background {options} 2>log || cat log >&2; mountpoint mnt"
        );
        run(&mut self.bench.command("", &script)).assert_success();
        self.is_mounted = true;
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.bench.0.join("mnt").join(name)
    }

    /// A script in the mount.
    pub fn sh(&self, script: &str) -> Outcome {
        run(&mut self.bench.command("", &format!("cd mnt; {script}")))
    }

    pub fn session(&self) -> libfs::Session {
        libfs::Session::attach(self.bench.0.join("socket")).unwrap()
    }

    pub fn status(&self) -> serde_json::Value {
        let mut command = keelfs();
        let outcome =
            run(command.args(["status", "--json", "--socket"]).arg(self.bench.0.join("socket")));
        serde_json::from_str(&outcome.assert_success().stdout).unwrap()
    }

    pub fn gateway(&self) -> Pid {
        let mut gateway = serde_json::Value::Null;
        wait_until("a gateway serves", || {
            gateway = self.status()["gateway"].take();
            gateway["ready"] == true
        });
        Pid::from_raw(gateway["pid"].as_i64().unwrap() as i32)
    }

    pub fn kill_gateway(&self) {
        let victim = self.gateway();
        kill(victim, Signal::SIGKILL).unwrap();
        wait_until("the gateway is replaced", || self.gateway() != victim);
    }

    /// The gateway's recovery state, which outlives it.
    pub fn recovery_state(&self) -> RecoveryState {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", self.gateway())).unwrap();
        let is_meant = |path: &PathBuf| {
            fs::read_link(path).is_ok_and(|it| it.to_string_lossy().contains("gateway-state"))
        };
        let path = descriptors.map(|it| it.unwrap().path()).find(is_meant).unwrap();
        RecoveryState::open(keelfs_wire::Region::map(open(path).into()).unwrap())
    }

    pub fn free_inodes(&self) -> u64 {
        nix::sys::statfs::statfs(&self.join("")).unwrap().files_free()
    }

    fn try_unmount(&self) -> Outcome {
        run(keelfs().arg("unmount").arg(self.join("")))
    }

    pub fn unmount_when_idle(&mut self) -> Outcome {
        let mut outcome = None;
        // Another test's child may hold one of our descriptors until its `exec`.
        wait_until("it is not busy", || {
            !outcome.insert(self.try_unmount()).stderr.contains("busy")
        });
        self.is_mounted = false;
        assert_clean(&self.bench.image());
        outcome.unwrap()
    }

    /// Returns the log.
    pub fn unmount(&mut self) -> String {
        assert_eq!(self.unmount_when_idle().assert_success().stderr, "");
        fs::read_to_string(self.bench.0.join("log")).unwrap()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if self.is_mounted && self.try_unmount().code != Some(0) {
            run(tool("umount").arg("--lazy").arg(self.join("")));
        }
    }
}

/// One byte's lock of an open file description.
pub fn lock(file: &fs::File, kind: i32, byte: i64, waits: bool) -> nix::Result<()> {
    use nix::fcntl::FcntlArg::{F_OFD_SETLK, F_OFD_SETLKW};
    let lock = libc::flock { l_type: kind as i16, l_whence: 0, l_start: byte, l_len: 1, l_pid: 0 };
    nix::fcntl::fcntl(file, if waits { F_OFD_SETLKW(&lock) } else { F_OFD_SETLK(&lock) }).map(drop)
}

pub fn open(path: impl AsRef<Path>) -> fs::File {
    fs::File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// Runs a test whose descriptors no other test's child inherits. Such a child closes them at its
/// `exec`, and at each close the kernel writes the file's dirty pages back.
#[allow(unsafe_code)]
pub fn with_own_descriptors(test: fn()) {
    let thread = std::thread::spawn(move || {
        let flags = libc::CLOSE_RANGE_UNSHARE;
        // SAFETY: it closes only this new thread's copies, and `test` holds no descriptor.
        assert_eq!(unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, flags) }, 0);
        test();
    });
    thread.join().unwrap();
}

/// A shell that has run the first part of a script, and waits to run the second.
pub struct Paused(pub Child);

impl Paused {
    pub fn new(first: &str, second: &str, directory: &Path) -> Self {
        let mut command = tool("sh");
        command
            .args(["-ec", &format!("PATH=$PATH:/usr/sbin:/sbin; {first}; echo; read _; {second}")]);
        command.current_dir(directory).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        Self(child)
    }

    pub fn resume(&mut self) {
        self.0.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    }
}

/// Waits until a thread sleeps in a function of the kernel whose name holds one of these words.
pub fn await_sleep_in(thread: Pid, words: &[&str]) {
    wait_until(&format!("it sleeps in {words:?}"), || {
        let place = fs::read_to_string(format!("/proc/{thread}/wchan")).unwrap();
        words.iter().any(|word| place.contains(word))
    });
}

/// Where a thread waits for the answer to a request that has been sent.
pub const REQUEST: &str = "request_wait_answer";

/// Starts a call on a thread, and returns once it waits for the gateway or for a lock.
pub fn spawn_blocked<'s, T: Send + 's>(
    scope: &'s Scope<'s, '_>,
    call: impl FnOnce() -> T + Send + 's,
) -> ScopedJoinHandle<'s, T> {
    let (sender, receiver) = std::sync::mpsc::channel();
    let thread = scope.spawn(move || {
        sender.send(nix::unistd::gettid()).unwrap();
        call()
    });
    await_sleep_in(receiver.recv().unwrap(), &[REQUEST, "setlk", "lock_file_wait"]);
    thread
}

/// Returns once each request that had been sent has been answered, or waits for something other than
/// fs-server's next reply. The kernel's queue and the ring both keep their order, so each `statfs`
/// takes every earlier request one call further, and none here makes as many calls as this.
pub fn overtake_requests(mount: &Path) {
    for _ in 0..8 {
        nix::sys::statfs::statfs(mount).unwrap();
    }
}
