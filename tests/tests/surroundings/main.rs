//! Tight surroundings: keelfs works or names what it lacks, and never hangs.
#![allow(clippy::unwrap_used)]

mod devices;
mod leftovers;
mod limits;
mod nbd;
mod places;
mod streams;

use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use keelfs_tests::suite::{keelfs_path, wait_until};
use keelfs_tests::{Outcome, Scratch, run, tool};

/// A folder with a fresh image, `a.img`.
struct Bench {
    scratch: Scratch,
    image: PathBuf,
}

impl Bench {
    fn new() -> Self {
        let scratch = Scratch::new();
        Self { image: scratch.mke2fs("a.img", "16M", "-t ext4"), scratch }
    }

    /// A script for `sh` in the folder, in which `$K` is keelfs. A hang is status 137.
    fn command(&self, wrapper: &str, script: &str) -> Command {
        let mut command = tool("timeout");
        command.args(["-s", "KILL", "100"]).args(wrapper.split_whitespace());
        command.args(["sh", "-c", script]).current_dir(self.scratch.path());
        command.env("K", keelfs_path()).env_remove("SOURCE_DATE_EPOCH").stdin(Stdio::null());
        command
    }

    fn sh(&self, script: &str) -> Outcome {
        run(&mut self.command("", script))
    }

    /// The same with mounts of its own. Needs root.
    fn sh_unshared(&self, script: &str) -> Outcome {
        run(&mut self.command("unshare --mount", script))
    }
}

/// Dropping it kills it.
struct Running(Child);

impl Running {
    fn start(command: &mut Command) -> Self {
        Self(command.stderr(Stdio::piped()).spawn().unwrap())
    }

    fn signal(&self, signal: nix::sys::signal::Signal) {
        nix::sys::signal::kill(nix::unistd::Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    fn finish(mut self) -> Outcome {
        wait_until("the process ends", || self.0.try_wait().unwrap().is_some());
        let stderr = std::io::read_to_string(self.0.stderr.take().unwrap()).unwrap();
        let code = self.0.wait().unwrap().code();
        Outcome { command: "in the background".into(), code, stdout: String::new(), stderr }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
