//! Running the product as a user does.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// The `keelfs` program as this package builds it, so that it is never stale.
pub fn keelfs_path() -> PathBuf {
    let test = std::env::current_exe().unwrap();
    let mut candidates = test.ancestors().map(|folder| folder.join("keelfs-under-test"));
    candidates.find(|path| path.is_file()).expect("cargo builds keelfs-under-test with the tests")
}

/// For a user who cannot reach the build folder. `cp` makes the copy: if this process had it
/// open, a child that another test forks could too, and running it would fail with `ETXTBSY`.
pub fn copy_keelfs_to(path: &Path) {
    run(Command::new("cp").arg(keelfs_path()).arg(path)).assert_success();
}

pub fn keelfs() -> Command {
    let mut command = Command::new(keelfs_path());
    command.env_remove("SOURCE_DATE_EPOCH").stdin(Stdio::null());
    command
}

#[derive(Debug)]
pub struct Outcome {
    pub command: String,
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn assert_success(self) -> Self {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self
    }

    /// Asserts exit status 1 and a message that contains `cause`.
    #[track_caller]
    pub fn assert_failure(self, cause: &str) -> Self {
        assert!(self.code == Some(1) && self.stderr.contains(cause), "no {cause:?}: {self:#?}");
        self
    }
}

#[track_caller]
pub fn run(command: &mut Command) -> Outcome {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    Outcome {
        command: format!("{command:?}"),
        code: output.status.code(),
        stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
        stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
    }
}

/// Runs a script in a shell of its own on `image`.
pub fn shell(image: &Path, script: &str) -> Outcome {
    run(keelfs().arg("shell").arg(image).args(["-c", script]))
}

/// Polls `condition` for up to a minute, which only a broken product reaches.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// A running `keelfs serve`. Dropping it kills it.
pub struct Suite {
    pub supervisor: Child,
    pub socket: PathBuf,
    log: PathBuf,
    _folder: tempfile::TempDir,
}

impl Suite {
    pub fn serve(image: impl AsRef<Path>, options: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (socket, log) = (folder.path().join("socket"), folder.path().join("log"));
        let mut command = keelfs();
        command.arg("serve").arg(image.as_ref()).args(options).arg("--socket").arg(&socket);
        let supervisor = command.stderr(std::fs::File::create(&log).unwrap()).spawn().unwrap();
        let mut suite = Self { supervisor, socket, log, _folder: folder };
        wait_until("the socket appears", || {
            assert!(suite.supervisor.try_wait().unwrap().is_none(), "{}", suite.log());
            suite.socket.exists()
        });
        suite
    }

    /// What the supervisor has written to stderr.
    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    /// `keelfs SUBCOMMAND --socket PATH`.
    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = keelfs();
        command.arg(subcommand).arg("--socket").arg(&self.socket);
        command
    }

    pub fn shell(&self, script: &str) -> Outcome {
        run(self.command("shell").args(["-c", script]))
    }

    pub fn status(&self) -> serde_json::Value {
        let outcome = run(self.command("status").arg("--json")).assert_success();
        serde_json::from_str(&outcome.stdout).unwrap()
    }

    /// One service's entry in the status.
    pub fn service(&self, name: &str) -> serde_json::Value {
        let status = self.status();
        let mut services = status["services"].as_array().unwrap().iter();
        services.find(|service| service["name"] == name).unwrap().clone()
    }

    pub fn pid(&self, service: &str) -> Pid {
        let mut pid = 0;
        wait_until("the service has a process", || {
            pid = self.service(service)["pid"].as_i64().unwrap();
            pid > 0
        });
        Pid::from_raw(pid as i32)
    }

    /// Sends SIGKILL to a server and waits for its successor.
    pub fn kill(&self, service: &str) {
        let victim = self.pid(service);
        kill(victim, Signal::SIGKILL).unwrap();
        wait_until("the server is replaced", || self.pid(service) != victim);
    }

    /// Sends SIGKILL to the supervisor, and waits for the servers to die with it.
    pub fn kill_all(mut self) {
        let servers = ["disk-driver", "block-server", "fs-server"].map(|name| self.pid(name));
        self.supervisor.kill().unwrap();
        self.supervisor.wait().unwrap();
        wait_until("the servers are gone", || servers.iter().all(|pid| !is_running(*pid)));
    }

    /// Shuts down cleanly, and returns the log.
    pub fn stop(mut self) -> String {
        run(&mut self.command("stop")).assert_success();
        assert!(self.supervisor.wait().unwrap().success(), "{}", self.log());
        self.log()
    }
}

impl Drop for Suite {
    fn drop(&mut self) {
        let _ = self.supervisor.kill();
        let _ = self.supervisor.wait();
    }
}

/// Whether any thread of the process still runs. A zombie does not.
pub fn is_running(pid: Pid) -> bool {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    threads
        .filter_map(|thread| std::fs::read_to_string(thread.path().join("stat")).ok())
        .any(|stat| !stat.contains(") Z "))
}

/// The servers that a supervisor has now, by the names that `ps` shows.
pub fn servers_of(supervisor: Pid) -> BTreeMap<String, Pid> {
    let processes = std::fs::read_dir("/proc").unwrap().flatten();
    let stats = processes.filter_map(|it| std::fs::read_to_string(it.path().join("stat")).ok());
    stats
        .filter_map(|stat| {
            let (pid, rest) = stat.split_once(" (")?;
            let (name, rest) = rest.rsplit_once(") ")?;
            let is_child = rest.split(' ').nth(1)? == supervisor.to_string();
            is_child.then_some((name.to_owned(), Pid::from_raw(pid.parse().ok()?)))
        })
        .collect()
}
