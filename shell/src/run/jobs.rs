//! Background jobs. They are threads, so the shell cannot end before they do.

use libfs::{Fd, Interrupter};

use crate::job_table::WAIT_INTERVAL;
use crate::outcome::{About, Outcome, Stop, status};
use crate::state::Shell;
use crate::syntax::Job;

/// Each job is a thread, and may be a client of the servers.
const RUNNING_MAX: usize = 128;
impl Shell {
    pub(super) fn start_job(&mut self, job: &Job) -> Outcome {
        if self.jobs.running().len() >= RUNNING_MAX {
            return Err(Stop::Fatal(format!("at most {RUNNING_MAX} jobs can run at once")));
        }
        let mut shell = self.subshell_on(self.session.fork_background());
        shell.state.in_background = true;
        let nothing = shell.session.pipe().about("pipe")?.0;
        shell.session.set_descriptor(Fd::STDIN, nothing).about("pipe")?;
        let (job, interrupter) = (job.clone(), shell.interrupter());
        let run = move || match shell.run_in_foreground(&job) {
            Err(Stop::Interrupted) => status::KILLED,
            outcome => shell.exit_status(outcome),
        };
        self.state.last_job = Some(self.jobs.start(interrupter, run)?);
        Ok(())
    }

    pub(super) fn wait_for_every_job(&self) -> Outcome {
        while !self.jobs.running().is_empty() {
            self.check_interrupt()?;
            std::thread::sleep(WAIT_INTERVAL);
        }
        Ok(())
    }

    pub(super) fn stop_jobs(&mut self) {
        let mut running = self.jobs.running();
        if !running.is_empty() {
            self.complain(format_args!("stopping background jobs: {}", running.len()));
        }
        while !running.is_empty() {
            running.iter().for_each(Interrupter::interrupt);
            std::thread::sleep(WAIT_INTERVAL);
            running = self.jobs.running();
        }
    }

    pub(super) fn announce_finished_jobs(&mut self) {
        for number in self.jobs.own() {
            match self.jobs.collect(number) {
                Some(0) => self.tell(format_args!("[%{number}] done")),
                Some(status::KILLED) => self.tell(format_args!("[%{number}] stopped")),
                Some(status) => self.tell(format_args!("[%{number}] exit status {status}")),
                None => {}
            }
        }
    }

    pub(super) fn announce_running_jobs(&self) {
        if !self.jobs.running().is_empty() {
            self.complain("waiting for background jobs; Ctrl-C stops them");
        }
    }
}
