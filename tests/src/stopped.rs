//! Processes that stand still while a test arranges something.

use std::sync::mpsc::{Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::suite::{is_running, wait_until};

/// Only a call that wrongly waits for a stopped server takes this long.
const STOP_MAX: Duration = Duration::from_secs(120);

/// A process that stands still until this is dropped.
pub struct Stopped(Pid);

impl Stopped {
    pub fn new(process: Pid) -> Self {
        kill(process, Signal::SIGSTOP).unwrap();
        wait_until("it has stopped", || status_field(process, "State:") == "T");
        Self(process)
    }

    pub fn supervisor_of(server: Pid) -> Self {
        Self::new(Pid::from_raw(status_field(server, "PPid:").parse().unwrap()))
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        let _ = kill(self.0, Signal::SIGCONT);
    }
}

/// A server that stands still with its supervisor, which would replace it within seconds.
pub struct StoppedServer {
    // The fields are dropped in this order.
    server: Stopped,
    release: Sender<()>,
    /// Resumes the supervisor on release, or after [`STOP_MAX`] so that a failure is no hang.
    timer: JoinHandle<()>,
}

impl StoppedServer {
    pub fn new(server: Pid) -> Self {
        let (supervisor, (release, released)) = (Stopped::supervisor_of(server), channel());
        let timer = std::thread::spawn(move || {
            let _ = released.recv_timeout(STOP_MAX);
            drop(supervisor);
        });
        Self { server: Stopped::new(server), release, timer }
    }

    /// A call that waits for the server returns too, once the supervisor has replaced it.
    pub fn resume(self) {
        assert!(is_running(self.server.0), "something has waited for the stopped server");
        drop((self.server, self.release));
        self.timer.join().unwrap();
    }
}

fn status_field(process: Pid, name: &str) -> String {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    status.split_whitespace().skip_while(|word| *word != name).nth(1).unwrap().to_owned()
}
