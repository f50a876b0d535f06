//! The four ways to start a shell.

mod execute;
mod expand;
mod glob;
mod jobs;
mod redirect;

use std::collections::HashMap;
use std::ffi::OsString;
use std::io::BufReader;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use libfs::{Fd, Session};

use crate::commands;
use crate::editor::Editor;
use crate::job_table::Jobs;
use crate::outcome::{About, Outcome, Stop, shown, status};
use crate::state::{Shell, State};
use crate::syntax::{Lines, List, ParseError, Parser, Problem, Script};

impl Shell {
    /// `session` must allow `host:` paths.
    pub fn new(session: Session) -> Self {
        let directory = session.current_dir().unwrap_or_else(|_| "/".into());
        let mut variables: HashMap<_, _> = std::env::vars_os().collect();
        variables.insert("PWD".into(), directory.clone().into());
        variables.remove(&OsString::from("OLDPWD"));
        let state = State { variables, directory, ..State::default() };
        Self {
            session,
            state,
            jobs: Jobs::default(),
            crashes: Arc::default(),
            dispatch: commands::run,
        }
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
        let outcome = commands::run(&mut self, argv);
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
            commands::await_restarts(&self.session);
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
            self.state.last_status = self.exit_status(outcome);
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
        let status = self.exit_status(outcome);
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
    fn exit_status(&self, outcome: Outcome<u8>) -> u8 {
        let (message, status) = match outcome {
            Ok(status) | Err(Stop::Exit(status) | Stop::Abort(status)) => return status,
            Err(Stop::Interrupted) => return status::INTERRUPTED,
            Err(Stop::BrokenPipe) => return status::BROKEN_PIPE,
            Err(Stop::Usage(message)) => (message, status::USAGE),
            Err(Stop::Failed(message) | Stop::Fatal(message)) => (message, status::FAILURE),
        };
        self.complain(message);
        status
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
