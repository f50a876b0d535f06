//! Runs lists, pipelines and commands. Where sh forks a process, a thread runs a subshell.

use std::ffi::OsString;
use std::thread::{Builder, Scope, ScopedJoinHandle};

use libfs::Fd;

use crate::commands;
use crate::outcome::{About, Outcome, Stop, shown, status};
use crate::state::Shell;
use crate::syntax::{Body, Command, Condition, Job, List, Pipeline, Prefix};

impl Shell {
    pub(super) fn run_list(&mut self, list: &List) -> Outcome<u8> {
        for job in list {
            self.run_job(job)?;
        }
        Ok(self.state.last_status)
    }

    pub(super) fn run_job(&mut self, job: &Job) -> Outcome<u8> {
        if job.background {
            self.start_job(job)?;
            self.state.last_status = 0;
            return Ok(0);
        }
        self.run_in_foreground(job)
    }

    pub(super) fn run_in_foreground(&mut self, job: &Job) -> Outcome<u8> {
        let inherited = self.state.tested;
        for (index, (condition, pipeline)) in job.pipelines.iter().enumerate() {
            match (condition, self.state.last_status) {
                (Condition::AfterSuccess, 1..) | (Condition::AfterFailure, 0) => continue,
                _ => {}
            }
            let tested = inherited
                || index + 1 < job.pipelines.len()
                || pipeline.prefixes.contains(&Prefix::Not);
            self.state.tested = tested;
            let outcome = self.run_prefixed(&pipeline.prefixes, pipeline);
            self.state.tested = inherited;
            let status = outcome?;
            self.state.last_status = status;
            self.check_interrupt()?;
            if status != 0 && !tested && self.state.settings.stop_on_failure {
                return Err(self.stop_after_failure(status));
            }
        }
        Ok(self.state.last_status)
    }

    /// Says why a script ends, for `false` and `grep -q` do not.
    pub(super) fn stop_after_failure(&self, status: u8) -> Stop {
        if status != status::BROKEN_PIPE {
            self.complain(format_args!("stopped after a failure (exit status {status})"));
        }
        Stop::Exit(status)
    }

    fn run_prefixed(&mut self, prefixes: &[Prefix], pipeline: &Pipeline) -> Outcome<u8> {
        let Some((prefix, rest)) = prefixes.split_first() else {
            return match &pipeline.commands[..] {
                [command] => self.run_one(command),
                stages => self.run_stages(stages),
            };
        };
        let inner = |shell: &mut Self| shell.run_prefixed(rest, pipeline);
        match prefix {
            Prefix::Not => inner(self).map(|status| u8::from(status == 0)),
            Prefix::Time => commands::timed(self, inner),
            Prefix::Trace => commands::traced(self, inner),
        }
    }

    fn run_stages(&mut self, stages: &[Command]) -> Outcome<u8> {
        let mut shells: Vec<Self> = stages.iter().map(|_| self.subshell()).collect();
        for pair in shells.windows(2) {
            let (reader, writer) = self.session.pipe().about("pipe")?;
            pair[0].session.set_descriptor(Fd::STDOUT, writer).about("pipe")?;
            pair[1].session.set_descriptor(Fd::STDIN, reader).about("pipe")?;
        }
        let statuses = std::thread::scope(|scope| {
            let started = shells
                .drain(..)
                .zip(stages)
                .map(|(shell, stage)| shell.spawn(scope, |shell| shell.run_one(stage)));
            started.collect::<Outcome<Vec<_>>>()?.into_iter().map(join).collect::<Outcome<Vec<_>>>()
        })?;
        let mut from_last = statuses.into_iter().rev();
        let counts = |status: &u8| *status != 0 || !self.state.settings.pipefail;
        Ok(from_last.find(counts).unwrap_or_default())
    }

    /// Runs this subshell on a thread. Its descriptors close when `work` ends.
    pub(super) fn spawn<'scope>(
        mut self,
        scope: &'scope Scope<'scope, '_>,
        work: impl FnOnce(&mut Self) -> Outcome<u8> + Send + 'scope,
    ) -> Outcome<ScopedJoinHandle<'scope, u8>> {
        let run = move || {
            let outcome = work(&mut self);
            self.exit_status(outcome)
        };
        Builder::new().spawn_scoped(scope, run).about("cannot start a thread")
    }

    fn run_one(&mut self, command: &Command) -> Outcome<u8> {
        self.check_interrupt()?;
        self.state.line = self.state.line.map(|_| command.line);
        self.reenter_directory_after_crash();
        let mut expansion = self.expansion();
        let argv = match &command.body {
            Body::Words(words) => expansion.fields(words)?,
            _ => Vec::new(),
        };
        let substitution_status = expansion.status;
        if let Body::Words(_) = command.body {
            self.print_command(&argv);
        }
        let status =
            self.with_redirections(&command.redirections, |shell| match &command.body {
                Body::Words(_) if argv.is_empty() => Ok(substitution_status),
                Body::Words(_) => commands::run(shell, &argv),
                Body::Assignments(assignments) => {
                    let (mut status, mut printed) = (0, Vec::new());
                    for (name, word) in assignments {
                        let mut expansion = shell.expansion();
                        expansion.status = status;
                        let value = expansion.text(word)?;
                        status = expansion.status;
                        if shell.state.settings.print_commands {
                            printed.push(OsString::from_iter([
                                name.as_ref(),
                                "=".as_ref(),
                                value.as_os_str(),
                            ]));
                        }
                        shell.state.variables.insert(name.into(), value);
                    }
                    shell.print_command(&printed);
                    Ok(status)
                }
                Body::Group(list) => shell.run_list(list),
                Body::Subshell(list) => {
                    let mut subshell = shell.subshell();
                    let outcome = subshell.run_list(list);
                    Ok(subshell.exit_status(outcome))
                }
            })?;
        if status != 0 && argv.first().is_some_and(|name| commands::is_special(name)) {
            self.state.last_status = status;
            return Err(Stop::Abort(status));
        }
        Ok(status)
    }

    /// For `set -x`.
    fn print_command(&self, words: &[OsString]) {
        if self.state.settings.print_commands {
            let words = Vec::from_iter(words.iter().map(|word| shown(word).to_string()));
            self.tell(format_args!("+ {}", words.join(" ")));
        }
    }
}

pub(super) fn join(stage: ScopedJoinHandle<'_, u8>) -> Outcome<u8> {
    stage.join().map_err(|_| Stop::Fatal("a command ended abnormally".into()))
}
