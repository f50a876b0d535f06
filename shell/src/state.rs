//! What a shell knows, which its commands may read and change.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use libfs::{Fd, Interrupter, Session};

use crate::job_table::{Jobs, WAIT_INTERVAL};
use crate::outcome::{Outcome, Stop, usage};

/// What `set` changes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Settings {
    pub stop_on_failure: bool,
    pub refuse_unset: bool,
    pub pipefail: bool,
    pub print_commands: bool,
    /// Every failure is 1, also of the commands whose namesakes say 2. Only `keelfs run` sets it.
    pub plain_statuses: bool,
}

/// A shell on one session. Each `run_` method prints its own messages, waits for the
/// background jobs, and returns an exit status as sh would.
pub struct Shell {
    pub(crate) session: Session,
    pub(crate) state: State,
    pub(crate) jobs: Jobs,
    /// How often `crash` has run, in this shell or a subshell.
    pub(crate) crashes: Arc<AtomicU64>,
    /// Finds and runs a command. Commands run each other through it, and need not know the table.
    pub(crate) dispatch: fn(&mut Shell, &[OsString]) -> Outcome<u8>,
}

/// What a subshell gets a copy of.
#[derive(Clone, Default)]
pub(crate) struct State {
    pub variables: HashMap<OsString, OsString>,
    /// The working directory as the user reached it, symlinks included.
    pub directory: PathBuf,
    pub settings: Settings,
    pub last_status: u8,
    /// How many commands, such as `time`, are running the current one.
    pub wrappers: usize,
    pub in_background: bool,
    pub last_job: Option<u64>,
    /// The line that is running, if the commands come from a script.
    pub line: Option<usize>,
    /// A failure here is looked at by `&&`, `||` or `!`, so it stops nothing.
    pub tested: bool,
    pub crashes_seen: u64,
}

impl Shell {
    /// Stops the foreground command. An interactive shell goes on; a script ends.
    pub fn interrupter(&self) -> Interrupter {
        self.session.interrupter()
    }

    pub(crate) fn subshell_on(&self, session: Session) -> Self {
        let (state, crashes) = (self.state.clone(), self.crashes.clone());
        Self { session, state, jobs: self.jobs.for_subshell(), crashes, dispatch: self.dispatch }
    }

    pub(crate) fn subshell(&self) -> Self {
        self.subshell_on(self.session.fork())
    }

    pub(crate) fn check_interrupt(&self) -> Outcome {
        if self.interrupter().is_interrupted() { Err(Stop::Interrupted) } else { Ok(()) }
    }

    /// Writes a line to standard error. If that fails there is nobody left to tell.
    pub(crate) fn tell(&self, line: impl Display) {
        if let Ok(mut errors) = self.session.descriptor(Fd::STDERR) {
            let _ = errors.write_all(format!("{line}\n").as_bytes());
        }
    }

    pub(crate) fn complain(&self, message: impl Display) {
        match self.state.line {
            Some(line) => self.tell(format_args!("keelfs: line {line}: {message}")),
            None => self.tell(format_args!("keelfs: {message}")),
        }
    }

    /// Records a change of directory that the session has made.
    pub(crate) fn note_directory(&mut self, directory: PathBuf) {
        let previous = std::mem::replace(&mut self.state.directory, directory.clone());
        self.state.variables.insert("OLDPWD".into(), previous.into());
        self.state.variables.insert("PWD".into(), directory.into());
    }

    /// `None` if this shell has no such job.
    pub(crate) fn wait_for_job(&mut self, number: u64) -> Outcome<Option<u8>> {
        while self.jobs.is_own(number) {
            if let Some(status) = self.jobs.collect(number) {
                return Ok(Some(status));
            }
            self.check_interrupt()?;
            std::thread::sleep(WAIT_INTERVAL);
        }
        Ok(None)
    }

    /// Runs a command on behalf of another, such as `time` or `find -exec`.
    pub(crate) fn run_wrapped(&mut self, argv: &[impl AsRef<OsStr>]) -> Outcome<u8> {
        /// Each level takes stack.
        const WRAPPERS_MAX: usize = 8;
        if self.state.wrappers == WRAPPERS_MAX {
            return usage(format!("commands run each other more than {WRAPPERS_MAX} deep"));
        }
        self.state.wrappers += 1;
        let outcome = (self.dispatch)(self, &argv.iter().map(OsString::from).collect::<Vec<_>>());
        self.state.wrappers -= 1;
        outcome
    }
}
