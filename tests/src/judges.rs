//! The judges of our images: e2fsprogs and Linux.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::time::{ClockId, clock_gettime};

use crate::suite::wait_until;
use crate::{Outcome, run};

/// A system program. It is also looked for in `sbin`, which an ordinary user's PATH lacks.
pub fn tool(name: &str) -> Command {
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    // Given a bare name and a new PATH, `Command` forks, which is slow for a large simulation.
    let found = std::env::split_paths(&path).map(|it| it.join(name)).find(|it| it.is_file());
    let mut command = Command::new(found.unwrap_or_else(|| name.into()));
    command.arg0(name).env("PATH", path).env("LC_ALL", "C");
    command
}

/// Every line of `e2fsck -fn` that a healthy image would not cause. It can complain and
/// still exit 0, so the exit status alone is not enough.
pub fn e2fsck_complaints(image: &Path) -> Vec<String> {
    // e2fsck reads the coarse clock, by which the last few milliseconds are "in the future".
    let second = |clock| clock_gettime(clock).unwrap().tv_sec();
    let now = second(ClockId::CLOCK_REALTIME);
    wait_until("the coarse clock catches up", || second(ClockId::CLOCK_REALTIME_COARSE) >= now);
    let outcome = run(tool("e2fsck").arg("-fn").arg(image));
    let routine = |line: &str| {
        line.is_empty()
            || line.starts_with("e2fsck ")
            || line.starts_with("Pass ")
            || line.contains(" files (") && line.ends_with(" blocks")
    };
    let lines = outcome.stdout.lines().chain(outcome.stderr.lines());
    let mut complaints: Vec<_> = lines.filter(|line| !routine(line)).map(str::to_owned).collect();
    if outcome.code != Some(0) {
        complaints.push(format!("e2fsck exited with {:?}", outcome.code));
    }
    complaints
}

#[track_caller]
pub fn assert_clean(image: &Path) {
    let complaints = e2fsck_complaints(image);
    assert!(complaints.is_empty(), "{}:\n{}", image.display(), complaints.join("\n"));
}

/// [`e2fsck_complaints`], for an image whose files have been cut to pieces. e2fsck may then offer
/// to pack an extent tree more tightly, as it does after Linux. That is no damage.
pub fn e2fsck_damage(image: &Path) -> Vec<String> {
    let mut complaints = e2fsck_complaints(image);
    complaints.retain(|line| !(line.contains(" extent tree ") && line.ends_with("Optimize? no")));
    complaints
}

#[track_caller]
pub fn assert_undamaged(image: &Path) {
    let damage = e2fsck_damage(image);
    assert!(damage.is_empty(), "{}:\n{}", image.display(), damage.join("\n"));
}

/// Runs debugfs commands, one on each line, with write access. Returns what they print.
pub fn debugfs(image: &Path, commands: &str) -> String {
    let script = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&script, commands).unwrap();
    run(tool("debugfs").args(["-w", "-f"]).arg(script.path()).arg(image)).assert_success().stdout
}

/// After a kill: a child that is in the middle of a flush holds the image until that ends.
pub fn await_unlocked(image: &Path) {
    run(tool("flock").args(["--timeout", "60"]).arg(image).arg("true")).assert_success();
}

/// Runs an unmounting command, again while the mount is busy. A child that another test has
/// just forked holds copies of this process's files until it calls `exec`.
fn unmount(command: &mut Command) -> Outcome {
    for _ in 0..100 {
        let outcome = run(command);
        if !outcome.stderr.contains("busy") {
            return outcome;
        }
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
    run(command)
}

/// A loop device's hold on its file. Dropping it waits for the end of that hold, which another test
/// can delay: with a copy of the mount in a namespace, or by looking at the device.
pub(crate) struct Attachment {
    attribute: PathBuf,
    file: Vec<u8>,
}

impl Attachment {
    pub(crate) fn of_mount(point: &Path) -> Self {
        let source = run(tool("findmnt").args(["-no", "SOURCE"]).arg(point)).assert_success();
        Self::of(Path::new(source.stdout.trim()))
    }

    fn of(device: &Path) -> Self {
        let name = device.file_name().unwrap();
        let attribute = Path::new("/sys/block").join(name).join("loop/backing_file");
        Self { file: std::fs::read(&attribute).unwrap(), attribute }
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let is_held = || std::fs::read(&self.attribute).is_ok_and(|file| file == self.file);
        wait_until("the loop device is free", || std::thread::panicking() || !is_held());
    }
}

/// An image mounted by Linux until this is dropped. Needs root.
pub struct LoopMount {
    // It is dropped first, for removing it unmounts the copies in other namespaces.
    directory: tempfile::TempDir,
    _attachment: Attachment,
}

impl LoopMount {
    /// `options` are those of `mount -o`, such as "ro" or "rw".
    pub fn new(image: &Path, options: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        run(tool("mount")
            .arg("-o")
            .arg(format!("loop,{options}"))
            .arg(image)
            .arg(directory.path()))
        .assert_success();
        Self { _attachment: Attachment::of_mount(directory.path()), directory }
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path().join(name)
    }
}

impl Drop for LoopMount {
    fn drop(&mut self) {
        let outcome = unmount(tool("umount").arg(self.path()));
        if !std::thread::panicking() {
            outcome.assert_success();
        }
    }
}

/// A loop device, until this is dropped. Needs root.
pub struct LoopDevice(pub PathBuf);

impl LoopDevice {
    pub fn attach(file: &Path) -> Self {
        let outcome = run(tool("losetup").args(["--find", "--show"]).arg(file)).assert_success();
        Self(outcome.stdout.trim().into())
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _attachment = Attachment::of(&self.0);
        run(tool("losetup").arg("--detach").arg(&self.0));
    }
}
