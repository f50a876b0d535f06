//! The shell's state, and the four ways to start it.

mod execute;
mod expand;
mod glob;
mod jobs;
mod redirect;

use std::collections::HashMap;
use std::ffi::OsString;
use std::fmt::Display;
use std::io::{BufReader, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use libfs::{Fd, Interrupter, Session};

use self::jobs::Jobs;
use crate::editor::Editor;
use crate::outcome::{About, Outcome, Stop, shown, status};
use crate::syntax::{Lines, List, ParseError, Parser, Problem, Script};

/// What `set` changes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Settings {
    pub stop_on_failure: bool,
    pub refuse_unset: bool,
    pub pipefail: bool,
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
    last_job: Option<u64>,
    /// The line that is running, if the commands come from a script.
    line: Option<usize>,
    /// A failure here is looked at by `&&`, `||` or `!`, so it stops nothing.
    tested: bool,
    crashes_seen: u64,
}

impl Shell {
    /// Turns on `host:` paths in `session`.
    pub fn new(session: Session) -> Self {
        libfs::raw::allow_host_paths(&session);
        let directory = session.current_dir().unwrap_or_else(|_| "/".into());
        let mut variables: HashMap<_, _> = std::env::vars_os().collect();
        variables.insert("PWD".into(), directory.clone().into());
        variables.remove(&OsString::from("OLDPWD"));
        let state = State { variables, directory, ..State::default() };
        Self { session, state, jobs: Jobs::default(), crashes: Arc::default() }
    }

    /// Stops the foreground command. An interactive shell goes on; a script ends.
    pub fn interrupter(&self) -> Interrupter {
        self.session.interrupter()
    }

    /// Like `sh -c`: a failure does not stop the later commands.
    pub fn run_text(mut self, text: &[u8]) -> u8 {
        let outcome = self.run_lines(&mut Script::new(text), false);
        self.finish(outcome)
    }

    /// Runs one command, whose arguments are taken as they are. The status is the program's: 1
    /// for any failure and 2 for a usage error, unless a signal ended the command.
    pub fn run_command(mut self, argv: &[OsString]) -> u8 {
        self.state.settings.plain_statuses = true;
        let outcome = self.run_argv(argv);
        match self.finish(outcome) {
            status::NOT_FOUND => status::USAGE,
            other => other,
        }
    }

    /// Runs the script on standard input, up to its first failure.
    pub fn run_stdin(mut self) -> u8 {
        self.state.settings.stop_on_failure = true;
        let outcome =
            self.session.descriptor(Fd::STDIN).about("standard input").and_then(|input| {
                // A command that read it would take a part of the script that depends on timing.
                self.session.close_descriptor(Fd::STDIN).about("standard input")?;
                self.run_lines(&mut Script::new(BufReader::new(input)), true)
            });
        if outcome != Ok(0) && self.state.settings.stop_on_failure && self.state.last_status != 0 {
            self.stop_jobs();
        }
        self.finish(outcome)
    }

    /// Reads commands from the terminal until `exit` or Ctrl-D.
    pub fn run_interactive(mut self) -> u8 {
        let mut editor = match Editor::new(self.session.clone()) {
            Ok(editor) => editor,
            Err(error) => return self.finish(Err(Stop::Fatal(format!("the terminal: {error}")))),
        };
        let outcome = loop {
            self.interrupter().clear();
            crate::commands::await_restarts(&self.session);
            self.announce_finished_jobs();
            self.reenter_directory_after_crash();
            editor.set_directory(&self.state.directory);
            let outcome = match Parser::new(&mut editor).next_list() {
                Ok(None) => break Ok(self.state.last_status),
                Ok(Some(list)) => self.run_typed(&list),
                Err(ParseError { problem: Problem::Interrupted, .. }) => Ok(status::INTERRUPTED),
                Err(ParseError { problem: problem @ Problem::Unreadable(_), .. }) => {
                    break Err(Stop::Fatal(problem.to_string()));
                }
                Err(error) => Err(Stop::Usage(error.problem.to_string())),
            };
            if let Err(Stop::Exit(status)) = outcome {
                break Ok(status);
            }
            if outcome.is_err() {
                editor.discard_paste();
            }
            self.state.last_status = self.settle(outcome);
        };
        drop(editor);
        self.announce_running_jobs();
        self.finish(outcome)
    }

    fn run_typed(&mut self, list: &List) -> Outcome<u8> {
        self.interrupter().clear();
        for job in list {
            self.run_job(job)?;
            if let Some(number) = self.state.last_job.filter(|_| job.background) {
                self.tell(format_args!("[%{number}] started"));
            }
        }
        Ok(self.state.last_status)
    }

    /// With `strict`, `a && b` stops the script if `a` fails, which `set -e` alone does not.
    fn run_lines(&mut self, lines: &mut dyn Lines, strict: bool) -> Outcome<u8> {
        let mut parser = Parser::new(lines);
        loop {
            let list = match parser.next_list() {
                Ok(Some(list)) => list,
                Ok(None) => return Ok(self.state.last_status),
                Err(ParseError { problem: Problem::Interrupted, .. }) => {
                    return Err(Stop::Interrupted);
                }
                Err(ParseError { line, problem }) => {
                    self.state.line = Some(line);
                    self.state.last_status = status::USAGE;
                    return Err(Stop::Usage(problem.to_string()));
                }
            };
            self.state.line.get_or_insert(1);
            for job in &list {
                let status = self.run_job(job)?;
                if status != 0 && strict && self.state.settings.stop_on_failure {
                    return Err(self.stop_after_failure(status));
                }
            }
        }
    }

    fn finish(mut self, outcome: Outcome<u8>) -> u8 {
        let status = self.settle(outcome);
        match self.check_interrupt().and_then(|()| self.wait_for_every_job()) {
            Ok(()) => status,
            Err(_) => {
                self.interrupter().clear();
                self.stop_jobs();
                status::INTERRUPTED
            }
        }
    }

    /// The exit status of a shell or subshell that ended with `outcome`.
    fn settle(&self, outcome: Outcome<u8>) -> u8 {
        let (message, status) = match outcome {
            Ok(status) | Err(Stop::Exit(status)) => return status,
            Err(Stop::Interrupted) => return status::INTERRUPTED,
            Err(Stop::BrokenPipe) => return status::BROKEN_PIPE,
            Err(Stop::Usage(message)) => (message, status::USAGE),
            Err(Stop::Failed(message) | Stop::Fatal(message)) => (message, status::FAILURE),
        };
        self.complain(message);
        status
    }

    fn subshell_on(&self, session: Session) -> Self {
        let (state, crashes) = (self.state.clone(), self.crashes.clone());
        Self { session, state, jobs: self.jobs.for_subshell(), crashes }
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

    /// A crash loses every handle, the working directory's too.
    fn reenter_directory_after_crash(&mut self) {
        let crashes = self.crashes.load(Ordering::Relaxed);
        if std::mem::replace(&mut self.state.crashes_seen, crashes) == crashes
            || self.session.set_current_dir(&self.state.directory).is_ok()
        {
            return;
        }
        let lost = shown(&self.state.directory);
        self.complain(format_args!("{lost} did not survive the crash; changing to /"));
        if self.session.set_current_dir("/").is_ok() {
            self.note_directory("/".into());
        }
    }
}
