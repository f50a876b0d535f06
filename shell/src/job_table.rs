//! The background jobs that a shell and its subshells have started.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use libfs::Interrupter;

use crate::outcome::{About, Outcome, status};

/// How soon a wait notices that a job has ended, or Ctrl-C.
pub const WAIT_INTERVAL: Duration = Duration::from_millis(2);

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
    pub fn for_subshell(&self) -> Self {
        Self { table: self.table.clone(), own: Vec::new() }
    }

    /// The table, brought up to date.
    fn table(&self) -> MutexGuard<'_, Table> {
        let mut table = keelfs_base::locked(&self.table);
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

    pub fn running(&self) -> Vec<Interrupter> {
        let table = self.table();
        let running = table.jobs.values().filter_map(|progress| match progress {
            Progress::Running(_, interrupter) => Some(interrupter.clone()),
            Progress::Ended(_) => None,
        });
        running.collect()
    }

    /// Forgets a job of this shell if it has ended, and returns its status.
    pub fn collect(&mut self, number: u64) -> Option<u8> {
        let mut table = self.table();
        let Progress::Ended(status) = *table.jobs.get(&number)? else { return None };
        table.jobs.remove(&number);
        drop(table);
        self.own.retain(|job| *job != number);
        Some(status)
    }

    /// Runs a new job on a thread, and returns its number.
    pub fn start(
        &mut self,
        interrupter: Interrupter,
        run: impl FnOnce() -> u8 + Send + 'static,
    ) -> Outcome<u64> {
        // Holding the table keeps the job from being missed by one who waits for all.
        let mut table = self.table();
        let thread = Builder::new().spawn(run).about("cannot start a thread")?;
        table.started += 1;
        let number = table.started;
        table.jobs.insert(number, Progress::Running(thread, interrupter));
        drop(table);
        self.own.push(number);
        Ok(number)
    }

    pub fn is_own(&self, number: u64) -> bool {
        self.own.contains(&number)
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
