//! Background jobs. They are threads, so the shell cannot end before they do.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use libfs::{Fd, Interrupter};

use super::Shell;
use crate::outcome::{About, Outcome, Stop, status};
use crate::syntax::Job;

/// Each job is a thread, and may be a client of the servers.
const RUNNING_MAX: usize = 128;
/// How soon a wait notices that a job has ended, or Ctrl-C.
const WAIT_INTERVAL: Duration = Duration::from_millis(2);

enum Progress {
    Running(JoinHandle<u8>, Interrupter),
    Ended(u8),
}

/// The jobs of a shell and all its subshells.
#[derive(Default)]
struct Table {
    started: u64,
    jobs: BTreeMap<u64, Progress>,
}

#[derive(Default)]
pub(crate) struct Jobs {
    table: Arc<Mutex<Table>>,
    /// The jobs that this very shell started and has not waited for.
    own: Vec<u64>,
}

impl Jobs {
    pub(super) fn for_subshell(&self) -> Self {
        Self { table: self.table.clone(), own: Vec::new() }
    }

    /// The table, brought up to date.
    fn table(&self) -> MutexGuard<'_, Table> {
        let mut table = self.table.lock().unwrap_or_else(PoisonError::into_inner);
        for progress in table.jobs.values_mut() {
            if matches!(progress, Progress::Running(thread, _) if thread.is_finished())
                && let Progress::Running(thread, _) =
                    std::mem::replace(progress, Progress::Ended(0))
            {
                *progress = Progress::Ended(thread.join().unwrap_or(status::FAILURE));
            }
        }
        table
    }

    fn running(&self) -> Vec<Interrupter> {
        let table = self.table();
        let running = table.jobs.values().filter_map(|progress| match progress {
            Progress::Running(_, interrupter) => Some(interrupter.clone()),
            Progress::Ended(_) => None,
        });
        running.collect()
    }

    /// Forgets a job of this shell if it has ended, and returns its status.
    fn collect(&mut self, number: u64) -> Option<u8> {
        let mut table = self.table();
        let Progress::Ended(status) = *table.jobs.get(&number)? else { return None };
        table.jobs.remove(&number);
        drop(table);
        self.own.retain(|job| *job != number);
        Some(status)
    }

    pub fn own(&self) -> Vec<u64> {
        self.own.clone()
    }

    /// Says whether the job was running.
    pub fn kill(&self, number: u64) -> bool {
        let table = self.table();
        let Some(Progress::Running(_, interrupter)) = table.jobs.get(&number) else { return false };
        interrupter.interrupt();
        true
    }
}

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
            outcome => shell.settle(outcome),
        };
        // Holding the table keeps the job from being missed by one who waits for all.
        let mut table = self.jobs.table();
        let thread = Builder::new().spawn(run).about("cannot start a thread")?;
        table.started += 1;
        let number = table.started;
        table.jobs.insert(number, Progress::Running(thread, interrupter));
        drop(table);
        self.jobs.own.push(number);
        self.state.last_job = Some(number);
        Ok(())
    }

    /// `None` if this shell has no such job.
    pub(crate) fn wait_for_job(&mut self, number: u64) -> Outcome<Option<u8>> {
        while self.jobs.own.contains(&number) {
            if let Some(status) = self.jobs.collect(number) {
                return Ok(Some(status));
            }
            self.check_interrupt()?;
            std::thread::sleep(WAIT_INTERVAL);
        }
        Ok(None)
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
